"""The local scheme on a given mesh, against the direct solve and the paper's theorems."""

from contextlib import nullcontext

import numpy as np
import pytest
import ufl
from known import comm, example1, example1_values, integral, rate, string, sums, unit_box, unit_box_values
from launching import demo

import fem_eig
from fem_eig import Problem, box, methods, solve


def assert_as_good_as_direct(problem, exact, **options):
    """At most 1.1 times the error of the exactly solved problem, and never below it."""
    space = {key: options[key] for key in ("degree", "refinements") if key in options}
    direct = solve(problem, len(exact), method="direct", **space).values
    spectrum = solve(problem, len(exact), **options)
    rounding = 1e-11 * np.abs(exact).max()
    assert spectrum.converged
    assert np.all(spectrum.values >= direct - rounding)
    assert np.all(spectrum.values - direct <= 0.1 * np.abs(direct - exact) + rounding)
    return spectrum


@pytest.mark.parallel
@pytest.mark.parametrize("subdomains", [None, 1, 2, 7, ["x < 2", "x >= 2"]])
def test_any_subdomains_reach_the_accuracy_of_p2(subdomains):
    assert_as_good_as_direct(example1(5), example1_values(4), degree=2, subdomains=subdomains)


def test_the_fast_path_on_a_mesh_too_large_to_factorise_cheaply():
    spectrum = assert_as_good_as_direct(example1(14), example1_values(10), degree=2, subdomains=8)
    assert spectrum.history[-1]["sweeps"] <= 8
    assert [step["degree"] for step in spectrum.history] == [1, 2]


@pytest.mark.parametrize(("coarse", "degree"), [(1, 1), (1, 3), (2, 3), (2, 5), (1, 8), (4, 8), (7, 8)])
def test_any_pair_of_degrees(coarse, degree):
    problem, exact = unit_box(2, 4), unit_box_values(2, 8)
    assert_as_good_as_direct(problem, exact, degree=degree, coarse_degree=coarse, subdomains=3)


@pytest.mark.parametrize("degree", [2, 6])
def test_sweeps_stay_flat_under_refinement_and_more_subdomains(degree):
    def sweeps(cells, subdomains):
        return solve(unit_box(2, cells), 4, degree=degree, subdomains=subdomains).history[-1]["sweeps"]

    first = sweeps(8, 4)
    assert max(sweeps(16, 4), sweeps(32, 4), sweeps(32, 64)) <= 1.3 * first + 1


@pytest.mark.parallel
def test_more_modes_than_coarse_unknowns_and_more_ranks_than_cells():
    assert_as_good_as_direct(unit_box(2, 1), unit_box_values(2, 6), degree=7)
    assert_as_good_as_direct(unit_box(1, 1), unit_box_values(1, 2), degree=8, subdomains=5)


def test_multiplicities_up_to_six():
    assert_as_good_as_direct(unit_box(3, 4), unit_box_values(3, 17), degree=3)


@pytest.mark.parallel
def test_a_well_that_the_coarse_space_cannot_see():
    problem = Problem(box([[0, 1]], 8), potential="-3e4 * exp(-((x - 0.44) / 0.015)^2) + 2e3 * (x > 0.25)")
    direct = solve(problem, 3, degree=8, method="direct")
    assert solve(problem, 3, degree=8).values == pytest.approx(direct.values, rel=1e-6)


def test_negative_and_zero_eigenvalues():
    oscillator = Problem(box([[-7, 7]] * 2, 16), potential="r^2 - 100")
    assert_as_good_as_direct(oscillator, np.array([-98.0, -96, -96]), degree=3)
    assert_as_good_as_direct(
        unit_box(2, 8, boundary="neumann"), sums(5, string(1, 0), string(1, 0)), degree=2
    )


def test_one_sweep_is_algorithm_c():
    once = solve(example1(4), 3, degree=2, sweeps=1, subdomains=2)
    assert once.values == pytest.approx(methods.algorithm_c(example1(4), 2, 3).values, rel=1e-13)
    assert np.all(once.values > solve(example1(4), 3, degree=2).values)


def h1_error(spectrum, inside):
    """Of the unit square's first mode, where `inside(x)` holds."""
    u = spectrum.functions[0]
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    gap = ufl.grad(u - 2 * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]))
    return np.sqrt(integral(ufl.conditional(inside(x), ufl.inner(gap, gap), 0) * ufl.dx(degree=6)))


CELLS = np.array([8, 16, 32])


def test_algorithm_a_gains_an_order_inside_its_region_and_none_outside():
    spectra = [methods.algorithm_a(unit_box(2, n), "x < 0.5") for n in CELLS]
    assert 1.85 < rate(1 / CELLS, [h1_error(s, lambda x: x[0] < 0.25) for s in spectra]) < 2.15
    assert 0.9 < rate(1 / CELLS, [h1_error(s, lambda x: x[0] > 0.5) for s in spectra]) < 1.1


@pytest.mark.parallel
def test_algorithm_b_is_second_order_on_every_piece():
    halves = ["x < 0.5", lambda x: x[0] > 0.5]
    spectra = [methods.algorithm_b(unit_box(2, n), halves, overlap=n // 4) for n in CELLS]
    assert 1.85 < rate(1 / CELLS, [h1_error(s, lambda x: x[0] < 2) for s in spectra]) < 2.15
    assert spectra[0].functions[0].ufl_element().discontinuous


def test_algorithm_c_is_fourth_order_and_continuous():
    slabs, strip = ["x < 0.5", "x > 0.5"], "0.25 < x < 0.75"
    spectra = [methods.algorithm_c(unit_box(2, n), slabs, strip=strip) for n in CELLS]
    assert 3.8 < rate(1 / CELLS, [s.values[0] - 2 * np.pi**2 for s in spectra]) < 4.2
    assert 1.85 < rate(1 / CELLS, [h1_error(s, lambda x: x[0] < 2) for s in spectra]) < 2.15
    for seam in (0.25, 0.5, 0.75):
        left, right = (spectra[0].evaluate([[seam + side, 0.3]]) for side in (-1e-7, 1e-7))
        assert left == pytest.approx(right, abs=1e-5)


def test_the_direct_solve_matches_the_closed_form_of_p1():
    turns = np.cos(np.arange(1, 6) * np.pi / 200)
    spectrum = solve(unit_box(1, 200), 5, degree=1, method="direct")
    assert spectrum.values == pytest.approx(6 * 200**2 * (1 - turns) / (2 + turns), rel=1e-10)


@pytest.mark.parallel
def test_modes_are_orthonormal_and_keep_their_signs():
    spectrum = solve(Problem(box([[0, 2], [0, 1]], 8), density="1 + x"), 4, degree=2)
    x = ufl.SpatialCoordinate(spectrum.functions[0].function_space.mesh)
    gram = [[integral((1 + x[0]) * u * v * ufl.dx) for u in spectrum.functions] for v in spectrum.functions]
    assert gram == pytest.approx(np.eye(4), abs=1e-10)
    assert all(np.array_equal(values, spectrum.values) for values in comm.allgather(spectrum.values))
    finer = solve(Problem(box([[0, 2], [0, 1]], 11), density="1 + x"), 4, degree=3, method="direct")
    assert spectrum.evaluate([[0.3, 0.2]]) == pytest.approx(finer.evaluate([[0.3, 0.2]]), abs=0.03)


@pytest.mark.parallel
def test_start_at_a_fixed_degree_never_changes_the_mesh():
    def problem(cells):
        return Problem(box([[0, 1], [0, 1]], cells), potential="1e3 * (y - 0.5)^2")

    first = solve(problem([8, 2]), 2, degree=2, refinements=1)
    again = solve(problem([8, 2]), 2, degree=2, refinements=1, start=first)
    assert again.functions[0].function_space.mesh is first.functions[0].function_space.mesh
    for cells, refinements in (([2, 8], 1), ([8, 2], 2)):
        with pytest.warns(fem_eig.InputWarning, match="not used") if comm.rank == 0 else nullcontext():
            started = solve(problem(cells), 2, degree=2, refinements=refinements, start=first)
        assert started.values == pytest.approx(
            solve(problem(cells), 2, degree=2, refinements=refinements).values, 1e-9
        )


@pytest.mark.parallel
def test_a_large_plane_problem_is_solved_by_multigrid(monkeypatch):
    monkeypatch.setattr("fem_eig.methods.steps.coarse.LARGE_PLANE", 5000)
    spectrum = solve(unit_box(2, 100), 4, degree=2)
    assert "counting" not in spectrum.seconds
    monkeypatch.undo()
    settled = solve(unit_box(2, 100), 4, degree=2, sweeps=8).values
    exact = unit_box_values(2, 4)
    assert np.all((exact < spectrum.values) & (spectrum.values - exact < 1.1 * (settled - exact)))


@pytest.mark.parametrize(
    ("lengths", "cells", "stiffness", "options"),
    [([1, 1, 0.005], 14, [1, 1, 1], {}), ([1, 1], 12, [1, 1e-4], {"refinements": 1, "subdomains": 5})],
)
def test_thin_and_anisotropic_boxes_are_as_good_as_direct(lengths, cells, stiffness, options):
    problem = Problem(box([[0, length] for length in lengths], cells), diffusion=np.diag(stiffness).tolist())
    exact = sums(6, *(a * string(length) for a, length in zip(stiffness, lengths)))
    assert_as_good_as_direct(problem, exact, degree=2, **options)


def test_start_saves_sweeps_at_a_fixed_degree():
    first = solve(example1(10), 3, degree=2)
    again = fem_eig.solve(example1(10), 3, degree=2, start=first)
    assert again.history[-1]["sweeps"] < first.history[-1]["sweeps"]
    assert np.all(again.values <= first.values)


@pytest.mark.parametrize("example", ["1", "2"])
def test_demo_of_the_papers_examples(example):
    rows = [line.split() for line in demo("local_scheme.py", "--example", example, "--small").splitlines()]
    coarse, once, repeated = (float(rows[-1][column]) for column in (2, 4, 6))
    assert repeated < once < coarse / 5

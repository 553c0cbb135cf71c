"""Solving to a tolerance: the estimates cover the true errors, and the errors meet the tolerance."""

import family
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from known import (
    LSHAPE,
    LSHAPE_VALUES,
    assert_meets,
    comm,
    example1,
    example1_values,
    string,
    sums,
    unit_box,
    unit_box_values,
)
from launching import demo
from scipy import special

from fem_eig import AccuracyWarning, InputError, InputWarning, Problem, ball, box, polygon, radial, solve
from fem_eig.adaptivity import loop
from fem_eig.problem.operator import Operator
from fem_eig.runtime.memory import require_memory

CHECKERBOARD = [14.4285177722, 30.4681779484, 37.8302318752]


@pytest.mark.parallel
def test_the_l_shape_has_tight_estimates():
    spectrum = solve(Problem(polygon(LSHAPE)), 5, tol=1e-7)
    assert_meets(spectrum, LSHAPE_VALUES, 1e-7)
    assert np.median(spectrum.errors / (spectrum.values - LSHAPE_VALUES)) < 10
    assert max(comm.allgather(spectrum._grid.num_cells)) < 1.25 * spectrum._grid.total_cells / comm.size + 9


def test_the_default_tolerance():
    assert_meets(solve(example1()), example1_values(6), 1e-5)


@pytest.mark.parallel
def test_jumps_that_the_first_mesh_does_not_follow():
    spectrum = solve(Problem(box([[-1, 1]] * 2, 3), "where(x * y > 0, 2, 4)"), 3, tol=1e-5)
    assert_meets(spectrum, CHECKERBOARD, 1e-5)


@pytest.mark.parallel
def test_a_curved_jump_in_a_curved_domain():
    problem, exact, _ = family.member(family.inclusion, 2, 0)
    assert_meets(solve(problem, len(exact), tol=1e-6), exact, 1e-6)


def test_a_change_of_boundary_condition_along_a_straight_side():
    half = Problem(polygon([[-1, 0], [0, 0], [1, 0], [1, 1], [-1, 1]]), boundary={"edge1": "neumann"})
    assert_meets(solve(half, 3, tol=1e-6), solve(half, 3, tol=1e-11).values, 1e-6)
    exponents = Operator(half, half.domain.grid(30, 0)).singularities.at_vertices
    assert exponents.min() == pytest.approx(0.5)


def test_a_re_entrant_edge_in_three_dimensions():
    cube = mesh.create_box(comm, [[-1, -1, 0], [1, 1, 1]], [2, 2, 1])
    kept = (
        mesh.locate_entities(cube, 3, lambda x: x[1] > -1e-9),
        mesh.locate_entities(cube, 3, lambda x: x[0] < 1e-9),
    )
    prism = mesh.create_submesh(cube, 3, np.union1d(*kept))[0]
    assert_meets(solve(Problem(prism), 2, tol=1e-3), LSHAPE_VALUES[:2] + np.pi**2, 1e-3)


def test_a_thin_well_in_a_wide_square():
    well = "-4000 * exp(-((x - 3.3)^2 + (y + 1.7)^2) / 0.0025)"
    centred = solve(Problem(ball(2, 2), potential="-4000 * exp(-r^2 / 0.0025)"), 1, tol=1e-9)
    assert centred.values[0] < -1000
    assert_meets(solve(Problem(box([[-20, 20]] * 2), potential=well), 1, tol=1e-5), centred.values, 1e-5)


def test_two_wells_of_very_different_depths():
    wells = "-150 / cosh(5 * (x - 23.3))^2 - 15000 / cosh(50 * (x + 11))^2"
    assert_meets(
        solve(Problem(box([[-40, 40]]), potential=wells), 4, tol=1e-8), [-1e4, -2500, -100, -25], 1e-8
    )


def test_a_kink_and_the_radial_equation():
    airy, slopes = special.ai_zeros(3)[:2]
    assert_meets(
        solve(Problem(box([[-15, 14]]), potential="abs(x)"), 2, tol=1e-10), [-slopes[0], -airy[0]], 1e-10
    )
    assert_meets(solve(Problem(radial(20), potential="r"), 3, tol=1e-10), -airy, 1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"degree": 1},
        {"degree": 3},
        {"indicator": "recovery"},
        {"indicator": "flux-jump"},
        {"method": "direct"},
    ],
    ids=str,
)
def test_other_ways_to_a_tolerance(options):
    spectrum = solve(Problem(polygon(LSHAPE)), 2, tol=2e-3, **options)
    assert_meets(spectrum, LSHAPE_VALUES[:2], 2e-3)
    assert spectrum.history[-1]["degree"] == options.get("degree", 2 if "indicator" in options else 5)


@pytest.mark.parallel
def test_the_budget_ends_first():
    with pytest.warns(AccuracyWarning) if comm.rank == 0 else np.errstate():
        spectrum = solve(Problem(polygon(LSHAPE)), 3, tol=1e-11, max_dofs=2000)
    assert not spectrum.converged
    assert "max_dofs" in spectrum.reason
    assert spectrum.dofs <= 2000
    assert np.all(np.abs(spectrum.values - LSHAPE_VALUES[:3]) <= spectrum.errors)
    assert np.all(spectrum.errors < 1e-3)


def test_rounding_ends_first():
    assert_meets(solve(unit_box(2), 3, tol=1e-12), unit_box_values(2, 3), 1e-12)
    with pytest.warns(AccuracyWarning, match="rounding"):
        spectrum = solve(unit_box(2), 3, tol=1e-16)
    assert np.all(np.abs(spectrum.values - unit_box_values(2, 3)) <= spectrum.errors)
    assert np.all(spectrum.errors < 1e-10)


def test_memory_ends_first(monkeypatch):
    monkeypatch.setattr("fem_eig.adaptivity.budget.available_bytes", lambda _: 2e7)
    with pytest.warns(AccuracyWarning, match="memory"):
        spectrum = solve(Problem(polygon(LSHAPE)), 3, tol=1e-11)
    assert np.all(np.abs(spectrum.values - LSHAPE_VALUES[:3]) <= spectrum.errors)


@pytest.mark.parametrize("height", [1e8, 1e12])
def test_a_wall_whose_layer_no_first_cell_sees(height):
    k = family.roots(lambda k: k * np.cos(k / 2) + np.sqrt(height - k**2) * np.sin(k / 2), 5, 7)
    for tol in (1e-3, 1e-7):
        assert_meets(solve(unit_box(1, potential=f"where(x > 0.5, {height}, 0)"), 1, tol=tol), k**2, tol)


def test_the_repulsive_core_of_lennard_jones():
    outside_the_core = solve(Problem(box([[0.6, 10]]), 1e-3, "4 * (x^-12 - x^-6)"), 3, tol=1e-11)
    spectrum = solve(Problem(radial(10), 1e-3, "4 * (r^-12 - r^-6)"), 3, tol=1e-7)
    assert_meets(spectrum, outside_the_core.values, 1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "potential"), [(1, "-0.3 / x^2"), (2, "1 / (x - 0.37)"), (2, "-1 / r^3")])
def test_a_spectrum_with_no_lowest_value_is_refused(dim, potential):
    with pytest.raises(InputError, match="no lowest eigenvalue"):
        solve(unit_box(dim, potential=potential), 1, tol=1e-4)


def test_an_interrupt_leaves_the_last_finished_step(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(loop, "refine_by_plan", interrupt)
    with pytest.warns(AccuracyWarning, match="interrupted"):
        spectrum = solve(Problem(polygon(LSHAPE)), 3, tol=1e-9)
    assert spectrum.values.tolist() == spectrum.history[-1]["values"]
    assert np.all(np.abs(spectrum.values - LSHAPE_VALUES[:3]) <= spectrum.errors)


@pytest.mark.parallel
def test_start_reuses_the_mesh_and_modes():
    first = solve(Problem(polygon(LSHAPE)), 3, tol=1e-6)
    second = solve(Problem(polygon(LSHAPE), potential=2), 3, tol=1e-6, start=first)
    assert_meets(second, LSHAPE_VALUES[:3] + 2, 1e-6)
    assert [(step["dofs"], step["sweeps"]) for step in second.history] == [(first.dofs, 2)]


def test_start_does_not_hide_a_new_mode_or_a_new_domain():
    line = box([[-20, 20]])
    first = solve(Problem(line, potential="x^2"), 2, tol=1e-7)
    deeper = Problem(line, potential="where(x < 10, x^2, 100) - 600 / cosh(10 * (x - 15))^2")
    assert solve(deeper, 2, tol=1e-7, start=first).values == pytest.approx([-300, 0], abs=1e-4)
    with pytest.warns(InputWarning, match="start was not used"):
        assert_meets(solve(unit_box(1), 2, tol=1e-7, start=first), unit_box_values(1, 2), 1e-7)
    with pytest.raises(InputError, match="Spectrum"):
        solve(unit_box(1), start=[1, 2])


def test_a_self_consistent_loop_finds_the_soliton():
    # -u'' - 4 u^3 = lambda u with unit mass is solved by sech(x) / sqrt(2), with lambda = -1.
    line = box([[-25, 25]])
    spectrum = solve(Problem(line, potential="-3 * exp(-x^2)"), 1, tol=1e-7)
    for _ in range(25):
        spectrum = solve(
            Problem(line, potential=-4 * spectrum.functions[0] ** 2), 1, tol=1e-7, start=spectrum
        )
    assert spectrum.values[0] == pytest.approx(-1, abs=1e-5)


@pytest.mark.parallel
def test_a_function_on_a_ghosted_mesh_follows_refinement():
    msh = mesh.create_rectangle(comm, [[-7, -7], [7, 7]], [4, 4])
    potential = fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
    potential.interpolate(lambda x: x[0] ** 2 + x[1] ** 2)
    assert_meets(solve(Problem(msh, potential=potential), 3, tol=1e-4), [2, 4, 4], 1e-4)


def test_forms_to_a_tolerance():
    def a(u, v, dx, ds):
        x = ufl.SpatialCoordinate(dx.ufl_domain())
        return ufl.inner(ufl.diag(x * 1) * ufl.grad(u), ufl.diag(x) * ufl.grad(v)) * dx

    problem = Problem.from_forms(box([[1, 2], [1, 3]]), a, lambda u, v, dx, ds: u * v * dx)
    assert_meets(solve(problem, 4, tol=1e-8), 0.5 + sums(4, string(np.log(2)), string(np.log(3))), 1e-8)


def test_demos_of_the_tolerance():
    assert "9.6397" in demo("lshape.py", "--small")
    assert "-0.50" in demo("hydrogen.py", "--small")
    assert demo("drums.py", "--small").splitlines()[-1].endswith("within their error bars: True")


def test_demo_of_the_papers_adaptivity():
    slopes = [
        float(line.split()[-1])
        for line in demo("adaptivity.py", "--small").splitlines()
        if line.startswith("slope")
    ]
    assert len(slopes) == 2
    assert all(-1.8 < slope < -1.0 for slope in slopes)


def test_a_later_step_that_is_refused_for_its_size_leaves_the_earlier_result(monkeypatch):
    monkeypatch.setattr(
        "fem_eig.adaptivity.loop.refine_by_plan", lambda *_: require_memory(comm, 1e30, "This step", "")
    )
    with pytest.warns(AccuracyWarning, match="memory"):
        spectrum = solve(Problem(polygon(LSHAPE)), 3, tol=1e-9)
    assert np.all(np.abs(spectrum.values - LSHAPE_VALUES[:3]) <= spectrum.errors)

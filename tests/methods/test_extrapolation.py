import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from known import LSHAPE, example1, example1_values, rate, string, sums, unit_box, unit_box_values
from launching import demo
from schemes import AWKWARD, assert_orthonormal, hidden_well, table_rows

import fem_eig
from fem_eig import Problem, box
from fem_eig.methods import extrapolation


def linear_string(cells):
    """The first eigenvalue of linear elements on the unit interval."""
    return 6 * cells**2 * (1 - np.cos(np.pi / cells)) / (2 + np.cos(np.pi / cells))


@pytest.mark.parallel
def test_a_simple_value_is_the_formula_on_the_discrete_values():
    spectrum = fem_eig.solve(unit_box(2, [6, 8]), 1, method="extrapolation")
    base, *halved = (linear_string(i) + linear_string(j) for i, j in [(6, 8), (12, 8), (6, 16)])
    assert [step["values"][0] for step in spectrum.history[:3]] == pytest.approx([base, *halved], rel=1e-11)
    assert spectrum.values[0] == pytest.approx((4 * sum(halved) - 5 * base) / 3, rel=1e-11)


@pytest.mark.parametrize(
    ("make", "exact", "cells", "slabs"),
    [
        (lambda n: unit_box(2, n), unit_box_values(2, 6), [8, 16, 32], 1),
        (lambda n: unit_box(2, n), unit_box_values(2, 5), [24, 48], [3, 2]),
        (lambda n: unit_box(3, n), unit_box_values(3, 4), [6, 12], 1),
        (example1, example1_values(1), [4, 8], 1),
    ],
    ids=["double-values", "slabs", "triple-values", "variable"],
)
def test_order_four(make, exact, cells, slabs):
    spectra = [extrapolation(make(n), len(exact), slabs=slabs) for n in cells]
    errors = np.abs([spectrum.values - exact for spectrum in spectra])
    np.testing.assert_allclose(rate(1 / np.array(cells), errors), 4, atol=0.35)
    assert np.all(errors <= [spectrum.errors for spectrum in spectra])


def test_slabs_give_more_and_smaller_solves():
    plain, cut = (extrapolation(unit_box(2, 12), 1, slabs=slabs) for slabs in (1, 3))
    assert (len(plain.history), len(cut.history)) == (1 + 2 + 1, 1 + 6 + 1)
    assert (plain.dofs, cut.dofs) == (25 * 13, 17 * 13)


def test_the_estimate_is_of_order_four_too():
    estimates = [extrapolation(unit_box(2, n), 3).errors for n in (16, 32, 64)]
    np.testing.assert_allclose(rate([4, 2, 1], estimates), 4, atol=0.2)


def test_modes_that_change_places_between_the_meshes():
    """The (2, 1) mode is the lower, but the coarse x axis lifts it above the (1, 2) mode."""
    spectrum = extrapolation(Problem(box([[0, 1.01], [0, 1]], [10, 40])), 2)
    exact = sums(2, string(1.01), string(1))
    np.testing.assert_allclose(spectrum.values, exact, rtol=2e-4)
    assert_orthonormal(spectrum.functions)
    x, y = spectrum.functions[1].function_space.tabulate_dof_coordinates()[:, :2].T
    mode = np.sin(2 * np.pi * x / 1.01) * np.sin(np.pi * y)
    assert abs(np.corrcoef(mode, spectrum.functions[1].x.array)[0, 1]) > 0.999


@pytest.mark.parametrize("name", sorted(AWKWARD.keys() - {"hidden-well", "triple-values"}))
def test_the_estimate_covers_the_error_on_awkward_problems(name):
    make, count = AWKWARD[name]
    refinements = 4 if name in ("one-cell", "hydrogen") else 2
    spectrum = extrapolation(make(), count, refinements=refinements)
    exact = fem_eig.solve(make(), count, method="direct", degree=5, refinements=refinements - 1).values
    scale = np.abs(exact).max()
    assert np.all(np.abs(spectrum.values - exact) <= spectrum.errors + 1e-11 * scale)
    assert np.all(np.abs(spectrum.values - exact) <= 2e-4 * scale)


def two_materials(place, diffusion, potential, density, count):
    """The eigenvalues of a unit string whose coefficients are (1, 0, 1) up to a place, and these beyond."""

    def far_end(value):
        left = scipy.linalg.expm(place * np.array([[0, 1], [-value, 0]]))
        right = scipy.linalg.expm(
            (1 - place) * np.array([[0, 1 / diffusion], [potential - value * density, 0]])
        )
        return (right @ left)[0, 1]

    found, low = [], min(0, potential / density)
    while len(found) < count:
        high = low + 0.2 + 0.05 * abs(low) / (1 + (low < 0))
        if far_end(low) * far_end(high) < 0:
            found.append(scipy.optimize.brentq(far_end, low, high, xtol=1e-13))
        low = high
    return np.array(found)


@pytest.mark.parametrize("seed", range(16))
def test_the_estimate_covers_the_error_with_a_jump_anywhere(seed):
    random = np.random.default_rng(seed)
    cells, dim = int(random.integers(8, 50)), 1 + seed % 2
    place = random.uniform(0.2, 0.8)
    if seed % 4 > 1:
        place = round(place * cells) / cells + float(random.choice([0, 0.02, -0.1])) / cells
    jumps = [10 ** random.uniform(-1, 1.5), random.uniform(-60, 60), 10 ** random.uniform(-0.7, 0.7)]
    a, V, rho = np.where(np.arange(3) == seed % 3, jumps, [1, 0, 1]).tolist()
    A, potential, density = (
        f"where(x < {place!r}, {old}, {new!r})" for old, new in [(1, a), (0, V), (1, rho)]
    )
    exact = two_materials(place, a, V, rho, 2)
    if dim == 2:  # With the density as the diffusion along y, the problem separates.
        A, exact = [[A, 0], [0, density]], sums(2, exact, string(1))
    spectrum = extrapolation(unit_box(dim, cells, diffusion=A, potential=potential, density=density), 2)
    assert np.all(np.abs(spectrum.values - exact) <= spectrum.errors)


def test_the_estimate_covers_the_error_where_four_materials_meet():
    exact = np.array([14.4285177722, 30.4681779484, 37.8302318752, 47.2353905186])
    for cells in (8, 15, 16, 30):
        spectrum = extrapolation(Problem(box([[-1, 1]] * 2, cells), "where(x*y > 0, 2, 4)"), 4)
        assert np.all(np.abs(spectrum.values - exact) <= spectrum.errors)


def test_the_estimate_covers_the_error_where_a_coarser_mesh_agrees_by_chance():
    def make(cells):
        diffusion = "where((x - 0.25)*(y - 0.5) > 0, 1, 8)"
        return Problem(box([[-1, 1]] * 2, cells), diffusion, boundary={"xmax": "neumann"})

    spectrum, exact = extrapolation(make(24), 3), fem_eig.solve(make(8), 3, tol=1e-4)
    assert np.all(np.abs(spectrum.values - exact.values) + exact.errors <= spectrum.errors)


def test_modes_that_agree_at_the_nodes_are_told_apart():
    spectrum = extrapolation(unit_box(3, 2), 1)
    assert spectrum.values[0] == pytest.approx(4 * linear_string(4) - linear_string(2), rel=1e-11)


def test_a_well_within_one_cell_is_not_trusted():
    with pytest.warns(fem_eig.AccuracyWarning):
        spectrum = extrapolation(hidden_well(), 1)
    assert not spectrum.converged
    assert spectrum.errors is None


@pytest.mark.parallel
def test_more_ranks_than_cells():
    with warnings.catch_warnings(action="error"):
        spectrum = extrapolation(unit_box(1, 2), 1)
    assert spectrum.values[0] == pytest.approx((4 * linear_string(4) - linear_string(2)) / 3, rel=1e-11)


@pytest.mark.parametrize(
    ("make", "options", "cause"),
    [
        (lambda: Problem(fem_eig.polygon(LSHAPE)), {}, "needs a box"),
        (lambda: unit_box(2, 4), {"degree": 2}, "multilinear"),
        (lambda: unit_box(2, 4), {"slabs": 5}, "axis of 4 cells"),
        (lambda: unit_box(2, 4), {"slabs": [2]}, "each of the 2 axes"),
        (lambda: unit_box(2, 2), {"count": 2}, "only 1 eigenvalues"),
    ],
)
def test_refusals(make, options, cause):
    with pytest.raises(fem_eig.InputError, match=cause):
        extrapolation(make(), **options)


def test_demo_shows_order_four():
    (_, _, _, coarse, _), (_, _, _, fine, estimate) = table_rows(demo("extrapolation.py", "--small"))[:2]
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.2)
    assert fine < estimate

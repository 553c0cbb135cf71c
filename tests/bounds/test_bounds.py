import numpy as np
import pytest
from dolfinx import fem, mesh
from enclosing import assert_encloses
from known import LSHAPE, LSHAPE_VALUES, comm, string, sums, unit_box, unit_box_values
from scipy.optimize import brentq

import fem_eig
from fem_eig import InputError
from fem_eig.bounds.crouzeix_raviart import CrouzeixRaviartBound
from fem_eig.bounds.envelopes import Envelopes
from fem_eig.geometry.box import SIDES
from fem_eig.problem.operator import Operator


def layered_string(cut, A, V, rho, count, top=3000):
    """-(A u')' + V u = lambda rho u on (0, 1) with fixed ends; each coefficient has two values."""

    def mismatch(value):
        k = np.sqrt((value * np.array(rho) - V) / np.array(A) + 0j)
        sines, cosines = np.sin(k * [cut, 1 - cut]) / k / A, np.cos(k * [cut, 1 - cut])
        return (sines[0] * cosines[1] + sines[1] * cosines[0]).real

    points = np.linspace(min(np.divide(V, rho)) + 1e-3, top, 3000)
    changes = np.flatnonzero(np.diff(np.sign([mismatch(value) for value in points])))[:count]
    return np.array([brentq(mismatch, points[i], points[i + 1], xtol=1e-14) for i in changes])


def test_the_l_shape_is_enclosed_about_as_tightly_as_the_tolerance():
    spectrum = fem_eig.solve(fem_eig.Problem(fem_eig.polygon(LSHAPE)), 5, tol=1e-8, bounds=True)
    assert_encloses(spectrum, LSHAPE_VALUES, 1e-7, trust=1e-13)


@pytest.mark.parametrize(
    ("dim", "cells", "degree", "width"),
    [(1, 2, 8, 1e-7), pytest.param(2, 1, 8, 1e-3, marks=pytest.mark.parallel), (3, 2, 5, 2e-2)],
)
def test_a_count_that_cuts_a_multiple_eigenvalue(dim, cells, degree, width):
    spectrum = fem_eig.solve(unit_box(dim, cells), 2, degree=degree, method="direct", bounds=True)
    assert_encloses(spectrum, unit_box_values(dim, 2), width)


def test_a_degree_whose_exact_rule_has_a_negative_weight():
    spectrum = fem_eig.solve(unit_box(3, 2), 1, degree=4, method="direct", bounds=True)
    assert_encloses(spectrum, unit_box_values(3, 1), 0.02)


@pytest.mark.parametrize("seed", range(24))
def test_no_enclosure_misses_on_random_boxes(seed):
    random = np.random.default_rng(seed)
    dim = (1, 2, 2, 2, 2, 3)[seed % 6]
    unit, count = 10.0 ** random.integers(-9, 4), int(random.integers(1, 8 if dim < 3 else 3))
    lengths = unit * (random.uniform(0.5, 2, dim) if seed % 4 else np.ones(dim))
    A, rho = random.uniform(0.5, 2, dim) if seed % 4 else np.ones(dim), 10.0 ** random.uniform(-3, 3)
    V, fixed = random.choice([0, -30, 100]) / unit**2, random.random((dim, 2)) < 0.6
    sides = {side: "dirichlet" if held else "neumann" for side, held in zip(SIDES, fixed.ravel())}
    corner, cells, degree = (
        unit * random.uniform(-3, 3, dim),
        int(random.integers(1, 4)),
        int(random.integers(1, 4)),
    )
    while (cells * degree - 1) ** dim < count:
        cells += 1
    box = fem_eig.box(np.column_stack([corner, corner + lengths]).tolist(), cells)
    problem = fem_eig.Problem(box, np.diag(A), V, rho, boundary=sides)
    spectrum = fem_eig.solve(problem, count, degree=degree, method="direct", bounds=True)
    axes = [
        a * string(length, held.sum() / 2)[:8]
        for a, length, held in zip(A, np.ptp(box.bounds, axis=1), fixed)
    ]
    exact = (sums(count + 1, *axes) + V) / rho
    assert np.all((spectrum.lower <= exact[:count]) & (exact[:count] <= spectrum.upper))
    # Even on the coarsest mesh, the lower bound is of use.
    assert np.all(spectrum.lower - V / rho >= 0.75 * (exact[:count] - V / rho) - 1e-12 * np.abs(exact).max())


@pytest.mark.parametrize("seed", range(6))
def test_no_enclosure_misses_on_coarse_unstructured_meshes(seed):
    random = np.random.default_rng(seed)
    if seed % 2:
        corners, exact = np.array(LSHAPE), LSHAPE_VALUES
    else:
        corners = np.array([[0, 0], [1, 0], [0, 1]])
        exact = np.pi**2 * np.array([5, 10, 13, 17, 20])
    angle, count = random.uniform(0, 6), int(random.integers(1, 6))
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    problem = fem_eig.Problem(fem_eig.polygon(corners @ turn, size=random.uniform(0.3, 1)))
    spectrum = fem_eig.solve(problem, count, degree=int(random.integers(3, 7)), method="direct", bounds=True)
    assert_encloses(spectrum, exact[:count], trust=1e-13)


@pytest.mark.parametrize("options", [{"tol": 1e-7}, {"degree": 1}])
def test_piecewise_constant_coefficients(options):
    A, V, rho = (1, 6), (80, -20), (2, 1)
    named = {
        name: f"where(x < 0.25, {a}, {b})"
        for name, (a, b) in zip(("diffusion", "potential", "density"), (A, V, rho))
    }
    across = [layered_string(0.25, A, np.add(V, np.multiply(A, (m * np.pi) ** 2)), rho, 3) for m in (1, 2, 3)]
    spectrum = fem_eig.solve(unit_box(2, 4, **named), 3, bounds=True, **options)
    assert_encloses(spectrum, np.sort(np.concatenate(across))[:3], 20 * options.get("tol", 0.1), trust=1e-13)


def test_a_strong_singularity_does_not_blunt_the_bounds():
    problem = fem_eig.Problem(fem_eig.box([[-1, 1]] * 2), "where(x*y > 0, 1, 30)")
    spectrum = fem_eig.solve(problem, 4, tol=1e-5, bounds=True)
    assert np.all(spectrum.upper - spectrum.lower < 1e-4 * spectrum.values)


@pytest.mark.parametrize("count", [1, 2])
def test_a_zero_eigenvalue(count):
    spectrum = fem_eig.solve(
        unit_box(2, 2, boundary="neumann"), count, degree=6, method="direct", bounds=True
    )
    exact = np.array([0, np.pi**2])[:count]
    assert np.all((spectrum.lower <= exact) & (exact <= spectrum.upper))
    assert np.all(spectrum.upper - spectrum.lower < 1e-6)


@pytest.mark.parametrize(
    ("options", "chosen", "width"),
    [
        ({"count": 3, "element": "crouzeix-raviart"}, slice(0, 3), 0.02),
        ({"count": 3, "method": "multilevel", "refinements": 2}, slice(0, 3), 0.05),
        ({"count": 3, "method": "extrapolation"}, slice(0, 3), 0.05),
        ({"interval": (60, 110), "degree": 3}, slice(3, 6), 0.01),
    ],
)
def test_other_ways_to_solve(options, chosen, width):
    assert_encloses(
        fem_eig.solve(unit_box(2, 8), bounds=True, **options), unit_box_values(2, 6)[chosen], width
    )


def test_a_missed_discrete_mode_cannot_spoil_the_bound():
    problem = fem_eig.Problem(fem_eig.box([[0, 1], [0, 1.3]], 16))
    bound = CrouzeixRaviartBound(Envelopes(Operator(problem, problem.domain.grid(1, 0))), 50)
    (mu, X), exact = bound.compute_modes(4, 10), sums(4, string(1), string(1.3))
    assert bound.certify(mu, X, 4) == pytest.approx(exact, rel=0.04)
    assert np.all(bound.certify(mu[1:], X[:, 1:], 4) <= exact)


@pytest.mark.parametrize("cells", [pytest.param(1, marks=pytest.mark.parallel), 8])
def test_morleys_bound_is_the_theorems(cells):
    count, problem = min(cells, 3), unit_box(2, cells, kind="plate", boundary="simply-supported")
    spectrum = fem_eig.solve(problem, count, method="direct", bounds=True)
    assert_encloses(spectrum, unit_box_values(2, count) ** 2)
    m = spectrum.values
    assert spectrum.lower == pytest.approx(m / (1 + (0.25746 * 2 / cells**2) ** 2 * m), rel=1e-6)


@pytest.mark.parametrize(
    "sides", ["free", {"edge1": "free", "edge2": "simply-supported", "edge3": "simply-supported"}]
)
def test_plates_with_free_sides_and_corners(sides):
    problem = fem_eig.Problem(
        fem_eig.polygon(np.array(LSHAPE) @ [[1, 0.3], [0, 1]]), 2, kind="plate", boundary=sides, poisson=0.4
    )
    spectrum, sharp = fem_eig.solve(problem, 4, tol=3e-2, bounds=True), fem_eig.solve(problem, 4, tol=1e-4)
    assert np.all(
        (spectrum.lower <= sharp.values + sharp.errors) & (sharp.values - sharp.errors <= spectrum.upper)
    )
    assert np.all(spectrum.upper - spectrum.lower < 0.1 * sharp.values[-1])


def test_a_function_that_is_constant_on_each_cell():
    msh = mesh.create_unit_interval(comm, 8)
    density = fem.Function(fem.functionspace(msh, ("DG", 0)))
    density.interpolate(lambda x: np.where(x[0] < 0.25, 9.0, 1.0))
    spectrum = fem_eig.solve(fem_eig.Problem(msh, density=density), 3, degree=6, bounds=True)
    assert_encloses(spectrum, layered_string(0.25, (1, 1), (0, 0), (9, 1), 3), 1e-6, trust=1e-13)


@pytest.mark.parametrize(
    ("problem", "hypothesis"),
    [
        (fem_eig.Problem(fem_eig.ball()), "straight sides"),
        (fem_eig.Problem(fem_eig.ball(), kind="plate"), "straight sides"),
        (fem_eig.Problem(fem_eig.radial(1)), "positive diffusion"),
        (unit_box(2, 4, potential="sin(x)"), "potential is not provably a polynomial"),
        pytest.param(
            unit_box(2, 4, diffusion="where(x > 0.9, 1, 2)"),
            "diffusion is not provably a polynomial",
            marks=pytest.mark.parallel,
        ),
        (unit_box(2, 4, boundary={"xmax": {"robin": 1}}), "Robin"),
        (unit_box(2, 4, boundary="steklov"), "Steklov"),
        (unit_box(2, 4, boundary="periodic"), "Periodic"),
        (fem_eig.Problem.from_forms(fem_eig.box([[0, 1]]), *[lambda u, v, dx, ds: u * v * dx] * 2), "forms"),
    ],
)
def test_a_failed_hypothesis_is_named(problem, hypothesis):
    with pytest.raises(InputError, match=f"Guaranteed bounds need.*{hypothesis}"):
        fem_eig.solve(problem, 2, degree=2, bounds=True)

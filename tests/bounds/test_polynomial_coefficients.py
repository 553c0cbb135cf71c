"""Enclosures for coefficients that vary within cells, and for wells that are deep and narrow."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from enclosing import assert_encloses, levels
from known import comm, example1, example1_values, rate, string, sums, unit_box

import fem_eig
from fem_eig.algebra import blocks
from fem_eig.algebra.solvers import factorise_shifted
from fem_eig.bounds.crouzeix_raviart import CrouzeixRaviartBound
from fem_eig.bounds.enclosure import with_bounds
from fem_eig.bounds.envelopes import Envelopes
from fem_eig.bounds.trial_functions import TrialFunctions
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.transfer import interpolate
from fem_eig.geometry import reference
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.problem.operator import Operator
from fem_eig.runtime.progress import running

TRUST = 1e-11
"""The relative accuracy of `levels`."""


def envelopes_of(problem):
    return Envelopes(Operator(problem, problem.domain.grid(1, 0))).prove_positive()


def random_pieces(random, positive):
    """A function of a number, array or UFL coordinate, with one polynomial on each side of 1/2."""
    (a, b, c), (d, e, f) = random.uniform(0, 1, (2, 3))
    size, offset = (10 ** random.uniform(0, 1), 0.1) if positive else (random.choice([-300, 300]), -0.1)

    def function(x):
        left, right = (
            size * (offset + a * (x - b) ** 2 + c * x**4),
            size * (offset + d * x + e * (x - f) ** 2),
        )
        return (
            np.where(x < 0.5, left, right)
            if isinstance(x, np.ndarray)
            else ufl.conditional(x < 0.5, left, right)
        )

    return function


def random_string(random, cells):
    a, V, rho = (random_pieces(random, positive) for positive in (True, False, True))
    fixed = random.random(2) < 0.5
    sides = {side: "dirichlet" if held else "neumann" for side, held in zip(("xmin", "xmax"), fixed)}
    problem = unit_box(
        1,
        cells,
        diffusion=lambda x: a(x[0]),
        potential=lambda x: V(x[0]),
        density=lambda x: rho(x[0]),
        boundary=sides,
    )
    return problem, levels([0, 0.5, 1], a, V, rho, fixed)


@pytest.mark.parametrize("seed", range(24))
def test_no_enclosure_misses_on_random_strings(seed):
    random = np.random.default_rng(seed)
    (problem, exact), count = (
        random_string(random, 2 * int(random.integers(2, 5))),
        int(random.integers(1, 4)),
    )
    options = {"degree": 1 + seed % 4, "method": "direct"} if seed % 3 else {"tol": 1e-7}
    spectrum = fem_eig.solve(problem, count, bounds=True, **options)
    assert_encloses(spectrum, exact[:count], 20 * options.get("tol", np.inf), TRUST)


@pytest.mark.parametrize("seed", range(8))
def test_no_enclosure_misses_on_random_sheared_squares(seed):
    """A separable problem in the coordinates y = T^-1 x has a full, variable matrix in x."""
    random = np.random.default_rng(seed)
    T, (p, q, r, s) = np.eye(2) + random.uniform(-0.4, 0.4, (2, 2)), random.uniform(0, 1, 4)
    a = [lambda y: 0.3 + 2 * p * y**2, lambda y: 2 - q * y]
    V = [lambda y: -200 * r * y * (1 - y), lambda y: 300 * (y - s) ** 3]
    side = "neumann" if seed % 2 else "dirichlet"

    def along_axes(functions, x):
        y = ufl.as_matrix(np.linalg.inv(T).tolist()) * x
        return [function(y[axis]) for axis, function in enumerate(functions)]

    def diffusion(x):
        return sum(c * ufl.as_matrix(np.outer(t, t).tolist()) for c, t in zip(along_axes(a, x), T.T))

    square = fem_eig.polygon(np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ T.T, size=0.5)
    problem = fem_eig.Problem(square, diffusion, lambda x: sum(along_axes(V, x)), boundary=side)
    exact = sums(2, *(levels([0, 1], *pair, fixed=[side == "dirichlet"] * 2) for pair in zip(a, V)))
    degree = 2 + seed % 4 * 2
    spectrum = fem_eig.solve(problem, 2, degree=degree, method="direct", bounds=True)
    assert_encloses(spectrum, exact, 1e-4 if degree == 8 else np.inf, TRUST)


def test_the_first_papers_example():
    spectrum = fem_eig.solve(example1([4, 2, 2]), 1, degree=4, bounds=True)
    assert_encloses(spectrum, example1_values(1), 1e-2)


def test_a_count_that_cuts_the_close_pair_of_a_double_well():
    exact = levels(np.linspace(-3, 3, 9), V=lambda x: 200 * (x**2 - 1) ** 2 - 200)
    assert exact[1] - exact[0] < 1e-5
    problem = fem_eig.Problem(fem_eig.box([[-3, 3]]), potential="200*x^4 - 400*x^2")
    assert_encloses(fem_eig.solve(problem, 1, tol=1e-10, bounds=True), exact[:1], 1e-9, 1e-13)


@pytest.mark.parallel
def test_a_polynomial_function_as_density():
    msh = mesh.create_unit_square(comm, 2, 2)
    density = fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
    density.interpolate(lambda x: 0.01 + (x[0] - 0.3) ** 2)
    exact = levels([0, 1], V=np.pi**2, rho=lambda x: 0.01 + (x - 0.3) ** 2)[:1]
    spectrum = fem_eig.solve(fem_eig.Problem(msh, density=density), 1, degree=7, method="direct", bounds=True)
    assert_encloses(spectrum, exact, 1e-3, TRUST)


def test_a_plate_with_polynomial_coefficients():
    problem = unit_box(2, 12, diffusion="1 + 3*x^2", potential="-3000*x*y", density="2 + y", kind="plate")
    spectrum, sharp = (
        fem_eig.solve(problem, 2, method="direct", bounds=True),
        fem_eig.solve(problem, 2, tol=1e-4),
    )
    assert_encloses(spectrum, sharp.values, 0.3)
    assert spectrum.upper == pytest.approx(sharp.values, rel=0.01)


@pytest.mark.parametrize(("width", "depth"), [(1e-2, 500), (1e-3, 1e5)])
def test_a_deep_narrow_well_does_not_blunt_the_levels_of_the_box_around_it(width, depth):
    breaks = np.array([width, 0.03, 0.3, 3, 50])
    exact = levels([*-breaks[::-1], *breaks], V=lambda x: -depth * (np.abs(x) < width))
    problem = fem_eig.Problem(fem_eig.box([[-50, 50]]), potential=f"where(abs(x) < {width}, -{depth}, 0)")
    assert_encloses(fem_eig.solve(problem, 2, tol=1e-6, bounds=True), exact[:2], 1e-8 * depth, 1e-9)


def test_the_degree_is_raised_for_an_interval_much_wider_than_tol():
    problem = unit_box(1, 8)
    spectrum = fem_eig.solve(problem, 1, degree=2, method="direct")
    with running(comm, False):
        assert with_bounds(problem, spectrum, 1e-10).lower == pytest.approx(string(1)[:1], rel=1e-9)


def test_polynomials_by_region():
    msh = mesh.create_unit_square(comm, 4, 4)
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    regions = mesh.meshtags(
        msh, 2, cells, 1 + (mesh.compute_midpoints(msh, 2, cells)[:, 0] > 0.5).astype(np.int32)
    )
    diffusion = {1: [["1 + x^2", 0], [0, 3]], 2: 3}
    problem = fem_eig.Problem((msh, regions, None), diffusion, {1: "-90*x", 2: "x^3"})
    a, V = lambda x: np.where(x < 0.5, 1 + x**2, 3), lambda x: np.where(x < 0.5, -90 * x, x**3)
    exact = sums(2, levels([0, 0.5, 1], a, V), 3 * string(1))
    assert_encloses(fem_eig.solve(problem, 2, tol=1e-7, bounds=True), exact, 1e-6, TRUST)


def test_a_deep_narrow_trench():
    across = levels([-3, -0.01, 0.01, 3], V=lambda x: -500 * (np.abs(x) < 0.01))
    problem = fem_eig.Problem(fem_eig.box([[-3, 3], [0, 1]]), potential="where(abs(x) < 0.01, -500, 0)")
    assert_encloses(fem_eig.solve(problem, 1, tol=1e-5, bounds=True), sums(1, across, string(1)), 1e-4, TRUST)


@pytest.mark.parametrize("seed", range(12))
def test_the_nonconforming_bound_holds_on_coarse_meshes_for_any_shift(seed):
    random = np.random.default_rng(seed)
    problem, exact = random_string(random, 6)
    for shift in (exact[0] - 100, exact[0], exact[2], 1e6):
        bound = CrouzeixRaviartBound(envelopes_of(problem), shift)
        assert np.all(bound.certify(*bound.compute_modes(3, 10), 3) <= exact[:3])


@pytest.mark.parametrize(
    ("coefficients", "functions"),
    [
        ({"diffusion": "0.05 + x"}, {"a": lambda x: 0.05 + x}),
        ({"potential": "3000*(x - 0.4)^2"}, {"V": lambda x: 3000 * (x - 0.4) ** 2}),
        ({"density": "1.05 - 4*(x - 0.5)^2"}, {"rho": lambda x: 1.05 - 4 * (x - 0.5) ** 2}),
    ],
)
def test_the_nonconforming_bound_converges_from_below_at_second_order(coefficients, functions):
    exact, sizes, losses = levels([0, 0.2, 1], **functions)[0], np.array([32, 64, 128]), []
    for cells in sizes:
        bound = CrouzeixRaviartBound(envelopes_of(unit_box(1, int(cells), **coefficients)), exact)
        losses.append(exact - bound.certify(*bound.compute_modes(1, 10), 1)[0])
    assert min(losses) > 0
    assert rate(1 / sizes, losses) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("slope", [0.5, 20])
def test_the_split_of_a_variable_diffusion_holds_for_every_function_on_a_cell(slope):
    """a(u, u) >= p a0(Iu, Iu) + (e, e) / k^2, for u = c x + bubbles and A = 1 + slope x."""
    (p,), ((k2,),), *_ = CrouzeixRaviartBound._simplify(
        envelopes_of(unit_box(1, 1, diffusion=f"1 + {slope}*x")), 3
    )
    (x,), weights = (each.T for each in reference.quadrature(1, 60))
    waves = np.pi * np.arange(9)[:, None]
    slopes, e = np.cos(waves * x), np.sin(waves * x) / waves.clip(1)
    difference = (slopes * weights * (1 + slope * x)) @ slopes.T - (e * weights) @ e.T / k2
    difference[0, 0] -= p * (1 + slope / 2)
    assert np.linalg.eigvalsh(difference).min() > 0


@pytest.mark.parametrize(
    "coefficients",
    [{"diffusion": "0.1 + x^2", "potential": "-5*x"}, {"diffusion": 1e-5, "potential": "30*x"}],
)
@pytest.mark.parametrize("dim", [1, 2])
def test_the_fluxes_bound_the_dual_norm_of_the_residual(dim, coefficients):
    envelopes = envelopes_of(unit_box(dim, 1, boundary="neumann", **coefficients))
    space, fine = (Space(envelopes.operator, degree) for degree in (2, 10))
    X, shift = direct_modes(space, 2).vectors[:, :2], envelopes.floor - 1
    trial = TrialFunctions(space, X, envelopes)
    AX, BX = blocks.images(fine.pencil, interpolate(space.functions(X), fine))
    R = AX - trial.values * BX
    exact = blocks.gram(comm, R, factorise_shifted(fine.pencil, shift, "test")(R))
    bound = trial.residuals(shift).above()
    assert np.linalg.eigvalsh(bound - exact).min() > 0
    assert np.trace(bound) < 20 * np.trace(exact)

"""Coefficients known only by value. Each is compared with the same coefficient as an expression."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from known import comm, unit_box
from mpi4py import MPI
from scipy import interpolate

from fem_eig import AccuracyWarning, InputError, InputWarning, Problem, box, solve
from fem_eig.adaptivity.shortfall import UNSEEN_FEATURES
from fem_eig.coefficients.data import NumPyData
from fem_eig.coefficients.sampling import Sampler
from fem_eig.coefficients.stand_ins import StandIn
from fem_eig.geometry import reference

KNOTS = np.linspace(0, 1, 201)


def assert_agree(given, exact, tol, count=2):
    ours, theirs = solve(given, count, tol=tol), solve(exact, count, tol=tol / 10)
    assert ours.converged
    assert np.all(np.abs(ours.values - theirs.values) <= ours.errors + theirs.errors)
    return ours


def function_on(msh, degree, values, shape=()):
    function = fem.Function(fem.functionspace(msh, ("DG", degree, shape)))
    function.interpolate(values)
    return function


ON_A_LINE = {
    "smooth": ("potential", lambda x: 50 * np.cos(7 * x), "50 * cos(7 * x)"),
    "narrow well": (
        "potential",
        lambda x: -1e6 * np.exp(-(((x[0] - 0.3141) / 1e-5) ** 2)),
        "-1e6 * exp(-((x - 0.3141) / 1e-5)^2)",
    ),
    "jump beside a vertex": (
        "potential",
        lambda x: np.where(x[0] > 0.5000001, 100, 0),
        "where(x > 0.5000001, 100, 0)",
    ),
    "spike in a table": (
        "potential",
        [[0, 0], [0.4, 0], [0.4000001, -1e7], [0.4000002, 0], [1, 0]],
        "-1e7 * max(0, 1 - abs(x - 0.4000001) / 1e-7)",
    ),
    "jump in a table": ("diffusion", ([0, 0.3, 0.3, 1], [1, 1, 9, 9]), "where(x < 0.3, 1, 9)"),
    "spline": ("density", interpolate.CubicSpline(KNOTS, 1 + KNOTS**3), "1 + x^3"),
    "B-spline": ("density", interpolate.make_interp_spline(KNOTS, 1 + KNOTS**3), "1 + x^3"),
}


@pytest.mark.filterwarnings("ignore::fem_eig.AccuracyWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.parallel] * ("spike" in name)) for name in ON_A_LINE]
)
def test_on_a_line(name):
    key, data, expression = ON_A_LINE[name]
    tol = 1e-5 if "spike" in name else 1e-8
    assert_agree(unit_box(1, **{key: data}), unit_box(1, **{key: expression}), tol)


def test_a_table_is_linear_between_its_points_and_gets_vertices_at_them():
    x = np.array([0, 0.123, 0.77, 1])
    table = (x, 100 * np.abs(x - 0.123) + 40 * np.abs(x - 0.77))
    exact = unit_box(1, potential="100 * abs(x - 0.123) + 40 * abs(x - 0.77)")
    vertices = assert_agree(unit_box(1, potential=table), exact, 1e-9)._grid.corners().ravel()
    assert np.abs(vertices[:, None] - x).min(axis=0).max() < 1e-12


def test_a_well_behind_a_barrier_is_found_though_no_other_mode_feels_it():
    def potential(x):
        return 2e5 * (x[0] > 0.5) - 2e6 * np.exp(-((x[0] - 0.81) ** 2 + (x[1] - 0.43) ** 2) / 2e-3**2)

    exact = "2e5 * (x > 0.5) - 2e6 * exp(-((x - 0.81)^2 + (y - 0.43)^2) / 2e-3^2)"
    assert assert_agree(unit_box(2, potential=potential), unit_box(2, potential=exact), 1e-2, 1).values < 0


KINKED = {
    "potential": ({"potential": lambda x: 90 * np.maximum(x[0], 0.31)}, {"potential": "90 * max(x, 0.31)"}),
    "density": (
        {"density": ([0, 0.31, 1], [0, 1], [[1, 1], [1, 1], [1.69, 1.69]])},
        {"density": "max(1, x + 0.69)"},
    ),
    "diffusion": ({"diffusion": lambda x: np.maximum(x[0] + 1, 1.31)}, {"diffusion": "max(x + 1, 1.31)"}),
    "robin": (
        {"boundary": {"ymax": {"robin": lambda x: 2 + np.maximum(x[0], 0.31)}}},
        {"boundary": {"ymax": {"robin": "2 + max(x, 0.31)"}}},
    ),
}


@pytest.mark.parametrize("name", KINKED)
def test_the_bar_covers_a_kink_that_the_mesh_does_not_follow(name):
    data, expressions = KINKED[name]
    assert_agree(unit_box(2, **data), unit_box(2, **expressions), 1e-4 if name == "robin" else 2e-5, 1)


def test_a_stand_in_neither_rings_at_a_jump_nor_loses_its_sign():
    grid = box([[0, 1]], 1).grid(0, 0)
    sample, everywhere = Sampler(grid, reference.lattice(1, 50)), np.ones(1, bool)
    wall, tail = (
        sample(StandIn(NumPyData("density", comm, function), grid, everywhere))
        for function in (lambda x: np.where(x[:, 0] > 0.4, 1e6, -1), lambda x: np.exp(-40 * x[:, 0]))
    )
    assert -1 <= wall.min() <= wall.max() <= 1e6
    assert tail.min() > 0
    assert tail == pytest.approx(np.exp(-40 * sample.points[..., 0]), abs=0.02)


def test_a_jump_across_cells_ends_short_with_a_bar_that_covers_it():
    with pytest.warns(AccuracyWarning):
        rough = solve(unit_box(2, potential=lambda x: np.where(x[0] > 0.31, 10, 0)), 1, max_dofs=4000)
    assert abs(rough.values - solve(unit_box(2, potential="10 * (x > 0.31)"), 1).values) <= rough.errors


def test_a_soft_layer_that_the_budget_leaves_unresolved_is_named_and_covered():
    layer = unit_box(1, 8, diffusion=lambda x: np.where(np.abs(x[0] - 0.1) < 2e-5, 1e-3, 1))
    with pytest.warns(AccuracyWarning, match=UNSEEN_FEATURES):
        rough = solve(layer, 1, max_dofs=35)
    exact = solve(unit_box(1, diffusion="where(abs(x - 0.1) < 2e-5, 1e-3, 1)"), 1).values
    assert 0.1 < abs(rough.values - exact) <= rough.errors


def test_other_equations_and_fixed_meshes_take_data():
    speed = interpolate.RectBivariateSpline(KNOTS, KNOTS, 1 + np.outer(KNOTS, KNOTS))
    rooms = (unit_box(2, kind="acoustic", speed=c, boundary="open") for c in (speed, "1 + x * y"))
    assert_agree(*rooms, 1e-5, 1)
    plates = (unit_box(2, kind="plate", diffusion=D) for D in (lambda x: np.exp(x[0]), "exp(x)"))
    assert_agree(*plates, 1e-3, 1)
    ours, theirs = (
        solve(unit_box(3, 2, potential=V), 1, degree=2) for V in (lambda x: x.prod(0), "x * y * z")
    )
    assert ours.values == pytest.approx(theirs.values, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("owners", [comm, MPI.COMM_SELF], ids=["shared", "whole"])
def test_functions_on_other_meshes(owners):
    kinked = function_on(mesh.create_unit_interval(owners, 7), 1, lambda x: 100 * np.abs(x[0] - 3 / 7))
    wider = function_on(mesh.create_interval(owners, 1, [-1, 2]), 2, lambda x: [x[0], x[0] ** 2], (2,))
    exact = unit_box(1, potential="100 * abs(x - 3/7) + x^3")
    assert_agree(unit_box(1, potential=kinked + wider[0] * wider[1]), exact, 1e-8)


@pytest.mark.parallel
def test_one_small_cell_of_another_mesh_is_seen():
    other = function_on(
        mesh.create_unit_interval(comm, 10_000), 0, lambda x: 1e4 * (abs(x[0] - 0.30005) < 5e-5)
    )
    assert_agree(unit_box(1, potential=other), unit_box(1, potential="1e4 * (0.3 < x < 0.3001)"), 1e-6, 1)


@pytest.mark.parallel
def test_a_mode_of_another_solve_is_a_coefficient():
    (mode,) = solve(unit_box(2, 3), 1, degree=8).functions
    exact = unit_box(2, potential="40 * (sin(pi * x) * sin(pi * y))^2")
    assert_agree(unit_box(2, potential=10 * mode**2), exact, 1e-4, 1)


def test_data_for_one_region_need_cover_only_that_region():
    msh = mesh.create_unit_interval(comm, 2)
    tags = mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, lambda x: x[0] < 0.6), 5)
    given = Problem((msh, tags), potential={5: ([0, 0.5], [0, 20]), "default": 0})
    assert_agree(given, unit_box(1, potential="40 * x * (x < 0.5)"), 1e-7)


def test_a_spline_that_extrapolates_is_warned_of():
    with pytest.warns(InputWarning, match="beyond the knots"):
        unit_box(1, potential=interpolate.CubicSpline(KNOTS / 2, KNOTS))


def on_interval(end):
    return function_on(mesh.create_interval(comm, 3, [0, end]), 2, lambda x: x[0])


REFUSALS = {
    "points cover the domain": lambda: solve(unit_box(1, potential=([0, 0.9], [1, 1]))),
    "mesh covers the domain": lambda: solve(unit_box(1, potential=on_interval(0.9))),
    "Define it on the whole domain": lambda: solve(unit_box(1, potential=lambda x: np.log(0.9 - x[0]))),
    "ascending": lambda: unit_box(1, potential=([0, 1, 0.5], [1, 1, 1])),
    "not finite": lambda: unit_box(1, potential=([0, 1], [1, np.nan])),
    "a value for each point": lambda: unit_box(2, potential=([0, 1], [1, 1])),
    "which other points": lambda: solve(unit_box(1, potential=lambda x: x[0] / x[0].max())),
    r"of shape \(\)": lambda: solve(unit_box(2, potential=np.linalg.norm)),
    "complex128": lambda: solve(unit_box(1, potential=lambda x: np.exp(1j * x[0]))),
    "both a derivative": lambda: solve(unit_box(1, potential=ufl.grad(on_interval(1))[0])),
    "triangle cells in 2-D": lambda: solve(unit_box(2, potential=on_interval(1))),
    "known everywhere": lambda: solve(unit_box(1, potential=lambda x: np.exp(x[0])), bounds=True),
}


@pytest.mark.parallel
@pytest.mark.parametrize("says", REFUSALS)
def test_refusals_reach_every_rank(says):
    with pytest.raises(InputError, match=says):
        REFUSALS[says]()

"""Boundary conditions, materials, units and windows of the spectrum, against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from family import roots
from known import assert_meets, comm, string, sums, unit_box, unit_box_values
from launching import demo

from fem_eig import Problem, ball, box, polygon, solve

TOL = 1e-7
CIRCLE = (2 * np.pi * np.arange(-5, 6)) ** 2


def check(problem, exact, **options):
    count = {} if "interval" in options else {"count": len(exact)}
    assert_meets(
        solve(problem, tol=options.pop("tol", TOL), **count, **options),
        exact,
        1e-4 if problem.domain.tdim == 3 else TOL,
    )


@pytest.mark.parallel
def test_periodic_sides():
    strip = unit_box(2, boundary={"xmin": "periodic", "xmax": "periodic"})
    check(strip, sums(9, CIRCLE, string(1)))
    check(unit_box(1, 1, boundary="periodic"), sums(3, CIRCLE))


def test_periodic_sides_stay_alike_under_local_refinement():
    well = "-150 / cosh(5 * (y - 0.3))^2 + 20 * cos(2 * pi * (x - {}))"
    sides = {"xmin": "periodic", "xmax": "periodic"}
    first, shifted = (
        Problem(box([[0, 1], [-6, 6]]), potential=well.format(at), boundary=sides) for at in (0, 0.37)
    )
    check(shifted, solve(first, 3, tol=1e-10).values)
    check(unit_box(3, boundary="periodic"), sums(7, CIRCLE, CIRCLE, CIRCLE), tol=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("strength", [1, 30])
def test_negative_robin_pulls_values_below_zero(strength):
    (k,) = roots(lambda k: k * np.tanh(k / 2) - strength, 0.1, 50)
    check(unit_box(2, boundary={"robin": -strength}), [-2 * k**2])


@pytest.mark.parallel
def test_steklov_on_a_disk():
    check(Problem(ball(2, 2), 3, density=5, boundary="steklov"), 0.3 * np.array([0, 1, 1, 2, 2, 3]))


def test_sloshing_mixes_steklov_with_other_sides():
    k = np.pi * np.arange(5)
    check(unit_box(2, boundary={"default": "neumann", "ymax": "steklov"}), k * np.tanh(k))
    check(unit_box(2, boundary={"ymax": "steklov"}), k[1:] / np.tanh(k[1:]))
    check(unit_box(1, boundary="steklov"), [0, 2])


@pytest.mark.parametrize(
    ("length", "stiffness", "density"), [(1e-9, 6e-39, 1), (1, 1e11, 1), (1e6, 2e11, 8e3), (1e-3, 1, 1e-30)]
)
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_results_do_not_depend_on_units(length, stiffness, density, boundary):
    axis = string(1, first=boundary == "dirichlet")
    problem = Problem(box([[0, length]] * 2), stiffness, density=density, boundary=boundary)
    factor = stiffness / density / length**2
    check(problem, factor * sums(4, axis, axis))
    unit = solve(unit_box(2, boundary=boundary), 4, degree=2).values
    assert solve(problem, 4, degree=2).values / factor == pytest.approx(unit, rel=1e-7, abs=1e-8)


def test_results_do_not_depend_on_rotation():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    square = polygon(np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ turn)
    check(Problem(square, turn.T @ np.diag([1, 4]) @ turn), sums(5, string(1), 4 * string(1)))


def two_rooms(rooms):
    """Unit intervals that do not touch, as regions 0, 1, ..."""
    line = mesh.create_interval(comm, 4 * rooms, [0, 2 * rooms])
    centres = mesh.compute_midpoints(
        line, 1, np.arange(line.topology.index_map(1).size_local, dtype=np.int32)
    )
    parts = mesh.create_submesh(line, 1, np.flatnonzero(centres[:, 0] % 2 < 1).astype(np.int32))[0]
    cells = np.arange(parts.topology.index_map(1).size_local, dtype=np.int32)
    return parts, mesh.meshtags(
        parts, 1, cells, (mesh.compute_midpoints(parts, 1, cells)[:, 0] // 2).astype(np.int32)
    )


@pytest.mark.parallel
def test_disconnected_parts_with_coefficients_by_region():
    problem = Problem(
        two_rooms(2), {0: 1, "1": "4 + 0 * x"}, density={1: 2, "default": 1}, boundary="neumann"
    )
    check(problem, np.sort([*string(1, 0), *(2 * string(1, 0))])[:6])


def test_more_zero_eigenvalues_than_wanted():
    spectrum = solve(Problem(two_rooms(9), boundary="neumann"), 2, tol=TOL)
    assert spectrum.converged
    assert np.all((np.abs(spectrum.values) <= spectrum.errors) & (spectrum.errors < TOL * np.pi**2))


@pytest.mark.parallel
def test_near_and_interval():
    exact = unit_box_values(2, 200)
    check(unit_box(2), exact[np.sort(np.argsort(np.abs(exact - 200))[:3])], near=200)
    check(unit_box(1), string(1)[25:28], interval=(6500, 8000))


def test_intervals_with_multiple_values_an_end_on_a_value_and_none():
    exact = unit_box_values(2, 200)
    check(unit_box(2), exact[(exact > 600) & (exact < 700)], interval=(600, 700))
    check(unit_box(2, boundary="neumann"), np.pi**2 * np.array([0, 1, 1, 2]), interval=(0, 2 * np.pi**2))
    for gap in [(20, 49), (-5, 5)]:
        empty = solve(unit_box(2), interval=gap)
        assert empty.converged
        assert len(empty.values) == 0


def test_near_a_value_of_high_multiplicity():
    check(Problem(two_rooms(25)), [(6 * np.pi) ** 2] * 2, near=350)


def test_a_window_on_a_given_mesh_is_part_of_the_lowest_values():
    lowest = solve(unit_box(2, 12), 60, degree=2, method="direct").values
    window = solve(unit_box(2, 12), interval=(650, 800), degree=2)
    assert window.values == pytest.approx(lowest[(lowest > 650) & (lowest < 800)], rel=1e-10)
    assert str(window).splitlines()[1].split()[0] == str(np.count_nonzero(lowest < 650) + 1)


@pytest.mark.parallel
def test_every_way_to_give_a_coefficient_agrees():
    msh = mesh.create_unit_square(comm, 4, 4)
    function = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    function.interpolate(lambda x: 1 + x[0])
    x = ufl.SpatialCoordinate(msh)
    ways = [
        lambda x: 1 + x[0],
        function,
        1 + x[0],
        [["1 + x", 0], [0, function]],
        lambda x: ufl.Identity(2) * (fem.Constant(msh, 1.0) + x[0]),
        (function**2).dx(0) / 2,
    ]
    expected = solve(Problem(msh, "1 + x"), 3, degree=3, method="direct")
    assert expected.functions[0].function_space.mesh is msh
    for way in ways:
        assert solve(Problem(msh, way), 3, degree=3, method="direct").values == pytest.approx(
            expected.values, rel=1e-12
        )


@pytest.mark.parametrize(("dim", "degree"), [(1, 8), (2, 1), (2, 5), (3, 2), (3, 4)])
def test_cell_matrices_agree_with_compiled_kernels(dim, degree):
    """A quadrature degree in the measure sends a form to FFCx."""

    def problem(**measure):
        def a(u, v, dx, ds):
            x = ufl.SpatialCoordinate(dx.ufl_domain())
            A = (2 + ufl.sin(x[0])) * ufl.Identity(dim) + ufl.outer(x, x)
            return (ufl.inner(A * ufl.grad(u), ufl.grad(v)) + x[0] ** 2 * u * v) * (
                dx(**measure) if measure else dx
            )

        return Problem.from_forms(ball(1, dim, size=0.9), a, lambda u, v, dx, ds: u * v * dx)

    rule = 2 * degree + {1: 8, 2: 4, 3: 2}[dim]
    ours, compiled = (
        solve(p, 1, degree=degree, method="direct").values for p in (problem(), problem(degree=rule))
    )
    assert ours == pytest.approx(compiled, rel=1e-9)


@pytest.mark.parallel
def test_forms_with_named_parts():
    def a(u, v, dx, ds):
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + 2 * u * v * ds("xmax")

    k = roots(lambda k: k * np.cos(k) + 2 * np.sin(k), 0.1, 12)
    problem = Problem.from_forms(box([[0, 1]] * 2), a, lambda u, v, dx, ds: u * v * dx, {"xmax": "neumann"})
    check(problem, sums(4, k**2, string(1)))


def test_demo_of_two_materials():
    def matching(frequency):
        steel, brass = (2 * np.pi * frequency * np.sqrt(ratio) for ratio in (7850 / 79e9, 8500 / 40e9))
        return 79 * steel * np.cos(0.06 * steel) * np.cos(0.04 * brass) - 40 * brass * np.sin(
            0.06 * steel
        ) * np.sin(0.04 * brass)

    frequencies = demo("two_materials.py", "--small").splitlines()[-1].split()[3:]
    assert np.array(frequencies, float) == pytest.approx(roots(matching, 100, 4e4)[:2], rel=5e-4)

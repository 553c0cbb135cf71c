import numpy as np
import pytest
import ufl
from known import integral, rate, string, sums, unit_box, unit_box_values
from mpi4py import MPI

import fem_eig
from fem_eig import InputError
from fem_eig.algebra import blocks
from fem_eig.discretisation.companion import Companion
from fem_eig.discretisation.morley import Morley
from fem_eig.geometry.refinement import refine_uniformly
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.problem.operator import Operator

CR = "crouzeix-raviart"


def plate(cells, boundary="clamped", **more):
    return unit_box(2, cells, kind="plate", boundary=boundary, **more)


@pytest.mark.parametrize(("dim", "sizes"), [(2, (8, 16, 32)), (3, (4, 6, 8))])
def test_crouzeix_raviart_converges_from_below_at_second_order(dim, sizes):
    exact = unit_box_values(dim, 4)
    errors = np.array([exact - fem_eig.solve(unit_box(dim, n), 4, element=CR).values for n in sizes])
    assert np.all(errors > 0)
    assert np.allclose(rate(sizes, errors), -2, atol=0.2)


def test_crouzeix_raviart_on_two_triangles_has_the_value_found_by_hand():
    # One unknown, on the diagonal: its function has the energy 8 and the mass 1/3.
    assert fem_eig.solve(unit_box(2, 1), 1, element=CR).values == pytest.approx([24])


@pytest.mark.parametrize(
    ("boundary", "axes"),
    [
        ("neumann", (string(1, 0), string(1, 0))),
        ({"xmin": "periodic", "xmax": "periodic"}, (string(0.5, 0), string(1))),
    ],
)
def test_crouzeix_raviart_with_other_sides(boundary, axes):
    values = fem_eig.solve(unit_box(2, 32, boundary=boundary), 3, element=CR).values
    assert values == pytest.approx(sums(3, *axes), rel=5e-3, abs=1e-9)


def test_morley_converges_from_below_at_second_order():
    sizes, exact = (16, 32, 64), unit_box_values(2, 4) ** 2
    problems = [plate(n, "simply-supported", poisson=0.3) for n in sizes]
    errors = np.array([exact - fem_eig.solve(problem, 4, method="direct").values for problem in problems])
    assert np.all(errors > 0)
    assert np.allclose(rate(sizes, errors), -2, atol=0.1)


@pytest.mark.parallel
def test_morley_functions_are_orthonormal_and_have_the_values_as_their_energy():
    nu = 0.25
    spectrum = fem_eig.solve(plate(5, {"xmin": "free", "ymin": "simply-supported"}, poisson=nu), 2, degree=2)
    u, v = spectrum.functions
    H = ufl.grad(ufl.grad(v))
    assert [integral(f * v * ufl.dx) for f in (u, v)] == pytest.approx([0, 1], abs=1e-12)
    energy = integral(((1 - nu) * ufl.inner(H, H) + nu * ufl.tr(H) ** 2) * ufl.dx)
    assert energy == pytest.approx(spectrum.values[1], rel=1e-11)


@pytest.mark.parallel
def test_more_ranks_than_cells_change_nothing():
    for element, more in ((CR, {"boundary": "neumann"}), ("morley", {"kind": "plate", "boundary": "free"})):
        shared, alone = (
            fem_eig.solve(
                fem_eig.Problem(fem_eig.box([[0, 1], [0, 2]], 1, comm=comm), **more),
                5,
                element=element,
                method="direct",
            ).values
            for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
        )
        assert shared == pytest.approx(alone, rel=1e-10, abs=1e-10)


def test_the_companion_carries_linear_functions_exactly_and_keeps_the_energy_bounded():
    problem = fem_eig.Problem(fem_eig.box([[0, 1], [0, 2]], 3), kind="plate", boundary="free")
    operator = Operator(problem, problem.domain.grid(1, 0))
    coarse = Morley(operator)
    modes = direct_modes(coarse, 4)
    energies = []
    for times in (2, 3):
        fine = Morley(operator.on(refine_uniformly(operator.grid, times)))
        X = blocks.product(Companion(coarse).prolongation(fine), modes.vectors[:, :4])
        energies.append(blocks.dots(fine.comm, X, fine.stiffness_product(X)))
        assert blocks.dots(fine.comm, X, blocks.product(fine.pencil.B, X))[:3] == pytest.approx(1)
        assert energies[-1][:3] == pytest.approx(0, abs=1e-12)
    assert energies[1][3] < 1.3 * energies[0][3]


def test_windows_take_the_element():
    for problem, element in ((unit_box(2, 8), CR), (plate(8), "morley")):
        every = fem_eig.solve(problem, 30, element=element, method="direct").values
        found = fem_eig.solve(problem, 1, near=every[-1], element=element, method="direct")
        assert found.values == pytest.approx(every[-1:], rel=1e-9)


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (unit_box(2, 4), {"element": "morley"}, "for plates"),
        (unit_box(1, 4), {"element": CR}, "triangles or tetrahedra"),
        (unit_box(2, 4), {"element": CR, "degree": 2}, "has degree 1"),
        (unit_box(2, 4), {"element": CR, "tol": 1e-3}, "given mesh"),
        (unit_box(2, 4), {"element": CR, "method": "two-grid"}, "Lagrange elements only"),
        (plate(4), {"element": "lagrange"}, "Use morley"),
        (plate(4), {"element": CR}, "Use morley"),
        (plate(4), {"degree": 3}, "has degree 2"),
        (plate(4), {"degree": 2, "tol": 1e-3}, "own degree"),
        (plate(4), {"method": "local"}, "Lagrange elements only"),
        (plate(4), {"sweeps": 2}, "no effect"),
    ],
)
def test_options_that_do_not_go_together_are_refused(problem, options, words):
    with pytest.raises(InputError, match=words):
        fem_eig.solve(problem, 2, **options)


@pytest.mark.parametrize("name", sorted(set(fem_eig.methods.__all__) - {"direct", "jacobi_davidson"}))
def test_a_plate_never_reaches_a_lagrange_method(name):
    region = ["x < 0.5"] * (name == "algorithm_a")
    with pytest.raises(InputError, match="plate"):
        getattr(fem_eig.methods, name)(plate(4), *region)

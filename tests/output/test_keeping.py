"""A kept result holds no MPI communicator until its functions are used, and loses nothing by that."""

import dataclasses
import gc
from contextlib import contextmanager

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from known import comm, integral, unit_box
from mpi4py import MPI
from petsc4py import PETSc

from fem_eig import Problem, ball, box, load, solve
from fem_eig.errors import SolverError
from fem_eig.runtime.communicators import FOR_A_SOLVE, count_free_communicators

MOST = 5000


@pytest.fixture
def count_taken():
    """Counts the communicators taken since the test began. No cycle is collected meanwhile."""
    solve(unit_box(1), 1, degree=2)  # PETSc keeps a few for good.
    gc.collect()
    PETSc.garbage_cleanup(comm)
    before = count_free_communicators(MOST)
    if before == MOST:
        pytest.skip("this MPI has too many communicators to count")
    gc.disable()
    yield lambda: before - count_free_communicators(MOST)
    gc.enable()


SOLVES = {
    "tolerance": lambda: solve(unit_box(2, potential="where(x < 0.3, 9, 0)"), 2, tol=1e-3),
    "curved": lambda: solve(Problem(ball(1, 2)), 1, tol=1e-3),
    "subdomains": lambda: solve(unit_box(2, 4), 2, degree=2, refinements=1, subdomains=4),
    "window": lambda: solve(unit_box(1), 2, near=100),
    "bounds": lambda: solve(unit_box(1), 1, bounds=True),
    "plate": lambda: solve(unit_box(2, 4, kind="plate"), 1, degree=2),
    "a mesh that is dropped": lambda: solve(Problem(mesh.create_unit_square(comm, 4, 4)), 1, degree=2),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.parallel] * (name in ("subdomains", "bounds")))
        for name in SOLVES
    ],
)
def test_a_result_holds_no_communicator(name, count_taken):
    spectrum = SOLVES[name]()
    assert count_taken() == 0
    point = [0.4] if name in ("window", "bounds") else [0.4, 0.3]
    assert np.all(np.abs(spectrum.evaluate(point)) > 1e-3)
    assert count_taken() == 0
    assert integral(spectrum.functions[0] ** 2 * ufl.dx) == pytest.approx(1, rel=1e-6)
    assert spectrum.functions is spectrum.functions
    assert count_taken() > 0


def test_nor_after_serving_as_a_start_or_being_saved(count_taken, folder):
    first = solve(unit_box(1), 2, tol=1e-3)
    kept = [first, solve(unit_box(1), 2, tol=1e-9, start=first)]
    first.save(folder / "first.femeig")
    kept.append(load(folder / "first.femeig"))
    assert count_taken() == 0


@pytest.mark.parallel
def test_functions_stay_on_the_users_mesh_with_its_ghosts():
    msh = mesh.create_unit_square(comm, 5, 5, ghost_mode=mesh.GhostMode.shared_facet)
    (u,) = solve(Problem(msh), 1, degree=3).functions
    assert u.function_space.mesh is msh
    x, y, _ = u.function_space.tabulate_dof_coordinates().T
    assert u.x.array == pytest.approx(2 * np.sin(np.pi * x) * np.sin(np.pi * y), abs=5e-3)


def test_results_keep_the_shape_that_a_moving_mesh_had():
    msh = mesh.create_unit_interval(comm, 8)
    short = solve(Problem(msh), 1, degree=4, method="direct")
    msh.geometry.x[:] *= 2
    long = solve(Problem(msh), 1, degree=4, method="direct")
    del msh
    assert short.evaluate(0.5) == pytest.approx([np.sqrt(2)], rel=1e-5)
    assert long.evaluate(1.0) == pytest.approx([1], rel=1e-5)


@pytest.mark.parallel
def test_a_function_on_the_users_mesh_follows_a_chain_of_starts():
    msh = mesh.create_unit_interval(comm, 4)
    potential = fem.Function(fem.functionspace(msh, ("P", 1)))
    potential.interpolate(lambda x: 300 * x[0])
    spectrum = None
    for tol in (1e-3, 1e-6, 1e-9):
        spectrum = solve(Problem(msh, potential=potential), 2, tol=tol, degree=3, start=spectrum)
    assert spectrum.functions[0].function_space.mesh is not msh
    assert spectrum.values == pytest.approx(solve(unit_box(1, potential="300 * x"), 2, tol=1e-9).values, 2e-9)


def test_changed_and_replaced_functions_are_the_ones_used():
    spectrum = solve(unit_box(1), 2, tol=1e-8)
    first, second = spectrum.evaluate(0.3)
    swapped = dataclasses.replace(spectrum, functions=spectrum.functions[::-1])
    spectrum.functions[0].x.array[:] *= 2
    assert spectrum.evaluate(0.3) == pytest.approx([2 * first, second])
    assert swapped.evaluate(0.3) == pytest.approx([second, 2 * first])


@pytest.mark.parallel
def test_a_result_outlives_the_communicator_it_was_solved_on():
    group = comm.Split(comm.rank % 2)
    spectrum = solve(Problem(box([[0, 1]], comm=group)), 1, tol=1e-8)
    group.Free()
    assert spectrum.evaluate(0.5) == pytest.approx([np.sqrt(2)], rel=1e-4)


@contextmanager
def few_communicators_on_rank_0(left=3):
    taken = count_free_communicators(MOST) - left if comm.rank == 0 else 0
    hoard = [MPI.COMM_SELF.Dup() for _ in range(taken)]
    yield
    for each in hoard:
        each.Free()


@pytest.mark.parallel
def test_running_out_is_an_error_that_says_why(count_taken):
    spectrum = solve(unit_box(1), 1)
    with few_communicators_on_rank_0():
        for use in (lambda: solve(unit_box(1), 1), lambda: spectrum.functions):
            with pytest.raises(SolverError, match="run out of communicators"):
                use()
    assert len(spectrum.functions) == 1


def test_unreachable_meshes_are_freed_before_giving_up(count_taken):
    spectrum, cycle = solve(unit_box(1), 1), [mesh.create_unit_interval(comm, 4) for _ in range(20)]
    cycle.append(cycle)
    del cycle
    with few_communicators_on_rank_0():
        assert len(spectrum.functions) == 1


def test_the_communicators_that_a_solve_asks_for_are_enough(count_taken):
    with few_communicators_on_rank_0(left=FOR_A_SOLVE):
        assert SOLVES["tolerance"]().converged

"""Each way in which a KSP or MUMPS can fail is reported by its cause, on every rank."""

import resource
from unittest.mock import patch

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from known import comm
from mpi4py import MPI
from petsc_options import petsc_options

from fem_eig.algebra.solvers import IndefiniteMatrixError, SingularMatrixError, Solver
from fem_eig.discretisation.matrices import from_rows
from fem_eig.errors import InputError, SolverError
from fem_eig.runtime.communicators import count_free_communicators
from fem_eig.runtime.parallel import local_range


def distributed(matrix):
    own = local_range(comm, matrix.shape[0])
    return from_rows(comm, sp.csr_array(matrix)[own.start : own.stop], len(own))


def laplacian(size, shift=0.0):
    return sp.diags_array([-1.0, 2 - shift, -1.0], offsets=[-1, 0, 1], shape=(size, size))


def ones(size):
    return np.ones((len(local_range(comm, size)), 1))


@pytest.mark.parallel
def test_a_singular_matrix_has_its_own_error():
    with pytest.raises(SingularMatrixError):
        Solver(distributed(np.ones((6, 6))), "factor", "test")


def test_a_zero_pivot_of_petscs_own_factorisation():
    with pytest.raises(SingularMatrixError):
        Solver(distributed(np.ones((6, 6))), "lu", "test")


@pytest.mark.parallel
def test_memory_that_mumps_is_denied_is_not_a_singular_matrix():
    K = sp.kronsum(laplacian(150), laplacian(150))
    with petsc_options(test_mat_mumps_icntl_23=1), pytest.raises(MemoryError, match="fem_eig_test_"):
        Solver(distributed(K), "factor", "test")


@pytest.mark.parametrize("kind", ["factor", "lu"])
def test_running_out_of_address_space_is_a_memory_error(kind):
    Solver(distributed(laplacian(9)), kind, "test")  # BLAS takes its buffers on first use.
    size = 40_000
    rows, columns = np.random.default_rng(0).integers(size, size=(2, 3 * size))
    links = sp.coo_array((np.ones(3 * size), (rows, columns)), (size, size))
    K = distributed(links + links.T + 99 * sp.eye_array(size))  # A random graph fills in: gigabytes.
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 60_000_000, limits[1]))
    try:
        with pytest.raises(MemoryError, match="fem_eig_test_"):
            Solver(K, kind, "test")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


@pytest.mark.parallel
def test_an_exact_solve_that_stops_short_says_so_unless_the_user_limited_it():
    K = distributed(laplacian(5000))
    with petsc_options(test_pc_type="none"), pytest.raises(SolverError, match="DIVERGED_MAX_IT"):
        Solver(K, "multigrid", "test")(ones(5000))
    with petsc_options(test_pc_type="none", test_ksp_max_it=1):
        assert Solver(K, "multigrid", "test")(ones(5000)) == pytest.approx(2500)


@pytest.mark.parallel
def test_conjugate_gradients_report_an_indefinite_matrix_and_inertia_survives_the_option():
    with petsc_options(test_pc_type="jacobi"):
        solver = Solver(distributed(laplacian(30, 0.1)), "factor", "test")
        assert solver.negative_eigenvalues == np.sum(2 - 2 * np.cos(np.arange(1, 31) * np.pi / 31) < 0.1)
        loads = np.cos(np.array(local_range(comm, 30), float))[:, None]
        with pytest.raises(IndefiniteMatrixError):
            solver(loads)
        # Lowering the shift cannot cure a matrix that is meant to be indefinite.
        with pytest.raises(SolverError, match="rules out conjugate gradients") as caught:
            Solver(distributed(laplacian(30, 0.1)), "factor", "test", is_definite=False)(loads)
        assert not isinstance(caught.value, IndefiniteMatrixError)


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{"test_pc_type": "nonsense"}, {"test_pc_factor_mat_solver_type": "no"}])
def test_an_option_that_fails_at_set_up_is_bad_input(options):
    with petsc_options(**options), pytest.raises(InputError, match="-fem_eig_test_"):
        Solver(distributed(laplacian(9)), "factor", "test")


def test_mumps_is_not_started_without_the_communicators_that_it_needs():
    K, free = distributed(laplacian(9)), count_free_communicators(5000)
    if free == 5000:
        pytest.skip("this MPI has no low limit")
    hoard = [MPI.COMM_SELF.Dup() for _ in range(free - 2)]
    try:
        with patch("gc.collect"), pytest.raises(SolverError, match="communicators"):
            Solver(K, "factor", "test")
    finally:
        for each in hoard:
            each.Free()


@pytest.mark.parallel
def test_cholesky_by_option_is_that_of_mumps_on_a_large_matrix():
    with petsc_options(test_pc_type="cholesky"):
        assert (
            Solver(distributed(laplacian(3000)), "relax", "test").ksp.getPC().getFactorSolverType() == "mumps"
        )

"""The shape of the main method: submeshes are assembled, KSPs correct, and no global fine matrix exists."""

import gc
import weakref

import numpy as np
import pytest
from known import comm, example1, unit_box, unit_box_values
from petsc_options import petsc_options

import fem_eig
from fem_eig import methods, solve
from fem_eig.algebra.solvers import Solver
from fem_eig.discretisation.assembly import Assembler
from fem_eig.discretisation.subdomain_matrix import SubdomainMatrix

HALVES = ["x < 2", "x >= 2"]


@pytest.fixture
def fine_meshes(monkeypatch):
    """For each assembly of degree 2, the cells of its mesh, and a weak reference to that mesh."""
    seen, assemble = [], Assembler.assemble

    def spy(self, V, *arguments):
        if V.ufl_element().degree == 2:
            seen.append((V.mesh.topology.index_map(V.mesh.topology.dim).size_global, weakref.ref(V.mesh)))
        return assemble(self, V, *arguments)

    monkeypatch.setattr(Assembler, "assemble", spy)
    monkeypatch.setattr(SubdomainMatrix, "assemble", lambda _: pytest.fail("a global matrix was summed"))
    return seen


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("run", "layers"),
    [
        (lambda p: methods.algorithm_a(p, "x < 1.5"), {1}),
        (lambda p: methods.algorithm_b(p, HALVES, overlap=1), {3}),
        (lambda p: methods.algorithm_c(p, HALVES, strip="1.5 < x < 2.5"), {2}),
        (lambda p: solve(p, 2, degree=2, subdomains=HALVES, sweeps=1), {2}),
        (lambda p: solve(p, 2, degree=2, subdomains=HALVES, sweeps=3), {2}),
    ],
)
def test_only_submeshes_are_assembled_and_none_outlives_that(fine_meshes, run, layers):
    gc.disable()  # As under MPI: a mesh in a reference cycle would keep its communicators.
    try:
        run(example1(4))
        assert all(alive() is None for _, alive in fine_meshes)
    finally:
        gc.enable()
    assert set().union(*comm.allgather({cells / 96 for cells, _ in fine_meshes})) == layers


def test_sweeps_to_convergence_need_no_global_matrix_where_a_gap_confirms_the_count(fine_meshes):
    assert solve(example1(12), 1, degree=2, subdomains=4).converged
    assert len(fine_meshes) == 5


@pytest.mark.parallel
def test_the_ksps_make_the_correction():
    def values(**options):
        with petsc_options(**options):
            spectrum = methods.algorithm_c(example1(4), HALVES)
        return spectrum.history[0]["values"][0], spectrum.values[0]

    def stopped(name):
        return {f"{name}_ksp_type": "richardson", f"{name}_ksp_richardson_scale": 0, f"{name}_ksp_max_it": 1}

    coarse, both = values()
    assert values(**stopped("local"), **stopped("strip"))[1] == pytest.approx(coarse, rel=1e-12)
    assert both < values(**stopped("local"))[1] < coarse
    assert both < values(**stopped("strip"))[1] < coarse


@pytest.mark.parallel
@pytest.mark.parametrize("pc", ["jacobi", "icc", "gamg", "cholesky"])
@pytest.mark.parametrize("subdomains", [None, 2])
def test_any_pc_gives_the_same_pass(monkeypatch, pc, subdomains):
    exact = solve(unit_box(2, 4), 1, degree=2, sweeps=1, subdomains=subdomains).values
    used, solve_one = set(), Solver._solve_one

    def spy(self, r, e):
        solve_one(self, r, e)
        used.add((self.ksp.getOptionsPrefix(), self.ksp.getType(), self.ksp.getIterationNumber() > 0))

    monkeypatch.setattr(Solver, "_solve_one", spy)
    with petsc_options(local_ksp_type="cg", local_pc_type=pc, strip_pc_type=pc):
        values = solve(unit_box(2, 4), 1, degree=2, sweeps=1, subdomains=subdomains).values
    assert ("fem_eig_local_", "cg", True) in used
    assert values == pytest.approx(exact, rel=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {"local_ksp_type": "cg", "local_ksp_max_it": 4, "local_pc_type": "jacobi"},
        {"local_pc_type": "gamg", "strip_pc_type": "icc"},
        {"coarse_pc_type": "gamg", "estimate_pc_type": "icc"},
    ],
)
def test_options_leave_the_accuracy_as_it_is(options):
    with petsc_options(**options):
        spectrum = solve(unit_box(2), 2, tol=1e-7, coarse_degree=1, subdomains=2)
    assert spectrum.converged and spectrum.history[-1]["sweeps"]
    assert spectrum.values == pytest.approx(unit_box_values(2, 2), rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("prefix", ["local", "strip", "count"])
def test_a_wrong_option_is_named(prefix):
    wrong = {f"{prefix}_pc_type": "jacobi" if prefix == "count" else "nonsense"}
    with petsc_options(**wrong), pytest.raises(fem_eig.InputError, match=f"fem_eig_{prefix}_"):
        solve(unit_box(2, 8), 1, degree=2, subdomains=2)


def test_more_subdomains_than_mpi_has_communicators_for():
    problem = unit_box(1, 2800, boundary={"robin": 1})
    values = solve(problem, 1, degree=2, subdomains=700, sweeps=1).values
    assert np.tan(np.sqrt(values) / 2) * np.sqrt(values) == pytest.approx(1, rel=1e-7)

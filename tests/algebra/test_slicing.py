"""Shifts and spectrum slicing, on pencils with known eigenvalues and on problems of many scales."""

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from petsc_options import petsc_options

import fem_eig
from fem_eig.algebra import blocks, inertia, slicing
from fem_eig.algebra.inertia import Inertia, count_below
from fem_eig.algebra.lanczos import nearest_pairs
from fem_eig.algebra.ritz import ShiftTooHigh
from fem_eig.algebra.shifts import Floor, find_shift, with_definite_shift
from fem_eig.algebra.slicing import interior_eigenpairs, lowest_eigenpairs
from fem_eig.algebra.solvers import SingularMatrixError, factorise_shifted
from fem_eig.discretisation.matrices import from_rows
from fem_eig.discretisation.pencil import Pencil
from fem_eig.errors import SolverError
from fem_eig.methods.steps.reference import direct_modes, final_space
from fem_eig.runtime.progress import running

comm = MPI.COMM_WORLD
LADDER = np.arange(1.0, 401) ** 2


@pytest.fixture(autouse=True)
def in_a_run():
    with running(comm):
        yield


@pytest.fixture
def factorisations(monkeypatch):
    """The shifts at which MUMPS is called."""
    shifts, factorise = [], inertia.factorise_shifted
    monkeypatch.setattr(inertia, "factorise_shifted", lambda *a: shifts.append(a[1]) or factorise(*a))
    return shifts


def pencil_with(values, decades=0, massless=()):
    """A diagonal pencil with these eigenvalues, masses over some decades, and some energies of no mass."""
    rng = np.random.default_rng(1)
    masses = 10 ** -rng.uniform(0, decades, len(values))
    order = rng.permutation(len(values) + len(massless))
    own = np.array_split(np.arange(len(order)), comm.size)[comm.rank]
    matrices = [
        sp.csr_array((diagonal[order][own], own, np.arange(len(own) + 1)), (len(own), len(order)))
        for diagonal in (np.append(values * masses, massless), np.append(masses, np.zeros(len(massless))))
    ]
    return Pencil(*(from_rows(comm, rows, len(own)) for rows in matrices), tdim=1)


def assert_pairs(pencil, values, X, expected):
    assert values == pytest.approx(expected, rel=1e-10, abs=1e-15)
    gram = blocks.gram(comm, X, blocks.product(pencil.B, X))
    assert np.abs(gram - np.eye(len(values))).max() < 1e-9


SPECTRA = {
    "a state far below close levels": (np.append(-1e6, -2e4 + np.arange(300.0)), 8),
    "close levels far above zero": (1e9 + LADDER, 5),
    "ninety decades": (np.logspace(-3, 90, 200), 12),
    "a tiny value among large ones": (np.append([-1e7, 1e-5], 1e7 * LADDER), 4),
    "an accumulation point": (np.append(-1 / LADDER[:60], LADDER), 40),
    "more copies than a slice holds": (np.append(np.full(50, 0.5), LADDER), 60),
    "a count that ends among copies": (np.append(np.full(50, 2.0), LADDER), 9),
    "several slices of triples": (np.repeat(LADDER[:150], 3), 100),
    "a whole small pencil": (np.logspace(0, 40, 30), 30),
}


@pytest.mark.parametrize("floor", [Floor(-1e98, 1e29, True), Floor(1e12, 1.0, False)], ids=["low", "wrong"])
@pytest.mark.parametrize("name", SPECTRA)
def test_each_value_is_accurate_relative_to_itself_whatever_the_floor(name, floor):
    spectrum, count = SPECTRA[name]
    pencil = pencil_with(spectrum, decades=100)
    values, X, shift = lowest_eigenpairs(pencil, count, floor, "direct")
    assert_pairs(pencil, values, X, np.sort(spectrum)[:count])
    assert shift < values[0]


@pytest.mark.parallel
def test_unknowns_without_mass_have_no_eigenvalues(monkeypatch):
    monkeypatch.setattr(slicing, "_SERIAL_SIZE", 0)
    pencil = pencil_with(np.append(-5, LADDER[:150]), massless=np.ones(100))
    values, X, _ = lowest_eigenpairs(pencil, 4, Floor(0.0, 1.0, False), "direct")
    assert_pairs(pencil, values, X, [-5, 1, 4, 9])


def test_a_good_floor_costs_one_factorisation_and_the_count_another(factorisations):
    lowest_eigenpairs(pencil_with(LADDER), 10, Floor(0.0, 1.0, True), "direct")
    assert len(factorisations) == 2


def test_a_hundred_decades_cost_few_factorisations(factorisations):
    shift = find_shift(Inertia(pencil_with(LADDER), "direct"), Floor(-1e100, 1.0, True))
    assert -1e3 < shift < 1
    assert len(factorisations) <= 8


def test_a_window_costs_three_factorisations(factorisations):
    pencil = pencil_with(LADDER)
    values, X, below = interior_eigenpairs(Inertia(pencil, "direct"), 40_100.0, 40_100.0, 4, 2, 1.0)
    assert_pairs(pencil, values, X, LADDER[196:204])
    assert (below, len(factorisations)) == (196, 3)


@pytest.mark.parametrize("target", [1e4 + 1e-9, 1e4 + 50, 5e6])
def test_a_window_has_neighbours_however_far_they_are(target):
    spectrum = np.sort(np.concatenate([LADDER[:150], np.full(7, 1e4), 1e7 + LADDER[:150]]))
    pencil = pencil_with(spectrum, decades=30)
    values, X, below = interior_eigenpairs(Inertia(pencil, "direct"), target, target, 3, 2, 1.0)
    assert_pairs(pencil, values, X, spectrum[below : below + len(values)])
    distances = np.sort(np.abs(values[2:-2] - target))[:3]
    assert distances == pytest.approx(np.sort(np.abs(spectrum - target))[:3], abs=1e-8)


def test_a_mode_that_lanczos_skips_is_found(monkeypatch):
    def forgetful(pencil, shift, solver, count, known, name):
        values, X = nearest_pairs(pencil, shift, solver, count + 1, known, name)
        return (values, X) if known.shape[1] else (np.delete(values, 2), np.delete(X, 2, axis=1))

    monkeypatch.setattr(slicing, "nearest_pairs", forgetful)
    pencil = pencil_with(LADDER)
    assert_pairs(pencil, *lowest_eigenpairs(pencil, 6, Floor(0.0, 1.0, True), "direct")[:2], LADDER[:6])


def lanczos(pencil, shift, count, known=None):
    known = blocks.empty(pencil.local_size, 0) if known is None else known
    return nearest_pairs(pencil, shift, factorise_shifted(pencil, shift, "direct"), count, known, "direct")


def serial_pencil(A, B):
    return Pencil(*(from_rows(comm, sp.csr_array(M), M.shape[0]) for M in (A, B)), tdim=1)


def test_one_run_sees_modes_of_almost_no_mass_and_a_second_deflates_them():
    pencil = pencil_with(LADDER, decades=100)
    values, X = lanczos(pencil, 0.0, 6)
    assert_pairs(pencil, values, X, LADDER[:6])
    assert_pairs(pencil, *lanczos(pencil, 0.0, 6, X), LADDER[:12])
    assert_pairs(pencil, *lanczos(pencil, 0.0, 6), LADDER[:6])


def test_values_too_far_beyond_the_nearest_are_left_to_another_shift():
    assert lanczos(pencil_with(LADDER), 1 - 1e-7, 6)[0] == pytest.approx([1])


def test_a_tight_cluster_keeps_its_digits_beside_large_values():
    spectrum = np.append(1 + 1e-9 * np.arange(5), 1e8 * np.arange(1, 8))
    T = np.eye(12) + np.diag([0.3] * 4 + [0] + [0.3] * 6, 1)
    values, _ = lanczos(serial_pencil(T.T * spectrum @ T, T.T @ T), -1e4, 12)
    assert values == pytest.approx(spectrum, rel=1e-13)


def test_vectors_that_slepc_wrongly_calls_converged_are_dropped():
    with petsc_options(direct_eps_tol=1e-3, direct_eps_ncv=18):
        values, _ = lanczos(pencil_with(LADDER), -30.0, 14)
    assert np.sqrt(values) == pytest.approx(np.sqrt(values).round(), rel=1e-12)


def test_lu_without_pivoting_is_not_trusted_with_tiny_pivots():
    A = np.kron(np.diag(np.sqrt(np.arange(2, 102))), [[1e-15, 1], [1, 1e-15]])
    pencil = serial_pencil(A, np.kron(np.eye(100), [[1, 1e-30], [1e-30, 1]]))
    load = blocks.random(comm, 200, 1)
    assert A @ slicing._lanczos_solver(Inertia(pencil, "direct"), 0.0, 4)(load) == pytest.approx(
        load, abs=1e-12
    )


def test_a_shift_that_blurs_a_cluster_is_moved_at_once(monkeypatch):
    shifts = []
    monkeypatch.setattr(slicing, "nearest_pairs", lambda *a: shifts.append(a[1]) or nearest_pairs(*a))
    spectrum = np.append(1 + 1e-11 * LADDER[:100], 1e4 * LADDER)
    values, _, _ = lowest_eigenpairs(pencil_with(spectrum), 2, Floor(-1e4, 1e4, True), "direct")
    assert values == pytest.approx(spectrum[:2], rel=1e-12)
    assert shifts.count(shifts[0]) == 1


def test_what_a_stalled_run_has_found_below_its_first_gap_is_kept(monkeypatch):
    def stalling(pencil, shift, solver, count, known, name):
        shifts.append(shift)
        values, X = nearest_pairs(pencil, shift, solver, count, known, name)
        return (values[[0, 1, 3, 4]], X[:, [0, 1, 3, 4]]) if shift < 1 else (values, X)

    shifts, pencil = [], pencil_with(LADDER)
    monkeypatch.setattr(slicing, "nearest_pairs", stalling)
    assert_pairs(pencil, *lowest_eigenpairs(pencil, 6, Floor(0.0, 1.0, True), "direct")[:2], LADDER[:6])
    assert len(shifts) == 2


def test_every_value_of_a_mesh_whose_density_spans_decades_within_a_cell():
    space = final_space(fem_eig.Problem(fem_eig.box([[-15, 15]], 10), density="exp(-x^2)"), 39, 4, 0)
    values = direct_modes(space, 39).values
    counts = [[count_below(space.pencil, factor * value) for value in values] for factor in (0.9, 1.1)]
    assert np.all((counts[0] <= np.arange(39)) & (np.arange(39) < counts[1]))


def test_a_count_may_be_taken_at_an_eigenvalue():
    assert count_below(pencil_with(LADDER), 9.0) == 2


def test_negative_energy_without_mass_is_refused():
    with pytest.raises(fem_eig.InputError, match="no lowest eigenvalue"):
        find_shift(Inertia(pencil_with(LADDER, massless=[-1.0]), "direct"), Floor(0.0, 1.0, False))


def test_a_failed_factorisation_is_no_proof_of_unboundedness(monkeypatch):
    def fail(*_):
        raise SingularMatrixError("A zero pivot.")

    monkeypatch.setattr(inertia, "factorise_shifted", fail)
    with pytest.raises(SolverError, match=r"could not be factorised.*zero pivot"):
        find_shift(Inertia(pencil_with(LADDER), "direct"), Floor(0.0, 1.0, False))


def test_an_iteration_is_restarted_until_its_shift_is_low_enough():
    tried = []

    def run(shift):
        tried.append(shift)
        if shift > -1e98:
            raise ShiftTooHigh
        return shift

    assert -1e110 < with_definite_shift(run, 0.0, np.array([1.0, 2.0])) <= -1e98
    assert len(tried) <= 20


def test_slepcs_reason_is_reported():
    starved = petsc_options(
        direct_eps_max_it=1, direct_eps_tol=1e-300, direct_eps_conv_abs=None, direct_eps_ncv=3
    )
    with starved, pytest.raises(SolverError, match="krylovschur reached its limit of iterations"):
        lowest_eigenpairs(pencil_with(LADDER), 2, Floor(0.0, 1.0, True), "direct")


def test_a_wrong_slepc_option_is_refused():
    with petsc_options(direct_eps_type="none"), pytest.raises(fem_eig.InputError, match="-fem_eig_direct_"):
        lowest_eigenpairs(pencil_with(LADDER), 2, Floor(0.0, 1.0, True), "direct")


@pytest.mark.parametrize(
    ("bounds", "cells", "problem"),
    [
        pytest.param([[-15, 15]], 60, {"potential": "-2 * sech(x)^2", "density": "exp(-x^2)"}, id="gaussian"),
        pytest.param([[0, 10]], 100, {"potential": "400 * (1 / x^12 - 2 / x^6)"}, id="lennard-jones"),
        pytest.param(
            [[0, 10]],
            500,
            {"potential": "-20000 * exp(-(x - 6)^2)", "boundary": {"xmin": {"robin": -1000}}},
            id="surface state",
        ),
        pytest.param([[0, 1]] * 2, 9, {"potential": -19.7, "boundary": "steklov"}, id="steklov, resonant"),
    ],
)
def test_inertia_brackets_every_value_of_a_problem_with_a_poor_floor(bounds, cells, problem):
    space = final_space(fem_eig.Problem(fem_eig.box(bounds, cells), **problem), 4, 4, 0)
    for index, value in enumerate(direct_modes(space, 4).values):
        below, above = (count_below(space.pencil, value + sign * 1e-8 * abs(value)) for sign in (-1, 1))
        assert below <= index < above

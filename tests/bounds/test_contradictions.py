"""A failed hypothesis is reported, never hidden."""

import dataclasses

import numpy as np
import pytest
from known import string, unit_box

import fem_eig
from fem_eig.algebra.solvers import Solver
from fem_eig.bounds import crouzeix_raviart
from fem_eig.bounds.enclosure import with_bounds
from fem_eig.bounds.envelopes import Envelopes
from fem_eig.bounds.lehmann import Gram, ritz_bounds
from fem_eig.errors import SolverError
from fem_eig.problem.operator import Operator
from fem_eig.runtime.progress import running


@pytest.mark.parallel
def test_bounds_that_cross_raise(monkeypatch):
    # With no allowance for its interpolation error, the linear element's values lie above the exact ones.
    monkeypatch.setitem(crouzeix_raviart._CONSTANTS, 1, 1e-9)
    with pytest.raises(SolverError, match="exceeds its upper bound"):
        fem_eig.solve(unit_box(1, 4), 2, degree=6, bounds=True)


def test_a_value_below_its_lower_bound_raises():
    problem = unit_box(1)
    spectrum = fem_eig.solve(problem, 2, tol=1e-6)
    wrong = dataclasses.replace(spectrum, values=0.999 * spectrum.values)
    with running(problem.domain.comm, False), pytest.raises(SolverError, match="exceeds its computed value"):
        with_bounds(problem, wrong, 1e-6)


def test_a_wrong_inertia_raises(monkeypatch):
    problem = unit_box(1, 16)
    bound = crouzeix_raviart.CrouzeixRaviartBound(Envelopes(Operator(problem, problem.domain.grid(1, 0))), 40)
    modes = bound.compute_modes(2, 10)
    assert np.all(bound.certify(*modes, 2) <= string(1)[:2])
    monkeypatch.setattr(Solver, "negative_eigenvalues", 1)
    with pytest.raises(SolverError, match="but only 1 eigenvalues"):
        bound.certify(*modes, 2)


def test_dependent_trial_functions_raise():
    gram = Gram.zero(2)
    gram.accumulate(np.ones((1, 3, 2)), np.zeros((1, 2)))
    with pytest.raises(SolverError, match="not positive definite"):
        ritz_bounds(gram, gram)


def test_modes_that_skip_the_ground_state_still_give_true_bounds():
    problem = unit_box(1, 8)
    spectrum = fem_eig.solve(problem, degree=6, interval=(30, 200))
    with running(problem.domain.comm, False):
        enclosed = with_bounds(problem, dataclasses.replace(spectrum, _first=0), None)
    exact = string(1)[:3]
    assert np.all((enclosed.lower <= exact) & (exact <= enclosed.upper))


@pytest.mark.parametrize("coefficient", [{"density": "x"}, {"diffusion": "(x - 0.3)^2"}])
def test_a_coefficient_that_vanishes_is_refused(coefficient):
    with pytest.raises(fem_eig.InputError, match=r"Guaranteed bounds need.*positive on the closed domain"):
        fem_eig.solve(unit_box(1, 4, **coefficient), 2, degree=2, method="direct", bounds=True)


def test_the_lower_bound_holds_no_cell_at_zero():
    problem = fem_eig.Problem(fem_eig.box([[-6, 6]], 3), potential="x^30")
    operator = Operator(problem, problem.domain.grid(1, 0))
    assert operator.impenetrable.any()
    assert not Envelopes(operator).prove_positive().operator.impenetrable.any()

"""SLEPc solves the coarse P1 problem, and its LOBPCG is right where the floor or the scaling is poor."""

import numpy as np
import pytest
from known import unit_box

import fem_eig
from fem_eig.algebra import lobpcg
from fem_eig.methods.steps.coarse import slepc_modes
from fem_eig.methods.steps.reference import final_space
from fem_eig.runtime.progress import running


@pytest.fixture
def monitored(monkeypatch):
    """For each run of LOBPCG, the unknowns and each iteration's residual of the lowest mode."""
    runs, solve_eps = [], lobpcg.solve_eps

    def watched(eps, count):
        residuals = []
        runs.append((eps.getOperators()[0].getSize()[0], residuals))
        eps.setMonitor(lambda _eps, _step, _converged, _values, errors: residuals.append(errors[0]))
        return solve_eps(eps, count)

    monkeypatch.setattr(lobpcg, "solve_eps", watched)
    return runs


def test_slepc_does_the_work_on_a_large_coarse_problem(monitored):
    spectrum = fem_eig.solve(unit_box(3, 20), 2, degree=2, sweeps=2)
    ((size, residuals),) = monitored
    assert size == 19**3
    # Even after one iteration, it has most of the way to go.
    assert len(residuals) >= 3
    assert residuals[0] > 5 * residuals[-1]
    assert spectrum.history[0]["values"] == pytest.approx(np.pi**2 * np.array([3, 6]), rel=0.03)


@pytest.mark.parametrize(
    "problem",
    [
        {"potential": "-2 * sech(30 * x)^2", "density": "exp(-200 * x^2)"},
        {"potential": "where(x < 0.25, 1e30, 0)"},
    ],
    ids=["a floor at -1e60", "a wall of 1e30"],
)
def test_lobpcg_agrees_with_factorising(problem, monitored):
    problem = unit_box(3, 8, **problem)
    with running(problem.domain.comm):
        space = final_space(problem, 3, 1, 0)
        iterated, factorised = (slepc_modes(space, 3, "direct", 1e-6, seconds) for seconds in (0, np.inf))
    assert iterated.values == pytest.approx(factorised.values, rel=1e-8)
    assert 0 < sum(len(residuals) for _, residuals in monitored) < 200

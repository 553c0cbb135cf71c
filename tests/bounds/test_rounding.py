"""Each margin for rounding, on a problem where rounding is the largest error."""

from fractions import Fraction

import numpy as np
import pytest
from dolfinx import mesh
from enclosing import assert_encloses
from known import comm, string, unit_box

import fem_eig
from fem_eig.bounds import fluxes
from fem_eig.bounds.crouzeix_raviart import CrouzeixRaviartBound
from fem_eig.bounds.envelopes import Envelopes
from fem_eig.bounds.lehmann import Gram
from fem_eig.problem.operator import Operator


def test_a_gram_matrix_lies_below_its_upper_bound():
    random = np.random.default_rng(0)
    exact, gram = random.standard_normal((5, 4, 3)), Gram.zero(3)
    gram.accumulate(0.999 * exact, 1e-3 * np.linalg.norm(exact, axis=1))
    assert 0 < np.linalg.eigvalsh(gram.above() - np.einsum("cpi,cpj->ij", exact, exact)).min() < 0.2


@pytest.mark.parametrize("length", ["0.1", "0.3"])
def test_ends_that_floating_point_cannot_hold(length):
    box = fem_eig.box([[1e7, float(10**7 + Fraction(length))]], 4)
    spectrum = fem_eig.solve(fem_eig.Problem(box), 1, degree=8, method="direct", bounds=True)
    assert_encloses(spectrum, string(float(length))[:1], 1e-4)


@pytest.mark.parametrize("cells", [9, 11])
def test_a_potential_that_loses_digits_to_cancellation(cells):
    problem = fem_eig.Problem(fem_eig.box([[1e6 - 7, 1e6 + 7]], cells), potential="x^2 - 2e6*x + 1e12")
    assert_encloses(fem_eig.solve(problem, 2, degree=8, method="direct", bounds=True), [1, 3], 0.2)


@pytest.mark.parametrize("seed", range(4))
def test_the_count_holds_on_cells_so_small_that_rounding_exceeds_the_theorems_loss(seed):
    """With V = c x and free ends, the lowest eigenvalue is c / 2 - c^2 / 120 + O(c^4)."""
    points = np.append(0, np.cumsum(10 ** np.random.default_rng(seed).uniform(-8, 0, 300)))
    msh = mesh.create_unit_interval(comm, 300)
    msh.geometry.x[:, 0] = np.interp(msh.geometry.x[:, 0], np.linspace(0, 1, 301), points / points[-1])
    problem = fem_eig.Problem(msh, potential="1e-6*x", boundary="neumann")
    bound = CrouzeixRaviartBound(Envelopes(Operator(problem, problem.domain.grid(1, 0))), 0)
    assert bound.certify(*bound.compute_modes(1, 10), 1)[0] < 5e-7 - 1e-12 / 120


def test_an_inexact_solve_for_the_fluxes_only_widens_the_interval(monkeypatch):
    monkeypatch.setattr(fluxes, "Solver", lambda *_: np.zeros_like)
    spectrum = fem_eig.solve(unit_box(2, 8), 1, degree=1, method="direct", bounds=True)
    assert_encloses(spectrum, [2 * np.pi**2])

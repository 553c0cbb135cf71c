"""The coefficients on each cell with bounds that hold on the whole cell, and meshes that make them useful."""

import functools
from collections.abc import Callable

import numpy as np

from fem_eig.bounds.hypotheses import expand_coefficients, refuse_cells
from fem_eig.coefficients.bernstein import Polynomial
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.refinement import bisect, rebalance
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import Array, global_any, global_max, global_min
from fem_eig.runtime.progress import phase, report

_MAX_ROUNDS = 40
"""Halving a cell more often would leave its vertices with fewer than four digits to tell them apart."""
_CELLS_FOR_POSITIVITY = 20_000
"""A coefficient that this many more cells cannot prove positive is taken to vanish somewhere."""


class Envelopes:
    """An operator's coefficients A, V and rho on its grid. Making one is collective.

    Attributes:
        potential: V, a polynomial on each cell.
        density: rho, likewise.
        roots: (cell, dim, dim): the Cholesky factor L of the cell's mean of A.
        diffusion: L^-1 A L^-T, whose mean is the identity. Its `error` is in the spectral norm.
        deviations: (basis function, cell): bounds on the spectral distance of its coefficients from I.
        least_diffusion: (cell,): theta, such that A >= theta L L^T on the whole cell.
    """

    def __init__(self, operator: Operator, first_grid: Grid | None = None) -> None:
        self.operator, self.grid, self._first_grid = operator, operator.grid, first_grid or operator.grid
        *entries, self.potential, self.density = expand_coefficients(operator)
        dim, degree = self.grid.tdim, max(entry.degree for entry in entries)
        entries = [entry.elevate(degree) for entry in entries]
        A = np.stack([entry.coefficients for entry in entries], axis=-1)
        A = A.reshape(*A.shape[:2], dim, dim)
        A = (A + A.swapaxes(2, 3)) / 2
        mean = A.mean(axis=0)
        minors = np.array([reference.determinant(mean[:, :n, :n]) for n in range(1, dim + 1)])
        self._require_positive((minors > 0).all(axis=0))
        self.roots: Array = np.linalg.cholesky(mean)
        inverse = reference.inverse(self.roots)
        A = inverse @ A @ inverse.swapaxes(1, 2)
        errors = np.stack([entry.error for entry in entries], axis=-1).reshape(mean.shape)
        error = (np.abs(inverse) @ errors @ np.abs(inverse).swapaxes(1, 2)).sum(axis=2).max(axis=1)
        self.diffusion = Polynomial(dim, degree, A, error)
        self.deviations: Array = np.abs(A - np.eye(dim)).sum(axis=3).max(axis=2)
        # Row sums bound the eigenvalues at a fraction of LAPACK's cost, and are sharp enough near I.
        least, far = 1 - self.deviations, self.deviations > 0.25
        least[far] = np.linalg.eigvalsh(A[far])[:, 0]
        self.least_diffusion: Array = least.min(axis=0)

    def _require_positive(self, positive: Array) -> None:
        hypothesis = "diffusion and density that are positive on the closed domain"
        refuse_cells(self.grid, ~positive, hypothesis, "that cannot be proved")

    @property
    def positivity(self) -> Array:
        """(cell,): a lower bound on both A and rho, each relative to its mean and less its rounding."""
        rho = self.density.coefficients
        least_density = (rho.min(axis=0) - 2 * self.density.error) / np.abs(rho.mean(axis=0))
        return np.minimum(self.least_diffusion - 2 * self.diffusion.error, least_density)

    @functools.cached_property
    def floor(self) -> float:
        """A lower bound on V / rho, and so on the spectrum. Collective the first time."""
        degree = max(self.potential.degree, self.density.degree)
        V, rho = (each.elevate(degree).coefficients for each in (self.potential, self.density))
        return global_min(self.grid.comm, V / rho)

    def shifted_potential(self, shift: float) -> Polynomial:
        """V - shift rho. Its coefficients are not negative if the shift is at most `floor`."""
        return self.potential + self.density.scale(-shift)

    def relative_error(self, height: float) -> float:
        """The relative rounding error of A, rho and V - (floor - height) rho together. Collective."""
        scalars = self.density, self.shifted_potential(self.floor - height)
        errors = sum(each.error / np.abs(each.coefficients.min(axis=0)) for each in scalars)
        return global_max(self.grid.comm, errors + self.diffusion.error / self.least_diffusion)

    @phase("mesh")
    def refine(self, excess: Array) -> "Envelopes":
        """Bisect the cells where a measure exceeds 1, and halve all edges where it exceeds 4. Collective."""
        report(f"bounds: refining {self.grid.total_cells} cells")
        grid = rebalance(bisect(self.grid, excess > 1, excess > 4))
        return Envelopes(self.operator.on(grid.forget_between(self._first_grid)), self._first_grid)

    def refine_until(self, excess: Callable[["Envelopes"], Array], max_cells: float) -> "Envelopes":
        """Refine until a cell-wise measure is at most 1, or the mesh has `max_cells`. Collective."""
        current = self
        for _ in range(_MAX_ROUNDS):
            measure = excess(current)
            if current.grid.total_cells >= max_cells or not global_any(self.grid.comm, measure > 1):
                break
            current = current.refine(measure)
        return current

    def prove_positive(self) -> "Envelopes":
        """Refine until the coefficients of A and rho are positive, as the theorems need. Collective.

        Raises:
            InputError: If A or rho vanishes somewhere, or so nearly that it cannot be told.
        """
        limit = self.grid.total_cells + _CELLS_FOR_POSITIVITY
        # A space has no unknowns on impenetrable cells, which would void a lower bound.
        result = self.refine_until(
            lambda each: 2 * ((each.positivity <= 0) | each.operator.impenetrable), limit
        )
        result._require_positive((result.positivity > 0) & ~result.operator.impenetrable)
        return result

"""Lower bounds from nonconforming eigenvalues: Liu (2015) and Carstensen and Gallistl (2014), made local.

Write u = Iu + e with the element's interpolant. On each cell, the leading derivatives of Iu are the
means of those of u, and |e|^2 <= k^2 a0(e, e) for an explicit k and a leading energy a0 with constant
coefficients. For any m > -1/k^2, minimising over the value of e at each point gives

    a0(u, u) + (m u, u)  >=  a0(Iu, Iu) + (m / (1 + k^2 m) Iu, Iu).

Take m = V - s rho for a shift s. If mu_j is the j-th discrete eigenvalue for that potential and the
density rho / (1 + k^2 m)^2, and kappa^2 is the largest k^2 rho / (1 + k^2 m), then

    lambda_j  >=  s + mu_j / (1 + kappa^2 mu_j).

Near lambda_j = s, each cell loses only by its own size and its own |V - s rho|.
docs/bounds.md derives this, and the treatment of coefficients that vary within a cell.
"""

import abc
import math

import numpy as np
import scipy.linalg

from fem_eig.algebra import blocks
from fem_eig.algebra.costs import pencil_factor_cost
from fem_eig.algebra.inertia import Inertia
from fem_eig.algebra.shifts import Floor
from fem_eig.bounds.envelopes import Envelopes
from fem_eig.bounds.lehmann import EPS, contradiction
from fem_eig.discretisation.pencil import assemble_pencil
from fem_eig.discretisation.space import Space
from fem_eig.geometry import reference
from fem_eig.methods.steps.coarse import num_guards, slepc_pairs
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.parallel import Array, global_max, global_min
from fem_eig.runtime.progress import report


class NonconformingBound(abc.ABC):
    """The discrete problem of the theorem on one grid. Subclasses supply the element. All is collective.

    Attributes:
        space: The nonconforming space.
        shift: s.
        pencil: The two matrices, whose eigenvalues are the mu_j.
    """

    def __init__(self, envelopes: Envelopes, shift: float) -> None:
        """Assemble for a shift, which is lowered if the grid is too coarse for it.

        Args:
            envelopes: With A and rho proved positive.
            shift: Where the bounds are to be sharpest.
        """
        self.envelopes, grid, comm = envelopes, envelopes.grid, envelopes.grid.comm
        self._stiffness_factor, k2, V, rho = self._simplify(envelopes, shift)
        self.shift = min(shift, global_min(comm, (V + 0.5 / k2) / rho))
        # m / (1 + k^2 m) is concave, so for a linear m it lies above its interpolant at the vertices.
        m = V - self.shift * rho
        self._potential, density = m / (1 + k2 * m), rho / (1 + k2 * m) ** 2
        self._kappa2 = global_max(comm, k2 * rho / (1 + k2 * m))
        self._least_value = global_min(comm, self._potential / density)

        self.space = self._create_space()
        X, weights = reference.quadrature(grid.tdim, 2 * self.space.degree + 1)
        stiffness, basis = self._tabulate(X)
        measure = math.factorial(grid.tdim) * grid.volumes[:, None] * weights
        reaction, magnitude, masses = (
            (basis.swapaxes(1, 2) * (measure * (c @ reference.barycentric(X).T))[:, None]) @ basis
            for c in (self._potential, np.abs(self._potential), density)
        )
        self._stiffness = self._stiffness_factor[:, None, None] * stiffness
        # Lowered by more than rounding, here and in a factorisation, can have raised it.
        softening = 64 * EPS * (self._stiffness + magnitude) * np.eye(basis.shape[2])
        parts = [(slice(None), (self._stiffness + reaction - softening, masses))]
        unknowns = self.space.numbering[self.space.cell_dofs]
        self.pencil = assemble_pencil(comm, unknowns, self.space.local_size, parts, grid.tdim)
        needed, cure = pencil_factor_cost(self.pencil)[1], "Use fewer cells, or leave out bounds."
        require_memory(comm, needed, f"Counting the eigenvalues of {self.space.size} unknowns", cure)

    @staticmethod
    @abc.abstractmethod
    def _interpolation_constants(envelopes: Envelopes) -> Array:
        """(cell,): k^2, for the energy a0 with the cell's mean of A."""

    @abc.abstractmethod
    def _create_space(self) -> Space:
        """The element's space on the grid of `self.envelopes`."""

    @abc.abstractmethod
    def _tabulate(self, X: Array) -> tuple[Array, Array]:
        """The cell matrices of a0 as (cell, dof, dof), and the basis at X as (cell or 1, point, dof)."""

    @classmethod
    def _simplify(cls, envelopes: Envelopes, shift: float) -> tuple[Array, Array, Array, Array]:
        """Coefficients that the theorem can take, and whose eigenvalues lie below ours by O(h^2).

        Measured from the floor no eigenvalue is negative, so V may be lowered and rho raised to linear
        functions. For A, a(u, u) >= p a0(Iu, Iu) + q a0(e, e) holds with p = q = theta, but that loses O(h).
        Only the deviation of A from its mean couples Iu and e. If sigma bounds its root mean square,
        Young's inequality gives p = 1 - sigma^2 / t and q = theta - t for any t in (0, theta).

        Returns:
            p (cell,); k^2 / q (cell, 1); and V and rho, each as (cell, vertex).
        """
        k2, theta = cls._interpolation_constants(envelopes), envelopes.least_diffusion
        rho, floor = -envelopes.density.scale(-1).linear_minorant(), envelopes.floor
        V = envelopes.shifted_potential(floor).linear_minorant() + floor * rho
        # t = theta sigma / (sigma + r) minimises the loss sigma^2 / t + r^2 / q, where r^2 = k^2 |m|.
        sigma = np.sqrt((envelopes.deviations**2).mean(axis=0))
        r = np.maximum(np.sqrt(k2 * np.abs(V - shift * rho).max(axis=1)), sigma + EPS)
        p = 1 - sigma * (sigma + r) / theta
        q = np.where(p > theta, theta * r / (sigma + r), theta)
        return np.maximum(p, theta), (k2 / q)[:, None], V, rho

    @classmethod
    def coarseness(cls, envelopes: Envelopes, shift: float) -> Array:
        """(cell,): the largest -2 k^2 m. A grid admits the shift if this is at most 1 on every cell."""
        _, k2, V, rho = cls._simplify(envelopes, shift)
        return (2 * k2 * (shift * rho - V)).max(axis=1)

    def compute_modes(self, count: int, spacing: float) -> tuple[Array, Array]:
        """The lowest `count` discrete eigenpairs and some more, given about how far apart they are.

        Returns:
            The values mu, and a block (unknown, mode) that is orthonormal in the pencil's mass.
        """
        floor = Floor(self._least_value - float(spacing), float(spacing), holds=True)
        return slepc_pairs(self.pencil, count + num_guards(count), floor, "direct", 1e-4, 0.5)[:2]

    def transform(self, mu: Array) -> Array:
        """The theorem's bounds on the exact eigenvalues, from lower bounds on the discrete ones."""
        with np.errstate(all="ignore"):
            bounds = np.where(self._kappa2 * mu > -1, self.shift + mu / (1 + self._kappa2 * mu), -np.inf)
        return bounds.clip(self.envelopes.floor)

    def certify(self, mu: Array, X: Array, count: int) -> Array:
        """Guaranteed lower bounds on the `count` lowest exact eigenvalues.

        The modes (mu, X) of `compute_modes` need be neither accurate nor complete. The inertia of A - cut B
        counts the discrete eigenvalues below a cut. The negative Ritz values of (A - cut B)^-1 B lie above
        its eigenvalues 1 / (mu - cut), which bounds those mu from below (Lehmann 1949).
        """
        report(f"bounds: counting the eigenvalues of {self.space.size} unknowns")
        pencil, height = self.pencil, abs(mu[-1]) + abs(self.shift - self.envelopes.floor)
        # Just clear of the highest value, so that the matrix is not singular.
        cut = mu[-1] - 1e-3 * (mu[-1] - mu[:count][-1]) - 1e-7 * height
        solver, BX = Inertia(pencil, "count").factorise(cut), blocks.product(pencil.B, X)
        grams = pencil.comm.bcast([blocks.gram(pencil.comm, BX, Y) for Y in (solver(BX), X)])
        tau, below = scipy.linalg.eigh(*grams, eigvals_only=True), solver.negative_eigenvalues
        tau += 8 * len(tau) * EPS * np.abs(tau).max()
        tau = tau[tau < 0]
        if len(tau) > below:
            raise contradiction(f"{len(tau)} Ritz values lie below a cut, but only {below} eigenvalues")
        missed = np.full(below - len(tau), -np.inf)
        return self.transform(np.concatenate([missed, cut + 1 / tau[::-1], np.full(count, cut)])[:count])

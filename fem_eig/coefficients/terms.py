"""An operator's coefficients as scalar UFL expressions, for everything that inspects them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl

from fem_eig.coefficients.trees import Expr, scalar_form
from fem_eig.geometry.grid import Grid
from fem_eig.runtime.parallel import Array

type FacetTerm = tuple[Array, Expr]
"""A (cell, local facet) mask, and the coefficient of u v there."""


@dataclass
class Terms:
    """The coefficients of a = (A grad u, grad v) + (V u, v) + Robin terms and b = (rho u, v) + Steklov terms.

    Each is a scalar in `scalar_form`, on one grid. No method communicates.

    Attributes:
        diffusion: A, as gdim rows of gdim entries.
        potential: V.
        density: rho; zero if there are Steklov terms.
        robin: The terms of a on facets.
        steklov: The terms of b on facets.
    """

    diffusion: list[list[Expr]]
    potential: Expr
    density: Expr
    robin: list[FacetTerm]
    steklov: list[FacetTerm]

    @classmethod
    def of(
        cls, grid: Grid, A: Expr, V: Expr, rho: Expr, robin: list[FacetTerm], steklov: list[FacetTerm]
    ) -> "Terms":
        """Make the terms from A, V and rho in any UFL form. A scalar A stands for A times the identity."""
        axes = range(grid.gdim)
        if A.ufl_shape:
            diffusion = [[scalar_form(A[i, j]) for j in axes] for i in axes]
        else:
            A = scalar_form(A)
            diffusion = [[A if i == j else ufl.zero() for j in axes] for i in axes]
        return cls(diffusion, scalar_form(V), scalar_form(rho), robin, steklov)

    def mapped(self, change: Callable[[Expr], Expr]) -> "Terms":
        """Return new terms, with `change` applied once to each distinct coefficient."""
        new = {c: change(c) for c in self.everywhere()}
        robin, steklov = ([(mask, new[c]) for mask, c in terms] for terms in (self.robin, self.steklov))
        diffusion = [[new[a] for a in row] for row in self.diffusion]
        return Terms(diffusion, new[self.potential], new[self.density], robin, steklov)

    @property
    def is_diagonal(self) -> bool:
        """Whether the entries of A off its diagonal are literally zero."""
        rows = enumerate(self.diffusion)
        return all(isinstance(a, ufl.classes.Zero) for i, row in rows for j, a in enumerate(row) if i != j)

    def in_cells(self) -> list[Expr]:
        """List the distinct coefficients of the cell integrals."""
        return list(
            dict.fromkeys([*(a for row in self.diffusion for a in row), self.potential, self.density])
        )

    def everywhere(self) -> list[Expr]:
        """List the coefficients of the cell integrals, then those of the facet integrals."""
        return self.in_cells() + [c for _, c in self.robin + self.steklov]

    def diffusion_at(self, sample: Callable[[Expr], Array]) -> Array:
        """Evaluate A with a `Sampler`, as (cell, point, gdim, gdim)."""
        values = {a: sample(a) for row in self.diffusion for a in row}
        return np.moveaxis(np.array([[values[a] for a in row] for row in self.diffusion]), (0, 1), (2, 3))

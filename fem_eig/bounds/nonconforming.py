"""Lower bounds from nonconforming eigenvalues: Liu (2015), and Carstensen and Gallistl (2014).

Interpolation leaves an error e with |e|^2 <= kappa^2 a(e, e), and orthogonal in energy to the
discrete space. Then 1/lambda <= 1/m + (kappa + sqrt(omega / m))^2 for the k-th exact and discrete
eigenvalues, where omega is zero for a constant potential. All values are measured from the floor.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fem_eig.algebra import blocks
from fem_eig.algebra.costs import pencil_factor_cost
from fem_eig.algebra.inertia import count_below
from fem_eig.algebra.ritz import rounding_errors
from fem_eig.algebra.solvers import Solver, factor_kind
from fem_eig.bounds.hypotheses import Materials, materials_of
from fem_eig.bounds.lehmann import EPS, lehmann_bounds
from fem_eig.discretisation.crouzeix_raviart import CrouzeixRaviart
from fem_eig.discretisation.morley import Morley
from fem_eig.discretisation.pencil import Pencil
from fem_eig.discretisation.space import Space
from fem_eig.geometry import reference
from fem_eig.geometry.refinement import bisect, rebalance
from fem_eig.methods.steps.modes import Modes
from fem_eig.problem.operator import Operator
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.parallel import Array, allreduce, global_any, global_max
from fem_eig.runtime.progress import phase, report

_CONSTANTS = {1: 0.31831, 2: 0.1893, 3: 0.3804}
"""kappa / h for the Laplacian. In 1-D it is 1/pi, rounded up, and the elements are the linear ones."""
_MORLEY_CONSTANT = 0.25746
"""kappa / h^2 for the form D^2 u : D^2 v."""


def kappas(operator: Operator, materials: Materials) -> Array:
    """Per cell, kappa^2."""
    grid, A = operator.grid, materials.diffusion
    if operator.is_plate:
        least_stiffness = A[:, 0, 0] * (1 - abs(operator.problem.poisson))
        return _MORLEY_CONSTANT**2 * grid.diameters**4 * materials.density / least_stiffness
    # The longest edge in the coordinates that turn A into the identity.
    ends = grid.corners()[:, reference.entities(grid.tdim, 1)]
    edges = ends[:, :, 1] - ends[:, :, 0]
    squares = (edges @ reference.inverse(A) * edges).sum(axis=2).max(axis=1)
    return _CONSTANTS[grid.tdim] ** 2 * squares * materials.density


@phase("mesh")
def refined_until(operator: Operator, excess: Callable[[Operator], Array], most_cells: float) -> Operator:
    """Refine until a cell-wise measure that goes as h^2 is at most 1, or to about `most_cells`."""
    first, tdim, sizes = operator.grid, operator.grid.tdim, excess(operator)
    limit, most_cells = 1.0, max(most_cells, 2.0 * first.total_cells)
    while allreduce(first.comm, (np.maximum(1.25 * sizes / limit, 1) ** (tdim / 2)).sum()) > most_cells:
        limit *= 1.1
    while global_any(first.comm, sizes > limit) and operator.grid.total_cells < most_cells:
        report(f"bounds: refining {operator.grid.total_cells} cells")
        grid = bisect(operator.grid, sizes > limit, sizes > 2 * limit)
        operator = operator.on(rebalance(grid).forget_between(first))
        sizes = excess(operator)
    return operator


class FromBelow:
    """The nonconforming space on a grid, and what it proves about the exact eigenvalues."""

    def __init__(self, operator: Operator) -> None:
        comm, materials = operator.grid.comm, materials_of(operator)
        squares = kappas(operator, materials)
        self._floor, self._kappa = materials.floor, math.sqrt(global_max(comm, squares))
        self._omega = global_max(comm, squares * materials.excess / materials.density)
        if operator.is_plate:
            self.space: Space = Morley(operator)
        else:
            self.space = CrouzeixRaviart(operator) if operator.grid.tdim > 1 else Space(operator, 1)
        needed, cure = pencil_factor_cost(self.space.pencil)[1], "Use fewer cells, or leave out bounds."
        require_memory(comm, needed, f"Counting the eigenvalues of {self.space.size} unknowns", cure)

    def exact_bound(self, discrete: Array) -> Array:
        """What lower bounds on the discrete eigenvalues give for the exact ones."""
        m = np.maximum(discrete, 0)
        return m / (1 + (self._kappa * np.sqrt(m) + math.sqrt(self._omega)) ** 2)

    def discrete_needed(self, exact: float) -> float:
        """The inverse of `exact_bound`; infinite if this mesh cannot prove so much."""
        room = 1 - exact * self._kappa**2
        if room <= 0:
            return math.inf
        half = exact * self._kappa * math.sqrt(self._omega) / room
        return (half + math.sqrt(half**2 + exact * (1 + self._omega) / room)) ** 2 * (1 + 1e-12)

    @functools.cached_property
    def _softened(self) -> Pencil:
        """The pencil with its stiffness lowered by more than rounding can have raised it."""
        pencil = self.space.pencil
        A, diagonal = pencil.A.copy(), pencil.A.createVecLeft()
        diagonal.array[:] = -64 * EPS * (np.abs(pencil.diagonals[0]) + abs(self._floor) * pencil.diagonals[1])
        A.setDiagonal(diagonal, PETSc.InsertMode.ADD)
        return Pencil(A, pencil.B, pencil.tdim)

    def at_most_below(self, discrete: float) -> int:
        """No more discrete eigenvalues than this lie below a value, by inertia."""
        report(f"bounds: counting the eigenvalues of {self.space.size} unknowns")
        return count_below(self._softened, self._floor + discrete * (1 + 1e-12))

    def bounds(self, modes: Modes, count: int) -> Array:
        """Lower bounds from this space's approximate modes, which need not be accurate or complete.

        Ritz values lie above the discrete eigenvalues. Lehmann's theorem turns them into values below.
        """
        pencil, heights = self.space.pencil, modes.values - self._floor
        cut = heights[-1] * (1 - 1e-3)
        if cut <= 0:
            return np.zeros(count)
        X, shift = modes.vectors[:, heights < cut * (1 - 1e-4)], heights[-1] / 4
        K = pencil.shifted(self._floor - shift)
        BX = blocks.product(pencil.B, X)
        images = (
            blocks.product(K, X),
            BX,
            blocks.product(pencil.B, Solver(K, factor_kind(pencil.tdim), "count")(BX)),
        )
        A0, A1, A2 = (pencil.comm.bcast(blocks.gram(pencil.comm, X, Y)) for Y in images)
        margins = np.diag(4 * len(A0) * rounding_errors(pencil, np.diag(A0) + abs(self._floor), X))
        A2 += margins / np.diag(A0) ** 2
        discrete = lehmann_bounds(A0 + margins, A1, A2, cut + shift, self.at_most_below(cut), count)
        return self.exact_bound(discrete - shift)

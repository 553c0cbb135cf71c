"""Showing that the *operator*, not just a space, has no eigenvalue besides those found.

Let a and b be the two forms, and c a cut. If the space approximates every state below c with an error in
energy of at most d(u, u), then by the min-max principle (Liu 2015)

    (exact eigenvalues below c)  <=  (negative eigenvalues of the matrix of a - c b - d).

The form d comes from `resolution`, and so from the coefficients alone. Where the right-hand side is the
number of computed values below c, none is missing. That is a fact about the operator: it may be shown on
any space, and then holds for all later steps.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fem_eig.adaptivity.assessment import Step
from fem_eig.adaptivity.estimators.base import Estimator
from fem_eig.adaptivity.resolution import LARGEST_ERROR, Resolution, measure_resolution, refine_until_resolved
from fem_eig.algebra.costs import can_factorise, factor_cost, pencil_factor_cost
from fem_eig.algebra.inertia import count_below, num_finite_eigenvalues
from fem_eig.discretisation.pencil import Pencil
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.summation import assemble_block
from fem_eig.geometry import reference
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.physics.waves import Waves
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import Array, global_any, global_max

_SMALL_ERROR = 1e-3
"""A delta below this is worth a count, even if it could in the worst case close the gap."""
_TIGHTENING = 30
"""Of the limits on delta after a count that fails: about one bisection at the usual degrees."""
_CHEAP_SECONDS = 0.2
"""A factorisation that takes longer is worth avoiding by a count at a lower degree."""
_DEAR_SECONDS = 2.0
"""One that takes longer is worth avoiding by a count on another mesh, which takes about a second to make."""


class Cut(NamedTuple):
    """A value at or above the wanted eigenvalues, how many computed ones lie below it, and the room above."""

    value: float
    below: int
    gap: float


class Completeness:
    """The search for a cut whose count holds for the operator. The methods are collective.

    Args:
        wanted: Which eigenvalues.
        estimator: Makes the spaces.
    """

    def __init__(self, wanted: Wanted, estimator: Estimator) -> None:
        self._wanted, self._estimator = wanted, estimator
        self._proved: Cut | None = None
        self._strictness = 1.0

    def _reach(self, step: Step) -> tuple[float, float]:
        """The value up to which a missed eigenvalue would matter, and how far below it a cut may lie."""
        if self._wanted.interval:
            return self._wanted.interval[1], 0.0
        return self._wanted.span(step.modes.values[step.chosen])[1], step.allowed[step.chosen][-1]

    def _choose_cut(self, step: Step) -> Cut:
        """At the foot of the widest gap above the wanted values. Within a cluster, just below the last."""
        solution, values, (reach, slack) = step.solution, step.modes.values, self._reach(step)
        above = np.append(values, values[-1])
        if solution.skipped + len(values) == num_finite_eigenvalues(step.modes.space.pencil):
            above[-1] += abs(reach) + np.ptp(values) + slack
        # A value may yet rise by its error, if the elements are not conforming.
        tops = values + np.minimum(step.errors, np.diff(above) / 4)
        cuts = np.append(reach - slack / 2, tops[tops > reach - slack / 2])
        below = np.searchsorted(values, cuts, side="right")
        best = np.argmax(above[below] - cuts)
        return Cut(cuts[best], solution.skipped + below[best], max(above[below[best]] - cuts[best], 0))

    def covers(self, step: Step) -> bool:
        """Whether a proved count shows that this step misses no wanted eigenvalue. Not collective."""
        if self._proved is None:
            return False
        (reach, slack), cut = self._reach(step), self._proved.value
        values, errors, n = step.modes.values, step.errors, self._proved.below - step.solution.skipped
        agrees = np.all((values - errors)[:n] <= cut) and np.all((values + errors)[n:] >= cut)
        return bool(0 <= n <= len(values) and agrees and cut >= reach - slack)

    def _limits(self, resolution: Resolution, gap: float) -> Array:
        with np.errstate(over="ignore"):
            share = gap / 2 / resolution.energies.clip(1e-200)
        return self._strictness * share.clip(_SMALL_ERROR, LARGEST_ERROR)

    def _resolution_if_fine(
        self, operator: Operator, degree: int, waves: Waves, cut: Cut
    ) -> Resolution | None:
        """That of a space, given the waves at the cut; None if the space is too coarse for a count there."""
        resolution = measure_resolution(operator, degree, waves)
        is_coarse = global_any(operator.grid.comm, resolution.errors > self._limits(resolution, cut.gap))
        return None if is_coarse else resolution

    def count(self, step: Step) -> bool | None:
        """Try to prove the count for a step. None if its space is too coarse to try, or too large."""
        space, cut = step.modes.space, self._choose_cut(step)
        operator, waves = space.operator, space.operator.waves(cut.value)

        if (resolution := self._resolution_if_fine(operator, space.degree, waves, cut)) is None:
            return None
        # If no value can be raised across the gap, the space's own count settles it.
        holds = step.solution.is_counted and _largest_raise(space, resolution) < cut.gap
        if not holds and pencil_factor_cost(space.pencil)[0] > _CHEAP_SECONDS:
            for degree in range(2, space.degree):
                if (coarser := self._resolution_if_fine(operator, degree, waves, cut)) is not None:
                    smaller = self._estimator.create_space(operator, degree)
                    holds = can_factorise(smaller) and _count_raised(smaller, coarser, cut.value) <= cut.below
                    break
        if not holds:
            if not can_factorise(space):
                return None
            holds = _count_raised(space, resolution, cut.value) <= cut.below
        if holds:
            self._proved = cut
        elif step.solution.is_counted:
            used = global_max(space.comm, resolution.errors / self._limits(resolution, cut.gap))
            self._strictness *= used / _TIGHTENING
        return bool(holds)

    def count_ahead(self, step: Step, next_dofs: int) -> None:
        """Try the count on a space of its own, if the next step's, of this size, would be dear to factorise.

        A count needs about two digits on every cell, where the tolerance needs many on a few.
        """
        space, cut = step.modes.space, self._choose_cut(step)
        is_dear = factor_cost(next_dofs, 0, space.grid.tdim)[0] > _DEAR_SECONDS
        if not is_dear or step.errors[: cut.below - step.solution.skipped].max(initial=0) > cut.gap:
            return
        most_cells = space.grid.total_cells * next_dofs / space.dofs / 2
        operator = self.refine(space.operator, space.degree, step, most_cells)
        resolution = self._resolution_if_fine(operator, space.degree, operator.waves(cut.value), cut)
        if resolution is not None:
            smaller = self._estimator.create_space(operator, space.degree)
            if can_factorise(smaller) and _count_raised(smaller, resolution, cut.value) <= cut.below:
                self._proved = cut

    def refine(self, operator: Operator, degree: int, step: Step, most_cells: float) -> Operator:
        """The operator on a mesh on which the next count can be tried, as far as `most_cells` allow."""
        cut = self._choose_cut(step)
        # While the values are far off, aim at the lowest that they may prove to be.
        doubt = step.errors[max(cut.below - step.solution.skipped - 1, 0)]
        doubt *= self._wanted.is_lowest and doubt > max(cut.gap, 100 * self._reach(step)[1])
        return refine_until_resolved(
            operator, degree, cut.value - doubt, lambda each: self._limits(each, cut.gap + doubt), most_cells
        )

    def error_bars(self, step: Step) -> Array:
        """(mode,): the step's errors, widened by what is not shown of other states."""
        values, space = step.modes.values, step.modes.space
        if self._proved is not None and self.covers(step):
            is_beyond = step.solution.skipped + np.arange(len(values)) >= self._proved.below
            return np.maximum(step.errors, is_beyond * (values - self._proved.value))
        cut = self._choose_cut(step)
        resolution = measure_resolution(space.operator, space.degree, space.operator.waves(cut.value))
        # No state lies deeper than the waves' energy; at a pole they show only a quarter of it.
        fall = 4 * global_max(space.comm, resolution.energies)
        if step.solution.is_counted and not global_any(space.comm, resolution.errors > LARGEST_ERROR):
            fall = min(fall, global_max(space.comm, resolution.errors * resolution.energies) - cut.gap)
        return np.maximum(step.errors, values - cut.value + fall)


def _raises(space: Space, resolution: Resolution) -> Array:
    """Per cell, the coefficient of the form d over the diffusion.

    An error arises on one cell, but belongs to a state that may have its weight on others: at a Dirichlet
    corner, or in a wall, the state itself is nearly zero. So every cell answers for the worst.
    """
    errors, powers = resolution.errors / (1 - LARGEST_ERROR), resolution.wavenumbers**resolution.waves.order
    return np.minimum(global_max(space.comm, errors * powers), global_max(space.comm, errors) * powers)


def _largest_raise(space: Space, resolution: Resolution) -> float:
    """The most by which d can lower an eigenvalue."""
    with np.errstate(over="ignore"):
        return global_max(space.comm, _raises(space, resolution) / resolution.waves.slowness.clip(1e-200))


def _count_raised(space: Space, resolution: Resolution, cut: float) -> int:
    """The negative eigenvalues of a - cut b - d. The mass matrix in d is lumped, by its scaled diagonal."""
    grid, pencil = space.grid, space.pencil
    X, weights = reference.quadrature(grid.tdim, 2 * space.element.degree)
    shares = weights @ reference.basis(space.element, X) ** 2
    masses = (_raises(space, resolution) * resolution.waves.stiffness * grid.volumes)[:, None] * shares
    rows = space.numbering[space.cell_dofs[:, : len(shares)]]
    A, diagonal = pencil.A.copy(), pencil.A.createVecLeft()
    diagonal.array[:] = -assemble_block(space.comm, masses[..., None] / shares.sum(), rows, space.local_size)[
        :, 0
    ]
    A.setDiagonal(diagonal, PETSc.InsertMode.ADD)
    return count_below(Pencil(A, pencil.B, pencil.tdim), cut)

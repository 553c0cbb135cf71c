"""Walls of the potential so high that they hide, inside a cell, the thin layer where a mode enters them.

A mode enters a wall by 1 / kappa, with kappa^2 = (V - lambda rho) / A. A cell sees down to its width over
p^2, and beyond that no higher degree reveals what is lost.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from ufl.classes import Zero

from fem_eig.coefficients.irregularities import level_sets
from fem_eig.coefficients.sampling import Sampler
from fem_eig.geometry import reference
from fem_eig.geometry.incidence import any_at_entities, max_at_entities
from fem_eig.physics.lines import singular_lines
from fem_eig.physics.singularities import SMOOTH, Singularities, cell_widths
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import Array, global_any

_EXPONENT = 0.5
"""What is lost goes as the width of the cells on the wall's face, until they show the layer."""
_HIDDEN = 2.5
"""Of kappa h / p^2. Below this the layer shows in the decay of a mode's parts, and is estimated from that."""
_STEEP = 10
"""Of the same. A gradual wall that is less steep shows after the plan's ordinary bisections."""


class Walls(NamedTuple):
    """The walls that one eigenvalue meets. The arrays have one entry per cell."""

    factors: Array
    """By how much the hidden layer could outweigh the mode's energy there; zero off the walls' faces."""
    halvings: Array
    """Of its width, after which it would show the layer well; infinite if it needs no layers of its own."""
    least_rates: Array
    """The least kappa."""


def find_walls(operator: Operator, values: Sequence[float], degree: int) -> Iterator[Walls]:
    """The walls for ascending values, until no cell is too wide for one: higher modes enter further.

    The factor is kappa h / p^2, and up to the square of that where the wall rises gradually. A low mode may
    not reach a wall that a higher one meets. Collective.
    """
    grid, terms = operator.grid, operator.sampled_terms
    assert terms is not None
    if values[0] >= 0 and isinstance(terms.potential, Zero):
        return
    X = np.vstack(
        [reference.shrunk(reference.vertices(grid.tdim), 1e-7), reference.quadrature(grid.tdim, 2)[0]]
    )
    sample, widths = Sampler(grid, X), cell_widths(grid)
    stiffness = np.min([sample(row[i]) for i, row in enumerate(terms.diffusion)], axis=0)
    V, rho = sample(terms.potential), sample(terms.density)
    least_steep = _HIDDEN if _may_jump(operator) else _STEEP
    for value in values:
        with np.errstate(all="ignore"):
            kappa = np.sqrt(np.nan_to_num((V - value * rho) / stiffness).clip(0))
            typical, least = kappa[:, grid.tdim + 1 :].max(axis=1), kappa.min(axis=1)
            # Only on a wall's face: further in, or where the potential is level, the mode has died away.
            on_face = -max_at_entities(grid, -least[:, None]).max(axis=1) < typical / 4
            high, low = (each * widths / degree**2 for each in (typical, least))
            factors = np.where(on_face & (high > _HIDDEN), high**2 / low.clip(1), 0).clip(max=1e100)
        if not global_any(grid.comm, high > _HIDDEN):
            return
        is_steep = (factors > 0) & (high > least_steep)
        yield Walls(factors, np.where(is_steep, np.log2((high * degree).clip(1)), np.inf), least)


def join_walls(
    operator: Operator, found: Singularities, walls: Iterable[Walls]
) -> tuple[Singularities, Array]:
    """Add the walls of several modes to the operator's singularities. Collective.

    Returns:
        The union; and per cell, the halvings after which it is singular no more, or infinity.
    """
    ends, is_singular = np.full(operator.grid.num_cells, np.inf), found.in_cells < SMOOTH
    for each in walls:
        is_new = np.isfinite(each.halvings) & np.isinf(ends)
        if global_any(operator.grid.comm, is_new):
            ends[is_new] = each.halvings[is_new]
            found = found.joined(_as_singularities(operator, each))
    return found, np.where(is_singular, np.inf, ends)


def _as_singularities(operator: Operator, walls: Walls) -> Singularities:
    """The walls' faces as singular lines where the potential jumps, and else as rough cells. Collective."""
    grid, is_wall, rates = operator.grid, np.isfinite(walls.halvings)[:, None], walls.least_rates[:, None]
    found = Singularities.at_points(np.full((grid.num_cells, grid.tdim + 1), SMOOTH))
    if _may_jump(operator):
        dim = min(grid.tdim - 1, 1)
        is_face = any_at_entities(grid, is_wall & (-max_at_entities(grid, -rates, dim) < rates / 4), dim)
        exponents = np.where(is_face, _EXPONENT, SMOOTH)
        found = singular_lines(grid, exponents) if dim else Singularities.at_points(exponents)
        found.corners *= grid.tdim == 2  # In a volume the edges of a face meet everywhere.
    found.in_cells = np.where(is_wall[:, 0], _EXPONENT, SMOOTH)
    return found


def _may_jump(operator: Operator) -> bool:
    """Whether the potential can jump across facets."""
    assert operator.sampled_terms is not None
    return bool(level_sets([operator.sampled_terms.potential]) or operator.problem.domain.regions)

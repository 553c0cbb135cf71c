"""The error that comes from solving with stand-ins in place of tables, NumPy functions and the like.

To first order, changes dA, dV and drho of the coefficients move the eigenvalue of a normalised mode u by

    integral of  dA grad u . grad u + (dV - lambda drho) u^2,

with second derivatives in a plate, and like terms on the sides. On each cell this is at most the integral of
the change's modulus, which `Operator.misfits` holds, times the largest value of what it multiplies.
"""

from dataclasses import replace

import numpy as np

from fem_eig.adaptivity.estimators.base import Estimate
from fem_eig.discretisation.space import Space
from fem_eig.geometry import reference
from fem_eig.geometry.grid import chunks
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import phase

_SAFETY = 2.0
"""Both factors are known only at samples, and a plate's energy is up to twice D |D^2 u|^2."""


@phase("estimates")
def add_data_errors(estimate: Estimate) -> Estimate:
    """Return an estimate with the effect of the stand-ins' misfits added, if there are any. Collective."""
    modes = estimate.solution.modes
    operator, grid, terms = modes.space.operator, modes.space.grid, modes.space.operator.terms
    if terms is None or not (misfits := operator.misfits):
        return estimate
    none = np.zeros(grid.num_cells)
    integrals = {c: misfits[c].integrals if c in misfits else none for c in terms.in_cells()}
    in_a, in_b = integrals[terms.potential].copy(), integrals[terms.density].copy()
    for total, side_terms in ((in_a, terms.robin), (in_b, terms.steklov)):
        for mask, c in side_terms:  # No facet's area exceeds that power of its cell's diameter.
            total += (
                mask.sum(axis=1)
                * grid.diameters ** (grid.tdim - 1)
                * (misfits[c].peaks if c in misfits else 0)
            )
    in_stiffness = np.max([sum(integrals[a] for a in row) for row in terms.diffusion], axis=0)
    squares, derivatives = _find_largest_squares(modes.space, modes.vectors)
    errors = (
        in_stiffness[:, None] * derivatives + (in_a[:, None] + in_b[:, None] * np.abs(modes.values)) * squares
    )
    smooth = estimate.smooth + _SAFETY * errors
    # A higher degree of the elements does nothing for this part.
    share = _SAFETY * errors / smooth.clip(np.finfo(float).tiny)
    return replace(estimate, smooth=smooth, decay=estimate.decay + share * (1 - estimate.decay))


def _find_largest_squares(space: Space, vectors: Array) -> Array:
    """(2, cell, mode): at each cell's nodes the largest u^2, and the largest |grad u|^2 or |D^2 u|^2."""
    grid, element, dof_values = space.grid, space.element, space.dof_values(vectors)
    largest = np.zeros((2, grid.num_cells, vectors.shape[1]))
    slopes = reference.gradients(element, element.points)
    for cells in chunks(grid.num_cells, element.dim * vectors.shape[1] * grid.gdim):
        fields = space.cell_values(dof_values, cells)[:, None, : element.dim]  # (cell, component, node, mode)
        largest[0, cells] = (fields[:, 0] ** 2).max(axis=1)
        inverses = reference.inverse(grid.jacobians(element.points, cells))
        for _ in range(space.operator.physics.order // 2):
            along = slopes[:, None, None] @ (fields - fields[:, :, :1])
            fields = np.concatenate(list(np.einsum("cntg,tcfnm->gcfnm", inverses, along)), axis=1)
        largest[1, cells] = (fields**2).sum(axis=1).max(axis=1)
    return largest

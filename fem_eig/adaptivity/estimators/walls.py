"""Walls of the potential so high that they hide, inside a cell, the thin layer where a mode enters them."""

from collections.abc import Iterator, Sequence

import numpy as np
from ufl.classes import Zero

from fem_eig.coefficients.sampling import Sampler
from fem_eig.geometry import reference
from fem_eig.geometry.incidence import max_at_entities
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import Array, global_any


def layer_factors(operator: Operator, values: Sequence[float], degree: int) -> Iterator[Array]:
    """For ascending values, per cell: by how much a layer too thin to see could outweigh the mode there.

    A mode enters a wall by 1 / kappa, with kappa^2 = (V - lambda rho) / A. A cell sees down to
    h / p^2, and beyond that no higher degree reveals what is lost. The loss is the cell's energy
    times kappa h / p^2, and up to the square of that where the wall rises gradually.
    It ends at the first value that meets no such wall, since higher modes enter further. Collective.
    """
    grid, terms = operator.grid, operator.sampled_terms
    assert terms is not None
    if values[0] >= 0 and isinstance(terms.potential, Zero):
        return
    X = np.vstack(
        [reference.shrunk(reference.vertices(grid.tdim), 1e-7), reference.quadrature(grid.tdim, 2)[0]]
    )
    sample = Sampler(grid, X)
    stiffness = np.min([sample(row[i]) for i, row in enumerate(terms.diffusion)], axis=0)
    V, rho = sample(terms.potential), sample(terms.density)
    for value in values:
        with np.errstate(all="ignore"):
            kappa = np.sqrt(np.nan_to_num((V - value * rho) / stiffness).clip(0))
            typical, least = kappa[:, grid.tdim + 1 :].max(axis=1), kappa.min(axis=1)
            # Only on a wall's face: further in, or where the potential is level, the mode has died away.
            on_face = -max_at_entities(grid, -least[:, None]).max(axis=1) < typical / 4
            typical, least = (each * grid.diameters / degree**2 for each in (typical, least))
            factors = np.where(on_face & (typical > 2.5), typical**2 / least.clip(1), 0).clip(max=1e100)
        if not global_any(grid.comm, factors):
            return
        yield factors

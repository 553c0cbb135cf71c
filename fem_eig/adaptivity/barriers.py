"""Potentials too strong for a cell: walls that hide a thin layer, and poles that a mode falls into."""

from collections.abc import Iterator, Sequence

import numpy as np
from ufl.classes import Zero

from fem_eig.coefficients.irregularities import poles
from fem_eig.coefficients.sampling import Sampler
from fem_eig.coefficients.terms import Terms
from fem_eig.errors import InputError
from fem_eig.geometry import reference
from fem_eig.geometry.reshaping import any_at_entities, max_at_entities, on_facets
from fem_eig.problem.operator import Operator
from fem_eig.problem.singularities import pole_strengths, vanishing_vertices
from fem_eig.runtime.parallel import Array, collective, global_any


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


def require_bounded_below(operator: Operator, terms: Terms) -> None:
    """Refuse a pole, at the grid's vertices, so attractive that there is no lowest eigenvalue."""
    grid, tdim = operator.grid, operator.grid.tdim
    is_radial = operator.problem.domain.angular_momentum is not None
    held = any_at_entities(grid, on_facets(tdim, operator.boundary.facets(grid, "dirichlet"), 0))
    for pole in poles([terms.potential]):
        at_pole = any_at_entities(grid, vanishing_vertices(pole, grid.corners()))
        on_surface = at_pole[:, reference.entities(tdim, tdim - 1)].all(axis=2).any(axis=1) & (not is_radial)
        cells = np.flatnonzero(at_pole.any(axis=1))
        # V r^2 / A, on the way from each vertex to the centroid; then how it scales with r.
        near, nearer = (pole_strengths(operator, terms, cells, fraction) for fraction in (1e-3, 1e-5))
        with np.errstate(all="ignore"):
            order = 2 + np.log(nearer / near) / np.log(100)
        hardy = 0.25 if tdim != 2 else 0.0
        falls = (order > 2.05) | ((order > 1.95) & (nearer < -hardy - 1e-3) & (~held[cells] | (tdim == 1)))
        falls |= (order > 0.99) & on_surface[cells, None] & ~held[cells]
        falls &= at_pole[cells] & (nearer < 0)
        with collective(grid.comm):
            if falls.any():
                where = ", ".join(f"{x:.4g}" for x in grid.corners(cells)[falls][0])
                raise InputError(
                    f"The potential falls too steeply towards ({where}): the energy has no lower "
                    "bound, so there is no lowest eigenvalue. Soften the pole: -1 / sqrt(x^2 + 0.01)."
                )

"""What poles and sides do to a membrane's waves: bind states to them, or confine the waves between them."""

import numpy as np

from fem_eig.coefficients.sampling import Sampler
from fem_eig.coefficients.terms import Terms
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.physics.angles import Fans, inward_normals
from fem_eig.physics.membrane.poles import Poles, Rays
from fem_eig.physics.singularities import SMOOTH
from fem_eig.physics.waves import Waves
from fem_eig.runtime.parallel import Array, global_any, global_min


def add_pole_waves(
    waves: Waves, grid: Grid, terms: Terms, value: float, poles: Poles, diameter: float
) -> None:
    """Enter the states that poles bind in `waves.bound`. Not collective.

    Such a state has about the radius at which the pole's pull, less the cost of confinement, first peaks:
    Bohr's radius for a Coulomb pole. By the virial theorem its k^2 is a few times that cost.
    """
    at_poles = poles.exponents < SMOOTH
    if not at_poles.any():
        return
    rays = Rays(grid, at_poles, poles.normals, diameter, 1.5 ** np.arange(63))
    with np.errstate(all="ignore"):
        least = np.linalg.eigvalsh(np.nan_to_num(terms.diffusion_at(rays)))[..., 0]
        costs = poles.relief(rays.points, 0.05 * rays.distances)
        gains = (value * rays(terms.density) - rays(terms.potential)) / least - costs
        falls = (np.diff(gains, axis=1) < 0) & (rays.distances[:, 1:] < diameter)
    waves.bound[at_poles] = (
        2 * np.sqrt(costs[np.arange(len(costs)), falls.argmax(axis=1)]) * falls.any(axis=1)
    )


def add_surface_waves(waves: Waves, grid: Grid, terms: Terms, value: float) -> None:
    """Enter the states that sides bind, up to an eigenvalue, in `waves.bound`. Collective.

    A side with A du/dn = alpha u binds the state exp(-alpha x / A). Here alpha is minus the Robin
    coefficient, plus the eigenvalue times the density on a Steklov side. In a corner of angle theta the
    rate is 1 / sin(theta / 2) times as high, which is at most pi / theta.
    """
    alphas, densities = np.zeros(grid.facet_labels.shape), [np.zeros(0)]
    for factor, side_terms in ((-1.0, terms.robin), (value, terms.steklov)):
        for mask, coefficient in side_terms:
            for facet, sample in enumerate(Sampler.on_facets(grid, mask)):
                values = sample(coefficient)
                alphas[sample.cells, facet] += (factor * values).max(axis=1).clip(0)
                if side_terms is terms.steklov:
                    densities.append(values.ravel())
    if terms.steklov:
        waves.side_density = global_min(grid.comm, np.concatenate(densities))
    if not global_any(grid.comm, alphas):
        return
    rates = alphas / waves.stiffness[:, None]
    entities = reference.entities(grid.tdim, grid.tdim - 1)
    if grid.tdim > 1:
        fans, entities = Fans(grid), reference.entities(grid.tdim, grid.tdim - 2)
        rates = rates[:, fans.facets].max(axis=2) * (np.pi / fans.sum(fans.angles)).clip(1)
    for rate, vertices in zip(rates.T, entities):
        rate = np.hypot(rate, waves.wavenumbers) * (rate > 0)
        waves.bound[:, vertices] = np.maximum(waves.bound[:, vertices], rate[:, None])


def confinement(grid: Grid, held: Array, bounds: Array) -> Array:
    """For each axis, the least squared wave number that Dirichlet sides force along it. Collective.

    By Poincare's inequality on lines, that is (pi / L)^2 for an extent L if every line ends on such a side
    both ways, and a quarter of that if it does so one way. In a thin domain it takes up nearly all of k^2.

    Args:
        grid: The mesh.
        held: Flags the (cell, local facet) that are Dirichlet.
        bounds: (gdim, 2), the bounding box.
    """
    cells, facets = np.nonzero(grid.exterior & ~held)
    centroid = reference.quadrature(grid.tdim, 1)[0]
    normals = inward_normals(grid, centroid, cells)[np.arange(len(cells)), 0, facets]
    open_ends = [sum(global_any(grid.comm, sign * n > 1e-6) for sign in (1, -1)) for n in normals.T]
    return (np.pi * (1 - np.array(open_ends) / 2) / np.ptp(bounds, axis=1).clip(1e-100)) ** 2

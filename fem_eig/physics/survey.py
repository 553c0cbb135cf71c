"""Sampling the coefficients, to refuse what is not elliptic and to learn the problem's scales."""

import math
from dataclasses import dataclass

import numpy as np

from fem_eig.coefficients.sampling import Sampler
from fem_eig.coefficients.terms import Terms
from fem_eig.errors import InputError
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid, chunks
from fem_eig.runtime.parallel import Array, allreduce, collective, global_any, global_max, global_min

_SAMPLES = 20_000
"""Over the whole mesh, which takes a few milliseconds. A mesh with more cells gets one in each."""


@dataclass
class Survey:
    """What the samples showed."""

    floor: float
    """The least V / rho, below which only a negative Robin coefficient can pull an eigenvalue."""
    floor_holds: bool
    """Whether `floor` is a lower bound of the spectrum, as far as samples can tell."""
    scale: float
    """The size of the lowest eigenvalues' spacing, from the coefficients and the domain."""
    mass: Array
    """Per cell, the largest rho over the least diffusion."""
    depth: Array
    """Per cell, the least V over the least diffusion."""

    def wavenumbers(self, value: float) -> Array:
        """Per cell, how fast a mode with this eigenvalue can oscillate there."""
        return np.sqrt((value * self.mass - self.depth).clip(0))


def survey(terms: Terms, grid: Grid, diameter: float, order: int = 2) -> Survey:
    """Check and measure an operator's coefficients, on a lattice of points in each cell. Collective.

    Args:
        terms: The coefficients.
        grid: The mesh that they are defined on.
        diameter: Of the domain. The scale is the geometric mean of A / rho over its power `order`.
        order: Of the differential operator.

    Raises:
        InputError: If a coefficient is not finite, or the operator is not elliptic, at some sample.
    """
    comm = grid.comm
    divisions = min(20, int((_SAMPLES / grid.total_cells) ** (1 / grid.tdim)))
    X = reference.quadrature(grid.tdim, 1)[0]
    if divisions:
        # Irrational, so that no sample falls on a singular point by symmetry.
        X = reference.shrunk(reference.lattice(grid.tdim, divisions), 1e-3) * (1 - 1e-5 * math.pi)
    mass, depth, floors, logs = np.zeros((4, grid.num_cells))
    with collective(comm):
        for cells in chunks(grid.num_cells, 4 * len(X)):
            sample = Sampler(grid, X, cells)
            least = _least_diffusion(terms, sample)
            V, rho = sample(terms.potential), sample(terms.density)
            require_everywhere(np.isfinite(V), V, sample.points, "potential must be finite")
            if not terms.steklov:
                require_everywhere(
                    np.isfinite(rho) & (rho > 0), rho, sample.points, "density must be positive and finite"
                )
                floors[cells] = (V / rho).min(axis=1)
                logs[cells] = np.log(least / rho).mean(axis=1)
            else:
                floors[cells] = np.where(V.min(axis=1) < 0, -np.inf, 0)
                logs[cells] = np.log(least).mean(axis=1)
            mass[cells], depth[cells] = (rho / least).max(axis=1), (V / least).min(axis=1)
        robin = [_on_facets(grid, *term, "robin must be finite", -np.inf) for term in terms.robin]
        steklov = [
            _on_facets(grid, *term, "density must be positive and finite", 0) for term in terms.steklov
        ]
    weighted, volume = allreduce(comm, [logs @ grid.volumes, grid.volumes.sum()])
    scale = math.exp(weighted / volume) / diameter**order * 10 ** (order - 2)
    floor = global_min(comm, floors)
    if steklov:
        scale *= diameter / global_max(comm, np.concatenate(steklov))
    holds = math.isfinite(floor) and not global_any(comm, [(values < 0).any() for values in robin])
    return Survey(floor if math.isfinite(floor) else 0.0, holds, scale, mass, depth)


def require_everywhere(good: Array, values: Array, points: Array, rule: str) -> None:
    """Raise InputError with a rule, and the value and place of the first sample that is not `good`."""
    if not good.all():
        where = tuple(np.argwhere(~good)[0])
        position = ", ".join(f"{x:.4g}" for x in points[where])
        shown = np.array2string(np.asarray(values[where]), precision=4, separator=", ").replace("\n", "")
        raise InputError(f"{rule} throughout the domain, but is {shown} at ({position}).")


def _least_diffusion(terms: Terms, sample: Sampler) -> Array:
    """A's least eigenvalue, to within a factor of the dimension."""
    if terms.is_diagonal:
        diagonal = [sample(a) for a in {row[i] for i, row in enumerate(terms.diffusion)}]
        for a in diagonal:
            require_everywhere(
                np.isfinite(a) & (a > 0), a, sample.points, "diffusion must be positive and finite"
            )
        return np.minimum.reduce(diagonal)
    A = terms.diffusion_at(sample)
    require_everywhere(np.isfinite(A).all(axis=(2, 3)), A, sample.points, "diffusion must be finite")
    size = np.abs(A).max(axis=(2, 3))
    skew = np.abs(A - A.swapaxes(2, 3)).max(axis=(2, 3))
    require_everywhere(skew <= 1e-12 * size, A, sample.points, "diffusion must be a symmetric matrix")
    with np.errstate(all="ignore"):
        unit = A / size[..., None, None]
    for n in range(1, A.shape[-1] + 1):
        minors = reference.determinant(unit[..., :n, :n])
        require_everywhere(minors > 1e-15**n, A, sample.points, "diffusion must be positive definite")
    return size / np.trace(reference.inverse(unit), axis1=2, axis2=3)


def _on_facets(grid: Grid, mask: Array, coefficient: object, rule: str, above: float) -> Array:
    """Sample a coefficient on the masked facets, and require it to be finite and more than `above`."""
    found = []
    for sample in Sampler.on_facets(grid, mask):
        values = sample(coefficient)
        require_everywhere(np.isfinite(values) & (values > above), values, sample.points, rule)
        found.append(values.ravel())
    return np.concatenate(found)

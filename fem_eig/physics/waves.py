"""How fast any state below a given eigenvalue can vary on each cell, from the coefficients alone.

Where g = lambda rho - V is positive a state oscillates, with wave numbers up to k = (g / A)^(1 / order).
Where g is negative it decays, at the rate kappa = (-g / A)^(1 / order).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_eig.coefficients.sampling import Sampler
from fem_eig.coefficients.terms import Terms
from fem_eig.coefficients.trees import polynomial_degree
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid, chunks
from fem_eig.runtime.parallel import Array

_RULE_DEGREE = {1: 9, 2: 9, 3: 5}
"""Of the quadrature whose points sample the coefficients. The first mesh hides no peak from the former."""


@dataclass
class Waves:
    """What the coefficients allow of a state. The arrays have a row for each cell.

    Attributes:
        order: Of the differential operator.
        wavenumbers: The largest k.
        turns: The most radians that a state turns through along an edge, which for flat cells, anisotropic
            materials and thin domains is far less than k times the diameter.
        decays: (cell, 2): the least and the largest kappa.
        sizes: The longest edge, shortened where it points along a stiffer direction than the softest.
        stiffness: The largest value of A's least eigenvalue.
        slowness: The least rho / A.
        bound: (cell, vertex): the k of states that are bound to a pole or a side there.
        side_density: The least rho of the sides that carry mass, or 0.
    """

    order: int
    wavenumbers: Array
    turns: Array
    decays: Array
    sizes: Array
    stiffness: Array
    slowness: Array
    bound: Array
    side_density: float = 0.0

    def energies(self, wavenumbers: Array) -> Array:
        """Per cell, by how much a wave of this number raises an eigenvalue: A k^order over the mass."""
        mass = self.slowness + self.side_density * wavenumbers / self.stiffness
        return wavenumbers**self.order / mass.clip(1e-200)


def local_waves(
    grid: Grid,
    terms: Terms,
    value: float,
    order: int,
    relief: Callable[[Array, Array], Array] | None = None,
    confinement: Array | float = 0.0,
) -> Waves:
    """Sample the coefficients inside the cells. Not collective.

    Args:
        grid: The cells.
        terms: The coefficients on that grid.
        value: The eigenvalue up to which states count.
        order: Of the differential operator.
        relief: From points and steps for differences, a part of k^order that binds nothing.
        confinement: (gdim,): for a diagonal A, the least k^order that every state has along each axis.
    """
    varies = any(polynomial_degree(c) > 0 for c in terms.in_cells())
    X = reference.quadrature(grid.tdim, _RULE_DEGREE[grid.tdim] if varies else 1)[0]
    to_gradient = np.linalg.pinv(np.column_stack([np.ones(len(X)), X]))[1:].T
    ends = reference.entities(grid.tdim, 1)
    wavenumbers, turns, sizes, stiffness, slowness = np.zeros((5, grid.num_cells))
    decays = np.zeros((grid.num_cells, 2))
    for cells in chunks(grid.num_cells, 20 * len(X)):
        sample, corners = Sampler(grid, X, cells), grid.corners(cells)
        edges, A = corners[:, ends[:, 1]] - corners[:, ends[:, 0]], terms.diffusion_at(sample)
        if terms.is_diagonal:
            principal, along = np.diagonal(A, axis1=2, axis2=3), edges[:, None]
        else:
            principal, axes = np.linalg.eigh(A)
            along = edges[:, None] @ axes
        # Everything below is relative to the softest direction. `squares` is (cell, point, edge, axis).
        least, rho = principal.min(axis=2), sample(terms.density)
        ratios = principal / least[..., None]
        squares = along**2 / ratios[:, :, None]
        powers = (value * rho - sample(terms.potential)) / least
        binding = powers - relief(sample.points, 1e-3 * grid.diameters[cells, None]) if relief else powers
        confined = ratios * confinement
        free = (binding[..., None] - confined.sum(axis=2, keepdims=True) + confined).clip(0) ** (2 / order)

        wavenumbers[cells] = binding.max(axis=1).clip(0) ** (1 / order)
        sizes[cells] = np.sqrt(squares.sum(axis=3).max(axis=(1, 2)))
        # A slope in g bends a state on the scale of Airy's function, even where k itself is small.
        trends = ((powers - powers[:, :1]) @ to_gradient)[:, None] @ reference.inverse(
            grid.jacobians(X[:1], cells)
        )[:, 0]
        trends = trends / np.abs(trends).max(axis=2, keepdims=True).clip(1e-300)
        extents = np.abs((edges * trends).sum(axis=2)).max(axis=1) / np.linalg.norm(
            trends[:, 0], axis=1
        ).clip(1e-300)
        slopes = (
            np.where(wavenumbers[cells] > 0, np.ptp(powers, axis=1), 0)
            * np.minimum(extents, sizes[cells]) ** order
        )
        oscillation = (squares * free[:, :, None]).sum(axis=3).max(axis=(1, 2))
        turns[cells] = np.sqrt(oscillation + slopes ** (2 / (order + 1)))
        decays[cells] = np.column_stack([-powers.max(axis=1), -powers.min(axis=1)]).clip(0) ** (1 / order)
        stiffness[cells], slowness[cells] = least.max(axis=1), (rho / least).min(axis=1)
    return Waves(
        order,
        wavenumbers,
        turns,
        decays,
        sizes,
        stiffness,
        slowness,
        np.zeros((grid.num_cells, grid.tdim + 1)),
    )

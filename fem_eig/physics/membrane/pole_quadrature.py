"""Giving quadrature the part of a potential's integral that lies too close to a pole for its points.

A rule misses a fixed share of the integral of r^b over a cell, however small the cell. For b near -1 in one
dimension no mesh in floating point makes that negligible. The missing part is therefore added to the
potential on that cell, in the shape of the polynomial whose moments are those of a point mass at the pole.
That leaves an error one power of h smaller.
"""

import numpy as np

from fem_eig.coefficients.sampling import Sampler
from fem_eig.coefficients.trees import Expr
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.physics.base import MissingIntegrals
from fem_eig.runtime.parallel import Array

_PROFILE_DEGREE = {1: 4, 2: 3, 3: 2}
"""Half of what the rule has to spare beyond u v, plus one in 2-D and 3-D."""
_RATIO = 0.25
"""Of each layer to the last, in the graded rule that finds the true integral."""
_LAYERS = 11
"""The layers reach to 2e-7 of the cell, where only the pole's leading term is left."""


def find_missing_integrals(grid: Grid, potential: Expr, at_poles: Array, rule: int) -> MissingIntegrals:
    """Integrate a potential accurately on the cells at its poles. Not collective.

    Args:
        grid: The mesh.
        potential: The coefficient.
        at_poles: Flags (cell, vertex). A cell with several is left out, until refinement parts them.
        rule: The degree of the quadrature that assembly uses.
    """
    cells, vertices = np.nonzero(at_poles & (at_poles.sum(axis=1, keepdims=True) == 1))
    values, doubts = np.zeros((2, len(cells)))
    X, weights = reference.quadrature(grid.tdim, rule)
    for vertex in np.unique(vertices):
        own = cells[vertices == vertex]
        best, other = (_integrate_by_layers(grid, potential, own, vertex, rough) for rough in (0, 1))
        used = (Sampler(grid, X, own)(potential) * reference.stretch(grid.jacobians(X, own))) @ weights
        values[vertices == vertex], doubts[vertices == vertex] = best - used, np.abs(best - other)
    kept = np.isfinite(values + doubts)
    cells, vertices, values, doubts = cells[kept], vertices[kept], values[kept], doubts[kept]
    degree = min(_PROFILE_DEGREE[grid.tdim], rule // 4)
    phi = reference.basis(reference.lagrange(grid.tdim, degree), X)
    profiles = np.linalg.inv((phi.T * weights) @ phi)[vertices]
    integrals = (profiles @ phi.T * reference.stretch(grid.jacobians(X, cells))) @ weights
    return MissingIntegrals(cells, vertices, values, doubts, degree, profiles * (values / integrals)[:, None])


def _integrate_by_layers(grid: Grid, potential: Expr, cells: Array, vertex: int, rough: int) -> Array:
    """Duffy's rule on geometric layers, whose series is then continued to the pole. `rough` lowers all."""
    tdim, corners = grid.tdim, reference.vertices(grid.tdim)
    s, s_weights = reference.quadrature(1, 19 - 4 * rough)
    Y, y_weights = np.zeros((1, 0)), np.ones(1)
    if tdim > 1:
        Y, y_weights = reference.quadrature(tdim - 1, 48 // tdim - 4 * rough)
    spokes = reference.barycentric(Y) @ np.delete(corners, vertex, axis=0) - corners[vertex]
    outer = _RATIO ** np.arange(_LAYERS)[:, None]
    t = outer * (1 - (1 - _RATIO) * s[:, 0])
    X = (corners[vertex] + t[..., None, None] * spokes).reshape(-1, tdim)
    weights = (outer * (1 - _RATIO) * s_weights * t ** (tdim - 1))[..., None] * y_weights
    with np.errstate(all="ignore"):
        samples = Sampler(grid, X, cells)(potential) * reference.stretch(grid.jacobians(X, cells))
        layers = (samples * weights.ravel()).reshape(len(cells), _LAYERS, -1).sum(axis=2)
        # Closer than this, the distance to the pole is lost in the rounding of the coordinates.
        least = 1e-9 * np.abs(grid.corners(cells)[:, vertex]).max(axis=1) / grid.diameters[cells]
        last = (np.log(least) / np.log(_RATIO)).clip(2, _LAYERS - 1).astype(int) - rough
        final, before = (layers[np.arange(len(cells)), last - back] for back in (0, 1))
        return np.where(np.arange(_LAYERS) <= last[:, None], layers, 0).sum(axis=1) + final**2 / (
            before - final
        )

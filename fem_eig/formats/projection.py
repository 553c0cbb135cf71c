"""Projecting points onto a curve or surface of a model in gmsh."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_eig.formats.gmsh_files import Entity, numbered
from fem_eig.formats.worker import WorkerError
from fem_eig.geometry import reference
from fem_eig.runtime.parallel import Array

_STEPS = 12
"""Of Gauss-Newton, which for a point near the surface gains several digits in each."""
_CURVE_SAMPLES = 2000
"""The starting points along a curve: enough that the nearest lies in the right bend of a long spline."""


class Projector:
    """Nearest points to nearly full precision: noise along a surface would spoil high-order cells.

    OpenCASCADE's own are only polished. gmsh's built-in kernel searches so slowly that it is asked
    only where Gauss-Newton steps from a known point fail.
    """

    def __init__(self, gmsh: Any, entity: Entity, is_opencascade: bool) -> None:
        self._model, self._entity = gmsh.model, entity
        self._tree = None
        if not is_opencascade:
            self._bounds = gmsh.model.getParametrizationBounds(*entity)
            if entity[0] == 1:
                self._seeds = np.linspace(self._bounds[0], self._bounds[1], _CURVE_SAMPLES)
            else:
                self._seeds = gmsh.model.mesh.getNodes(*entity, includeBoundary=True)[2].reshape(-1, 2)
            self._tree = KDTree(self._at(self._seeds))

    def __call__(self, points: Array) -> Array:
        """Return the nearest point on the entity to each of the points (point, 3)."""
        if self._tree is None:
            return self._ask_gmsh(points)
        parameters = self._seeds[self._tree.query(points)[1]]
        found, lost = self._descend(points, self._at(parameters), parameters)
        if lost.any():
            found[lost] = self._ask_gmsh(points[lost])
        return found

    def _at(self, parameters: Array) -> Array:
        return self._model.getValue(*self._entity, parameters.ravel()).reshape(-1, 3)

    def _ask_gmsh(self, points: Array) -> Array:
        found, parameters = self._model.getClosestPoint(*self._entity, points.ravel())
        if found.size != points.size:
            raise WorkerError(f"no nearest point on {numbered(self._entity[0], [self._entity[1]])}")
        found = found.reshape(-1, 3)
        polished, lost = self._descend(points, found.copy(), parameters.reshape(len(points), -1))
        return np.where(lost[:, None], found, polished)

    def _descend(self, points: Array, found: Array, parameters: Array) -> tuple[Array, Array]:
        """Minimise |S(u) - point| by Gauss-Newton, from `found` = S(parameters).

        Returns:
            The points reached, and a flag for each that did not converge, as at a seam or a pole.
        """
        rounding, moving = 2e-15 * np.abs(points).max(), np.arange(len(points))
        first_gaps, lost = np.linalg.norm(points - found, axis=1), np.zeros(len(points), bool)
        for _ in range(_STEPS):
            slopes = self._model.getDerivative(*self._entity, parameters[moving].ravel())
            J, offsets = slopes.reshape(len(moving), -1, 3).swapaxes(1, 2), (points - found)[moving, :, None]
            with np.errstate(all="ignore"):
                steps = reference.inverse(J) @ offsets
                along, gaps = np.linalg.norm([J @ steps, offsets], axis=(2, 3))
            lost[moving] = ~(along <= 1e-3 * gaps + 10 * rounding) | (
                gaps > 1.01 * first_gaps[moving] + rounding
            )
            unsettled = np.isfinite(along) & (along > rounding)
            moving = moving[unsettled]
            if len(moving) == 0:
                break
            parameters[moving] += steps[unsettled, :, 0]
            if self._tree is not None:
                # The built-in kernel does not wrap round, but extrapolates.
                parameters[moving] = parameters[moving].clip(*self._bounds)
            found[moving] = self._at(parameters[moving])
        return found, lost

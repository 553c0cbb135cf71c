"""Projecting points onto a curve or surface of a model in gmsh."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_eig.formats.gmsh_files import Entity, numbered
from fem_eig.formats.worker import WorkerError
from fem_eig.geometry import reference
from fem_eig.runtime.parallel import Array

_STEPS = 20
"""Of Gauss-Newton. A point near the surface needs two or three; one on a wide chord gains a digit in each."""
_SAMPLES = {1: 500, 2: 1000}
"""The starting points on a curve and on a surface: enough that the nearest lies in the right bend."""
_FLAT = 1e-13
"""Relative to the coordinates: the rounding of a file with fourteen digits."""


class Projector:
    """Nearest points on one entity, by Gauss-Newton in its own parameters, for many points at once.

    gmsh's own search is slow, and its noise along a surface would spoil high-order cells. It is asked only
    where Gauss-Newton fails from the nearest of a grid of samples.

    Attributes:
        is_flat: Whether the entity is a straight line or a plane, whatever its type.
    """

    def __init__(self, gmsh: Any, entity: Entity, is_opencascade: bool) -> None:
        self._model, self._entity, dim = gmsh.model, entity, entity[0]
        self._bounds = np.array(gmsh.model.getParametrizationBounds(*entity))
        probe = self._at(self._grid([np.linspace(0, 1, 7)] * dim)).reshape(*[7] * dim, 3)
        self._extent = np.linalg.norm(np.ptp(probe.reshape(-1, 3), axis=0))
        lengths = (
            np.array([np.linalg.norm(np.diff(probe, axis=i), axis=-1).mean() for i in range(dim)]) + 1e-300
        )
        counts = (
            lengths / lengths.prod() ** (1 / dim) if lengths.min() > 1e-100 else np.ones(dim)
        ) * _SAMPLES[dim] ** (1 / dim)
        # Midpoints, which keeps them off poles and seams.
        self._seeds = self._grid(
            [(np.arange(n) + 0.5) / n for n in counts.clip(12, 300 * (3 - dim)).astype(int)]
        )
        self._samples = self._at(self._seeds)
        self._tree = KDTree(self._samples)
        spread = np.vstack([self._samples, probe.reshape(-1, 3)])
        rounding, spread = _FLAT * np.abs(spread).max(), spread - spread.mean(axis=0)
        self.is_flat = bool(
            np.abs(spread @ np.linalg.svd(spread, full_matrices=False)[2][dim:].T).max() <= rounding
        )
        ends = [np.abs(probe.take(0, axis=i) - probe.take(-1, axis=i)).max() for i in range(dim)]
        self._is_closed = np.array(ends) < 1e-9 * self._extent
        # A CAD model's faces meet only roughly, so a node may lie just beyond one. OpenCASCADE extrapolates.
        self._margin = 0.05 if is_opencascade else 0

    def __call__(self, points: Array, precision: float) -> Array:
        """Return the nearest points to points (point, 3), to a precision relative to the entity's size."""
        rounding = 2e-15 * np.abs(points).max()
        # The cells around an edge each bring its nodes.
        keys = np.round(points / (100 * rounding))
        order = np.lexsort(keys.T)
        is_new = np.append(True, (np.diff(keys[order], axis=0) != 0).any(axis=1))
        distinct, tolerance = points[order[is_new]], max(precision * self._extent, rounding)
        nearest = self._tree.query(distinct)[1]
        found, lost = self._descend(distinct, self._samples[nearest], self._seeds[nearest], tolerance)
        if lost.any():
            found[lost] = self._ask_gmsh(distinct[lost], tolerance)
        result = np.empty_like(points)
        result[order] = found[is_new.cumsum() - 1]
        return result

    def _grid(self, fractions: list[Array]) -> Array:
        unit = np.stack(np.meshgrid(*fractions, indexing="ij"), axis=-1).reshape(-1, len(fractions))
        return self._bounds[0] + unit * (self._bounds[1] - self._bounds[0])

    def _at(self, parameters: Array) -> Array:
        return self._model.getValue(*self._entity, parameters.ravel().tolist()).reshape(-1, 3)

    def _ask_gmsh(self, points: Array, tolerance: float) -> Array:
        found, parameters = self._model.getClosestPoint(*self._entity, points.ravel())
        if found.size != points.size:
            raise WorkerError(f"no nearest point on {numbered(self._entity[0], [self._entity[1]])}")
        found = found.reshape(-1, 3)
        polished, lost = self._descend(points, found.copy(), parameters.reshape(len(points), -1), tolerance)
        return np.where(lost[:, None], found, polished)

    def _descend(
        self, points: Array, found: Array, parameters: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """Minimise |S(u) - point| by Gauss-Newton, from `found` = S(parameters).

        Returns:
            The points reached, and a flag for each that did not converge, as at a pole or a crease.
        """
        low, span = self._bounds[0], self._bounds[1] - self._bounds[0]
        moving, first_gaps = np.arange(len(points)), np.linalg.norm(points - found, axis=1)
        lost, last = np.ones(len(points), bool), np.zeros(len(points))
        for _ in range(_STEPS):
            slopes = self._model.getDerivative(*self._entity, parameters[moving].ravel().tolist())
            J, offsets = slopes.reshape(len(moving), -1, 3).swapaxes(1, 2), (points - found)[moving, :, None]
            with np.errstate(all="ignore"):
                steps = (reference.inverse(J) @ offsets)[..., 0]
                moves = (J @ steps[..., None])[..., 0]
                along, gaps = np.linalg.norm(moves, axis=1), np.linalg.norm(offsets[..., 0], axis=1)
                # A last step along the tangent leaves an error that has shrunk as the steps have.
                is_done = along * np.fmin(1, 2 * along / last[moving]) <= tolerance
                # Near a pole, a short move is a long step in the parameters.
                steps /= np.maximum(1, 8 * np.abs(steps / span).max(axis=1, keepdims=True))
            found[moving[is_done]] += moves[is_done]
            lost[moving] = ~is_done | (gaps > 1.01 * first_gaps[moving] + tolerance)
            last[moving], goes_on = along, ~is_done & np.isfinite(along)
            moving = moving[goes_on]
            if len(moving) == 0:
                break
            unit = (parameters[moving] + steps[goes_on] - low) / span
            unit = np.where(self._is_closed, unit % 1, unit.clip(-self._margin, 1 + self._margin))
            parameters[moving] = low + span * unit
            found[moving] = self._at(parameters[moving])
        return found, lost

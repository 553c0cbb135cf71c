"""Periodic boundaries: pairs of sides that differ by a translation.

The translations generate a lattice. Two points on periodic sides are *twins*, and carry the same unknown, if
they differ by a lattice vector. In each pair one side is the *original* and the other its *copy*.
"""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fem_eig.errors import InputError
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.incidence import any_at_entities, on_facets
from fem_eig.runtime.exchange import match_points
from fem_eig.runtime.parallel import Array, allgather, global_any

_FILE_PRECISION = 1e-5
"""How far twins in a file may be apart, relative to the coordinates. Short fields hold six digits."""
_ROUNDING = 1e-13
"""The same for twins that were computed in double precision."""


class SidePair(NamedTuple):
    """Two sides, as sets of facet labels, and the vector (gdim,) that moves the original onto the copy."""

    original: frozenset[int]
    copy: frozenset[int]
    shift: Array


class Periodicity:
    """The identification of pairs of sides, of which there may be none.

    Args:
        pairs: The sides.
        bounds: (gdim, 2), the domain's bounding box.

    Attributes:
        shifts: (pair, gdim), the translations.
        axes: The coordinate axes along which a pair joins the two ends of the bounding box.
    """

    def __init__(self, pairs: list[SidePair], bounds: Array) -> None:
        self.pairs, self._bounds, self._scale = pairs, bounds, np.abs(bounds).max()
        shifts = np.reshape([pair.shift for pair in pairs], (-1, len(bounds)))
        self._basis = shifts[:0]
        for shift in sorted(shifts, key=lambda shift: shift @ shift):
            wider = np.vstack([self._basis, shift])
            if np.linalg.matrix_rank(wider / np.linalg.norm(wider, axis=1)[:, None], 1e-3) == len(wider):
                self._basis = wider
        self._dual = np.linalg.pinv(self._basis)
        # A hexagon's third translation must be the exact sum of the other two, whatever the file rounded.
        self.shifts = (shifts @ self._dual).round() @ self._basis
        if not np.allclose(self.shifts, shifts, 0, 3 * _FILE_PRECISION * self._scale):
            raise InputError("The periodic sides do not tile space: their translations form no lattice.")
        spans = np.diag(np.ptp(bounds, axis=1))
        self.axes = [i for i, span in enumerate(spans) if any(np.allclose(span, t, 1e-4, 0) for t in shifts)]

    def __call__(self, points: Array) -> Array:
        """Reduce points (..., gdim) modulo the lattice, so that twins get the same image."""
        # The irrational offset keeps mesh points away from the jumps of floor, where rounding would decide.
        return points - np.floor((points - self._bounds[:, 0]) @ self._dual + 1 / np.pi) @ self._basis

    def copies(self, grid: Grid) -> Array:
        """Flag the (cell, local facet) that lie on a copy."""
        return np.isin(grid.facet_labels, [label for pair in self.pairs for label in pair.copy])

    def on_sides(self, grid: Grid, dim: int = 0) -> Array:
        """Flag the (cell, local entity) of dimension `dim` that lie on a periodic side. Collective."""
        facets = np.isin(grid.facet_labels, [label for pair in self.pairs for label in pair.original])
        return any_at_entities(grid, on_facets(grid.tdim, facets | self.copies(grid), dim), dim)

    def flag_twins(self, grid: Grid, flags: Array, dim: int) -> Array:
        """Extend flags by (cell, local entity of dimension `dim`) to those entities' twins. Collective."""
        on_side = self.on_sides(grid, dim)
        images = self(grid.corners()[:, reference.entities(grid.tdim, dim)].mean(axis=2)[on_side])
        flagged = images[flags[on_side]]
        distances, _ = match_points(grid.comm, images, flagged, np.zeros(len(flagged), int))
        # Distinct entities are about a cell's height apart, and twins only by rounding.
        heights = grid.volumes / grid.diameters ** (grid.tdim - 1)
        flags = flags.copy()
        flags[on_side] |= distances < 1e-3 * heights[np.nonzero(on_side)[0]]
        return flags

    def sides_match(self, grid: Grid) -> bool:
        """Tell whether each copy has the facets of its original, to rounding. Collective."""
        centres = grid.corners()[:, reference.entities(grid.tdim, grid.tdim - 1)].mean(axis=2)
        for pair, shift in zip(self.pairs, self.shifts):
            original, copy = (centres[np.isin(grid.facet_labels, list(side))] for side in pair[:2])
            distances, _ = match_points(grid.comm, original + shift, copy, np.zeros(len(copy), int))
            apart = global_any(grid.comm, distances > 10 * _ROUNDING * self._scale)
            if grid.comm.allreduce(len(original) - len(copy)) or apart:
                return False
        return True

    def snap(self, grid: Grid) -> Grid:
        """Move, in place, the nodes of each copy exactly onto those of its shifted original. Collective.

        Returns:
            The grid, without the measures that it had cached.

        Raises:
            InputError: If the sides are not meshed alike.
        """
        x, rounding = grid.msh.geometry.x[:, : grid.gdim], _ROUNDING * self._scale
        # A corner is the copy of a copy, up to gdim times over.
        for pair, shift in [*zip(self.pairs, self.shifts)] * grid.gdim:
            targets, nodes = side_nodes(grid, pair.original) + shift, side_nodes(grid, pair.copy)
            gaps, nearest = KDTree(targets).query(nodes)
            if gaps.max() > 3 * _FILE_PRECISION * self._scale:
                raise _unlike_sides()
            if gaps.max() > rounding / 10:
                distances, rows = KDTree(nodes).query(x, distance_upper_bound=rounding)
                x[distances < np.inf] = targets[nearest[rows[distances < np.inf]]]
        if not self.sides_match(grid):
            raise _unlike_sides()
        return replace(grid)

    def require_consistent(self, grid: Grid, held: Array) -> None:
        """Refuse sides whose twins cannot share one unknown. Collective.

        Args:
            grid: A mesh whose sides match.
            held: Flags the (cell, local facet) on which the solution is zero.
        """
        fixed, copied = (any_at_entities(grid, on_facets(grid.tdim, f, 0)) for f in (held, self.copies(grid)))
        if global_any(grid.comm, self.flag_twins(grid, fixed, 0) != fixed):
            raise InputError(
                "A Dirichlet boundary meets one periodic side at a point, but not the other at its twin. "
                "Give both the same condition, or cut the periodic cell elsewhere."
            )
        originals = self.on_sides(grid) & ~copied
        rows = np.column_stack([grid.global_vertices()[originals], self(grid.corners()[originals])])
        rows = allgather(grid.comm, rows)
        images = rows[np.unique(rows[:, 0], return_index=True)[1], 1:]
        if KDTree(images).query_pairs(10 * _ROUNDING * self._scale):
            raise InputError(
                "The periodic sides join in a way that is not supported: a crack ends on one, or the cell is "
                "too intricate. Cut the periodic cell elsewhere."
            )


def _unlike_sides() -> InputError:
    return InputError(
        "The periodic sides are not meshed alike: their nodes or facets do not match. Mesh one as a copy of "
        "the other (in gmsh, with Periodic Curve or Periodic Surface)."
    )


def side_nodes(grid: Grid, labels: Iterable[int]) -> Array:
    """Gather on every rank the geometry nodes (node, gdim) of the facets with these labels. Collective."""
    cell, facet = np.nonzero(np.isin(grid.facet_labels, list(labels)))
    closures = np.array(grid.coordinate_element.entity_closure_dofs[grid.tdim - 1])
    nodes = grid.nodes(cell)[np.arange(len(cell))[:, None], closures[facet]]
    return np.unique(allgather(grid.comm, nodes.reshape(-1, grid.gdim)), axis=0)


def pair_sides(
    grid: Grid, landmarks: Mapping[int, Array], groups: Mapping[str | int, frozenset[int]]
) -> list[SidePair]:
    """Pair up the periodic parts of a boundary. Collective.

    Two sides are a pair if their outward normals are opposite and their landmarks have the same bounding box
    up to a translation. Sides of many labels are tried first, and of those the nearest.

    Args:
        grid: A mesh of the domain.
        landmarks: For each periodic label, points (point, gdim) that the translation must preserve.
        groups: The named boundaries. Each may be a side, and so may each single label.

    Raises:
        InputError: If some label is left without a partner.
    """
    tolerance = _FILE_PRECISION * max(np.abs(points).max() for points in landmarks.values())
    normals = _area_vectors(grid, list(landmarks))
    named = [side for side in groups.values() if side <= landmarks.keys()]
    sides = {}
    for side in dict.fromkeys([*named, *(frozenset({label}) for label in landmarks)]):
        points = np.concatenate([landmarks[label] for label in side])
        sides[side] = points.min(axis=0), np.ptp(points, axis=0), sum(normals[label] for label in side)
    candidates = []
    for (a, (low_a, size_a, n_a)), (b, (low_b, size_b, n_b)) in itertools.permutations(sides.items(), 2):
        shift = np.where(np.abs(low_b - low_a) > tolerance, low_b - low_a, 0)
        # Copies lie further along one generic direction, so that of several twins the first is no copy.
        if a.isdisjoint(b) and shift @ reference.GENERIC_DIRECTION[: grid.gdim] > 0:
            # Loose, since chords may stand for a curved rim.
            opposite = np.linalg.norm(n_a + n_b) < 0.2 * np.linalg.norm(n_a)
            if opposite and np.abs(size_a - size_b).max() <= 2 * tolerance:
                candidates.append(SidePair(a, b, shift))
    pairs, unpaired = [], set(landmarks)
    for pair in sorted(candidates, key=lambda p: (-len(p.original | p.copy), p.shift @ p.shift)):
        if pair.original | pair.copy <= unpaired:
            pairs.append(pair)
            unpaired -= pair.original | pair.copy
    if unpaired:
        names = sorted((key for key in groups if min(unpaired) in groups[key]), key=lambda k: len(groups[k]))
        raise InputError(
            f"{f'The boundary {names[0]!r}' if names else 'An unnamed part of the boundary'} is periodic, "
            "but no other periodic one is a translate of it. Make opposite sides periodic both or neither."
        )
    return pairs


def _area_vectors(grid: Grid, labels: list[int]) -> dict[int, Array]:
    """Integrate the outward normal over each label's facets.

    On the facet opposite vertex i of a straight cell K, the integral is -tdim |K| grad(lambda_i).
    """
    cell, facet = np.nonzero(np.isin(grid.facet_labels, labels))
    corners = grid.corners(cell)
    slopes = reference.inverse((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    opposite = reference.opposite_vertices(grid.tdim)[facet]
    vectors = -grid.tdim * grid.volumes[cell, None] * slopes[np.arange(len(cell)), opposite]
    own = grid.facet_labels[cell, facet]
    return {label: grid.comm.allreduce(vectors[own == label].sum(axis=0)) for label in labels}

"""Closed polygonal lines: checking them, and cutting them into the sides of well-shaped triangles."""

import itertools
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_eig.errors import InputError
from fem_eig.geometry.gmsh_model import Nodes, gmsh_model
from fem_eig.geometry.grid import INTERIOR, Cells
from fem_eig.geometry.incidence import cells_per_facet, entities_of, look_up
from fem_eig.runtime.parallel import Array

RESOLUTION = 1e-8
"""The smallest feature that can be meshed, relative to the whole."""

_SHARP = np.radians(35)
"""A corner below this is left as one triangle: refinement could not give it better angles."""
_MOST_EXTRA_SEGMENTS = 10_000
"""That grading may add. A long, thin gap would otherwise ask for its length over its width."""
_MANY_SEGMENTS = 100
"""With so many short ones, cells must grow inwards. gmsh would fill the inside with cells of their size."""
_GROWTH = 0.7
"""Of the cell size with the distance from a short segment. Faster growth leaves badly shaped triangles."""


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _distance(points: Array, starts: Array, ends: Array) -> Array:
    """Return the distances from points to segments. The arrays (..., 2) broadcast."""
    along, offsets = ends - starts, points - starts
    fractions = ((offsets * along).sum(axis=-1) / (along**2).sum(axis=-1)).clip(0, 1)
    return np.linalg.norm(offsets - fractions[..., None] * along, axis=-1)


def _pairs(found: Array) -> tuple[Array, Array]:
    """Flatten a KDTree's lists of neighbours to the numbers of the query and of the neighbour."""
    queries = np.repeat(np.arange(len(found)), [len(each) for each in found])
    return queries, np.fromiter(itertools.chain.from_iterable(found), int)


def _successors(loop_of: Array) -> Array:
    """The next point along each loop, for points listed loop by loop."""
    following = np.arange(1, len(loop_of) + 1)
    firsts = np.flatnonzero(np.diff(loop_of, prepend=-1))
    following[np.append(firsts[1:], len(loop_of)) - 1] = firsts
    return following


class Outline:
    """An outer loop and its holes. Edges are numbered from 0 through all loops, and labelled from 1."""

    def __init__(self, loops: list[Array], edge_names: list[str]) -> None:
        self._corners = np.concatenate(loops)
        self._loop_of = np.repeat(np.arange(len(loops)), [len(loop) for loop in loops])
        self._next = _successors(self._loop_of)
        self._previous = np.argsort(self._next)
        self._origin = self._corners.min(axis=0)
        self._scale = np.hypot(*np.ptp(self._corners, axis=0))
        # Rounded, so that the mesh is the same in any units.
        self._starts = ((self._corners - self._origin) / self._scale).round(12)
        self._ends = self._starts[self._next]
        self._lengths = np.linalg.norm(self._ends - self._starts, axis=1)
        self._clearances = self._refuse_contacts(edge_names)
        self._refuse_stray_holes()
        areas = np.bincount(self._loop_of, _cross(self._starts, self._ends)) / 2
        signs = np.sign(areas) * np.where(np.arange(len(loops)) == 0, 1, -1)
        self._inward = signs[self._loop_of]
        """1 where the domain is to the left of an edge, and -1 where it is to the right."""
        self.area = float(areas @ signs)
        """Relative to the square on the bounding box's diameter."""

    def _refuse_contacts(self, names: list[str]) -> Array:
        """Refuse edges that touch, and return each corner's distance from nearby edges not ending there."""
        a, b, count = self._starts, self._ends, len(self._starts)
        if self._lengths.min() < RESOLUTION:
            raise InputError(
                f"The polygon's {names[self._lengths.argmin()]} has no length, or less than {RESOLUTION:g} "
                "of the whole. Remove the repeated vertex."
            )
        i, j = self._neighbours()
        p, q = a[i], b[i]
        distances = np.where(self._next[j] != i, _distance(p, a[j], b[j]), np.inf)
        # The margin keeps rounding from making edges on one straight line cross.
        sides = _cross(b[j] - a[j], p - a[j]) * _cross(b[j] - a[j], q - a[j]) < -1e-22 * self._lengths[j] ** 2
        crossing = sides & (
            _cross(q - p, a[j] - p) * _cross(q - p, b[j] - p) < -1e-22 * self._lengths[i] ** 2
        )
        for pair in np.flatnonzero(crossing | (distances < RESOLUTION))[:1]:
            raise InputError(
                f"The polygon intersects itself: {names[i[pair]]} and {names[j[pair]]} cross, touch or "
                "overlap. List the vertices in order around a nonzero area, and keep holes clear of the "
                "sides and of each other."
            )
        clearances = np.full(count, np.inf)
        np.minimum.at(clearances, i, distances)
        return clearances

    def _neighbours(self) -> tuple[Array, Array]:
        """Return in order the pairs of distinct edges that may be nearer than the shorter one is long."""
        count = len(self._lengths)
        middles = (self._starts + self._ends) / 2
        # The longer edge of a pair finds the shorter: half of each, and the gap, are below twice its length.
        i, j = _pairs(KDTree(middles).query_ball_point(middles, 2 * self._lengths + RESOLUTION))
        i, j = i[i != j], j[i != j]
        return np.divmod(np.unique(np.concatenate([i * count + j, j * count + i])), count)

    def _refuse_stray_holes(self) -> None:
        """Refuse a hole outside the outer loop or inside another hole, by winding numbers."""
        for hole in range(1, self._loop_of[-1] + 1):
            point = self._starts[np.searchsorted(self._loop_of, hole)]
            a, b = self._starts - point, self._ends - point
            turns = np.bincount(self._loop_of, np.arctan2(_cross(a, b), (a * b).sum(axis=1)))
            around = np.abs(turns) > np.pi
            around[hole] = False
            if not around[0]:
                raise InputError(f"The polygon's hole{hole} lies outside it. Move or remove that hole.")
            if around[1:].any():
                raise InputError(
                    f"The polygon's hole{hole} lies inside hole{around[1:].argmax() + 1}. Holes must not "
                    "overlap or intersect: remove one."
                )

    def _at(self, corners: Array, edges: Array, fractions: Array) -> Array:
        return corners[edges] + fractions[:, None] * (corners[self._next[edges]] - corners[edges])

    def _even_cuts(self, size: float) -> tuple[Array, Array, Array]:
        """Cut the edges evenly. Return each segment's edge, its start there, and if it must stay whole."""
        forward, back = self._ends - self._starts, self._starts[self._previous] - self._starts
        angles = np.arctan2(self._inward * _cross(forward, back), (forward * back).sum(axis=1)) % (2 * np.pi)
        # Splitting never widens a sharp corner, so it is cut off as one isosceles triangle.
        room = np.minimum(np.minimum(self._lengths, self._lengths[self._previous]), self._clearances)
        tips = np.where(angles < _SHARP, np.minimum(room / 2.5, size), 0)
        edges, fractions, fixed = [], [], []
        for edge, length in enumerate(self._lengths):
            head, tail = tips[edge] / length, tips[self._next[edge]] / length
            count = max(1, int(np.ceil((1 - head - tail) * length / size - 0.2001)))
            cuts = [(0.0, True)] * bool(head)
            cuts += [(cut, False) for cut in np.linspace(head, 1 - tail, count, endpoint=False)]
            cuts += [(1 - tail, True)] * bool(tail)
            edges += [edge] * len(cuts)
            fractions += [cut for cut, _ in cuts]
            fixed += [is_tip for _, is_tip in cuts]
        return np.array(edges), np.array(fractions), np.array(fixed)

    def _graded_cuts(self, size: float) -> tuple[Array, Array]:
        """Halve the segments that are much longer than a neighbour, or than the domain is wide there."""
        edges, fractions, fixed = self._even_cuts(size)
        most = len(edges) + _MOST_EXTRA_SEGMENTS
        while len(edges) < most:
            following = _successors(self._loop_of[edges])
            points = self._at(self._starts, edges, fractions)
            along = points[following] - points
            lengths = np.linalg.norm(along, axis=1)
            long = lengths > 2.6 * np.minimum(lengths[following], lengths[np.argsort(following)])
            segment, near = _pairs(KDTree(points).query_ball_point(points + along / 2, 0.61 * lengths))
            offsets = points[near] - points[segment]
            heights = self._inward[edges[segment]] * _cross(along[segment], offsets) / lengths[segment]
            long[segment[heights > RESOLUTION / 2]] = True
            halved = np.flatnonzero(long & ~fixed & (lengths > 2 * RESOLUTION))
            if len(halved) == 0:
                break
            middles = fractions[halved] + lengths[halved] / self._lengths[edges[halved]] / 2
            fractions = np.insert(fractions, halved + 1, middles)
            edges, fixed = np.insert(edges, halved + 1, edges[halved]), np.insert(fixed, halved + 1, False)
        return edges, fractions

    def _grade_around_holes(self, gmsh: Any, size: float) -> None:
        """Let the cell size grow with the distance from tiny holes, which would get slivers otherwise."""
        holes = [self._starts[self._loop_of == hole] for hole in range(1, self._loop_of[-1] + 1)]
        widths = np.array([np.ptp(hole, axis=0).max() for hole in holes])
        if (widths < size / 4).any():
            x0, y0 = np.array([hole.mean(axis=0) for hole in holes]).T
            gmsh.model.mesh.setSizeCallback(
                lambda _dim, _tag, x, y, _z, own: min(
                    own, (widths + _GROWTH * np.hypot(x - x0, y - y0)).min()
                )
            )

    def _grade_inwards(self, gmsh: Any, lengths: Array) -> None:
        """Let the cell size grow with the distance from the segments, which gmsh numbers as their starts."""
        field, octaves, limits = gmsh.model.mesh.field, np.floor(np.log2(lengths)), []
        for octave in np.unique(octaves):
            own = np.flatnonzero(octaves == octave)
            distance, limit = field.add("Distance"), field.add("MathEval")
            field.setNumbers(distance, "PointsList", (own + 1).tolist())
            field.setString(limit, "F", f"{lengths[own].max():.12f} + {_GROWTH} * F{distance}")
            limits.append(limit)
        field.setNumbers(least := field.add("Min"), "FieldsList", limits)
        field.setAsBackgroundMesh(least)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)

    def triangulate(self, size: float) -> Cells:
        """Mesh the inside with triangles of at most about this size, relative to the diameter."""
        edges, fractions = self._graded_cuts(size)
        loop_of = self._loop_of[edges]
        segments = np.column_stack([np.arange(len(edges)), _successors(loop_of)])
        starts = self._at(self._starts, edges, fractions)
        lengths = np.linalg.norm(starts[segments[:, 1]] - starts, axis=1)
        with gmsh_model() as gmsh:
            geo = gmsh.model.geo
            for tag, (x, y) in enumerate(starts.tolist(), 1):
                geo.addPoint(x, y, 0, tag=tag)
            for start, end in (segments + 1).tolist():
                geo.mesh.setTransfiniteCurve(geo.addLine(start, end, tag=start), 2)
            loops = [np.flatnonzero(loop_of == loop) + 1 for loop in range(loop_of[-1] + 1)]
            geo.addPlaneSurface([geo.addCurveLoop(lines.tolist()) for lines in loops])
            geo.synchronize()
            gmsh.option.setNumber("Mesh.MeshSizeMax", 1.2 * size)
            if (lengths < size / 4).sum() >= _MANY_SEGMENTS:
                self._grade_inwards(gmsh, lengths)
            else:
                self._grade_around_holes(gmsh, size)
            gmsh.model.mesh.generate(2)
            nodes = Nodes(gmsh)
            vertices, on_outline = nodes.simplices(2), nodes.simplices(0)[:, 0]
        points = self._origin + self._scale * nodes.points[:, :2]
        points[on_outline] = self._at(self._corners, edges, fractions)
        facet_labels = look_up(entities_of(vertices, 1), on_outline[segments], edges + 1, INTERIOR)
        outer = facet_labels != INTERIOR
        if outer.sum() != len(edges) or not np.array_equal(cells_per_facet(vertices), 2 - outer):
            raise InputError("gmsh could not mesh the polygon. Remove or widen its thinnest parts.")
        return Cells(points, vertices, np.zeros(len(vertices), np.int32), facet_labels)

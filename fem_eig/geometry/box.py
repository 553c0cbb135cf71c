"""Intervals, rectangles and boxes, and the radius of a ball."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_eig.errors import InputError, brief, integer, real
from fem_eig.geometry import reference
from fem_eig.geometry.domain import Domain, Groups, HasCondition, require_room_for_cells
from fem_eig.geometry.grid import INTERIOR, Cells, Grid
from fem_eig.geometry.periodicity import Periodicity, SidePair
from fem_eig.geometry.prepartitioned import grid_in_place
from fem_eig.runtime.parallel import Array, Comm

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
"""Their labels, and their numbers for users, are 1 to 6."""


def side_groups(dim: int) -> Groups:
    """Return the sides of a box as groups, by name and by number."""
    names: Groups = {name: frozenset({label}) for label, name in enumerate(SIDES[: 2 * dim], 1)}
    return names | {label: frozenset({label}) for label in range(1, 2 * dim + 1)}


class Box(Domain):
    """A product of intervals."""

    def __init__(self, comm: Comm, bounds: Array, cells: Any, size: Any) -> None:
        dim = len(bounds)
        super().__init__(comm, dim, bounds, {}, side_groups(dim))
        self.lengths = bounds[:, 1] - bounds[:, 0]
        self._cells: list[int] | None = None
        if cells is not None and size is not None:
            raise InputError("Give a box either cells or size, not both.")
        if size is not None:
            size = real("size", size, positive=True)
            self._cells = [math.ceil(min(float(length) / size, 1e30) - 1e-9) or 1 for length in self.lengths]
        elif cells is not None:
            counts = list(cells) if isinstance(cells, list | tuple | np.ndarray) else [cells] * dim
            if len(counts) != dim:
                raise InputError(f"cells needs one number for each of the {dim} ranges, not {brief(cells)}.")
            self._cells = [integer("cells", count) for count in counts]
        if self._cells is not None:
            require_room_for_cells(comm, math.factorial(dim) * math.prod(map(float, self._cells)))

    def divisions(self, cell_count: int) -> list[int]:
        """Return the boxes along each axis: the user's, or nearly cubic ones for `cell_count` simplices."""
        if self._cells is not None:
            return self._cells
        boxes, counts = cell_count / math.factorial(self.tdim), [1] * self.tdim
        # Shortest axis first, so that the others make up for its rounding.
        order = np.argsort(self.lengths)
        for done, axis in enumerate(order):
            ratios = self.lengths[axis] / self.lengths[order[done:]]
            ideal = (boxes * ratios.prod()) ** (1 / len(ratios))
            counts[axis] = max(2, round(ideal))
            boxes /= counts[axis]
        return counts

    def grid(self, cell_count: int, misfit: float) -> Grid:
        counts = self.divisions(cell_count)
        require_room_for_cells(self.comm, math.factorial(self.tdim) * math.prod(map(float, counts)))
        axes = [np.linspace(low, high, n + 1) for (low, high), n in zip(self.bounds, counts)]
        return product_grid(self.comm, axes)

    def make_periodic(self, has_condition: HasCondition) -> Periodicity:
        if self.angular_momentum is not None:
            return super().make_periodic(has_condition)
        periodic = has_condition(np.arange(1, 2 * self.gdim + 1), "periodic")
        for side in np.flatnonzero(periodic):
            if not periodic[side ^ 1]:
                raise InputError(
                    f"{SIDES[side]} is periodic but {SIDES[side ^ 1]} is not: make it both or neither."
                )
        pairs = [
            SidePair(frozenset({2 * axis + 1}), frozenset({2 * axis + 2}), shift)
            for axis, shift in enumerate(np.diag(self.lengths))
            if periodic[2 * axis]
        ]
        return Periodicity(pairs, self.bounds)


class Radial(Box):
    """The radius of a ball in 3-D. The origin is no boundary: the weight r^2 vanishes there."""

    def __init__(self, comm: Comm, radius: float, angular_momentum: int, cells: Any, size: Any) -> None:
        super().__init__(comm, np.array([[0.0, radius]]), cells, size)
        self.angular_momentum = angular_momentum
        self.boundaries = dict.fromkeys(("boundary", "xmax"), frozenset({2}))

    def grid(self, cell_count: int, misfit: float) -> Grid:
        grid = super().grid(cell_count, misfit)
        grid.facet_labels[grid.facet_labels == 1] = INTERIOR
        return grid


def product_grid(comm: Comm, axes: list[Array]) -> Grid:
    """Mesh the product of some divided intervals, each given by its ascending points. Collective."""
    return grid_in_place(comm, _own_block(comm, axes))


def _own_block(comm: Comm, axes: list[Array]) -> Cells:
    """Make this rank's block of boxes, each cut into simplices along its main diagonal. Collective."""
    dim, counts = len(axes), np.array([len(axis) - 1 for axis in axes])
    blocks = np.empty(dim, int)
    blocks[np.argsort(-counts, kind="stable")] = MPI.Compute_dims(comm.size, dim)
    cuts = [np.arange(parts + 1) * count // parts for parts, count in zip(blocks, counts)]
    position = np.unravel_index(comm.rank, blocks)
    first, last = (np.array([cut[p + end] for cut, p in zip(cuts, position)]) for end in (0, 1))
    boxes = np.indices(last - first).reshape(dim, -1).T + first

    # A point belongs to the block of the box above it, or of the last box.
    lattice = np.indices(last - first + 1).reshape(dim, -1) + first[:, None]
    owners, places = [], np.zeros(lattice.shape[1], np.int64)
    for index, cut, count in zip(lattice, cuts, counts):
        owner = np.searchsorted(cut, np.minimum(index, count - 1), side="right") - 1
        places = places * (cut[owner + 1] - cut[owner] + (cut[owner + 1] == count)) + index - cut[owner]
        owners.append(owner)
    ranks = np.ravel_multi_index(owners, blocks)
    own = lattice[:, ranks == comm.rank]
    numbers = np.cumsum([0, *comm.allgather(own.shape[1])])[ranks] + places
    points = np.column_stack([axis[index] for axis, index in zip(axes, own)])

    steps = np.eye(dim, dtype=int)[list(itertools.permutations(range(dim)))]
    paths = np.concatenate([np.zeros_like(steps[:, :1]), steps.cumsum(axis=1)], axis=1)
    strides = np.append(np.cumprod((last - first + 1)[:0:-1])[::-1], 1)
    vertices = numbers[((boxes - first) @ strides)[:, None, None] + paths @ strides]

    facet_labels = np.full(vertices.shape, INTERIOR, np.int32)
    facets = paths[:, reference.entities(dim, dim - 1)]
    for axis, end in np.ndindex(dim, 2):
        simplex, facet = np.nonzero((facets[..., axis] == end).all(axis=2))
        outer = np.flatnonzero(boxes[:, axis] == end * (counts[axis] - 1))
        facet_labels[outer[:, None], simplex, facet] = 2 * axis + end + 1

    vertices, facet_labels = vertices.reshape(-1, dim + 1), facet_labels.reshape(-1, dim + 1)
    return Cells(points, vertices, np.zeros(len(vertices), np.int32), facet_labels)


def box(
    ranges: Sequence[Sequence[float]],
    cells: int | Sequence[int] | None = None,
    *,
    size: float | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """An interval, rectangle or box, with sides xmin, xmax, ymin, ymax, zmin and zmax.

    Args:
        ranges: One to three pairs [low, high].
        cells: Boxes along each axis of the first mesh; each is split into simplices.
        size: Instead, their largest side. With neither, the solver chooses.
        comm: The ranks that share the problem.
    """
    pairs = np.array(ranges, dtype=object)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not 1 <= len(pairs) <= 3:
        raise InputError(f"box needs one to three ranges, such as [[0, 1], [0, 2]], not {brief(ranges)}.")
    bounds = np.array([[real("Each end of a box's range", end) for end in pair] for pair in pairs])
    for low, high in bounds.tolist():
        if not (high - low > 1e-9 * max(abs(low), abs(high)) and 1e-50 < high - low < 1e50):
            raise InputError(
                f"The box's range [{low:g}, {high:g}] is empty, reversed or beyond floating point: "
                "give [low, high], with low clearly below high."
            )
    return Box(comm, bounds, cells, size)


def radial(
    radius: float,
    l: int = 0,  # noqa: E741
    cells: int | Sequence[int] | None = None,
    *,
    size: float | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """A ball in 3-D with coefficients that depend on r alone, reduced to r at angular momentum l.

    The modes are the radial factors R(r), orthonormal with the weight r^2. The sphere is named
    "boundary". The other arguments are those of `box`.
    """
    return Radial(comm, real("radius", radius, positive=True), integer("l", l, least=0), cells, size)

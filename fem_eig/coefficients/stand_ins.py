"""Polynomials on each cell that stand in for `Data` in the forms, and how far they are from it.

The solver sees only the stand-in c_h of a coefficient c, so every method and element takes it as it takes a
user's Function. To first order, the difference moves an eigenvalue by the integral of (c - c_h) u^2, or of
(c - c_h) |grad u|^2. `measure_misfit` bounds the integral of |c - c_h| on each cell by sampling, and the
adaptive loop puts that into the error bars.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fem_eig.coefficients.data import Data
from fem_eig.coefficients.location import CellFinder
from fem_eig.coefficients.sampling import Sampler, can_evaluate, discontinuous_space, evaluate
from fem_eig.coefficients.trees import Expr, nodes
from fem_eig.errors import InputError
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid, chunks
from fem_eig.runtime.parallel import Array, Comm, allreduce, collective, global_any, global_max

_DEGREE = {1: 12, 2: 8, 3: 6}
"""By dimension. The misfit falls as h^(degree + 1) and the elements' error as h^(2 p), so it is well above
the usual p; in 3-D that already takes 84 numbers for each cell."""
_RULE = {1: 39, 2: 20, 3: 15}
"""The degree of the projection's quadrature. Its weights are positive, and it has over 1.5 points for each
unknown, so that a fit cannot follow a jump by passing through all of them."""
_RINGING = 0.05
"""A fit that misses a sample by this share of their range is no approximation, and may overshoot."""
_SCAN = {1: 2**17, 2: 2**18, 3: 2**19}
"""How many points scan the whole domain for narrow features. On first meshes of the unit box, the widest gap
between them measures 1/75,000, 1/166 and 1/31. Halving that would cost 2^dimension times as many."""
_LEAST_POINTS = {1: 64, 2: 128, 3: 256}
"""Of the scan in each cell, however small: about three for each unknown of a stand-in, or more."""
_BLOCK = 2048
"""The most points of a cell that are sampled at once, which bounds the size of the basis's table."""
_LAYERS = 16.0 ** -np.arange(1, 11)
"""Barycentric distances from each facet. A jump nearer to the facet than the last moves no digit."""


class StandIn(fem.Function):
    """The L2 projection of data onto discontinuous polynomials. Making one is collective.

    Where the projection rings, as at a jump, the cell's mean takes its place: an overshoot of the potential
    could bind false states. Data that is not negative gets a stand-in that is not negative either.

    Args:
        data: What it stands for.
        grid: The mesh.
        support: Flags the cells on which the data is needed. Elsewhere both count as zero.

    Raises:
        InputError: If the data has no finite value at a point of those cells.
    """

    def __init__(self, data: Data, grid: Grid, support: Array) -> None:
        V = discontinuous_space(grid, _DEGREE[grid.tdim], data.shape)
        super().__init__(V)
        self.data, self._grid, self._support = data, grid, support
        X, projection, at_samples, at_lattice = _tabulate_projection(grid.tdim)
        weights = reference.quadrature(grid.tdim, _RULE[grid.tdim])[1]
        for cells in _split_in_step(grid.comm, np.flatnonzero(support), len(X)):
            values = self.sample_data(cells, grid.points(X, cells), must_be_finite=True)
            values = values.reshape(len(cells), len(X), V.dofmap.bs)
            least, most = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
            mean = least + weights[None] @ (values - least) / weights.sum()  # Exact for a constant.
            variation = projection @ (values - mean)
            misses = np.abs(at_samples @ variation + mean - values).max(axis=1, keepdims=True)
            variation *= misses <= _RINGING * (most - least)
            # Lift a fit that dips below zero, by at most twice its dip, which is within its error anyway.
            bottom = mean + (at_lattice @ variation).min(axis=1, keepdims=True)
            mean += np.where((least >= 0) & (bottom < 0), np.minimum(-bottom, least) - bottom, 0)
            self.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[cells]] = mean + variation

    def sample_data(self, cells: Array, points: Array, must_be_finite: bool) -> Array:
        """Return the data (cell, point, *shape) at points (cell, point, gdim) of some cells. Collective."""
        values, inside = np.zeros((*points.shape[:2], *self.data.shape)), self._support[cells]
        values[inside] = self.data(points[inside].reshape(-1, points.shape[2])).reshape(values[inside].shape)
        with collective(self._grid.comm):
            if must_be_finite and not np.isfinite(values).all():
                cell, point = np.argwhere(~np.isfinite(values))[0, :2]
                position = ", ".join(f"{x:.6g}" for x in points[cell, point])
                raise InputError(f"{self.data.what} has no finite value at ({position}). {self.data.cure}")
        return values


@functools.cache
def _tabulate_projection(tdim: int) -> tuple[Array, Array, Array, Array]:
    """The sample points, the matrix from values there to dofs, and the basis there and on a fine lattice."""
    element, (X, weights) = reference.lagrange(tdim, _DEGREE[tdim]), reference.quadrature(tdim, _RULE[tdim])
    phi, roots = reference.basis(element, X), np.sqrt(weights)
    lattice = reference.lattice(tdim, 100 if tdim == 1 else 2 * _DEGREE[tdim])
    return X, np.linalg.pinv(roots[:, None] * phi) * roots, phi, reference.basis(element, lattice)


def _split_in_step(comm: Comm, rows: Array, width: int) -> list[Array]:
    """Cut rows into chunks, as many on each rank, since sampling each of them is collective."""
    return np.array_split(rows, max(comm.allgather(len(chunks(len(rows), width)))))


def find_stand_ins(expression: Expr) -> list[StandIn]:
    """Return the stand-ins in an expression, in the same order on every rank. Not collective."""
    return sorted((node for node in nodes(expression) if isinstance(node, StandIn)), key=StandIn.count)


def sample_exactly(expression: Expr, grid: Grid, X: Array, cells: Array, must_be_finite: bool) -> Array:
    """Sample as `Sampler` does, but with the data in place of each stand-in. Collective.

    Args:
        expression: A scalar that `can_evaluate` accepts.
        grid: The mesh.
        X: (point, tdim), or (cell, point, tdim), in the reference cell.
        cells: (cell,): local numbers, with any repeats.
        must_be_finite: Whether to raise InputError where the data is not.

    Returns:
        (cell, point).
    """
    sample = Sampler(grid, X, cells)
    exact = {
        each: each.sample_data(cells, sample.points, must_be_finite) for each in find_stand_ins(expression)
    }
    return evaluate(
        expression, sample.points, lambda f: exact[f] if f in exact else sample.function_values(f)
    )


@dataclass
class Misfit:
    """How far a coefficient c_h, made of stand-ins, is from the true c. Each array is (cell,).

    Attributes:
        integrals: Of |c - c_h|.
        peaks: The largest |c - c_h|.
        unseen: By how much that exceeds the whole range of c_h, so that c_h lacks some feature altogether.
            It is zero once the cell is as small as any feature that the samples are meant to find.
        sizes: The integrals of |c_h|.
    """

    integrals: Array
    peaks: Array
    unseen: Array
    sizes: Array


class _Batch(NamedTuple):
    """Some of the samples.

    Attributes:
        cells: (cell,): local numbers, with any repeats.
        X: (point, tdim) or (cell, point, tdim): the reference points.
        weights: (cell, point), or what broadcasts to that: the volumes that they stand for.
        detail: The volume of the least feature that they are meant to find. None for points so near to a
            facet that they may be rounded across it, or onto a pole.
    """

    cells: Array
    X: Array
    weights: Array
    detail: Array | float | None


def measure_misfit(expression: Expr, grid: Grid, is_stiffness: bool) -> Misfit:
    """Compare a coefficient that holds stand-ins with the true one. Collective.

    The points are those of an even scan, layers along each facet, and the data's own witnesses.

    Args:
        expression: The scalar coefficient.
        grid: Its mesh.
        is_stiffness: Whether it multiplies a squared derivative. The flux then crosses a soft layer
            unchanged, which multiplies the effect by c_h / c; so does the misfit, where that exceeds 1.

    Raises:
        InputError: If the data is differentiated, or has no finite value somewhere.
    """
    data = [each.data for each in find_stand_ins(expression)]
    if not can_evaluate(expression):
        raise InputError(
            f"With tol, {data[0].what} cannot hold both a derivative and data from another mesh. Interpolate "
            "the derivative into a DG space on its Function's own mesh, and use that."
        )
    X, weights = reference.quadrature(grid.tdim, 7 + 2 * (grid.tdim == 3))
    misfit, ranges = Misfit(*np.zeros((4, grid.num_cells))), np.zeros(grid.num_cells)
    for run in chunks(grid.num_cells, len(X)):
        values = Sampler(grid, X, run)(expression)
        ranges[run] = np.ptp(values, axis=1)
        misfit.sizes[run] = np.abs(values) @ weights / weights.sum() * grid.volumes[run]
    detail = float(allreduce(grid.comm, grid.volumes.sum())) / _SCAN[grid.tdim]
    counts = grid.volumes / detail * any(each.is_opaque for each in data)
    counts = 2 ** np.ceil(np.log2(counts.clip(_LEAST_POINTS[grid.tdim])))
    for batches in (
        _scan(grid, counts, detail),
        _line_facets(grid),
        *(_place_witnesses(grid, d, counts, detail) for d in data),
    ):
        for cells, X, weights, least in batches:
            exact = sample_exactly(expression, grid, X, cells, must_be_finite=least is not None)
            approximate = Sampler(grid, X, cells)(expression)
            with np.errstate(all="ignore"):
                errors = np.abs(exact - approximate)
                if is_stiffness:
                    errors *= np.abs(approximate / exact).clip(1, 1 / np.finfo(float).eps)
            errors[~np.isfinite(errors)] = (
                0  # At a pole of the expression itself, which has its own estimate.
            )
            np.add.at(misfit.integrals, cells, (weights * errors).sum(axis=1))
            if least is not None:
                peaks = errors.max(axis=1)
                np.maximum.at(misfit.peaks, cells, peaks)
                np.maximum.at(misfit.unseen, cells, (peaks - ranges[cells]) * (grid.volumes[cells] > least))
    return misfit


def _spread_evenly(tdim: int, start: int, stop: int) -> Array:
    """A part of a sequence of points in the reference cell, each beginning of which fills it evenly.

    It is Kronecker's sequence n (1/g, 1/g^2, ...) mod 1 with g^(tdim + 1) = g + 1. Sorting the coordinates
    folds the cube onto a simplex, and keeps the density even.
    """
    g = max(np.roots([1, *[0] * (tdim - 1), -1, -1]).real)
    cube = (0.5 + np.arange(start + 1, stop + 1)[:, None] / g ** np.arange(1, tdim + 1)) % 1
    return np.diff(np.sort(cube, axis=1), axis=1, prepend=0)


def _scan(grid: Grid, counts: Array, detail: float) -> Iterator[_Batch]:
    """Evenly spread points, as many in each cell as `counts` says. Those are powers of two."""
    start, stop, most = 0, _LEAST_POINTS[grid.tdim], global_max(grid.comm, counts)
    while start < most:
        X = _spread_evenly(grid.tdim, start, stop)
        for cells in _split_in_step(grid.comm, np.flatnonzero(counts > start), len(X)):
            yield _Batch(cells, X, (grid.volumes / counts)[cells, None], detail)
        start, stop = stop, stop + min(stop, _BLOCK)


def _line_facets(grid: Grid) -> Iterator[_Batch]:
    """Points ever closer to each facet, for a jump that runs along it, outside the scan's last points.

    Each layer stands for all the volume up to the layer before, which errs on the safe side.
    """
    tdim = grid.tdim
    on_facet = reference.barycentric(reference.quadrature(tdim - 1, 2)[0]) if tdim > 1 else np.ones((1, 1))
    vertices = reference.vertices(tdim)
    feet, apexes = (
        on_facet @ vertices[reference.entities(tdim, tdim - 1)],
        vertices[reference.opposite_vertices(tdim)],
    )
    X = feet + _LAYERS[1:, None, None, None] * (apexes[:, None] - feet)
    shares = np.repeat(_LAYERS[:-1] * tdim / len(on_facet), math.prod(feet.shape[:2]))
    for cells in _split_in_step(grid.comm, np.arange(grid.num_cells), len(shares)):
        yield _Batch(cells, X.reshape(-1, tdim), grid.volumes[cells, None] * shares, None)


def _place_witnesses(grid: Grid, data: Data, counts: Array, detail: float) -> Iterator[_Batch]:
    """The data's witnesses, on the ranks of their cells, where they are closer than the scan's points."""
    points, volumes = data.witnesses()
    spacings = (grid.volumes / counts).clip(detail)
    # Evenly spread points are no lattice: it takes several for each of a lattice's to leave no gap.
    is_fine = volumes < 4 * global_max(grid.comm, spacings)
    if not global_any(grid.comm, is_fine):
        return
    finder, points, volumes = CellFinder(grid, 1e-9), points[is_fine], volumes[is_fine]
    rows, route = finder.route(points)
    places, volumes = finder.find(route.there(points[rows])), route.there(volumes[rows])
    # One on a facet may belong to the other side of a jump. The layers along the facets cover those.
    kept = np.flatnonzero((places.depths > 1e-6) & (volumes[places.rows] < 4 * spacings[places.cells]))
    for run in _split_in_step(grid.comm, kept, math.comb(_DEGREE[grid.tdim] + grid.tdim, grid.tdim)):
        own = volumes[places.rows[run]]
        yield _Batch(places.cells[run], places.X[run, None], own[:, None], own)

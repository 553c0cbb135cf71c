"""Domains that we mesh ourselves: choosing the cell size and the degree of the curved cells."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from fem_eig.geometry import reference
from fem_eig.geometry.curving import (
    MAX_GEOMETRY_DEGREE,
    STRAIGHT,
    Carriers,
    Projection,
    bend,
    distortions,
    misfits,
)
from fem_eig.geometry.domain import Domain, require_room_for_cells
from fem_eig.geometry.grid import INTERIOR, Cells, Grid, build_grid, share_from_root
from fem_eig.geometry.incidence import entities_of, identify, look_up
from fem_eig.geometry.refinement import refine_uniformly
from fem_eig.runtime.parallel import Array, collective

_CELL_VOLUMES = {1: 1.0, 2: 0.4, 3: 0.2}
"""Of gmsh's typical cell at size 1."""

_MOST_ON_ONE_RANK = 200_000
"""A mesh of more cells is made coarser, and then refined by all ranks."""
_LEAST_JACOBIAN = 0.1
"""Of a curved cell, over the straight one's. It is only sampled, so it needs a margin above zero."""
_ATTEMPTS = 5
"""Meshes to try, if cells fold or fit badly. The last has cells a third as large as the first."""
_SHRINK = 0.75
"""The ratio of their cell sizes, which about doubles the number of cells each time."""
_MOST_GROWTH = 8
"""How many times more cells a smaller misfit is worth."""


@dataclass
class Draft:
    """Straight cells, and the curves and surfaces that they stand for, if any."""

    cells: Cells
    carriers: Carriers | None = None
    project: Projection | None = None


@dataclass
class _Fit:
    """Curved cells, and why a finer draft might be better."""

    cells: Cells
    folded: bool = False
    """Whether some cells were left straight because they would have folded."""
    too_coarse: bool = False
    """Whether the misfit is above the target, and above rounding."""


class MeshedDomain(Domain):
    """A shape that rank 0 meshes on request."""

    size: float | None = None
    """The user's cell size."""
    has_own_sizes = False
    """Whether the shape sets cell sizes too, so that asking for larger cells may not give them."""
    volume: float
    """Roughly; relative to the cube on the bounding box's diameter."""

    @abstractmethod
    def draft(self, size: float, shrink: float) -> Draft:
        """Mesh the shape with straight cells. Only rank 0 calls this.

        Args:
            size: The largest cell size, relative to the diameter. Small features may get smaller cells.
            shrink: A factor on all cell sizes, the shape's own too.
        """

    def _first_cells(self, size: float, misfit: float) -> Cells:
        """Mesh ever finer until no cell folds and the misfit is met, or until that stops paying."""
        fits = [_fit(self.draft(size, 1), misfit)]
        while len(fits) < _ATTEMPTS and (fits[-1].folded or (fits[-1].too_coarse and self.size is None)):
            draft = self.draft(size, _SHRINK ** len(fits))
            if len(draft.cells.vertices) > _MOST_GROWTH * max(len(fits[0].cells.vertices), 100):
                break
            fits.append(_fit(draft, misfit))
            if len(fits) > 2 and fits[-1].cells.misfit > fits[0].cells.misfit / 2:
                break
        least = min(fit.cells.misfit for fit in fits)
        return next(
            fit.cells for fit in fits if fit.cells.misfit <= (misfit if least <= misfit else 2 * least)
        )

    def grid(self, cell_count: int, misfit: float) -> Grid:
        unit_cells = self.volume / _CELL_VOLUMES[self.tdim]
        if self.size is None:
            size = (unit_cells / max(cell_count, 1)) ** (1 / self.tdim)
        else:
            size = min(max(self.size / self.diameter, 1e-30), 1)
        require_room_for_cells(self.comm, unit_cells / size**self.tdim)
        excess = 1 if self.has_own_sizes else max(1, unit_cells / size**self.tdim / _MOST_ON_ONE_RANK)
        halvings = math.ceil(math.log2(excess) / self.tdim)
        with collective(self.comm):
            cells = self._first_cells(size * 2**halvings, misfit) if self.comm.rank == 0 else None
        grid = refine_uniformly(build_grid(self.comm, share_from_root(self.comm, cells)), halvings)
        grid.origin = None
        return grid


def _fit(draft: Draft, target: float) -> _Fit:
    """Curve the cells, at the lowest geometry degree that meets a target misfit, or else at the best one."""
    if draft.carriers is None or draft.project is None:
        return _Fit(draft.cells)
    cells, carriers = _separate_curved_facets(draft.cells, draft.carriers)
    tdim, corners = max(carriers) + 1, cells.points[cells.vertices]
    bent = np.flatnonzero((np.hstack(list(carriers.values())) != STRAIGHT).any(axis=1))
    carriers = {dim: on[bent] for dim, on in carriers.items()}
    rounding = 2e-15 * np.abs(corners).max() / np.ptp(corners[bent], axis=1).max(axis=1).min()
    trials: list[tuple[float, int, Array]] = []
    for degree in range(1, MAX_GEOMETRY_DEGREE + 1):
        nodes = bend(corners[bent], 1, carriers, draft.project, degree)
        misfit = float(misfits(nodes, degree, carriers, draft.project).max())
        trials.append((misfit, degree, nodes))
        # An apex or a spline's knots stall the convergence.
        if misfit <= max(target, rounding) or (degree > 3 and misfit > trials[-4][0] / 2):
            break
    misfit, degree, nodes = min(trials, key=lambda trial: trial[:2])
    followed = carriers
    while (folded := ~(distortions(nodes, degree, tdim) > _LEAST_JACOBIAN)).any():
        followed = _straighten(cells.vertices[bent], followed, folded)
        nodes = bend(corners[bent], 1, followed, draft.project, degree)
    if followed is not carriers:
        misfit = float(misfits(nodes, degree, carriers, draft.project).max())
    cells = replace(cells, misfit=misfit)
    if degree > 1:
        cells.nodes = reference.barycentric(reference.lagrange(tdim, degree).points) @ corners
        cells.nodes[bent] = nodes
    return _Fit(cells, followed is not carriers, misfit > max(target, 4 * rounding))


def _straighten(vertices: Array, carriers: Carriers, flagged: Array) -> Carriers:
    """Leave the flagged cells' edges and faces straight, in their neighbours too."""
    numbers = {dim: identify(entities_of(vertices, dim)) for dim in carriers}
    return {
        dim: np.where(np.isin(each, each[flagged]), STRAIGHT, carriers[dim]) for dim, each in numbers.items()
    }


def _separate_curved_facets(cells: Cells, carriers: Carriers) -> tuple[Cells, Carriers]:
    """Split at its centre each cell with two curved facets: where they meet smoothly it would be flat."""
    tdim = max(carriers) + 1
    crowded = (carriers[tdim - 1] != STRAIGHT).sum(axis=1) > 1
    if not crowded.any():
        return cells, carriers
    parents = cells.vertices[crowded]
    centres = len(cells.points) + np.arange(len(parents))
    children = np.where(np.eye(tdim + 1, dtype=bool), centres[:, None, None], parents[:, None])
    vertices = np.concatenate([cells.vertices[~crowded], children.reshape(-1, tdim + 1)])

    def inherited(values: Array, dim: int, default: int) -> Array:
        keys = entities_of(cells.vertices, dim).reshape(-1, dim + 1)
        return look_up(entities_of(vertices, dim), keys, values.ravel(), default)

    separated = Cells(
        np.concatenate([cells.points, cells.points[parents].mean(axis=1)]),
        vertices,
        np.concatenate([cells.cell_labels[~crowded], cells.cell_labels[crowded].repeat(tdim + 1)]),
        inherited(cells.facet_labels, tdim - 1, INTERIOR),
    )
    return separated, {dim: inherited(on, dim, STRAIGHT) for dim, on in carriers.items()}

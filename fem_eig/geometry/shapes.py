"""Polygons with holes, and balls."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_eig.errors import InputError, brief, integer, real
from fem_eig.geometry.box import Box
from fem_eig.geometry.curving import STRAIGHT
from fem_eig.geometry.domain import Domain, Groups
from fem_eig.geometry.drafts import Draft
from fem_eig.geometry.gmsh_model import Nodes, gmsh_model
from fem_eig.geometry.grid import INTERIOR, Cells
from fem_eig.geometry.incidence import cells_per_facet, entities_of, look_up, without_unused
from fem_eig.geometry.meshing import MeshedDomain
from fem_eig.geometry.outline import Outline
from fem_eig.runtime.parallel import Array, Comm


class Polygon(MeshedDomain):
    """The inside of a closed line, less its holes."""

    def __init__(self, comm: Comm, loops: list[Array], size: float | None) -> None:
        names = [f"edge{number}" for number in range(1, len(loops[0]) + 1)]
        whole: Groups = {number: frozenset({number}) for number in range(1, len(names) + 1)}
        for hole, loop in enumerate(loops[1:], 1):
            whole[f"hole{hole}"] = frozenset(range(len(names) + 1, len(names) + len(loop) + 1))
            names += [f"hole{hole}-edge{number}" for number in range(1, len(loop) + 1)]
        sides: Groups = {name: frozenset({label}) for label, name in enumerate(names, 1)}
        bounds = np.column_stack([loops[0].min(axis=0), loops[0].max(axis=0)])
        super().__init__(comm, 2, bounds, {}, sides | whole)
        if not max(1e-50, 1e-9 * np.abs(bounds).max()) < self.diameter < 1e50:
            raise InputError(
                "The polygon has no area, or its size is beyond floating point. Give distinct vertices, "
                "in other units or nearer to the origin."
            )
        self._outline = Outline(loops, names)
        self.size, self.volume = size, self._outline.area

    def draft(self, size: float, misfit: float) -> Draft:
        return Draft(self._outline.triangulate(size))


class Ball(MeshedDomain):
    """A disc or a ball about the origin."""

    def __init__(self, comm: Comm, radius: float, dim: int, size: float | None) -> None:
        super().__init__(comm, dim, np.tile([-radius, radius], (dim, 1)), {}, {"boundary": frozenset({1})})
        self._radius = radius
        self.size, self.volume = size, (math.pi if dim == 2 else 4 * math.pi / 3) / (4 * dim) ** (dim / 2)

    def draft(self, size: float, misfit: float) -> Draft:
        return self._draft(min(round(size * 2 * math.sqrt(self.tdim), 10), 0.7))

    def _draft(self, size: float) -> Draft:
        """Mesh at a size relative to the radius. A finer draft has about twice the cells."""
        dim = self.tdim
        with gmsh_model() as gmsh:
            if dim == 2:
                gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
            else:
                gmsh.model.occ.addSphere(0, 0, 0, 1)
            gmsh.model.occ.synchronize()
            for option in ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax"):
                gmsh.option.setNumber(option, size)
            gmsh.model.mesh.generate(dim)
            nodes = Nodes(gmsh)
            points, vertices = without_unused(self._radius * nodes.points[:, :dim], nodes.simplices(dim))
        outer = cells_per_facet(vertices) == 1
        facets = entities_of(vertices, dim - 1)[outer]
        points[facets] = self._project(points[facets], facets)
        carriers = {dim - 1: np.where(outer, 0, STRAIGHT)}
        if dim == 3:
            edges = entities_of(facets, 1).reshape(-1, 2)
            carriers[1] = look_up(entities_of(vertices, 1), edges, np.zeros(len(edges), int), STRAIGHT)
        cells = Cells(points, vertices, np.zeros(len(vertices), np.int32), np.where(outer, 1, INTERIOR))
        return Draft(cells, carriers, self._project, lambda _: self._draft(0.75 * size))

    def _project(self, points: Array, _carriers: Array) -> Array:
        return points * (self._radius / np.linalg.norm(points, axis=-1, keepdims=True))


def _loop(what: str, vertices: Any) -> Array:
    try:
        pairs = np.array(vertices, dtype=object)
    except ValueError:
        pairs = np.array(None)
    if pairs.ndim == 2 and pairs.shape[1] == 2 and len(pairs) >= 3:
        loop = np.array([[real(f"Each coordinate of {what}", x) for x in pair] for pair in pairs])
        if np.abs(loop[-1] - loop[0]).max() <= 1e-12 * np.ptp(loop, axis=0).max():
            loop = loop[:-1]
        if len(loop) >= 3:
            return loop
    raise InputError(
        f"{what.capitalize()} needs at least three distinct vertices [x, y], such as "
        f"[[0, 0], [1, 0], [0, 1]], not {brief(vertices)}."
    )


def polygon(
    vertices: Sequence[Sequence[float]],
    holes: Iterable[Sequence[Sequence[float]]] = (),
    *,
    size: float | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """A polygon, with sides edge1 (first to second vertex), edge2, ..., also known as 1, 2, ...

    Args:
        vertices: Pairs [x, y] in order around it, in either direction.
        holes: The vertices of each hole. The first is named hole1, and its sides hole1-edge1, ...
        size: The cell size of the first mesh. Without it, the solver chooses.
        comm: The ranks that share the problem.
    """
    if not isinstance(holes, Iterable):
        raise InputError(f"holes must be a list of polygons, not {brief(holes)}.")
    loops = [_loop("a polygon", vertices), *(_loop("each hole in the list", hole) for hole in holes)]
    return Polygon(comm, loops, None if size is None else real("size", size, positive=True))


def ball(
    radius: float = 1, dim: int = 2, *, size: float | None = None, comm: Comm = MPI.COMM_WORLD
) -> Domain:
    """An interval, disc or ball about the origin, whose boundary is named "boundary".

    Args:
        radius: Its radius.
        dim: 1, 2 or 3.
        size: The cell size of the first mesh. Without it, the solver chooses.
        comm: The ranks that share the problem.
    """
    radius, dim = real("radius", radius, positive=True), integer("dim", dim, most=3)
    if not 1e-50 < radius < 1e50:
        raise InputError(f"A radius of {radius:g} is beyond floating point. Use other units.")
    if dim > 1:
        return Ball(comm, radius, dim, None if size is None else real("size", size, positive=True))
    interval = Box(comm, np.array([[-radius, radius]]), None, size)
    interval.boundaries = {"boundary": frozenset({1, 2})} | interval.boundaries
    return interval

"""CAD files as domains, which gmsh meshes on request and whose curved faces the cells follow."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_eig.errors import InputError
from fem_eig.formats.assembly import Model, assemble
from fem_eig.formats.cad_import import load_script, load_shapes
from fem_eig.formats.contents import Block, Contents, naming
from fem_eig.formats.gmsh_files import Entity, entity_blocks, numbered
from fem_eig.formats.nearest import Projector
from fem_eig.formats.seams import seam_warnings
from fem_eig.formats.splitting import split_facets
from fem_eig.formats.worker import Worker, WorkerError
from fem_eig.geometry.curving import STRAIGHT, Carriers
from fem_eig.geometry.gmsh_model import Nodes
from fem_eig.geometry.grid import Grid, build_grid
from fem_eig.geometry.incidence import entities_of, look_up
from fem_eig.geometry.meshed import Draft, MeshedDomain
from fem_eig.runtime.parallel import Array, Comm, collective

CAD_SUFFIXES = (".geo", ".step", ".stp", ".brep", ".brp")

_MESHING_SECONDS = 900.0
_CELLS_PER_TURN = 12
_LEAST_SIZE = 1e-3
_SURVEY_SIZE = 0.25
"""Of the mesh that is made on reading, relative to the diameter."""


class CadDomain(MeshedDomain):
    """The shape in a .geo, STEP or BREP file. Rank 0 keeps it open in a worker."""

    def __init__(self, comm: Comm, file: Path, size: float | None) -> None:
        self._file = file
        with collective(comm):
            if comm.rank == 0:
                with _refusing():
                    self._mesher = _Mesher(file, size)
                    survey = self._mesher.survey()
        bounds, self.volume, self.has_own_sizes, model = comm.bcast(survey if comm.rank == 0 else None)
        super().__init__(comm, len(bounds), bounds, model.regions, model.boundaries)
        self.interior_groups, self.doubts = model.interior, model.doubts
        self.size = self.diameter if size is None and self.has_own_sizes else size

    def draft(self, size: float, shrink: float) -> Draft:
        with _refusing():
            return self._mesher.draft(size * self.diameter, shrink)

    def grid(self, cell_count: int, misfit: float) -> Grid:
        with naming(self._file):
            return super().grid(cell_count, misfit)


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except WorkerError as error:
        raise InputError(
            f"gmsh cannot mesh it ({error}). Repair the geometry, or try another size."
        ) from None


class _Mesher:
    """One model in gmsh."""

    def __init__(self, file: Path, size: float | None) -> None:
        worker = Worker()
        self._gmsh = gmsh = worker.fresh_gmsh()
        worker.seconds = _MESHING_SECONDS
        is_script = file.suffix.lower() == ".geo"
        self._groups, self._doubts = (load_script if is_script else load_shapes)(gmsh, file)
        self._tdim = gmsh.model.getDimension()
        if self._tdim < 1:
            raise InputError(
                "It defines no curve, surface or volume. Check that it is the right file, and whole."
            )
        kinds = {entity: gmsh.model.getType(*entity) for entity in gmsh.model.getEntities()}
        # Highest dimension first: gmsh clears meshes only so, and curves must claim their edges last.
        self._remeshable = [entity for entity in reversed(kinds) if not kinds[entity].startswith("Discrete")]
        self._carriers = [entity for entity in self._remeshable if 0 < entity[0] < self._tdim]
        self._curved = {entity for entity in self._carriers if kinds[entity] not in ("Line", "Plane")}
        self._largest, self._factor = (
            gmsh.option.getNumber(f"Mesh.MeshSize{end}") for end in ("Max", "Factor")
        )
        self._has_sizes = is_script and self._sets_sizes()
        self._size = size
        self._diameter = math.dist(*np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)))
        gmsh.option.setNumber("Mesh.ElementOrder", 1)
        if not self._has_sizes and not gmsh.option.getNumber("Mesh.MeshSizeFromCurvature"):
            gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", _CELLS_PER_TURN)
            gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-5)
            if not gmsh.option.getNumber("Mesh.MeshSizeMin"):
                # The curvature has no bound at the tip of a cone.
                least = min(_LEAST_SIZE * self._diameter, size or math.inf)
                gmsh.option.setNumber("Mesh.MeshSizeMin", least)
        self._last: tuple[Any, Any] = (None, None)

    def _sets_sizes(self) -> bool:
        mesh = self._gmsh.model.mesh
        at_points = mesh.getSizes(self._gmsh.model.getEntities(0))
        return bool(
            self._largest < 1e22 or np.any((at_points > 0) & (at_points < 1e22)) or len(mesh.field.list())
        )

    def survey(self) -> tuple[Array, float, bool, Model]:
        """The bounds, the relative volume, whether the file sets sizes, and the model without its cells."""
        model, _ = self._mesh(_SURVEY_SIZE * self._diameter, 1)
        grid = build_grid(MPI.COMM_SELF, replace(model.cells, nodes=None))
        corners = grid.corners().reshape(-1, self._tdim)
        bounds = np.array([corners.min(axis=0), corners.max(axis=0)])
        if self._curved and not model.frame.is_tilted:
            boxes = [self._gmsh.model.getBoundingBox(*entity) for entity in self._curved]
            reach = model.frame.flatten(np.reshape(boxes, (-1, 3)))
            outer = np.array(
                [np.minimum(reach.min(axis=0), bounds[0]), np.maximum(reach.max(axis=0), bounds[1])]
            )
            # OpenCASCADE pads its boxes by 1e-7.
            bounds = np.where(np.abs(outer - bounds) > 3e-7, outer, bounds)
        volume = grid.volumes.sum() / math.dist(*bounds) ** self._tdim
        doubts = self._doubts + model.doubts + seam_warnings(grid)
        return bounds.T, volume, self._has_sizes, replace(model, cells=None, doubts=doubts)  # type: ignore[arg-type]

    def draft(self, size: float, shrink: float) -> Draft:
        model, blocks = self._mesh(size, shrink)
        cells, carriers = replace(model.cells, nodes=None), self._carriers_of(model.cells.vertices, blocks)
        if all((on == STRAIGHT).all() for on in carriers.values()):
            return Draft(model.cells)
        opencascade = set(self._gmsh.model.occ.getEntities())
        projectors = {
            number: Projector(self._gmsh, entity, entity in opencascade)
            for number, entity in enumerate(self._carriers)
            if entity in self._curved and blocks[entity]
        }

        def project(points: Array, on: Array) -> Array:
            nearest = model.frame.lift(points)
            with _refusing():
                for number in np.unique(on):
                    nearest[on == number] = projectors[number](nearest[on == number])
            return model.frame.flatten(nearest)

        return Draft(cells, carriers, project)

    def _mesh(self, size: float, shrink: float) -> tuple[Model, dict[Entity, list[Block]]]:
        gmsh = self._gmsh
        request = (
            self._largest if self._has_sizes and self._size is None else min(size, self._largest),
            shrink,
        )
        if request != self._last[0]:
            gmsh.option.setNumber("Mesh.MeshSizeMax", request[0])
            gmsh.option.setNumber("Mesh.MeshSizeFactor", self._factor * shrink)
            if self._remeshable:
                gmsh.model.mesh.clear(self._remeshable)
                gmsh.model.mesh.generate(self._tdim)
            nodes = Nodes(gmsh)
            blocks = entity_blocks(gmsh, nodes, lambda entity: self._groups.get(entity, frozenset()))
            if empty := [tag for (dim, tag), each in blocks.items() if dim == self._tdim and not each]:
                raise WorkerError(f"no cells in {numbered(self._tdim, empty)}")
            contents = Contents(nodes.points, [block for each in blocks.values() for block in each])
            self._last = request, (assemble(MPI.COMM_SELF, contents), blocks)
        return self._last[1]

    def _carriers_of(self, vertices: Array, blocks: dict[Entity, list[Block]]) -> Carriers:
        carriers = {}
        for dim in range(1, self._tdim):
            keys, values = [np.zeros((0, dim + 1), int)], [np.zeros(0, int)]
            for number, entity in enumerate(self._carriers):
                for block in blocks[entity] if entity[0] >= dim else []:
                    keys.append(entities_of(split_facets(block), dim).reshape(-1, dim + 1))
                    values.append(np.full(len(keys[-1]), number if entity in self._curved else STRAIGHT))
            carriers[dim] = look_up(
                entities_of(vertices, dim), np.concatenate(keys), np.concatenate(values), STRAIGHT
            )
        return carriers

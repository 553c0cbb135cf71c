"""CAD files as domains, which gmsh meshes on request and whose curved faces the cells follow."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_eig.errors import InputError
from fem_eig.formats.assembly import Model, assemble
from fem_eig.formats.cad_import import load_script, load_shapes
from fem_eig.formats.contents import Block, Contents, naming
from fem_eig.formats.gmsh_files import Entity, entity_blocks, numbered
from fem_eig.formats.projection import Projector
from fem_eig.formats.seams import seam_warnings
from fem_eig.formats.splitting import split_facets
from fem_eig.formats.worker import MESHING_SECONDS, Worker, WorkerError
from fem_eig.geometry import reference
from fem_eig.geometry.box import SIDES
from fem_eig.geometry.curving import STRAIGHT, Carriers
from fem_eig.geometry.domain import HasCondition
from fem_eig.geometry.drafts import Draft
from fem_eig.geometry.gmsh_model import Nodes
from fem_eig.geometry.grid import Grid, build_grid
from fem_eig.geometry.incidence import entities_of, look_up
from fem_eig.geometry.meshing import MeshedDomain
from fem_eig.geometry.periodicity import Periodicity, pair_sides
from fem_eig.runtime.parallel import Array, Comm, allgather, collective, on_root

CAD_SUFFIXES = (".geo", ".step", ".stp", ".brep", ".brp", ".iges", ".igs")

_CELLS_PER_TURN = {1: 12, 2: 12, 3: 6}
"""Around a circle, by dimension, where the file sets no sizes. Tetrahedra are dear, so they take the widest
arcs that polynomials still follow quickly, and are made smaller only where they fold."""
_MOST_PER_TURN = 48
"""Such chords stay within 0.2 % of the radius, and so clear a wall of that thickness."""
_GROWTH = 1.0
"""Of the cell size with the distance from a place that needs small cells: each layer doubles it."""
_SHRINK = 0.4
"""The new cell size where a cell folded or fitted badly, over its mean edge."""
_LEAST_SIZE = 1e-3
"""Relative to the diameter. It bounds the cells that the curvature asks for."""
_SURVEY_SIZE = 0.25
"""Of the mesh that is made on reading, relative to the diameter."""


class CadDomain(MeshedDomain):
    """The shape in a .geo, STEP, BREP or IGES file. Rank 0 keeps it open in a worker."""

    def __init__(self, comm: Comm, file: Path, size: float | None, dim: int | None) -> None:
        self._file = file
        self._periodicities: list[Periodicity] = []
        with collective(comm):
            if comm.rank == 0:
                with _refusing():
                    self._mesher = _Mesher(file, size, dim)
                    survey = self._mesher.survey()
        bounds, self.volume, self.has_own_sizes, model = comm.bcast(survey if comm.rank == 0 else None)
        super().__init__(comm, len(bounds), bounds, model.regions, model.boundaries)
        self.interior_groups, self.doubts = model.interior, model.doubts
        self.size = self.diameter if size is None and self.has_own_sizes else size

    def draft(self, size: float, misfit: float) -> Draft:
        return self._mesher.draft(size * self.diameter, misfit, np.zeros((0, 4)))

    def grid(self, cell_count: int, misfit: float) -> Grid:
        with naming(self._file):
            grid = super().grid(cell_count, misfit)
            for periodicity in self._periodicities:
                grid = periodicity.snap(grid)
            return grid

    def make_periodic(self, has_condition: HasCondition) -> Periodicity:
        grid = self.grid(1, np.inf)
        own = np.unique(grid.facet_labels[has_condition(grid.facet_labels, "periodic")])
        labels = np.unique(allgather(self.comm, own)).tolist()
        with naming(self._file), _refusing():
            corners = on_root(self.comm, lambda: {label: self._mesher.corners(label) for label in labels})
            periodicity = Periodicity(
                pair_sides(grid, corners, self.boundaries) if labels else [], self.bounds
            )
            on_root(self.comm, lambda: self._mesher.mesh_alike(periodicity))
        self._periodicities.append(periodicity)
        grid = self.grid(1, np.inf)
        periodicity.require_consistent(grid, has_condition(grid.facet_labels, "dirichlet"))
        return periodicity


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

    def __init__(self, file: Path, size: float | None, dim: int | None) -> None:
        self._worker = worker = Worker()
        self._gmsh = gmsh = worker.fresh_gmsh()
        worker.seconds = MESHING_SECONDS
        is_script = file.suffix.lower() == ".geo"
        self._groups, self._doubts = load_script(gmsh, file) if is_script else load_shapes(gmsh, file, dim)
        self._tdim = gmsh.model.getDimension()
        if self._tdim < 1:
            raise InputError(
                "It defines no curve, surface or volume. Check that it is the right file, and whole."
            )
        kinds = {entity: gmsh.model.getType(*entity) for entity in gmsh.model.getEntities()}
        # Highest dimension first: gmsh clears meshes only so, and curves must claim their edges last.
        self._remeshable = [entity for entity in reversed(kinds) if not kinds[entity].startswith("Discrete")]
        self._carriers = [entity for entity in self._remeshable if 0 < entity[0] < self._tdim]
        opencascade = set(gmsh.model.occ.getEntities())
        self._projectors = {
            entity: Projector(gmsh, entity, entity in opencascade)
            for entity in self._carriers
            if kinds[entity] not in ("Line", "Plane")
        }
        # Some exporters write every line and plane as a spline.
        self._curved = {entity for entity, projector in self._projectors.items() if not projector.is_flat}
        self._largest = gmsh.option.getNumber("Mesh.MeshSizeMax")
        self._has_sizes = is_script and self._sets_sizes()
        self._size = size
        self._diameter = math.dist(*np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)))
        gmsh.option.setNumber("Mesh.ElementOrder", 1)
        if not self._has_sizes and not gmsh.option.getNumber("Mesh.MeshSizeFromCurvature"):
            gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", _CELLS_PER_TURN[self._tdim])
            if self._tdim == 3:
                # Otherwise a small feature sets the size on every face and in every solid that it touches.
                gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
                # Points without a size ask for a tenth of the diameter. With curved faces, fewer cells fold.
                gmsh.option.setNumber("Mesh.MeshSizeFromPoints", int(bool(self._curved)))
            if not gmsh.option.getNumber("Mesh.MeshSizeMin"):
                # The curvature has no bound at the tip of a cone.
                least = min(_LEAST_SIZE * self._diameter, size or math.inf)
                gmsh.option.setNumber("Mesh.MeshSizeMin", least)
        self._request: tuple[float, bytes] | None = None
        """The size and the spots of the mesh that gmsh holds."""
        self._is_periodic = False

    def _sets_sizes(self) -> bool:
        mesh = self._gmsh.model.mesh
        at_points = mesh.getSizes(self._gmsh.model.getEntities(0))
        return bool(
            self._largest < 1e22 or np.any((at_points > 0) & (at_points < 1e22)) or len(mesh.field.list())
        )

    def survey(self) -> tuple[Array, float, bool, Model]:
        """Mesh coarsely, to learn the extent and the groups.

        Returns:
            The bounds (gdim, 2), the volume as in `MeshedDomain`, whether the file sets cell sizes, and the
            model without its cells.
        """
        model, points, blocks = self._mesh(_SURVEY_SIZE * self._diameter, np.zeros((0, 4)))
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
        self._name_sides(model.frame.flatten(points), blocks, bounds)
        self._model = model = self._mesh(_SURVEY_SIZE * self._diameter, np.zeros((0, 4)))[0]
        volume = grid.volumes.sum() / math.dist(*bounds) ** self._tdim
        doubts = self._doubts + model.doubts + seam_warnings(grid)
        return bounds.T, volume, self._has_sizes, replace(model, cells=None, doubts=doubts)  # type: ignore[arg-type]

    def _name_sides(self, points: Array, blocks: dict[Entity, list[Block]], bounds: Array) -> None:
        """Name xmin, ... the faces that lie on the bounding box (2, gdim), if the file leaves them free."""
        faces = {entity: each for entity, each in blocks.items() if entity[0] == self._tdim - 1 and each}
        taken = {str(key).lower() for entity in faces for key in self._groups.get(entity, ())}
        for entity, own in faces.items():
            x = points[np.concatenate([block.nodes.ravel() for block in own])]
            # CAD files place their faces only to within about 1e-7.
            on_side = (np.abs(x[:, None] - bounds) < 1e-6 * np.ptp(bounds, axis=0)).all(axis=0).T.ravel()
            names = {name for name, is_on in zip(SIDES, on_side) if is_on} - taken
            self._groups[entity] = self._groups.get(entity, frozenset()) | names

    def _faces(self, labels: Iterable[int]) -> list[Entity]:
        memberships = {self._model.memberships[label] for label in labels}
        faces = self._gmsh.model.getEntities(self._tdim - 1)
        return [face for face in faces if self._groups.get(face, frozenset()) in memberships]

    def corners(self, label: int) -> Array:
        """Return the model's points (point, gdim) on the faces with a label, which no mesh changes."""
        model = self._gmsh.model
        points = self._faces([label])
        if self._tdim > 1:
            points = model.getBoundary(points, combined=False, oriented=False, recursive=True)
        if not points:
            raise WorkerError("a periodic face has no corners")
        return self._model.frame.flatten(np.array([model.getValue(0, tag, []) for _, tag in points]))

    def mesh_alike(self, periodicity: Periodicity) -> None:
        """Have gmsh mesh each face of a copy as the translate of the matching face of its original."""
        model, dim = self._gmsh.model, self._tdim - 1
        for pair, shift in zip(periodicity.pairs, periodicity.shifts) if dim else []:
            affine = np.eye(4)
            affine[:3, 3] = self._model.frame.axes @ shift
            originals = self._faces(pair.original)
            boxes = np.array([model.getBoundingBox(*face) for face in originals]) + np.tile(affine[:3, 3], 2)
            for _, copy in self._faces(pair.copy):
                _, original = originals[np.abs(boxes - model.getBoundingBox(dim, copy)).sum(axis=1).argmin()]
                # A script may have tied the two already, in either direction.
                if len(set(model.mesh.getPeriodic(dim, [copy, original]))) > 1:
                    model.mesh.setPeriodic(dim, [copy], [original], affine.ravel())
        self._request, self._is_periodic = None, self._is_periodic or bool(periodicity.pairs)

    def draft(self, size: float, misfit: float, spots: Array) -> Draft:
        """As `MeshedDomain.draft`, for a size in the file's units. `spots` has rows x, y, z, smaller size."""
        with _refusing():
            model, points, blocks = self._mesh(size, spots)
        cells = replace(model.cells, nodes=None)
        carriers = self._carriers_of(cells.vertices, points, blocks)
        if all((on == STRAIGHT).all() for on in carriers.values()):
            return Draft(model.cells)

        def project(points: Array, on: Array) -> Array:
            nearest = model.frame.lift(points)
            with _refusing():
                for number in np.unique(on):
                    projector = self._projectors[self._carriers[number]]
                    nearest[on == number] = projector(nearest[on == number], 1e-3 * min(misfit, 1e-3))
            return model.frame.flatten(nearest)

        def finer(corners: Array) -> Draft:
            edges = np.linalg.norm(np.diff(corners[:, reference.entities(self._tdim, 1)], axis=2), axis=3)
            # At the facets, since it is mostly they that must shrink.
            centres = corners[:, reference.entities(self._tdim, self._tdim - 1)].mean(axis=2)
            centres = model.frame.lift(centres.reshape(-1, self._tdim))
            sizes = _SHRINK * edges.mean(axis=(1, 2)).repeat(self._tdim + 1)
            # A long cell may have survived a spot already, and needs a smaller one.
            for spot in spots:
                is_near = np.linalg.norm(centres - spot[:3], axis=1) < spot[3] / 2
                sizes[is_near] = np.minimum(sizes[is_near], _SHRINK * spot[3])
            more = np.column_stack([centres, sizes])
            return self.draft(size, misfit, np.vstack([spots, more]))

        return Draft(cells, carriers, project, finer, may_slide=not self._is_periodic)

    def _mesh(self, size: float, spots: Array) -> tuple[Model, Array, dict[Entity, list[Block]]]:
        gmsh = self._gmsh
        size = self._largest if self._has_sizes and self._size is None else min(size, self._largest)
        if (size, spots.tobytes()) != self._request:
            self._request = None
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
            self._worker.call("__main__.limit_sizes", spots[:, :3], spots[:, 3], _GROWTH)
            if self._remeshable:
                self._generate()
            self._request = size, spots.tobytes()
        nodes = Nodes(gmsh)
        blocks = entity_blocks(gmsh, nodes, lambda entity: self._groups.get(entity, frozenset()))
        if empty := [tag for (dim, tag), each in blocks.items() if dim == self._tdim and not each]:
            raise WorkerError(f"no cells in {numbered(self._tdim, empty)}")
        contents = Contents(nodes.points, [block for each in blocks.values() for block in each])
        return assemble(MPI.COMM_SELF, contents), nodes.points, blocks

    def _generate(self) -> None:
        """Mesh anew. The flat facets of a thin curved wall cut each other, so on failure arcs are halved."""
        gmsh = self._gmsh
        # An exception would leave gmsh locked.
        gmsh.option.setNumber("General.AbortOnError", 1)
        while True:
            gmsh.model.mesh.clear(self._remeshable)
            gmsh.model.mesh.generate(self._tdim)
            if not (error := gmsh.logger.getLastError()):
                break
            per_turn = gmsh.option.getNumber("Mesh.MeshSizeFromCurvature")
            if not (self._curved and 0 < per_turn < _MOST_PER_TURN):
                raise WorkerError(error)
            gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 2 * per_turn)
        gmsh.option.setNumber("General.AbortOnError", 2)

    def _carriers_of(self, vertices: Array, points: Array, blocks: dict[Entity, list[Block]]) -> Carriers:
        """Find the curved entity, as a place in `_carriers`, that each edge and face of the cells lies on."""
        carriers = {}
        for dim in range(1, self._tdim):
            keys, values = [np.zeros((0, dim + 1), int)], [np.zeros(0, int)]
            for number, entity in enumerate(self._carriers):
                for block in blocks[entity] if entity[0] >= dim else []:
                    facets = split_facets(block, points[block.nodes])
                    keys.append(entities_of(facets, dim).reshape(-1, dim + 1))
                    values.append(np.full(len(keys[-1]), number if entity in self._curved else STRAIGHT))
            carriers[dim] = look_up(
                entities_of(vertices, dim), np.concatenate(keys), np.concatenate(values), STRAIGHT
            )
        return carriers

"""Meshing the solid inside a closed surface of flat facets. The solid is exactly that polyhedron."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import geometry, mesh
from mpi4py import MPI
from scipy import sparse
from scipy.spatial import KDTree

from fem_eig.errors import InputError
from fem_eig.formats.contents import Block, Contents, place
from fem_eig.formats.elements import vtk_element
from fem_eig.formats.polygons import polygon_blocks
from fem_eig.formats.splitting import has_repeats
from fem_eig.formats.worker import WorkerError, parser
from fem_eig.geometry import reference
from fem_eig.geometry.gmsh_model import SIMPLEX_TYPES, Nodes
from fem_eig.geometry.incidence import cells_per_facet, entities_of, identify
from fem_eig.runtime.parallel import Array

_WELD = 1e-10
"""Points closer than this, relative to the extent, are one: exporters print a zero as 0 or as 1e-16."""
_ALGORITHMS = (1, 10, 4)
"""gmsh's Delaunay, HXT and frontal meshers, in turn: thin facets can make any of them leave flat cells."""
_ROUNDING = 1e-7
"""Of coordinates in single precision, as STL stores them, relative to the largest."""


def weld(points: Array) -> tuple[Array, Array]:
    """Merge the points (point, 3) that coincide. Return the distinct ones, and the new number of each."""
    if not len(points) or not np.isfinite(points).all():
        raise InputError("It has no points, or coordinates that are not finite. Export it again.")
    distinct, numbers = np.unique(points + 0.0, axis=0, return_inverse=True)
    pairs = KDTree(distinct).query_pairs(_WELD * np.ptp(distinct, axis=0).max(), output_type="ndarray")
    _, first, merged = np.unique(
        connected_components(pairs, len(distinct)), return_index=True, return_inverse=True
    )
    return distinct[first], merged[numbers]


def connected_components(pairs: Array, count: int) -> Array:
    """Label the connected components of a graph with these edges (edge, 2)."""
    graph = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(count, count))
    return sparse.csgraph.connected_components(graph, directed=False)[1]


def fill_surface(surface: Contents) -> Contents:
    """Fill a closed surface with tetrahedra. Its groups become boundaries, and each solid is a region.

    A shell inside an odd number of others bounds a cavity, however its facets are oriented.
    """
    sheets = [block for block in surface.blocks if block.element.dim == 2]
    if any(block.element.order > 1 for block in sheets):
        raise InputError("Only a surface of first-order cells can be filled. Mesh its volume instead.")
    points, numbers = weld(surface.points)
    sides = []
    for block in sheets:
        if not (block.nodes >= 0).all() or not (block.nodes < len(numbers)).all():
            raise InputError("Its cells refer to nodes that it does not have: it is truncated or damaged.")
        sides += polygon_blocks(points, numbers[block.nodes].tolist(), block.groups)
    sides = [replace(block, nodes=block.nodes[~has_repeats(block.nodes)]) for block in sides]
    given = np.concatenate([block.nodes for block in sides])
    _, first, copies = np.unique(identify(given), return_index=True, return_inverse=True)
    triangles = given[first]
    shells = _closed_shells(points, triangles)
    _require_no_crossing(points, triangles, shells)
    enclosing = _enclosing_shells(points[triangles], shells)
    try:
        meshes = (_tetrahedra(points, triangles, shells, enclosing, algorithm) for algorithm in _ALGORITHMS)
        if (found := next(filter(None, meshes), None)) is None:
            raise WorkerError("some cells are flat")
    except WorkerError as error:
        raise InputError(
            f"gmsh cannot fill its surface ({error}). Repair the faces that cross each other or have no area."
        ) from None
    nodes, solids = found

    # gmsh keeps the tags of the surface's points, which are their rows plus 1.
    tetrahedron = vtk_element("tet", 4)
    blocks = [Block(tetrahedron, cells, frozenset({number})) for number, cells in enumerate(solids, 1)]
    blocks += [replace(block, nodes=nodes.rows(block.nodes + 1)) for block in sides]
    # A surface that closes up was not cut short.
    doubts = [doubt for doubt in surface.doubts if "truncated" not in doubt]
    doubts += _cavity_doubts(points, given, shells[copies], enclosing)
    return replace(surface, points=nodes.points, blocks=blocks, doubts=doubts)


def _without_flat_caps(points: Array, cells: Array) -> Array:
    """Drop the tetrahedra that only join two triangles of a flat face, whose corners the file rounded.

    Dropping one just turns the diagonal between the two triangles.
    """
    while True:
        edges = points[cells[:, 1:]] - points[cells[:, :1]]
        areas = np.linalg.norm(np.cross(edges, np.roll(edges, 1, axis=1)), axis=2).max(axis=1)
        is_flat = np.abs(reference.determinant(edges)) < _ROUNDING * np.abs(points).max() * areas
        caps = is_flat & ((cells_per_facet(cells) == 1).sum(axis=1) > 1)
        if not caps.any():
            return cells
        cells = cells[~caps]


def _closed_shells(points: Array, triangles: Array) -> Array:
    """Number each triangle's connected shell, and refuse a surface that is not closed."""
    ends = entities_of(triangles, 1).reshape(-1, 2)
    edges = identify(ends)
    counts = np.bincount(edges)[edges]
    if not len(edges) or (counts != 2).any():
        where = f" near {place(points[ends[counts != 2][0]].mean(axis=0))}" if len(edges) else ""
        raise InputError(
            f"Its surface is not closed and watertight{where}: each edge must have exactly two faces. So it "
            "has no inside for dim = 3. Repair it, or check that the file is not truncated."
        )
    return connected_components(np.argsort(edges).reshape(-1, 2) // 3, len(triangles))


def _require_no_crossing(points: Array, triangles: Array, shells: Array) -> None:
    """Refuse shells of which one has an edge through a face of another: gmsh would fill each on its own."""
    if not shells.any():
        return
    sheet = mesh.create_mesh(MPI.COMM_SELF, triangles, ufl.Mesh(reference.ufl_lagrange(2, 1, (3,))), points)
    tree = geometry.bb_tree(sheet, 2)
    pairs = np.asarray(sheet.topology.original_cell_index)[geometry.compute_collisions_trees(tree, tree)]
    one, other = points[triangles[pairs[shells[pairs[:, 0]] != shells[pairs[:, 1]]]]].swapaxes(0, 1)
    normals = np.cross(other[:, 1] - other[:, 0], other[:, 2] - other[:, 0])
    slack = _ROUNDING * np.abs(points).max() * np.linalg.norm(normals, axis=1)
    for i in range(3):
        start, end = one[:, i - 1], one[:, i]
        heights = np.array([((x - other[:, 0]) * normals).sum(axis=1) for x in (start, end)])
        # The line passes through the triangle if it passes its three edges on the same side.
        rays = other - start[:, None]
        turns = np.einsum("pex,px->pe", np.cross(rays, np.roll(rays, 1, axis=1)), end - start)
        is_within = (turns * turns.sum(axis=1, keepdims=True)).min(axis=1) > 1e-6 * turns.sum(axis=1) ** 2
        for x in other[is_within & (heights.min(axis=0) < -slack) & (heights.max(axis=0) > slack)][:1]:
            raise InputError(
                f"Two of its closed surfaces cross near {place(x.mean(axis=0))}. Unite the bodies."
            )


def _cavity_doubts(points: Array, triangles: Array, shells: Array, enclosing: list[set[int]]) -> list[str]:
    """Warn of a cavity whose facets do not face against those around it, if the file orients them at all."""
    corners, ends = points[triangles], np.stack([triangles, np.roll(triangles, 1, axis=1)], 2).reshape(-1, 2)
    if np.bincount(identify(ends), np.sign(ends[:, 0] - ends[:, 1])).any():
        return []
    origins = corners[np.unique(shells, return_index=True)[1], :1]
    cones = reference.determinant(corners - origins[shells])
    signs = np.sign((np.bincount(shells, cones) / np.bincount(shells, np.abs(cones))).round(9))
    return [
        f"The closed surface at {place(origins[shell, 0])} is taken for a cavity, though its facets are not "
        "oriented as a cavity's. If it is a body inside another, mesh the solids from a CAD file."
        for shell, around in enumerate(enclosing)
        if len(around) % 2 and signs[shell] * signs[max(around, key=lambda i: len(enclosing[i]))] >= 0
    ][:1]


def _enclosing_shells(corners: Array, shells: Array) -> list[set[int]]:
    """For each shell, find those that enclose it: a ray from it crosses them an odd number of times."""
    spans, ray = corners[:, 1:] - corners[:, :1], reference.GENERIC_DIRECTION
    with np.errstate(all="ignore"):
        # start + t ray = corner + u span_1 + v span_2
        solver = reference.inverse(
            np.stack([*spans.swapaxes(0, 1), np.broadcast_to(-ray, spans[:, 0].shape)], 2)
        )
        enclosing = []
        for shell, first in enumerate(np.unique(shells, return_index=True)[1]):
            u, v, t = np.einsum("tij,tj->it", solver, corners[first].mean(axis=0) - corners[:, 0])
            crossed = (u > 0) & (v > 0) & (u + v < 1) & (t > 0) & (shells != shell)
            enclosing.append(set(np.flatnonzero(np.bincount(shells[crossed]) % 2).tolist()))
    return enclosing


def _tetrahedra(
    points: Array, triangles: Array, shells: Array, enclosing: list[set[int]], algorithm: int
) -> tuple[Nodes, list[Array]] | None:
    """Have gmsh mesh each solid, and return the nodes and each solid's cells; None if some cell is flat."""
    used = np.unique(triangles)
    with parser() as worker:
        gmsh = worker.fresh_gmsh()
        # Hundreds of times what Delaunay takes; the frontal mesher may never end.
        worker.seconds = 60 + 0.02 * len(triangles)
        for shell in range(len(enclosing)):
            gmsh.model.addDiscreteEntity(2, shell + 1)
        gmsh.model.mesh.addNodes(2, 1, used + 1, points[used].ravel())
        volumes = []
        for shell in range(len(enclosing)):
            gmsh.model.mesh.addElementsByType(
                shell + 1, SIMPLEX_TYPES[2], [], triangles[shells == shell].ravel() + 1
            )
        for shell, around in enumerate(enclosing):
            if len(around) % 2 == 0:
                cavities = [i for i, others in enumerate(enclosing) if others == around | {shell}]
                loops = [gmsh.model.geo.addSurfaceLoop([i + 1]) for i in (shell, *cavities)]
                volumes.append(gmsh.model.geo.addVolume(loops))
        gmsh.model.geo.synchronize()
        gmsh.option.setNumber("Mesh.Renumber", 0)
        gmsh.option.setNumber("Mesh.Algorithm3D", algorithm)
        gmsh.model.mesh.generate(3)
        nodes = Nodes(gmsh)
        solids = [_without_flat_caps(nodes.points, nodes.simplices(3, volume)) for volume in volumes]
    if not solids or not all(map(len, solids)):
        raise WorkerError("a solid got no cells")
    # Flat cells are degenerate, and one that is turned inside out covers some space twice.
    corners = nodes.points[np.concatenate(solids)]
    edges = corners[:, 1:] - corners[:, :1]
    is_sound = reference.determinant(edges) > 1e-11 * np.abs(edges).max(axis=(1, 2)) ** 3
    return (nodes, solids) if is_sound.all() else None

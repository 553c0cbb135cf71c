"""Finding parts of a mesh that touch or overlap without being joined."""

import numpy as np
from dolfinx import geometry

from fem_eig.formats.contents import place
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.runtime.parallel import allgather

_MOST_PROBES = 200_000
"""Every rank tests every probe, so a large boundary is only sampled. A seam has many facets."""


def seam_warnings(grid: Grid) -> list[str]:
    """Warn if a point just outside some boundary facet lies in another cell. Collective."""
    comm, tdim, corners = grid.comm, grid.tdim, grid.corners()
    cell, local = np.nonzero(grid.exterior)
    middles = corners[cell[:, None], reference.entities(tdim, tdim - 1)[local]].mean(axis=1)
    beyond = middles + 1e-4 * (middles - corners[cell, reference.opposite_vertices(tdim)[local]])
    probes = allgather(comm, beyond[:: 1 + comm.allreduce(len(cell)) // _MOST_PROBES])
    tree = geometry.bb_tree(grid.msh, tdim)
    candidates = geometry.compute_collisions_points(tree, np.pad(probes, [(0, 0), (0, 3 - tdim)]))
    near, x = probes.repeat(np.diff(candidates.offsets), axis=0), corners[candidates.array]
    X = reference.inverse((x[:, 1:] - x[:, :1]).swapaxes(1, 2)) @ (near - x[:, 0])[..., None]
    inside = (reference.barycentric(X[..., 0]) > -1e-7).all(axis=1)
    return [
        f"Parts of the mesh touch or overlap near {place(point)} but are not glued: their nodes are "
        "duplicates or do not match, so a boundary runs between them. Unless that is a crack, join them (in "
        "gmsh, with BooleanFragments or Coherence)."
        for point in allgather(comm, near[inside][:1])[:1]
    ]

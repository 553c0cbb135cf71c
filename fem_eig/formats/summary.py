"""What `fem-eig info` prints about a domain."""

import numpy as np
from mpi4py import MPI

from fem_eig.geometry import reference
from fem_eig.geometry.domain import Domain, Groups
from fem_eig.geometry.grid import INTERIOR
from fem_eig.runtime.parallel import Array, Comm, allreduce

_CELLS = {1: "intervals", 2: "triangles", 3: "tetrahedra"}
_FACETS = {1: "points", 2: "edges", 3: "faces"}


def describe(domain: Domain) -> str:
    """Report the dimension, extent, cell count and groups, and what the reader skipped. Collective."""
    grid, tdim = domain.grid(100, 1e-3), domain.tdim
    shape = f" (curved, of degree {grid.geometry_degree})" if grid.geometry_degree > 1 else ""
    corners = grid.corners()
    cell, local = np.nonzero(grid.facet_labels != INTERIOR)
    facets = corners[cell[:, None], reference.entities(tdim, tdim - 1)[local]]
    lines = [
        f"dimension: {tdim}",
        f"extent: {_extent(domain.bounds)}",
        f"cells: {grid.total_cells} {_CELLS[tdim]}{shape}",
        *_section(grid.comm, "regions", domain.regions, grid.cell_labels, corners, _CELLS[tdim]),
        *_section(
            grid.comm, "boundaries", domain.boundaries, grid.facet_labels[cell, local], facets, _FACETS[tdim]
        ),
    ]
    if domain.interior_groups:
        title, labels = "groups inside the domain", grid.facet_labels[cell, local]
        lines += _section(grid.comm, title, domain.interior_groups, labels, facets, _FACETS[tdim], sharing=2)
    if domain.skipped:
        entries = (name + f" ({count})" * (count > 1) for name, count in domain.skipped.items())
        lines.append(f"skipped: {', '.join(entries)}")
    return "\n".join(lines)


def _extent(bounds: Array) -> str:
    shown = np.where(np.abs(bounds) < 1e-12 * np.abs(bounds).max(), 0, bounds) + 0.0
    return " x ".join(f"[{low:.6g}, {high:.6g}]" for low, high in shown)


def _section(
    comm: Comm, title: str, groups: Groups, labels: Array, corners: Array, noun: str, sharing: int = 1
) -> list[str]:
    """List each group once, with all its names and numbers. `sharing` rows stand for one cell or facet."""
    aliases: dict[frozenset[int], list[str]] = {}
    for key, covered in groups.items():
        aliases.setdefault(covered, []).append(str(key))
    names = [" = ".join(keys) for keys in aliases.values()]
    lines = [f"{title}:" if groups else f"{title}: none named"]
    for name, covered in zip(names, aliases):
        x = corners[np.isin(labels, list(covered))]
        low = allreduce(comm, x.min(axis=(0, 1), initial=np.inf), MPI.MIN)
        high = allreduce(comm, x.max(axis=(0, 1), initial=-np.inf), MPI.MAX)
        count, width = comm.allreduce(len(x)) // sharing, max(map(len, names))
        lines.append(f"  {name:{width}}  {count:6} {noun} in {_extent(np.column_stack([low, high]))}")
    return lines

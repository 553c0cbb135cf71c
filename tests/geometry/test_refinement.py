import numpy as np
import pytest
from dolfinx import mesh
from mpi4py import MPI

import fem_eig
from fem_eig.geometry import reference
from fem_eig.geometry.grid import INTERIOR
from fem_eig.geometry.refinement import bisect, rebalance, refine_uniformly, shrink_towards
from fem_eig.geometry.user_mesh import as_domain
from fem_eig.runtime.exchange import fetch, sum_at
from fem_eig.runtime.parallel import allgather, global_min

pytestmark = pytest.mark.parallel
comm = MPI.COMM_WORLD


def unit_grid(dim, cells=2):
    return fem_eig.box([[0, 1]] * dim, cells).grid(0, 0)


def assert_is_the_unit_box(grid):
    """Conforming (only labelled facets have one cell), complete, and labelled by the right sides."""
    facets = grid.entities(grid.tdim - 1)
    cells_per_facet = sum_at(grid.index_map(grid.tdim - 1), facets)[facets]
    assert np.array_equal(cells_per_facet, np.where(grid.facet_labels == INTERIOR, 2, 1))
    assert comm.allreduce(grid.volumes.sum()) == pytest.approx(1)
    midpoints = grid.corners()[:, reference.entities(grid.tdim, grid.tdim - 1)].mean(axis=2)
    for axis, end in np.ndindex(grid.tdim, 2):
        assert np.array_equal(
            grid.facet_labels == 2 * axis + end + 1, abs(midpoints[..., axis] - end) < 1e-14
        )


def sorted_centroids(grid):
    centroids = allgather(comm, grid.corners().mean(axis=1)).round(12)
    return centroids[np.lexsort(centroids.T)]


def test_boxes_are_split_as_dolfinx_splits_them():
    for ours, theirs in [
        (unit_grid(2, [3, 2]), mesh.create_unit_square(comm, 3, 2)),
        (unit_grid(3, [2, 3, 4]), mesh.create_unit_cube(comm, 2, 3, 4)),
    ]:
        assert np.allclose(sorted_centroids(ours), sorted_centroids(as_domain(theirs).grid(0, 0)))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_uniform_refinement_of_a_single_box(dim):
    coarse = unit_grid(dim, 1)
    fine = refine_uniformly(coarse, 2)
    assert fine.total_cells == coarse.total_cells * 4**dim
    assert_is_the_unit_box(fine)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_random_refinement_conforms_and_knows_its_ancestry(dim):
    rng = np.random.default_rng(comm.rank)
    grid = root = unit_grid(dim)
    for _ in range(3):
        grid = bisect(grid, rng.random(grid.num_cells) < 0.2, rng.random(grid.num_cells) < 0.05)
        grid = rebalance(shrink_towards(grid, ~grid.corners().any(axis=2), 0.25))
        assert_is_the_unit_box(grid)
    lineage = grid.descent_from(root.msh)
    (parents,) = fetch(comm, lineage.cells, root.corners())
    assert np.allclose(reference.barycentric(lineage.corners) @ parents, grid.corners())


@pytest.mark.parametrize("dim", [2, 3])
def test_bisection_keeps_cells_in_shape_and_rebalancing_evens_them_out(dim):
    grid = unit_grid(dim)
    before = global_min(comm, grid.volumes / grid.diameters**dim)
    for _ in range(15):
        near = np.linalg.norm(grid.corners().mean(axis=1) - 0.1, axis=1) < grid.diameters
        grid = rebalance(bisect(grid, near))
    assert global_min(comm, grid.diameters) < 0.05
    assert global_min(comm, grid.volumes / grid.diameters**dim) > before / 4
    assert grid.num_cells <= 1.25 * grid.total_cells / comm.size + 8

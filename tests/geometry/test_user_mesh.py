import basix
import numpy as np
import pytest
from dolfinx import fem, mesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from measuring import area, conforms, volume
from mpi4py import MPI

from fem_eig import InputError
from fem_eig.geometry.refinement import rebalance, refine_uniformly
from fem_eig.geometry.user_mesh import as_domain

pytestmark = pytest.mark.parallel
comm = MPI.COMM_WORLD


def tagged(msh, dim, markers):
    msh.topology.create_connectivity(dim, msh.topology.dim)
    found = {tag: mesh.locate_entities(msh, dim, marker) for tag, marker in markers.items()}
    entities = np.concatenate(list(found.values()))
    values = np.repeat(list(found), [len(each) for each in found.values()]).astype(np.int32)
    return mesh.meshtags(msh, dim, np.sort(entities), values[np.argsort(entities)])


def curved_square(bulge):
    straight = mesh.create_unit_square(comm, 4, 4)
    element = fem.coordinate_element(mesh.CellType.triangle, 3, int(basix.LagrangeVariant.equispaced))
    msh = fem.interpolate_geometry(straight, element)
    x, y, _ = msh.geometry.x.T
    y *= 1 + bulge(x)
    return msh


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_tags_and_names_survive_refinement(dim, ghosts):
    make = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    msh = make(comm, *[4] * dim, ghost_mode=ghosts)
    cell_tags = tagged(msh, dim, {-7: lambda x: x[0] < 0.26})
    facet_tags = tagged(msh, dim - 1, {0: lambda x: x[0] > 0.99, 5: lambda x: np.isclose(x[0], 0.25)})
    names = {
        "core": PhysicalGroup(dim, -7),
        "lid": PhysicalGroup(dim - 1, 0),
        "seam": PhysicalGroup(dim - 1, 5),
    }
    domain = as_domain(MeshData(msh, cell_tags, facet_tags, None, None, names))
    assert domain.interior == [5, "seam"]
    assert domain.boundaries["lid"] == domain.boundaries[0] == domain.boundaries["xmax"]
    first = domain.grid(0, 0)
    assert first.msh is msh
    for grid in (first, rebalance(refine_uniformly(first))):
        assert conforms(grid)
        assert volume(grid, domain.regions["core"]) == pytest.approx(0.25)
        assert area(grid, domain.boundaries["lid"]) == pytest.approx(1)
        assert area(grid) == pytest.approx(2 * dim)


def test_curved_geometry_survives_refinement():
    domain = as_domain(curved_square(lambda x: x * (1 - x)))
    assert set(domain.boundaries) == {"xmin", "xmax", "ymin"}
    for grid in (domain.grid(0, 0), refine_uniformly(domain.grid(0, 0))):
        assert volume(grid) == pytest.approx(7 / 6, rel=1e-13)


def test_ranks_may_be_empty():
    msh = mesh.create_unit_square(comm, 1, 1)
    domain = as_domain((msh, tagged(msh, 2, {3: lambda x: x[0] >= x[1]})))
    grid = refine_uniformly(domain.grid(0, 0))
    assert volume(grid, domain.regions[3]) == pytest.approx(0.5)
    assert area(grid, domain.boundaries["ymax"]) == pytest.approx(1)


def test_unusable_meshes_and_tags_are_refused():
    square, other, flat, holed = (mesh.create_unit_square(comm, 3, 3) for _ in range(4))
    flat.geometry.x[:, 1] = 0
    holed.geometry.x[holed.geometry.x[:, 0] > 0.9] = np.nan
    for domain, cause in [
        ("part.msh", "read_mesh"),
        (mesh.create_unit_square(comm, 3, 3, mesh.CellType.quadrilateral), "simplex"),
        (mesh.create_unit_square(comm, 3, 3, dtype=np.float32), "float64"),
        (flat, "no volume"),
        (holed, "not finite"),
        (curved_square(lambda x: -2 * np.sin(4 * np.pi * x) ** 2), "folded"),
        ((square, tagged(square, 1, {1: lambda x: x[0] < 0.1})), "cell_tags, facet_tags"),
        ((square, tagged(other, 2, {1: lambda x: x[0] < 0.5})), "another mesh"),
    ]:
        with pytest.raises(InputError, match=cause):
            as_domain(domain)


def test_a_mesh_that_was_moved_under_its_domain_is_refused():
    msh = mesh.create_unit_square(comm, 2, 2)
    domain = as_domain(msh)
    msh.geometry.x[:] *= 2
    with pytest.raises(InputError, match="moved"):
        domain.grid(0, 0)

"""MFEM's inline, non-conforming and NURBS meshes, against the shapes that they define."""

import numpy as np
import pytest
from measuring import area, conforms, volume
from mpi4py import MPI

from fem_eig import InputError, read_mesh
from fem_eig.formats import nurbs
from fem_eig.geometry import reference

pytestmark = pytest.mark.filterwarnings("error::fem_eig.InputWarning")

ROOT_HALF = np.sqrt(0.5)
LINEAR, QUADRATIC = "1 2 0 0 1 1\n", "2 3 0 0 0 1 1 1\n"
NODES = "FiniteElementSpace\nFiniteElementCollection: {}\nVDim: {}\nOrdering: 1\n"
# Two squares. The left one is cut in four, so the vertex 7 hangs.
REFINED = """MFEM NC mesh v1.0\ndimension\n2\nelements\n6\n-1 1 3 3 2 3 4 5\n0 2 3 0 1 4 5 2
0 1 3 0 0 6 10 9\n0 1 3 0 6 1 7 10\n0 1 3 0 10 7 2 8\n0 1 3 0 9 10 8 3\nboundary\n3\n7 1 0 6\n7 1 6 1\n8 1 4 5
vertex_parents\n5\n6 0 1\n7 1 2\n8 2 3\n9 0 3\n10 6 8\ncoordinates\n6\n2
0 0\n1 0\n1 1\n0 1\n3 0\n3 1\nmfem_mesh_end
"""
# A quarter of the ring 1 < r < 2.
RING = f"""MFEM NURBS mesh v1.0\ndimension 2\nelements 1\n4 3 0 1 2 3\nboundary 2\n5 1 3 0\n6 1 1 2
edges 4\n0 0 1\n0 3 2\n1 1 2\n1 0 3\nvertices 4\nknotvectors 2\n{LINEAR}{QUADRATIC}weights
1 1 1 1 {ROOT_HALF} {ROOT_HALF}\n{NODES.format("NURBS2", 2)}1 0\n2 0\n0 2\n0 1\n2 2\n1 1\n"""


@pytest.fixture
def read(tmp_path):
    def write_and_read(text):
        (tmp_path / "a.mesh").write_text(text)
        return read_mesh(tmp_path / "a.mesh")

    return write_and_read


def rows(table):
    return "".join(" ".join(map(str, row)) + "\n" for row in table)


@pytest.mark.parametrize(
    ("kind", "sides"),
    [("segment", "xmin xmax"), ("tri", "ymin xmax ymax xmin"), ("wedge", "zmin ymin xmax ymax xmin zmax")],
)
def test_an_inline_mesh_is_a_box(read, kind, sides):
    domain = read(f"MFEM INLINE mesh v1.0\ntype = {kind}\nnx = 2; ny=1\nnz = 3\nsx = 1.5\nsy = 2\nsz = 4\n")
    assert np.allclose(domain.bounds, [[0, 1.5], [0, 2], [0, 4]][: domain.tdim])
    assert domain.grid(0, 0).total_cells == [2, 4, 36][domain.tdim - 1]
    assert all(domain.boundaries[i] == domain.boundaries[side] for i, side in enumerate(sides.split(), 1))


def test_a_non_conforming_mesh_is_read_as_its_roots(read):
    domain = read(REFINED)
    grid = domain.grid(0, 0)
    assert [volume(grid, domain.regions[i]) for i in (1, 2)] == pytest.approx([1, 2])
    assert [area(grid), area(grid, domain.boundaries[7])] == pytest.approx([8, 1])
    assert domain.boundaries[8] == domain.boundaries["xmax"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("MFEM INLINE mesh v1.0\ntype = quad\nnx = 99999\nny = 99999\nsx = 1\nsy = 1\n", "from 1 to"),
        (REFINED.replace("0 1 3 0 6 1", "0 2 3 0 6 1"), "attributes change"),
        (REFINED.replace("7 1 6 1", "8 1 6 1"), "attributes change"),
        (REFINED.replace("7 1 6 1", "8 1 4 5"), "attributes change"),
        (REFINED.replace("8 1 4 5", "8 1 6 10"), "attributes change"),
        (REFINED.replace("1 4 5 2", "1 4 5 7"), "do not conform"),
        (REFINED.replace("0 2 3 0", "1 2 3 0"), "one rank's part"),
        (REFINED.replace("3 3 2 3 4 5", "3 3 2 3 4 4"), "two parents"),
        (REFINED.replace("coordinates", "nodes"), "Curved non-conforming"),
        (RING.replace("weights", "periodic\n1 5\n1 6\nweights"), "section periodic"),
        (RING.replace("weights", "mesh_elements\n1 0\nweights"), "section mesh_elements"),
        (RING.replace("1 1 1 1 0", "1 1 1 1 -0"), "weights positive"),
        (RING.replace(QUADRATIC, "2 3 0 1 2 3 4 5\n"), "whose ends occur"),
        (RING.replace("0 3 2", "1 3 2"), "differ between patches"),
        (RING.replace("1 0 3", "1 3 0").replace(QUADRATIC, "2 4 0 0 0 .3 1 1 1\n"), "ambiguous"),
    ],
)
def test_what_would_be_another_domain_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_file_that_is_cut_short_is_refused(read):
    for text in (REFINED.removesuffix("mfem_mesh_end\n"), RING):
        lines = text.splitlines(keepends=True)
        for count in range(1, len(lines)):
            with pytest.raises(InputError):
                read("".join(lines[:count]))


@pytest.mark.parallel
@pytest.mark.parametrize("target", [1e-4, 1e-12])
def test_the_misfit_of_a_nurbs_ring_bounds_its_distance_from_the_circles(tmp_path, monkeypatch, target):
    monkeypatch.setitem(nurbs._MISFITS, 2, target)
    (tmp_path / "a.mesh").write_text(RING)
    domain = read_mesh(MPI.COMM_WORLD.bcast(tmp_path) / "a.mesh")
    grid = domain.grid(0, 0)
    cell, local = np.nonzero(np.isin(grid.facet_labels, list(domain.boundaries[6])))
    ends = reference.vertices(2)[reference.entities(2, 1)]
    X = reference.barycentric(np.linspace(0, 1, 41)[:, None]) @ ends[local]
    gaps = np.abs(np.linalg.norm(grid.points(X, cell), axis=2) - 2) / grid.diameters[cell, None]
    assert grid.misfit / 1000 < max(grid.comm.allgather(gaps.max(initial=0))) < grid.misfit < target
    assert volume(grid, domain.regions[4]) == pytest.approx(0.75 * np.pi, rel=target)
    assert area(grid, domain.boundaries[5]) == pytest.approx(np.pi / 2, rel=target)


def test_nurbs_patches_in_different_frames_are_joined(read):
    """Half a pipe. The second quarter runs the other way, and from the top down, so its knots are turned."""
    text = "MFEM NURBS mesh v1.0\ndimension 3\nelements 2\n1 5 0 1 2 3 4 5 6 7\n2 5 10 11 6 7 8 9 2 3\n"
    text += "boundary 1\n9 3 0 1 5 4\nedges 0\nvertices 12\npatches\n"
    arc = [(1, 0, 1), (1, 1, ROOT_HALF), (0, 1, 1)]
    for sign, heights, knot in [(1, (0, 0.25, 1), 0.25), (-1, (1, 0.25, 0), 0.75)]:
        points = np.array([[sign * r * x, r * y, z, w] for z in heights for x, y, w in arc for r in (1, 2)])
        points[:, :3] *= points[:, 3:] ** (sign > 0)
        text += f"knotvectors 3\n{LINEAR}{QUADRATIC}1 3 0 0 {knot} 1 1\ndimension 3\n"
        text += f"controlpoints{'_cartesian' * (sign < 0)}\n{rows(points)}"
    domain = read(text)
    grid = domain.grid(0, 0)
    assert conforms(grid)
    assert [volume(grid, domain.regions[2]), area(grid, domain.boundaries[9])] == pytest.approx(
        [0.75 * np.pi, 1]
    )
    assert area(grid) == pytest.approx(6 * np.pi + 2)


def test_straight_nurbs_patches_give_straight_cells(read):
    text = RING.replace(str(ROOT_HALF), "1").replace("2 2\n1 1\n", "1 1\n.5 .5\n")
    grid = read(text).grid(0, 0)
    assert (grid.geometry_degree, grid.misfit, volume(grid)) == (1, 0, pytest.approx(1.5))


def test_a_cell_that_bends_too_far_for_its_corners_is_halved(read):
    """Between the parabolas y = 1 - x^2 and y = 2 - x^2 / 2, whose ends lie on one line."""
    points = [(1, 0), (2, 0), (-2, 0), (-1, 0), (1.5, 0), (0, 2), (-1.5, 0), (0, 1), (0, 1.5)]
    text = "MFEM mesh v1.0\ndimension 2\nelements 1\n1 3 0 1 2 3\nboundary 1\n3 1 0 1\nvertices 4\nnodes\n"
    domain = read(text + NODES.format("H1_2D_P2", 2) + rows(points))
    grid = domain.grid(0, 0)
    assert [volume(grid), area(grid, domain.boundaries[3])] == pytest.approx([4, 1])

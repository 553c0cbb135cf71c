"""What each format's specification says, beyond the spellings of one simplex mesh."""

import gzip

import meshio
import numpy as np
import pytest
from measuring import area, volume
from scipy.io import netcdf_file

from fem_eig import InputError, InputWarning, read_mesh
from fem_eig.formats import describe, source

pytestmark = pytest.mark.filterwarnings("error::fem_eig.InputWarning")

SQUARE = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*ELEMENT,TYPE=CPS4,ELSET=E\n1,1,2,3,4\n"
PART = f"*Part,name=P\n{SQUARE}*Nset,nset=Set-1\n1,2\n*End Part\n"
PART += "*Assembly\n*Instance,name=A,part=P\n*End Instance\n"
GRIDS = "GRID,1,,0.,0.\nGRID,2,,1.,0.\nGRID,3,,1.,1.\nGRID,4,,0.,1.\n"
QUAD = GRIDS + "CQUAD4,1,1,1,2,3,4\n"
PLY = "ply\nformat ascii 1.0\nelement vertex 4\nproperty float x\nproperty float y\nelement face 1\n"
PLY += "property list uchar int vertex_indices\nend_header\n"
BRICK = np.array([[x, y, z] for z in (0, 3) for x, y in [(0, 0), (1, 0), (1, 2), (0, 2)]], float)
LAYERS = "0 1 2 3 4 5 6 7 01 12 23 30 04 15 26 37 45 56 67 74"


@pytest.fixture
def read(tmp_path):
    def write_and_read(name, text, **options):
        (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return read_mesh(tmp_path / name, **options)

    return write_and_read


def areas(domain):
    return {key: area(domain.grid(0, 0), labels) for key, labels in domain.boundaries.items()}


def bulging_brick(order):
    """The nodes of a brick whose edge 01 is bent outwards, which adds 0.3 to its volume of 6."""
    return [BRICK[list(map(int, n))].mean(axis=0) - [0, 0.3 * (n == "01"), 0] for n in order.split()]


def numbered(rows, separator=","):
    return "".join(separator.join(map(str, [i, *row])) + "\n" for i, row in enumerate(rows, 1))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.inp", SQUARE + "*NGEN\n1,4\n", r"Line 8.*\*NGEN makes"),
        ("a.inp", SQUARE + "*Model Change, remove\nE\n", "Line 8.*Model Change"),
        ("a.inp", SQUARE.replace("CPS4", "CAX4"), "Line 6.*CAX4"),
        ("a.inp", SQUARE.replace("*NODE", "*NODE,SYSTEM=S"), "Line 1.*SYSTEM=S"),
        ("a.inp", SQUARE.replace("ELSET=E", "OFFSET=9"), "Line 6.*OFFSET"),
        ("a.inp", SQUARE + "*EL, ELSET=F\n1\n", "Line 8.*could mean"),
        ("a.inp", SQUARE + "*ELSET,ELSET=F\nG\n", "Line 9.*G is not defined"),
        ("a.inp", SQUARE + "1,4,3,2,1\n", "Two elements have the number 1"),
        ("a.inp", SQUARE + "*SURFACE,NAME=F\nE,S5\n", "side S5"),
        ("a.inp", SQUARE + "*ELSET,ELSET=F,GEN\n1,999999999\n", "Line 9.*limit"),
        ("a.inp", SQUARE + "*INCLUDE,INPUT=a.inp\n", "Line 8.*includes itself"),
        ("a.inp", SQUARE + "*INCLUDE,INPUT=b.inp\n", "Line 8.*b.inp is missing"),
        ("a.inp", SQUARE + "*ELEMENT TYPE=CPS3\n2,1,2,3\n", "Line 8.*comma must follow"),
        ("a.inp", SQUARE + "*Elements,TYPE=CPS3\n2,1,2,3\n", "Line 8.*misspelt"),
        ("a.inp", PART, "END ASSEMBLY is missing"),
        ("a.inp", SQUARE.replace("*EL", "5,2,2\n*EL").rstrip(), "stops within a line"),
        ("a.bdf", QUAD + "CTRIAX6,2,1,1,2,3\n", "Line 6.*CTRIAX6"),
        ("a.bdf", QUAD + "CTETRA,2,1,1,2,3,4,5,6,\n7,8,9,10\n", "Line 7.*continuation must"),
        ("a.bdf", QUAD + "BEGIN SUPER=1\n", "Line 6.*superelements"),
        ("a.bdf", QUAD + ",,,1.\n=,*1,=,*1\n", "Line 7.*several lines"),
        ("a.bdf", QUAD + "=,*1,==\n,7,8\n", "Line 7.*several lines"),
        ("a.bdf", QUAD + "=(3)\n", "Line 6.*repeats no replication"),
        ("a.bdf", QUAD + "=,*1,==\n=99999999\n", "Line 7.*up to 2,000,000"),
        ("a.bdf", QUAD + "GRID,*1,==\n", "Line 6.*same name"),
        ("a.off", "OFF 4 1 0\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n3 0 1 2\n3 0 2 3\n", "Line 7.*more entries"),
        ("a.ply", PLY + "0 0\n1 0\n1 1\n0 1\n3 0 1 2\n3 0 2 3\n", "Line 14.*more entries"),
        ("a.bdf", QUAD + "GRID 5 0 1. 1.\n", "Line 6.*neither in columns"),
        ("a.bdf", QUAD + "GRID,4,,0.,2.\n", "Line 6.*defined twice"),
        ("a.bdf", QUAD + "GRDSET,,3\n", "coordinate system 3"),
        ("a.bdf", QUAD + "GRDSET,,3\nCORD1R,3,1,2,3\n", "Line 7.*loop"),
        ("a.bdf", QUAD + "CTETRA,2,1,1,2,3,4,,,+A\nMAT1,1\n+A,5,6\n", "Line 8.*does not follow"),
        ("a.bdf", GRIDS + "CBAR,1,1,1,2\nENDDATA\n", "no plane or solid"),
        ("a.bdf", QUAD + "\tCTRIA3\t2\t1\t1\t2\t3\n", "Line 6.*first field"),
        ("a.bdf", QUAD + "MAT1,1\n,CTRIA3,2,1,1,2,3\n", "Line 7.*first field"),
        ("a.mesh", "Dimension 2\nQuadrangles\n0\n", "Line 2.*Quadrangles is not"),
        ("a.unv", "    -1\n  2412\n1 84 2 1 7 4\n1 2 3 4\n    -1\n", "Line 3.*type 84"),
        ("a.mesh", "Dimension 2\nTrianglesP2\n0\n", "Line 2.*TrianglesP2"),
        ("a.mesh", "Dimension 2\nVertices 1\n0 0 0\n1 0 0\n", "Line 4.*longer than"),
        ("a.mesh", "MFEM NURBS NC-patch mesh v1.0\n", "Line 1.*kind of MFEM mesh"),
        ("a.vol", "mesh3d\ncurvedelements\n", "Line 2.*curving"),
        ("a.obj", "v 0 0 0\nsurf 0 1 0 1 1\n", "Line 2.*surf"),
    ],
)
def test_what_could_change_the_mesh_is_refused_by_name_and_line(read, name, text, message):
    with pytest.raises(InputError, match=message):
        read(name, text)


def test_includes_have_limits_and_cannot_hide_cards(read, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "MAX_INCLUDES", 100)
    for level in range(25):
        (tmp_path / f"{level}.blk").write_text(f"INCLUDE '{level + 1}.blk'\n" * 2 * (level < 24))
    (tmp_path / "end.blk").write_text("ENDDATA\n")
    for name, message in [(0, "nested 20 deep"), (9, "number 100"), ("end", "ended the deck")]:
        with pytest.raises(InputError, match=message):
            read("a.bdf", f"INCLUDE '{name}.blk'\n{QUAD}")


def test_a_beam_may_have_a_node_that_orients_it(read):
    assert read("a.inp", SQUARE + "*ELEMENT,TYPE=B31,ELSET=Rim\n2,1,2,3\n").boundaries["Rim"]


def test_what_was_skipped_is_listed(read):
    domain = read("a.inp", SQUARE + "*Element,type=R2D2\n2,1,3\n*Tie,name=T\na,b\n*Step\n*End Step\n*Step\n")
    assert describe(domain).endswith("skipped: *TIE, *STEP (2), *END STEP, R2D2 elements")
    assert read("a.bdf", QUAD + "RBE2,2,1,123,2\nCONM2,3,1\nCONM2,4,2\n").skipped == {"RBE2": 1, "CONM2": 2}


def test_each_instance_has_its_own_sets_and_the_assembly_keeps_its_names(read):
    second = "*Instance,name=B,part=P\n0,2,0\n*End Instance\n*Nset,nset=Set-1,instance=B\n3,4\n"
    domain = read("a.inp", PART + second + "*Surface,name=Skin\nB.E,\n*End Assembly\n")
    sides = domain.boundaries
    assert (sides["Set-1"], sides["A.Set-1"]) == (sides["ymax"], sides["ymin"])
    assert areas(domain)["Skin"] == pytest.approx(4)
    assert domain.regions["E"] == domain.regions["A.E"] | domain.regions["B.E"] != domain.regions["A.E"]


@pytest.mark.parametrize(
    ("name", "text", "bounds"),
    [
        ("a.inp", "*SYSTEM\n5,0,0\n" + SQUARE, [[5, 6], [0, 1]]),
        ("a.inp", "*SYSTEM\n5,0,0,5,3,1\n" + SQUARE, [[4, 5], [0, 1]]),
        ("a.inp", "*SYSTEM\n5,0,0,4,0,0\n5,-2,0\n" + SQUARE, [[4, 5], [-1, 0]]),
        ("a.inp", "*NODE,SYSTEM=C\n1,0\n2,2\n3,3,90\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n", [[0, 2], [0, 3]]),
        (
            "a.bdf",
            QUAD + "GRDSET,,3\nCORD1R,3,7,8,9\nGRID,7,0,5.\nGRID,8,0,5.,,1.\nGRID,9,0,5.,1.\nENDDATA\n",
            [[4, 5], [0, 1]],
        ),
    ],
)
def test_local_coordinate_systems(read, name, text, bounds):
    assert np.allclose(read(name, text).bounds, bounds)


def test_a_node_set_names_whole_sides_only(read):
    """The brick's top has three corners in the set, and the triangle's third edge has both ends in it."""
    brick = f"*NODE\n{numbered(BRICK)}*ELEMENT,TYPE=C3D8\n1,1,2,3,4,5,6,7,8\n"
    for nodes in ("1,2,3,5,6,7", "2,3,4,6,7,8"):
        assert areas(read("a.inp", f"{brick}*NSET,NSET=N\n{nodes}\n"))["N"] == pytest.approx(9)
    points = numbered([(0, 0), (1, 0), (0, 1), (0.5, 0), (0.5, 0.5), (0, 0.5)])
    text = f"*NODE\n{points}*ELEMENT,TYPE=CPS6\n1,1,2,3,4,5,6\n*NSET,NSET=N\n1,2,3,4,6\n"
    assert areas(read("a.inp", text))["N"] == pytest.approx(2)


def test_a_node_set_across_the_inside_is_a_wall(read):
    text = SQUARE + "2,2,5,6,3\n*NODE\n5,2,0\n6,2,1\n*NSET,NSET=Wall\n2,3\n"
    assert read("a.inp", text).interior == ["Wall"]


def test_a_node_set_may_be_both_a_side_and_a_wall(read):
    """Nodes 1, 2 and 5 are on the boundary of 3 x 3 squares, and 6 and 7 inside."""
    points = numbered((x, y) for y in range(4) for x in range(4))
    cells = numbered((n, n + 1, n + 5, n + 4) for n in range(1, 12) if n % 4)
    text = f"*NODE\n{points}*ELEMENT,TYPE=CPS4\n{cells}*NSET,NSET=N\n"
    with pytest.warns(InputWarning, match="partly inside"):
        domain = read("a.inp", text + "1,2,6\n")
    assert area(domain.grid(0, 0), domain.interior_groups["N"]) == pytest.approx(2)  # From both sides.
    assert not read("a.inp", text + "1,2,5,6\n").interior
    with pytest.warns(InputWarning, match="N holds whole cells"):
        read("a.inp", text + "1,2,5,6,7\n")


@pytest.mark.parametrize(
    "copies",
    [
        "=,*1,=,*.5,==\n=2",
        "=(3),*(1),,*(5.-1),=",
        "GRID,*1,,*.5,=\n=(2)",
        "=       *1              *.5     ==\n=2",
    ],
)
def test_nastran_replication(read, copies):
    rows = "".join(f"GRID,{first},,0.,{y}\n{copies}\n" for first, y in [(1, 1.0), (11, 3.0)])
    domain = read("a.bdf", rows + "MAT1,1\n=,*1\nCQUAD4,1,7,1,2,12,11\n=,*1,*1,*1,*1,*1,*1\n=1\n")
    assert np.allclose(domain.bounds, [[0, 1.5], [1, 3]])
    assert [volume(domain.grid(0, 0), domain.regions[pid]) for pid in (7, 8, 9)] == pytest.approx([1, 1, 1])


def test_second_order_bricks(read):
    def grids(order):
        return "".join(f"GRID,{i},,{x},{y},{z}\n" for i, (x, y, z) in enumerate(bulging_brick(order), 1))

    numbers = list(map(str, range(1, 21)))
    round_about = bulging_brick("0 01 1 12 2 23 3 30 04 15 26 37 4 45 5 56 6 67 7 74")
    nodes = "".join(f"{i} 1 1 11\n{x} {y} {z}\n" for i, (x, y, z) in enumerate(round_about, 1))
    netgen = bulging_brick("0 1 2 3 4 5 6 7 01 23 03 12 45 67 47 56 04 15 26 37")
    points = "".join(f"{x} {y} {z}\n" for x, y, z in netgen)
    vol = f"mesh3d\nvolumeelements\n1\n1 20 {' '.join(numbers)}\npoints\n20\n{points}endmesh\n"
    for name, text in [
        ("a.bdf", grids(LAYERS) + f"CHEXA,1,1,{','.join(numbers)}\n"),
        ("a.bdf", grids(LAYERS) + "CHEXA,1,1,1,2,3,4,5,6\n,7,8,9\nENDDATA\n"),
        (
            "a.unv",
            f"    -1\n  2411\n{nodes}    -1\n    -1\n  2412\n1 116 1 1 7 20\n{' '.join(numbers)}\n    -1\n",
        ),
        ("a.vol.gz", gzip.compress(vol.encode())),
    ]:
        assert volume(read(name, text).grid(0, 0)) == pytest.approx(6.3)


@pytest.mark.parametrize(
    ("kind", "points", "sides"),
    [
        ("HEX20", bulging_brick(LAYERS), {2: "xmax", 3: "ymax", 4: "xmin", 5: "zmin", 6: "zmax"}),
        ("WEDGE", BRICK[[0, 1, 3, 4, 5, 7]], {1: "ymin", 3: "xmin", 4: "zmin", 5: "zmax"}),
        ("QUAD4", BRICK[:4], {1: "ymin", 2: "xmax", 3: "ymax", 4: "xmin"}),
        ("SHELL4", BRICK[:4], {3: "ymin", 4: "xmax", 5: "ymax", 6: "xmin"}),
        ("TRI3", BRICK[[0, 1, 3]], {3: "ymin", 5: "xmin"}),
        ("TRI3", BRICK[[0, 1, 3]], {1: "ymin", 3: "xmin"}),
    ],
)
def test_exodus_side_numbers(tmp_path, kind, points, sides):
    groups = read_exodus_cell(tmp_path, kind, points, sides).boundaries
    assert all(groups[side] == groups[name] for side, name in sides.items())


def test_exodus_nodes_on_faces_must_leave_them_as_they_are(tmp_path):
    nodes = "0 1 3 4 01 13 30 04 14 34 013 014 134 034"
    points = np.array([BRICK[list(map(int, node))].mean(axis=0) for node in nodes.split()])
    for kind, x in [("TETRA14", points), ("TETRA11", [*points[:10], [0.1, 0.2, 0.3]])]:
        assert volume(read_exodus_cell(tmp_path, kind, x, {1: ""}).grid(0, 0)) == pytest.approx(1)
    points[10, 2] -= 0.1
    with pytest.raises(InputError, match="TETRA14 elements have nodes"):
        read_exodus_cell(tmp_path, "TETRA14", points, {1: ""})


def test_an_exodus_shell_in_a_plane_model_is_a_line(tmp_path):
    assert read_exodus_cell(tmp_path, "SHELL3", [[0, 0], [2, 0], [1, 0]], {1: ""}).tdim == 1


def read_exodus_cell(tmp_path, kind, points, sides):
    arrays = {"coord": np.transpose(points), "connect1": [np.arange(len(points)) + 1], "eb_prop1": [1]}
    arrays["ss_prop1"] = list(sides)
    for i, side in enumerate(sides, 1):
        arrays |= {f"elem_ss{i}": [1], f"side_ss{i}": [side]}
    with netcdf_file(tmp_path / "a.e", "w") as file:
        for length in range(1, 21):
            file.createDimension(str(length), length)
        for name, values in arrays.items():
            variable = file.createVariable(
                name, "d" if name == "coord" else "i", list(map(str, np.shape(values)))
            )
            variable[:], variable.elem_type = values, kind
    return read_mesh(tmp_path / "a.e")


def test_mfem_edge_nodes_run_from_the_lower_vertex(read):
    """The map (x, y + x^3 y) gives the unit square the area 5/4, and cubic cells hold it exactly."""
    corners, t = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]), (1 + np.array([-1, 1]) / np.sqrt(5)) / 2
    edges = [(1 - s) * corners[a] + s * corners[b] for a, b in [(0, 1), (1, 2), (2, 3), (0, 3)] for s in t]
    nodes = "".join(f"{x} {y + x**3 * y}\n" for x, y in [*corners, *edges, *((x, y) for y in t for x in t)])
    text = 'MFEM mesh v1.3\ndimension 2\nelements 1\n5 3 0 1 2 3\nattribute_sets 1\n"a b" 1\n5\nboundary 0\n'
    text += "vertices 4\nnodes\nFiniteElementSpace\nFiniteElementCollection: H1_2D_P3\nVDim: 2\nOrdering: 1\n"
    domain = read("a.mesh", text + nodes)
    assert volume(domain.grid(0, 0), domain.regions["a b"]) == pytest.approx(1.25)


def test_triangle_lists_each_edge_node_opposite_its_corner(read, tmp_path):
    points = [(0, 0), (1, 0), (0, 1), (0.5, 0.5), (0, 0.5), (0.5, -0.3)]
    (tmp_path / "a.node").write_text("6 2 0 0\n" + numbered(points, " "))
    assert volume(read("a.ele", "1 6 0\n1 1 2 3 4 5 6\n").grid(0, 0)) == pytest.approx(0.7)


def test_a_concave_polygon(read):
    corners = [(2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 1), (0, 0)]
    text = "".join(f"v {x} {y} 0\n" for x, y in corners) + "f 1 2 3 \\\n4 5 6 7\n"
    assert volume(read("a.obj", text).grid(0, 0)) == pytest.approx(3)


def test_names_and_strings_are_neither_comments_nor_keywords(read):
    points = "0 0 0\n1 0 0\n0 1 0\n"
    text = "".join(f"v {line}\n" for line in points.splitlines()) + "g a#1 # b\nf 1 2 3\n"
    assert list(read("a.obj", text).regions) == ["a#1"]
    text = f"# c\nsurfaceelements\n1\n1 1 0 0 3 1 2 3\npoints\n3\n{points}bcnames\n1\n1 a #1\nendmesh\n"
    assert "a #1" in read("a.vol", text).regions
    text = f'Dimension 2\nIdentifier\n"The End ."\nVertices 3\n{points}Triangles 1\n1 2 3 7\nEnd\n'
    assert list(read("a.mesh", text).regions) == [7]


def boxes(*parts):
    """OBJ of bricks, each given by its scale, its shift, and 1 or -1 for faces that point out or in."""
    text = ""
    for scale, shift, sign in parts:
        text += "".join(f"v {x} {y} {z}\n" for x, y, z in BRICK * scale + shift)
        for face in ["032", "021", "456", "467", "015", "054", "126", "165", "237", "276", "304", "347"]:
            text += "f " + " ".join(str(int(corner) - 8) for corner in face[::sign]) + "\n"
    return text


def test_bodies_that_cross_or_lie_within_each_other(read):
    outer, cavity, inclusion = (1, 0, 1), (0.5, 0.25, -1), (0.5, 0.25, 1)
    with pytest.raises(InputError, match="surfaces cross"):
        read("a.obj", boxes(([10, 1, 1], 0, 1), ([0.5, 10, 0.5], [1, -1.5, 0.25], 1)), dim=3)
    assert volume(read("a.obj", boxes(outer, cavity), dim=3).grid(0, 0)) == pytest.approx(5.25)
    for inner in ([inclusion], [cavity, inclusion]):
        with pytest.warns(InputWarning, match="taken for a cavity"):
            read("a.obj", boxes(outer, *inner), dim=3)


def test_vtk_polygons_are_read_and_hidden_cells_are_not(tmp_path):
    points = [(0, 0, 0), (2, 0, 0), (2, 1, 0), (1, 1, 0), (1, 2, 0), (0, 2, 0), (3, 0, 0)]
    cells = [("triangle", [[2, 4, 3], [1, 6, 2]]), ("polygon", [[2, 3, 4, 5, 0, 1]])]
    mesh = meshio.Mesh(points, cells, cell_data={"vtkGhostType": [[32, 0], [0]], "part": [[1, 2], [3]]})
    mesh.write(tmp_path / "a.vtu")
    domain = read_mesh(tmp_path / "a.vtu")
    volumes = {key: volume(domain.grid(0, 0), labels) for key, labels in domain.regions.items()}
    assert volumes == pytest.approx({2: 0.5, 3: 3})
    mesh.write(tmp_path / "a.vtk", "vtk42")
    with pytest.warns(InputWarning, match="cell data cannot be read"):
        read_mesh(tmp_path / "a.vtk")


def test_a_last_number_that_may_be_cut_short_gets_a_warning(read):
    with pytest.warns(InputWarning, match="no line end"):
        read("a.msh", "3 1 0\n0 0 0\n1 0 0\n0 1 0\n1 2 3 1")


def vtu(version="2.2", pieces=1):
    arrays = {"connectivity": "0 1 2", "offsets": 3, "types": 5}
    cells = "".join(
        f'<DataArray type="Int64" Name="{k}" format="ascii">{v}</DataArray>' for k, v in arrays.items()
    )
    points = '<DataArray type="Float64" NumberOfComponents="3" format="ascii">0 0 0 1 0 0 0 1 0</DataArray>'
    piece = (
        f'<Piece NumberOfPoints="3" NumberOfCells="1"><Points>{points}</Points><Cells>{cells}</Cells></Piece>'
    )
    grid = f"<UnstructuredGrid>{piece * pieces}</UnstructuredGrid>"
    return f'<?xml version="1.0"?><VTKFile type="UnstructuredGrid" version="{version}">{grid}</VTKFile>'


def test_vtu_of_version_2_is_read_and_no_piece_is_dropped(read):
    for encoding in ("utf-8", "utf-16"):
        assert volume(read("a.vtu", vtu().encode(encoding)).grid(0, 0)) == pytest.approx(0.5)
    with pytest.raises(InputError, match="further pieces"):
        read("a.vtu", vtu(pieces=2))

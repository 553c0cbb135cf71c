import codecs
import re

import meshio
import numpy as np
import pytest
from dolfinx import io, mesh
from measuring import area, conforms, volume
from mpi4py import MPI
from scipy.spatial.transform import Rotation
from scipy.special import jn_zeros

import fem_eig
from fem_eig import InputError, InputWarning, read_mesh
from fem_eig.formats import describe, solid
from fem_eig.formats.worker import Worker, WorkerError, parser
from fem_eig.runtime.parallel import on_root

pytestmark = pytest.mark.filterwarnings("error::fem_eig.InputWarning")
comm = MPI.COMM_WORLD

OCC = 'SetFactory("OpenCASCADE");\n'
UNGLUED = OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 2, 1}; Mesh.MeshSizeMax = 0.5;\n"
PLATE = UNGLUED + "Coherence;\n"
GROUPS = """
Physical Surface("soft", 1) = {1}; Physical Surface("härter", 2) = {2}; Physical Surface("all", 3) = {1, 2};
Physical Curve("inlet", 11) = {4}; Physical Curve("ends", 12) = {4, 6}; Physical Curve("seam", 13) = {2};
"""
CYLINDER = OCC + "Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.6;\n"
LAYERS = "Extrude {0, 0, 1} { Surface{:}; Layers{2}; Recombine; }\n"
QUADS = "Mesh.RecombineAll = 1;\n"
PYRAMIDS = OCC + "Box(1) = {0, 0, 0, 3, 1, 1}; Recombine Surface{1, 3}; Mesh.MeshSizeMax = 0.7;\n"

CORNERS = np.array([[0, 0, 0], [3, 0, 0], [3, 1, 0], [0, 1, 0]], float)
HALVES = [[0, 1, 2], [0, 2, 3]]
CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]], float)


@pytest.fixture
def written(folder):
    """Writes text or bytes."""

    def write(name, data):
        on_root(comm, lambda: (folder / name).write_bytes(data.encode() if isinstance(data, str) else data))
        return folder / name

    return write


@pytest.fixture
def exported(folder, written):
    """Has gmsh run a script, mesh the result and save it."""

    def save(name, script, dim):
        # In a worker, since gmsh's METIS and PETSc's cannot share a process.
        with parser() as worker:
            gmsh = worker.fresh_gmsh()
            gmsh.open(str(script))
            if dim:
                gmsh.model.mesh.generate(dim)
            gmsh.write(str(folder / name))
        return folder / name

    def export(name, text, dim=3):
        script = written("source.geo", text + "\n")
        return on_root(comm, lambda: save(name, script, dim))

    return export


@pytest.fixture
def converted(folder):
    """Has meshio write points and cells."""

    def convert(name, points, cells, data=None, **options):
        on_root(comm, lambda: meshio.Mesh(points, cells, cell_data=data).write(folder / name, **options))
        return folder / name

    return convert


def measures(path, misfit=1e-6, **options):
    """The volume, the boundary's area, and the measure of each group by (dimension, key)."""
    domain = read_mesh(path, **options)
    grid = domain.grid(100, misfit)
    assert conforms(grid)
    groups = {(grid.tdim, key): volume(grid, labels) for key, labels in domain.regions.items()}
    groups |= {(grid.tdim - 1, key): area(grid, labels) for key, labels in domain.boundaries.items()}
    return volume(grid), area(grid), groups


def assert_measures(path, whole, boundary, groups=None, rel=1e-9):
    found = measures(path)
    assert found[:2] == pytest.approx((whole, boundary), rel=rel, abs=0)
    assert {key: found[2][key] for key in groups or {}} == pytest.approx(groups or {}, rel=rel)


def only_warning(recwarn):
    (text,) = comm.bcast([str(each.message) for each in recwarn if each.category is InputWarning])
    return text


NAMED = {(2, "soft"): 1, (2, "härter"): 2, (2, "all"): 3, (1, "inlet"): 1, (1, "ends"): 2}
NUMBERED = {(2, 1): 1, (2, 2): 2, (2, 3): 3, (1, 11): 1, (1, 12): 2, (1, "ymax"): 3}


@pytest.mark.parallel
@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_msh_groups_may_overlap(exported, version, binary):
    path = exported("a.msh", f"{PLATE}{GROUPS} Mesh.MshFileVersion = {version}; Mesh.Binary = {binary};")
    assert_measures(path, 3, 8, NAMED | NUMBERED)
    assert read_mesh(path).interior == ["seam", 13]


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
    ],
)
@pytest.mark.parametrize("suffix", [".msh", ".inp"])
def test_text_as_windows_saves_it(exported, written, encode, suffix):
    text = exported("a" + suffix, PLATE + GROUPS).read_text(encoding="utf-8")
    assert_measures(written("Größe 形" + suffix.upper(), encode(text)), 3, 8, NAMED)


def test_msh_2_groups_go_by_element_not_by_entity(converted):
    data = {"gmsh:physical": [[5, 6]], "gmsh:geometrical": [[1, 1]]}
    path = converted("a.msh", CORNERS, [("triangle", HALVES)], data, file_format="gmsh22", binary=False)
    assert_measures(path, 3, 8, {(2, 5): 1.5, (2, 6): 1.5})


@pytest.mark.parametrize("suffix", [".vtk", ".mesh", ".bdf", ".unv", ".med", ".stl", ".ply", ".obj", ".off"])
def test_other_formats(exported, converted, suffix):
    groups = "Physical Surface(1) = {1}; Physical Surface(2) = {2}; Physical Curve(6) = {6};"
    if suffix in (".ply", ".obj", ".off", ".med"):
        assert_measures(converted("a" + suffix, CORNERS, [("triangle", np.int32(HALVES))]), 3, 8)
    elif suffix == ".stl":
        assert_measures(exported("a.stl", PLATE), 3, 8)
    else:
        assert_measures(exported("a" + suffix, PLATE + groups), 3, 8, {(2, 1): 1, (2, 2): 2, (1, 6): 1})


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("script", "whole", "boundary"),
    [
        (OCC + "Point(1) = {0, 1, 0}; Point(2) = {0, 4, 0}; Line(1) = {1, 2}; Mesh.ElementOrder = 2;", 3, 2),
        (PLATE + "Recombine Surface{1};", 3, 8),
        (PLATE + "Recombine Surface{1};" + LAYERS, 3, 14),
        (PLATE + QUADS + LAYERS + "Mesh.ElementOrder = 2;", 3, 14),
        (PYRAMIDS, 3, 14),
        (OCC + "Box(1) = {0, 0, 0, 3, 1, 1}; Mesh.MeshSizeMin = 1; Mesh.SubdivisionAlgorithm = 2;", 3, 14),
    ],
)
def test_any_straight_cells_become_conforming_straight_simplices(exported, script, whole, boundary):
    path = exported("a.msh", script)
    assert_measures(path, whole, boundary)
    assert read_mesh(path).grid(0, 0).geometry_degree == 1


@pytest.mark.parametrize(
    ("name", "script", "order", "incomplete"),
    [
        *(("a.msh", CYLINDER + cells, order, 0) for cells in ("", QUADS) for order in (2, 4)),
        ("a.msh", CYLINDER + QUADS, 2, 1),
        ("a.msh", CYLINDER + QUADS + LAYERS, 3, 0),
        ("a.msh", CYLINDER + "Extrude {0, 0, 1} { Surface{1}; }", 3, 0),
        ("a.msh", CYLINDER + "Recombine Surface{1}; Extrude {0, 0, 1} { Surface{1}; }", 2, 0),
        ("a.msh", CYLINDER + "Recombine Surface{1}; Extrude {0, 0, 1} { Surface{1}; }", 2, 1),
        *(("a.msh", CYLINDER + cells + LAYERS, 2, few) for cells in ("", QUADS) for few in (0, 1)),
        *(("a.vtk", CYLINDER + QUADS + LAYERS, 2, few) for few in (0, 1)),
        ("a.vtk", CYLINDER + "Extrude {0, 0, 1} { Surface{1}; }", 2, 0),
        ("a.inp", CYLINDER + LAYERS, 2, 1),
        ("a.inp", CYLINDER, 2, 0),
    ],
)
def test_curved_cells_keep_their_curvature(exported, name, script, order, incomplete):
    options = f"Mesh.ElementOrder = {order}; Mesh.SecondOrderIncomplete = {incomplete};"
    whole, boundary, _ = measures(exported(name, script + options))
    assert whole == pytest.approx(np.pi, rel={2: 6e-4, 3: 1e-4, 4: 1e-6}[order])
    assert boundary / whole == pytest.approx(4 if "Extrude" in script else 2, rel=1e-3)


@pytest.mark.parallel
def test_a_warped_side_stays_bilinear_and_a_distorted_cell_is_split_at_its_centre(converted):
    warped = CUBE.copy()
    warped[6, 2] = 1.4
    assert measures(converted("a.vtu", warped, [("hexahedron", [range(8)])]))[0] == pytest.approx(1.1)
    twisted = CUBE - 0.5
    twisted[4:] = Rotation.from_euler("z", 60, degrees=True).apply(twisted[4:])
    sides = [("quad", [[0, 1, 2, 3]]), ("hexahedron", [range(8)])]
    whole, _, groups = measures(converted("a.xdmf", twisted, sides, {"tags": [[4], [1]]}))
    assert (whole, groups[2, 4]) == pytest.approx((5 / 6, 1))


def test_collapsed_and_concave_cells(converted):
    assert measures(converted("a.vtu", CUBE, [("hexahedron", [[0, 1, 2, 2, 4, 5, 6, 6]])]))[
        0
    ] == pytest.approx(0.5)
    dart = [[0, 0, 0], [1, 1, 0], [2, 0, 0], [1, 3, 0]]
    assert measures(converted("b.vtu", dart, [("quad", [[0, 1, 2, 3]])]))[0] == pytest.approx(2)


@pytest.mark.parallel
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_flips_copies_and_unused_points_change_nothing(converted, unit):
    points = np.vstack([[np.nan, 9, 9], CORNERS[:, [2, 0, 1]] + [5, 0, 0]]) * unit
    path = converted("a.vtu", points, [("triangle", [[1, 2, 3], [4, 3, 1], [3, 2, 1]])])
    assert_measures(path, 3 * unit**2, 8 * unit)
    assert np.allclose(read_mesh(path).bounds / unit, [[0, 3], [0, 1]])


@pytest.mark.parallel
def test_a_tilted_plane_is_two_dimensional(converted, recwarn):
    points = Rotation.from_euler("xyz", [0.3, 0.7, 1.1]).apply(CORNERS) + np.array([1, 2, 3])
    assert_measures(converted("a.vtu", points, [("triangle", HALVES)]), 3, 8)
    assert "tilted" in only_warning(recwarn)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_xdmf_from_dolfinx_with_tags(folder, cell):
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    make = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = make(comm, *[4] * dim, mesh.CellType[cell])
    with io.XDMFFile(comm, folder / "a.xdmf", "w") as file:
        file.write_mesh(msh)
        for each, tag, marker in [(dim, 7, lambda x: x[0] < 0.3), (dim - 1, 9, lambda x: x[1] > 0.9)]:
            msh.topology.create_connectivity(each, dim)
            tags = mesh.meshtags(msh, each, mesh.locate_entities(msh, each, marker), tag)
            tags.name = f"tags{each}"
            file.write_meshtags(tags, msh.geometry)
    assert_measures(folder / "a.xdmf", 1, 2 * dim, {(dim, 7): 0.25, (dim - 1, 9): 1})


@pytest.mark.parallel
@pytest.mark.parametrize("data_format", ["XML", "HDF"])
def test_curved_xdmf_from_meshio(converted, data_format):
    points = [[0, 0], [1, 0], [0, 1], [0.5, -0.3], [0.5, 0.5], [0, 0.5]]
    data = {"name_to_read": [[4]], "weight": [[0.5]]}
    path = converted("a.xdmf", points, [("triangle6", [range(6)])], data, data_format=data_format)
    assert measures(path)[2][2, 4] == pytest.approx(0.7)


@pytest.mark.parallel
def test_abaqus_with_includes_several_node_blocks_and_sets(written):
    written("more.inp", "*Node\n30, 3., 1.\n40, 0., 1.\n")
    text = """*Part, name=A
        *NODE, NSET=Floor\n10, 0., 0.\n20, 3.0D0, 0.\n** a comment\n*Include, input=more.inp
        *Element, type=CPE3H\n1, 10, 20,\n30\n*Element, type=DC2D3, elset=Upper\n5, 10, 30, 40
        *Elset, elset=Lower, generate\n1, 1, 1\n*Elset, elset=Both\nlower, upper\n*End Part
        *Assembly\n*Instance, name=A-1, part=A\n*End Instance\n*End Assembly"""
    groups = {(2, "Upper"): 1.5, (2, "Lower"): 1.5, (2, "Both"): 3, (1, "Floor"): 3}
    assert_measures(written("a.inp", text), 3, 8, groups)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("script", "doubt", "whole"),
    [
        (PLATE + "Physical Surface(1) = {1};", "leaves out surface 2.*physical", 1),
        (UNGLUED, "not glued", 3),
        (UNGLUED + "Transfinite Curve{2} = 7;", "not glued", 3),
        (UNGLUED + "Translate {-0.4, 0.1, 0} { Surface{2}; }", "overlap", 3),
        (UNGLUED + LAYERS.replace("{:}", "{1}") + LAYERS.replace("{:}", "{2}"), "not glued", 3),
        (PLATE + GROUPS + 'Physical Curve("mixed") = {1, 2};', "partly inside.*mixed", 3),
    ],
)
def test_warnings_that_the_domain_may_not_be_the_one_meant(exported, recwarn, script, doubt, whole):
    assert measures(exported("a.msh", script))[0] == pytest.approx(whole)
    assert re.search("a.msh: .*" + doubt, only_warning(recwarn))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (CORNERS * [1, np.nan, 1], ("triangle", HALVES), "not finite"),
        (CORNERS, ("triangle", [[0, 1, 7]]), "nodes that it does not have"),
        ([*CORNERS, [1, 0, 0]], ("triangle", [*HALVES, [0, 4, 1]]), "degenerate"),
        (CORNERS, ("triangle", [[0, 1, 2], [0, 1, 3]]), "overlap"),
        (CORNERS, ("quad", [[0, 1, 3, 2]]), "twisted"),
        (CUBE, ("triangle", [[0, 1, 2], [0, 1, 4]]), "not flat"),
        (CORNERS, ("line", [[0, 1], [1, 2]]), "straight line.*physical"),
        (CORNERS, ("vertex", [[0]]), "no cells"),
        ([*CORNERS, [1.5, 2, 0], [3, 0.5, 0], [1.5, 0.5, 0]], ("triangle6", [[0, 1, 2, 4, 5, 6]]), "folded"),
    ],
)
@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf"])
def test_unsound_meshes_are_refused(converted, name, points, cells, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read_mesh(converted(name, points, [cells]))


@pytest.mark.parallel
def test_wrong_requests_are_refused(exported, written, folder):
    for path, options, cause in [
        (folder / "absent.msh", {}, "no such file"),
        (written("a.docx", "text"), {}, "no known format"),
        (written("a.vtk", ""), {}, "empty"),
        (exported("a.msh", PLATE), {"size": 0.1}, "size has no effect"),
        (
            exported("b.msh", PLATE + "Physical Curve(1) = {1};"),
            {},
            "no cells in its surfaces 1, 2.*physical",
        ),
        (written("a.geo", "Point(1) = {0, 0;\n"), {}, "line 1.*syntax"),
    ]:
        with pytest.raises(InputError, match=f"{path.name}: .*{cause}"):
            read_mesh(path, **options)


@pytest.mark.parametrize("suffix", [".msh", ".vtk", ".mesh", ".stl", ".bdf", ".unv", ".step", ".brep"])
def test_truncated_files_are_refused_in_silence(exported, written, capfd, suffix):
    data = exported("a" + suffix, PLATE).read_bytes()
    capfd.readouterr()
    with pytest.raises(InputError, match="truncated"):
        read_mesh(written("b" + suffix, data[: len(data) * 3 // 4]))
    assert capfd.readouterr() == ("", "")


def test_fewer_cells_than_declared_are_refused(written):
    text = "NDIME= 2\nNPOIN= 4\n0 0\n3 0\n3 1\n0 1\nNELEM= 2\n5 0 1 2\n"
    assert_measures(written("a.su2", text + "5 0 2 3\n"), 3, 8)
    with pytest.raises(InputError, match="truncated"):
        read_mesh(written("b.su2", text))


def test_a_damaged_file_does_not_spoil_the_next(exported, written):
    path = exported("a.msh", PLATE)
    with pytest.raises(InputError, match="damaged"):
        read_mesh(written("b.msh", path.read_text().replace("$Nodes\n", "$Nodes\nx")))
    assert_measures(path, 3, 8)


def test_only_a_geo_file_runs_as_a_script(exported, written, folder):
    script = f'Printf("ran") > "{folder / "ran.txt"}";\n'
    for name in ["a.msh", "a.unv", "a.step", "a.brep"]:
        with pytest.raises(InputError, match=r"header|begin"):
            read_mesh(written(name, script + PLATE))
    written("b.msh.opt", script)
    assert_measures(exported("b.msh", PLATE), 3, 8)
    assert not (folder / "ran.txt").exists()


@pytest.mark.parametrize(("call", "cause"), [(("time.sleep", 60), "no end"), (("os._exit", 1), "crashed")])
def test_a_reader_that_hangs_or_dies_raises_an_error(call, cause):
    worker = Worker()
    assert worker.call("math.sqrt", 4) == 2
    worker.seconds = 0.2
    with pytest.raises(WorkerError, match=cause):
        worker.call(*call)


@pytest.mark.parallel
def test_a_script_keeps_its_names_and_sizes(written):
    written("part.geo", PLATE.replace("0.5", "0.1"))
    path = written("a.geo", codecs.BOM_UTF8 + f'Include "part.geo";{GROUPS} Mesh 2;'.encode())
    domain = read_mesh(path)
    grid = domain.grid(20, 0)
    assert 600 < grid.total_cells < 900
    assert volume(grid, domain.regions["härter"]) == pytest.approx(2)
    assert area(grid, domain.boundaries[12]) == pytest.approx(2)
    assert 2500 < read_mesh(path, size=0.05).grid(20, 0).total_cells < 3500


def test_a_script_without_sizes_follows_the_cell_count_and_its_arcs(written):
    script = """Point(1) = {0, 0, 0}; Point(2) = {1e-9, 0, 0}; Point(3) = {0, 0, 1e-9}; Line(1) = {1, 2};
        Circle(2) = {2, 1, 3}; Line(3) = {3, 1}; Curve Loop(1) = {1:3}; Plane Surface(1) = {1};"""
    domain = read_mesh(written("a.geo", script))
    for count in (50, 400):
        grid = domain.grid(count, 1e-11)
        assert count / 2 < grid.total_cells < 2 * count
        assert abs(volume(grid) / (np.pi / 4 * 1e-18) - 1) <= grid.misfit + 1e-14 < 2e-11
        assert area(grid, domain.boundaries[2]) * 1e9 == pytest.approx(np.pi / 2)


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", [".step", ".brep"])
def test_touching_solids_are_joined_and_curved_faces_followed(exported, suffix):
    script = OCC + "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1}; Box(2) = {-1.5, -1.5, -1, 3, 3, 1};"
    domain = read_mesh(exported("a" + suffix, script, dim=0))
    grid = domain.grid(200, 1e-5)
    assert conforms(grid)
    assert np.allclose(domain.bounds, [[-1.5, 1.5], [-1.5, 1.5], [-1, 1]])
    assert abs(volume(grid, domain.regions[1]) / np.pi - 1) < grid.misfit < 1e-5
    assert volume(grid, domain.regions[2]) == pytest.approx(9, rel=1e-12)
    assert area(grid) == pytest.approx(30 + 2 * np.pi, rel=1e-6)


def test_a_round_patch_on_a_flat_face_is_round(written):
    script = """Box(1) = {0, 0, 0, 1, 1, 1}; Disk(7) = {0.5, 0.5, 0, 0.3};
        BooleanFragments{ Volume{1}; Delete; }{ Surface{7}; Delete; } Physical Surface("patch") = {7};"""
    assert_measures(written("a.geo", OCC + script), 1, 6, {(2, "patch"): 0.09 * np.pi}, rel=1e-6)


def test_step_keeps_its_unit(exported, written):
    text = exported("a.step", CYLINDER, dim=0).read_text()
    assert_measures(
        written("b.stp", text.replace(".MILLI.,.METRE.", "$,.METRE.")), np.pi, 2 * np.pi, rel=1e-6
    )


@pytest.mark.parallel
def test_the_description_lists_every_name(exported):
    lines = [
        " ".join(line.split()) for line in describe(read_mesh(exported("a.msh", PLATE + GROUPS))).split("\n")
    ]
    assert lines[:2] == ["dimension: 2", "extent: [0, 3] x [0, 1]"]
    assert any(re.fullmatch(r"inlet = 11 = xmin \d edges in \[0, 0] x \[0, 1]", line) for line in lines)
    assert any(line.startswith("härter = 2 ") and line.endswith("[1, 3] x [0, 1]") for line in lines)
    assert lines[-2:] == ["groups inside the domain:", "seam = 13 4 edges in [1, 1] x [0, 1]"]
    assert "extent: [-1, 1] x [-1, 1]" in describe(fem_eig.ball())


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "script", "lowest"),
    [
        ("a.msh", PYRAMIDS, np.pi**2 * (2 + 1 / 9)),
        ("a.msh", CYLINDER + QUADS + "Mesh.ElementOrder = 4;", jn_zeros(0, 1)[0] ** 2),
        ("a.step", CYLINDER, jn_zeros(0, 1)[0] ** 2),
    ],
)
def test_the_lowest_eigenvalue_of_a_file(exported, name, script, lowest):
    domain = read_mesh(exported(name, script, dim=0 if name == "a.step" else 3))
    spectrum = fem_eig.solve(fem_eig.Problem(domain), count=1, degree=4)
    assert spectrum.values[0] == pytest.approx(lowest, rel=5e-5)


@pytest.mark.parametrize(
    ("version", "binary", "ghosts"), [(2.2, 0, 0), (2.2, 1, 1), (4.1, 0, 0), (4.1, 1, 1)]
)
def test_a_partitioned_mesh_keeps_its_groups(exported, version, binary, ghosts):
    options = (
        f"Mesh.MshFileVersion = {version}; Mesh.Binary = {binary}; Mesh.PartitionCreateGhostCells = {ghosts};"
    )
    path = exported("a.msh", f"{PLATE}{GROUPS}{options} Mesh 2; PartitionMesh 3;", dim=0)
    assert_measures(path, 3, 8, NAMED | NUMBERED)
    assert read_mesh(path).interior == ["seam", 13]


def test_one_partition_alone_is_refused(exported, folder):
    exported("a.msh", PLATE + "Mesh.PartitionSplitMeshFiles = 1; Mesh 2; PartitionMesh 3;", dim=0)
    with pytest.raises(InputError, match="one of 3 partitions"):
        read_mesh(folder / "a_2.msh")


def cubes(*boxes):
    """An OFF file of the cubes with these (lowest coordinate, side). Their faces turn either way."""
    points = np.concatenate([low + side * CUBE for low, side in boxes])
    sides = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 3, 7, 4]]
    faces = [[4, *np.add(side, 8 * i)] for i in range(len(boxes)) for side in sides]
    rows = [[len(points), len(faces), 0], *points, *faces]
    return "OFF\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parallel
def test_a_closed_surface_is_filled_around_its_cavities(written):
    path = written("a.off", cubes((0, 5), (1, 3), (2, 1), (6, 1)))
    whole, boundary, groups = measures(path, dim=3)
    assert (whole, boundary, groups[3, 1], groups[2, "xmin"]) == pytest.approx((100, 216, 98, 25))
    for dim in (None, 2):
        with pytest.raises(InputError, match=r"dim = 2.*dim = 3"):
            read_mesh(path, dim=dim)
    with pytest.raises(InputError, match="not closed"):
        read_mesh(
            written("b.off", cubes((0, 1)).replace("8 6 0", "8 5 0").removesuffix("4 0 3 7 4\n")), dim=3
        )


def test_solids_that_overlap_and_a_dim_that_the_file_lacks_are_refused(written, converted):
    with pytest.raises(InputError, match="surfaces cross"):
        read_mesh(written("a.off", cubes((0, 2), (0.7, 2))), dim=3)
    with pytest.raises(InputError, match="dimension 3, not dim = 2"):
        read_mesh(converted("a.vtu", CUBE, [("hexahedron", [range(8)])]), dim=2)


def test_iges_faces_close_up_to_a_solid_in_the_files_unit(exported, written):
    text = exported("a.igs", OCC + "Cylinder(1) = {0, 0, 0, 0, 0, 2, 1};", dim=0).read_text()
    path = written("b.iges", text.replace(",2,2HMM,", ",6,1HM, "))
    assert ",6,1HM," in path.read_text()
    whole, _, groups = measures(path, misfit=1e-4)
    assert (whole, groups[2, "zmin"], groups[2, "zmax"]) == pytest.approx([2 * np.pi, np.pi, np.pi], rel=1e-4)
    assert (2, "xmin") not in groups
    hollow = "Box(1) = {0, 0, 0, 3, 3, 3}; Box(2) = {1, 1, 1, 1, 1, 1}; Box(3) = {4, 0, 0, 1, 2, 1};"
    hollow += "BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }"
    assert_measures(exported("d.igs", OCC + hollow, dim=0), 28, 70)
    with pytest.raises(InputError, match="not flat"):
        read_mesh(
            exported("e.igs", OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; Delete { Volume{1}; Surface{1}; }", dim=0)
        )
    assert_measures(exported("c.igs", PLATE, dim=0), 3, 8, {(1, "ymax"): 3})


def test_a_surface_that_crosses_itself_is_refused(written):
    text = cubes((0, 2)).replace("\n2.0 2.0 2.0\n", "\n0.7 0.9 -1.0\n")
    with pytest.raises(InputError, match="cannot fill"):
        read_mesh(written("a.off", text), dim=3)


def test_flat_tetrahedra_on_a_rounded_face_are_dropped():
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 1e-8], [0, 1, 0], [0.5, 0.5, 1]])
    cells = np.array([[0, 1, 2, 4], [0, 2, 3, 4], [0, 1, 2, 3]])
    assert solid._without_flat_caps(points, cells).tolist() == cells[:2].tolist()


def test_a_gmsh_mesh_with_fewer_elements_than_it_declares_is_refused(exported, written):
    text = re.sub(r"(\$Elements\n\d+ )", r"\g<1>1", exported("a.msh", PLATE).read_text())
    with pytest.raises(InputError, match=r"only \d+ of its"):
        read_mesh(written("b.msh", text))

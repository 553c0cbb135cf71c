"""One mesh, in random spellings of each format that we parse, whole and cut short.

The mesh is the unit square or cube times [0, 2] along x. Region 1 is x < 1, and boundary 7 is x = 2.
"""

import itertools
import random
import struct
import warnings

import numpy as np
import pytest
from scipy.io import netcdf_file
from scipy.spatial.transform import Rotation

import fem_eig
from fem_eig import InputError, read_mesh


class Model:
    """Simplices with shuffled vertices, cells and corners."""

    def __init__(self, rng, dim):
        self.rng, self.dim = rng, dim
        lattice = list(itertools.product(range(5), *[range(3)] * (dim - 1)))
        rng.shuffle(lattice)
        self.points = np.pad(np.array(lattice) / 2, [(0, 0), (0, 3 - dim)])
        self.cells = []
        for corner in itertools.product(range(4), *[range(2)] * (dim - 1)):
            for steps in itertools.permutations(np.eye(dim, dtype=int)):
                path = corner + np.cumsum([0 * steps[0], *steps], axis=0)
                self.cells.append(rng.sample([lattice.index(tuple(x)) for x in path], dim + 1))
        rng.shuffle(self.cells)
        self.regions = [1 + int(self.points[cell, 0].mean() > 1) for cell in self.cells]
        self.end = [i for i, x in enumerate(self.points) if x[0] == 2]
        self.facets = [on for cell in self.cells if len(on := [v for v in cell if v in self.end]) == dim]
        self.labels = rng.sample(range(1, 900), len(lattice))

    def sides(self, table):
        """The (cell, side from 1) on boundary 7, for a format's list of sides."""
        return [
            (i, number)
            for i, cell in enumerate(self.cells)
            for number, side in enumerate(table.split(), 1)
            if all(cell[int(corner)] in self.end for corner in side)
        ]

    def region(self, number):
        return [i + 1 for i, region in enumerate(self.regions) if region == number]

    def row(self, *values):
        """Numbers, separated by any blanks."""
        return self.rng.choice(["", " "]) + self.rng.choice([" ", "\t", "   "]).join(map(str, values))

    def tagged(self, base):
        cells = [[*(v + base for v in cell), region] for cell, region in zip(self.cells, self.regions)]
        return cells, [[*(v + base for v in facet), 7] for facet in self.facets]


def abaqus(m):
    rng = m.rng

    def keyword(*words):
        text = "*" + rng.choice([",", ", ", " , ", ",\n"]).join(rng.choice(word.split("|")) for word in words)
        return rng.choice([str.upper, str.lower, str.title])(text) + rng.choice(["", "\n** a comment"])

    in_part, x, label = rng.random() < 0.6, m.points, np.array(m.labels)
    shift, turn, pivot = np.array([3, -1, 0]), Rotation.from_euler("z", 30, degrees=True), np.array([1, 2, 0])
    if in_part:
        x = turn.inv().apply(x - pivot) + pivot - shift
    nodes = [
        f"{n}, " + ", ".join(f"{c:.16E}".replace("E", rng.choice("ED")) for c in p) for n, p in zip(label, x)
    ]
    kind = rng.choice(["CPS3", "S3R", "DC2D3"] if m.dim == 2 else ["C3D4", "AC3D4", "C3D4H"])
    files = {"sub/nodes.txt": nodes, "sub/all.inp": [keyword("include|inc", "input=nodes.txt").lower()]}
    head = keyword("node|nod")
    lines = rng.choice(
        [[head, *nodes], ["*NODE, INPUT=sub/nodes.txt"], [head, r'*Include, input="sub\all.inp"']]
    )
    lines.append(keyword("element|elem", f"type={kind}"))
    lines += [
        f"{i}," + rng.choice(["", "\n"]) + ",".join(map(str, label[c])) for i, c in enumerate(m.cells, 1)
    ]
    lines += [keyword("element", "type=MASS"), f"999, {label[0]}"]
    lines += [keyword("elset|els", "elset=all", "generate|gen"), f"1, {len(m.cells)}"]
    lines += [keyword("elset", "elset=half"), *(f"{i}," for i in m.region(1))]
    own = "I." * in_part
    if in_part:
        lines = [keyword("part", "name=P"), *lines, keyword("end part|endpart"), keyword("assembly|assem")]
        lines += [keyword("instance|inst", "name=I", "part=P"), "3., -1., 0.", "1,2,0, 1,2,5, 30."]
        lines += [keyword("end instance"), "*Node", f"{label[0]}, 9., 9., 9."]
    lines += [keyword("elset", "elset=1"), own + "half"]
    if rng.random() < 0.5:
        lines += [keyword("nset", "nset=7", *["instance=I"] * in_part), ", ".join(map(str, label[m.end]))]
    else:
        sides = m.sides("01 12 20" if m.dim == 2 else "012 031 132 230")
        lines.append(keyword("surface|surf", "name=7"))
        lines += [f"{own}{i + 1}, {'E' if kind == 'S3R' else 'S'}{side}" for i, side in sides]
    lines += [keyword("end assembly")] * in_part + ["*Step", "*Node Print, nset=7", "U", "*End Step"]
    return {"a.inp": lines, **files}


def nastran(m):
    rng = m.rng

    def card(name, *fields):
        style = rng.choice(["small", "large", "free", "tabs"])
        style = "large" if style != "free" and max(len(str(field)) for field in fields) > 7 else style
        width, count = (16, 4) if style == "large" else (8, 8)
        mark = "*" if style == "large" else rng.choice(["+", ""])
        lines, head = [], name + "*" * (style == "large")
        for start in range(0, len(fields), count):
            own = [*map(str, fields[start : start + count]), *[""] * count][:count]
            label = mark and mark + rng.choice(["", f"L{rng.randrange(10**5)}"])
            tail = label * (start + count < len(fields))
            if style in ("free", "tabs"):
                lines.append(("," if style == "free" else "\t").join([head, *own, tail]))
            else:
                justify = rng.choice([str.ljust, str.rjust])
                lines.append(head.ljust(8) + "".join(justify(field, width) for field in own) + tail)
            head = label
        return rng.choice([str.upper, str.lower])("\n".join(lines) + rng.choice(["", " $ note, this", "\n$"]))

    def real(value):
        return rng.choice([f"{value:.1f}", f"{value * 10:.0f}.-1", f"{value / 10:.2f}+1", f"{value:.1f}D0"])

    grids = []
    for label, (x, y, z) in zip(m.labels, m.points):
        # System 5 has its origin at (1, 0, 0) and x along y. Systems 6 and 8 are polar about that.
        u, v, system = y, 1 - x, rng.choice(["", 0, 5, 6, 8])
        r, angle = np.hypot(u, v), np.degrees(np.arctan2(v, u))
        polar = {6: (r, angle, z), 8: (np.hypot(r, z), np.degrees(np.arctan2(r, z)), angle)}.get(system)
        fields = [f"{c:.10f}" for c in polar] if polar else map(real, (u, v, z) if system else (x, y, z))
        grids.append(card("GRID", label, system, *fields))
    cards = [
        card("CORD2R", 5, "", "1.", "0.", "0.", "1.", "0.", "2.", "1.", "1.", "1."),
        card("CORD2C", 6, 5, "0.", "0.", "0.", "0.", "0.", "1.", "1.", "0.", "0."),
        card("CORD2S", 8, 6, "0.", "0.", "0.", "0.", "0.", "1.", "2.", "0.", "1."),
        card("RBE2", 990, 999, 123, *m.labels[:9]),
        card("GRID", 999, "", "7.", "7.", "7."),
        "INCLUDE 'sub/\n   grids.blk'",
    ]
    name = rng.choice(["CTRIA3", "CTRIA6"]) if m.dim == 2 else "CTETRA"
    for i, (cell, region) in enumerate(zip(m.cells, m.regions), 1):
        cards.append(card(name, i, region, *(m.labels[v] for v in cell)))
    rng.shuffle(cards)
    head = rng.choice(
        [[], ["BEGIN BULK"], ["SOL 103", "CEND", "TITLE = GRID, CQUAD4", "SET 1 = 1,", " 2", "begin bulk"]]
    )
    lines = [*head, *cards, card("MAT1", 1, "2.1+11", "", ".3"), *rng.choice([[], ["ENDDATA", "GRID,1,,5."]])]
    return {"a" + rng.choice([".bdf", ".nas", ".dat", ".fem"]): lines, "sub/grids.blk": grids}


def ideas(m):
    def record(*values):
        return "".join(f"{value:10}" for value in values)

    def dataset(number, lines):
        return ["    -1", f"{number:6}", *lines, "    -1"]

    label, letter = np.array(m.labels), m.rng.choice("ED")
    nodes = [
        record(n, 1, 1, 11) + "\n" + "".join(f"{c:25.16E}" for c in x).replace("E", letter)
        for n, x in zip(label, m.points)
    ]
    kinds = {2: 11, 3: m.rng.choice([41, 74, 91]), 4: 111}
    elements = []
    for i, cell in enumerate(m.cells + m.facets, 1):
        elements += [record(i, kinds[len(cell)], 2, 1, 7, len(cell)), *[record(0, 1, 1)] * (len(cell) == 2)]
        elements.append(record(*label[cell]))
    number, padding = m.rng.choice([(2467, [0, 0]), (2477, [0, 0]), (2435, [0, 0]), (2430, [])])
    end = m.rng.choice([(7, label[m.end]), (8, len(m.cells) + 1 + np.arange(len(m.facets)))])
    groups = []
    for name, (kind, members) in {1: (8, m.region(1)), 7: end}.items():
        values = [value for member in members for value in (kind, member, *padding)]
        groups += [record(name + 20, *[0] * 6, len(members)), str(name)]
        groups += [record(*values[start : start + 8]) for start in range(0, len(values), 8)]
    units = dataset(164, ["         5mm (milli-newton)            2", "1000. 1000. 1.", "273.15"])
    return {"a.unv": units + dataset(2411, nodes) + dataset(2412, elements) + dataset(number, groups)}


def medit(m):
    names = ["Edges", "Triangles", "Tetrahedra"][m.dim - 2 :][1::-1]
    space = m.rng.choice([m.dim, 3])
    tables = {
        "Vertices": [[*x[:space], 0] for x in m.points],
        "Ridges": [[1]],
        **dict(zip(names, m.tagged(1))),
    }
    lines = ["# a comment", "MeshVersionFormatted 1", "Dimension" + m.rng.choice(" \n") + str(space)]
    for name, rows in tables.items():
        lines += [name + m.rng.choice(" \n") + str(len(rows)), *(m.row(*row) for row in rows)]
    return {"a.mesh": lines + ["End"] * m.rng.randrange(2)}


def freefem(m):
    cells, facets = m.tagged(1)
    rows = [[len(m.points), len(cells), len(facets)], *([*x[: m.dim], 0] for x in m.points), *cells, *facets]
    return {"a.msh": [m.row(*row) for row in rows]}


def mfem(m):
    lines = ["MFEM mesh v1.0", "# a comment", "dimension", str(m.dim)]
    for name, rows in zip(("elements", "boundary"), m.tagged(0)):
        lines += [
            name,
            str(len(rows)),
            *(m.row(row[-1], {3: 1, 4: 2, 5: 4}[len(row)], *row[:-1]) for row in rows),
        ]
    x, ordering = m.points[:, : m.dim], m.rng.randrange(3)
    space = f"nodes\nFiniteElementSpace\nFiniteElementCollection: H1_{m.dim}D_P1\n"
    space += f"VDim: {m.dim}\nOrdering: {ordering}"
    lines += ["vertices", str(len(x)), space if ordering < 2 else str(m.dim)]
    return {"a.mesh": lines + [m.row(*row) for row in (x if ordering else x.T)]}


def netgen(m):
    cells, facets = m.tagged(1)
    suffix, extra = m.rng.choice([("", 0), ("gi", 3), ("uv", 6)])
    triangles = [[9, row[3], 1, 0, 3, *row[:3], *[0] * extra] for row in (cells if m.dim == 2 else facets)]
    tables = {"surfaceelements" + suffix: triangles, "points": m.points, "bcnames": [[7, "far points"]]}
    if m.dim == 3:
        tables["volumeelements"] = [[row[4], 4, *row[:4]] for row in cells]
    elif m.rng.random() < 0.5:
        tables["edgesegmentsgi2"] = [[7, 0, a, b, -1, -1, 1, 0, 3, 0.5, 3, 1] for a, b, _ in facets]
    else:
        tables["edgesegmentsgi3"] = [[a, b, -1, -1, 0.5, 1, 6] for a, b, _ in facets]
    lines = ["mesh3d", "dimension", str(m.dim), "geomtype", "0"]
    for name, rows in tables.items():
        lines += ["# a comment", name, str(len(rows)), *(m.row(*row) for row in rows)]
    return {"a.vol": [*lines, "endmesh"]}


def tetgen(m):
    base = m.rng.randrange(2)

    def table(header, rows):
        return [
            m.row(len(rows), *header),
            *(m.row(i, *row) for i, row in enumerate(rows, base)),
            "# by a test",
        ]

    cells, facets = m.tagged(base)
    suffix = ".face" if m.dim == 3 else m.rng.choice([".edge", ".poly"])
    files = {
        "a.1.node": table([m.dim, 1, 1], [[*x[: m.dim], 0.25, 0] for x in m.points]),
        "a.1.ele": table([m.dim + 1, 1], cells),
        "a.1" + suffix: ["0 2 0 1"] * (suffix == ".poly") + table([1], facets),
    }
    return {name: files[name] for name in m.rng.sample(list(files)[:2], 2)} | files


def exodus(m, folder):
    order = m.region(1) + m.region(2)
    sides = m.sides("01 12 20" if m.dim == 2 else "013 123 032 021")
    x = m.points.T[: m.dim]
    arrays = m.rng.choice([{"coord": x}, dict(zip(("coordx", "coordy", "coordz"), x))]) | {
        **{f"connect{n}": np.array([m.cells[i - 1] for i in m.region(n)]) + 1 for n in (1, 2)},
        **{"eb_prop1": [1, 2], "ss_prop1": [7], "elem_num_map": order[::-1]},
        **{"elem_ss1": [order.index(i + 1) + 1 for i, _ in sides], "side_ss1": [side for _, side in sides]},
    }
    kind = m.rng.choice(["TRI", "tri3"] if m.dim == 2 else ["TETRA", "TET4"])
    if m.rng.random() < 0.5:
        with pytest.importorskip("h5py").File(folder / "whole", "w") as file:
            for name, values in arrays.items():
                file.create_dataset(name, data=values).attrs["elem_type"] = kind
    else:
        with netcdf_file(folder / "whole", "w", version=m.rng.choice([1, 2])) as file:
            for name, values in arrays.items():
                for length in set(np.shape(values)) - set(file.dimensions.values()):
                    file.createDimension(f"n{length}", length)
                shape = [f"n{length}" for length in np.shape(values)]
                variable = file.createVariable(name, "d" if "coord" in name else "i", shape)
                variable[:], variable.elem_type = values, kind
    return {"a.exo": (folder / "whole").read_bytes()}


def stl(m):
    if m.rng.random() < 0.5:
        records = (struct.pack("<12fH", 0, 0, 1, *m.points[cell].ravel(), 0) for cell in m.cells)
        return {"a.stl": b"solid".ljust(80) + struct.pack("<I", len(m.cells)) + b"".join(records)}
    lines = ["solid plate"]
    for cell in m.cells:
        corners = (m.row("vertex", *(x + m.rng.choice([0, 1e-16]))) for x in m.points[cell])
        lines += ["facet normal 0 0 1", "outer loop", *corners, "endloop", "endfacet"]
    return {"a.stl": list(map(m.rng.choice([str.upper, str.lower]), [*lines, "endsolid plate"]))}


def obj(m):
    base, tail = m.rng.choice([1, -len(m.points)]), m.rng.choice(["", "/1", "//1", "/1/1"])
    faces = [m.row("f", *(f"{v + base}{tail}" for v in cell)) for cell in m.cells]
    return {"a.obj": ["mtllib a.mtl", *(m.row("v", *x) for x in m.points), "vn 0 0 1", *faces]}


def off(m):
    head = m.rng.choice(["OFF\n", "COFF ", "OFF\n# a comment\n", ""]) + m.row(len(m.points), len(m.cells), 0)
    return {
        "a.off": [head, *(m.row(*x) for x in m.points), *(m.row(3, *cell, 255, 0, 0) for cell in m.cells)]
    }


def ply(m):
    form, order = m.rng.choice([("ascii", ""), ("binary_little_endian", "<"), ("binary_big_endian", ">")])
    head = ["ply", f"format {form} 1.0", f"element vertex {len(m.points)}", "property uchar red"]
    head += [*(f"property float {axis}" for axis in "xyz"), f"element face {len(m.cells)}"]
    head += ["property list uint8 int " + m.rng.choice(["vertex_index", "vertex_indices"]), "end_header"]
    rows = [("B3f", 9, *x) for x in m.points] + [("B3i", 3, *cell) for cell in m.cells]
    if not order:
        return {"a.ply": head + [m.row(*row[1:]) for row in rows]}
    return {
        "a.ply": "\n".join([*head, ""]).encode() + b"".join(struct.pack(order + r[0], *r[1:]) for r in rows)
    }


SURFACES = (stl, obj, off, ply)
WRITERS = (abaqus, nastran, ideas, medit, freefem, mfem, netgen, tetgen, exodus, *SURFACES)


def write(writer, seed, folder):
    """Return the model and its files, the main one first."""
    rng, folder = random.Random(seed), folder / str(seed)
    (folder / "sub").mkdir(parents=True)
    model = Model(rng, 2 if writer in SURFACES else 2 + seed % 2)
    files = writer(model, folder) if writer is exodus else writer(model)
    for name, lines in files.items():
        text = (
            lines
            if isinstance(lines, bytes)
            else "\n".join([*lines, ""]).replace("\n", rng.choice(["\n", "\r\n"]))
        )
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return model, [folder / name for name in files]


def as_set(corners):
    return {frozenset(map(tuple, cell)) for cell in (np.round(corners, 8) + 0.0).tolist()}


def labels(groups, number):
    return list(groups.get(number) or groups[str(number)])


@pytest.mark.filterwarnings("error::fem_eig.InputWarning")
@pytest.mark.parametrize("writer", WRITERS)
def test_every_spelling_gives_the_same_mesh_and_spectrum(writer, tmp_path):
    for seed in range(16):
        model, (path, *_) = write(writer, seed, tmp_path)
        domain, x = read_mesh(path), model.points[:, : model.dim]
        grid = domain.grid(0, 0)
        assert as_set(grid.corners()) == as_set(x[model.cells]), seed
        if writer not in SURFACES:
            near = np.isin(grid.cell_labels, labels(domain.regions, 1))
            assert np.array_equal(near, grid.centroids()[:, 0] < 1), seed
            assert writer is nastran or set(labels(domain.boundaries, 7)) == domain.boundaries["xmax"], seed
        if seed == 0:
            domains = domain, fem_eig.box([[0, 2], [0, 1]], cells=[4, 2])
            ours, box = (
                fem_eig.solve(fem_eig.Problem(each), 3, degree=2, method="direct") for each in domains
            )
            assert ours.values == pytest.approx(box.values, rel=1e-8)


@pytest.mark.parametrize("writer", WRITERS)
def test_a_file_cut_short_is_the_same_mesh_or_is_refused(writer, tmp_path):
    """Two cuts cannot be told from a whole file. One in the very last number gets a warning. One at
    the end of a line, where a format has neither counts nor an end mark, leaves a valid file."""
    refusals = 0
    for seed in range(8):
        model, paths = write(writer, seed, tmp_path)
        for _ in range(6):
            path = model.rng.choice(paths)
            data = path.read_bytes()
            kept = data[: model.rng.randrange(len(data))]
            path.write_bytes(kept)
            try:
                with warnings.catch_warnings(record=True, action="always") as caught:
                    corners = read_mesh(paths[0]).grid(0, 0).corners()
                is_valid = writer in (abaqus, nastran, obj) and kept.endswith((b"\n", b"\r"))
                is_same = as_set(corners) == as_set(model.points[:, : model.dim][model.cells])
                assert is_same or is_valid or any("truncated" in str(w.message) for w in caught), (seed, kept)
            except InputError:
                refusals += 1
            path.write_bytes(data)
    assert refusals > 15

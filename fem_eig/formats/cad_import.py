"""Loading .geo, STEP, BREP and IGES files into gmsh."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_eig.errors import InputError
from fem_eig.formats.contents import Membership, damaged
from fem_eig.formats.gmsh_files import KINDS, Entity, numbered, physical_groups
from fem_eig.formats.solid import connected_components
from fem_eig.formats.text import cleaned, scratch_copy
from fem_eig.formats.worker import WorkerError

type Loaded = tuple[dict[Entity, Membership], list[str]]
"""The groups of the entities, and the warnings to give."""

# OpenCASCADE's names for STEP's units of length.
_UNITS = {
    "$": "M",
    ".KILO.": "KM",
    ".CENTI.": "CM",
    ".MILLI.": "MM",
    ".MICRO.": "UM",
    "INCH": "INCH",
    "FOOT": "FT",
}

# By the first letter of the suffix: gmsh's name for the format, ours, and how a whole file begins and ends.
_FORMS = {
    "s": ("step", "a STEP file", rb"ISO-10303-21", rb"END-ISO-10303-21"),
    "b": ("brep", "a BREP file", rb"(?s).{0,200}CASCADE Topology", rb"\n\s*[-+ie]1 \d+\s*(0\s*)?\Z"),
    "i": ("iges", "an IGES file", rb".{72}S", rb"(?m)^S.{71}T"),
}


def load_script(gmsh: Any, file: Path) -> Loaded:
    """Run a .geo file. In a dimension without physical groups, entities go by their numbers."""
    data, folder = file.read_bytes(), os.fsencode(file.resolve().parent)
    # gmsh rejects a byte-order mark, and silently drops a last line that has no line end.
    is_plain = data.isascii() and b"\0" not in data and data.endswith(b"\n")
    anchored = re.sub(
        rb'(\b(?:Include|Merge|ShapeFromFile)[\s(]*")(?!/)', lambda use: use[1] + folder + b"/", cleaned(data)
    )
    with scratch_copy(anchored, ".geo") as copy:
        script = file.resolve() if is_plain else copy
        try:
            gmsh.open(str(script))
        except WorkerError as error:
            cause = str(error).replace(f"'{script}', ", "").strip()
            raise InputError(f"gmsh cannot run this script ({cause}). Correct it.") from None
    groups, doubts = physical_groups(gmsh), []
    tdim = gmsh.model.getDimension()
    bodies = gmsh.model.getEntities(tdim)
    unnamed = [tag for dim, tag in bodies if (dim, tag) not in groups]
    if 0 < len(unnamed) < len(bodies):
        doubts.append(
            f"The domain includes {numbered(tdim, unnamed)}, in no Physical {KINDS[tdim]}. Delete what "
            "is not meant to be part of it."
        )
    if gmsh.option.getNumber("Mesh.ScalingFactor") != 1:
        doubts.append("Mesh.ScalingFactor is ignored: lengths are those in the script.")
    named = {dim for dim, _ in groups}
    return groups | {
        entity: frozenset({entity[1]}) for entity in gmsh.model.getEntities() if entity[0] not in named
    }, doubts


def load_shapes(gmsh: Any, file: Path, dim: int | None) -> Loaded:
    """Import a STEP, BREP or IGES file, and join the parts that touch. Entities go by their numbers.

    Loose faces that close up are the solid inside them if `dim` is 3; in IGES, which stores most solids so,
    unless it is 2.
    """
    form, kind, beginning, end = _FORMS[file.suffix[1].lower()]
    data, doubts = cleaned(file.read_bytes()), []
    data = data.lstrip(b"\n" if form == "iges" else None)
    if not re.match(beginning, data):
        raise damaged(kind, "its header is missing")
    if not re.search(end, data[-1000:]):
        raise damaged(kind, "its end is missing")
    # OpenCASCADE would convert to millimetres.
    if form == "step" and (unit := _step_unit(data.decode(errors="replace"))):
        gmsh.option.setString("Geometry.OCCTargetUnit", unit)
    elif form == "iges" and (relabelled := _iges_in_millimetres(data)):
        data = relabelled
    elif form != "brep":
        doubts.append("Its unit of length is mixed or unusual, so coordinates are in millimetres.")
    with scratch_copy(data, f".{form}") as copy:
        try:
            # Unlike gmsh.open, this never falls back on running the file as a script.
            gmsh.model.occ.importShapes(str(copy), format=form)
            gmsh.model.occ.synchronize()
        except WorkerError as error:
            raise damaged(kind, str(error).replace(str(copy), "it")) from None
    if gmsh.model.getDimension() == 2 and (dim == 3 or (form == "iges" and dim is None)):
        _sew(gmsh)
    bodies = gmsh.model.getEntities(gmsh.model.getDimension())
    keys = [{body[1], _label(gmsh, body) or body[1]} for body in bodies]
    pieces = [[body] for body in bodies]
    if len(bodies) > 1:
        pieces = gmsh.model.occ.fragment(bodies, [])[1]
        gmsh.model.occ.synchronize()
    groups: dict[Entity, Membership] = {}
    for own, parts in zip(keys, pieces):
        for part in parts:
            groups[part] = groups.get(part, frozenset()) | own
    if len(groups) < sum(map(len, pieces)):
        doubts.append(
            "Some of its parts overlap. The domain is their union, and shared pieces belong to each."
        )
    sides = gmsh.model.getEntities(gmsh.model.getDimension() - 1) if bodies else []
    return {side: frozenset({side[1], _label(gmsh, side) or side[1]}) for side in sides} | groups, doubts


def _sew(gmsh: Any) -> None:
    """If the faces form closed shells, replace them by the solids inside those.

    gmsh's healShapes would do this in one call, but it spoils spheres.
    """
    model, occ, faces = gmsh.model, gmsh.model.occ, gmsh.model.getEntities(2)
    extents = np.ptp(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), axis=0)
    # Exporters round each face's edges separately, to seven digits or more.
    tolerance = 1e-6 * np.linalg.norm(extents)
    if extents.min() < tolerance + 1e-6:
        return
    corners = [model.getBoundary([face], combined=False, recursive=True) for face in faces]
    points = [model.getValue(0, tag, []) for own in corners for _, tag in own]
    face_of = np.repeat(np.arange(len(faces)), list(map(len, corners)))
    pairs = KDTree(np.reshape(points, (-1, 3))).query_pairs(10 * tolerance, output_type="ndarray")
    shells = connected_components(face_of[pairs], len(faces))
    solids = []
    for shell in np.unique(shells):
        own = [face for face, each in zip(faces, shells) if each == shell]
        solids.append((3, occ.addVolume([occ.addSurfaceLoop([t for _, t in occ.copy(own)], sewing=True)])))
    occ.synchronize()
    sewn = model.getBoundary(solids, combined=False, oriented=False)
    # The pole of a sphere is an edge of no length.
    is_closed = all(occ.getMass(*edge) < tolerance for edge in model.getBoundary(sewn, oriented=False))
    if not is_closed or len(sewn) != len(faces):
        occ.remove(solids, recursive=True)
        kept = faces
    else:
        pieces = list(map(set, occ.fragment(solids, [])[1])) if len(solids) > 1 else [set(solids)]
        inside: set[Entity] = set()
        # From the outside in: a shell within an odd number of others bounds a cavity.
        depths = [sum(inner < outer for outer in pieces) for inner in pieces]
        for i in np.argsort(depths):
            inside = inside - pieces[i] if depths[i] % 2 else inside | pieces[i]
        occ.remove(list(set().union(*pieces) - inside))
        occ.synchronize()
        kept = model.getBoundary(list(inside), combined=False, oriented=False)
    occ.remove([face for face in occ.getEntities(2) if face not in kept], recursive=True)
    occ.synchronize()


def _label(gmsh: Any, entity: Entity) -> str:
    """Return an entity's name in the file; an empty one if OpenCASCADE made it up."""
    label = gmsh.model.getEntityName(*entity).rpartition("/")[2].strip()
    return "" if label.startswith("Open CASCADE") else label


def _step_unit(text: str) -> str | None:
    """Return the one unit of length that the file's shapes use, if there is one and it is known."""
    statements = re.sub(r"\s", "", text).upper().split(";")
    in_use = set(
        re.findall(
            r"#\d+", "".join(re.findall(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\(\((.*?)\)", ";".join(statements)))
        )
    )
    units = {
        _UNITS.get(match[1])
        for statement in statements
        if "LENGTH_UNIT()" in statement and statement.partition("=")[0] in in_use
        if (match := re.search(r"(?:CONVERSION_BASED_UNIT|SI_UNIT)\('?([^,']*)", statement))
    }
    return units.pop() if len(units) == 1 else None


def _iges_in_millimetres(data: bytes) -> bytes | None:
    """Return an IGES file with its unit renamed to millimetres, so that its coordinates stay as they are.

    Parameters 14 and 15 of the global section are the unit's flag and name; nHtext is a string of n letters.
    """
    lines = data.split(b"\n")
    rows = [i for i, line in enumerate(lines) if line[72:73] == b"G"]
    text, ends = b"".join(lines[i][:72] for i in rows), [0]
    delimiter = text[2:3] if text.startswith(b"1H") else b","
    for _ in range(15):
        string = re.match(rb"\s*(\d+)H", text[ends[-1] :])
        ends.append(1 + text.find(delimiter, ends[-1] + (string.end() + int(string[1]) if string else 0)))
    if not all(ends[1:]) or ends[15] - ends[13] < 3:
        return None
    text = text[: ends[13]] + (b"2" + delimiter).ljust(ends[15] - ends[13] - 1) + text[ends[15] - 1 :]
    for place, i in enumerate(rows):
        lines[i] = text[72 * place : 72 * place + 72] + lines[i][72:]
    return b"\n".join(lines)

"""Loading .geo, STEP and BREP files into gmsh."""

import os
import re
from pathlib import Path
from typing import Any

from fem_eig.errors import InputError
from fem_eig.formats.contents import Membership, damaged
from fem_eig.formats.gmsh_files import KINDS, Entity, numbered, physical_groups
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


def load_script(gmsh: Any, file: Path) -> Loaded:
    """Run a .geo file."""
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


def load_shapes(gmsh: Any, file: Path) -> Loaded:
    """Import a STEP or BREP file, and join the parts that touch. Entities go by their numbers."""
    data, doubts = cleaned(file.read_bytes()).lstrip(), []
    is_step = file.suffix.lower() in (".step", ".stp")
    form, kind = ("step", "a STEP file") if is_step else ("brep", "a BREP file")
    if not (data.startswith(b"ISO-10303-21") if is_step else b"CASCADE Topology" in data[:200]):
        raise damaged(kind, "its header is missing")
    if not re.search(rb"END-ISO-10303-21" if is_step else rb"\n\s*[-+ie]1 \d+\s*(0\s*)?\Z", data[-1000:]):
        raise damaged(kind, "its end is missing")
    if is_step:
        doubts = _keep_unit(gmsh, data.decode(errors="replace"))
    with scratch_copy(data, f".{form}") as copy:
        try:
            # Unlike gmsh.open, this never falls back on running the file as a script.
            gmsh.model.occ.importShapes(str(copy), format=form)
            gmsh.model.occ.synchronize()
        except WorkerError as error:
            raise damaged(kind, str(error).replace(str(copy), "it")) from None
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


def _label(gmsh: Any, entity: Entity) -> str:
    label = gmsh.model.getEntityName(*entity).rpartition("/")[2].strip()
    return "" if label.startswith("Open CASCADE") else label


def _keep_unit(gmsh: Any, text: str) -> list[str]:
    """Stop OpenCASCADE from converting to millimetres."""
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
    if len(units) != 1 or None in units:
        return ["Its unit of length is mixed or unusual, so coordinates are in millimetres."]
    gmsh.option.setString("Geometry.OCCTargetUnit", units.pop())
    return []

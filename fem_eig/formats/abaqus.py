"""Abaqus and CalculiX input files. meshio's reader loses nodes and mixes up sets in ordinary ones."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Block, Contents, damaged
from fem_eig.formats.elements import Element, vtk_element
from fem_eig.formats.text import decoded
from fem_eig.runtime.parallel import Array

_SOLIDS = {4: "tet", 10: "tet", 5: "pyr", 13: "pyr", 6: "wedge", 15: "wedge", 8: "hex", 20: "hex"}
_SHEETS = {3: "tri", 6: "tri", 4: "quad", 8: "quad", 9: "quad"}
_FAMILIES = {
    r"(?:D|A)?C3D(\d+)": _SOLIDS,
    r"(?:CPS|CPEG?|DC2D|AC2D|M3D|R3D|SFM3D|DS|STRI|S)(\d)": _SHEETS,
    r"(?:T[23]D|DC1D|AC1D|R2D)(\d)": {2: "line", 3: "line"},
}
_BEAMS = {"B21": 2, "B31": 2, "B23": 2, "B33": 2, "B22": 3, "B32": 3}
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_MOST_INCLUDES = 10

type Card = tuple[str, dict[str, str], list[str]]
"""A keyword, its parameters and its data lines."""


def read_abaqus(file: Path) -> Contents:
    """The mesh of one part. Element sets name regions and boundaries, and node sets name boundaries."""
    try:
        return _contents(list(_cards(file)))
    except InputError:
        raise
    except (ValueError, KeyError, IndexError, OverflowError, OSError) as error:
        raise damaged("an Abaqus input file", error) from None


def _lines(file: Path, depth: int = 0) -> Iterator[str]:
    for line in map(str.strip, decoded(file.read_bytes()).split("\n")):
        if line.upper().startswith("*INCLUDE"):
            if depth == _MOST_INCLUDES:
                raise ValueError("it includes itself")
            yield from _lines(file.parent / line.partition("=")[2].strip(' "'), depth + 1)
        elif line and not line.startswith("**"):
            yield line


def _cards(file: Path) -> Iterator[Card]:
    for text in ("\n" + "\n".join(_lines(file))).split("\n*")[1:]:
        head, *lines = text.split("\n")
        while head.endswith(",") and lines and "=" in lines[0]:
            head += lines.pop(0)
        keyword, *parameters = head.split(",")
        pairs = (parameter.partition("=") for parameter in parameters)
        yield (
            keyword.strip().upper(),
            {key.strip().upper(): value.strip(' "') for key, _, value in pairs},
            lines,
        )


def _fields(lines: list[str]) -> list[str]:
    return [field for line in lines for field in map(str.strip, line.split(",")) if field]


def _element(name: str) -> Element:
    if name[:3] in _BEAMS:
        return vtk_element("line", _BEAMS[name[:3]])
    for pattern, shapes in _FAMILIES.items():
        if (match := re.match(pattern, name)) and int(match[1]) in shapes:
            return vtk_element(shapes[int(match[1])], int(match[1]))
    raise InputError(f"Its element type {name} is not supported. Export plane or solid elements alone.")


def _refuse_transformations(cards: list[Card]) -> None:
    keywords = [keyword for keyword, _, _ in cards]
    if keywords.count("PART") > 1 or keywords.count("INSTANCE") > 1:
        raise InputError("It has several parts or instances. Merge them, or export it without parts.")
    for keyword, parameters, lines in cards:
        moves = (keyword in ("INSTANCE", "SYSTEM") and lines) or parameters.get("SYSTEM", "R").upper() != "R"
        if (
            keyword in _GENERATORS
            or (moves and keyword in ("INSTANCE", "SYSTEM", "NODE"))
            or (keyword in ("NODE", "ELEMENT") and "INPUT" in parameters)
        ):
            raise InputError(
                f"Its *{keyword} generates, imports or moves nodes or elements. Export them as plain lists, "
                "without parts."
            )


def _contents(cards: list[Card]) -> Contents:
    _refuse_transformations(cards)
    points: dict[int, list[float]] = {}
    tables: list[tuple[Element, Array]] = []
    sets: dict[str, dict[str, list[int]]] = {"NSET": {}, "ELSET": {}}
    spellings: dict[str, str] = {}
    for keyword, parameters, lines in cards:
        if keyword == "NODE":
            rows = [line.upper().replace("D", "E").split(",") for line in lines]
            new = {int(row[0]): [float(x.strip() or 0) for x in [*row[1:], "", "", ""][:3]] for row in rows}
            points |= new
            kind, members = "NSET", list(new)
        elif keyword == "ELEMENT":
            element = _element(parameters["TYPE"].upper())
            tables.append((element, np.array(_fields(lines), np.int64).reshape(-1, 1 + len(element.layout))))
            kind, members = "ELSET", tables[-1][1][:, 0].tolist()
        elif keyword in sets:
            kind, members = keyword, _members(lines, "GENERATE" in parameters, sets[keyword])
        else:
            continue
        if kind in parameters:
            spellings.setdefault(parameters[kind].upper(), parameters[kind])
            sets[kind].setdefault(parameters[kind].upper(), []).extend(members)

    numbers = np.array(sorted(points), np.int64)

    def rows_of(wanted: Array) -> Array:
        return np.where(np.isin(wanted, numbers), np.searchsorted(numbers, wanted), -1)

    contents = Contents(np.array([points[number] for number in numbers]).reshape(-1, 3))
    for element, table in tables:
        # Abaqus lists the middle node of a line second.
        nodes = rows_of(table[:, [1, 3, 2]] if (element.dim, element.order) == (1, 2) else table[:, 1:])
        contents.blocks.append(Block(element, nodes))
        for key, members in sets["ELSET"].items():
            contents.blocks.append(
                Block(element, nodes[np.isin(table[:, 0], members)], frozenset({spellings[key]}))
            )
    for key in sets["NSET"].keys() - sets["ELSET"].keys():
        found = rows_of(np.array(sets["NSET"][key], np.int64))
        contents.point_groups[spellings[key]] = found[found >= 0]
    contents.doubt_unused_points()
    return contents


def _members(lines: list[str], generate: bool, earlier: dict[str, list[int]]) -> list[int]:
    members: list[int] = []
    if generate:
        for first, last, step, *_ in ([*map(int, _fields([line])), 1] for line in lines):
            if last - first > 1e8 * step:
                raise ValueError(f"a set from {first} to {last}")
            members += range(first, last + 1, step)
    else:
        for field in (field.rpartition(".")[2].strip('"') for field in _fields(lines)):
            members += [int(field)] if field.isdigit() else earlier[field.upper()]
    return members

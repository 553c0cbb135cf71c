"""Nastran bulk data (.bdf, .nas, .dat, .fem).

A card is a name and its fields, on one line or several. A line has eight fields of 8 columns after its first,
or four of 16 if that has an asterisk, or its fields are separated by commas. Field 10 and the first field of
the next line may hold a label that ties them together.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import zip_longest

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Contents
from fem_eig.formats.elements import EDGES_BY_LAYER
from fem_eig.formats.numbered import CellType, NumberedMesh, from_cylindrical, local_axes
from fem_eig.formats.source import MAX_GENERATED, Line, Source
from fem_eig.runtime.parallel import Array

# For each card, its types from the fewest nodes to the most.
_ELEMENTS = {
    name: [CellType(shape, count, EDGES_BY_LAYER.get(shape, "")) for count in counts]
    for names, shape, counts in [
        ("CBAR CBEAM CROD CTUBE", "line", [2]),
        ("CTRIA3 CTRIAR CPLSTN3 CPLSTS3", "tri", [3]),
        ("CTRIA6 CPLSTN6 CPLSTS6 CTPSTN", "tri", [3, 6]),
        ("CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4", "quad", [4]),
        ("CQUAD8 CPLSTN8 CPLSTS8 CQPSTN", "quad", [4, 8]),
        ("CQUAD", "quad", [4, 8, 9]),
        ("CTETRA", "tet", [4, 10]),
        ("CPYRAM CPYRA", "pyr", [5, 13]),
        ("CPENTA", "wedge", [6, 15]),
        ("CHEXA", "hex", [8, 20]),
    ]
    for name in names.split()
}
_SYSTEMS = [f"CORD{points}{kind}" for points in "12" for kind in "RCS"]
_READ = {"GRID", "GRDSET", *_SYSTEMS, *_ELEMENTS}
# Elements begin with C. So a card that does, and is not known to be harmless, may be part of the mesh.
_REFUSED = re.compile(
    r"C(?!BAR|BEAM|BEND|BUSH|ONROD|ELAS|DAMP|MASS|ONM|VISC|GAP|FAST|WELD|SEAM|AERO|HBDY|ONV|ONTACT|LOAD|REEP"
    r"|SSCHD|AABSF|ORD|SET|SUP|Y|AMP|METHOD|MFREE|OMP|OUPLE|END|SCALE)|GRID[BFGSU]|EGRID|SELOC|SEMPLN|BEGIN"
)
_EXPONENT = re.compile(r"(?<=[\d.])(?:D|(?=[+-]))")
_MAX_CHAIN = 100
"""Of coordinate systems that are each defined in the next. Python's stack allows several times as many."""

type Card = tuple[str, list[str], Line]
"""A card's name, its fields after the name, and its first line."""


def read_nastran(source: Source) -> Contents:
    """Read a deck, with or without executive and case control. Property numbers name the regions."""
    with source.reporting("a Nastran deck"):
        lines, has_end = _bulk_data(source)
        mesh, systems, skipped = NumberedMesh(), _Systems(source), Counter[str]()
        for name, fields, line in _cards(source, lines, skipped):
            source.at = line
            if name == "GRID":
                systems.add_grid(fields)
            elif name == "GRDSET":
                systems.default = int(fields[1] or 0)
            elif name in _SYSTEMS:
                systems.add(name, fields)
            else:
                _add_element(mesh, _ELEMENTS[name], fields)
        if not systems.grids:
            source.at = None
            raise ValueError("it has no GRID cards")
        systems.place_grids(mesh)
        source.at = None
        contents = mesh.contents(tagged=True)
        if not has_end and _split(lines[-1][2])[0].rstrip("*") not in skipped:
            # Rigid elements and masses have nodes of their own.
            if any(name.startswith(("R", "C")) for name in skipped):
                contents.doubts += source.doubts(lines[-1])
            else:
                mesh.check_whole(contents, source.doubts(lines[-1]))
    tdim = contents.dim
    for name, kinds in _ELEMENTS.items():
        count = sum(len(mesh.cells.get(kind, ())) // (1 + kind.count) for kind in kinds)
        if count and kinds[0].element.dim < tdim:
            skipped[name] = count
    if tdim < 2:
        raise InputError("It has no plane or solid elements, or is truncated. Bars and masses are no domain.")
    contents.skipped = skipped
    return contents


def _real(field: str) -> float:
    """Parse a number such as 1.5E-3, 1.5D-3 or 1.5-3. A blank field is zero."""
    try:
        return float(field or 0)
    except ValueError:
        return float(_EXPONENT.sub("E", field, count=1))


def _lines(source: Source, lines: Iterator[Line]) -> Iterator[Line]:
    """Drop the comments, and put in the included files, whose quoted names may run over several lines."""
    for line in lines:
        text = line[2].partition("$")[0].rstrip()
        if text.lstrip()[:7].upper() == "INCLUDE":
            name = text.lstrip()[7:].strip(" \t,=")
            while name.count("'") == 1 and (following := next(lines, None)):
                name += following[2].partition("$")[0].strip()
            yield from _lines(source, source.include(name.strip("'\""), line))
        elif text and not text.startswith(("//", "#")):
            yield line


def _bulk_data(source: Source) -> tuple[list[Line], bool]:
    """Return the lines between BEGIN BULK (or CEND) and ENDDATA, and whether ENDDATA was found."""
    lines: list[Line] = []
    began = ended = False
    for line in _lines(source, source.lines(source.file)):
        words = line[2].partition("$")[0].upper().replace(",", " ").split(maxsplit=3) or [""]
        if words[0].startswith("ENDDATA"):
            ended = True
            if line[0] == source.file:
                break
        elif ended and words[0].strip("*") in _READ:
            raise InputError(
                "An included file has ended the deck with ENDDATA before this card. Remove that."
            )
        elif words[:2] == ["BEGIN", "BULK"] and not re.search("SUPER|AUX|MODULE|AFPM", "".join(words[2:])):
            # What came before is case control, unless this is an included deck that follows other bulk data.
            if not began and not any(_split(each[2])[0].rstrip("*") in _READ for each in lines):
                lines = []
            began = True
        elif words[0] == "CEND" and not began:
            lines = []
        elif not ended:
            lines.append(line)
    return lines, ended


def _split(text: str) -> tuple[str, list[str], str]:
    """Return a line's first field, its data fields, and its continuation label."""
    text = text.partition("$")[0].upper()
    if "," in text[:72]:
        head, *fields = (word.strip() for word in text.split(","))
        count = 4 if "*" in head else 8
        # A line may also run on past field 9, without a label.
        has_label = len(fields) > count and not re.fullmatch(r"-?[\d.][\d.ED+-]*", fields[-1])
        label = fields.pop() if has_label else ""
        while len(fields) > count and not fields[-1]:
            fields.pop()
        return head, fields + [""] * (-len(fields) % count if fields else count), label
    text = text.expandtabs(8)
    head = text[:8].strip()
    width = 16 if "*" in head else 8
    return head, [text[start : start + width].strip() for start in range(8, 72, width)], text[72:80].strip()


def _cards(source: Source, lines: list[Line], skipped: Counter[str]) -> Iterator[Card]:
    """Yield the cards that describe the mesh, and count the others."""
    card: Card | None = None
    rule: list[str] = []
    copies = 0
    awaited, unanswered, strays = "", set[str](), dict[str, Line]()
    for line in lines:
        source.at = line
        head, fields, label = _split(line[2])
        continues = not head or head[0] in "+*"
        if card and awaited != (head[1:].strip() if continues else ""):
            unanswered.add(awaited)
        if continues:
            if fields[0] in _READ and (card or sum(map(str.isdigit, fields)) > 4):
                raise ValueError("a card must begin in the first field of its line")
            if head[1:].strip() not in ("", awaited):
                strays[head[1:].strip()] = line
            if card and rule:
                raise _replicated_continuation()
            if card:
                card[1].extend([""] * (-len(card[1]) % min(len(fields), 8)) + fields)
        elif card and head[0] == "=":
            count = int(head.strip("=()") or 1)
            # =n alone repeats the replication before it.
            rule = ["=="] if head == "==" else fields if any(fields) else rule
            if any(card[1][8:]) or any(fields[8:]):
                raise _replicated_continuation()
            if not rule or count < 1:
                raise ValueError("it repeats no replication")
            if (copies := copies + count) > MAX_GENERATED:
                raise InputError(f"Replication may make up to {MAX_GENERATED:,} cards. Export them in full.")
            for _ in range(count):
                yield card
                card = card[0], _replicate(card[1], rule), line
        else:
            name = re.split(r"[\s*]", head)[0]
            if card and head[0] in "0123456789-.":
                raise ValueError("a continuation must begin with a blank field, + or *")
            # A line with an equals sign is case control, in a deck without BEGIN BULK.
            if _REFUSED.match(name) and name not in _READ and (name == "BEGIN" or "=" not in line[2]):
                raise _unsupported(name)
            if name in _READ and name != head.rstrip("* "):
                raise ValueError("its fields are neither in columns of 8 or 16 nor separated by commas")
            if card:
                yield card
            source.at = line
            rule = fields if name in _READ and any(field.startswith(("=", "*")) for field in fields) else []
            if rule and (not card or card[0] != name or any(card[1][8:])):
                raise ValueError("it replicates fields, and does not follow a one-line card of the same name")
            if card and rule:
                fields = _replicate(card[1], rule)
            card = (name, fields, line) if name in _READ else None
            if not card and name[:1].isalpha():
                skipped[name] += 1
        awaited = label[1:].strip()
    for label in sorted(unanswered & strays.keys()):
        source.at = strays[label]
        raise InputError("This continuation does not follow its card. Move it there.")
    if card:
        yield card


def _replicate(previous: list[str], rule: list[str]) -> list[str]:
    """Return a card's fields: = copies the one above, == all the rest, and *x or *(x) adds x to it."""
    fields: list[str] = []
    for old, new in zip_longest(previous, rule, fillvalue=""):
        if new == "==":
            return fields + previous[len(fields) :]
        if new.startswith("*"):
            step = new.strip("*()")
            new = repr(_real(old) + _real(step)) if "." in old + step else str(int(old or 0) + int(step))
        fields.append(old if new == "=" else new)
    return fields


def _replicated_continuation() -> InputError:
    return InputError("Replicating a card of several lines is not supported. Export the cards in full.")


def _unsupported(name: str) -> InputError:
    return InputError(
        f"The card {name} may change the mesh, and is not supported. Export one model of GRID points with "
        "plane or solid elements, without superelements."
    )


def _add_element(mesh: NumberedMesh, kinds: list[CellType], fields: list[str]) -> None:
    """Add an element under its property number, which is by default its own. Any edge node may be blank."""
    most, corners = kinds[-1].count, kinds[0].count
    nodes = [int(field or 0) for field in fields[2 : 2 + most]]
    if len(nodes) < corners or not all(nodes[:corners]):
        raise ValueError("an element has too few nodes")
    kind = next(kind for kind in kinds if not any(nodes[kind.count :]))
    mesh.add_cell(kind, [int(fields[1] or fields[0]), *(nodes + [0] * most)[: kind.count]])


class _Systems:
    """The coordinate systems and the grid points, each of which may be defined in terms of the other."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.default = 0
        """The system of the points that name none."""
        self.grids: dict[int, tuple[int | None, float, float, float]] = {}
        self._cards: dict[int, tuple[str, list[str], Line | None]] = {}
        self._frames: dict[int, tuple[Array, Array]] = {}

    def add_grid(self, fields: list[str]) -> None:
        """Add ID, CP, X1, X2, X3."""
        x, y, z = map(_real, [*fields, ""][2:5])
        grid = int(fields[1]) if fields[1] else None, x, y, z
        if self.grids.setdefault(int(fields[0]), grid) != grid:
            raise InputError(f"GRID {fields[0]} is defined twice, at different places. Renumber one.")

    def add(self, name: str, fields: list[str]) -> None:
        """Add a CORD2 card, or the one or two systems of a CORD1 card."""
        for own in [fields] if name[4] == "2" else [fields[:4], fields[4:8]]:
            if own and own[0] and self._cards.setdefault(int(own[0]), (name, own, self._source.at))[1] != own:
                raise InputError(f"The coordinate system {own[0]} is defined twice. Renumber one.")

    def place_grids(self, mesh: NumberedMesh) -> None:
        """Add the grid points to the mesh, in the basic system."""
        self._source.at = None
        table = np.array([(self.default if cp is None else cp, *x) for cp, *x in self.grids.values()])
        order = np.argsort(table[:, 0], kind="stable")
        systems, starts = np.unique(table[order, 0], return_index=True)
        for system, rows in zip(systems, np.split(order, starts[1:])):
            table[rows, 1:] = self._to_basic(int(system), table[rows, 1:])
        mesh.numbers.extend(self.grids)
        mesh.coordinates.frombytes(table[:, 1:].tobytes())

    def _to_basic(self, system: int, x: Array, depth: int = 0) -> Array:
        """Convert rows of (x, y, z), (r, theta, z) or (r, theta from the z-axis, phi), in degrees."""
        if system == 0:
            return x
        if system not in self._cards:
            raise InputError(f"No CORD1 or CORD2 card (R, C or S) defines its coordinate system {system}.")
        name, fields, line = self._cards[system]
        if system not in self._frames:
            self._source.at = line
            if depth > _MAX_CHAIN:
                raise InputError(
                    f"Coordinate systems refer to each other in a loop, or more than {_MAX_CHAIN} deep."
                )
            if name[4] == "2":
                if len(fields) < 11:
                    raise ValueError("its third point is missing")
                given = np.reshape([_real(field) for field in fields[2:11]], (3, 3))
                a, b, c = self._to_basic(int(fields[1] or 0), given, depth + 1)
            else:
                a, b, c = (self._grid(int(field), depth + 1) for field in fields[1:4])
            # A is the origin, B is on the z-axis, and C is in the xz-plane.
            self._frames[system] = a, np.roll(local_axes(a, b, c), -1, axis=0)
        if name[5] == "S":
            theta = np.radians(x[:, 1])
            x = np.column_stack([x[:, 0] * np.sin(theta), x[:, 2], x[:, 0] * np.cos(theta)])
        origin, axes = self._frames[system]
        return origin + (x if name[5] == "R" else from_cylindrical(x)) @ axes

    def _grid(self, number: int, depth: int) -> Array:
        system, *x = self.grids[number]
        return self._to_basic(self.default if system is None else system, np.array([x]), depth)[0]

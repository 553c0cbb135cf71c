"""Abaqus and CalculiX input files (.inp).

A deck is a list of cards: a line `*KEYWORD, PARAMETER=value, ...` and its data lines. Letter case and blanks
mean nothing in a keyword line, and its words may be abbreviated. Each instance of a part has its own numbers
and sets; so has the model outside the parts. meshio's reader knows none of this.
"""

import functools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from fem_eig.errors import InputError
from fem_eig.formats.contents import Contents
from fem_eig.formats.numbered import SCOPE, CellType, NumberedMesh, from_cylindrical, local_axes
from fem_eig.formats.source import Line, Source, fortran_float
from fem_eig.runtime.parallel import Array

MAX_EXPANSION = 50_000_000
"""The members and lines that GENERATE, sets of sets and instances may add in all: 400 MB of numbers."""

_SOLIDS = {4: "tet", 10: "tet", 5: "pyr", 13: "pyr", 6: "wedge", 15: "wedge", 8: "hex", 20: "hex"}
_SHEETS = {3: "tri", 6: "tri", 4: "quad", 8: "quad", 9: "quad"}
_LINES = {2: "line", 3: "line"}
_SHELL = r"(?:M3D|SFM3D|DS|STRI|S)(\d)"
# The names of element types, around their number of nodes.
_FAMILIES = {
    r"(?:DCC|DC|AC|EMC|QEC|Q|C|F)3D(\d+)|(?:SC|CSS)(\d)": _SOLIDS,
    r"(?:CPS|CPEG?|(?:DCC|DC|AC|EMC)2D)(\d)": _SHEETS,
    _SHELL: _SHEETS,
    r"(?:T[23]D|(?:DCC|DC|AC)1D)(\d)": _LINES,
}
_BEAM = r"(?:B|PIPE)[23]([123])"
_NO_CONTINUUM = (
    r"R[23]D|RB[23]D|RAX|MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|D?GAP|CONN[23]D|DCOUP|JOINT|ITS|FRAME|D$"
)
# The corners of the sides S1, S2, ...
_SIDES = {
    "line": "0 1",
    "tri": "01 12 20",
    "quad": "01 12 23 30",
    "tet": "012 031 132 230",
    "pyr": "0123 041 142 243 340",
    "wedge": "012 354 0341 1452 2530",
    "hex": "0123 4765 0451 1562 2673 3740",
}

# The keywords that are read, each with the parameters that it may have.
_READ = {
    "NODE": "NSET SYSTEM INPUT",
    "ELEMENT": "TYPE ELSET INPUT PARENT",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL UNSORTED INPUT FREQUENCY",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED INPUT",
    "SURFACE": "NAME TYPE INTERNAL INPUT TRIM PROPERTY FILLETRADIUS NOOFFSET NOTHICK SCALETHICK MAXRATIO",
    "SYSTEM": "",
    "PART": "NAME",
    "INSTANCE": "NAME PART",
    "ASSEMBLY": "NAME",
    "ENDPART": "",
    "ENDINSTANCE": "",
    "ENDASSEMBLY": "",
    "INCLUDE": "INPUT",
}
_REFUSED = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "ADJUST", "IMPERFECTION", "IMPORT", "MODELCHANGE"),
    *("SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION"),
)
_WHOLE_WORDS = ("END", "PARAMETER")
"""Keywords that are no abbreviation of those above."""


@dataclass
class _Card:
    keyword: str
    parameters: dict[str, str]
    line: Line
    data: list[Line] = field(default_factory=list)


@dataclass
class _Scope:
    """An instance, or the model outside all parts. Its sets are in pieces, by keyword and upper-case name."""

    name: str
    offset: int
    sets: dict[tuple[str, str], list[Array]] = field(default_factory=dict)
    surfaces: dict[str, list[_Card]] = field(default_factory=dict)
    system: tuple[Array, Array] = field(default_factory=lambda: (np.zeros(3), np.eye(3)))


def read_abaqus(source: Source) -> Contents:
    """Read a deck. Element sets name regions, and node sets and surfaces name boundaries."""
    with source.reporting("an Abaqus input file"):
        return _Deck(source).read()


def _expand(word: str, known: Collection[str]) -> str:
    """Return the known word that this one abbreviates, or else the word itself."""
    matches = [each for each in known if each.startswith(word)]
    if word in known or word in _WHOLE_WORDS or not matches:
        return word
    if len(matches) > 1:
        raise ValueError(f"'{word}' could mean {' or '.join(matches[:3])}")
    return matches[0]


def _fields(text: str) -> list[str]:
    """Split at the commas outside quotes, and drop the empty fields."""
    pieces = re.findall(r'(?:"[^"]*"|[^,])+', text) if '"' in text else text.split(",")
    return [word for piece in pieces if (word := piece.strip())]


def _name(word: str) -> str:
    return word.replace('"', "").strip()


def _reals(text: str, count: int) -> list[float]:
    """Parse so many numbers, of which blank and missing ones are zero."""
    words = text.split(",")[:count]
    return [fortran_float(word.strip() or "0") for word in words] + [0.0] * (count - len(words))


def _keyword_card(line: Line, text: str) -> _Card:
    first, *rest = _fields(text[1:]) or [""]
    keyword = _expand("".join(first.upper().split()), [*_READ, *_REFUSED])
    if ("=" in keyword and keyword.startswith(tuple(_READ))) or (
        keyword[:-1] in _READ and keyword[-1] == "S"
    ):
        raise ValueError("the keyword is misspelt, or a comma must follow it")
    known, parameters = _READ.get(keyword, "").split(), {}
    for key, _, value in (each.partition("=") for each in rest):
        parameters[_expand("".join(key.upper().split()), known)] = _name(value)
    if keyword in _REFUSED and "CONTACT" not in parameters.get("TYPE", "").upper():
        raise InputError(f"*{first} makes, moves or removes nodes or elements. Export them as plain lists.")
    for key in sorted(parameters.keys() - known) if keyword in _READ else []:
        raise InputError(f"The parameter {key} of *{first} is not supported. Export the deck without it.")
    return _Card(keyword if keyword in _READ else " ".join(first.upper().split()), parameters, line)


@functools.cache
def _cell_type(name: str) -> CellType | None:
    """Return None for elements that fill no space."""
    if re.match(_NO_CONTINUUM, name):
        return None
    if beam := re.match(_BEAM, name):
        name = "T3D3" if beam[1] == "2" else "T3D2"
    for pattern, shapes in _FAMILIES.items():
        if (match := re.match(pattern, name)) and (count := int(match[match.lastindex or 0])) in shapes:
            shape, corners = shapes[count], _SIDES[shapes[count]].split()
            sides = {f"S{i}": each for i, each in enumerate(corners, 3 if pattern == _SHELL else 1)}
            if shapes is not _SOLIDS:
                # CalculiX counts a shell's two faces as S1 and S2, before its edges.
                whole = "".join(each[0] for each in corners)
                sides = dict.fromkeys(("S1", "S2", "SPOS", "SNEG", "SP", "SN"), whole) | sides
                edge = "END" if shape == "line" else "E"
                sides |= {f"{edge}{i}": each for i, each in enumerate(corners, 1)}
            return CellType(shape, count, "0 01 1" if (shape, count) == ("line", 3) else "", sides)
    raise InputError(f"The element type {name} is not supported. Export plane or solid elements alone.")


class _Deck:
    """Runs the cards. An instance runs those of its part again, in a scope of its own."""

    def __init__(self, source: Source) -> None:
        self._source, self._mesh = source, NumberedMesh()
        self._model = _Scope("", 0)
        self._instances: dict[str, _Scope] = {}
        self._parts: dict[str, list[_Card]] = {}
        self._spellings: dict[str, str] = {}
        self._skipped: Counter[str] = Counter()
        self._types: Counter[str] = Counter()
        self._expansion = 0

    def read(self) -> Contents:
        cards: list[_Card] = []
        self._parse(self._source.lines(self._source.file), cards)
        self._skipped.update(f"*{card.keyword}" for card in cards if card.keyword not in _READ)
        self._run(iter(cards), self._model)
        if not any(card.keyword == "INSTANCE" for card in cards):
            for name, part in self._parts.items():
                self._run(iter(part), self._new_instance(name))
        self._name_groups()
        self._source.at = None
        contents = self._mesh.contents()
        tdim = max((kind.element.dim for kind in self._mesh.cells), default=0)
        for name, count in self._types.items():
            if (kind := _cell_type(name)) is None or kind.element.dim < tdim:
                self._skipped[f"{name} elements"] = count
        contents.skipped = self._skipped
        if cards and cards[-1].keyword == "ELEMENT":
            self._mesh.check_whole(contents, self._source.doubts([None, *cards[-1].data][-1]))
        elif cards and cards[-1].keyword in _READ and cards[-1].data:
            contents.doubts += self._source.doubts(cards[-1].data[-1])
        return contents

    def _parse(self, lines: Iterable[Line], cards: list[_Card]) -> None:
        """Append the cards of some lines. An included file may go on with the data of the card before it."""
        rest = (line for line in lines if not line[2].lstrip().startswith("**"))
        line = next(rest, None)
        while line is not None:
            text, following = line[2].strip(), next(rest, None)
            if text.startswith("*"):
                while text.endswith(",") and following and _continues_keyword(following[2]):
                    text, following = text + following[2].strip(), next(rest, None)
                self._source.at = line
                card = _keyword_card(line, text)
                if card.keyword != "INCLUDE":
                    cards.append(card)
                if card.keyword == "INCLUDE" or (card.keyword in _READ and "INPUT" in card.parameters):
                    self._parse(self._source.include(card.parameters["INPUT"], line), cards)
            elif cards:
                cards[-1].data.append(line)
            line = following

    def _run(self, cards: Iterator[_Card], scope: _Scope) -> None:
        for card in cards:
            self._source.at = card.line
            match card.keyword:
                case "NODE":
                    self._add_nodes(card, scope)
                case "ELEMENT":
                    self._add_elements(card, scope)
                case "NSET" | "ELSET":
                    self._add_to_set(card, card.keyword, scope, self._set_members(card, scope))
                case "SURFACE":
                    scope.surfaces.setdefault(self._key(card.parameters["NAME"]), []).append(card)
                case "SYSTEM":
                    scope.system = self._system(card)
                case "ASSEMBLY":
                    self._run(iter(self._block(card, cards)), scope)
                case "PART":
                    self._parts[card.parameters.get("NAME", "").upper()] = self._block(card, cards)
                case "INSTANCE":
                    self._add_instance(card, self._block(card, cards))

    def _block(self, opening: _Card, cards: Iterator[_Card]) -> list[_Card]:
        """Take the cards up to the one that closes a part, an instance or the assembly."""
        block: list[_Card] = []
        for card in cards:
            if card.keyword == "END" + opening.keyword:
                return block
            if card.keyword in ("PART", "ASSEMBLY") or (
                card.keyword == "INSTANCE" and opening.keyword != "ASSEMBLY"
            ):
                break
            block.append(card)
        raise ValueError(f"*END {opening.keyword} is missing")

    def _texts(self, card: _Card) -> Iterator[str]:
        for self._source.at in card.data:
            yield self._source.at[2]

    def _key(self, name: str) -> str:
        self._spellings.setdefault(name.upper(), name)
        return name.upper()

    def _charge(self, count: int) -> None:
        self._expansion += count
        if self._expansion > MAX_EXPANSION:
            raise InputError(
                f"GENERATE, sets of sets and instances may expand to a limit of {MAX_EXPANSION:,} entries, "
                "and this is past it. Narrow the ranges to the numbers in use."
            )

    def _system(self, card: _Card) -> tuple[Array, Array]:
        """Return the origin and axes from up to three points: the origin, one on x, one in the xy-plane."""
        rows = [(_reals(text, 6), len(text.rstrip(", \t").split(","))) for text in self._texts(card)]
        if not rows:
            return np.zeros(3), np.eye(3)
        a, b = np.reshape(rows[0][0], (2, 3))
        if len(rows) > 1:
            return a, local_axes(a, b, np.array(rows[1][0][:3]))
        if rows[0][1] <= 3:
            return a, np.eye(3)
        # With two points the z-axis stays, and x points below b.
        return a, np.roll(local_axes(a, a + np.eye(3)[2], b), -1, axis=0)

    def _add_nodes(self, card: _Card, scope: _Scope) -> None:
        system = card.parameters.get("SYSTEM", "R").upper()
        if system not in ("R", "C"):
            raise InputError(f"Nodes in SYSTEM={system} are not supported. Export Cartesian coordinates.")
        mesh, first = self._mesh, len(self._mesh.numbers)
        for text in self._texts(card):
            number, _, rest = text.partition(",")
            mesh.add_node(scope.offset + int(number), _reals(rest, 3))
        x = np.frombuffer(mesh.coordinates).reshape(-1, 3)[first:]
        x[:] = scope.system[0] + (from_cylindrical(x) if system == "C" else x) @ scope.system[1]
        self._add_to_set(card, "NSET", scope, [np.array(mesh.numbers[first:])])

    def _add_elements(self, card: _Card, scope: _Scope) -> None:
        name = "".join(card.parameters["TYPE"].upper().split())
        kind, numbers = _cell_type(name), []
        row: list[int] = []
        for text in self._texts(card) if kind else []:
            row += [scope.offset + int(word) for word in _fields(text)]
            # CalculiX needs no comma to go on to the next line. A beam's further node only orients it.
            if kind and len(row) > kind.count:
                self._mesh.add_cell(kind, row[: 1 + kind.count] if re.match(_BEAM, name) else row)
                numbers.append(row[0])
                row = []
        if row:
            raise ValueError("an element has too few nodes")
        self._types[name] += len(numbers) if kind else len(card.data)
        self._add_to_set(card, "ELSET", scope, [np.array(numbers, int)])

    def _add_to_set(self, card: _Card, kind: str, scope: _Scope, pieces: list[Array]) -> None:
        if kind in card.parameters or kind == card.keyword:
            scope.sets.setdefault((kind, self._key(card.parameters[kind])), []).extend(pieces)

    def _set_members(self, card: _Card, scope: _Scope) -> list[Array]:
        if "INSTANCE" in card.parameters:
            scope = self._instance(card.parameters["INSTANCE"])
        pieces = []
        if card.keyword == "NSET" and "ELSET" in card.parameters:
            elements = self._members("ELSET", card.parameters["ELSET"], scope)
            for kind, rows in self._mesh.cells.items():
                table = np.array(rows).reshape(-1, 1 + kind.count)
                pieces.append(table[np.isin(table[:, 0], elements), 1:].ravel())
        for words in map(_fields, self._texts(card)):
            if "GENERATE" in card.parameters and words:
                first, last, step = [*map(int, words), 1][:3] if len(words) > 1 else [int(words[0])] * 2 + [1]
                if step < 1 or last < first:
                    raise ValueError("the range does not rise")
                self._charge((last - first) // step)
                pieces.append(np.arange(scope.offset + first, scope.offset + last + 1, step, dtype=int))
            else:
                pieces.append(np.array([scope.offset + int(word) for word in words if word.isdigit()], int))
                pieces += [self._members(card.keyword, word, scope) for word in words if not word.isdigit()]
        return pieces

    def _members(self, kind: str, word: str, scope: _Scope) -> Array:
        """Resolve a number or the name of a set, either of which may follow an instance's name and a dot."""
        name = _name(word).upper()
        if (kind, name) not in scope.sets:
            for instance in (name[:end] for end, letter in enumerate(name) if letter == "."):
                if instance in self._instances:
                    scope, name = self._instances[instance], name[len(instance) + 1 :]
                    break
        if name.isdigit() and (kind, name) not in scope.sets:
            return np.array([scope.offset + int(name)])
        if (kind, name) not in scope.sets:
            raise InputError(f"The {kind} {_name(word)} is not defined before it is used. Define it first.")
        pieces = scope.sets[kind, name]
        self._charge(sum(map(len, pieces)))
        return np.unique(np.concatenate([np.zeros(0, int), *pieces]))

    def _instance(self, name: str) -> _Scope:
        if name.upper() not in self._instances:
            raise InputError(f"The instance {name} is not defined before it is used. Define it first.")
        return self._instances[name.upper()]

    def _new_instance(self, name: str) -> _Scope:
        if name.upper() in self._instances:
            raise InputError(f"Two instances have the name {name}. Rename one.")
        scope = self._instances[name.upper()] = _Scope(name, SCOPE * (1 + len(self._instances)))
        return scope

    def _add_instance(self, card: _Card, own: list[_Card]) -> None:
        """Add a part's mesh: translated by the first data line, then turned about the axis in the second."""
        if card.parameters["PART"].upper() not in self._parts:
            raise InputError(f"The part {card.parameters['PART']} is not defined. Define it first.")
        part, first = self._parts[card.parameters["PART"].upper()], len(self._mesh.numbers)
        scope = self._new_instance(card.parameters["NAME"])
        self._charge(sum(1 + len(each.data) for each in part))
        self._run(iter(part + own), scope)
        x = np.frombuffer(self._mesh.coordinates).reshape(-1, 3)[first:]
        for text in self._texts(card):
            *ends, degrees = _reals(text, 7)
            a, b = np.reshape(ends, (2, 3))
            if len(text.rstrip(", \t").split(",")) <= 3:
                x += a
            elif degrees:
                if (a == b).all():
                    raise ValueError("the axis of rotation has no length")
                x[:] = a + Rotation.from_rotvec(np.radians(degrees) * (b - a) / np.linalg.norm(b - a)).apply(
                    x - a
                )

    def _name_groups(self) -> None:
        """Hand over the sets and surfaces.

        One of an instance goes by its bare name unless the assembly uses that name too. If that is so, or if
        there are several instances, it is also INSTANCE.NAME.
        """
        taken = {name for _, name in self._model.sets} | self._model.surfaces.keys()

        def groups(scope: _Scope, key: str) -> frozenset[str | int]:
            name = self._spellings[key]
            if scope is self._model:
                return frozenset({name})
            bare, qualified = [name] * (key not in taken), [f"{scope.name}.{name}"]
            return frozenset(bare + qualified * (key in taken or len(self._instances) > 1))

        for scope in [self._model, *self._instances.values()]:
            for (kind, key), pieces in scope.sets.items():
                sets = self._mesh.node_sets if kind == "NSET" else self._mesh.cell_sets
                sets.append((groups(scope, key), np.unique(np.concatenate([np.zeros(0, int), *pieces]))))
            for key, cards in scope.surfaces.items():
                self._add_surface(cards, scope, groups(scope, key))

    def _add_surface(self, cards: list[_Card], scope: _Scope, groups: frozenset[str | int]) -> None:
        by_side: dict[str | None, list[Array]] = {}
        for card in cards:
            self._source.at = card.line
            kind = _expand(card.parameters.get("TYPE", "ELEMENT").upper(), ("ELEMENT", "NODE"))
            if kind in ("SEGMENTS", "CYLINDER", "REVOLUTION"):
                self._skipped["analytical rigid surfaces"] += 1
                continue
            if kind not in ("ELEMENT", "NODE"):
                raise InputError(
                    f"A surface of TYPE={kind} is not supported. List its element faces instead."
                )
            for words in filter(None, map(_fields, self._texts(card))):
                side = None if kind == "NODE" else "".join(words[1:2]).upper()
                members = self._members("NSET" if kind == "NODE" else "ELSET", words[0], scope)
                by_side.setdefault(side, []).append(members)
        for side, pieces in by_side.items():
            if side is None:
                self._mesh.node_sets.append((groups, np.concatenate(pieces)))
            else:
                self._mesh.side_sets.append((groups, np.concatenate(pieces), side))


def _continues_keyword(following: str) -> bool:
    """Tell whether the line after a keyword line that ends in a comma holds parameters. Often it is data."""
    word = "".join(_fields(following)[:1]).upper()
    is_flag = len(word) > 2 and any(flag.startswith(word) for flag in ("GENERATE", "INTERNAL", "UNSORTED"))
    return not following.lstrip().startswith("*") and ("=" in following or is_flag)

"""Problem files: TOML, as people type it."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_eig import options
from fem_eig.errors import InputError, brief, unknown
from fem_eig.geometry.box import box, radial
from fem_eig.geometry.domain import Domain
from fem_eig.problem.parameters import evaluate_numbers, evaluate_parameters
from fem_eig.problem.problem import COEFFICIENT_KEYS, Problem
from fem_eig.runtime.parallel import Comm, on_root

MAX_BYTES = 1_000_000
"""Far more than anyone types. A larger file is most likely a mesh that was given by mistake."""

_SHAPES = {
    "box": ("cells", "size"),
    "polygon": ("holes", "size"),
    "ball": ("size",),
    "radial": ("cells", "size"),
    "file": ("size", "dim"),
}
"""The keys of [domain] that choose its shape, each with the other keys that it takes."""
_TABLES: dict[str, Iterable[str]] = {
    "parameters": (),
    "domain": (*_SHAPES, "cells", "holes", "size", "dim"),
    "operator": (*COEFFICIENT_KEYS, "kind"),
    "boundary": (),
    "solve": options.OPTIONS,
}
"""The keys of each table. Where there are none, the user chooses the names."""
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_TOKEN = re.compile(
    r"""(?P<string>"{3}.*?"{3}|'{3}.*?'{3}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')|(?P<comment>#[^\n]*)|[^"'#]+|.""",
    re.DOTALL,
)
_TYPOGRAPHY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{NO-BREAK SPACE}": " ", "\N{NARROW NO-BREAK SPACE}": " "}
    | {"\N{LEFT DOUBLE QUOTATION MARK}": '"', "\N{RIGHT DOUBLE QUOTATION MARK}": '"'}
    | {"\N{ZERO WIDTH NO-BREAK SPACE}": "", "\N{ZERO WIDTH SPACE}": "", "\x1a": ""}
)


def read_problem(
    path: str | os.PathLike[str], *, parameters: Mapping[str, Any] | None = None, comm: Comm = MPI.COMM_WORLD
) -> Problem:
    """Read a problem file. Collective.

    Args:
        path: The TOML file. Only rank 0 opens it.
        parameters: New values for some of its [parameters]. Those defined by them change too.
        comm: The ranks that share the problem.

    Returns:
        The problem. The [solve] table becomes its `options`, which are the defaults for `solve`.

    Raises:
        InputError: If the file cannot be read, or a key or value in it is wrong.
    """
    return build_problem(read_tables(Path(path), comm), Path(path).parent, comm, parameters)


def read_tables(path: Path, comm: Comm) -> dict[str, dict[str, Any]]:
    """Read a problem file on rank 0, and return its tables, as `parse` does, on every rank. Collective."""

    def read() -> dict[str, dict[str, Any]]:
        try:
            with open(path, "rb") as file:
                return parse(file.read(MAX_BYTES + 1))
        except OSError as error:
            raise InputError(f"Cannot read the problem file {path}: {error.strerror}.") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    return on_root(comm, read)


def parse(data: bytes) -> dict[str, dict[str, Any]]:
    """Parse a problem file's bytes, and check the keys but not the values.

    Returns:
        Every table by its name, empty if the file lacks it. Our own keys are in lower case.
    """
    if len(data) > MAX_BYTES:
        raise InputError(
            f"A problem file may have at most {MAX_BYTES} bytes. Put a large shape in a mesh file."
        )
    try:
        document = tomllib.loads(_tidy(_decode(data)))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"This is not valid TOML: {error}. Words and expressions need quotes, and decimals a point."
        ) from None
    for key, value in document.items():
        if not isinstance(value, Mapping) and _normalise(key) in _TABLES:
            raise InputError(
                f"{key} must be a table: write [{_normalise(key)}] on a line, and its keys below."
            )
    tables = _check_keys("table", document, _TABLES)
    return {
        name: _check_keys(f"key in [{name}]", tables.get(name, {}), keys) if keys else tables.get(name, {})
        for name, keys in _TABLES.items()
    }


def _decode(data: bytes) -> str:
    """Decode UTF-8, -16 or -32, with any kind of line end."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Undecodable bytes are harmless in comments; `_tidy` refuses them elsewhere.
    return re.sub(r"\r\r?\n?", "\n", data.decode(encoding, errors="replace"))


def _tidy(text: str) -> str:
    """Drop the comments, and write typographic signs and literals such as .5 or True as TOML wants them."""
    pieces = []
    for token in _TOKEN.finditer(text):
        piece = token.group()
        if token["comment"]:
            continue
        if "\N{REPLACEMENT CHARACTER}" in piece:
            line = text.count("\n", 0, token.start() + piece.index("\N{REPLACEMENT CHARACTER}")) + 1
            raise InputError(f"Line {line} has a character in an unknown encoding. Save the file as UTF-8.")
        if not token["string"]:
            piece = piece.translate(_TYPOGRAPHY)
            piece = re.sub(r"(=\s*)(true|false)\b", lambda m: m.group().lower(), piece, flags=re.IGNORECASE)
            piece = re.sub(r"(?<=[\s=\[,+-])\.(?=\d)", "0.", piece)
            piece = re.sub(r"(?<=\d)\.(?=[\s,\]}]|[eE][+-]?\d|$)", ".0", piece)
        pieces.append(piece)
    return "".join(pieces)


def _normalise(key: str) -> str:
    return re.sub(r"[-\s]+", "_", key.strip().lower())


def _check_keys(what: str, table: Any, keys: Iterable[str]) -> dict[str, Any]:
    """Return a table with its keys in normal form, and refuse any that is unknown or given twice."""
    if not isinstance(table, Mapping):
        raise InputError(f"Expected a table with each {what} ({', '.join(keys)}), not {brief(table)}.")
    known: dict[str, Any] = {}
    for key, value in table.items():
        name = _normalise(key)
        if name not in keys:
            homes = [home for home, its_keys in _TABLES.items() if name in its_keys]
            raise InputError(f"The key {key} belongs in [{homes[0]}].") if homes else unknown(what, key, keys)
        if name in known:
            raise InputError(f"The {what} {name} is given twice, in different letter cases. Keep one.")
        known[name] = value
    return known


def build_problem(
    tables: Mapping[str, Mapping[str, Any]],
    folder: Path,
    comm: Comm,
    overrides: Mapping[str, Any] | None = None,
) -> Problem:
    """Make the problem that a file's tables state. Collective.

    Args:
        tables: As `parse` returns them. [parameters] may be missing.
        folder: Where a relative path in [domain] starts.
        comm: The ranks that share the problem.
        overrides: New values for some of the parameters.
    """
    solve_options = options.checked(tables["solve"])
    parameters = evaluate_parameters(comm, tables.get("parameters"), overrides)
    shape = {
        key: value if key == "file" else evaluate_numbers(comm, key, value, parameters)
        for key, value in tables["domain"].items()
    }
    domain = _create_domain(shape, folder, comm)
    problem = Problem(domain, **tables["operator"], boundary=tables["boundary"], parameters=parameters)
    problem.options = solve_options
    return problem


def _create_domain(table: dict[str, Any], folder: Path, comm: Comm) -> Domain:
    shapes = [shape for shape in _SHAPES if shape in table]
    if len(shapes) != 1:
        raise InputError(
            f"[domain] needs exactly one of {', '.join(_SHAPES)}, but has {' and '.join(shapes) or 'none'}."
        )
    (shape,) = shapes
    value = table.pop(shape)
    for key in table.keys() - _SHAPES[shape]:
        raise InputError(
            f"{key} does not apply to a {shape} domain, which takes {' or '.join(_SHAPES[shape])}."
        )
    if shape == "box":
        return box(value, **table, comm=comm)
    if shape == "radial":
        given = _check_keys("key of radial", value, ("radius", "l"))
        if "radius" not in given:
            raise InputError("radial needs a radius, as in radial = { radius = 15, l = 0 }.")
        return radial(**given, **table, comm=comm)
    if shape == "file":
        from fem_eig.formats import read_mesh

        if not isinstance(value, str) or "\0" in value:
            raise InputError(f"file must be a path in quotes, not {brief(value)}.")
        return read_mesh(folder / os.path.expanduser(value.replace("\\", "/")), **table, comm=comm)
    from fem_eig.geometry.shapes import ball, polygon

    if shape == "ball":
        return ball(**_check_keys("key of ball", value, ("radius", "dim")), **table, comm=comm)
    return polygon(value, **table, comm=comm)

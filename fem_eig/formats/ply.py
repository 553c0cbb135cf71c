"""Stanford PLY, text or binary: a header that declares elements and their properties, then their values."""

import struct
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Contents
from fem_eig.formats.polygons import polygon_blocks
from fem_eig.formats.source import Source, Words

# Both names of each type, with its code in `struct`.
_TYPES = {
    name: code
    for names in (
        "char uchar short ushort int uint float double",
        "int8 uint8 int16 uint16 int32 uint32 float32 float64",
    )
    for name, code in zip(names.split(), "bBhHiIfd")
} | {"int64": "q", "uint64": "Q"}
_BYTE_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">", "ascii": ""}

type Take = Callable[[str, int], list]
"""Returns the next so many values of a type."""


def read_ply(source: Source) -> Contents:
    """Read the vertices and the faces."""
    data, contents, polygons = source.file.read_bytes(), Contents(), []
    words = Words(source, data=data)
    with source.reporting("a PLY file"):
        order, elements = _parse_header(words)
        take: Take = lambda _, count: list(map(float, words.take(count)))  # noqa: E731
        if order:
            source.at, take = None, _unpacker(data, order)
        for name, count, properties in elements:
            rows = list(islice(_rows(take, properties), count))
            if name == "vertex":
                columns = [list(properties).index(axis) for axis in "xyz" if axis in properties]
                x = np.reshape([[row[column] for column in columns] for row in rows], (count, len(columns)))
                contents.points = np.pad(x.astype(float), [(0, 0), (0, 3 - len(columns))])
            elif name == "face":
                (column,) = (
                    i for i, key in enumerate(properties) if key in ("vertex_indices", "vertex_index")
                )
                polygons = [list(map(int, row[column])) for row in rows]
            elif name == "tristrips":
                raise InputError("Its triangle strips are not supported. Export separate faces.")
            else:
                contents.skipped[name] = count
        if not order:
            words.require_end()
        contents.doubts, source.at = source.doubts(source.at), None
        contents.blocks = polygon_blocks(contents.points, polygons)
    return contents


def _parse_header(words: Words) -> tuple[str, list[tuple[str, int, dict[str, list[str]]]]]:
    """Return the byte order, and each element's name, count and properties. A list property has two types."""
    if next(words.take_rows(1)) != ["ply"]:
        raise ValueError("it does not begin with ply")
    order, elements = "", list[tuple[str, int, dict[str, list[str]]]]()
    while (row := next(words.take_rows(1)))[0] != "end_header":
        if row[0] == "format":
            order = _BYTE_ORDERS[row[1]]
        elif row[0] == "element":
            elements.append((row[1], int(row[2]), {}))
        elif row[0] == "property":
            elements[-1][2][row[-1]] = [_TYPES[name] for name in row[1:-1] if name != "list"]
    return order, [element for element in elements if element[2]]


def _unpacker(data: bytes, order: str) -> Take:
    position = data.index(b"\n", data.index(b"end_header")) + 1

    def take(code: str, count: int) -> list:
        nonlocal position
        start, position = position, position + count * struct.calcsize(order + code)
        if not start <= position <= len(data):
            raise ValueError("it ends early")
        return list(struct.unpack_from(f"{order}{count}{code}", data, start))

    return take


def _rows(take: Take, properties: dict[str, list[str]]) -> Iterator[list]:
    while True:
        yield [
            take(types[1], int(take(types[0], 1)[0])) if len(types) > 1 else take(types[0], 1)[0]
            for types in properties.values()
        ]

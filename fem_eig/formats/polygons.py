"""Turning the polygons of surface formats into triangles."""

from collections.abc import Iterator, Sequence

import numpy as np

from fem_eig.errors import InputError
from fem_eig.formats.contents import Block, Membership, place
from fem_eig.formats.elements import vtk_element
from fem_eig.runtime.parallel import Array


def polygon_blocks(
    points: Array, polygons: Sequence[list[int]], groups: Membership = frozenset()
) -> list[Block]:
    """Return the triangles of some polygons, each given by its rows of `points` (point, 3) in order."""
    triangles: list[list[int]] = []
    for polygon in polygons:
        if len(polygon) < 3 or min(polygon) < 0 or max(polygon) >= len(points):
            raise ValueError("a face has fewer than three corners, or one that is not defined")
        triangles += [polygon] if len(polygon) == 3 else _clip_ears(points, polygon)
    return [Block(vtk_element("tri", 3), np.array(triangles, np.int64).reshape(-1, 3), groups)]


def _clip_ears(points: Array, polygon: list[int]) -> Iterator[list[int]]:
    """Triangulate a polygon, which may be concave, by cutting off corners whose triangles hold no other."""
    left = [vertex for vertex, previous in zip(polygon, [polygon[-1], *polygon]) if vertex != previous]
    x = points[left] - points[polygon[0]]
    # Project into the complex plane along the axis nearest to the normal, so that it runs anticlockwise.
    areas = (x[:, :, None] * np.roll(x, -1, axis=0)[:, None]).sum(axis=0)
    first, second = divmod(int((areas - areas.T).argmax()), 3)
    z = (x[:, first] + 1j * x[:, second]).tolist()
    flat = 1e-12 * float(np.abs(x).max(initial=0)) ** 2

    def turn(a: complex, b: complex, c: complex) -> float:
        return ((b - a).conjugate() * (c - a)).imag

    while len(left) > 3:
        # The shortest diagonal first, to avoid slivers.
        for i in sorted(range(-1, len(z) - 1), key=lambda i: abs(z[i + 1] - z[i - 1])):
            a, b, c = z[i - 1], z[i], z[i + 1]
            others = (p for p in z if p not in (a, b, c))
            if turn(a, b, c) > flat and all(
                min(turn(a, b, p), turn(b, c, p), turn(c, a, p)) < -flat for p in others
            ):
                yield [left[i - 1], left[i], left[i + 1]]
                del left[i], z[i]
                break
        else:
            raise InputError(
                f"The face at {place(points[left[0]])} crosses itself or has no area. Repair it."
            )
    if len(left) == 3:
        yield left

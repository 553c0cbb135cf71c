"""The reference simplex: its entities, elements and point sets."""

import functools
from typing import Any

import basix
import basix.ufl
import numpy as np

from fem_eig.runtime.parallel import Array

CELL_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}

GENERIC_DIRECTION = np.pi ** (-np.arange(3) / 3)
"""No edge of an ordinary mesh is normal to this, so it orders points without ties, alike on any rank."""


@functools.cache
def entities(tdim: int, dim: int) -> Array:
    """The vertices of each entity of a dimension, in Basix's order."""
    return np.array(basix.topology(CELL_TYPES[tdim])[dim])


@functools.cache
def opposite_vertices(tdim: int) -> Array:
    """The vertex that each facet leaves out."""
    return tdim * (tdim + 1) // 2 - entities(tdim, tdim - 1).sum(axis=1)


def vertices(tdim: int) -> Array:
    """The vertices' coordinates."""
    return np.eye(tdim + 1)[:, 1:]


def barycentric(X: Array) -> Array:
    """Barycentric coordinates of reference points, on the last axis."""
    return np.concatenate([1 - X.sum(axis=-1, keepdims=True), X], axis=-1)


@functools.cache
def lagrange(tdim: int, degree: int) -> Any:
    """The Basix Lagrange element used for solutions and for curved cells."""
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, CELL_TYPES[tdim], degree, variant)


@functools.cache
def ufl_lagrange(tdim: int, degree: int, shape: tuple[int, ...] = (), discontinuous: bool = False) -> Any:
    """The same as a UFL element."""
    variant = basix.LagrangeVariant.gll_warped
    return basix.ufl.element(
        "Lagrange", CELL_TYPES[tdim], degree, variant, shape=shape or None, discontinuous=discontinuous
    )


def basis(element: Any, X: Array) -> Array:
    """A scalar element's basis at reference points, as (point, function). Read-only."""
    return _tabulated(element, 0, X)[0] if len(X) else np.zeros((0, element.dim))


def gradients(element: Any, X: Array) -> Array:
    """Its reference gradients, as (direction, point, function). Read-only."""
    return _tabulated(element, 1, X)[1:]


def _tabulated(element: Any, order: int, X: Array) -> Array:
    X = np.ascontiguousarray(X, dtype=element.dtype)
    # High degrees are slow to tabulate, and each run of cells asks for the same points.
    if element.degree > 2 and len(X) <= 3000:
        return _remembered(element, order, X.shape, X.tobytes())
    return element.tabulate(order, X)[..., 0]


@functools.lru_cache(maxsize=16)
def _remembered(element: Any, order: int, shape: tuple[int, ...], data: bytes) -> Array:
    table = element.tabulate(order, np.frombuffer(data).reshape(shape).copy())[..., 0]
    table.flags.writeable = False
    return table


def orthonormal(X: Array, degree: int) -> Array:
    """Orthonormal polynomials by rising degree, and their gradients: (1 + tdim, point, function)."""
    cell, X = CELL_TYPES[X.shape[1]], np.ascontiguousarray(X)
    table = basix.polynomials.tabulate_polynomial_set(cell, basix.PolysetType.standard, degree, 1, X)
    return table.swapaxes(1, 2)


@functools.cache
def quadrature(tdim: int, degree: int) -> tuple[Array, Array]:
    """The points and weights that compiled forms use for a degree."""
    return basix.make_quadrature(CELL_TYPES[tdim], degree)


@functools.cache
def lattice(tdim: int, divisions: int) -> Array:
    """Evenly spaced points, the cell's boundary included."""
    return basix.create_lattice(CELL_TYPES[tdim], divisions, basix.LatticeType.equispaced, True)


def shrunk(X: Array, fraction: float) -> Array:
    """Points moved towards the centroid, to see a cell's own side of a jump."""
    return X + fraction * (1 / (X.shape[-1] + 1) - X)


def determinant(M: Array) -> Array:
    """Determinants of many small square matrices; many times faster than LAPACK's."""
    if M.shape[-1] == 1:
        return M[..., 0, 0]
    if M.shape[-1] == 2:
        return M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]
    return sum(
        M[..., 0, i] * (M[..., 1, i - 2] * M[..., 2, i - 1] - M[..., 1, i - 1] * M[..., 2, i - 2])
        for i in range(3)
    )  # type: ignore[return-value]


def stretch(J: Array) -> Array:
    """The factor by which Jacobians scale volume."""
    if J.shape[-1] == J.shape[-2]:
        return np.abs(determinant(J))
    return np.sqrt(np.abs(determinant(J.swapaxes(-1, -2) @ J)))


def inverse(J: Array) -> Array:
    """Inverses of many Jacobians; left inverses on a manifold."""
    size = J.shape[-1]
    if size != J.shape[-2]:
        return inverse(J.swapaxes(-1, -2) @ J) @ J.swapaxes(-1, -2)
    adjugate = np.ones_like(J)
    for i, j in np.ndindex(size, size):
        if size == 2:
            adjugate[..., j, i] = (-1) ** (i + j) * J[..., 1 - i, 1 - j]
        elif size == 3:
            adjugate[..., j, i] = (
                J[..., i - 2, j - 2] * J[..., i - 1, j - 1] - J[..., i - 2, j - 1] * J[..., i - 1, j - 2]
            )
    return adjugate / determinant(J)[..., None, None]

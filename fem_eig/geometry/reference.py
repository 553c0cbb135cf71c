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
    """Return the vertices of each entity of a dimension, as (entity, dim + 1), in Basix's order."""
    return np.array(basix.topology(CELL_TYPES[tdim])[dim])


@functools.cache
def opposite_vertices(tdim: int) -> Array:
    """Return for each facet the vertex that it leaves out."""
    return tdim * (tdim + 1) // 2 - entities(tdim, tdim - 1).sum(axis=1)


def vertices(tdim: int) -> Array:
    """Return the coordinates of the vertices, as (vertex, tdim)."""
    return np.eye(tdim + 1)[:, 1:]


def barycentric(X: Array) -> Array:
    """Convert reference points (..., tdim) to barycentric coordinates (..., tdim + 1)."""
    return np.concatenate([1 - X.sum(axis=-1, keepdims=True), X], axis=-1)


@functools.cache
def lagrange(tdim: int, degree: int) -> Any:
    """Return the Basix Lagrange element of solutions and curved cells, on warped Gauss-Lobatto points."""
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, CELL_TYPES[tdim], degree, variant)


@functools.cache
def ufl_lagrange(tdim: int, degree: int, shape: tuple[int, ...] = (), discontinuous: bool = False) -> Any:
    """Return `lagrange` as a UFL element, of a value shape."""
    variant = basix.LagrangeVariant.gll_warped
    return basix.ufl.element(
        "Lagrange", CELL_TYPES[tdim], degree, variant, shape=shape or None, discontinuous=discontinuous
    )


def basis(element: Any, X: Array) -> Array:
    """Evaluate a scalar element's basis at points X (point, tdim), as (point, function). Read-only."""
    return _tabulated(element, 0, X)[0] if len(X) else np.zeros((0, element.dim))


def gradients(element: Any, X: Array) -> Array:
    """Evaluate the basis's reference gradients at points X, as (direction, point, function). Read-only."""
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
    """Evaluate the orthonormal polynomials up to a degree, lowest first, at points X (point, tdim).

    Returns:
        (1 + tdim, point, function): the values, then the derivatives.
    """
    cell, X = CELL_TYPES[X.shape[1]], np.ascontiguousarray(X)
    table = basix.polynomials.tabulate_polynomial_set(cell, basix.PolysetType.standard, degree, 1, X)
    return table.swapaxes(1, 2)


@functools.cache
def quadrature(tdim: int, degree: int) -> tuple[Array, Array]:
    """Return the points (point, tdim) and weights of the rule that compiled forms use for a degree."""
    return basix.make_quadrature(CELL_TYPES[tdim], degree)


@functools.cache
def lattice(tdim: int, divisions: int) -> Array:
    """Return evenly spaced points (point, tdim), those on the cell's boundary included."""
    return basix.create_lattice(CELL_TYPES[tdim], divisions, basix.LatticeType.equispaced, True)


def shrunk(X: Array, fraction: float) -> Array:
    """Move points (..., tdim) a fraction of the way to the centroid, to see a cell's own side of a jump."""
    return X + fraction * (1 / (X.shape[-1] + 1) - X)


def determinant(M: Array) -> Array:
    """Return the determinants of matrices (..., n, n) for n <= 3, without LAPACK's cost for each."""
    if M.shape[-1] == 1:
        return M[..., 0, 0]
    if M.shape[-1] == 2:
        return M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]
    return sum(
        M[..., 0, i] * (M[..., 1, i - 2] * M[..., 2, i - 1] - M[..., 1, i - 1] * M[..., 2, i - 2])
        for i in range(3)
    )  # type: ignore[return-value]


def stretch(J: Array) -> Array:
    """Return sqrt(det(J^T J)) for Jacobians (..., gdim, tdim): the factor by which they scale volume."""
    if J.shape[-1] == J.shape[-2]:
        return np.abs(determinant(J))
    return np.sqrt(np.abs(determinant(J.swapaxes(-1, -2) @ J)))


def inverse(J: Array) -> Array:
    """Invert Jacobians (..., gdim, tdim) by Cramer's rule. If gdim > tdim, return (J^T J)^-1 J^T."""
    size = J.shape[-1]
    if size != J.shape[-2]:
        return inverse(J.swapaxes(-1, -2) @ J) @ J.swapaxes(-1, -2)
    return cofactors(J).swapaxes(-1, -2) / determinant(J)[..., None, None]


def cofactors(J: Array) -> Array:
    """Return the cofactors of matrices (..., n, n) for n <= 3: the derivatives of det J by the entries."""
    size, result = J.shape[-1], np.ones_like(J)
    for i, j in np.ndindex(size, size):
        if size == 2:
            result[..., i, j] = (-1) ** (i + j) * J[..., 1 - i, 1 - j]
        elif size == 3:
            result[..., i, j] = (
                J[..., i - 2, j - 2] * J[..., i - 1, j - 1] - J[..., i - 2, j - 1] * J[..., i - 1, j - 2]
            )
    return result

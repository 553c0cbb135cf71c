"""Plate elements of any order: a continuous deflection, and the slope across each edge.

These are the elements of Hellan, Herrmann and Johnson, with the moments eliminated cell by cell
(Arnold and Brezzi 1985). They need no penalty and follow curved cells. Order 1 has Morley's
unknowns and Morley's stiffness matrix.
"""

import functools
from typing import cast

import numpy as np
from numpy.polynomial import legendre

from fem_eig.coefficients.quadrature import highest_degree
from fem_eig.coefficients.sampling import Sampler
from fem_eig.coefficients.trees import Expr
from fem_eig.discretisation.pencil import Pencil, assemble_pencil
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.summation import assemble_block
from fem_eig.errors import InputError
from fem_eig.geometry import reference
from fem_eig.geometry.grid import chunks
from fem_eig.physics.plate.equation import Plate
from fem_eig.problem.operator import Operator
from fem_eig.runtime.exchange import with_ghosts
from fem_eig.runtime.parallel import Array, exscan, global_any
from fem_eig.runtime.progress import phase

EDGES = reference.entities(2, 1)
"""(edge, end): the vertices of the reference triangle's edges."""
_TURNS = np.where((EDGES[:, 1] - EDGES[:, 0]) % 3 == 1, 1, -1)
"""Whether each reference edge runs anticlockwise."""


def turned(vectors: Array) -> Array:
    """Turn vectors (..., 2) clockwise by a right angle."""
    return np.stack([vectors[..., 1], -vectors[..., 0]], axis=-1)


def symmetric_product(a: Array, b: Array) -> Array:
    """Return the xx, yy and xy entries of (a b^T + b a^T) / 2, for vectors (cell, ..., 2), on axis 1."""
    mixed = (a[..., 0] * b[..., 1] + a[..., 1] * b[..., 0]) / 2
    return np.stack([a[..., 0] * b[..., 0], a[..., 1] * b[..., 1], mixed], axis=1)


def bending_law(poisson: float) -> Array:
    """Return the matrix of (1 - nu) H : H + nu tr(H)^2 on the xx, yy and xy entries of a Hessian H."""
    return np.array([[1, poisson, 0], [poisson, 1, 0], [0, 0, 2 * (1 - poisson)]])


@functools.cache
def _tables(order: int, surplus: int) -> tuple[Array, Array, Array, Array, list[tuple[Array, Array, Array]]]:
    """Tabulate what `hessians` needs, with a rule that is `surplus` degrees more than straight cells need.

    Returns:
        The points and weights in the cell; the Hessians' polynomials there; the weighted products of their
            gradients with those of the deflection; and for each edge its points, and the weighted products of
            the polynomials with the tangential slope and with the Legendre basis of the normal slope.
    """
    element, degree = reference.lagrange(2, order), 2 * order - 1 + surplus
    X, weights = reference.quadrature(2, degree)
    psi = reference.orthonormal(X, order - 1)
    inside = np.einsum("q,aqi,bqm->qabmi", weights, reference.gradients(element, X), psi[1:])
    s, edge_weights = reference.quadrature(1, degree)
    slopes, on_edges = legendre.legvander(2 * s[:, 0] - 1, order - 1), []
    for start, end in reference.vertices(2)[EDGES]:
        points = start + s * (end - start)
        along = np.tensordot(end - start, reference.gradients(element, points), 1)
        tests = edge_weights[:, None] * reference.orthonormal(points, order - 1)[0]
        on_edges.append((points, *(tests[:, :, None] * each[:, None] for each in (along, slopes))))
    return X, weights, psi[0], inside.reshape(4 * len(X), *inside.shape[3:]), on_edges


class BendingSpace(Space):
    """The plate elements of one order. Making one is collective.

    A cell's dofs are those of Lagrange elements of that degree, then `order` Legendre coefficients for each
    edge. These describe grad u . turned(dx/ds), where s runs from the edge's lower vertex to its higher.

    Attributes:
        directions: (cell, local edge): 1 where s runs as the local edge does, else -1.
    """

    has_accurate_product = True
    COEFFICIENTS = ("diffusion", "potential", "density")

    def __init__(self, operator: Operator, order: int) -> None:
        self.order = order
        super().__init__(operator, order)

    @property
    def dofs(self) -> int:
        return super().dofs + self.order * self.grid.index_map(1).size_global

    def _number_unknowns(self) -> None:
        boundary, grid, order = self.operator.boundary, self.grid, self.order
        edges, edge_map = grid.entities(1), grid.index_map(1)
        moves = ~self._nodes_on(boundary.facets(grid, "clamped", "simply-supported"))
        tilts = np.ones((edge_map.size_local, order), bool)
        tilts[edges[boundary.facets(grid, "clamped")]] = False
        free = np.concatenate([moves, tilts.ravel()])
        self.local_size = int(free.sum())
        self.first = exscan(self.comm, self.local_size)
        self.size = self.comm.allreduce(self.local_size)
        numbers = np.where(free, self.first + free.cumsum() - 1, -1)
        nodal = with_ghosts(self.V.dofmap.index_map, numbers[: len(moves)])
        slopes = with_ghosts(edge_map, numbers[len(moves) :].reshape(tilts.shape))
        self.numbering = np.concatenate([nodal, slopes.ravel()]).astype(np.int32)
        self.own_dofs = np.concatenate([np.flatnonzero(moves), len(nodal) + np.flatnonzero(tilts)])
        on_edges = len(nodal) + order * edges[:, :, None] + np.arange(order)
        self.cell_dofs = np.hstack([self.cell_dofs, on_edges.reshape(len(edges), 3 * order)])
        vertices = grid.global_vertices()
        self.directions: Array = np.sign(vertices[:, EDGES[:, 1]] - vertices[:, EDGES[:, 0]])

    @property
    def cell_chunks(self) -> list[slice]:
        """Runs of this rank's cells whose matrices fit in the cache."""
        return chunks(self.grid.num_cells, self.cell_dofs.shape[1] ** 2 // 2)

    @property
    def _is_curved(self) -> bool:
        return self.grid.geometry_degree > 1

    def _jacobians(self, X: Array, cells: slice) -> Array:
        J = self.grid.jacobians(X, cells)
        return np.broadcast_to(J, (len(J), len(X), 2, 2))

    def hessians(self, cells: slice) -> Array:
        """Return the basis functions' discrete Hessians, as (cell, xx/yy/xy, polynomial, dof).

        The polynomials are `reference.orthonormal`, of degree `order - 1`. The Hessian H is defined by parts,
        (H, t) = -(grad u, div t) + <grad u, t n> for all such t, with the edges' own normal slopes.
        """
        X, weights, psi, inside, on_edges = _tables(self.order, 6 * self._is_curved)
        J = self._jacobians(X, cells)
        determinants, inverse = reference.determinant(J), reference.inverse(J)
        factors = symmetric_product(inverse[:, :, :, None], inverse[:, :, None])
        factors *= -np.abs(determinants)[:, None, :, None, None]
        nodal, slopes = np.tensordot(factors.reshape(len(J), 3, len(inside)), inside, 1), []
        for edge, (points, along, across) in enumerate(on_edges):
            start, end = reference.vertices(2)[EDGES[edge]]
            tangents = self._jacobians(points, cells) @ (end - start)
            normals = turned(tangents)
            outward = (
                normals * (_TURNS[edge] * np.sign(determinants[:, :1]) / (tangents**2).sum(2))[..., None]
            )
            nodal += np.tensordot(symmetric_product(tangents, outward), along, 1)
            signs = self.directions[cells, edge, None] ** np.arange(1, self.order + 1)
            slopes.append(np.tensordot(symmetric_product(normals, outward), across, 1) * signs[:, None, None])
        moments = np.concatenate([nodal, *slopes], axis=3)
        if not self._is_curved:
            return moments / np.abs(determinants[:, :1, None, None])
        return np.linalg.inv((psi.T * (weights * np.abs(determinants))[:, None]) @ psi)[:, None] @ moments

    def deflections(self, X: Array, cells: slice) -> Array:
        """Return the basis functions (cell, point, dof) at reference points X, or one cell for all."""
        return np.pad(reference.basis(self.element, X), [(0, 0), (0, 3 * self.order)])[None]

    @property
    def quadrature_points(self) -> Array:
        """(point, 2): where `weights` are, in the reference cell."""
        return reference.quadrature(2, highest_degree(2, self.degree))[0]

    def coefficient(self, name: str) -> Expr:
        """Return one of COEFFICIENTS as an expression that `Sampler` can evaluate."""
        terms = self.operator.sampled_terms
        assert terms is not None
        return terms.diffusion[0][0] if name == "diffusion" else getattr(terms, name)

    def weights(self, name: str, cells: slice) -> Array:
        """Return (cell, point): the quadrature weights on the cells, times one of COEFFICIENTS."""
        X, weights = reference.quadrature(2, highest_degree(2, self.degree))
        measure = weights * reference.stretch(self.grid.jacobians(X, cells))
        return Sampler(self.grid, X, cells)(self.coefficient(name)) * measure

    def moments(self, hessians: Array, cells: slice) -> Array:
        """Integrate the bending moments of Hessians against each polynomial. Shapes as in `hessians`."""
        psi = reference.orthonormal(self.quadrature_points, self.order - 1)[0]
        stiffness = (psi.T * self.weights("diffusion", cells)[:, None]) @ psi
        law = bending_law(cast(Plate, self.operator.physics).poisson)
        return stiffness[:, None] @ np.tensordot(law, hessians, (1, 1)).swapaxes(0, 1)

    def _cell_products(self, cells: slice, U: Array | None = None) -> tuple[Array, Array]:
        """Return each cell's two matrices, or their products with U (cell, dof, vector)."""
        H, phi = self.hessians(cells), self.deflections(self.quadrature_points, cells)
        moments, u = self.moments(H if U is None else H @ U[:, None], cells), phi if U is None else phi @ U
        flat = (len(H), 3 * H.shape[2])
        bending = H.reshape(*flat, H.shape[3]).swapaxes(1, 2) @ moments.reshape(*flat, moments.shape[3])
        potential, mass = (
            phi.swapaxes(1, 2) @ (self.weights(name, cells)[..., None] * u)
            for name in ("potential", "density")
        )
        return bending + potential, mass

    @functools.cached_property
    @phase("assembly")
    def pencil(self) -> Pencil:
        """The two matrices. Collective the first time."""
        self.operator.survey  # noqa: B018 - refuses bad coefficients
        parts = ((cells, self._cell_products(cells)) for cells in self.cell_chunks)
        pencil = assemble_pencil(self.comm, self.numbering[self.cell_dofs], self.local_size, parts, tdim=2)
        if global_any(self.comm, ~np.isfinite(pencil.diagonals)):
            raise InputError(
                "A coefficient is not finite somewhere in the plate. Look for a root, logarithm or division."
            )
        return pencil

    @phase("assembly")
    def stiffness_product(self, X: Array) -> Array:
        """Return A X through the Hessians, with about twice the correct digits that A gives. Collective."""
        values = self.dof_values(X)
        parts = [self._cell_products(cells, self.cell_values(values, cells))[0] for cells in self.cell_chunks]
        return assemble_block(
            self.comm, np.concatenate(parts), self.numbering[self.cell_dofs], self.local_size
        )

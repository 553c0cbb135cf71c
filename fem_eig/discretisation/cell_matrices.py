"""The cell matrices of a UFL form's second-order terms, as matrix products over many cells at once.

This is the tensor representation of Kirby and Logg (2006). With K the inverse Jacobian of a cell's map,

    (C grad u, grad v) = sum over a, b, q of [|det J| K C K^T]_ab(X_q) T_abq,

where the table T, of weighted products of the basis functions' reference derivatives, serves all cells. Other
terms, and vector-valued arguments, go to FFCx.

FFCx must compile each new coefficient at each degree, and this does not. With FFCx a new problem on the
L-shape takes 8 times as long, and example 1, compiled already, 1.25 times (`benchmarks/own_or_stack.py`).
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.classes import Zero

from fem_eig.coefficients.quadrature import highest_degree
from fem_eig.coefficients.sampling import Sampler, can_evaluate
from fem_eig.coefficients.trees import Expr, coefficient_tensor, polynomial_degree, substitute
from fem_eig.discretisation import kernels
from fem_eig.discretisation.quadrature import is_exact
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid, chunks
from fem_eig.runtime.parallel import Array

_LARGEST_TABLE = 400_000
"""In entries, about 3 MB. A larger table leaves the cache, and the sum is then done point by point."""


@dataclass(eq=False)
class _Term:
    """One integral: (C grad u, grad v) if `has_slopes`, and otherwise (c u, v).

    Attributes:
        entries: Those of C on and above the diagonal that are not zero, or c at (0, 0).
        coefficient_degree: Their degree, if they are polynomials and the cells are straight.
    """

    entries: dict[tuple[int, int], Expr]
    has_slopes: bool
    coefficient_degree: int | None

    def with_functions(self, replace: Callable[[Any], Any]) -> "_Term":
        """Return the term with each Function in its coefficients replaced."""

        def rule(node: Expr, _: Any) -> Expr | None:
            return replace(node) if isinstance(node, ufl.Coefficient) else None

        entries = {place: substitute(c, rule) for place, c in self.entries.items()}
        return _Term(entries, self.has_slopes, self.coefficient_degree)


def split_form(form: ufl.Form, grid: Grid) -> tuple[list[_Term], ufl.Form]:
    """Split a bilinear form into the terms that `cell_matrices` can integrate, and a form of the rest."""
    terms, rest = [], []
    is_scalar = not any(argument.ufl_shape for argument in form.arguments())
    for integral in form.integrals():
        tensor = None
        if (
            is_scalar
            and integral.integral_type() == "cell"
            and integral.subdomain_id() == "everywhere"
            and not integral.metadata()
        ):
            tensor = coefficient_tensor(integral.integrand(), grid.gdim)
        if tensor is None or not all(isinstance(c, Zero) for c in (*tensor[0, 1:], *tensor[1:, 0])):
            rest.append(integral)
            continue
        pairs = itertools.combinations_with_replacement(range(grid.gdim), 2)
        slopes = {(i, j): tensor[1 + i, 1 + j] for i, j in pairs}
        is_symmetric = all(c == tensor[1 + j, 1 + i] for (i, j), c in slopes.items())
        if not (is_symmetric and all(can_evaluate(c) for c in tensor.flat)):
            rest.append(integral)
            continue
        for entries, has_slopes in ((slopes, True), ({(0, 0): tensor[0, 0]}, False)):
            if entries := {place: c for place, c in entries.items() if not isinstance(c, Zero)}:
                coefficients = list(entries.values())
                degree = (
                    int(max(map(polynomial_degree, coefficients))) if is_exact(coefficients, grid) else None
                )
                terms.append(_Term(entries, has_slopes, degree))
    return terms, ufl.Form(rest)


def cell_matrices(
    forms: Sequence[list[_Term]], grid: Grid, element: Any
) -> Iterator[tuple[slice, list[Array]]]:
    """Integrate some forms' terms on this rank's cells, without communication.

    Args:
        forms: For each form, its terms from `split_form`.
        grid: The mesh.
        element: The scalar Basix element.

    Yields:
        Runs of cells, each with every form's matrices as (cell, test function * trial function).
    """
    rules = {
        term: _rule(element, grid.tdim, term.has_slopes, term.coefficient_degree)
        for terms in forms
        for term in terms
    }
    width = max([element.dim**2, *(rule.width for rule in rules.values())])

    def integrated(terms: list[_Term], cells: slice) -> Array:
        parts = [rules[term].integrate(_weights(term, grid, rules[term].X, cells)) for term in terms]
        return functools.reduce(np.add, parts or [np.zeros((cells.stop - cells.start, element.dim**2))])

    for cells in chunks(grid.num_cells, min(width // 2, 2**15)) if rules and grid.num_cells else []:
        yield cells, [integrated(terms, cells) for terms in forms]


def _weights(term: _Term, grid: Grid, X: Array, cells: slice) -> Array:
    """Pull coefficients back to the reference cell, as (cell, pair of reference axes, point)."""
    sample = Sampler(grid, X, cells)
    values = {c: sample(c) for c in term.entries.values()}
    if not term.has_slopes and grid.geometry_degree == 1:
        return (math.factorial(grid.tdim) * grid.volumes[cells, None] * values[term.entries[0, 0]])[:, None]
    if grid.geometry_degree == 1 and grid.gdim == grid.tdim:
        numbers = {c: number for number, c in enumerate(values)}
        entries = [(i, j, numbers[c]) for (i, j), c in term.entries.items()]
        return kernels.pull_back(grid.corners(cells), entries, list(values.values()))
    J = grid.jacobians(X, cells)
    if not term.has_slopes:
        return (reference.stretch(J) * values[term.entries[0, 0]])[:, None]
    K, (a, b) = reference.inverse(J), np.triu_indices(grid.tdim)
    factors = dict.fromkeys(values, 0)
    for (i, j), c in term.entries.items():
        factors[c] = factors[c] + K[..., a, i] * K[..., b, j] + (K[..., a, j] * K[..., b, i] if i != j else 0)
    geometry = np.stack(list(factors.values()), axis=-1) * reference.stretch(J)[..., None, None]
    samples = np.stack(list(values.values()), axis=1)
    return np.einsum("cqpk,ckq->cpq", geometry, samples)


class _Rule:
    """Turns the pulled-back coefficients at the reference points X into cell matrices.

    A polynomial coefficient is sampled only at as many points as determine it. `width` is about how many
    numbers are held for each cell.
    """

    def __init__(self, element: Any, tdim: int, has_slopes: bool, coefficient_degree: int | None) -> None:
        if coefficient_degree is None:
            self.X, self._w = points, w = reference.quadrature(tdim, highest_degree(tdim, element.degree))
        else:
            points, w = reference.quadrature(tdim, 2 * (element.degree - has_slopes) + coefficient_degree)
        self._phi = (
            reference.gradients(element, points) if has_slopes else reference.basis(element, points)[None]
        )
        self._pairs = np.triu_indices(len(self._phi))
        self._table: Array | None = None
        self.width = self._phi.size
        if coefficient_degree is not None:
            self.X, spread = _polynomial_from_samples(tdim, coefficient_degree, points)
            self._tabulate(spread * w)
        elif len(self._pairs[0]) * len(w) * element.dim**2 <= _LARGEST_TABLE:
            self._tabulate(np.diag(w))

    def _tabulate(self, weights: Array) -> None:
        phi, tables = self._phi, []
        for a, b in zip(*self._pairs):
            table = (phi[a].T * weights[:, None]) @ phi[b]
            tables.append(table if a == b else table + table.swapaxes(1, 2))
        self._table = np.reshape(tables, (-1, phi.shape[2] ** 2))
        self.width = 4 * len(self._table)

    def integrate(self, weights: Array) -> Array:
        if self._table is not None:
            return weights.reshape(len(weights), -1) @ self._table
        phi, (a, b) = self._phi, self._pairs
        metric = np.empty((len(weights), phi.shape[1], len(phi), len(phi)))
        metric[..., a, b] = metric[..., b, a] = (weights * self._w).swapaxes(1, 2)
        by_point = np.ascontiguousarray(phi.swapaxes(0, 1))
        fluxes = metric * by_point if len(phi) == 1 else metric @ by_point
        flat = by_point.reshape(-1, phi.shape[2])
        return (flat.T @ fluxes.reshape(len(weights), *flat.shape)).reshape(len(weights), -1)


@functools.lru_cache(maxsize=12)
def _rule(element: Any, tdim: int, has_slopes: bool, coefficient_degree: int | None) -> _Rule:
    return _Rule(element, tdim, has_slopes, coefficient_degree)


def _polynomial_from_samples(tdim: int, degree: int, points: Array) -> tuple[Array, Array]:
    """Return points inside the cell that determine a polynomial, and its values (sample, point)."""
    if degree == 0:
        return reference.quadrature(tdim, 1)[0], np.ones((1, len(points)))
    element = reference.lagrange(tdim, degree)
    X = reference.shrunk(element.points, 0.02)
    return X, np.linalg.solve(reference.basis(element, X).T, reference.basis(element, points).T)

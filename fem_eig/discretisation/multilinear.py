"""Multilinear elements on a product of intervals.

The rest of the package meshes with simplices. Here nodes have a closed-form numbering and nothing is
compiled, so any group of ranks can assemble its own mesh, and modes pass between meshes by index.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ufl import classes

from fem_eig.coefficients.sampling import can_evaluate, evaluate
from fem_eig.coefficients.trees import Expr, contains
from fem_eig.discretisation.pencil import Pencil, assemble_pencil
from fem_eig.errors import InputError
from fem_eig.geometry.grid import chunks
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import Array, Comm, global_any, local_range

type Rule = tuple[Array, Array]
"""Points in [0, 1] and their weights."""

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)  # Even, so that none is at a singular centre.
_GAUSS: Rule = (1 + _POINTS) / 2, _WEIGHTS / 2


class Integral(NamedTuple):
    """The integral of a coefficient times u v, or times a derivative of each.

    Attributes:
        is_mass: Whether it belongs to the form b.
        derivatives: The axes along which v and u are differentiated.
        side: The axis and its end, 0 or 1, for an integral over a side of the box.
    """

    coefficient: Expr
    is_mass: bool = False
    derivatives: tuple[int, int] | None = None
    side: tuple[int, int] | None = None


@dataclass
class BoxForms:
    """An operator on a box, in terms that need no mesh and no communicator."""

    integrals: list[Integral]
    held: Array
    """(axis, end): whether the side is Dirichlet."""
    periodic_axes: list[int]

    @classmethod
    def of(cls, operator: Operator) -> "BoxForms":
        """Read the integrals and sides off an operator on a box; InputError if it has others. Collective."""
        grid, terms = operator.grid, operator.terms
        if terms is None or not all(
            can_evaluate(c) and not contains(c, classes.Coefficient) for c in terms.everywhere()
        ):
            raise InputError(
                "Multilinear elements need forms made of a diffusion, a potential and a density that are "
                "elementary functions of the coordinates. Use another method."
            )
        sides = list(np.ndindex(grid.tdim, 2))

        def among(facets: Array) -> list[bool]:
            return [global_any(grid.comm, grid.facet_labels[facets] == 2 * i + end + 1) for i, end in sides]

        pairs = [(i, j) for i in range(grid.tdim) for j in range(grid.tdim)]
        integrals = [Integral(terms.diffusion[i][j], derivatives=(i, j)) for i, j in pairs]
        integrals += [Integral(terms.potential), Integral(terms.density, is_mass=True)]
        for is_mass, facet_terms in ((False, terms.robin), (True, terms.steklov)):
            for facets, c in facet_terms:
                integrals += [
                    Integral(c, is_mass, side=(i, end)) for (i, end), on in zip(sides, among(facets)) if on
                ]
        held = np.reshape(among(operator.boundary.facets(grid, "dirichlet")), (-1, 2))
        integrals = [each for each in integrals if not isinstance(each.coefficient, classes.Zero)]
        return cls(integrals, held, operator.boundary.periodic_axes)


@dataclass
class Boxes:
    """Some cells, or their facets on one side of the domain.

    Attributes:
        lows, sizes: (cell, axis): the lowest corner and the edge lengths.
        side: As in `Integral`.
    """

    lows: Array
    sizes: Array
    side: tuple[int, int] | None = None

    def rules(self, rule: Rule) -> list[Rule]:
        """Return the quadrature rule along each axis, which across a side is its one point."""
        rules = [rule] * self.lows.shape[1]
        if self.side is not None:
            rules[self.side[0]] = np.array([float(self.side[1])]), np.ones(1)
        return rules

    def sample(self, coefficient: Expr, rule: Rule = _GAUSS) -> Array:
        """Evaluate a coefficient at a rule's tensor-product points, as (cell, point)."""
        X = np.stack(np.meshgrid(*(x for x, _ in self.rules(rule)), indexing="ij"), axis=-1)
        return evaluate(coefficient, self.lows[:, None] + self.sizes[:, None] * X.reshape(-1, X.shape[-1]))

    def matrices(self, values: Array, derivatives: tuple[int, int] | None) -> Array:
        """Return the cell matrices (cell, i * j) for a coefficient's values at the Gauss points."""
        scale, tables = self.sizes.prod(axis=1), []
        for axis in derivatives or (None, None):
            factors = [
                np.tile([-1.0, 1.0], (len(x), 1)) if i == axis else np.column_stack([1 - x, x])
                for i, (x, _) in enumerate(self.rules(_GAUSS))
            ]
            tables.append(functools.reduce(np.kron, factors))
            scale = scale if axis is None else scale / self.sizes[:, axis]
        if self.side is not None:
            scale = scale / self.sizes[:, self.side[0]]
        weights = functools.reduce(np.kron, [w for _, w in self.rules(_GAUSS)])
        return (scale[:, None] * values) @ np.einsum("q,qi,qj->qij", weights, *tables).reshape(
            len(weights), -1
        )


class MultilinearSpace:
    """The nodes of a tensor-product mesh, less those held or periodic, numbered row by row.

    Args:
        forms: The problem.
        axes: The ascending coordinates of the nodes along each axis.

    Attributes:
        size, dofs: The number of unknowns, and of all nodes.
    """

    def __init__(self, forms: BoxForms, axes: list[Array]) -> None:
        self.forms, self.axes = forms, axes
        self._kept, self._places = [], []
        for i, (axis, (low, high)) in enumerate(zip(axes, forms.held.tolist())):
            kept = np.arange(low, len(axis) - (high or i in forms.periodic_axes))
            places = np.full(len(axis), 0 if i in forms.periodic_axes else -1)
            places[kept] = np.arange(len(kept))
            self._kept.append(kept)
            self._places.append(places)
        self._counts = [len(axis) - 1 for axis in axes]
        self._shape = [len(kept) for kept in self._kept]
        self.size = math.prod(self._shape)
        self.dofs = math.prod(map(len, axes))

    def _unknowns(self, nodes: Array) -> Array:
        """Return the unknowns, or -1, of nodes (..., axis) given by their index along each axis."""
        places = np.array([places[nodes[..., i]] for i, places in enumerate(self._places)])
        return np.where(
            (places < 0).any(axis=0), -1, np.ravel_multi_index(tuple(places.clip(0)), self._shape)
        )

    def unknowns_at(self, points: Array) -> Array:
        """Return the unknowns, or -1, of the nodes nearest to points (point, axis)."""
        nodes = [np.searchsorted((axis[1:] + axis[:-1]) / 2, x) for axis, x in zip(self.axes, points.T)]
        return self._unknowns(np.column_stack(nodes))

    def own_points(self, comm: Comm) -> Array:
        """Return where this rank's even share of the unknowns lie, as (unknown, axis)."""
        places = np.unravel_index(_share(comm, self.size), self._shape)
        return np.column_stack([axis[kept[i]] for axis, kept, i in zip(self.axes, self._kept, places)])

    def own_cells(self, comm: Comm) -> Iterator[tuple[slice, Boxes]]:
        """Yield this rank's even share of the cells in runs, each with its boxes."""
        own = _share(comm, math.prod(self._counts))
        for rows in chunks(len(own), 4 ** len(self.axes)) if len(own) else []:
            cells = np.column_stack(np.unravel_index(own[rows], self._counts))
            lows, highs = (
                np.column_stack([a[i + end] for a, i in zip(self.axes, cells.T)]) for end in (0, 1)
            )
            yield rows, Boxes(lows, highs - lows)

    def pencil(self, comm: Comm) -> Pencil:
        """Assemble the two matrices on a group of ranks, over which this is collective."""
        return self.assemble(comm, self.forms.integrals, lambda each, boxes: boxes.sample(each.coefficient))

    def assemble(
        self, comm: Comm, integrals: list[Integral], values: Callable[[Integral, Boxes], Array]
    ) -> Pencil:
        """Assemble some integrals on a group of ranks, over which this is collective.

        Args:
            comm: The group.
            integrals: Those of A and of B.
            values: Gives an integral's coefficient at the Gauss points of some boxes, as (cell, point).
        """
        corners = np.array(list(np.ndindex(*[2] * len(self.axes))))
        own = np.column_stack(np.unravel_index(_share(comm, math.prod(self._counts)), self._counts))

        def matrices(cells: Array, boxes: Boxes) -> list[Array]:
            elements = np.zeros((2, len(cells), len(corners) ** 2))
            for integral in integrals:
                on = np.ones(len(cells), bool)
                if integral.side is not None:
                    axis, end = integral.side
                    on = cells[:, axis] == end * (self._counts[axis] - 1)
                part = Boxes(boxes.lows[on], boxes.sizes[on], integral.side)
                elements[int(integral.is_mass), on] += part.matrices(
                    values(integral, part), integral.derivatives
                )
            if not np.isfinite(elements).all():
                raise InputError(
                    "A coefficient is not finite inside a cell. Look for a root, logarithm or division."
                )
            return list(elements)

        parts = ((rows, matrices(own[rows], boxes)) for rows, boxes in self.own_cells(comm))
        unknowns = self._unknowns(own[:, None] + corners)
        return assemble_pencil(comm, unknowns, len(local_range(comm, self.size)), parts, len(self.axes))


def _share(comm: Comm, count: int) -> Array:
    own = local_range(comm, count)
    return np.arange(own.start, own.stop)

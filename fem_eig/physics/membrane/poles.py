"""The singular exponent at a pole of a coefficient, or a zero of the diffusion, by Frobenius's method.

Let r be the distance from the pole, and d its codimension: 1 for the end of an interval or a line in the
plane, 2 for a point in the plane. The coefficients' orders are measured, A ~ r^m and V ~ sigma A / r^2.
Then u ~ r^gamma, where

    gamma = s - (m + d - 2) / 2,    s^2 = ((m + d - 2) / 2)^2 + sigma,

and the energy within r of the pole goes as r^(2 s). If s^2 is negative, Hardy's inequality fails and the
energy has no lower bound. Quadrature misses a part of the integral of a coefficient r^b, which goes as
r^(d + b) and is often the larger error.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fem_eig.coefficients.intervals import enclose
from fem_eig.coefficients.irregularities import poles, smooth_factors
from fem_eig.coefficients.sampling import Sampler, evaluate
from fem_eig.coefficients.terms import Terms
from fem_eig.coefficients.trees import Expr, has_switches
from fem_eig.geometry import reference
from fem_eig.geometry.domain import Domain
from fem_eig.geometry.grid import Grid, chunks
from fem_eig.geometry.incidence import any_at_entities, max_at_entities, on_facets
from fem_eig.physics.singularities import SMOOTH, cell_widths
from fem_eig.runtime.parallel import Array, global_any, global_max

_SPACING = 10.0
"""The ratio between the three distances at which orders are measured."""
_PRECISION = 2e-3
"""Of a measured order or strength: the next term of a coefficient shows at about this size."""
_UNSEEN_TERMS = 1.0
"""The largest exponent given to a pole, for the terms and logarithms behind its leading one."""
_UNMEASURED = 0.5
"""The exponent where a pole is at no vertex, or is in the diffusion along it, as in polar coordinates."""


@dataclass
class Poles:
    """What the measurements showed.

    Attributes:
        exponents: (cell, vertex), or SMOOTH.
        in_cells: (cell,): an exponent for poles that are close by, but at no vertex.
        is_unbounded: (cell, vertex): whether the energy has no lower bound there.
        is_released: (cell, vertex): whether a Dirichlet condition there has no effect in the limit.
        is_integrable: (cell, vertex): whether the pole is a point at which `pole_quadrature` applies.
        is_degenerate: (cell, vertex): whether the diffusion there is zero or infinite in some direction.
        lines: (cell, local edge): whether the edge lies in a pole.
        normals: (cell, vertex, gdim): the direction from the pole into the cell.
        hardy: Functions f that vanish at the poles, each with an H such that confining a state to where
            f is that small costs at least H A |grad f / f|^2.
    """

    exponents: Array
    in_cells: Array
    is_unbounded: Array
    is_released: Array
    is_integrable: Array
    is_degenerate: Array
    lines: Array
    normals: Array
    hardy: list[tuple[Expr, float]] = field(default_factory=list)

    def relief(self, points: Array, steps: Array) -> Array:
        """The sum of H |grad f / f|^2 at (cell, point, gdim) points, by differences with these steps."""
        relief = np.zeros(points.shape[:2])
        for function, constant in self.hardy:
            slopes = _logarithmic_gradient(function, points, steps)
            relief += constant * np.nan_to_num((slopes**2).sum(axis=2))
        return relief


def find_poles(grid: Grid, terms: Terms, held: Array, domain: Domain, completes: bool) -> Poles:
    """Measure the coefficients at each vertex where one is singular. Collective.

    Args:
        grid: A mesh; poles are found at its vertices.
        terms: The coefficients on it.
        held: Flags the (cell, local facet) that are Dirichlet.
        domain: What the mesh is of.
        completes: Whether the forms use `pole_quadrature`.
    """
    shape = (grid.num_cells, grid.tdim + 1)
    unbounded, released, integrable, degenerate = np.zeros((4, *shape), bool)
    lines, normals = np.zeros((shape[0], math.comb(shape[1], 2)), bool), np.zeros((*shape, grid.gdim))
    exponents, in_cells = np.full(shape, SMOOTH), np.full(shape[0], SMOOTH)
    found = Poles(exponents, in_cells, unbounded, released, integrable, degenerate, lines, normals)
    branches = poles(terms.everywhere())
    diagonal = [row[i] for i, row in enumerate(terms.diffusion)]
    for function in dict.fromkeys(branches + smooth_factors(diagonal)):
        if not _may_vanish(function, domain):
            continue
        codimensions, lines = _find_zeros(grid, function)
        at_pole = codimensions <= grid.tdim
        if function in branches and not has_switches(function):
            found.in_cells[_nearly_vanishes(grid, function) & ~at_pole.any(axis=1)] = _UNMEASURED
        if not global_any(grid.comm, at_pole):
            continue
        is_held = any_at_entities(grid, on_facets(grid.tdim, held, 0))[at_pole]
        with np.errstate(all="ignore"):
            cells = np.nonzero(at_pole)[0]
            found.lines |= lines
            found.normals[at_pole] = _logarithmic_gradient(
                function, grid.centroids()[cells], 0.01 * cell_widths(grid)[cells]
            )
            rays = Rays(grid, at_pole, found.normals, domain.diameter, _SPACING ** np.arange(3))
            d = codimensions[at_pole]
            exponents, unbounded, released, integrable, hardy = _frobenius(
                rays, function, terms, d, is_held, completes & (d == grid.tdim)
            )
        exponents = exponents.clip(max=_UNSEEN_TERMS if function in branches else SMOOTH)
        found.exponents[at_pole] = np.minimum(found.exponents[at_pole], exponents)
        found.is_unbounded[at_pole] |= unbounded
        found.is_released[at_pole] |= released
        found.is_integrable[at_pole] |= integrable
        with np.errstate(all="ignore"):
            found.is_degenerate[at_pole] |= np.any([np.abs(_order(rays(a))) > 0.05 for a in diagonal], axis=0)
        found.hardy.append((function, global_max(grid.comm, np.nan_to_num(hardy))))
    if found.hardy:
        # As s nears 0, the error falls as 1 / log(1 / h), which is locally a power law too.
        least = 0.5 / (4 + np.log(domain.diameter / cell_widths(grid)))
        found.exponents = -max_at_entities(grid, -np.maximum(found.exponents, least[:, None]))
    return found


def _may_vanish(function: Expr, domain: Domain) -> bool:
    """Whether interval arithmetic allows a function a zero in the bounding box, or just outside it."""
    margin = 1e-6 * domain.diameter
    least, most = enclose(function, domain.bounds[:, 0] - margin, domain.bounds[:, 1] + margin)
    return bool(least <= 0 <= most)


def _find_zeros(grid: Grid, function: Expr) -> tuple[Array, Array]:
    """The mesh entities on which a function vanishes.

    Returns:
        By (cell, vertex), the codimension of the largest one there, or tdim + 1; and flags on the edges.
    """
    lines = np.zeros((grid.num_cells, math.comb(grid.tdim + 1, 2)), bool)
    corners, result = grid.corners(), np.full((grid.num_cells, grid.tdim + 1), grid.tdim + 1.0)
    centres = corners.mean(axis=1, keepdims=True)
    for dim in range(grid.tdim):
        entities = reference.entities(grid.tdim, dim)
        points = corners[:, entities].mean(axis=2)
        at, beside = (np.abs(evaluate(function, points + t * (centres - points))) for t in (0, 1e-2))
        # It must shrink to nothing on the way there, not merely become small.
        vanishes = (at < 0.1 * beside) & ((result[:, entities] <= grid.tdim).all(axis=2) | (dim == 0))
        if not global_any(grid.comm, vanishes):
            break
        if dim == 1:
            lines = any_at_entities(grid, vanishes, 1)
        cell, entity = np.nonzero(vanishes)
        result[cell[:, None], entities[entity]] = grid.tdim - dim
        result = -max_at_entities(grid, -result)
    return result, lines


def _nearly_vanishes(grid: Grid, function: Expr) -> Array:
    """Flags the cells on which a function falls below a hundredth of its largest size."""
    X, flags = reference.lattice(grid.tdim, 3), np.zeros(grid.num_cells, bool)
    for cells in chunks(grid.num_cells, 4 * len(X)):
        sizes = np.abs(evaluate(function, grid.points(X, cells)))
        flags[cells] = sizes.min(axis=1) < 0.01 * sizes.max(axis=1)
    return flags


def _logarithmic_gradient(function: Expr, points: Array, steps: Array) -> Array:
    """grad f / f at (..., gdim) points, by central differences with (...) steps."""
    shifts = steps[..., None, None] * np.eye(points.shape[-1])
    ahead, behind = (evaluate(function, points[..., None, :] + sign * shifts) for sign in (1, -1))
    with np.errstate(all="ignore"):
        return (ahead - behind) / (2 * steps * evaluate(function, points))[..., None]


class Rays:
    """Points on a line from each flagged (cell, vertex), in its direction among `normals`.

    Their distances are `multiples` of the least that rounding allows in a domain of this diameter.
    """

    def __init__(self, grid: Grid, flags: Array, normals: Array, diameter: float, multiples: Array) -> None:
        cells, starts = np.nonzero(flags)[0], grid.corners()[flags]
        directions = normals[flags]
        nearest = np.maximum(1e-11 * diameter, 1e-11 * np.abs(starts).max(axis=1, initial=0))
        self.distances = nearest[:, None] * multiples
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        self.points = starts[:, None] + self.distances[..., None] * directions[:, None]
        self._centroids = Sampler(grid, reference.quadrature(grid.tdim, 1)[0], cells)

    def __call__(self, expression: Expr) -> Array:
        """(ray, point). Functions keep their value at the centroid."""
        return evaluate(expression, self.points, self._centroids.function_values)


def _order(values: Array) -> Array:
    """The b of values ~ r^b along each ray; infinite if they are zero."""
    return np.nan_to_num(
        np.log(np.abs(values[:, 1] / values[:, 0])) / np.log(_SPACING), nan=np.inf, posinf=np.inf
    )


def _varying_order(values: Array) -> Array:
    """The b of values ~ constant + r^b; infinite if they vary by no more than rounding."""
    changes = np.diff(values, axis=1)
    return np.where(np.abs(changes[:, 0]) > 1e-11 * np.abs(values[:, 0]), _order(changes), np.inf)


def _is_whole(orders: Array) -> Array:
    return ~(np.abs(orders - orders.round()) > _PRECISION) & (orders > -0.5)


def _frobenius(
    rays: Rays, function: Expr, terms: Terms, d: Array, is_held: Array, may_complete: Array
) -> tuple[Array, ...]:
    """For each ray: the exponent, `is_unbounded`, `is_released`, `is_integrable`, and the pole's own H."""
    slopes = _logarithmic_gradient(function, rays.points[:, 0], 0.05 * rays.distances[:, 0])
    squares = (slopes**2).sum(axis=1)
    normals = slopes / np.sqrt(squares)[:, None]
    tensor = terms.diffusion_at(rays)
    A, V, rho = (
        np.einsum("ri,rpij,rj->rp", normals, tensor, normals),
        rays(terms.potential),
        rays(terms.density),
    )
    m, strength = _order(A), V[:, 0] / A[:, 0] / squares
    steepness = m - 2 - _order(V)
    is_steep, is_critical = steepness > 0.05, np.abs(steepness) <= 0.05
    multiplicity = _order(rays(function))
    sigma = np.where(is_critical, strength * multiplicity**2, 0)

    # A Dirichlet side through a point or an edge adds an angular eigenvalue, which is 1/4 at a slit.
    is_pinned, weight = is_held & (d == 1), (m + d - 2) / 2
    square = weight**2 + sigma + 0.25 * (is_held & (d > 1) & is_critical)
    s = np.where(is_pinned | is_critical, np.sqrt(square.clip(0)), weight)
    is_released = is_pinned & (weight > -_PRECISION) & ~is_critical & ~is_steep
    is_polynomial = _is_whole(s - weight) & ((d == 1) | ~is_critical) & ~is_released

    is_integrable = (
        may_complete & ~is_held & (steepness < -0.05) & (_order(V) < -_PRECISION) & (d + _order(V) > 0.01)
    )

    def candidates(gained: Array | int) -> Iterator[Array]:
        yield np.where(is_polynomial, SMOOTH, s)
        yield np.where(_order(np.trace(tensor, axis1=2, axis2=3)) < m - 0.05, _UNMEASURED, SMOOTH)
        # The integrands' orders. A function of the space vanishes linearly on a Dirichlet side.
        for values, more in (
            (A, 0),
            (V * ~is_critical[:, None], 2 * is_pinned + gained),
            (rho, 2 * is_pinned),
        ):
            b = _varying_order(values) + more
            # Past b = -d the integral acts as a penalty, which gains as fast.
            yield np.where(_is_whole(b) & (d == 1), SMOOTH, np.abs(d + b) / 2)
        for values in (V * ~is_critical[:, None], rho):
            gain = 2 + _order(values) - m
            yield np.where(_is_whole(gain) & (d == 1), SMOOTH, np.abs(s + gain))

    exponents, plain = (
        np.where(is_steep, _UNSEEN_TERMS, np.fmin.reduce(list(candidates(gained))))
        for gained in (is_integrable, 0)
    )
    # A Coulomb pole's lowest level is the largest Z / r - e^2 / r^2, with e its exponent under plain
    # quadrature; so in any dimension. A critical pole that passes Hardy's test binds nothing to itself.
    hardy = np.maximum(plain.clip(0.02, 1) ** 2, -1.2 * sigma) / multiplicity**2
    fails_hardy = is_critical & (square < -_PRECISION / 2) & (~is_held | (d == 1))
    is_unbounded = is_steep | fails_hardy | ((d + _order(V) < 0.01) & ~is_held)
    return exponents, is_unbounded & (V[:, 0] < 0), is_released, is_integrable, hardy

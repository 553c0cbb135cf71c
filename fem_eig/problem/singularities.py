"""Where modes are not smooth, and how strongly: a mode behaves like r^exponent there.

The exponent need only be low enough. It sets the safety factor of the error estimate on the cells
that touch the singularity, and how many geometric layers they get.
"""

from dataclasses import dataclass

import numpy as np
from ufl.classes import Conditional

from fem_eig.coefficients.irregularities import poles
from fem_eig.coefficients.sampling import Sampler, evaluate
from fem_eig.coefficients.terms import Terms
from fem_eig.coefficients.trees import LITERALS, Expr, contains, is_explicit
from fem_eig.geometry import reference
from fem_eig.geometry.grid import INTERIOR, chunks
from fem_eig.geometry.reshaping import any_at_entities, max_at_entities
from fem_eig.problem.operator import Operator
from fem_eig.runtime.exchange import sum_at
from fem_eig.runtime.parallel import Array, global_max, global_min

SMOOTH = np.inf
_ANGLE = 1e-4
"""Angles this close count as equal."""


@dataclass
class Singularities:
    """Exponents, or SMOOTH."""

    at_vertices: Array
    """(cell, vertex)."""
    in_cells: Array
    """The least at a cell's vertices, or that of a pole which the mesh does not follow."""
    along_edges: Array
    """Flags the cells that touch a singular edge of a volume."""


def find_singularities(operator: Operator) -> Singularities:
    """Corners and edges, changes of boundary condition, junctions of materials, and poles. Collective."""
    grid, terms = operator.grid, operator.sampled_terms
    assert terms is not None
    exponents = np.full((grid.num_cells, grid.tdim + 1), SMOOTH)
    if grid.tdim > 1:
        on_ridges = _ridge_exponents(operator, terms)
        for ridge, vertices in enumerate(reference.entities(grid.tdim, grid.tdim - 2)):
            exponents[:, vertices] = np.minimum(exponents[:, vertices], on_ridges[:, ridge, None])
        exponents = -max_at_entities(grid, -exponents)
    along_edges = (exponents < SMOOTH).any(axis=1) & (grid.tdim == 3)
    at_poles, near_poles = _pole_exponents(operator, terms)
    exponents = np.minimum(exponents, at_poles)
    return Singularities(exponents, np.minimum(exponents.min(axis=1), near_poles), along_edges)


def _pole_exponents(operator: Operator, terms: Terms) -> tuple[Array, Array]:
    grid = operator.grid
    at_vertices, in_cells = np.full((grid.num_cells, grid.tdim + 1), SMOOTH), np.full(grid.num_cells, SMOOTH)
    diagonal = list(dict.fromkeys(row[i] for i, row in enumerate(terms.diffusion)))
    is_radial = operator.problem.domain.angular_momentum is not None
    degenerate = poles(diagonal) + [
        a for a in diagonal if is_explicit(a) and not (is_radial or contains(a, Conditional))
    ]
    X = np.vstack([reference.vertices(grid.tdim), reference.lattice(grid.tdim, 3)])
    for zeros, exponent in ((poles(terms.everywhere()), 1.0), (degenerate, 0.25)):
        for function in zeros:
            is_continuous = not contains(function, Conditional)
            vanishes = np.zeros(at_vertices.shape, bool)
            for cells in chunks(grid.num_cells, 4 * len(X)):
                sizes = np.abs(evaluate(function, grid.points(X, cells)))
                top = sizes.max(axis=1)
                vanishes[cells] = vanishing_vertices(function, grid.corners(cells))
                near = (sizes.min(axis=1) < 0.01 * top) & is_continuous
                in_cells[cells] = np.minimum(in_cells[cells], np.where(near, exponent, SMOOTH))
            at_vertices[any_at_entities(grid, vanishes)] = exponent
    return np.minimum(at_vertices, _inverse_square_exponents(operator, terms, at_vertices < SMOOTH)), in_cells


def vanishing_vertices(function: Expr, corners: Array) -> Array:
    """Whether the function shrinks to nothing on the way to each vertex, not merely becomes small."""
    at, beside = (
        np.abs(evaluate(function, corners + t * (corners.mean(axis=1, keepdims=True) - corners)))
        for t in (0, 1e-2)
    )
    return at < 0.1 * beside


def pole_strengths(operator: Operator, terms: Terms, cells: Array, fraction: float) -> Array:
    """(cell, vertex): V r^2 / A, a fraction of the way from the vertex to the centroid."""
    grid = operator.grid
    sample = Sampler(grid, reference.shrunk(reference.vertices(grid.tdim), fraction), cells)
    distances = ((sample.points - grid.corners(cells)) ** 2).sum(axis=2)
    return sample(terms.potential) * distances / sample(terms.diffusion[0][0])


def _inverse_square_exponents(operator: Operator, terms: Terms, at_poles: Array) -> Array:
    """A potential c / r^2 is as strong as diffusion, and sets the exponent itself."""
    grid, exponents = operator.grid, np.full(at_poles.shape, SMOOTH)
    cells = np.flatnonzero(at_poles.any(axis=1))
    dim = grid.tdim if operator.problem.domain.angular_momentum is None else 3
    strengths = [pole_strengths(operator, terms, cells, fraction) for fraction in (1e-2, 1e-3)]
    is_inverse_square = at_poles[cells] & (np.abs(strengths[1]) > 0.3 * np.abs(strengths[0]) + 1e-5)
    exponents[cells] = np.where(
        is_inverse_square, np.sqrt(((dim - 2) ** 2 / 4 + strengths[1]).clip(1e-3)), SMOOTH
    )
    return -max_at_entities(grid, -exponents)


def _ridge_exponents(operator: Operator, terms: Terms) -> Array:
    """(cell, local ridge): from the fan of cells around each vertex in 2-D, or edge in 3-D."""
    grid, tdim = operator.grid, operator.grid.tdim
    ridges, ridge_map = grid.entities(tdim - 2), grid.index_map(tdim - 2)
    corners_of = reference.entities(tdim, tdim - 2)
    # The two facets that meet in a ridge are opposite the two vertices that are not on it.
    others = np.array([np.setdiff1d(np.arange(tdim + 1), each) for each in corners_of])
    facets = np.argsort(reference.opposite_vertices(tdim))[others]
    X = reference.vertices(tdim)[corners_of].mean(axis=1)
    plain, stretched, stiffness, skew = np.zeros((4, *ridges.shape))
    bisectors = np.zeros((*ridges.shape, grid.gdim))
    for cells in chunks(grid.num_cells, 20 * len(X)):
        slopes = reference.inverse(grid.jacobians(X, cells))
        slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)
        normals = np.broadcast_to(slopes, (len(slopes), len(X), *slopes.shape[2:]))[
            :, np.arange(len(X))[:, None], others
        ]
        normals = normals / np.linalg.norm(normals, axis=3, keepdims=True)
        A = terms.diffusion_at(Sampler(grid, reference.shrunk(X, 1e-5), cells))
        with np.errstate(all="ignore"):
            stiffness[cells] = np.nan_to_num(np.log(np.trace(A, axis1=2, axis2=3)))
            A = np.nan_to_num(A / np.exp(stiffness[cells])[..., None, None])
        skew[cells] = (A * np.sqrt(np.arange(2, 2 + grid.gdim**2)).reshape(grid.gdim, -1)).sum(axis=(2, 3))
        plain[cells] = _angles(normals @ normals.swapaxes(2, 3))
        stretched[cells] = _angles(normals @ A @ normals.swapaxes(2, 3))
        bisectors[cells] = normals.sum(axis=2)

    def around(values: Array) -> Array:
        return sum_at(ridge_map, ridges, values)[ridges]

    def extremes(values: Array) -> tuple[Array, Array]:
        return -max_at_entities(grid, -values, tdim - 2), max_at_entities(grid, values, tdim - 2)

    numbers = np.where(operator.boundary.facets(grid, "periodic"), INTERIOR, operator.boundary.numbers(grid))[
        :, facets
    ]
    held = operator.boundary.facets(grid, "dirichlet")[:, facets]
    sides, held_sides = around((numbers != INTERIOR).sum(axis=2)), around(held.sum(axis=2))
    on_seam = around(operator.boundary.facets(grid, "periodic")[:, facets].sum(axis=2)) > 0
    angle, is_mixed = around(stretched), (held_sides > 0) & (held_sides < sides)
    with np.errstate(all="ignore"):
        exponents = np.where(sides > 0, np.pi / angle / np.where(is_mixed, 2, 1), 1.0)
    # A whole exponent is a polynomial, but Robin terms and varying coefficients add logarithms to it.
    is_whole = np.abs(exponents - exponents.round()) < _ANGLE * exponents
    has_flux = around(operator.boundary.facets(grid, "robin", "steklov")[:, facets].sum(axis=2)) > 0
    changes = max_at_entities(grid, numbers.max(axis=2), tdim - 2) != -max_at_entities(
        grid, -np.where(numbers == INTERIOR, np.inf, numbers).min(axis=2), tdim - 2
    )
    is_flat = (sides == 0) | ((np.abs(angle - np.pi) < _ANGLE) & ~is_mixed & ~(has_flux & changes))
    is_plain = all(isinstance(c, LITERALS) for c in terms.in_cells()) and grid.geometry_degree == 1
    whole = np.where(
        has_flux, exponents + is_mixed, SMOOTH if is_plain else exponents + 2 - (held_sides < sides)
    )
    uniform = np.where(is_flat, SMOOTH, np.where(is_whole, whole, exponents))

    (least, most), (least_skew, most_skew) = extremes(stiffness), extremes(skew)
    # The fan at a corner of a periodic box is in pieces, any of which may be of another material.
    at_corner = on_seam & (around(plain) < 0.75 * np.pi)
    least[at_corner], most[at_corner] = (
        global_min(grid.comm, least[at_corner]),
        global_max(grid.comm, most[at_corner]),
    )
    is_junction = (most - least > 1e-3) | (most_skew - least_skew > 1e-3)
    # A sector's two inward normals sum to 2 sin(angle / 2) along its bisector. So the sum over a
    # material has length 2 only for a half plane, and sqrt(2) for a right angle.
    is_regular = np.abs(around(plain) - np.where(sides > 0, np.pi, 2 * np.pi)) < _ANGLE
    for extreme in (least + least_skew, most + most_skew):
        same = np.abs(stiffness + skew - extreme) < 2e-3
        span = np.sqrt(sum(around(same * bisectors[..., i]) ** 2 for i in range(grid.gdim)))
        is_regular &= np.abs(span - np.where(sides > 0, np.sqrt(2), 2)) < 10 * _ANGLE
        is_regular &= np.abs(around(same * plain) - np.where(sides > 0, np.pi / 2, np.pi)) < 10 * _ANGLE
    is_regular &= (sides == 0) | (~is_mixed & ~has_flux & terms.is_isotropic)
    # The checkerboard (Kellogg 1974) is the worst junction for a given contrast.
    junctions = (
        np.minimum(exponents, 1)
        * 4
        / np.pi
        * np.arctan(np.exp((least - most) / 2 - (most_skew - least_skew)))
    )
    junctions = np.where(is_regular, SMOOTH if is_plain else 3.0, junctions.clip(0.01))
    on_uniform_seam = on_seam & ~is_junction & (sides == 0)
    return np.where(on_uniform_seam, SMOOTH, np.where(is_junction, junctions, uniform))


def _angles(products: Array) -> Array:
    """The angle inside two facets, from the inner products of their inward normals."""
    with np.errstate(all="ignore"):
        cosines = -products[..., 0, 1] / np.sqrt(products[..., 0, 0] * products[..., 1, 1])
    return np.arccos(np.nan_to_num(cosines).clip(-1, 1))

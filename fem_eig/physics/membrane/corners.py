"""Singular exponents at corners, at changes of boundary condition and at junctions of materials.

A *ridge* is a vertex in 2-D and an edge in 3-D. The cells around it form a fan. In a fan of one material
and of angle theta, a mode behaves as r^(pi / theta), or as r^(pi / (2 theta)) between a Dirichlet side and
another. With anisotropic diffusion, theta is measured in the coordinates that make it isotropic.
"""

import numpy as np

from fem_eig.coefficients.boundary import Boundary
from fem_eig.coefficients.sampling import Sampler
from fem_eig.coefficients.terms import Terms
from fem_eig.coefficients.trees import LITERALS
from fem_eig.geometry import reference
from fem_eig.geometry.grid import INTERIOR, Grid, chunks
from fem_eig.physics.angles import Fans, angles_between
from fem_eig.physics.lines import singular_lines
from fem_eig.physics.singularities import SMOOTH, Singularities
from fem_eig.runtime.parallel import Array, global_max, global_min

_ANGLE = 1e-4
"""Angles this close count as equal: mesh files often hold only six digits."""
_KINK = 100
"""The angle between curved facets over their misfit: a slope is about degree^2 times a height."""
_CONTRAST = 1e-3
"""Materials whose diffusion differs by less than this share count as one."""


def find_corners(grid: Grid, terms: Terms, boundary: Boundary, is_degenerate: Array) -> Singularities:
    """The singular ridges. Collective.

    Args:
        grid: The mesh.
        terms: The coefficients on it.
        boundary: The conditions.
        is_degenerate: Flags the (cell, vertex) at which the diffusion has no finite, positive limit. It
            then says nothing of angles or materials.
    """
    if grid.tdim == 1:
        return Singularities.at_points(np.full((grid.num_cells, 2), SMOOTH))
    is_degenerate = is_degenerate[:, reference.entities(grid.tdim, grid.tdim - 2)].all(axis=2)
    exponents = _ridge_exponents(Fans(grid), terms, boundary, is_degenerate)
    return Singularities.at_points(exponents) if grid.tdim == 2 else singular_lines(grid, exponents)


def _materials(fans: Fans, terms: Terms) -> tuple[Array, Array, Array]:
    """By (cell, ridge): the log of A's trace, a number that tells A's shapes apart, and the angle for A."""
    grid = fans.grid
    stiffness, shape, angles = np.zeros((3, *fans.angles.shape))
    generic = np.sqrt(np.arange(2, 2 + grid.gdim**2)).reshape(grid.gdim, -1)
    for cells in chunks(grid.num_cells, 20 * len(fans.centres)):
        A = terms.diffusion_at(Sampler(grid, reference.shrunk(fans.centres, 1e-5), cells))
        with np.errstate(all="ignore"):
            stiffness[cells] = np.nan_to_num(np.log(np.trace(A, axis1=2, axis2=3)))
            A = np.nan_to_num(A / np.exp(stiffness[cells])[..., None, None])
        shape[cells] = (A * generic).sum(axis=(2, 3))
        angles[cells] = angles_between(fans.normals[cells] @ A @ fans.normals[cells].swapaxes(2, 3))
    return stiffness, shape, angles


def _ridge_exponents(fans: Fans, terms: Terms, boundary: Boundary, is_degenerate: Array) -> Array:
    """(cell, ridge)."""
    grid, around = fans.grid, fans.sum
    stiffness, shape, stretched = _materials(fans, terms)
    stiffness[is_degenerate] = shape[is_degenerate] = 0
    stretched[is_degenerate] = fans.angles[is_degenerate]
    numbers = np.where(boundary.facets(grid, "periodic"), INTERIOR, boundary.numbers(grid))
    sides, held = fans.count(numbers != INTERIOR), fans.count(boundary.facets(grid, "dirichlet"))
    on_seam = fans.count(boundary.facets(grid, "periodic")) > 0
    has_flux = fans.count(boundary.facets(grid, "robin", "steklov")) > 0
    angle, is_mixed = around(stretched), (held > 0) & (held < sides)
    with np.errstate(all="ignore"):
        exponents = np.where(sides > 0, np.pi / angle / np.where(is_mixed, 2, 1), 1.0)

    # One material. A whole exponent is a polynomial, to which Robin terms and varying coefficients add logs.
    numbers = numbers[:, fans.facets]
    changes = (
        fans.extremes(numbers.max(axis=2))[1]
        != fans.extremes(np.where(numbers == INTERIOR, np.inf, numbers).min(axis=2))[0]
    )
    # Curved facets that follow a smooth side meet at a small kink of their own.
    kink = _ANGLE + (
        fans.extremes(_KINK * grid.local_misfits()[:, None])[1].clip(max=0.05) if grid.misfit else 0
    )
    is_flat = (sides == 0) | ((np.abs(angle - np.pi) < kink) & ~is_mixed & ~(has_flux & changes))
    # A wall inside the domain has two sides, and is straight where its two facets' directions cancel.
    is_flat |= (sides == 4) & (held == 4) & (fans.bend(boundary.facets(grid, "dirichlet")) < 10 * _ANGLE)
    is_plain = all(isinstance(c, LITERALS) for c in terms.in_cells()) and grid.geometry_degree == 1
    whole = np.where(has_flux, exponents + is_mixed, SMOOTH if is_plain else exponents + 2 - (held < sides))
    is_whole = (np.abs(exponents - exponents.round()) < _ANGLE * exponents) & (sides <= 2)
    uniform = np.where(is_flat, SMOOTH, np.where(is_whole, whole, exponents))

    # Several materials. The fan at a corner of a periodic cell is in pieces, each of any material.
    (least, most), (least_shape, most_shape) = fans.extremes(stiffness), fans.extremes(shape)
    at_corner = on_seam & (around(fans.angles) < 0.75 * np.pi)
    least[at_corner] = global_min(grid.comm, least[at_corner])
    most[at_corner] = global_max(grid.comm, most[at_corner])
    is_junction = (most - least > _CONTRAST) | (most_shape - least_shape > _CONTRAST)
    # A straight interface is regular, also where it meets a straight side at a right angle. A sector's two
    # inward normals sum to 2 sin(angle / 2), so their sum over a material tells whether it is one sector.
    is_regular = np.abs(around(fans.angles) - np.where(sides > 0, np.pi, 2 * np.pi)) < _ANGLE
    for extreme in fans.extremes(stiffness + shape):
        same = np.abs(stiffness + shape - extreme) < 2 * _CONTRAST
        span = fans.length(same[..., None] * fans.normals.sum(axis=2))
        is_regular &= np.abs(span - np.where(sides > 0, np.sqrt(2), 2)) < 10 * _ANGLE
        is_regular &= np.abs(around(same * fans.angles) - np.where(sides > 0, np.pi / 2, np.pi)) < 10 * _ANGLE
        is_regular &= (sides == 0) | (np.abs(around(same * stretched) - np.pi / 2) < 10 * _ANGLE)
    is_regular &= (sides == 0) | (~is_mixed & ~has_flux)
    # The checkerboard (Kellogg 1974) is the worst junction for a given contrast.
    root_contrast = np.exp((least - most) / 2 - (most_shape - least_shape))
    junctions = np.minimum(exponents, 1) * 4 / np.pi * np.arctan(root_contrast)
    junctions = np.where(is_regular, np.where(is_plain | (sides == 0), SMOOTH, 3.0), junctions.clip(0.01))
    return np.where(is_junction, junctions, np.where(on_seam & (sides == 0), SMOOTH, uniform))

"""Estimating each eigenvalue's error, cell by cell.

An eigenvalue's error is, to leading order, the energy of its mode's error. On a cell, the mode's
gradient splits into orthogonal parts by polynomial degree, and each part is the correction that
raising the degree brought. The parts still missing are extrapolated from the last ones: as a
geometric series where the mode is smooth, and as a power law where it touches a singularity.
"""

import functools
import math
from dataclasses import dataclass, replace

import basix
import numpy as np

from fem_eig.adaptivity.estimators.walls import find_walls, join_walls
from fem_eig.adaptivity.fitting.interfaces import crossed_cells
from fem_eig.coefficients.irregularities import has_hidden_jumps, level_sets, poles
from fem_eig.coefficients.sampling import Sampler, evaluate
from fem_eig.coefficients.terms import Terms
from fem_eig.discretisation.quadrature import highest_degree, is_exact
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid, chunks
from fem_eig.methods.steps.modes import Modes
from fem_eig.physics.singularities import SMOOTH, Singularities, cell_widths
from fem_eig.runtime.exchange import sum_rows_at
from fem_eig.runtime.parallel import Array, allreduce
from fem_eig.runtime.progress import phase

_SAFETY = 10.0
"""On smooth cells. Without it, the extrapolation is 0.1 to 4 times the true error, typically 1."""
_SINGULAR_SAFETY = 4.0
"""On the power law, which the parts approach only at high degree."""
_SLOWEST_DECAY = 0.6
"""Keeps the geometric series finite on cells that do not resolve the mode yet."""
_QUADRATURE_SAFETY = 4.0
"""On the difference between two rules, whose errors may have the same sign and like sizes."""
_GEOMETRY_SAFETY = 3.0
"""On Hadamard's formula, which is given each cell's mean energy in place of that on its side."""


@dataclass
class CellErrors:
    """The errors that refinement can reduce, as (cell, mode), and the one that it cannot."""

    smooth: Array
    decay: Array
    """(cell, mode): the factor by which one more degree reduces `smooth`."""
    singular: Array
    """On cells that touch a singularity, or that an interface crosses."""
    singularities: Singularities
    parts: Array
    """(degree, cell, mode): the energy that each degree from 1 up adds."""
    quadrature: Array
    """What `smooth` and `singular` hold for the error of quadrature."""
    geometry: Array
    """Per mode, from the distance between the mesh's curved facets and the true ones."""
    ends: Array
    """Per cell, after how many halvings `singular` is gone."""


@functools.cache
def _splitting(tdim: int, degree: int) -> tuple[Array, Array, Array]:
    """From nodal values to the orthonormal coefficients of a function and of its reference gradient."""
    X, weights = reference.quadrature(tdim, 2 * degree)
    element = reference.lagrange(tdim, degree)
    moments = (
        basix.tabulate_polynomials(basix.PolynomialType.legendre, reference.CELL_TYPES[tdim], degree, X)
        * weights
    )
    starts = np.array([math.comb(k - 1 + tdim, tdim) for k in range(degree + 1)])
    return (
        moments @ reference.basis(element, X),
        moments[: starts[-1]] @ reference.gradients(element, X),
        starts,
    )


def _energies(modes: Modes, terms: Terms, nodal: Array, cells: slice) -> Array:
    """(degree, cell, mode): the energy that each degree from 1 up adds on each cell."""
    grid = modes.space.grid
    to_values, to_slopes, starts = _splitting(grid.tdim, modes.space.degree)
    X, weights = reference.quadrature(grid.tdim, 2)
    sample, J = Sampler(grid, X, cells), grid.jacobians(X, cells)
    inverses, measure = reference.inverse(J), reference.stretch(J) * weights / weights.sum()
    metric = (
        measure[..., None, None] * (inverses @ terms.diffusion_at(sample) @ inverses.swapaxes(2, 3))
    ).sum(axis=1)
    count, functions, vectors = nodal.shape
    flat = (nodal - nodal[:, :1]).transpose(0, 2, 1).reshape(-1, functions)
    slopes = (to_slopes.reshape(-1, functions) @ flat.T).reshape(grid.tdim, starts[-1], count * vectors)
    by_degree = np.repeat(np.eye(len(starts) - 1), np.diff(starts), axis=1)
    energies = np.zeros((len(by_degree), count, vectors))
    for a, b in zip(*np.triu_indices(grid.tdim)):
        products = (by_degree @ (slopes[a] * slopes[b])).reshape(energies.shape)
        energies += (1 + (a != b)) * metric[:, a, b, None] * products
    # Where the potential exceeds the eigenvalue, an error in the values costs energy too.
    V, rho = ((measure * sample(c)).sum(axis=1, keepdims=True) for c in (terms.potential, terms.density))
    barrier = (V - rho * modes.values).clip(0)
    if barrier.any():
        squares = (flat @ to_values.T).reshape(count, vectors, len(to_values)) ** 2
        energies += barrier * np.moveaxis(np.add.reduceat(squares, starts, axis=2)[..., 1:], 2, 0)
    return energies.clip(np.finfo(float).tiny)


def _integrals(
    modes: Modes, terms: Terms, nodal: Array, at_poles: Array, cells: slice, degree: int, with_diffusion: bool
) -> Array:
    """(cell, mode): a(u, u) - lambda b(u, u) by the quadrature of a degree, less V times `at_poles`."""
    grid, element = modes.space.grid, modes.space.element
    X, weights = reference.quadrature(grid.tdim, degree)
    sample, J = Sampler(grid, X, cells), grid.jacobians(X, cells)
    inverses, measure = reference.inverse(J), (reference.stretch(J) * weights)[..., None]
    squares = (reference.basis(element, X) @ nodal) ** 2
    V, rho = sample(terms.potential)[..., None], sample(terms.density)[..., None]
    result = (measure * (V * (squares - at_poles[cells, None]) - rho * modes.values * squares)).sum(axis=1)
    if with_diffusion:
        slopes = np.moveaxis(reference.gradients(element, X) @ (nodal - nodal[:, :1])[:, None], 1, 2)
        metric = measure[..., None] * (inverses @ terms.diffusion_at(sample) @ inverses.swapaxes(2, 3))
        result += np.einsum("cqtm,cqtm->cm", metric @ slopes, slopes)
    return result


def _completed_integrals(modes: Modes, dof_values: Array) -> tuple[Array, Array]:
    """(cell, mode): u^2 at the poles whose missing integrals the forms add, and the error that this leaves.

    Such an integral belongs at the pole, but is spread over its cell.
    """
    space, operator = modes.space, modes.space.operator
    assert operator.terms is not None
    at_poles, errors = np.zeros((2, space.grid.num_cells, len(modes.values)))
    if (missing := operator.physics.missing_integrals(space.grid, operator.terms, space.degree)) is not None:
        X, weights = reference.quadrature(space.grid.tdim, highest_degree(space.grid.tdim, space.degree))
        nodal = space.cell_values(dof_values, missing.cells)
        at_poles[missing.cells] = squares = nodal[np.arange(len(nodal)), missing.vertices] ** 2
        added = missing.profiles @ reference.basis(reference.lagrange(space.grid.tdim, missing.degree), X).T
        added *= weights * reference.stretch(space.grid.jacobians(X, missing.cells))
        felt = np.einsum("cq,cqm->cm", added, (reference.basis(space.element, X) @ nodal) ** 2)
        errors[missing.cells] = 1.5 * np.abs(missing.values[:, None] * squares - felt)
        errors[missing.cells] += missing.doubts[:, None] * squares
    return at_poles, errors


def _missed_along_poles(modes: Modes, terms: Terms, dof_values: Array, cells: Array, rule: int) -> Array:
    """(cell, mode): the part of the integral of V u^2 that a rule misses where V has a pole along a line.

    A rule of n points across misses up to n^(-4 s) of it. Comparing two rules does not show that, since
    how near those of a simplex come to its sides is erratic.
    """
    space, grid = modes.space, modes.space.grid
    X, weights = reference.quadrature(grid.tdim, rule)
    V = (
        np.abs(Sampler(grid, X, cells)(terms.potential))
        * reference.stretch(grid.jacobians(X, cells))
        * weights
    )
    squares = (reference.basis(space.element, X) @ space.cell_values(dof_values, cells)) ** 2
    shares = (rule / 2) ** (-4 * space.operator.singularities.in_cells[cells, None])
    return shares / (1 - shares) * np.einsum("cq,cqm->cm", V, squares)


def _jump_errors(modes: Modes, terms: Terms, nodal: Array, cells: Array, energy: Array) -> Array:
    """(cell, mode): a bound for cells on which the coefficients' jumps are not followed."""
    grid = modes.space.grid
    sample = Sampler(grid, reference.shrunk(reference.lattice(grid.tdim, 4), 1e-9), cells)
    traces = np.trace(terms.diffusion_at(sample), axis1=2, axis2=3)
    V, rho = (
        np.nan_to_num(np.ptp(sample(c), axis=1, keepdims=True)) for c in (terms.potential, terms.density)
    )
    mass = grid.volumes[cells, None] * (nodal**2).max(axis=1)
    contrast = np.nan_to_num(traces.max(axis=1) / traces.min(axis=1) - 1)
    return contrast[:, None] * energy + (V + rho * np.abs(modes.values)) * mass


@phase("estimates")
def extrapolate_errors(modes: Modes, with_quadrature: bool = True) -> CellErrors:
    """The errors of Lagrange modes of degree 2 or more, with or without that of quadrature. Collective."""
    space, grid, p = modes.space, modes.space.grid, modes.space.degree
    terms = space.operator.sampled_terms
    assert terms is not None and p > 1
    dof_values, shape = space.dof_values(modes.vectors), (grid.num_cells, len(modes.values))
    energies, quadrature = np.zeros((p, *shape)), np.zeros(shape)
    rule = highest_degree(grid.tdim, p)
    richer = rule + (max(4, rule // 2) if poles(terms.in_cells()) else 4)
    inexact = with_quadrature and not is_exact(terms.in_cells(), grid)
    with_diffusion = inexact and not is_exact([a for row in terms.diffusion for a in row], grid)
    width = len(reference.quadrature(grid.tdim, richer)[0]) if inexact else space.element.dim
    at_poles, from_poles = _completed_integrals(modes, dof_values) if inexact else np.zeros((2, *shape))
    for cells in chunks(grid.num_cells, width * shape[1] // 2):
        nodal = space.cell_values(dof_values, cells)
        energies[:, cells] = _energies(modes, terms, nodal, cells)
        if inexact:
            used, better = (
                _integrals(modes, terms, nodal, at_poles, cells, degree, with_diffusion)
                for degree in (rule, richer)
            )
            quadrature[cells] = np.abs(used - better)

    decay, smooth = _smooth_tails(energies, grid)
    singularities = replace(
        space.operator.singularities, in_cells=space.operator.singularities.in_cells.copy()
    )
    # At a pole a rule's error falls only as degree^(-4 s), so the richer one has most of it too.
    unseen = ((rule + 2) / (richer + 2)) ** (4 * singularities.in_cells[:, None])
    quadrature *= np.maximum(_QUADRATURE_SAFETY, 1.5 / (1 - unseen))
    quadrature += from_poles
    if inexact and poles([terms.potential]):
        on_lines = np.flatnonzero(singularities.on_lines.any(axis=1) & (singularities.in_cells < 0.5))
        missed = _missed_along_poles(modes, terms, dof_values, on_lines, rule)
        quadrature[on_lines] = np.maximum(quadrature[on_lines], missed)
    is_singular = singularities.in_cells[:, None] < SMOOTH
    ratio = ((p - 1) / p) ** (4 * singularities.in_cells[:, None])
    power_law = _SINGULAR_SAFETY * energies[-1] * ratio / (1 - ratio)
    # A tail that decays too fast to be the singularity's still belongs to the smooth part.
    singular_share = np.where(is_singular, np.minimum(1, decay / np.maximum(ratio, 0.1)), 0)
    singular = np.where(is_singular, singular_share * np.maximum(power_law, smooth) + quadrature, 0)
    smooth = (1 - singular_share) * np.maximum(power_law, smooth) + np.where(is_singular, 0, quadrature)

    crossed = crossed_cells(grid, level_sets(terms.in_cells()))
    if has_hidden_jumps(terms.in_cells()):
        crossed |= quadrature.sum(axis=1) > 1e-6 * energies.sum(axis=(0, 2))
    unfitted = np.flatnonzero(crossed)
    nodal = space.cell_values(dof_values, unfitted)
    singular[unfitted] += _jump_errors(modes, terms, nodal, unfitted, energies.sum(axis=0)[unfitted])
    singularities.in_cells[unfitted] = np.minimum(singularities.in_cells[unfitted], 0.5)

    walls = list(find_walls(space.operator, modes.values.tolist(), p))
    for mode, each in enumerate(walls):
        hidden, is_steep = 2 * each.factors * energies[..., mode].sum(axis=0), np.isfinite(each.halvings)
        singular[:, mode] += hidden * is_steep
        smooth[:, mode] += hidden * ~is_steep
    singularities, ends = join_walls(space.operator, singularities, walls)

    geometry = _geometry_errors(modes, terms, dof_values, energies.sum(axis=0))
    return CellErrors(smooth, decay, singular, singularities, energies, quadrature, geometry, ends)


def _geometry_errors(modes: Modes, terms: Terms, dof_values: Array, energies: Array) -> Array:
    """(mode,): the effect of sides and jumps that are not quite where they should be.

    By Hadamard's formula it is that distance times A |grad u|^2 + |V - lambda rho| u^2 beside them. The
    distance is the misfit of curved facets, plus the rounding of coordinates, which tells on a thin layer far
    from the origin. `energies` are those of the first term, by (cell, mode).
    """
    grid, beside = modes.space.grid, modes.space.grid.exterior.any(axis=1)
    for level in level_sets(terms.in_cells()):
        sizes = np.abs(evaluate(level, grid.corners()))
        beside |= sizes.min(axis=1) < 1e-3 * sizes.max(axis=1)
    shares = beside * np.spacing(np.abs(grid.corners()).max(axis=(1, 2))) / cell_widths(grid) / 2
    if grid.misfit:
        # A side's own term changes with its area, which the largest misfit bounds.
        shares += grid.misfit if terms.robin or terms.steklov else grid.local_misfits()
    cells, errors = np.flatnonzero(shares), np.zeros(len(modes.values))
    for some in chunks(len(cells), modes.space.element.dim * len(errors)):
        sample = Sampler(grid, reference.quadrature(grid.tdim, 1)[0], cells[some])
        masses = grid.volumes[sample.cells, None] * (
            modes.space.cell_values(dof_values, sample.cells) ** 2
        ).mean(axis=1)
        heights = np.abs(sample(terms.potential) - sample(terms.density) * modes.values)
        errors += shares[sample.cells] @ (energies[sample.cells] + heights * masses)
    return _GEOMETRY_SAFETY * allreduce(grid.comm, errors)


def _smooth_tails(energies: Array, grid: Grid) -> tuple[Array, Array]:
    """The decay per degree, and the sum of the series that continues the energies.

    For a wave, the energy falls from degree j to j + 1 by (k h)^2 / (4 (4 j^2 - 1)). A coefficient
    can be small by accident, so k h is the largest that the last three falls show on the patch
    around the cell, and the series starts from either of the last two energies.
    """
    degree = len(energies)
    around = _patch_sums(grid, energies[-4:])
    waves = 4.0 * np.arange(1, degree + 1) ** 2 - 1
    turn = (around[1:] / around[:-1] * waves[-len(around) : -1, None, None]).max(axis=0)
    before, decay = np.minimum(turn / waves[-2:, None, None], _SLOWEST_DECAY)
    return decay, _SAFETY * np.maximum(energies[-1], before * energies[-2]) * decay / (1 - decay)


def _patch_sums(grid: Grid, values: Array) -> Array:
    """For (degree, cell, mode) values, their sums over the cells that share each of a cell's vertices."""
    vertices = grid.entities(0)
    columns = np.moveaxis(values, 1, 0).reshape(grid.num_cells, values.shape[0] * values.shape[2])
    sums = sum_rows_at(grid.index_map(0), vertices, columns)[vertices].sum(axis=1)
    return np.moveaxis(sums.reshape(grid.num_cells, values.shape[0], values.shape[2]), 0, 1)

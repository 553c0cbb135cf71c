"""Splitting extrapolation: p + 1 independent solves with multilinear elements, combined to order 4.

On a tensor-product mesh with p independent spacings, lambda_h = lambda + sum c_i h_i^2 + O(h^4). If lambda_i
comes from halving h_i alone, (4 sum lambda_i - (4p - 3) lambda_0) / 3 cancels every h_i^2.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_eig.algebra import blocks
from fem_eig.algebra.inertia import num_finite_eigenvalues
from fem_eig.algebra.ritz import rounding_errors
from fem_eig.algebra.shifts import spectral_floor
from fem_eig.discretisation.multilinear import BoxForms, MultilinearSpace
from fem_eig.discretisation.space import Space
from fem_eig.errors import InputError, brief, integer
from fem_eig.geometry.box import Box
from fem_eig.methods.matching import HalvedSpectrum, extrapolate
from fem_eig.methods.roughness import erratic_errors, hides_modes, least_order
from fem_eig.methods.steps.coarse import num_guards, require_modes, slepc_pairs
from fem_eig.methods.steps.entry import algorithm, create_spectrum
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.reference import final_space
from fem_eig.options import DEFAULT_COUNT
from fem_eig.problem.problem import Problem
from fem_eig.runtime.exchange import fetch
from fem_eig.runtime.groups import run_in_groups
from fem_eig.runtime.parallel import Array, Comm, allgather
from fem_eig.runtime.progress import phase, record, report
from fem_eig.spectrum import Spectrum

type Slabs = list[list[Array]]
"""For each axis and each of its slabs, the evenly spaced nodes, with both ends."""

_ATTEMPTS = 3
"""Each doubles the modes computed, in search of a gap above the wanted ones."""
_FACTOR_SECONDS = 0.1
"""Beyond this, LOBPCG is used in 3-D: on multilinear elements its cycle is very effective."""
_RESIDUAL = 1e-7
"""LOBPCG's. The combination multiplies the values' errors by up to 8p / 3, so they must be near rounding."""


@dataclass
class _Combination:
    space: MultilinearSpace
    base: Array
    """The base mesh's own values."""
    values: Array | None
    """None if the meshes' modes could not be matched."""
    vectors: Array
    rounding: Array
    solves: list[tuple[int, Array]]
    """The dofs and values of each mesh."""


def _space(forms: BoxForms, slabs: Slabs, halved: Array | None = None) -> MultilinearSpace:
    """The multilinear space on the slabs, with the spacing of one of them halved."""
    nodes = [[np.linspace(s[0], s[-1], 2 * len(s) - 1) if s is halved else s for s in axis] for axis in slabs]
    return MultilinearSpace(forms, [np.unique(np.concatenate(axis)) for axis in nodes])


def _combine(linear: Space, forms: BoxForms, slabs: Slabs, count: int) -> _Combination | None:
    """Solve the base mesh and each mesh with one spacing halved, and combine; None if it is too small."""
    comm, floor, base = linear.comm, spectral_floor(linear), _space(forms, slabs)
    spaces = [base, *(_space(forms, slabs, slab) for axis in slabs for slab in axis)]
    if base.size < count or (available := num_finite_eigenvalues(pencil := base.pencil(comm))) < count:
        return None

    def solve(space: MultilinearSpace, wanted: int, group: Comm) -> tuple[Array, Array]:
        extra = 0 if space is base else num_guards(count)
        return slepc_pairs(space.pencil(group), wanted + extra, floor, "direct", _RESIDUAL, _FACTOR_SECONDS)[
            :2
        ]

    for attempt in range(_ATTEMPTS):
        wanted = min((count + count // 2 + num_guards(count)) * 2**attempt, available)
        report(f"{len(spaces)} meshes, the first with {base.dofs} dofs")
        with phase("direct"):
            results = run_in_groups(comm, [functools.partial(solve, space, wanted) for space in spaces])
        spectra, samples = [], []
        for space, result in zip(spaces, results):
            values = comm.bcast(result and result[0], comm.allgather(result is not None).index(True))
            rows = result[1] if result else np.zeros((0, len(values)))
            spectra.append(values)
            samples += fetch(comm, space.unknowns_at(base.own_points(comm)), rows)
        others = []
        for values, Y in zip(spectra[1:], samples[1:]):
            BY = blocks.product(pencil.B, Y)
            # A mode that the base mesh cannot hold may vanish at all its nodes, and must match nothing.
            norms = np.sqrt(np.maximum(blocks.dots(comm, Y, BY), 1e-4))
            others.append(HalvedSpectrum(values, blocks.gram(comm, samples[0], BY) / norms))
        found = comm.bcast(extrapolate(spectra[0], others, count, wanted == available))
        if found or wanted == available:
            break
    combined, rotation = found or (None, np.eye(wanted, count))
    X, first = blocks.combine(samples[0], rotation), spectra[0][:count]
    rounding = 10 * len(spaces) * rounding_errors(pencil, first, X)
    solves = [(space.dofs, values[:count]) for space, values in zip(spaces, spectra)]
    return _Combination(base, first, combined, X, rounding, solves)


@phase("estimate")
def _estimate_errors(linear: Space, slabs: Slabs, result: _Combination) -> Array:
    """(mode,): error estimates, from the same extrapolation with half as many cells.

    An error of order q is the change over (ratio^q - 1). This takes twice that, for the least possible q.
    """
    comm, space, survey, values = linear.comm, result.space, linear.operator.survey, result.values
    assert survey is not None and values is not None
    change, ratio, order = np.abs(result.base - values), 2.0, least_order(comm, space)
    cells = np.array([len(slab) - 1 for axis in slabs for slab in axis])
    # Where jumps meet, a coarser mesh may agree by chance, and only the correction itself is a safe size.
    if cells.min() > 1 and order == 1:
        halves = [[np.linspace(s[0], s[-1], len(s) // 2 + 1) for s in axis] for axis in slabs]
        coarser = _combine(linear, space.forms, halves, len(values))
        if coarser is not None and coarser.values is not None:
            # A generous h^4 term is added, in case two terms cancel in the difference.
            heights = np.maximum(np.abs(values - survey.floor), survey.scale)
            change = np.abs(coarser.values - values) + 4 * change**2 / heights
            ratio = float(np.min(cells / ((cells + 1) // 2)))
    errors = 2 * change / (ratio**order - 1)
    errors += erratic_errors(comm, space, values, result.vectors) + result.rounding
    # Values whose bars meet may have changed places.
    return np.where(np.abs(values - values[:, None]) <= errors + errors[:, None], errors, 0).max(axis=1)


def _cut_slabs(linear: Space, given: int | Sequence[int]) -> Slabs:
    """Cut each axis of the first mesh into the user's number of slabs, at its nodes."""
    grid, (low, high) = linear.grid, linear.operator.problem.domain.bounds.T
    counts = list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * grid.tdim
    if len(counts) != grid.tdim:
        raise InputError(f"slabs needs one number for each of the {grid.tdim} axes, not {brief(given)}.")
    spacings = allgather(grid.comm, np.ptp(grid.corners(slice(1)), axis=1))[0]
    slabs = []
    for i, cells in enumerate(np.rint((high - low) / spacings).astype(int).tolist()):
        count = integer(f"slabs, along an axis of {cells} cells,", counts[i], most=cells)
        nodes, cuts = np.linspace(low[i], high[i], cells + 1), np.arange(count + 1) * cells // count
        slabs.append([nodes[start : stop + 1] for start, stop in zip(cuts, cuts[1:])])  # noqa: RUF007
    return slabs


def _as_linear_modes(linear: Space, result: _Combination) -> Modes:
    """The P1 functions with the same nodal values, changed as little as makes them orthonormal."""
    points = linear.V.tabulate_dof_coordinates()[linear.own_dofs, : linear.grid.gdim]
    (X,) = fetch(linear.comm, result.space.unknowns_at(points), result.vectors)
    gram = blocks.gram(linear.comm, X, blocks.product(linear.pencil.B, X))
    sizes, directions = linear.comm.bcast(np.linalg.eigh(gram))
    values = result.base if result.values is None else result.values
    return Modes(linear, values, blocks.combine(X, directions / np.sqrt(sizes) @ directions.T), -np.inf)


@algorithm
def extrapolation(
    problem: Problem,
    count: int = DEFAULT_COUNT,
    *,
    degree: int = 1,
    refinements: int = 0,
    slabs: int | Sequence[int] = 1,
) -> Spectrum:
    """Solve a box's mesh, and the p meshes that each halve one spacing, and cancel the h^2 terms.

    The values are of order 4 and have `errors`. The functions are those of the first mesh, of order 2.
    The arguments not listed are those of `fem_eig.solve`.

    Args:
        slabs: Into how many slabs, each with a spacing of its own, to cut every axis or each one.
            More slabs give more and smaller solves, for more ranks.
    """
    if not isinstance(problem.domain, Box):
        raise InputError(
            "The method extrapolation needs a box or a radial domain, since the error has an expansion in "
            "the spacings only on a tensor-product mesh. Use another method, or give tol."
        )
    if degree != 1:
        raise InputError("The method extrapolation uses multilinear elements. Leave out degree.")
    linear = final_space(problem, count, 1, refinements)
    forms, cut = BoxForms.of(linear.operator), _cut_slabs(linear, slabs)
    require_modes(linear, count)
    result = _combine(linear, forms, cut, count)
    assert result is not None, "the P1 space has the same unknowns, and enough of them"
    for dofs, values in result.solves:
        record(1, dofs, 0, values.tolist())
    modes, errors, reason = _as_linear_modes(linear, result), None, None
    if result.values is None:
        reason = "the mesh is too coarse to match its modes with finer ones and extrapolate; add cells"
    elif hides_modes(linear.comm, result.space, modes.values[-1]):
        reason = "the potential or density changes too sharply within a cell; add cells, or give tol instead"
    else:
        errors = _estimate_errors(linear, cut, result)
    dofs = max(dofs for dofs, _ in result.solves)
    record(1, dofs, 0, modes.values.tolist(), **({} if errors is None else {"errors": errors.tolist()}))
    return create_spectrum(modes, count, "extrapolation", errors=errors, reason=reason, dofs=dofs)

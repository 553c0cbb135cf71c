"""Starting from an earlier result's mesh and modes."""

import numpy as np

from fem_eig.errors import InputError, InputWarning, brief
from fem_eig.geometry import reference
from fem_eig.geometry.grid import INTERIOR, Grid
from fem_eig.geometry.refinement import refine_uniformly
from fem_eig.methods.steps.coarse import first_operator
from fem_eig.methods.steps.entry import GENERIC_SLOPES
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.runtime.parallel import Array, allgather, allreduce, warn
from fem_eig.spectrum import Spectrum


def inherited_operator(problem: Problem, start: Spectrum | None) -> Operator | None:
    """Put the problem on the mesh of an earlier result. Collective.

    Returns:
        The operator on that mesh. None if there is no `start`; or, with an InputWarning, if its modes are
        not continuous, or its mesh does not have the problem's regions, boundaries and periodic sides.
    """
    if start is None:
        return None
    if not isinstance(start, Spectrum):
        raise InputError(f"start must be a Spectrum, from solve() or load(), not {brief(start)}.")
    grid, domain = start._grid, problem.domain
    is_alike = (grid.tdim, grid.gdim, grid.comm.size) == (domain.tdim, domain.gdim, domain.comm.size)
    if is_alike and _is_continuous(start) and _same_shape(grid, domain.grid(1, grid.misfit), domain.bounds):
        operator = Operator(problem, grid)
        if operator.wrap is None or operator.wrap.sides_match(grid):
            return operator
    message = (
        "start was not used: it needs continuous modes on the same domain, with the same periodic sides."
    )
    warn(domain.comm, message, InputWarning)
    return None


def inherited_fixed(
    problem: Problem, start: Spectrum | None, degree: int, refinements: int
) -> Operator | None:
    """As `inherited_operator`, for a solve on a given mesh. Collective.

    Such a solve has no estimate that would expose a worse mesh. So the result is also None, with a warning,
    unless the earlier mesh is the one that `degree` and `refinements` would have made.
    """
    operator = inherited_operator(problem, start)
    if operator is not None:
        asked = refine_uniformly(first_operator(problem, degree, refinements).grid, refinements)
        ours, theirs = (_fingerprint(grid, problem.domain.bounds) for grid in (operator.grid, asked))
        if not np.allclose(ours, theirs, 1e-9, 0):
            message = "start was not used: without tol it needs the same cells or size, and refinements."
            warn(problem.domain.comm, message, InputWarning)
            return None
    return operator


def _fingerprint(grid: Grid, bounds: Array) -> Array:
    """The number of cells, and weighted sums of their squared extents along each axis.

    These tell meshes apart however they are numbered and partitioned.
    """
    corners = (grid.corners() - bounds[:, 0]) / np.ptp(bounds, axis=1).max()
    weights = 1 / (1 + corners.mean(axis=1) @ GENERIC_SLOPES[: grid.gdim])
    return allreduce(grid.comm, [grid.num_cells, *weights @ np.ptp(corners, axis=1) ** 2])


def _is_continuous(start: Spectrum) -> bool:
    elements = [function.ufl_element() for function in start.functions[:1]]
    return any(element.family_name == "P" and not element.discontinuous for element in elements)


def _same_shape(one: Grid, other: Grid, bounds: Array) -> bool:
    """Whether every region and boundary has the same measure and moments in both grids."""
    first, second = _moments(one, bounds), _moments(other, bounds)
    # Rounding in the sums, and a generous multiple of how far either mesh's curved facets are from the shape.
    slack = 1e-11 + 20 * (one.misfit + other.misfit)
    return first.shape == second.shape and np.allclose(first, second, 0, slack)


def _moments(grid: Grid, bounds: Array) -> Array:
    """A row for each group of cells or facets: its key, and the integrals over it of 1, x_i and x_i sum(x).

    x is the position in the bounding box, relative to that box's longest side. Collective.
    """
    tdim, size = grid.tdim, np.ptp(bounds, axis=1).max()
    # Exact on straight cells; on curved ones the rule's error must stay below the misfit.
    degree = 2 if grid.geometry_degree == 1 else 14
    # Each part is (cells, their keys, the entity's reference vertices). Keys are even for regions, else odd.
    parts = [(np.arange(grid.num_cells), 2 * grid.cell_labels, reference.vertices(tdim))]
    for labels, vertices in zip(grid.facet_labels.T, reference.entities(tdim, tdim - 1)):
        cells = np.flatnonzero(labels != INTERIOR)
        parts.append((cells, 2 * labels[cells] + 1, reference.vertices(tdim)[vertices]))
    known = np.unique(allgather(grid.comm, np.unique(np.concatenate([keys for _, keys, _ in parts]))))
    sums = np.zeros((len(known), 1 + 2 * grid.gdim))
    for cells, keys, corners in parts:
        dim = len(corners) - 1
        Y, weights = reference.quadrature(dim, degree) if dim else (np.zeros((1, 0)), np.ones(1))
        X = reference.barycentric(Y) @ corners
        if dim:
            tangents = grid.jacobians(X, cells) @ (corners[1:] - corners[0]).T
            weights = weights * reference.stretch(tangents / size)
        x = (grid.points(X, cells) - bounds[:, 0]) / size
        powers = np.concatenate([np.ones_like(x[..., :1]), x, x * x.sum(axis=2, keepdims=True)], axis=2)
        np.add.at(sums, np.searchsorted(known, keys), (weights[..., None] * powers).sum(axis=1))
    return np.column_stack([known, allreduce(grid.comm, sums)])

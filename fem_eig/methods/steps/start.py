"""Starting from an earlier result's mesh and modes."""

import numpy as np

from fem_eig.errors import InputError, InputWarning, brief
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.refinement import refine_uniformly
from fem_eig.methods.steps.coarse import first_operator
from fem_eig.problem.operator import Operator
from fem_eig.problem.problem import Problem
from fem_eig.runtime.parallel import Array, allgather, allreduce, warn
from fem_eig.spectrum import Spectrum


def inherited_operator(problem: Problem, start: Spectrum | None) -> Operator | None:
    """The problem on the mesh of `start`; None, with a warning, if that does not fit its domain."""
    if start is None:
        return None
    if not isinstance(start, Spectrum):
        raise InputError(f"start must be a Spectrum, from solve() or load(), not {brief(start)}.")
    grid, domain = start._grid, problem.domain
    has_room = (grid.tdim, grid.gdim, grid.comm.size) == (domain.tdim, domain.gdim, domain.comm.size)
    if has_room and _is_continuous(start) and _same_shape(grid, domain.grid(1, grid.misfit), domain.bounds):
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
    """As `inherited_operator`, if that mesh is the one asked for: no estimate would show a worse one."""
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
    """Sums over the cells, which tell meshes apart however they are numbered and shared."""
    corners = (grid.corners() - bounds[:, 0]) / np.ptp(bounds, axis=1).max()
    weights = 1 / (1 + corners.mean(axis=1) @ np.array([2.3, 3.7, 1.3])[: grid.gdim])
    return allreduce(grid.comm, [grid.num_cells, *weights @ np.ptp(corners, axis=1) ** 2])


def _is_continuous(start: Spectrum) -> bool:
    elements = [function.ufl_element() for function in start.functions[:1]]
    return any(element.family_name == "P" and not element.discontinuous for element in elements)


def _same_shape(one: Grid, other: Grid, bounds: Array) -> bool:
    """Whether every region and boundary has the same measure and moments in both grids."""
    first, second = _moments(one, bounds), _moments(other, bounds)
    return first.shape == second.shape and np.allclose(
        first, second, 0, 1e-11 + 20 * (one.misfit + other.misfit)
    )


def _moments(grid: Grid, bounds: Array) -> Array:
    tdim, size = grid.tdim, np.ptp(bounds, axis=1).max()
    degree = 2 if grid.geometry_degree == 1 else 14
    parts = [(grid.cell_labels, reference.vertices(tdim))]
    for facet, vertices in enumerate(reference.entities(tdim, tdim - 1)):
        labels = grid.facet_labels[:, facet]
        parts.append((np.where(labels < 0, -1, -2 - labels), reference.vertices(tdim)[vertices]))
    known = np.setdiff1d(allgather(grid.comm, np.unique([labels for labels, _ in parts])), [-1])
    sums = np.zeros((len(known), 1 + 2 * grid.gdim))
    for labels, corners in parts:
        cells, dim = np.flatnonzero(labels != -1), len(corners) - 1
        Y, weights = reference.quadrature(dim, degree) if dim else (np.zeros((1, 0)), np.ones(1))
        X = reference.barycentric(Y) @ corners
        if dim:
            weights = weights * reference.stretch(
                grid.jacobians(X, cells) @ (corners[1:] - corners[0]).T / size
            )
        x = (grid.points(X, cells) - bounds[:, 0]) / size
        powers = np.concatenate([np.ones_like(x[..., :1]), x, x * x.sum(axis=2, keepdims=True)], axis=2)
        np.add.at(sums, np.searchsorted(known, labels[cells]), (weights[..., None] * powers).sum(axis=1))
    return np.column_stack([known, allreduce(grid.comm, sums)])

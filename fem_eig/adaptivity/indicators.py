"""The error indicators of Dai, Shen and Zhou (2008, section 4), and marking by them."""

from collections.abc import Callable

import numpy as np

from fem_eig.adaptivity.assessment import Step
from fem_eig.adaptivity.budget import Budget
from fem_eig.adaptivity.shortfall import Shortfall
from fem_eig.coefficients.sampling import Sampler
from fem_eig.geometry import reference
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.refinement import bisect, rebalance
from fem_eig.methods.steps.modes import Modes
from fem_eig.problem.operator import Operator
from fem_eig.runtime.exchange import sum_at
from fem_eig.runtime.parallel import Array, allreduce, global_max
from fem_eig.runtime.progress import phase


def _fluxes(modes: Modes, X: Array) -> tuple[Array, Array]:
    """Evaluate the flux A grad u, as (cell, point, direction, mode), and A itself, at reference points X."""
    space, terms = modes.space, modes.space.operator.sampled_terms
    assert terms is not None
    A = terms.diffusion_at(Sampler(space.grid, reference.shrunk(X, 1e-9)))
    nodal = space.cell_values(space.dof_values(modes.vectors))
    slopes = np.einsum("tqn,cnm->cqtm", reference.gradients(space.element, X), nodal, optimize=True)
    return A @ reference.inverse(space.grid.jacobians(X)).swapaxes(2, 3) @ slopes, A


def recovery(modes: Modes) -> Array:
    """The recovery indicator, as (cell, mode). Collective.

    With G the flux A grad u averaged at the nodes by volume, it is the integral over the cell of
    (G - A grad u) . A^-1 (G - A grad u).
    """
    space, grid = modes.space, modes.space.grid
    nodal, _ = _fluxes(modes, space.element.points)
    index_map, volumes = space.V.dofmap.index_map, grid.volumes[:, None]
    patches = sum_at(index_map, space.cell_dofs, volumes)[space.cell_dofs]
    for index in np.ndindex(nodal.shape[2:]):
        nodal[..., *index] = (
            sum_at(index_map, space.cell_dofs, volumes * nodal[..., *index])[space.cell_dofs] / patches
        )
    X, weights = reference.quadrature(grid.tdim, 2 * space.degree)
    flux, A = _fluxes(modes, X)
    gaps = np.einsum("qn,cngm->cqgm", reference.basis(space.element, X), nodal, optimize=True) - flux
    return volumes * np.einsum("q,cqgm,cqgm->cm", weights / weights.sum(), reference.inverse(A) @ gaps, gaps)


def flux_jump(modes: Modes) -> Array:
    """The flux-jump indicator, as (cell, mode). Collective.

    It is the cell's diameter times the integral of [A grad u . n]^2 over its interior facets.
    """
    space, grid = modes.space, modes.space.grid
    tdim, X = grid.tdim, space.element.points
    flux, _ = _fluxes(modes, X)
    # The gradient of the barycentric coordinate opposite a facet is its normal, over the cell's height.
    slopes = reference.inverse(grid.jacobians(X))
    slopes = np.concatenate([-slopes.sum(axis=2, keepdims=True), slopes], axis=2)[
        :, :, reference.opposite_vertices(tdim)
    ]
    lengths = np.linalg.norm(slopes, axis=3)
    on_facets = np.array(space.element.entity_closure_dofs[tdim - 1])
    normal = ((slopes / lengths[..., None]) @ flux)[:, on_facets, np.arange(tdim + 1)[:, None]]
    # Neighbours list a facet's nodes in different orders, but agree on their global numbers.
    local = space.cell_dofs[:, on_facets]
    order = space.V.dofmap.index_map.local_to_global(local.ravel()).reshape(local.shape).argsort(axis=2)
    normal = np.take_along_axis(normal, order[..., None], axis=2)
    facets, facet_map = grid.entities(tdim - 1), grid.index_map(tdim - 1)
    for index in np.ndindex(normal.shape[2:]):
        normal[..., *index] = sum_at(facet_map, facets, normal[..., *index])[facets]
    jumps = np.take_along_axis(normal, order.argsort(axis=2)[..., None], axis=2)
    jumps[sum_at(facet_map, facets)[facets] == 1] = 0
    squares = jumps[:, :, 0] ** 2
    if tdim > 1:
        Y, weights = reference.quadrature(tdim - 1, 2 * space.degree)
        squares = np.empty_like(squares)
        for facet, vertices in enumerate(reference.entities(tdim, tdim - 1)):
            phi = reference.basis(
                space.element, reference.barycentric(Y) @ reference.vertices(tdim)[vertices]
            )
            squares[:, facet] = weights / weights.sum() @ (phi[:, on_facets[facet]] @ jumps[:, facet]) ** 2
    areas = tdim * grid.volumes[:, None] * lengths.mean(axis=1)
    return grid.diameters[:, None] * (areas[..., None] * squares).sum(axis=1)


INDICATORS = {"recovery": recovery, "flux-jump": flux_jump}


def mark_bulk(grid: Grid, indicators: Array, share: float = 0.5) -> Array:
    """Flag the fewest cells that hold this share of the indicators' sum (Doerfler 1996). Collective.

    The threshold is found by bisection, so that nothing is sorted across ranks.
    """
    wanted = share * allreduce(grid.comm, indicators.sum())
    low, high = 0.0, global_max(grid.comm, indicators)
    for _ in range(40):
        middle = (low + high) / 2
        enough = allreduce(grid.comm, indicators[indicators >= middle].sum()) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return indicators >= low * (1 - 1e-9)


@phase("mesh")
def bisect_by_indicator(
    step: Step, indicator: Callable[[Modes], Array], allowed: Array, budget: Budget
) -> Operator:
    """The problem on the step's mesh, bisected where an indicator is largest. Collective.

    Args:
        step: The last step.
        indicator: One of INDICATORS.
        allowed: (mode,): the discretisation error to stay below. Each mode weighs by its excess over that.
        budget: Limits the result; Shortfall is raised past it.
    """
    space, indicators = step.modes.space, indicator(step.modes)
    sums = allreduce(space.comm, indicators.sum(axis=0)).clip(np.finfo(float).tiny)
    marked = mark_bulk(space.grid, indicators @ (step.discretisation / allowed / sums))
    fine = space.operator.on(rebalance(bisect(space.grid, marked, wrap=space.operator.wrap)))
    if budget.headroom(fine, space.degree) < 1:
        raise Shortfall(budget.reason(fine, space.degree))
    return fine

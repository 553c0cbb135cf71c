"""The multilevel correction of Han, Li, Xie and You (2016), algorithms 4.1 and 4.2.

SLEPc solves the eigenproblem on the coarsest space V_H. On each finer level, one correction solves
a(e, v) = lambda b(u, v) - a(u, v) on overlapping subdomains and on the strip between them, and then the
eigenproblem on V_H + span(u + e). The work is proportional to the finest level's unknowns (theorem 5.1).
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from fem_eig.algebra.multigrid import Multigrid
from fem_eig.algebra.ritz import residuals
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import Cover, Partition, Region, partition
from fem_eig.discretisation.transfer import prolongation
from fem_eig.errors import real
from fem_eig.geometry.refinement import refine_uniformly
from fem_eig.methods.steps.augmented import AugmentedSpace
from fem_eig.methods.steps.coarse import coarse_start
from fem_eig.methods.steps.entry import algorithm, create_spectrum
from fem_eig.methods.steps.modes import Modes
from fem_eig.methods.steps.nested import prolong, run_scheme
from fem_eig.methods.steps.repetition import Outcome, iterate
from fem_eig.methods.steps.schwarz import Schwarz
from fem_eig.methods.steps.stopping import allowance
from fem_eig.options import DEFAULT_COUNT
from fem_eig.problem.problem import Problem
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import phase
from fem_eig.spectrum import Spectrum


def _correct(
    solve: Callable[[Array], Array], augmented: AugmentedSpace, modes: Modes, _active: Array
) -> Modes:
    """Algorithm 4.1: the local and strip solves, then the eigenproblem on V_H plus their results."""
    with phase("local solves"):
        U = solve(residuals(modes.space.pencil, modes.values, modes.vectors))
        U += modes.vectors
    return augmented.modes(U, modes.values)


def _levels(coarse: Space, degree: int, refinements: int) -> Iterator[tuple[int, Space]]:
    """The spaces above the coarse one, each with how often its mesh was refined."""
    operator = coarse.operator
    if degree > coarse.degree or not refinements:
        yield 0, Space(operator, degree)
    for depth in range(1, refinements + 1):
        with phase("mesh"):
            operator = operator.on(refine_uniformly(operator.grid))
        yield depth, Space(operator, degree)


class _LevelSolvers:
    """Builds each level's local solves on those of the level below."""

    def __init__(self, parts: Partition, overlap: float) -> None:
        self.parts, self._overlap = parts, overlap
        self._cover: Cover | None = None
        self._last: Any = None

    def build(self, space: Space, depth: int, K: Mat, P: Mat | None) -> Callable[[Array], Array]:
        """The solver for a block of residuals on the next level. Collective.

        Args:
            depth: How often the first mesh was refined for this space.
            K: Its A - shift B.
            P: The prolongation from the level before; None on the coarsest.
        """
        below = None if P is None else (self._last, P)
        with phase("subdomains"):
            self.parts = self.parts.on(space.grid)
        if self.parts.count == 1:
            self._last = Multigrid(K, "local", below)
            return self._last
        layers = self._overlap * 2**depth
        with phase("subdomains"):
            if self._cover is None or layers < 2:  # Until a mesh is fine enough to have that width.
                self._cover = Cover.of(self.parts).enlarged(
                    min(max(round(layers), 1), space.grid.total_cells)
                )
                self.parts = dataclasses.replace(self.parts, strip=self._cover.overlaps(space.operator))
            self._cover = self._cover.on(space.grid)
        self._last = Schwarz(space, K, self.parts, self._cover, below)
        return self._last


@algorithm
def multilevel(
    problem: Problem,
    count: int = DEFAULT_COUNT,
    *,
    degree: int = 2,
    coarse_degree: int = 1,
    refinements: int = 0,
    subdomains: int | Sequence[Region] | None = None,
    sweeps: int | None = None,
    overlap: float = 1,
) -> Spectrum:
    """Algorithm 4.2: correct the modes on each of a sequence of uniformly refined meshes.

    `sweeps=1` is the algorithm as published. The arguments not listed are those of `fem_eig.solve`.

    Args:
        overlap: How far each subdomain is enlarged, and the strip reaches into it, in cells of the
            first mesh. A fraction such as 0.25 applies from the level that has cells so small.
    """
    overlap = real("overlap", overlap, positive=True)
    coarse, refinements = coarse_start(problem, count, degree, coarse_degree, refinements)
    first_parts = parts = partition(coarse.space.operator, subdomains)

    def scheme(modes: Modes) -> Outcome:
        nonlocal parts
        shift, solvers, Q, foreseen = modes.shift, _LevelSolvers(first_parts, overlap), None, np.inf
        solvers.build(coarse.space, 0, coarse.space.pencil.shifted(shift), None)
        for depth, space in _levels(coarse.space, degree, refinements):
            K, P = space.pencil.shifted(shift), prolongation(modes.space, space)
            with phase("transfer"):
                Q = P if Q is None else P.matMult(Q)
            augmented = AugmentedSpace(coarse.space, space, Q, K, shift)
            step = functools.partial(_correct, solvers.build(space, depth, K, P), augmented)
            # Lower levels are cheap. They converge as far as the next needs, and so measure how much
            # one sweep leaves, which hardly depends on the level.
            is_last = depth == refinements
            allowed = allowance(coarse, degree, min(depth + 1, refinements))
            outcome = iterate(
                step, prolong(modes, P, space), count, allowed, sweeps, foreseen if is_last else np.inf
            )
            modes, parts = outcome.modes, solvers.parts
            modes.record(count, outcome.sweeps)
            foreseen = outcome.left if depth and outcome.converged else np.inf
        return outcome

    modes, reason = run_scheme(scheme, coarse, count, allowance(coarse, degree, refinements), sweeps)
    return create_spectrum(modes, count, "multilevel", parts, reason=reason)

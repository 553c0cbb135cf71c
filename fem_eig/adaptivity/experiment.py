"""The adaptive experiment of Dai, Shen and Zhou (2008, section 4): algorithm C on bisected meshes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from fem_eig.adaptivity.budget import lagrange_dofs
from fem_eig.adaptivity.indicators import INDICATORS, bulk
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import Region, cells_in, partition
from fem_eig.geometry.refinement import bisect, rebalance
from fem_eig.methods.local import correct_repeatedly
from fem_eig.methods.single_pass import correct_once
from fem_eig.methods.steps.coarse import coarse_modes, first_operator
from fem_eig.methods.steps.entry import create_spectrum
from fem_eig.problem.problem import Problem
from fem_eig.runtime.progress import running
from fem_eig.spectrum import Spectrum


def adapted_algorithm_c(
    problem: Problem, subdomains: Sequence[Region], strip: Region, indicator: str, most_dofs: int
) -> Iterator[Spectrum]:
    """The lowest eigenvalue on one adapted mesh after another, up to `most_dofs` P2 unknowns.

    Each history has the P1 value, that of algorithm C, and that of C repeated to convergence.
    "recovery" marks by the P1 mode, and "flux-jump" by the corrected P2 mode.
    """
    operator = first_operator(problem, 2)
    while True:
        with running(problem.domain.comm):
            coarse, parts = coarse_modes(operator, 1, 1, 2), partition(operator, subdomains)
            wide = replace(parts, strip=parts.strip | cells_in(operator, strip))
            fine = correct_once(coarse.lowest(1), Space(operator, 2), wide)
            fine.record(1, sweeps=1)
            repeated, sweeps, reason = correct_repeatedly(coarse, fine.space, parts, 1, None, [])
            repeated.record(1, sweeps)
            spectrum = create_spectrum(repeated, 1, "local", parts, reason=reason)
        yield spectrum
        indicators = INDICATORS[indicator](coarse.lowest(1) if indicator == "recovery" else fine)
        grid = bisect(operator.grid, bulk(operator.grid, indicators[:, 0]), wrap=operator.wrap)
        if lagrange_dofs(grid, 2) > most_dofs:
            return
        grid = rebalance(grid)
        grid.origin = None
        operator = operator.on(grid)

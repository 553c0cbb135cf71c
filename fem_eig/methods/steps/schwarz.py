"""The local step of Han, Li, Xie and You (2016, algorithm 4.1), with each solve by geometric multigrid."""

import numpy as np
from petsc4py import PETSc

from fem_eig.algebra import blocks
from fem_eig.algebra.multigrid import Multigrid
from fem_eig.algebra.regions import stacked_blocks, stacking
from fem_eig.discretisation.matrices import Mat, submatrix
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import Cover, Partition, inside
from fem_eig.runtime.parallel import Array, collective
from fem_eig.runtime.progress import phase


class Schwarz:
    """Solves on overlapping subdomains, joined by a solve on the strip, on one level. Collective.

    Args:
        space: The level's.
        K: Its A - shift B.
        parts: The disjoint subdomains, with the strip.
        cover: The same subdomains, enlarged.
        below: The same object one level down, and the prolongation from there.
    """

    @phase("local set-up")
    def __init__(
        self, space: Space, K: Mat, parts: Partition, cover: Cover, below: "tuple[Schwarz, Mat] | None"
    ) -> None:
        self._K, self._comm = K, space.comm
        first, self._unknowns = cover.unknowns(space)
        self._in_strip = inside(space, parts.strip)
        local_below = strip_below = None
        if below is not None:
            coarser, P = below
            local_below = coarser._local, stacked_blocks(P, self._unknowns, coarser._unknowns)
            strip_below = coarser._strip, submatrix(P, self._in_strip, coarser._in_strip)
        self._local: Multigrid = Multigrid(
            stacked_blocks(K, self._unknowns, self._unknowns), "local", local_below
        )
        self._strip: Multigrid = Multigrid(submatrix(K, self._in_strip, self._in_strip), "strip", strip_below)

        # Each unknown takes its value from the subdomain that it lay in before they were enlarged.
        self._restriction = stacking(K, self._unknowns)
        self._extension = self._restriction.transpose(PETSc.Mat())
        homes = blocks.product(self._restriction, parts.labels[space.homes[0], None].astype(float))
        solvers = np.repeat(first + np.arange(len(self._unknowns)), list(map(len, self._unknowns)))
        self._is_home = homes == solvers[:, None]

    @phase("local solves")
    def __call__(self, R: Array) -> Array:
        """Return the corrections for a block of residuals (unknown, mode)."""
        stacked = blocks.product(self._restriction, R)
        with collective(self._comm):
            stacked = self._local(stacked) * self._is_home
        E = blocks.product(self._extension, stacked)
        rows = np.flatnonzero(self._in_strip)
        E[rows] += self._strip(blocks.take_rows(blocks.remainder(R, self._K, E), rows))
        return E

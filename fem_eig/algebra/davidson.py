"""The search space of a block Davidson method, which grows by corrections and is restarted when full.

SLEPc's Davidson solvers cannot stand in for it. They give their PC a residual alone, whereas the
preconditioner of Liang, Wang and Xu is shifted by each mode's current Ritz value.
"""

import numpy as np

from fem_eig.algebra import blocks
from fem_eig.algebra.ritz import lowest_pairs, orthonormal_basis
from fem_eig.discretisation.pencil import Pencil
from fem_eig.runtime.parallel import Array

_BLOCKS = 6
"""The most vectors held, for each Ritz pair. A restart keeps two, which leaves room for four steps."""


class SearchSpace:
    """A basis that is orthonormal in K = A - shift B, and its lowest Ritz pairs. Every method is collective.

    Args:
        X: (unknown, mode) starting vectors. As many Ritz pairs are kept, or fewer while they are dependent.
        shift: Below the spectrum; otherwise ShiftTooHigh is raised.

    Attributes:
        values: (mode,) the Ritz values, ascending.
    """

    def __init__(self, pencil: Pencil, X: Array, shift: float) -> None:
        self._pencil, self._shift, self._comm = pencil, shift, pencil.comm
        self._K, self._count = pencil.shifted(shift), X.shape[1]
        self._basis, self._images = (blocks.empty(len(X), _BLOCKS * self._count) for _ in range(2))
        self._mass = np.zeros((0, 0))
        self._ritz = self._previous = np.zeros((0, 0))
        self.expand(X)

    @property
    def vectors(self) -> Array:
        """(unknown, mode): the Ritz vectors, orthonormal in B."""
        return blocks.combine(self._basis[:, : len(self._mass)], self._ritz)

    def residuals(self, chosen: Array) -> Array:
        """(unknown, chosen): lambda B x - A x for the Ritz pairs with these numbers."""
        X, KX = (
            blocks.combine(store[:, : len(self._mass)], self._ritz[:, chosen])
            for store in (self._basis, self._images)
        )
        return blocks.product(self._pencil.B, X) * (self.values[chosen] - self._shift) - KX

    def expand(self, T: Array) -> None:
        """Add a block (unknown, vector) by two passes of Gram-Schmidt, and find the Ritz pairs again."""
        if len(self._mass) + T.shape[1] > self._basis.shape[1]:
            self._restart()
        comm, old = self._comm, len(self._mass)
        sizes = blocks.dots(comm, T, blocks.product(self._K, T))
        for _ in range(2):
            T = T - blocks.combine(self._basis[:, :old], blocks.gram(comm, self._images[:, :old], T))
            KT = blocks.product(self._K, T)
            gram = blocks.gram(comm, T, KT)
            # What the projection leaves of a vector within the space is only rounding.
            is_new = np.diag(gram) > 1e-16 * sizes
            C = comm.bcast(orthonormal_basis((gram + gram.T) / 2 * np.outer(is_new, is_new)))
            # In the second pass, a unit vector must keep a tenth of its energy.
            T, sizes = blocks.combine(T, C), np.full(C.shape[1], 1e15)
        size = old + T.shape[1]
        self._basis[:, old:size], self._images[:, old:size] = T, blocks.combine(KT, C)
        mass = np.pad(self._mass, (0, size - old))
        mass[:, old:] = blocks.gram(comm, self._basis[:, :size], blocks.product(self._pencil.B, T))
        mass[old:, :old] = mass[:old, old:].T
        self._mass = (mass + mass.T) / 2
        self._previous = np.pad(self._ritz, [(0, size - old), (0, 0)])
        stiffness = np.eye(size) + self._shift * self._mass
        self.values, self._ritz = comm.bcast(lowest_pairs(stiffness, self._mass, self._shift, self._count))

    def _restart(self) -> None:
        """Keep the Ritz vectors of the last two steps, which costs almost no speed (Stathopoulos's GD+k)."""
        C = self._comm.bcast(np.linalg.qr(np.hstack([self._ritz, self._previous]))[0])
        for store in (self._basis, self._images):
            store[:, : C.shape[1]] = blocks.combine(store[:, : len(C)], C)
        self._mass, self._ritz = C.T @ self._mass @ C, C.T @ self._ritz

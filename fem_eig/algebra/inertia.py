"""Counting eigenvalues by Sylvester's law of inertia, which no eigensolver can mislead.

If A - s B = L D L^T, then D has as many negative eigenvalues as A x = lambda B x has below s.
"""

import numpy as np

from fem_eig.algebra.solvers import SingularMatrixError, Solver, factorise_shifted
from fem_eig.discretisation.pencil import Pencil
from fem_eig.runtime.parallel import Array, allreduce
from fem_eig.runtime.progress import phase


def has_mass(pencil: Pencil) -> Array:
    """Flags this rank's unknowns on which B does not vanish. Collective."""
    diagonal = pencil.diagonals[1]
    if not pencil.comm.allreduce(bool((diagonal == 0).any())):
        return np.ones(len(diagonal), bool)
    # A basis function that vanishes on a Steklov side has a mass of about eps^2 there, not 0.
    return diagonal > 1e-22 * max(pencil.comm.allgather(diagonal.max(initial=0)))


def num_finite_eigenvalues(pencil: Pencil) -> int:
    """The rank of B: less than the number of unknowns if the mass lives on the boundary. Collective."""
    return pencil.comm.allreduce(int(has_mass(pencil).sum()))


def typical_quotient(pencil: Pencil) -> float:
    """The size of a basis function's Rayleigh quotient, about 1 / h^2. Collective.

    It is the geometric mean of |a_ii| / b_ii weighted by mass, which neither a wall of the potential nor
    a region of almost no density can dominate.
    """
    a, b = (np.abs(d[has_mass(pencil) & (pencil.diagonals[0] != 0)]) for d in pencil.diagonals)
    logarithm, mass = allreduce(pencil.comm, [b @ (np.log(a) - np.log(b)), b.sum()])
    return float(np.exp(logarithm / mass)) if mass else 1.0


def _factorise_near(pencil: Pencil, value: float, name: str) -> Solver:
    """Factorise A - value B; just below the value, if that is an eigenvalue to the last digit."""
    try:
        return factorise_shifted(pencil, value, name)
    except SingularMatrixError:
        return factorise_shifted(pencil, value - 1e-14 * (abs(value) + typical_quotient(pencil)), name)


@phase("counting")
def count_below(pencil: Pencil, value: float) -> int:
    """How many eigenvalues of the pencil lie below a value. One factorisation. Collective."""
    return _factorise_near(pencil, value, "count").negative_eigenvalues


def cluster_start(values: Array, margins: Array, index: int) -> int:
    """The first of the ascending values that cannot be told from `values[index]` within their margins."""
    while index > 0 and values[index] - values[index - 1] < 2 * max(margins[index], margins[index - 1]):
        index -= 1
    return index


def none_missing(pencil: Pencil, values: Array, margins: Array) -> bool:
    """Whether the pencil has no other eigenvalue below the last of some. One factorisation. Collective.

    Args:
        values: (mode,) ascending Ritz values.
        margins: (mode,) how far each may lie above its eigenvalue.
    """
    top = cluster_start(values, margins, len(values) - 1)
    return count_below(pencil, values[top] - margins[top]) == top


class Inertia:
    """The counting function N(s) of one pencil. It keeps every count, and the latest factors.

    Every method is collective.

    Attributes:
        counts: N(s) by s, wherever it is known.
    """

    def __init__(self, pencil: Pencil, name: str) -> None:
        """The KSPs' options prefix is fem_eig_NAME_."""
        self.pencil, self.name = pencil, name
        self.counts: dict[float, int] = {}
        self._latest: dict[float, Solver] = {}

    def release(self) -> None:
        """Drop the factors, since two sets may not fit in memory."""
        self._latest = {}

    def factorise(self, value: float) -> Solver:
        """The factors of A - value B."""
        if value not in self._latest:
            self.release()
            self._latest = {value: _factorise_near(self.pencil, value, self.name)}
            self.counts[value] = self._latest[value].negative_eigenvalues
        return self._latest[value]

    @phase("counting")
    def __call__(self, value: float) -> int:
        """N(value)."""
        if value not in self.counts:
            self.factorise(value)
        return self.counts[value]

    def bracket(self, index: int) -> tuple[float, float]:
        """The nearest known points on each side of an eigenvalue, numbered from 0; infinite if none."""
        low = max((s for s, count in self.counts.items() if count <= index), default=-np.inf)
        return low, min((s for s, count in self.counts.items() if count > index), default=np.inf)

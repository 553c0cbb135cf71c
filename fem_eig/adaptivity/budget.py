"""How large a step of the adaptive loop may be."""

import math

from fem_eig.adaptivity.estimators.base import Estimator
from fem_eig.adaptivity.shortfall import OUT_OF_DOFS, OUT_OF_MEMORY
from fem_eig.problem.operator import Operator
from fem_eig.runtime.memory import available_bytes
from fem_eig.runtime.parallel import Comm

_MEMORY_SHARE = 0.65
"""Of what is available at the start. The rest is for earlier steps, and for the roughness of the forecast."""


class Budget:
    """The limits of `max_dofs` and of memory. Every method is collective.

    Args:
        comm: The ranks whose memory counts.
        estimator: Knows what a step takes.
        modes: How many are carried.
    """

    def __init__(self, comm: Comm, estimator: Estimator, modes: int) -> None:
        self._estimator, self._modes = estimator, modes
        self.max_dofs = estimator.options.max_dofs or math.inf
        self._bytes = _MEMORY_SHARE * available_bytes(comm)

    def memory_headroom(self, operator: Operator, degree: int) -> float:
        """How many times more cells would still fit in memory, with the final estimate."""
        return self._bytes / self._estimator.bytes_needed(operator, degree, self._modes)

    def headroom(self, operator: Operator, degree: int) -> float:
        """How many times more cells both limits allow; below 1 if this space is too large."""
        dofs = self._estimator.count_dofs(operator.grid, degree)
        return min(self.max_dofs / dofs, self.memory_headroom(operator, degree))

    def reason(self, operator: Operator, degree: int) -> str:
        """The tighter limit, in words."""
        is_memory = self.headroom(operator, degree) == self.memory_headroom(operator, degree)
        return OUT_OF_MEMORY if is_memory else OUT_OF_DOFS.format(self.max_dofs)

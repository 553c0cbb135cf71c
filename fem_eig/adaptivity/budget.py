"""How large a step of the adaptive loop may be."""

import math

from fem_eig.adaptivity.shortfall import OUT_OF_DOFS, OUT_OF_MEMORY
from fem_eig.discretisation.space import bytes_needed, estimated_size
from fem_eig.geometry.grid import Grid
from fem_eig.problem.problem import Problem
from fem_eig.runtime.memory import available_bytes


class Budget:
    """How many unknowns a step may have."""

    def __init__(self, problem: Problem, max_dofs: int | None, modes: int) -> None:
        self.max_dofs, self._modes = max_dofs, modes
        self._bytes = 0.5 * available_bytes(problem.domain.comm)
        self._tdim = problem.domain.tdim

    def _bytes_for(self, grid: Grid, degree: int) -> float:
        # Below three dimensions there must be room to factorise too.
        return (
            bytes_needed(grid, degree, self._modes)
            + 3000 * (self._tdim < 3) * estimated_size(grid, degree)[0]
        )

    def has_memory_for(self, grid: Grid, degree: int) -> bool:
        return self._bytes_for(grid, degree) < 1.3 * self._bytes

    def dofs(self, grid: Grid, degree: int) -> float:
        """At a degree."""
        return min(
            self.max_dofs or math.inf,
            self._bytes / self._bytes_for(grid, degree) * estimated_size(grid, degree)[0],
        )

    def reason(self, grid: Grid, degree: int) -> str:
        if self.max_dofs is not None and self.dofs(grid, degree) == self.max_dofs:
            return OUT_OF_DOFS.format(self.max_dofs)
        return OUT_OF_MEMORY


def lagrange_dofs(grid: Grid, degree: int) -> int:
    """The dimension of the Lagrange space. Collective."""
    return sum(grid.index_map(dim).size_global * math.comb(degree - 1, dim) for dim in range(grid.tdim + 1))

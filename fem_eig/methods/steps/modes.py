"""The approximate eigenpairs that pass from step to step."""

from dataclasses import dataclass
from typing import Any

from fem_eig.algebra.solvers import Solver
from fem_eig.discretisation.space import Space
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import record


@dataclass
class Modes:
    """Approximate eigenpairs in a space: ascending, and orthonormal in the mass form."""

    space: Space
    values: Array
    vectors: Array
    shift: float
    """Below the space's lowest eigenvalue, so that A - shift B is positive definite."""
    cycle: Solver | None = None
    """A multigrid cycle for that matrix, if one was built."""

    def lowest(self, count: int) -> "Modes":
        """Only the first `count`."""
        return Modes(self.space, self.values[:count], self.vectors[:, :count], self.shift, self.cycle)

    def record(self, count: int, sweeps: int = 0, **more: Any) -> None:
        """Add the first `count` values to the run's history."""
        record(self.space.degree, self.space.dofs, sweeps, self.values[:count].tolist(), **more)

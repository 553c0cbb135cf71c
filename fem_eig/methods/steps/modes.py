"""The approximate eigenpairs that pass from step to step."""

from dataclasses import dataclass
from typing import Any

from fem_eig.algebra.solvers import Solver
from fem_eig.discretisation.space import Space
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import record


@dataclass
class Modes:
    """Approximate eigenpairs in a space.

    Attributes:
        values: (mode,), ascending and the same on all ranks.
        vectors: (unknown of this rank, mode), orthonormal in the form b.
        shift: Below the space's lowest eigenvalue, so that A - shift B is positive definite.
        cycle: A multigrid cycle for that matrix, if one was built.
    """

    space: Space
    values: Array
    vectors: Array
    shift: float
    cycle: Solver | None = None

    def lowest(self, count: int) -> "Modes":
        """Return the first `count`, whose vectors are a view of these."""
        return Modes(self.space, self.values[:count], self.vectors[:, :count], self.shift, self.cycle)

    def record(self, count: int, sweeps: int = 0, **more: Any) -> None:
        """Add the first `count` values, with the sweeps taken, to the run's history. Collective."""
        record(self.space.degree, self.space.dofs, sweeps, self.values[:count].tolist(), **more)

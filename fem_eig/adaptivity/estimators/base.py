"""What the adaptive loop asks of a family of elements: its spaces, their cost, and their errors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from fem_eig.adaptivity.fitting.interfaces import crossed_cells
from fem_eig.coefficients.irregularities import level_sets
from fem_eig.discretisation.space import Space
from fem_eig.geometry.domain import Domain
from fem_eig.geometry.grid import Grid
from fem_eig.methods.steps.modes import Modes
from fem_eig.options import Options
from fem_eig.physics.singularities import SMOOTH, Singularities
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import Array, allreduce


class Solution(NamedTuple):
    """Consecutive modes of a space: the wanted ones, and some guards beside them."""

    modes: Modes
    skipped: int
    """How many eigenvalues lie below these."""
    remaining: Array
    """(mode,): how far each value may be from the space's own."""
    is_counted: bool
    """Whether inertia has shown that the space has no other eigenvalue among them."""


@dataclass
class Estimate:
    """The errors of a solution's eigenvalues, by source.

    Attributes:
        solution: Whose errors they are. Its values may have been recomputed more accurately.
        smooth: (cell, mode): what falls as h^(2 p).
        singular: (cell, mode): what falls only as `singularities` says.
        decay: (cell, mode): the factor by which one more degree reduces `smooth`.
        singularities: Those of the operator, and any that the modes themselves show.
        room: (cell,): how often each can be halved before rounding takes over.
        ends: (cell,): after how many halvings `singular` is gone, as in a layer of finite width.
        geometry: (mode,): from the distance between the mesh's curved facets and the true ones.
        rounding: (mode,): in the values.
        noise: (mode,): the rounding in the matrices, below which iterations cannot tell progress.
        is_final: Whether a result may rest on it. If not, it is good enough to plan the next step.
        overstatement: The factor by which the final estimate is expected to be lower than `smooth`.
    """

    solution: Solution
    smooth: Array
    singular: Array
    decay: Array
    singularities: Singularities
    room: Array
    geometry: Array
    rounding: Array
    noise: Array
    ends: Array | float = np.inf
    is_final: bool = True
    overstatement: float = 1.0

    def discretisation(self) -> Array:
        """(mode,): all that refinement can reduce. Collective."""
        return allreduce(self.solution.modes.space.comm, (self.smooth + self.singular).sum(axis=0))


class Estimator(ABC):
    """One family of elements under adaptivity. Methods that take a mesh or modes are collective.

    Args:
        options: Those of the solve.
    """

    takes: ClassVar[tuple[str, ...]] = ()
    """The options that it needs to be told, beyond those that every solve to a tolerance takes."""
    is_nested: ClassVar[bool]
    """Whether each space contains the coarser ones, so that the local scheme can correct their modes."""

    def __init__(self, options: Options) -> None:
        self.options, self.tol = options, options.tolerance

    @abstractmethod
    def create_space(self, operator: Operator, degree: int) -> Space:
        """The elements of a degree on the operator's grid."""

    @abstractmethod
    def count_dofs(self, grid: Grid, degree: int) -> int:
        """The size of a step, as `max_dofs` limits it."""

    @abstractmethod
    def bytes_needed(self, operator: Operator, degree: int, modes: int) -> float:
        """About the memory of a step, its final estimate included."""

    @abstractmethod
    def first_mesh(self, domain: Domain, count: int) -> tuple[float, float]:
        """How many cells to start from for `count` modes, and the `Grid.misfit` to ask of them."""

    @abstractmethod
    def first_degrees(self, tdim: int) -> range:
        """The degrees to start from: the highest that a mesh of its size can afford."""

    def next_degrees(self, degree: int) -> range:
        """The degrees that the step after one of this degree may have."""
        return range(degree, degree + 1)

    @abstractmethod
    def estimate(self, solution: Solution, excess: Callable[[Estimate], float], has_room: bool) -> Estimate:
        """The errors of a solution. One that is far from the tolerance may get a cheap estimate, not final.

        Args:
            solution: Whose errors.
            excess: From an estimate, its largest error in units of what is allowed.
            has_room: Whether there is the memory that `bytes_needed` asks for.
        """

    def find_singularities(self, operator: Operator, values: Array, degree: int) -> Singularities:
        """`Estimate.singularities`, as far as they are known before a solve, for these eigenvalues."""
        assert operator.sampled_terms is not None
        crossed = crossed_cells(operator.grid, level_sets(operator.sampled_terms.in_cells()))
        found = operator.singularities
        return replace(found, in_cells=np.minimum(found.in_cells, np.where(crossed, 0.5, SMOOTH)))

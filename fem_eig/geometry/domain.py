"""A region of space with named parts, which can be meshed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from fem_eig.errors import InputError
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.periodicity import Periodicity
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.parallel import Array, Comm

type Groups = dict[str | int, frozenset[int]]
"""Names and numbers that users know, each with the grid labels that it covers. They may overlap."""

type HasCondition = Callable[[Array, str], Array]
"""From an array of facet labels and a kind of condition, to flags for the labels that have it."""

_BYTES_PER_CELL = 1000
"""A round figure for a DOLFINx mesh with its edges, and the arrays from which it is built."""


class Domain(ABC):
    """What `box`, `polygon`, `ball`, `radial` and `read_mesh` return. The same on every rank.

    Attributes:
        comm: The ranks that share its meshes.
        tdim: The dimension of its cells.
        bounds: (gdim, 2), the bounding box.
        regions: The groups of cells.
        boundaries: The groups of boundary facets.
        interior_groups: The groups of facets inside it. A name may be among the boundaries too.
        skipped: The keywords, cards or sections of its file that were not read, and how often each occurs.
    """

    angular_momentum: int | None = None
    """Set where the one coordinate is the radius of a ball."""

    def __init__(self, comm: Comm, tdim: int, bounds: Array, regions: Groups, boundaries: Groups) -> None:
        self.comm = comm
        self.tdim = tdim
        self.bounds = bounds
        self.regions = regions
        self.boundaries = boundaries
        self.interior_groups: Groups = {}
        self.skipped: dict[str, int] = {}

    @property
    def interior(self) -> list[str | int]:
        """The names and numbers of the groups of facets that lie wholly inside."""
        return [key for key in self.interior_groups if key not in self.boundaries]

    @property
    def gdim(self) -> int:
        return len(self.bounds)

    @property
    def diameter(self) -> float:
        """The length of the bounding box's diagonal."""
        return math.dist(self.bounds[:, 0], self.bounds[:, 1])

    @abstractmethod
    def grid(self, cell_count: int, misfit: float) -> Grid:
        """Make the first mesh. Collective.

        Args:
            cell_count: About how many cells to make, unless the user chose a mesh or a size.
            misfit: The `Grid.misfit` to aim for on curved boundaries.
        """

    def make_periodic(self, has_condition: HasCondition) -> Periodicity:
        """Pair the periodic sides, and mesh each pair alike from now on. Collective.

        Raises:
            InputError: If a periodic side has no partner, or the two cannot be meshed alike.
        """
        raise InputError(
            "Only the sides of a box, a mesh or a CAD file can be periodic. Use one, or another condition."
        )


def require_room_for_cells(comm: Comm, count: float) -> None:
    """Refuse a mesh of `count` cells in all that would not fit in memory. Collective."""
    cure = "Ask for fewer cells, a larger size or fewer refinements."
    require_memory(comm, count * _BYTES_PER_CELL, f"A mesh of {count:.3g} cells", cure)

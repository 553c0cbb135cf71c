"""A region of space with named parts, which can be meshed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

from fem_eig.geometry.grid import Grid
from fem_eig.runtime.memory import require_memory
from fem_eig.runtime.parallel import Array, Comm

type Groups = dict[str | int, frozenset[int]]
"""Names and numbers that users know, each with the grid labels that it covers. They may overlap."""

_BYTES_PER_CELL = 1000


class Domain(ABC):
    """What `box`, `polygon`, `ball`, `radial` and `read_mesh` return."""

    angular_momentum: int | None = None
    """Set where the one coordinate is the radius of a ball."""
    interior: Sequence[str | int] = ()
    """Named curves or surfaces that lie inside, and so can carry no boundary condition."""
    is_box = False
    """Whether opposite sides are meshed alike, as periodic conditions need."""

    def __init__(self, comm: Comm, tdim: int, bounds: Array, regions: Groups, boundaries: Groups) -> None:
        self.comm = comm
        self.tdim = tdim
        self.bounds = bounds
        """(gdim, 2): the bounding box."""
        self.regions = regions
        self.boundaries = boundaries

    @property
    def gdim(self) -> int:
        return len(self.bounds)

    @property
    def diameter(self) -> float:
        """Of the bounding box."""
        return math.dist(self.bounds[:, 0], self.bounds[:, 1])

    @abstractmethod
    def grid(self, cell_count: int, misfit: float) -> Grid:
        """The first mesh. Collective.

        Args:
            cell_count: About how many cells to make, unless the user chose a mesh or a size.
            misfit: The `Grid.misfit` to aim for on curved boundaries.
        """


def require_room_for_cells(comm: Comm, count: float) -> None:
    """Refuse a mesh that would not fit in memory."""
    cure = "Ask for fewer cells, a larger size or fewer refinements."
    require_memory(comm, count * _BYTES_PER_CELL, f"A mesh of {count:.3g} cells", cure)

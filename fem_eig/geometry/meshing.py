"""Domains that we mesh ourselves: choosing the cell size."""

import math
from abc import abstractmethod

from fem_eig.geometry.domain import Domain, require_room_for_cells
from fem_eig.geometry.drafts import Draft, Fit, curve
from fem_eig.geometry.grid import Cells, Grid, build_grid, share_from_root
from fem_eig.geometry.refinement import refine_uniformly
from fem_eig.runtime.parallel import collective

_CELL_VOLUMES = {1: 1.0, 2: 0.4, 3: 0.2}
"""Of gmsh's typical cell at size 1."""

_MOST_ON_ONE_RANK = 200_000
"""A mesh of more cells is made coarser, and then refined by all ranks."""
_ATTEMPTS = 5
"""Meshes to try, if cells fold or fit badly."""
_LEAST_GAIN = 0.75
"""A finer mesh must bring the misfit below this share of the last. Gaps in a CAD model do not shrink."""
_MOST_GROWTH = 4
"""How many times more cells a smaller misfit is worth."""


class MeshedDomain(Domain):
    """A shape that rank 0 meshes on request."""

    size: float | None = None
    """The user's cell size."""
    has_own_sizes = False
    """Whether the shape sets cell sizes too, so that asking for larger cells may not give them."""
    volume: float
    """Roughly; relative to the cube on the bounding box's diameter."""

    @abstractmethod
    def draft(self, size: float, misfit: float) -> Draft:
        """Mesh the shape with straight cells. Only rank 0 calls this.

        Args:
            size: The largest cell size, relative to the diameter. Small features may get smaller cells.
            misfit: What the curved cells will aim for. The projection need not be much more exact.
        """

    def _first_cells(self, size: float, misfit: float) -> Cells:
        """Mesh finer where cells fold or fit badly, until the misfit is met or that stops paying."""
        draft = self.draft(size, misfit)
        most_cells = _MOST_GROWTH * max(len(draft.cells.vertices), 200)
        fits: list[Fit] = []
        for attempt in range(1, _ATTEMPTS + 1):
            is_last = attempt == _ATTEMPTS or len(draft.cells.vertices) > most_cells or draft.finer is None
            fit = curve(draft, misfit, must_finish=is_last and not fits)
            if fit.misfit < math.inf:
                if fits and fit.misfit > _LEAST_GAIN * fits[-1].misfit:
                    break
                fits.append(fit)
            if is_last or draft.finer is None or not len(fit.poor) or (self.size and not fit.is_folded):
                break
            draft = draft.finer(fit.poor)
        return fits[-1].cells

    def grid(self, cell_count: int, misfit: float) -> Grid:
        unit_cells = self.volume / _CELL_VOLUMES[self.tdim]
        if self.size is None:
            size = (unit_cells / max(cell_count, 1)) ** (1 / self.tdim)
        else:
            size = min(max(self.size / self.diameter, 1e-30), 1)
        require_room_for_cells(self.comm, unit_cells / size**self.tdim)
        excess = 1 if self.has_own_sizes else max(1, unit_cells / size**self.tdim / _MOST_ON_ONE_RANK)
        halvings = math.ceil(math.log2(excess) / self.tdim)
        with collective(self.comm):
            cells = self._first_cells(size * 2**halvings, misfit) if self.comm.rank == 0 else None
        grid = refine_uniformly(build_grid(self.comm, share_from_root(self.comm, cells)), halvings)
        grid.cell_misfits, grid.origin = grid.local_misfits() if grid.misfit else None, None
        return grid

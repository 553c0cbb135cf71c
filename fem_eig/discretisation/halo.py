"""The exchange of rows of a block between neighbouring ranks."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from fem_eig.runtime.exchange import Route
from fem_eig.runtime.parallel import Array, Comm


@functools.cache
def _row_type(width: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(width).Commit()


class Halo:
    """The rows that a rank needs of other ranks, its ghosts. An exchange is one message to each neighbour.

    Making one and every method are collective.

    Args:
        comm: The ranks, which own consecutive ranges of rows.
        local_size: How many rows this rank owns.
        ghosts: The global numbers of its ghosts.
    """

    def __init__(self, comm: Comm, local_size: int, ghosts: Array) -> None:
        self.comm, self.local_size, self.ghosts = comm, local_size, ghosts
        starts = np.cumsum([0, *comm.allgather(local_size)])
        self.first = int(starts[comm.rank])
        if comm.size > 1:
            owners = np.searchsorted(starts, ghosts, side="right") - 1
            route = Route(comm, owners)
            self._sent = route.there(ghosts) - self.first
            roots = np.column_stack([owners, route.back(np.arange(len(self._sent)))])
            self._graph = PETSc.SF().create(comm)
            self._graph.setGraph(len(self._sent), None, roots.astype(PETSc.IntType).ravel())
            # PETSc cannot add rows of a derived MPI type, so they arrive one by one and this adds them.
            self._shared, places = np.unique(self._sent, return_inverse=True)
            count = len(places)
            self._sum = sp.csr_array((np.ones(count), (places, np.arange(count))), (len(self._shared), count))

    def read_ghosts(self, X: Array) -> Array:
        """Return the ghost rows (ghost, column), row-major, of a real or complex block with own rows X."""
        ghosts = np.empty((len(self.ghosts), X.shape[1]), X.dtype)
        if self.comm.size > 1 and X.shape[1]:
            arguments = (
                _row_type(X.shape[1] * X.itemsize // 8),
                np.ascontiguousarray(X[self._sent]),
                ghosts,
                MPI.REPLACE,
            )
            self._graph.bcastBegin(*arguments)
            self._graph.bcastEnd(*arguments)
        return ghosts

    def add_to_owners(self, ghosts: Array, blocks: Sequence[Array]) -> None:
        """Add ghost rows, row-major and as wide as all the blocks together, to their owners' blocks."""
        if self.comm.size > 1 and ghosts.shape[1]:
            received = np.empty((len(self._sent), ghosts.shape[1]))
            arguments = _row_type(ghosts.shape[1]), ghosts, received, MPI.REPLACE
            self._graph.reduceBegin(*arguments)
            self._graph.reduceEnd(*arguments)
            for block, part in zip(blocks, np.hsplit(self._sum @ received, len(blocks))):
                block[self._shared] += part

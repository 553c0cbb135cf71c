"""How much memory a run may use, so that a request too large is refused before it is tried."""

import contextlib
import resource
from pathlib import Path

import psutil
from mpi4py import MPI

from fem_eig.errors import InputError
from fem_eig.runtime.parallel import Comm

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes(comm: Comm) -> float:
    """The memory that all ranks together can still take, if the work is evenly shared."""
    on_node = float(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            on_node = min(on_node, float(Path(path).read_text()))
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = on_node / node.Get_size()
    node.Free()
    address_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_limit != resource.RLIM_INFINITY:
        share = min(share, address_limit - psutil.Process().memory_info().vms)
    return comm.size * comm.allreduce(share, MPI.MIN)


def require_memory(comm: Comm, needed: float, what: str, cure: str) -> None:
    """Refuse `what` if it needs more bytes than there are."""
    if needed > 1e8 and needed > (available := available_bytes(comm)):
        raise InputError(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, but {available / 1e9:.3g} GB is "
            f"available. {cure}"
        )

"""How much memory a run may use, so that a request too large is refused before it is tried."""

import contextlib
import math
import resource
from pathlib import Path

import psutil
from mpi4py import MPI

from fem_eig.errors import TooLargeError
from fem_eig.runtime.parallel import Comm

_NEGLIGIBLE_BYTES = 1e8
"""A need below this is less than the loaded libraries take, and is granted without asking the system."""

# For each version of Linux's control groups: the folder, the files of the limit and of the use, and the
# prefix of those lines of memory.stat that include the groups below.
_CGROUP_V1 = ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_CGROUP_V2 = ("sys/fs/cgroup", "memory.max", "memory.current", "")


def cgroup_headroom(root: Path = Path("/")) -> float:
    """The bytes left under the tightest limit of this process's control group and its ancestors.

    Containers and batch schedulers limit memory this way. Cached files do not count as used, since the
    kernel drops them at the limit. Without a limit the result is infinite, or beyond any machine.

    Args:
        root: Where to find `proc` and `sys`.
    """
    headroom, lines = math.inf, []
    with contextlib.suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit_file, usage_file, prefix = _CGROUP_V1 if controllers else _CGROUP_V2
        own = Path(group.lstrip("/"))
        # A container may see its own group as the top one; folders that it cannot see are skipped.
        for folder in (root / mount / each for each in (own, *own.parents)):
            with contextlib.suppress(OSError, ValueError):  # No limit is written as "max".
                limit, used = (int((folder / name).read_text()) for name in (limit_file, usage_file))
                stat = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                cached = sum(int(stat.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                headroom = min(headroom, max(limit - used + cached, 0))
    return headroom


def available_bytes(comm: Comm) -> float:
    """The memory that all ranks together can still take, if the work is evenly shared. Collective.

    The ranks of a node share its free memory, or their control group's. `ulimit -v` and `-d` limit each.
    """
    on_node = min(float(psutil.virtual_memory().available), cgroup_headroom())
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = on_node / node.Get_size()
    node.Free()
    for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            share = min(share, limit - getattr(psutil.Process().memory_info(), field, 0))
    return comm.size * comm.allreduce(share, MPI.MIN)


def require_memory(comm: Comm, needed: float, what: str, cure: str) -> None:
    """Refuse a task that needs more memory than there is. Collective.

    Args:
        comm: The ranks that share the task.
        needed: Its bytes on all ranks together; the same number on each.
        what: The task, as the subject of a sentence.
        cure: A sentence that tells the user how to need less.

    Raises:
        TooLargeError: On every rank.
    """
    if needed > _NEGLIGIBLE_BYTES and needed > (available := available_bytes(comm)):
        raise TooLargeError(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, but {available / 1e9:.3g} GB is "
            f"available. {cure}"
        )

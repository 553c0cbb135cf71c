"""What each rank holds and sends as ranks are added. These are counts, so ranks may outnumber cores.

python benchmarks/counts.py
"""

import resource

import numpy as np
from harness import heading, run
from with_fem_eig import MPI, solve

from petsc4py import PETSc  # isort: skip


def counted(clock, **job):
    """Example 1, with PETSc's count of the messages that the busiest rank sent."""
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    PETSc.Log.begin()
    with PETSc.Log.Event("everything") as event:
        values = solve(clock, "box3d", count=10, degree=2, **job)
    info = event.getPerfInfo()
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    own = [megabytes, info["numMessages"], info["messageLength"] / 1e6, info["numReductions"]]
    clock.extras["counts"] = np.max(MPI.COMM_WORLD.allgather(own), axis=0).tolist()
    return values


if __name__ == "__main__":
    heading("boxes", "ranks", "sweeps", "MB of data", "messages", "MB sent", "reductions")
    for cells, ranks in ((16, 1), (32, 1), (32, 2), (32, 4), (32, 8)):
        extras = run("", "counts.counted", ranks=ranks, cells=cells).extras
        counts = " | ".join(f"{count:.0f}" for count in extras["counts"])
        print(f"| {cells}^3 | {ranks} | {extras['sweeps']} | {counts} |", flush=True)

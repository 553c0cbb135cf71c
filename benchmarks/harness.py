"""Runs each contestant in a fresh process, and reports its time, peak memory and values.

A contestant is a function in one of the modules here. It returns its eigenvalues, and may book
phases on the clock that it is given. Imports are not timed; meshing and assembly are.
"""

import importlib
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np


@dataclass
class Result:
    name: str
    seconds: float = np.inf
    megabytes: float = np.nan
    values: list = field(default_factory=list)
    phases: dict = field(default_factory=dict)
    extras: dict = field(default_factory=dict)
    note: str = ""
    call: tuple = ()
    """The target and the arguments that gave it."""

    def again(self):
        """One more run, with the same settings."""
        target, arguments = self.call
        return replace(run(self.name, target, **arguments), note=self.note)


class Clock:
    def __init__(self):
        self.began = self._last = time.perf_counter()
        self.phases, self.extras = {}, {}

    def book(self, phase):
        """Give the time since the last call to a phase."""
        now = time.perf_counter()
        self.phases[phase] = self.phases.get(phase, 0) + now - self._last
        self._last = now


def run(name, target, ranks=1, repeats=1, limit=900, **arguments):
    """The fastest of some runs of "module.function". One that fails or passes the limit has no values."""
    launcher = [
        shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}"),
        "-n",
        str(ranks),
    ]
    command = [
        "timeout",
        "-k",
        "2",
        str(limit),
        *launcher * (ranks > 1),
        sys.executable,
        __file__,
        target,
        json.dumps(arguments),
    ]
    one_thread = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    results = []
    for _ in range(repeats):
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ | one_thread)
        if done.returncode:
            cause = (
                f"over {limit:.0f} s"
                if done.returncode in (124, 137)
                else f"failed: {done.stderr.strip()[-200:]}"
            )
            return Result(name, note=cause)
        results.append(
            Result(
                name, **json.loads(done.stdout.splitlines()[-1]), call=(target, arguments | {"ranks": ranks})
            )
        )
    return min(results, key=lambda result: result.seconds)


def heading(*columns):
    """Start a Markdown table."""
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def meets(result, exact, allowed):
    """Whether each value is within its allowed distance of the exact one."""
    return len(result.values) >= len(exact) and bool(
        np.all(np.abs(np.array(result.values[: len(exact)]) - exact) <= allowed)
    )


def tuned(name, target, exact, allowed, settings, **arguments):
    """The result of the first of some settings, cheapest first, that is accurate enough."""
    for setting in settings:
        result = run(name, target, **arguments, **setting)
        if meets(result, exact, allowed):
            return replace(result, note=", ".join(f"{key} {value}" for key, value in setting.items()))
        if result.note.startswith("over"):
            break
    return Result(name, note=result.note or "never accurate enough")


def _main(target, arguments):
    module, function = target.split(".")
    contestant = getattr(importlib.import_module(module), function)
    comm = sys.modules["mpi4py.MPI"].COMM_WORLD if "mpi4py.MPI" in sys.modules else None
    if comm:
        comm.barrier()
    clock = Clock()
    values = contestant(clock, **json.loads(arguments))
    seconds = time.perf_counter() - clock.began
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    if comm:
        seconds, megabytes = max(comm.allgather(seconds)), comm.allreduce(megabytes)
    if not comm or comm.rank == 0:
        values = sorted(map(float, values))
        print(
            json.dumps(
                {
                    "seconds": seconds,
                    "megabytes": megabytes,
                    "values": values,
                    "phases": clock.phases,
                    "extras": clock.extras,
                }
            )
        )


if __name__ == "__main__":
    _main(*sys.argv[1:])

"""Hunt for wrong answers in the tests' seeded family of problems with known eigenvalues.

Prints a line for each fault, with the command that reruns that member, and then the estimated over the
true error by dimension. The exit status is 1 if there was a fault.
"""

import argparse
import fnmatch
import multiprocessing
import os
import resource
import sys
import time
import traceback
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue

import numpy as np
import psutil
from harness import heading

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("kinds", nargs="*", default=["*"], help="patterns for NAME or NAME:DIM, such as 'rival*:1' or cusp")
    add("--seeds", type=int, nargs="+", help="these seeds of each kind, in place of its own")
    add("--share", type=float, default=1, help="this fraction of each kind's seeds, and at least one")
    add("--first", type=int, default=0, help="count the seeds from here, for a fresh family")
    add("--workers", type=int, default=1, help="how many processes solve at once")
    add("--memory", type=float, help="cap each worker's address space at this many GB")
    add("--limit", type=float, default=60, help="the processor seconds allowed to each member")
    add("--show", action="store_true", help="print each member's problem file and result")
    add("--times", action="store_true", help="also print the time taken by each kind")
    return parser.parse_args()


def members(arguments):
    """The (name, dim, seed) of each member asked for."""
    import family

    for (maker, dim), size in family.SIZES.items():
        names = (maker.__name__, f"{maker.__name__}:{dim}")
        if any(fnmatch.filter(names, pattern) for pattern in arguments.kinds):
            own = range(arguments.first, arguments.first + max(1, round(arguments.share * size)))
            yield from ((maker.__name__, dim, seed) for seed in arguments.seeds or own)


def serve(pipe, memory, show):
    """Solve each member that arrives, and send back (faults, ratios, converged, seconds)."""
    if memory:
        resource.setrlimit(resource.RLIMIT_AS, (int(memory * 1e9),) * 2)
    import family

    import fem_eig

    makers = {maker.__name__: maker for maker, _ in family.SIZES}
    warnings.simplefilter("default" if show else "ignore")
    for name, dim, seed in iter(pipe.recv, None):
        began = time.process_time()
        case = family.draw(makers[name], dim, seed)
        if show:
            print(case.as_toml(), flush=True)
        try:
            spectrum = fem_eig.solve(case.problem(), progress=False)
        except Exception as error:
            if show:
                traceback.print_exc()
            outcome = [f"crash: {type(error).__name__}: {error}"], [], False
        else:
            if show:
                print(spectrum, flush=True)
            outcome = case.faults(spectrum), case.ratios(spectrum), spectrum.converged
            del spectrum
        pipe.send((*outcome, time.process_time() - began))


class Worker:
    """A process that solves members, and is replaced if one of them kills it or takes too long."""

    def __init__(self, arguments):
        self.arguments, self.process = arguments, None

    def run(self, member):
        if self.process is None:
            context = multiprocessing.get_context("spawn")
            self.pipe, theirs = context.Pipe()
            self.process = context.Process(
                target=serve, args=(theirs, self.arguments.memory, self.arguments.show), daemon=True
            )
            self.process.start()
            theirs.close()
        limit, spent = self.arguments.limit, 0
        try:
            # Processor time, so that a busy machine makes no faults.
            usage = psutil.Process(self.process.pid).cpu_times
            before = sum(usage()[:2])
            self.pipe.send(member)
            while (spent := sum(usage()[:2]) - before) < limit:
                if self.pipe.poll(0.5):
                    return self.pipe.recv()
            fault = f"too slow: no answer in {limit:g} s"
        except (EOFError, OSError, psutil.Error):
            self.process.join()
            fault = f"crash: the process ended with status {self.process.exitcode}"
        self.process.kill()
        self.process.join()
        self.process = None
        return [fault], [], False, spent

    def close(self):
        if self.process is not None:
            self.pipe.send(None)
            self.process.join()


def hunt(arguments):
    """The outcome of each member. Faults are printed as they are found."""
    idle = SimpleQueue()
    for _ in range(arguments.workers):
        idle.put(Worker(arguments))

    def run(member):
        worker = idle.get()
        outcome = worker.run(member)
        idle.put(worker)
        rerun = "python benchmarks/honesty.py {}:{} --seeds {} --show".format(*member)
        rerun += f" --memory {arguments.memory:g}" if arguments.memory else ""
        for fault in outcome[0]:
            print(f"{' '.join(fault.split())[:200]}  [{rerun}]", flush=True)
        return outcome

    chosen = list(members(arguments))
    with ThreadPoolExecutor(arguments.workers) as pool:
        outcomes = dict(zip(chosen, pool.map(run, chosen)))
    while not idle.empty():
        idle.get().close()
    return outcomes


def report(outcomes, with_times):
    if with_times:
        heading("kind", "problems", "with faults", "seconds", "slowest")
        for kind in dict.fromkeys(member[:2] for member in outcomes):
            faults, _, _, seconds = zip(*(each for member, each in outcomes.items() if member[:2] == kind))
            times = f"{sum(seconds):.1f} | {max(seconds):.1f}"
            print(f"| {kind[0]}:{kind[1]} | {len(faults)} | {sum(map(bool, faults))} | {times} |")
    heading("dimension", "problems", "converged", "eigenvalues", "least", "median", "90 % below", "largest")
    for dim in sorted({member[1] for member in outcomes}):
        _, ratios, converged, _ = zip(*(each for member, each in outcomes.items() if member[1] == dim))
        ratios = np.concatenate(ratios)
        spread = np.percentile(ratios, [0, 50, 90, 100]) if len(ratios) else [np.nan] * 4
        columns = " | ".join(f"{ratio:.3g}" for ratio in spread)
        print(f"| {dim} | {len(converged)} | {sum(converged)} | {len(ratios)} | {columns} |")
    faults = Counter(fault.split(":")[0] for each in outcomes.values() for fault in each[0])
    summary = ", ".join(f"{kind}: {number}" for kind, number in faults.most_common()) or "no fault"
    print(f"\n{len(outcomes)} problems in {sum(each[3] for each in outcomes.values()):.0f} s; {summary}")
    return bool(faults)


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    arguments = parse_arguments()
    outcomes = hunt(arguments)
    if not outcomes:
        sys.exit("No kind matches. They are listed in tests/family/__init__.py.")
    sys.exit(report(outcomes, arguments.times))

"""The benchmark: ourselves and the peers, tuned to the same accuracy, in one run.

    python benchmarks/run.py [--plot FILE] [NAME ...]

Run it on an idle machine. All of it takes about 30 minutes on two cores, and 8 GB.
"""

import argparse
import functools
import itertools
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
from harness import heading, meets, run, tuned

from fem_eig import gallery

OURS, SLEPC = "with_fem_eig.solve", "with_slepc.solve"
RESIDUALS = [{"tol": tol} for tol in (3e-5, 1e-5, 3e-6, 1e-6, 1e-7, 1e-8)]
CURVES = {}


def known(problem, count):
    if problem == "square":
        return np.pi**2 / 4 * np.sort([i * i + j * j for i in range(1, 30) for j in range(1, 30)])[:count]
    return np.array(re.search("Known values: (.*)", gallery.path(problem).read_text())[1].split(), float)[
        :count
    ]


def table(title, ours, *others):
    """Ratios are the other's figure over ours: above 1, we win."""
    print(f"\n### {title}\n")
    heading("solver", "s", "ratio", "MB", "ratio", "setting", "seconds by phase")
    for each in (ours, *others):
        phases = ", ".join(f"{name} {s:.2f}" for name, s in each.phases.items() if s > 0.03 * each.seconds)
        figures = f"{each.seconds:.2f} | {each.seconds / ours.seconds:.2f} | "
        figures += f"{each.megabytes:.0f} | {each.megabytes / ours.megabytes:.2f}"
        print(
            f"| {each.name} | {figures if each.values else '- | - | - | -'} | {each.note} | {phases} |",
            flush=True,
        )


def in_turn(rounds, *jobs):
    """Each job's median result, with its range noted. They take turns, so a slow spell meets them all."""
    medians = []
    for results in zip(*([job() for job in jobs] for _ in range(rounds))):
        ordered = sorted(results, key=lambda result: result.seconds)
        median, spread = ordered[rounds // 2], f"{ordered[0].seconds:.3g} to {ordered[-1].seconds:.3g} s"
        medians.append(replace(median, note=f"{median.note}; {spread}"))
    return medians


def ours_checked(exact, allowed, name="fem_eig", **arguments):
    result = run(name, OURS, **arguments)
    assert meets(result, exact, allowed), f"we missed the accuracy: {result}"
    result.note = ", ".join(f"{key} {result.extras[key]}" for key in ("degree", "dofs", "sweeps"))
    return result


def allowance(problem, count, **space):
    """The exact values, and 1.1 times the errors of the space's own, found by sweeping to a standstill."""
    exact = known(problem, count)
    return exact, 1.1 * (run("", OURS, problem=problem, count=count, sweeps=12, **space).values - exact)


def main_job():
    space = {"cells": 32, "degree": 2}
    exact, allowed = allowance("box3d", 10, **space)
    for count, ranks in itertools.product((10, 1), (1, 2)):
        job, goal = (
            {"problem": "box3d", "count": count, "ranks": ranks, **space},
            (exact[:count], allowed[:count]),
        )
        ours = ours_checked(*goal, **job, repeats=2)
        # Looser residuals than these missed the accuracy in trials.
        ladder = RESIDUALS[count == 1 :]
        peers = [tuned("SLEPc LOBPCG, GAMG", SLEPC, *goal, ladder, **job, solver="lobpcg")]
        if ranks == 1:
            limit = 1.5 * peers[0].seconds + 3
            peers.append(
                tuned("SLEPc Davidson, GAMG", SLEPC, *goal, RESIDUALS[3:], **job, solver="gd", limit=limit)
            )
            for name, module, steps in (
                ("NGSolve", "ngsolve", (20, 30, 45)),
                ("scikit-fem", "skfem", (14, 17, 20, 30, 45)),
            ):
                if find_spec(module):
                    settings = [{"steps": n} for n in steps]
                    peers.append(
                        tuned(
                            f"{name} LOBPCG",
                            f"with_{module}.box3d",
                            *goal,
                            settings,
                            cells=32,
                            count=count,
                            limit=limit,
                        )
                    )
        if (count, ranks) == (10, 1):
            peers.append(
                tuned(
                    "SLEPc shift-invert, MUMPS",
                    SLEPC,
                    *goal,
                    [{"tol": 1e-4, "extra": 2}],
                    **job,
                    solver="shift-invert",
                )
            )
        table(f"Example 1, P2 on 32^3 boxes, {count} value(s), {ranks} rank(s)", ours, *peers)


def tolerance():
    exact = known("box3d", 10)
    job = {"problem": "box3d", "count": 10}
    picks = [([4, 4, 4], 7), ([5, 3, 3], 7), ([6, 3, 3], 7), ([4, 2, 2], 8), ([5, 2, 2], 8), ([7, 4, 4], 6)]
    settings = [{"cells": cells, "degree": degree} for cells, degree in picks]
    by_hand = {"solver": "shift-invert", "tol": 1e-4, "extra": 1, "repeats": 2}
    settings += [setting | {"factors": "amf"} for setting in settings]
    peer = tuned("SLEPc shift-invert", SLEPC, exact, 1e-6 * exact, settings, fastest=True, **job, **by_hand)
    ours = functools.partial(ours_checked, exact, 1e-6 * exact, **job, tol=1e-6)
    table("Example 1, 10 values to 1e-6", *in_turn(5, ours, peer.again))

    exact = known("lshape", 10)
    ours = functools.partial(ours_checked, exact, 1e-8 * exact, problem="lshape", count=10, tol=1e-8)
    jobs = [ours, functools.partial(ours, "fem_eig with bounds", bounds=True)]
    if find_spec("ngsolve"):
        picks = itertools.product((8, 9), (7, 8, 9), (1.0, 0.5))
        settings = [{"degree": p, "layers": n, "size": size, "ratio": 0.25} for p, n, size in picks]
        jobs.append(
            tuned(
                "NGSolve hp", "with_ngsolve.lshape", exact, 1e-8 * exact, settings, True, count=10, repeats=2
            ).again
        )
    results = in_turn(7, *jobs)
    widths = np.subtract(results[1].extras["upper"], results[1].extras["lower"]) / exact
    results[1].note += f", enclosed to {widths.max():.0e}"
    table("L-shape, 10 values to 1e-8", *results)


def accuracy():
    print("\n### Time against accuracy, 10 values\n")
    heading("problem", "tol", "true error", "estimate", "dofs", "s")
    for problem, digits in (("lshape", (3, 5, 7, 9, 11)), ("box3d", (2, 4, 6, 8))):
        exact = known(problem, 10)
        for tol in (10.0**-n for n in digits):
            result = ours_checked(exact, tol * exact, problem=problem, count=10, tol=tol)
            error, estimate = np.abs(result.values / exact - 1).max(), (result.extras["errors"] / exact).max()
            CURVES.setdefault(problem, []).append((result.seconds, error, estimate))
            print(
                f"| {problem} | {tol:.0e} | {error:.1e} | {estimate:.1e} | "
                f"{result.extras['dofs']} | {result.seconds:.2f} |"
            )


def scaling():
    exact = known("box3d", 10)

    def ours(cells, ranks):
        # The space's own error is 1.19e-4 at 32 cells a side, and falls as h^4.
        job = {"problem": "box3d", "count": 10, "degree": 2, "cells": cells, "ranks": ranks}
        allowed, name = 1.1 * 1.21e-4 * (32 / cells) ** 4 * exact, f"{cells}^3 boxes, {ranks} rank(s)"
        return lambda: ours_checked(exact, allowed, name, **job)

    def two_at_once():
        with ThreadPoolExecutor(2) as pool:
            slower = max(pool.map(lambda job: job(), [ours(38, 1)] * 2), key=lambda result: result.seconds)
        return replace(slower, name="two such runs at once")

    table("Example 1, P2, 10 values: two ranks against one", *in_turn(5, ours(48, 2), ours(48, 1)))
    table("What two busy cores cost each other", *in_turn(5, ours(38, 1), two_at_once))
    table("Example 1, P2, 10 values: ten times the unknowns", *in_turn(5, ours(32, 1), ours(69, 1)))


def many():
    job = {"problem": "square", "count": 100, "cells": 256, "degree": 2}
    exact = known("square", 100)
    lanczos = {"solver": "shift-invert", "tol": 1e-5, "extra": 2}
    peer = run("SLEPc shift-invert, PETSc's LU", SLEPC, **job, **lanczos, factors="petsc")
    ours = ours_checked(exact, 1.1 * (peer.values[:100] - exact), **job)
    mumps = run("SLEPc shift-invert, MUMPS", SLEPC, **job, **lanczos, factors="amf")
    other = tuned(
        "SLEPc LOBPCG, GAMG",
        SLEPC,
        exact,
        1.1 * (peer.values[:100] - exact),
        RESIDUALS[1:],
        **job,
        solver="lobpcg",
        limit=peer.seconds,
    )
    table("Square, P2 on 256^2 boxes, 100 values", ours, peer, mumps, other)


def multilevel():
    job, exact = {"problem": "square", "count": 6, "degree": 1}, known("square", 6)
    peer = run(
        "SLEPc shift-invert, MUMPS",
        SLEPC,
        **job,
        cells=1024,
        solver="shift-invert",
        tol=1e-5,
        extra=2,
        factors="amf",
    )
    allowed = 1.1 * (peer.values[:6] - exact)
    davidson = tuned(
        "SLEPc Davidson, GAMG",
        SLEPC,
        exact,
        allowed,
        RESIDUALS[2:],
        **job,
        cells=1024,
        solver="gd",
        limit=peer.seconds,
    )
    jobs = (
        functools.partial(
            ours_checked,
            exact,
            allowed * 4 ** (5 - n),
            f"multilevel, {32 * 2**n}^2 boxes",
            **job,
            cells=32,
            method="multilevel",
            refinements=n,
        )
        for n in (5, 4)
    )
    ours, quarter = in_turn(5, *jobs)
    table("Square, P1 on 1024^2 boxes, 6 values", ours, peer, davidson, quarter)


def start_up():
    results = []
    with tempfile.TemporaryDirectory() as cache:
        for words in (["--help"], ["solve", "lshape"]):
            began = time.perf_counter()
            subprocess.run(
                ["env", f"FEM_EIG_CACHE={cache}", sys.executable, "-m", "fem_eig", *words],
                capture_output=True,
                check=True,
            )
            results.append(f"`fem-eig {' '.join(words)}` {time.perf_counter() - began:.2f} s")
    print(f"\n### Start-up, with an empty form cache\n\n{'; '.join(results)}.")


def plot(path):
    from matplotlib.figure import Figure

    figure = Figure((5.5, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="seconds", ylabel="largest relative error of ten values")
    for problem, rows in CURVES.items():
        seconds, errors, estimates = np.transpose(rows)
        (line,) = axes.loglog(seconds, errors, "o-", label=f"{problem}, true")
        axes.loglog(seconds, estimates, "v--", color=line.get_color(), label=f"{problem}, estimated")
    axes.tick_params(which="minor", labelbottom=False)
    axes.legend()
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


BENCHMARKS = {
    each.__name__: each for each in (main_job, tolerance, accuracy, scaling, many, multilevel, start_up)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}; default: all")
    parser.add_argument("--plot", metavar="FILE", help="draw time against accuracy")
    arguments = parser.parse_args()
    for name in arguments.names or BENCHMARKS:
        BENCHMARKS[name]()
    if arguments.plot:
        plot(arguments.plot)

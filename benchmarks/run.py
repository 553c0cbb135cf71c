"""The benchmark: ourselves and the peers, tuned to the same accuracy, in one run.

    python benchmarks/run.py [NAME ...]

Run it on an idle machine. The default, headline, prints the table of docs/benchmarks.md in about five
minutes on two cores. The others take about 25 minutes together, and 8 GB.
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
from pathlib import Path

import numpy as np
from harness import heading, meets, run, tuned

from fem_eig import gallery

OURS, SLEPC, TWO_GRID = "with_fem_eig.solve", "with_slepc.solve", "with_two_grid.solve"
RESIDUALS = [{"tol": tol} for tol in (3e-5, 1e-5, 3e-6, 1e-6, 1e-7, 1e-8)]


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


def ours_checked(exact, allowed, name="fem_eig", target=OURS, **arguments):
    result = run(name, target, **arguments)
    assert meets(result, exact, allowed), f"we missed the accuracy: {result}"
    result.note = ", ".join(f"{key} {result.extras[key]}" for key in ("degree", "dofs", "sweeps"))
    return result


def allowance(problem, count, **space):
    """The exact values, and 1.1 times the errors of the space's own, found by sweeping to a standstill."""
    exact = known(problem, count)
    return exact, 1.1 * (run("", OURS, problem=problem, count=count, sweeps=12, **space).values - exact)


def headline_rows(work, ours, *peers):
    for each in (ours, *peers):
        figures = f"{each.seconds:.2f} | {each.seconds / ours.seconds:.1f} | {each.megabytes:.0f}"
        print(
            f"| {work if each is ours else ''} | {each.name} | {figures if each.values else '- | - | -'} | "
            f"{each.note} |",
            flush=True,
        )


def race(rounds, ours, peer):
    """Both medians. The run that tuned the peer counts as its first."""
    runs = itertools.chain([peer], iter(peer.again, None))
    return in_turn(rounds, ours, functools.partial(next, runs)) if peer.values else (ours(), peer)


def headline():
    """Each peer starts from the cheapest setting that was accurate enough in trials, and moves on if not."""
    # Small runs, to fill the form cache.
    run("", TWO_GRID, problem="box3d", cells=8, count=1, steps=1)
    run("", SLEPC, problem="box3d", cells=2, degree=7, count=1, solver="shift-invert", tol=1e-4)
    heading("work", "solver", "seconds", "ratio", "MB", "setting")
    exact, allowed = allowance("box3d", 10, cells=32, degree=2)
    for count, ranks in ((10, 1), (10, 2), (1, 1)):
        job = {"problem": "box3d", "count": count, "ranks": ranks, "cells": 32}
        goal = exact[:count], allowed[:count]
        expert = tuned("two-grid script", TWO_GRID, *goal, [{"steps": n} for n in (6, 7, 8)], **job)
        results = race(3, functools.partial(ours_checked, *goal, **job, degree=2), expert)
        if ranks == 1:
            ladder = RESIDUALS[count == 1 :]
            results = *results, tuned("plain SLEPc", SLEPC, *goal, ladder, **job, degree=2, solver="lobpcg")
        values = "10 values" if count > 1 else "1 value"
        headline_rows(f"Example 1, P2 on 32^3 boxes, {values}, {ranks} rank{'s' * (ranks > 1)}", *results)

    job, goal = {"problem": "box3d", "count": 10}, (exact, 1e-6 * exact)
    meshes = [{"cells": cells, "degree": 7} for cells in ([5, 3, 3], [6, 3, 3], [4, 4, 4])]
    peer = tuned("SLEPc, mesh by hand", SLEPC, *goal, meshes, **job, solver="shift-invert", tol=1e-4, extra=1)
    ours = functools.partial(ours_checked, *goal, **job, tol=1e-6)
    headline_rows("Example 1, 10 values to 1e-6", *race(3, ours, peer))

    if find_spec("ngsolve"):
        goal = (exact := known("lshape", 10)), 1e-8 * exact
        meshes = [{"degree": p, "layers": n, "size": 0.5, "ratio": 0.25} for p, n in ((8, 8), (8, 9), (9, 9))]
        peer = tuned("NGSolve, hp mesh by hand", "with_ngsolve.lshape", *goal, meshes, count=10)
        ours = functools.partial(ours_checked, *goal, problem="lshape", count=10, tol=1e-8)
        headline_rows("L-shape, 10 values to 1e-8", *race(5, ours, peer))
        solid_rows()


def solids():
    heading("work", "solver", "seconds", "ratio", "MB", "setting")
    solid_rows()


def solid_rows():
    """A singular edge, and a curved CAD part that comes with gmsh, against NGSolve."""
    exact, path = known("lshape", 3) + np.pi**2, str(Path(__file__).parent / "l_prism.geo")
    goal = exact, 1e-5 * exact
    meshes = [{"degree": p, "layers": 4, "size": 0.5, "ratio": 0.25} for p in (5, 6)]
    peer = tuned("NGSolve, hp mesh by hand", "with_ngsolve.l_prism", *goal, meshes, count=3)
    ours = functools.partial(ours_checked, *goal, target="with_fem_eig.part", path=path, count=3, tol=1e-5)
    headline_rows("L-shaped prism, 3 values to 1e-5", *race(3, ours, peer))

    job = {"path": str(Path(sys.prefix) / "share/doc/gmsh/examples/boolean/component8.step"), "count": 3}
    exact = np.array(run("", "with_ngsolve.part", **job, degree=6, size=3.9).values)  # No closed form.
    goal, meshes = (exact, 1e-3 * exact), [{"degree": p, "size": 3.9} for p in (4, 5)]
    peer = tuned("NGSolve, mesh by hand", "with_ngsolve.part", *goal, meshes, **job)
    ours = functools.partial(ours_checked, *goal, target="with_fem_eig.part", **job, tol=1e-3)
    headline_rows("A STEP part, 3 values to 1e-3", *race(3, ours, peer))


def other_peers():
    job = {"problem": "box3d", "count": 10, "cells": 32, "degree": 2}
    goal = allowance(**job)
    peers = [
        tuned("SLEPc Davidson, GAMG", SLEPC, *goal, RESIDUALS[3:], **job, solver="gd", limit=60),
        tuned("SLEPc shift-invert", SLEPC, *goal, [{"tol": 1e-4, "extra": 2}], **job, solver="shift-invert"),
    ]
    for name, module, steps in (("NGSolve", "ngsolve", (20, 30, 45)), ("scikit-fem", "skfem", (17, 20, 30))):
        if find_spec(module):
            ladder, target = [{"steps": n} for n in steps], f"with_{module}.box3d"
            peers.append(tuned(f"{name} LOBPCG", target, *goal, ladder, cells=32, count=10, limit=60))
    table("Example 1, P2 on 32^3 boxes, 10 values", ours_checked(*goal, **job, repeats=2), *peers)


def accuracy():
    print("\n### Time against accuracy, 10 values\n")
    heading("problem", "tol", "true error", "estimate", "dofs", "s")
    for problem, digits in (("lshape", (3, 5, 7, 9, 11)), ("box3d", (2, 4, 6, 8))):
        exact = known(problem, 10)
        for tol in (10.0**-n for n in digits):
            result = ours_checked(exact, tol * exact, problem=problem, count=10, tol=tol)
            error, estimate = np.abs(result.values / exact - 1).max(), (result.extras["errors"] / exact).max()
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


BENCHMARKS = {
    each.__name__: each
    for each in (headline, solids, other_peers, accuracy, scaling, many, multilevel, start_up)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}; default: headline"
    )
    arguments = parser.parse_args()
    for name in arguments.names or ["headline"]:
        BENCHMARKS[name]()

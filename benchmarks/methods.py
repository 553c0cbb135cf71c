"""Which method to pick for what: time and error of each on a few kinds of problem, as Markdown tables.

    python benchmarks/methods.py

Times run from before the mesh is built to the result, less the compiling of forms. The error is the
worst relative one, against the exact eigenvalues.
"""

import argparse
import itertools

import numpy as np
from mpi4py import MPI

import fem_eig
from fem_eig import Problem, box, methods


def lowest_sums(count, *lengths):
    squares = [(np.pi * np.arange(1, count + 1) / length) ** 2 for length in lengths]
    return np.sort([sum(each) for each in itertools.product(*squares)])[:count]


def square(cells):
    return Problem(box([[0, 1]] * 2, cells))


def example1(cells):
    diffusion = [["x^2", 0, 0], [0, "y^2", 0], [0, 0, "z^2"]]
    return Problem(box([[1, 3], [1, 2], [1, 2]], cells), diffusion)


def lshape(size):
    return Problem(fem_eig.polygon([[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]], size=size))


def call(function, **options):
    """The call's text, and the call."""
    arguments = ", ".join(f"{name}={value!r}" for name, value in options.items())
    return f"`{function.__name__}({arguments})`", lambda problem, count: function(problem, count, **options)


LINEAR = {"degree": 1, "refinements": 4}
TO_TOL = call(fem_eig.solve, tol=1e-6)
STUDIES = [
    (
        "The square, six values, 32 cells a side at first",
        lambda: square(32),
        lowest_sums(6, 1, 1),
        [
            *(
                call(f, **LINEAR)
                for f in (methods.multilevel, methods.two_grid, methods.local, methods.direct)
            ),
            call(methods.two_grid, **LINEAR, sweeps=1),
            call(methods.extrapolation),
            TO_TOL,
        ],
    ),
    (
        "Example 1 of Dai, Shen and Zhou in 3-D, four values, 12 cells a side",
        lambda: example1(12),
        0.75 + lowest_sums(4, np.log(3), np.log(2), np.log(2)),
        [
            *(call(f) for f in (methods.local, methods.multilevel, methods.two_grid, methods.direct)),
            call(methods.local, sweeps=1),
            call(methods.extrapolation),
        ],
    ),
    (
        "The L-shape, one value, cells of size 0.1",
        lambda: lshape(0.1),
        np.array([9.63972384402195]),
        [
            call(methods.local, refinements=2),
            call(methods.defect, refinements=1),
            call(methods.defect, refinements=1, levels=10),
            call(methods.defect, refinements=1, levels=10, sweeps=1),
            TO_TOL,
        ],
    ),
]


def main():
    argparse.ArgumentParser(description=__doc__.splitlines()[0]).parse_args()
    for title, make, exact, calls in STUDIES:
        lines = [f"\n{title}:\n", "| call | dofs | seconds | error |", "|---|--:|--:|--:|"]
        for text, run in calls:
            spectrum = run(make(), len(exact))
            seconds = spectrum.seconds["total"] - spectrum.seconds.get("compile", 0)
            error = np.abs(spectrum.values / exact - 1).max()
            lines.append(f"| {text} | {spectrum.dofs:,} | {seconds:.2f} | {error:.1e} |")
        if MPI.COMM_WORLD.rank == 0:
            print("\n".join(lines), flush=True)


if __name__ == "__main__":
    main()

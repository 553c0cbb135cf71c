"""Splitting extrapolation on the unit cube and square: order 4 from solves of order 2.

With as many ranks as solves (4 for the cube, 7 for the square with slabs), all run side by side.

    mpirun -n 4 python demos/extrapolation.py
"""

import argparse

import numpy as np

import fem_eig
from fem_eig.methods import extrapolation


def study(title, dim, squares, meshes, slabs=1):
    """Print the worst relative errors among the eigenvalues pi^2 times `squares`."""
    exact = np.pi**2 * np.array(squares)
    lines = [
        f"\n{title}",
        f"{'cells':>6}{'largest solve':>15}{'first mesh':>12}{'combined':>11}{'estimate':>11}",
    ]
    for cells in meshes:
        problem = fem_eig.Problem(fem_eig.box([[0, 1]] * dim, cells))
        spectrum = extrapolation(problem, len(exact), slabs=slabs)
        errors = [spectrum.history[0]["values"] - exact, spectrum.values - exact, spectrum.errors]
        first, combined, estimate = np.abs(errors / exact).max(axis=1)
        lines.append(f"{cells:6}{spectrum.dofs:15}{first:12.2e}{combined:11.2e}{estimate:11.2e}")
    if problem.domain.comm.rank == 0:
        print("\n".join(lines), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="only the coarsest meshes")
    levels = 2 if parser.parse_args().small else 4
    study("The cube's first eigenvalue", 3, [3], [4, 8, 16, 32][:levels])
    study(
        "The square's first six, with three slabs each way",
        2,
        [2, 5, 5, 8, 10, 10],
        [12, 24, 48, 96][:levels],
        3,
    )


if __name__ == "__main__":
    main()

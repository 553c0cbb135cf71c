"""One cannot hear the shape of a drum: the two of Gordon, Webb and Wolpert have the same eigenvalues."""

import argparse

import numpy as np

import fem_eig

DRUMS = (
    [[1, -3], [3, -1], [3, 1], [-1, 1], [-1, 3], [-3, 1], [-1, -1], [1, -1]],
    [[1, 1], [-1, 1], [-1, 3], [-3, 3], [-3, 1], [1, -3], [1, -1], [3, -1]],
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="six values to five digits")
count, tol = (6, 1e-5) if parser.parse_args().small else (25, 1e-9)

problems = [fem_eig.Problem(fem_eig.polygon(vertices)) for vertices in DRUMS]
a, b = (fem_eig.solve(problem, count, tol=tol) for problem in problems)

if problems[0].domain.comm.rank == 0:
    print(" k  first drum       second drum      difference  error bars")
    for k, (one, other, bars) in enumerate(zip(a.values, b.values, a.errors + b.errors), 1):
        print(f"{k:2}  {one:<15.10f}  {other:<15.10f}  {abs(one - other):<10.1e}  {bars:.1e}")
    print(f"They agree within their error bars: {np.all(np.abs(a.values - b.values) <= a.errors + b.errors)}")

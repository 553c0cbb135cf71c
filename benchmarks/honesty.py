"""Estimated over true error, across the tests' seeded family of problems with known answers.

python benchmarks/honesty.py [SEEDS]
"""

import sys
from pathlib import Path

import numpy as np
from harness import heading

import fem_eig

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import family

seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 10
ratios, runs = {1: [], 2: [], 3: []}, {1: [], 2: [], 3: []}
for maker, dim in family.KINDS:
    # Seeds that played no part in choosing the safety factors.
    for seed in range(1000, 1000 + (seeds if dim < 3 else seeds // 3)):
        problem, exact, tol = family.member(maker, dim, seed)
        spectrum = fem_eig.solve(problem, len(exact), tol=tol, progress=False)
        errors = np.abs(spectrum.values - exact)
        above_rounding = errors > 1e-13 * np.abs(exact).max()
        ratios[dim] += list(spectrum.errors[above_rounding] / errors[above_rounding])
        runs[dim].append(spectrum.converged)

heading("dimension", "problems", "converged", "eigenvalues", "least", "median", "90 % below", "largest")
for dim, each in ratios.items():
    spread = " | ".join(f"{ratio:.3g}" for ratio in np.percentile(each, [0, 50, 90, 100]))
    print(f"| {dim} | {len(runs[dim])} | {sum(runs[dim])} | {len(each)} | {spread} |")

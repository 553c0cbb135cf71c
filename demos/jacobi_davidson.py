"""Two-level Jacobi-Davidson (Liang, Wang and Xu 2024): the iteration count does not grow.

At a fixed ratio of overlap to subdomain size, first refine the fine mesh three times; then go from
16 to 256 subdomains, with the coarse mesh refined to match. The Laplacian on the unit square has
Crouzeix-Raviart elements, and the clamped plate Morley's.

    mpirun -n 2 python demos/jacobi_davidson.py
"""

import argparse

import numpy as np

import fem_eig
from fem_eig import methods

KINDS = {"crouzeix-raviart": "membrane", "morley": "plate"}
ROW = "{:<10}  {:<16}  {:>6}  {:>11}  {:>10}  {:>7}  {:>10}  {:>12}"

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--small", action="store_true", help="one eigenvalue, on coarser meshes")
small = parser.parse_args().small
count, cells = (1, 4) if small else (6, 8)
overlap = 2 / cells  # Half a coarse cell, so that every fine mesh has whole layers for it.


def show(domain, *row):
    if domain.comm.rank == 0:
        print(ROW.format(*row), flush=True)


def run(study, element, cells, refinements, subdomains):
    problem = fem_eig.Problem(fem_eig.box([[0, 1], [0, 1]], cells), kind=KINDS[element])
    space = {"element": element, "refinements": refinements}
    spectrum = methods.jacobi_davidson(problem, count, subdomains=subdomains, overlap=overlap, **space)
    difference = np.abs(spectrum.values / methods.direct(problem, count, **space).values - 1).max()
    iterations = spectrum.history[-1]["sweeps"]
    show(
        problem.domain,
        study,
        element,
        cells,
        refinements,
        subdomains,
        spectrum.dofs,
        iterations,
        f"{difference:.1e}",
    )


show(
    fem_eig.box([[0, 1]]),
    "varying",
    "element",
    "coarse",
    "refinements",
    "subdomains",
    "dofs",
    "iterations",
    "off direct by",
)
for element in KINDS:
    for refinements in (1, 2, 3, 4):
        run("mesh", element, cells, refinements, 16)
    for factor in (1, 2, 4):
        run("subdomains", element, cells * factor, 1 if small else 2, 16 * factor**2)

"""Chladni figures: sand on a vibrating free plate gathers on the lines where the mode is zero.

A free plate's first three eigenvalues are zero: it can rise and tilt without bending. The others
are the squares of its angular frequencies.

    mpirun -n 2 python demos/chladni.py --picture chladni.png
"""

import argparse

import numpy as np

import fem_eig

RIGID = 3
SHAPES = {"square": lambda: fem_eig.box([[-1, 1], [-1, 1]]), "disk": fem_eig.ball}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--shape", choices=SHAPES, default="square")
parser.add_argument("--poisson", type=float, default=0.3, help="Poisson's ratio")
parser.add_argument("--picture", default="chladni.png", help="the file to draw in")
parser.add_argument("--small", action="store_true", help="six modes, not twenty")
arguments = parser.parse_args()

problem = fem_eig.Problem(SHAPES[arguments.shape](), kind="plate", boundary="free", poisson=arguments.poisson)
spectrum = fem_eig.solve(problem, 6 if arguments.small else 20)
spectrum.plot(path=arguments.picture)

if problem.domain.comm.rank == 0:
    values, errors = spectrum.values[RIGID:], spectrum.errors[RIGID:]
    print("mode    eigenvalue    error  frequency ratio")
    for number, row in enumerate(zip(values, errors, np.sqrt(values / values[0])), RIGID + 1):
        print("{:>4}  {:>12.5f}  {:.1e}  {:>15.5f}".format(number, *row))
    print(f"The black lines in {arguments.picture} are where the sand gathers.")

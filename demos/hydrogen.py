"""The hydrogen atom in three dimensions, with its nucleus at no special point of the mesh."""

import argparse

import fem_eig

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="the ground state to three digits")
parser.add_argument("--plot", metavar="FILE", help="draw the orbitals")
arguments = parser.parse_args()
reach, count, tol = (10, 1, 3e-3) if arguments.small else (30, 5, 1e-4)

nucleus = "-1 / sqrt((x - 0.3)^2 + (y + 0.2)^2 + (z - 0.1)^2)"
problem = fem_eig.Problem(fem_eig.box([[-reach, reach]] * 3), diffusion=0.5, potential=nucleus)
spectrum = fem_eig.solve(problem, count, tol=tol)
if arguments.plot:
    spectrum.plot(path=arguments.plot)

if problem.domain.comm.rank == 0:
    print(spectrum)
    print("In free space the levels are -1 / (2 n^2), each n^2 times.")

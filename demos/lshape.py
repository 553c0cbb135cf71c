"""Ten eigenvalues of the L-shaped drum to nine digits, and the steps that led there."""

import argparse

import fem_eig

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="five digits")
parser.add_argument("--plot", metavar="FILE", help="draw the modes")
arguments = parser.parse_args()

problem = fem_eig.Problem(fem_eig.polygon([[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]]))
spectrum = fem_eig.solve(problem, count=10, tol=1e-5 if arguments.small else 1e-9)
if arguments.plot:
    spectrum.plot(path=arguments.plot)

if problem.domain.comm.rank == 0:
    for step in spectrum.history:
        print(
            f"degree {step['degree']}, {step['dofs']:6} dofs: "
            f"{step['values'][0]:.12f} +- {step['errors'][0]:.1e}"
        )
    print(spectrum)

"""Tables 1 to 3 of Lin, Cao and Liu (2021), and the same scheme at the corner of the L-shape.

python demos/defect.py [--as-in-text]
"""

import argparse

import fem_eig
from fem_eig.methods import defect

LSHAPE = [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]]
LSHAPE_VALUE = 9.63972384402195


def radial_table(potential, depths, shifted):
    names = ["coarse", "two-grid", *(f"region {i}" for i in range(1, 5))]
    lines = [
        f"\nV = {potential}, for l = 0 and then l = 1",
        " cells  fine" + "".join(f"{n:>13}" for n in names),
    ]
    for momentum in (0, 1):
        radius = 40 if (potential, momentum) == ("-1/r", 1) else 15
        for depth in depths:
            problem = fem_eig.Problem(fem_eig.radial(radius, momentum, 2**depth), 0.5, potential)
            steps = defect(
                problem, 1, degree=1, refinements=depth, sweeps=1, shifted=shifted, shift=-1
            ).history
            lines.append(
                f"{2**depth:6}{4**depth:6}" + "".join(f"{step['values'][0]:13.8f}" for step in steps)
            )
    return lines


def lshape_table(problem, refinements, levels):
    steps = defect(problem, 1, coarse_degree=2, refinements=refinements, levels=levels, sweeps=1).history[1:]
    lines = ["\nThe L-shape's first eigenvalue, quadratic elements", "region    dofs      error"]
    return lines + [f"{i:6}{s['dofs']:8}{s['values'][0] - LSHAPE_VALUE:11.2e}" for i, s in enumerate(steps)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="only the coarsest meshes")
    parser.add_argument("--as-in-text", action="store_true", help="step 2 unshifted, unlike the tables")
    arguments = parser.parse_args()
    lines = []
    for potential in ("-1/r", "r^2/2", "r"):
        lines += radial_table(potential, [2] if arguments.small else [2, 3, 4, 5], not arguments.as_in_text)
    problem = fem_eig.Problem(fem_eig.polygon(LSHAPE, size=0.25))
    lines += lshape_table(problem, *((1, 4) if arguments.small else (3, 7)))
    if problem.domain.comm.rank == 0:
        print("\n".join(lines))


if __name__ == "__main__":
    main()

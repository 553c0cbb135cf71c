"""Algorithms I-I, I-II and II-II of Dai, Shen and Zhou (2008), compared as in their figures 6 and 8.

Each solves one eigenproblem and corrects it once on two slabs. I-I and II-II keep the degree and refine
the mesh twice; I-II raises the degree on the same mesh. The meshes here are uniform; the paper's are
adapted. The two-grid scheme, whose correction is one global solve, is shown beside them.

    mpirun -n 2 python demos/two_grid.py --plot comparison.png
"""

import argparse

import numpy as np

import fem_eig
from fem_eig.methods import algorithm_c, two_grid

VARIANTS = {
    "I-I": ({"degree": 1, "refinements": 2}, [4, 8, 12]),
    "I-II": ({"degree": 2}, [4, 8, 12, 16, 24]),
    "II-II": ({"degree": 2, "coarse_degree": 2, "refinements": 2}, [4, 8]),
    "two-grid": ({"degree": 2}, [4, 8, 12, 16, 24]),
}
EXAMPLES = {
    "Example 1": (
        [[1, 3], [1, 2], [1, 2]],
        {"diffusion": [["x^2", 0, 0], [0, "y^2", 0], [0, 0, "z^2"]]},
        0.75 + np.pi**2 * (1 / np.log(3) ** 2 + 2 / np.log(2) ** 2),
    ),
    "Example 2": ([[-5.5, 5.5]] * 3, {"diffusion": 0.5, "potential": "r^2/2"}, 1.5),
}


def run(name, problem):
    """One pass; the local variants use the paper's two halves, with the middle half as the strip."""
    options = VARIANTS[name][0]
    if name == "two-grid":
        return two_grid(problem, 1, sweeps=1, **options)
    low, high = problem.domain.bounds[0]
    middle = (low + high) / 2
    halves = [f"x < {middle}", f"x >= {middle}"]
    return algorithm_c(problem, halves, strip=f"abs(x - {middle}) < {(high - low) / 4}", **options)


def plot(curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 7), layout="constrained")
    for title, row in zip(EXAMPLES, figure.subplots(2, 2)):
        for column, (axes, label) in enumerate(zip(row, ("unknowns", "seconds"))):
            for name in VARIANTS:
                points = np.array(curves[title, name])
                axes.loglog(points[:, column], points[:, 2], "o-", label=name)
            axes.set(title=title, xlabel=label, ylabel="relative error")
            axes.legend()
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="only the coarsest meshes")
    parser.add_argument("--plot", metavar="FILE", help="also draw error against unknowns and against time")
    arguments = parser.parse_args()
    curves = {}
    for title, (ranges, coefficients, exact) in EXAMPLES.items():
        lines = [
            f"\n{title}",
            f"{'':10}{'coarse':>8}{'fine':>9}{'coarse error':>14}{'error':>11}{'seconds':>9}",
        ]
        for name, (_, meshes) in VARIANTS.items():
            for cells in [[4, 3, 3]] if arguments.small else meshes:
                problem = fem_eig.Problem(fem_eig.box(ranges, cells), **coefficients)
                spectrum = run(name, problem)
                first, error = spectrum.history[0], spectrum.values[0] / exact - 1
                seconds = spectrum.seconds["total"] - spectrum.seconds.get("compile", 0)
                curves.setdefault((title, name), []).append((spectrum.dofs, seconds, abs(error)))
                before = first["values"][0] / exact - 1
                lines.append(
                    f"{name:10}{first['dofs']:8}{spectrum.dofs:9}{before:14.2e}{error:11.2e}{seconds:9.2f}"
                )
        if problem.domain.comm.rank == 0:
            print("\n".join(lines), flush=True)
    if arguments.plot and problem.domain.comm.rank == 0:
        plot(curves, arguments.plot)


if __name__ == "__main__":
    main()

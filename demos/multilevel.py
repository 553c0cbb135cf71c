"""Examples 6.1 to 6.3 of Han, Li, Xie and You (2016): one correction on each level, on four subdomains.

mpirun -n 4 python demos/multilevel.py
"""

import argparse

import numpy as np

import fem_eig
from fem_eig.methods import direct, multilevel

QUADRANTS = [f"x {x} 0 and y {y} 0" for x in "<>" for y in "<>"]
LAPLACE = np.pi**2 / 4 * np.array([2, 5, 5, 8, 10, 10])
VARIABLE = {
    "diffusion": [["exp(1 + x^2)", "exp(x*y)"], ["exp(x*y)", "exp(1 + y^2)"]],
    "density": "(1 + x^2)*(1 + y^2)",
}
VARIABLE_VALUES = [17.982932, 33.384973, 38.381968, 47.670103, 66.874113, 68.323961]
# The paper's list skips the fourth of these.
CHECKERBOARD_VALUES = [
    14.4285177722,
    30.4681779484,
    37.8302318752,
    47.2353905186,
    67.7788452799,
    77.2280711362,
]


def solve(cells, levels, coefficients=None, degree=1, overlap=1):
    problem = fem_eig.Problem(fem_eig.box([[-1, 1]] * 2, cells), **(coefficients or {}))
    options = {"degree": degree, "coarse_degree": degree, "refinements": levels, "overlap": overlap}
    return multilevel(problem, 6, subdomains=QUADRANTS, sweeps=1, **options)


def show(text):
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def table(title, dofs, errors):
    """The errors on each level, and the order between the last two."""
    show(f"\n{title}\n{'dofs':>8}  errors")
    for size, row in zip(dofs, errors):
        show(f"{size:8}" + "".join(f"{error:11.2e}" for error in row))
    show(f"{'order':>8}" + "".join(f"{order:11.2f}" for order in np.log2(errors[-2] / errors[-1])))


def value_table(title, spectrum, exact):
    errors = np.abs([np.subtract(step["values"], exact) for step in spectrum.history])
    table(title, [step["dofs"] for step in spectrum.history], errors)


def energy_error(u, waves):
    """The H1 seminorm of the distance to the exact mode with this many half waves each way."""
    import ufl
    from dolfinx import fem

    msh = u.function_space.mesh
    x, k = ufl.SpatialCoordinate(msh), fem.Constant(msh, waves * np.pi / 2)
    exact, sign = ufl.sin(k * (x[0] + 1)) * ufl.sin(k * (x[1] + 1)), fem.Constant(msh, 1.0)
    form, squares = fem.form(ufl.grad(u - sign * exact) ** 2 * ufl.dx), []
    for sign.value in (1, -1):
        squares.append(msh.comm.allreduce(fem.assemble_scalar(form)))
    return np.sqrt(min(squares))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="fewer levels")
    small = parser.parse_args().small
    levels = 2 if small else 6

    spectra = [solve(8, depth) for depth in range(1, levels + 1)]
    value_table("Example 6.1, table 1: the first six eigenvalues", spectra[-1], LAPLACE)
    errors = np.array([[energy_error(s.functions[0], 1), energy_error(s.functions[3], 2)] for s in spectra])
    table("Example 6.1, table 2: the first and fourth modes, in energy", [s.dofs for s in spectra], errors)

    finest = 32 if small else 256
    show(f"\nExample 6.1, figure 4: the six errors summed, with {finest} cells a side at the end")
    own = direct(fem_eig.Problem(fem_eig.box([[-1, 1]] * 2, finest)), 6, degree=1).values.sum()
    show(f"{'H':>8}{'overlap':>11}{'error':>11}{'last order':>12}{'above direct':>14}")
    for H, width in [(0.5, 0.0625), (0.5, 0.125), (0.5, 0.25), (0.25, 0.0625), (0.125, 0.0625)]:
        steps = solve(round(2 / H), round(np.log2(finest * H / 2)), overlap=width / H).history
        before, after = (np.sum(step["values"] - LAPLACE) for step in steps[-2:])
        excess = sum(steps[-1]["values"]) - own
        show(f"{H:8}{width:11}{after:11.2e}{np.log2(before / after):12.2f}{excess:14.2e}")

    levels = 2 if small else 4
    value_table("Example 6.2, figure 5", solve(20, levels, VARIABLE), VARIABLE_VALUES)
    checkerboard = solve(16, levels, {"diffusion": "where(x*y > 0, 2, 4)"})
    value_table("Example 6.3, figure 6", checkerboard, CHECKERBOARD_VALUES)
    if not small:
        value_table("Example 6.1 with quadratic elements", solve(8, levels, degree=2), LAPLACE)


if __name__ == "__main__":
    main()

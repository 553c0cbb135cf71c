"""Examples 1 and 2 of Dai, Shen and Zhou (2008) on uniform meshes: P1, algorithm C, and C repeated.

mpirun -n 2 python demos/local_scheme.py --example 1
"""

import argparse

import numpy as np

import fem_eig

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--example", choices=["1", "2"], default="1")
parser.add_argument("--small", action="store_true", help="coarse meshes only")
arguments = parser.parse_args()

if arguments.example == "1":
    ranges, operator = [[1, 3], [1, 2], [1, 2]], {"diffusion": [["x^2", 0, 0], [0, "y^2", 0], [0, 0, "z^2"]]}
    exact = 3 / 4 + np.pi**2 * (1 / np.log(3) ** 2 + 2 / np.log(2) ** 2)
else:
    ranges, operator, exact = [[-5.5, 5.5]] * 3, {"diffusion": 0.5, "potential": "r^2/2"}, 1.5

# The paper's two slabs, and its strip over the middle half.
left, quarter, middle, three_quarters, right = np.linspace(*ranges[0], 5)
slabs, strip = [f"x < {middle}", f"x > {middle}"], f"{quarter} < x < {three_quarters}"

lines = ["cells  P2 dofs   P1 error order  C once   order  repeated order  sweeps"]
previous = None
for cells in (4, 8, 12) if arguments.small else (4, 8, 16, 32):
    problem = fem_eig.Problem(fem_eig.box(ranges, cells), **operator)
    once = fem_eig.methods.algorithm_c(problem, slabs, strip=strip)
    repeated = fem_eig.solve(problem, 1, degree=2)
    errors = np.abs(np.array([once.history[0]["values"][0], once.values[0], repeated.values[0]]) / exact - 1)
    orders = np.log(previous[1] / errors) / np.log(cells / previous[0]) if previous else [np.nan] * 3
    columns = "".join(f"  {error:.2e} {order:5.2f}" for error, order in zip(errors, orders))
    lines.append(f"{cells:5} {repeated.dofs:8} {columns}  {repeated.history[-1]['sweeps']:6}")
    previous = cells, errors

if problem.domain.comm.rank == 0:
    print("\n".join(lines))

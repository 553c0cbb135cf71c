"""The ground state of a Bose-Einstein condensate in a plane trap, by a self-consistent loop.

The Gross-Pitaevskii equation  -Laplace(u) / 2 + (r^2 / 2 + beta u^2) u = mu u,  with the integral of u^2
equal to 1, is linear once the density u^2 is frozen. Each pass solves it with a mix of the last two passes'
densities, each on its own adapted mesh. The chemical potential mu is then checked against SciPy's
collocation for the radial equation, which shares no code with the finite elements.
"""

import numpy as np
import ufl
from mpi4py import MPI
from scipy.integrate import solve_bvp

import fem_eig

BETA = 5.0
RADIUS = 5.0  # The density there is below 1e-9, so the shape of the wall does not matter.


def solve_self_consistently(tol):
    """Return the last pass's result, and the number of passes."""
    square = fem_eig.box([[-RADIUS, RADIUS]] * 2)
    densities, values = [0, 0], []
    while len(values) < 3 or np.ptp(values[-3:]) > tol * values[-1]:
        # The newest density alone would overshoot: the condensate flees from where it just was.
        mix = 0.65 * densities[-1] + 0.35 * densities[-2]
        problem = fem_eig.Problem(square, 0.5, lambda x, mix=mix: ufl.inner(x, x) / 2 + BETA * mix)
        spectrum = fem_eig.solve(problem, count=1, tol=tol)
        densities = [densities[-1], spectrum.functions[0] ** 2]
        values.append(spectrum.values[0])
    return spectrum, len(values)


def solve_radially():
    """Return mu from a boundary-value problem for u, its slope, and the mass within the radius r."""

    def slopes(r, y, mu):
        return [y[1], (r**2 + 2 * BETA * y[0] ** 2 - 2 * mu[0]) * y[0], 2 * np.pi * r * y[0] ** 2]

    def conditions(centre, rim, mu):
        return [centre[1], centre[2], rim[0], rim[2] - 1]

    r = np.linspace(0, RADIUS, 200)
    u = np.exp(-(r**2) / 2) / np.sqrt(np.pi)
    pole = np.diag([0.0, -1.0, 0.0])  # The term -u' / r.
    guess = [u, -r * u, 1 - np.exp(-(r**2))]
    solution = solve_bvp(slopes, conditions, r, guess, [1.5], S=pole, tol=1e-9, max_nodes=10**5)
    assert solution.success
    return solution.p[0]


if __name__ == "__main__":
    spectrum, passes = solve_self_consistently(tol=1e-6)
    mu, radial = spectrum.values[0], solve_radially()
    if MPI.COMM_WORLD.rank == 0:
        print(f"finite elements, {passes} passes: mu = {mu:.8f}")
        print(f"radial collocation:         mu = {radial:.8f}")
        print(f"relative difference: {abs(mu / radial - 1):.1e}")

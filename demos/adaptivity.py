"""Tables 2 and 5 and figure 5 of Dai, Shen and Zhou (2008): algorithm C on adapted meshes.

The error should fall as the number of unknowns to the power -4/3. In everyday use, ask for
`solve(problem, tol=..., indicator="recovery")` instead of stepping by hand.
"""

import argparse
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

import fem_eig
from fem_eig.adaptivity.indicators import INDICATORS, mark_bulk
from fem_eig.discretisation.space import Space
from fem_eig.discretisation.subdomains import cells_in, partition
from fem_eig.geometry.refinement import bisect, rebalance
from fem_eig.methods.local import correct_repeatedly
from fem_eig.methods.single_pass import correct_once
from fem_eig.methods.steps.coarse import coarse_modes, first_operator
from fem_eig.methods.steps.entry import create_spectrum
from fem_eig.runtime.progress import running


def adapted_algorithm_c(problem, subdomains, strip, indicator, most_dofs):
    """The lowest eigenvalue on one adapted mesh after another, up to `most_dofs` P2 unknowns.

    Each history has the P1 value, that of algorithm C, and that of C repeated to convergence.
    "recovery" marks by the P1 mode, and "flux-jump" by the corrected P2 mode.
    """
    operator = first_operator(problem, 2)
    while True:
        with running(problem.domain.comm):
            coarse, parts = coarse_modes(operator, 1, 1, 2), partition(operator, subdomains)
            wide = replace(parts, strip=parts.strip | cells_in(operator, strip))
            fine = correct_once(coarse.lowest(1), Space(operator, 2), wide)
            fine.record(1, sweeps=1)
            repeated, sweeps, reason = correct_repeatedly(coarse, fine.space, parts, 1, None, [])
            repeated.record(1, sweeps)
            spectrum = create_spectrum(repeated, 1, "local", parts, reason=reason)
        yield spectrum
        indicators = INDICATORS[indicator](coarse.lowest(1) if indicator == "recovery" else fine)
        grid = bisect(operator.grid, mark_bulk(operator.grid, indicators[:, 0]), wrap=operator.wrap)
        if grid.index_map(0).size_global + grid.index_map(1).size_global > most_dofs:
            return
        grid = rebalance(grid)
        grid.origin = None
        operator = operator.on(grid)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--indicator", choices=["recovery", "flux-jump"], default="recovery")
parser.add_argument("--small", action="store_true", help="stop at 6,000 unknowns")
parser.add_argument("--plot", metavar="FILE", help="draw figure 5")
arguments = parser.parse_args()
most_dofs = 6_000 if arguments.small else 210_000

EXAMPLES = {
    "example 1 (table 2)": (
        [[1, 3], [1, 2], [1, 2]],
        {"diffusion": [["x^2", 0, 0], [0, "y^2", 0], [0, 0, "z^2"]]},
        3 / 4 + np.pi**2 * (1 / np.log(3) ** 2 + 2 / np.log(2) ** 2),
    ),
    "example 2 (table 5)": ([[-5.5, 5.5]] * 3, {"diffusion": 0.5, "potential": "r^2/2"}, 1.5),
}

figure = Figure(layout="constrained")
axes = figure.add_subplot(xlabel="P2 unknowns", ylabel="relative error")
for name, (ranges, operator, exact) in EXAMPLES.items():
    cubes = fem_eig.box(ranges, size=np.ptp(ranges[0]) / 4)
    problem = fem_eig.Problem(cubes, **operator)
    say = print if problem.domain.comm.rank == 0 else lambda *_, **__: None
    _, quarter, middle, three_quarters, _ = np.linspace(*ranges[0], 5)
    slabs, strip = [f"x < {middle}", f"x > {middle}"], f"{quarter} < x < {three_quarters}"
    say(f"{name}\nP1 dofs  P2 dofs  P1 value    error     C once      error     C repeated  error")
    dofs, errors = [], []
    for spectrum in adapted_algorithm_c(problem, slabs, strip, arguments.indicator, most_dofs):
        values = np.array([step["values"][0] for step in spectrum.history])
        columns = "".join(f"  {value:10.7f}  {abs(value / exact - 1):.2e}" for value in values)
        say(f"{spectrum.history[0]['dofs']:7}  {spectrum.dofs:7}{columns}", flush=True)
        dofs.append(spectrum.dofs)
        errors.append(abs(values[1] / exact - 1))
    later = slice(len(dofs) // 3, None)
    slope = np.polyfit(np.log(dofs[later]), np.log(errors[later]), 1)[0]
    say(f"slope of C once, over the later steps: {slope:.2f}")
    axes.loglog(dofs, errors, "o-", label=name)

axes.loglog(dofs, errors[-1] / 8 * (np.array(dofs) / dofs[-1]) ** (-4 / 3), "k--", label="slope -4/3")
axes.tick_params(which="minor", labelbottom=False)
axes.legend()
if arguments.plot and problem.domain.comm.rank == 0:
    figure.savefig(arguments.plot)

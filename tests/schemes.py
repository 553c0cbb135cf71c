"""Awkward problems for the schemes on nested grids, and the check against SLEPc on the final space."""

import numpy as np
from known import unit_box

import fem_eig
from fem_eig import Problem, box


def user_forms():
    import ufl

    def a(u, v, dx, ds):
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + 2 * u * v * ds("xmax")

    return Problem.from_forms(box([[0, 1]] * 2, 6), a, lambda u, v, dx, ds: u * v * dx, {"xmax": "neumann"})


AWKWARD = {
    "neumann": (lambda: unit_box(2, 6, boundary="neumann", density="1 + exp(x*y)"), 4),
    "negative-robin": (lambda: unit_box(2, 6, boundary={"robin": -8}), 6),
    "steklov": (lambda: unit_box(2, 6, boundary="steklov"), 5),
    "periodic": (lambda: unit_box(2, 6, boundary="periodic"), 4),
    "nanometres": (lambda: Problem(box([[0, 1e-9]] * 2, 6), 6e-39, -1e-19), 3),
    "anisotropic": (lambda: unit_box(2, 6, diffusion=[[1, 0], [0, 1e-4]]), 4),
    "hidden-well": (lambda: hidden_well(), 3),
    "hydrogen": (lambda: Problem(fem_eig.radial(60, 0, 24), 0.5, "-1/r"), 3),
    "triple-values": (lambda: unit_box(3, 3), 7),
    "one-cell": (lambda: unit_box(1, 1), 3),
    "user-forms": (user_forms, 3),
}


def hidden_well():
    """Its lowest mode is bound in a well far narrower than the cells."""
    return Problem(box([[-1, 1]] * 2, 6), potential="-4000*exp(-((x - 0.13)^2 + (y - 0.2)^2)/0.0016)")


def assert_as_good_as_direct(spectrum, problem, degree, refinements):
    """Above the final space's own values by at most a tenth of their error, as one more halving shows it."""
    own, finer = (
        fem_eig.solve(problem, len(spectrum), method="direct", degree=degree, refinements=r).values
        for r in (refinements, refinements + 1)
    )
    rounding = 1e-10 * np.abs(own).max()
    assert spectrum.converged
    assert np.all(spectrum.values >= own - rounding)
    assert np.all(spectrum.values - own <= 0.1 * np.abs(own - finer) + rounding)


def assert_orthonormal(functions):
    import ufl
    from known import integral

    gram = [[integral(u * v * ufl.dx) for u in functions] for v in functions]
    np.testing.assert_allclose(gram, np.eye(len(functions)), atol=1e-9)


def table_rows(output):
    """The numbers in each line of a demo's output that holds nothing else."""
    rows = []
    for line in output.splitlines():
        try:
            rows.append([float(word) for word in line.split()])
        except ValueError:
            continue
    return [row for row in rows if row]

"""The bounds that the coefficients give on any state's error hold against true errors, on coarse spaces."""

import numpy as np
import pytest
from known import LSHAPE, LSHAPE_VALUES, unit_box_values
from scipy.special import ive

from fem_eig import Problem, box, polygon, radial
from fem_eig.adaptivity.resolution import (
    LARGEST_ERROR,
    layer_error,
    measure_resolution,
    refine_until_resolved,
)
from fem_eig.discretisation.space import Space
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.problem.operator import Operator

LINE = [[-20, 20]]
PROBLEMS = {
    "interval": lambda: (Problem(box([[0, 1]], 3)), unit_box_values(1, 9)),
    "square": lambda: (Problem(box([[0, 1]] * 2, 2)), unit_box_values(2, 20)),
    "cube": lambda: (Problem(box([[0, 1]] * 3, 2)), unit_box_values(3, 7)),
    "corner": lambda: (Problem(polygon(LSHAPE, size=1)), LSHAPE_VALUES[:3]),
    "robin": lambda: (Problem(box([[0, 40]], 4), boundary={"xmin": {"robin": -30}}), [-900.0]),
    "robin corner": lambda: (Problem(box([[0, 3]] * 2, 2), boundary={"robin": -10}), [-200.0]),
    "coulomb": lambda: (Problem(radial(300, cells=4), 0.5, "-3 / r"), [-4.5, -1.125]),
    "oscillator": lambda: (Problem(box(LINE, 5), potential="x^2"), [1.0, 3.0, 5.0]),
    # 2 tan(k) = -2 k / sqrt(1e4 - k^2), to first order in k / 100.
    "wall": lambda: (Problem(box([[0, 2]], 4), potential="where(x > 1, 1e4, 0)"), [(np.pi / 1.01) ** 2]),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("degree", [3, 5])
def test_a_resolved_space_has_every_state_within_its_bound(name, degree):
    problem, exact = PROBLEMS[name]()
    operator = Operator(problem, problem.domain.grid(1, 0))
    operator = refine_until_resolved(operator, degree, exact[-1], lambda _: LARGEST_ERROR, 5000)
    resolution = measure_resolution(operator, degree, operator.waves(exact[-1]))
    assert resolution.errors.max() <= LARGEST_ERROR
    values = direct_modes(Space(operator, degree), len(exact)).values[: len(exact)]
    bound = (resolution.errors * resolution.wavenumbers**2).max() / resolution.waves.slowness.min()
    assert 0 < (values - exact).max() <= bound


def test_a_thin_dirichlet_strip_needs_no_cells_of_its_own_width():
    problem = Problem(box([[0, 1], [0, 1e-4]], [6, 2]))
    operator, value = Operator(problem, problem.domain.grid(1, 0)), np.pi**2 * (1e8 + 9)
    assert measure_resolution(operator, 5, operator.waves(value)).errors.max() < 1e-5


@pytest.mark.parametrize("degree", [2, 4, 8])
@pytest.mark.parametrize("decay", [3, 10, 40, 300])
def test_the_error_of_a_layer_is_bounded_closely(degree, decay):
    # The slope's parts of degree n and above are what a polynomial of degree n cannot follow.
    n = np.arange(200)
    parts = (2 * n + 1) * ive(n + 0.5, decay / 2) ** 2
    true = parts[degree:].sum() / parts.sum()
    assert true <= layer_error(np.array(decay), degree) <= 15 * true

import numpy as np
import pytest
from known import example1, rate, unit_box, unit_box_values
from launching import demo
from schemes import AWKWARD, assert_as_good_as_direct, assert_orthonormal, hidden_well

import fem_eig
from fem_eig.methods import two_grid


@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize("name", AWKWARD)
def test_agrees_with_direct(name, shifted):
    make, count = AWKWARD[name]
    refinements = 1 if name == "triple-values" else 2
    spectrum = two_grid(make(), count, degree=1, refinements=refinements, shifted=shifted)
    assert_as_good_as_direct(spectrum, make(), 1, refinements)


@pytest.mark.parallel
def test_the_method_alone_is_enough():
    spectrum = fem_eig.solve(unit_box(2, 8), 3, method="two-grid")
    assert spectrum.method == "two-grid"
    np.testing.assert_allclose(spectrum.values, unit_box_values(2, 3), rtol=2e-3)
    assert_orthonormal(spectrum.functions)


def distance_to_fine_values(cells, **options):
    """Of one sweep from these coarse meshes, to the first value of one fixed fine mesh."""
    fine = fem_eig.solve(unit_box(2, 128), 1, method="direct", degree=1).values[0]
    return [
        two_grid(unit_box(2, n), 1, degree=1, refinements=int(np.log2(128 / n)), sweeps=1, **options).values[
            0
        ]
        - fine
        for n in cells
    ]


@pytest.mark.parametrize(("shifted", "order"), [(False, 4), (True, 8)])
def test_one_sweep_has_its_order_in_the_coarse_size(shifted, order):
    """Shifting scales the mode's error by the coarse value's, H^2, and the value feels the square."""
    cells = np.array([8, 16, 32])
    assert rate(1 / cells, distance_to_fine_values(cells, shifted=shifted)) == pytest.approx(order, abs=0.5)


def test_one_sweep_that_misses_a_mode_says_so():
    with pytest.warns(fem_eig.AccuracyWarning, match="too coarse"):
        spectrum = two_grid(hidden_well(), 3, degree=1, refinements=2, sweeps=1)
    assert not spectrum.converged


def test_shifted_must_be_a_switch():
    with pytest.raises(fem_eig.InputError, match="shifted"):
        two_grid(unit_box(1), shifted=2.5)


@pytest.mark.parametrize(("degree", "order"), [(1, 2), (2, 4)], ids=["I-I", "II-II"])
def test_local_variants_have_the_order_of_their_elements(degree, order):
    cells = np.array([4, 8, 16])
    options = {"degree": degree, "coarse_degree": degree, "refinements": 2, "sweeps": 1}
    halves = ["x < 0.5", "x >= 0.5"]
    errors = np.array(
        [
            fem_eig.solve(unit_box(2, n), 1, subdomains=halves, **options).values[0] - 2 * np.pi**2
            for n in cells
        ]
    )
    assert rate(1 / cells, errors) == pytest.approx(order, abs=0.35)
    own = fem_eig.solve(unit_box(2, 64), 1, method="direct", degree=degree).values[0] - 2 * np.pi**2
    assert own < errors[-1] < 2 * own


@pytest.mark.parametrize("degree", [1, 2], ids=["I-I", "II-II"])
def test_local_variants_repeated_agree_with_direct(degree):
    problem = unit_box(2, 6, diffusion="1 + x^2")
    spectrum = fem_eig.solve(problem, 4, degree=degree, coarse_degree=degree, refinements=2, subdomains=3)
    assert_as_good_as_direct(spectrum, problem, degree, 2)


def test_three_dimensions_from_linear_to_quadratic():
    assert_as_good_as_direct(fem_eig.solve(example1(3), 2, method="two-grid"), example1(3), 2, 0)


def test_demo_ranks_the_variants_as_the_paper_does():
    rows = [line.split() for line in demo("two_grid.py", "--small").splitlines()]
    errors = {name: [float(row[4]) for row in rows if row[:1] == [name]] for name in ("I-I", "I-II", "II-II")}
    assert len(errors["I-II"]) == 2
    for linear, mixed, quadratic in zip(*errors.values()):
        assert quadratic < min(linear, mixed)

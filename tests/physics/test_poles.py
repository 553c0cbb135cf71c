"""Poles and degenerate diffusion: measured exponents, refusals, warnings and honest bars."""

import numpy as np
import pytest
from known import assert_meets, unit_box
from scipy import special

from fem_eig import AccuracyWarning, InputError, InputWarning, Problem, box, solve
from fem_eig.problem.operator import Operator

BESSEL = special.jn_zeros(0, 2)


@pytest.mark.parametrize(
    ("arguments", "exponent"),
    [
        ({"potential": "-0.24 / x^2"}, 0.1),  # sqrt(1/4 + sigma)
        ({"potential": "0.39 / x^2"}, 0.8),
        ({"diffusion": "x^0.4"}, 0.3),  # (1 - m) / 2
        ({"potential": "x^-0.8", "boundary": "neumann"}, 0.6),  # (2 - a) / 2, from quadrature
        ({"diffusion": "x", "boundary": {"xmin": "neumann"}}, np.inf),
    ],
)
def test_exponents_are_measured(arguments, exponent):
    problem = Problem(box([[0, 1]], 8), **arguments)
    assert Operator(problem, problem.domain.grid(1, 0)).singularities.in_cells.min() == pytest.approx(
        exponent, 0.01
    )


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{"tol": 1e-4}, {"degree": 3}])
def test_hardys_inequality_counts_the_diffusions_weight(options):
    with pytest.raises(InputError, match="no lowest eigenvalue"):
        solve(unit_box(1, diffusion="x^2", density="x^2", potential=-1.5), 1, **options)


def test_a_pole_within_hardys_inequality_is_solved():
    # With u = v / x this is -v'' - 0.1875 v / x^2, whose order is 1/4.
    problem = unit_box(1, diffusion="x^2", density="x^2", potential=-0.1875, boundary={"xmin": "neumann"})
    assert_meets(solve(problem, 1, tol=1e-6), [2.7808877239949776**2], 1e-6)


def test_the_critical_pole_ends_short_with_an_honest_bar():
    with pytest.warns(AccuracyWarning, match="singularity"):
        spectrum = solve(unit_box(1, potential="-0.25 / x^2"), 2, tol=1e-6)
    assert np.all(np.abs(spectrum.values - BESSEL**2) <= spectrum.errors)


def test_a_dirichlet_end_without_diffusion_warns_and_keeps_its_bar_honest():
    with pytest.warns(AccuracyWarning), pytest.warns(InputWarning, match="neumann"):
        spectrum = solve(unit_box(1, diffusion="x"), 2, tol=1e-3)
    assert np.all(np.abs(spectrum.values - BESSEL**2 / 4) <= spectrum.errors)
    assert_meets(
        solve(unit_box(1, diffusion="x", boundary={"xmin": "neumann"}), 2, tol=1e-9), BESSEL**2 / 4, 1e-9
    )


@pytest.mark.parallel
def test_a_cusp_away_from_the_origin_has_the_digits_that_it_has_at_it():
    # Only at the origin can cells shrink until plain quadrature is enough.
    at, away = (Problem(box([[a - 0.3, a + 0.7]]), potential=f"-10 / sqrt(abs(x - {a}))") for a in (0, 0.3))
    assert_meets(solve(away, 2, tol=1e-7), solve(at, 2, tol=1e-9).values, 1e-7)


def test_the_tangent_has_poles():
    well = Problem(box([[-np.pi / 2, np.pi / 2]]), potential="-0.16 * tan(x)^2")
    assert_meets(solve(well, 2, tol=1e-4), (np.arange(2) + 0.8) ** 2 + 0.16, 1e-4)


def test_polar_coordinates():
    sides = {"xmin": "neumann", "ymin": "periodic", "ymax": "periodic"}
    drum = Problem(box([[0, 1], [0, 2 * np.pi]]), [["x", 0], [0, "1 / x"]], density="x", boundary=sides)
    assert_meets(solve(drum, 2), [BESSEL[0] ** 2, special.jn_zeros(1, 1)[0] ** 2], 1e-5)


def test_a_steep_wall_along_a_side():
    lennard_jones = "400 * (1 / x^12 - 2 / x^6)"
    level = solve(Problem(box([[0.5, 4]]), potential=lennard_jones), 1, tol=1e-10).values
    assert_meets(
        solve(Problem(box([[0, 4], [0, 1]]), potential=lennard_jones), 1, tol=1e-4), level + np.pi**2, 1e-4
    )


def test_a_thin_layer_far_from_the_origin_owns_up_to_the_rounding_of_its_place():
    def layer(centre):
        inside = f"abs(x - {centre}) < 1e-4"
        problem = Problem(
            box([[centre - 1, centre + 1]]), f"where({inside}, 1e-5, 1)", f"where({inside}, -5000, 0)"
        )
        return solve(problem, 1, tol=1e-8)

    near, far = layer(0), layer(70.3)
    assert abs(near.values[0] - far.values[0]) <= near.errors[0] + far.errors[0]

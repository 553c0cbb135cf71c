"""States that the first mesh does not show are found, or the run says that it could not look."""

import numpy as np
import pytest
from family import roots
from known import LSHAPE, LSHAPE_VALUES, assert_meets, string, sums, unit_box, unit_box_values

from fem_eig import AccuracyWarning, Problem, box, polygon, solve
from fem_eig.adaptivity import completeness

THIN_WELL = "where(abs(x - 27) < 0.02, -5000, 0) + where(x > 60, -2980, 0)"


def thin_well_level():
    (k,) = roots(lambda k: k * np.tan(0.02 * k) - np.sqrt(5000 - k**2), 1, 70)
    return k**2 - 5000


@pytest.mark.parallel
def test_a_thin_well_just_below_a_wide_layers_band():
    assert_meets(solve(Problem(box([[0, 100]]), potential=THIN_WELL), 1, tol=1e-7), [thin_well_level()], 1e-7)


def test_a_window_that_only_a_hidden_state_lies_in():
    spectrum = solve(Problem(box([[0, 100]]), potential=THIN_WELL), interval=(-3100, -3000), tol=1e-7)
    assert_meets(spectrum, [thin_well_level()], 1e-7)


def test_edge_states_below_the_band_of_a_deep_half():
    sides = {"xmin": {"robin": -100}}
    problem = Problem(box([[0, 10], [0, 0.5]]), potential="where(x > 5, -5000, 0)", boundary=sides)
    assert_meets(solve(problem, 2, tol=1e-5), -1e4 + string(0.5)[:2], 1e-5)


@pytest.mark.parallel
def test_a_donor_just_below_a_reservoir():
    problem = Problem(box([[-10, 30], [-10, 10]]), potential="where(x > 10, -99, -10 / r)")
    assert_meets(solve(problem, 1, tol=1e-4), [-100], 1e-4)


def test_a_count_that_cuts_a_large_cluster():
    wells = Problem(box([[0, 30]]), potential="where(sin(pi * x) > 0, 1e5, 0)", boundary="periodic")
    (k,) = roots(lambda k: k * np.tan(k / 2) - np.sqrt(1e5 - k**2), 2, 3.14)
    assert_meets(solve(wells, 2, tol=1e-6), [k**2] * 2, 1e-6)


def test_a_budget_too_small_to_look_ends_short_with_a_bar_that_covers_the_hidden_state():
    with pytest.warns(AccuracyWarning, match="may be missing"):
        spectrum = solve(Problem(box([[0, 100]]), potential=THIN_WELL), 1, tol=1e-4, max_dofs=40)
    assert not spectrum.converged
    assert 30 < spectrum.values[0] - thin_well_level() <= spectrum.errors[0]
    assert float(str(spectrum).splitlines()[1].split()[1]) == pytest.approx(spectrum.values[0], rel=0.1)


def test_a_result_is_not_converged_without_room_to_check_it(monkeypatch):
    monkeypatch.setattr("fem_eig.adaptivity.budget.available_bytes", lambda _: 1e5)
    with pytest.warns(AccuracyWarning, match="memory"):
        spectrum = solve(unit_box(2), 1, degree=6, tol=1e-2)
    assert abs(spectrum.values[0] - unit_box_values(2, 1)[0]) <= spectrum.errors[0]


def test_a_deep_tank_is_refined_at_its_surface_only():
    tank = Problem(box([[0, 1], [-200, 0]]), boundary={"default": "neumann", "ymax": "steklov"})
    spectrum = solve(tank, 3)
    assert_meets(spectrum, np.pi * np.arange(3), 1e-5)
    assert spectrum.dofs < 15_000


def test_levels_far_above_a_surface_state():
    # The corrections' shift must be near each level: one below -1e6 would make them far too small.
    problem = Problem(box([[-8, 8]]), potential="400 * x^2", boundary={"xmin": {"robin": -1000}})
    spectrum = solve(problem, 3, tol=1e-7)
    exact = sums(2, 20.0 * (1 + 2 * np.arange(3)))
    assert spectrum.converged and spectrum.values[0] < -9e5
    assert np.all(np.abs(spectrum.values[1:] - exact) <= spectrum.errors[1:])


@pytest.mark.parallel
def test_the_count_is_made_on_a_small_space_if_no_step_can_be_factorised(monkeypatch):
    monkeypatch.setattr(completeness, "_DEAR_SECONDS", 0)
    monkeypatch.setattr(completeness.Completeness, "count", lambda *_: None)
    assert_meets(solve(Problem(polygon(LSHAPE)), 3, tol=1e-8), LSHAPE_VALUES[:3], 1e-8)

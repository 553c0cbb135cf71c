"""Windows of a given space's spectrum, against the closed form for linear elements on a string."""

import numpy as np
import pytest
from known import unit_box

import fem_eig
from fem_eig.discretisation.bending import BendingSpace
from fem_eig.geometry.refinement import bisect
from fem_eig.methods.steps.coarse import first_operator
from fem_eig.methods.steps.reference import direct_modes
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.methods.windows import window_modes
from fem_eig.runtime.progress import running

CELLS = 400
TURNS = np.pi * np.arange(1, CELLS) / CELLS
EXACT = 6 * CELLS**2 * (1 - np.cos(TURNS)) / (2 + np.cos(TURNS))


def solve(potential=0.0, **wanted):
    return fem_eig.solve(unit_box(1, CELLS, potential=potential), degree=1, **wanted).values - potential


@pytest.mark.parametrize("index", [0, 20, pytest.param(250, marks=pytest.mark.parallel), CELLS - 2])
def test_aiming_exactly_at_an_eigenvalue(index):
    nearest = np.sort(np.argsort(np.abs(EXACT - EXACT[index]))[:4])
    assert solve(count=4, near=EXACT[index]) == pytest.approx(EXACT[nearest], rel=1e-10)


def test_an_interval_of_several_slices():
    assert solve(interval=(EXACT[100] - 1, EXACT[220] + 1)) == pytest.approx(EXACT[100:221], rel=1e-10)


def test_levels_that_crowd_far_from_zero_are_told_apart():
    assert solve(1e10, count=3, near=1e10 + EXACT[30]) == pytest.approx(EXACT[29:32], rel=1e-7)


def test_hundreds_of_modes():
    assert solve(count=150, method="direct") == pytest.approx(EXACT[:150], rel=1e-10)


def test_a_plates_window_keeps_its_digits_on_a_graded_mesh():
    plate = fem_eig.Problem(fem_eig.box([[0, 1]] * 2, 3), kind="plate", boundary="free")
    with running(plate.domain.comm):
        operator = first_operator(plate, 2)
        for _ in range(22):
            grid = operator.grid
            operator = operator.on(bisect(grid, (np.abs(grid.corners()).sum(axis=2) == 0).any(axis=1)))
        space = BendingSpace(operator, 4)
        lowest = direct_modes(space, 30).values
        modes, below = window_modes(space, Wanted(2, near=lowest[25]))
    assert below > 0
    assert modes.values == pytest.approx(lowest[below : below + len(modes.values)], rel=1e-12)

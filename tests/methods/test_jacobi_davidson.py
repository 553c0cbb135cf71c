import sys

import numpy as np
import pytest
from known import LSHAPE, unit_box
from launching import demo

import fem_eig
from fem_eig.methods import direct, jacobi_davidson

CR = "crouzeix-raviart"
FREE_PLATE = {"kind": "plate", "boundary": "free", "poisson": 0.3}


def assert_agrees(problem, count, subdomains, **space):
    found = fem_eig.solve(problem, count, method="jacobi-davidson", subdomains=subdomains, **space)
    expected = direct(problem, count, **space).values
    assert found.converged
    assert 0 < found.history[-1]["sweeps"] < 200
    assert found.values == pytest.approx(expected, rel=1e-9, abs=1e-11 * abs(expected[-1]))


@pytest.mark.parametrize(
    ("problem", "element"),
    [
        ({"boundary": "neumann"}, CR),
        pytest.param(FREE_PLATE, "morley", marks=pytest.mark.parallel),
        ({}, "lagrange"),
    ],
)
def test_values_agree_with_the_direct_solve(problem, element):
    assert_agrees(unit_box(2, 4, **problem), 5, 4, element=element, refinements=1)


@pytest.mark.parametrize(
    ("problem", "count", "subdomains", "space"),
    [
        pytest.param(unit_box(3, 3), 3, 8, {"element": CR, "refinements": 1}, id="cut triple"),
        pytest.param(unit_box(2, 6), 4, 1, {"element": CR, "refinements": 2}, id="one subdomain"),
        pytest.param(unit_box(2, 1), 6, 50, {"element": CR, "refinements": 3}, id="two coarse cells"),
        pytest.param(
            unit_box(2, 8, boundary="periodic"), 5, 6, {"element": CR, "refinements": 1}, id="periodic"
        ),
        pytest.param(unit_box(2, 8, boundary={"robin": -3}), 4, 6, {"degree": 2}, id="negative"),
        pytest.param(unit_box(2, 8, boundary="steklov"), 4, 6, {"degree": 2}, id="steklov"),
        pytest.param(unit_box(1, 16), 4, 4, {"degree": 3, "refinements": 1}, id="string"),
        pytest.param(
            fem_eig.Problem(fem_eig.box([[0, 1e-9], [0, 1.001e-9]], 8), diffusion=1e-38),
            6,
            9,
            {"element": CR, "refinements": 1},
            id="clusters in nanometres",
        ),
        pytest.param(
            fem_eig.Problem(fem_eig.polygon(LSHAPE, size=0.3), kind="plate"),
            3,
            8,
            {"refinements": 2},
            id="corner",
        ),
        pytest.param(
            fem_eig.Problem(fem_eig.ball(size=0.3), kind="plate", boundary="simply-supported"),
            3,
            8,
            {"refinements": 1},
            id="disk",
        ),
    ],
)
def test_harder_problems(problem, count, subdomains, space):
    assert_agrees(problem, count, subdomains, **space)


def test_a_mode_that_the_coarse_mesh_cannot_see_is_found():
    well = "-20000 * exp(-((x - 0.31)^2 + (y - 0.19)^2) / 0.0004)"
    assert_agrees(unit_box(2, 4, potential=well), 3, 4, element=CR, refinements=4)


def test_sweeps_fixes_the_number_of_iterations():
    runs = [
        jacobi_davidson(unit_box(2, 4), 2, element=CR, refinements=2, subdomains=4, sweeps=n) for n in (1, 3)
    ]
    assert [run.history[-1]["sweeps"] for run in runs] == [1, 3]
    assert np.all(runs[1].values < runs[0].values)


@pytest.mark.parametrize("overlap", [0, 2, "wide"])
def test_a_wrong_overlap_is_refused(overlap):
    with pytest.raises(fem_eig.InputError, match="overlap"):
        jacobi_davidson(unit_box(2, 4), overlap=overlap)


def test_the_demo_shows_iteration_counts_that_neither_the_mesh_nor_the_subdomains_raise():
    rows = [line.split() for line in demo("jacobi_davidson.py", "--small").splitlines()]
    for element in (CR, "morley"):
        for study, varied, expected in (("mesh", 3, [1, 2, 3, 4]), ("subdomains", 4, [16, 64, 256])):
            chosen = [row for row in rows if row[:2] == [study, element]]
            assert [int(row[varied]) for row in chosen] == expected
            iterations = [int(row[-2]) for row in chosen]
            assert max(iterations) <= 1.3 * iterations[0]
            assert max(float(row[-1]) for row in chosen) < 1e-9


def test_values_blurred_by_a_distant_shift_are_not_called_converged(monkeypatch):
    module = sys.modules[jacobi_davidson.__module__]
    monkeypatch.setattr(module, "with_definite_shift", lambda run, *_: run(-1e16))
    with pytest.warns(fem_eig.AccuracyWarning):
        assert not jacobi_davidson(unit_box(2, 8), 2, subdomains=2).converged

"""The family's references agree with closed forms, and its judge sees each kind of fault."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

import family
import fem_eig
from family import competing, plates, singular
from family.galerkin import Line, appendix_levels, levels

N = np.arange(4.0)
CLOSED_FORMS = {
    "narrow well": (
        Line(-40, 40, [(3.3, "-20e6 / cosh(1000 * d)^2")], marks={3.3: 3e-4}),
        -1e6 * (4 - N) ** 2,
    ),
    "surface state": (Line(0, 10, ends=(-1000, "dirichlet"), marks={0: 1e-3}), [-1e6]),
    "stretching": (Line(1, np.e, diffusion=[(0, "d^2")]), 0.25 + (np.pi * np.arange(1, 41)) ** 2),
    "kink": (
        Line(-20, 20, [(0.3, "abs(d)")], marks={0.3: 1}),
        np.sort(-np.concatenate(special.ai_zeros(2)[:2])),
    ),
    "hydrogen": (Line(0, 200, [(0, "-2 / d")], marks={0: 1}, poles=(0,)), -1 / (N + 1) ** 2),
    "drum": (competing.radial_line(2, 2, [], {}), special.jn_zeros(2, 4) ** 2),
    # The ground state is exp(-|d|^1.2), and the potential has a pole of exponent 0.8.
    "cusp": (
        Line(
            -30, 30, [(0.3, "1 + 1.44 * abs(d)^0.4 - 0.24 * abs(d)^(-0.8)")], marks={0.3: 0.01}, poles=(0.3,)
        ),
        [1],
    ),
    # Travel times and impedances are those of two equal halves of a string of length 2.
    "inclusion": (
        Line(-1, 1e-4, [], [(0, "where(d > 0, 1e-4, 1)")], [(0, "where(d > 0, 1e4, 1)")], marks={0: 1e-4}),
        (np.pi * (N + 1) / 2) ** 2,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_reference_meets_closed_forms_within_its_trust(name):
    line, exact = CLOSED_FORMS[name]
    values, trust = levels(line, len(exact))
    assert np.all(np.abs(values - exact) <= trust)
    assert np.all(trust <= 1e-9 * np.abs(exact))


def test_the_appendix_reference_on_the_l_shape():
    """cos(pi x) and cos(pi y) are its fourth and fifth modes."""
    values, trust = appendix_levels((1, 2), (1, 1), 5)
    assert np.all(np.abs(values[3:] - np.pi**2) <= trust[3:])
    assert trust.max() < 1e-3


def test_a_free_levy_plate_without_contraction_bends_like_a_beam():
    assert plates.levy_values(2, 0, "free", 1) == pytest.approx((np.pi / 2) ** 4, rel=1e-12)


@pytest.mark.parametrize(
    "feature", ["square_well", "pole", "robin_side", "heavy_inclusion", "soft_inclusion"]
)
def test_rivals_have_the_levels_that_they_were_tuned_to(feature):
    line, _, targets = competing.competing_line(np.random.default_rng(1), 2, [getattr(competing, feature)])
    values, _ = levels(line, 15)
    assert 1e-3 <= abs(targets[0] / targets[1] - 1) <= 0.2
    assert all(np.abs(values / target - 1).min() < 2e-4 for target in targets)


def test_the_family_has_a_thousand_members():
    assert sum(family.SIZES.values()) >= 1000


def test_a_member_prints_as_its_problem_file(tmp_path):
    case = family.draw(singular.above_surface_state, 1, 0)
    (tmp_path / "case.toml").write_text(case.as_toml())
    problems = fem_eig.read_problem(tmp_path / "case.toml"), case.problem()
    assert problems[0].options == problems[1].options
    first, second = (fem_eig.methods.direct(problem, 2).values for problem in problems)
    assert first == pytest.approx(second, rel=1e-9)


@pytest.mark.parametrize(
    ("values", "error", "converged", "fault"),
    [
        ([1.0001, 2], 2e-4, True, None),
        ([2, 3], 2e-4, True, "missed mode"),
        ([1], 2e-4, True, "missed mode"),
        ([1.0005, 2], 2e-4, True, "estimate below error"),
        ([1, 2], 1e-2, True, "tolerance not met"),
        ([1, 2], 1e-2, False, "needless short ending"),
    ],
)
def test_the_judge_names_each_fault(values, error, converged, fault):
    case = family.Case({}, np.array([1.0, 2.0]), solve={"tol": 1e-3})
    errors = np.full(len(values), error)
    result = SimpleNamespace(values=np.array(values), errors=errors, converged=converged, reason="")
    assert [line.split(":")[0] for line in case.faults(result)] == ([fault] if fault else [])

"""Named numbers in expressions, in [domain] and in [operator]."""

import math
import warnings

import pytest
from known import assert_meets, comm, string, unit_box

from fem_eig import InputError, InputWarning, Problem, box, read_problem, solve
from fem_eig.problem.parameters import parse_settings

FILE = """
[parameters]
w = 0.5
E = "4 * w"
[domain]
box = [[0, "pi * w"]]
cells = "2 * E"
[operator]
diffusion = "E"
potential = "1E1 * e"
"""


def read(tmp_path, text=FILE, **arguments):
    (tmp_path / "problem.toml").write_text(text)
    return read_problem(tmp_path / "problem.toml", **arguments)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("settings", "w"), [([], 0.5), (["w = 3/4"], 0.75)])
def test_an_override_reaches_later_parameters_the_domain_and_the_operator(tmp_path, settings, w):
    problem = read(tmp_path, parameters=parse_settings(settings))
    assert problem.parameters == {"w": w, "E": 4 * w}
    assert problem.domain.divisions(1) == [8 * w]
    assert_meets(solve(problem, 2, tol=1e-8), 4 * w * string(math.pi * w)[:2] + 10 * math.e, 1e-8)


def test_parameters_reach_matrices_regions_and_robin_sides_under_any_name():
    square, names = box([[0, 1]] * 2, 3), {"lambda": 2, "X": "lambda + 1", "\N{GREEK SMALL LETTER OMEGA}": 5}
    named = Problem(
        square,
        [["lambda", 0], [0, "X + x"]],
        {"default": "\N{GREEK SMALL LETTER OMEGA}\N{SUPERSCRIPT TWO}"},
        boundary={"xmax": {"robin": "X"}},
        parameters=names,
    )
    plain = Problem(square, [[2, 0], [0, "3 + x"]], 25, boundary={"xmax": {"robin": 3}})
    assert solve(named, 2, degree=2).values == pytest.approx(solve(plain, 2, degree=2).values, rel=1e-9)
    assert solve(named, 1, degree=2, subdomains=["x < 1 / X", "x > 1 / X"]).converged
    assert Problem(square, kind="plate", poisson="nu", parameters={"nu": 0.3})._physics.poisson == 0.3


@pytest.mark.parallel
def test_a_capital_e_that_is_no_parameter_is_eulers_number_with_one_warning():
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        spectrum = solve(unit_box(1, diffusion="E"), 1)
    assert ["no parameter is named E" in str(each.message) for each in caught] == [True] * (comm.rank == 0)
    assert_meets(spectrum, [math.e * math.pi**2], 1e-5)


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ("w = 0.5", "pi = 3", "cannot be named pi"),
        ("w = 0.5", "a-b = 3", "cannot name a parameter"),
        ("w = 0.5", 'w = "E"\nv = [1]', "Unknown name|finite number"),
        ("w = 0.5", 'w = "2 * x"', "Unknown name 'x'"),
        ("w = 0.5", "W = 0.5", "letter case matters"),
        ("pi * w", "r", "Unknown name 'r'"),
    ],
)
@pytest.mark.filterwarnings("ignore::fem_eig.InputWarning")
def test_mistakes_in_parameters_are_named(tmp_path, old, new, says):
    with pytest.raises(InputError, match=says):
        read(tmp_path, FILE.replace(old, new))


def test_a_wrong_override_is_refused(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'w'"):
        read(tmp_path, parameters={"W": 1})
    with pytest.raises(InputError, match="name and a value"):
        parse_settings(["w"])

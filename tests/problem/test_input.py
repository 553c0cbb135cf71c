"""Expressions, problem files as people type them, and refusals."""

import contextlib
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from known import comm, unit_box

from fem_eig import InputError, Problem, box, radial, read_problem, solve
from fem_eig.coefficients.expressions import MAX_DEPTH, MAX_LENGTH, Expression
from fem_eig.coefficients.intervals import enclose
from fem_eig.coefficients.sampling import evaluate
from fem_eig.coefficients.trees import is_explicit, polynomial_degree, scalar_form
from fem_eig.problem import files

X = ufl.SpatialCoordinate(box([[0, 1]] * 2, 1).grid(0, 0).msh)


def in_ufl(text):
    return ufl.as_ufl(Expression("potential", text, "xy")(X))


def value_of(text, x=0.3, y=0.4):
    return float(evaluate(in_ufl(text), np.array([[x, y]]))[0])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -0.09),
        ("2^3^2", 512),
        ("2*x**2/4 - -1", 1.045),
        ("R + PI", 0.5 + math.pi),
        ("\N{MINUS SIGN}x\N{SUPERSCRIPT TWO}", -0.09),
        ("where(0 < x < y and not y > 1, 1, 2)", 1),
        ("5 * (x > y or y > x)", 5),
        ("max(x, y, 0.35) + min(1, 2)", 1.4),
        ("e^x - exp(x) + log(e)", 1),
        ("+".join(["x"] * 500), 150),
    ],
    ids=lambda each: str(each)[:20],
)
def test_expressions_mean_what_they_say(text, value):
    assert value_of(text) == pytest.approx(value)


def arithmetic():
    """Pairs of an expression and its value at (0.3, 0.4), built side by side."""
    leaves = st.sampled_from([("x", 0.3), ("y", 0.4), ("r", 0.5), ("2", 2.0), ("0.7", 0.7)])
    unary = {"sin": math.sin, "cos": math.cos, "tanh": math.tanh, "abs": abs, "-": lambda a: -a}
    binary = {"+": lambda a, b: a + b, "-": lambda a, b: a - b, "*": lambda a, b: a * b}

    def grow(parts):
        return (
            st.builds(
                lambda name, a: (f"{name}({a[0]})", unary[name](a[1])), st.sampled_from(list(unary)), parts
            )
            | st.builds(
                lambda a, op, b: (f"({a[0]} {op} {b[0]})", binary[op](a[1], b[1])),
                parts,
                st.sampled_from(list(binary)),
                parts,
            )
            | st.builds(lambda a, b: (f"({a[0]}) / (1 + ({b[0]})^2)", a[1] / (1 + b[1] ** 2)), parts, parts)
        )

    return st.recursive(leaves, grow, max_leaves=8)


@given(arithmetic())
def test_random_arithmetic_keeps_its_value_and_lies_in_its_enclosure(pair):
    text, value = pair
    assert value_of(text) == pytest.approx(value, abs=1e-12)
    if is_explicit(in_ufl(text)):
        low, high = enclose(in_ufl(text), np.array([[-0.5, 0.1]]), np.array([[0.35, 3.0]]))
        assert low[0] - 1e-12 <= value <= high[0] + 1e-12


def test_an_inner_product_is_a_polynomial_with_a_finite_enclosure():
    product = scalar_form(ufl.inner(X, X + ufl.as_vector([1, 0])))
    assert polynomial_degree(product) == 2
    assert np.ravel(enclose(product, np.zeros((1, 2)), np.ones((1, 2)))) == pytest.approx([0, 3])


TOKENS = [
    *"xyzr()+-*/^,.<>=[]'\"_ 019",
    "**",
    "e",
    "1e999",
    "where",
    "sqrt",
    "lambda",
    "not",
    "if",
    "1j",
    "\0",
    "\n",
]


@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | st.text(max_size=20))
def test_any_text_is_a_scalar_or_a_clear_error(text):
    try:
        assert in_ufl(text).ufl_shape == ()
    except InputError as error:
        assert "potential" in str(error)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("().__class__", "only numbers"),
        ("omega * x", "omega"),
        ("sinn(x)", "Did you mean 'sin'"),
        ("z", "Unknown name 'z'"),
        ("2x", r"2\*x"),
        ("9^9^9^9", "finite"),
        ("x / 0", "finite"),
        ("x # comment", "character"),
        ("x+" * MAX_LENGTH + "x", "too long"),
        ("sin(" * (MAX_DEPTH + 1) + "x" + ")" * (MAX_DEPTH + 1), "deeply"),
        ("(" * 2000 + "x" + ")" * 2000, "deeply"),
    ],
    ids=lambda each: each[:20],
)
def test_bad_expressions_are_named(text, says):
    with pytest.raises(InputError, match=says):
        in_ufl(text)


def test_an_expression_never_runs(tmp_path):
    with pytest.raises(InputError):
        in_ufl(f"open('{tmp_path}/made', 'w')")
    assert not list(tmp_path.iterdir())


CLEAN = """# Stra\N{LATIN SMALL LETTER SHARP S}e
[domain]
box = [[-1, 1], [0, 0.5]]
cells = [4, 3]
[operator]
potential = "-x"
[boundary]
xmax = "neumann"
ymin = { robin = 1e-3 }
[solve]
count = 2
degree = 2
method = "direct"
bounds = false
"""
AS_TYPED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "capitals": CLEAN.upper().encode(),
    "quoted numbers": CLEAN.replace("1e-3", '"1e-3"').replace("= 2", '= "2"').encode(),
    "Unicode minus": CLEAN.replace("-", "\N{MINUS SIGN}").encode(),
    "bare decimals": CLEAN.replace("0.5", ".5").replace("-1,", "-1.,").encode(),
}


@pytest.mark.parametrize("form", AS_TYPED)
def test_files_as_people_type_them(form, tmp_path):
    (tmp_path / "clean.toml").write_text(CLEAN)
    (tmp_path / "typed.toml").write_bytes(AS_TYPED[form])
    clean, typed = (solve(read_problem(tmp_path / name)).values for name in ("clean.toml", "typed.toml"))
    assert np.array_equal(typed, clean)


@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 6),
    st.binary(max_size=4) | st.sampled_from([b"[", b"{", b"=", b'"', b"\n"]),
)
def test_a_damaged_file_is_a_problem_or_a_clear_error(place, removed, inserted):
    data = CLEAN.encode()
    with contextlib.suppress(InputError):
        tables = files.parse(data[:place] + inserted + data[place + removed :])
        assert isinstance(files.build_problem(tables, files.Path("."), comm), Problem)


VALUES = st.recursive(
    st.sampled_from([0, 1, -1, 2.5, math.nan, math.inf, 10**30, True, "", "x", "periodic"]),
    lambda parts: (
        st.lists(parts, max_size=3)
        | st.dictionaries(st.sampled_from(["radius", "robin", "l", "dim"]), parts, max_size=2)
    ),
    max_leaves=6,
)
KEYS = [(table, key) for table, keys in files._TABLES.items() for key in keys] + [("boundary", "xmin")]


@given(st.sampled_from(KEYS), VALUES)
def test_any_value_for_any_key_is_a_problem_or_a_clear_error(place, value):
    table, key = place
    tables = {
        "domain": {} if key in files._SHAPES else {"box": [[0, 1]]},
        "operator": {},
        "boundary": {},
        "solve": {},
    }
    tables[table][key] = value
    with contextlib.suppress(InputError):
        assert isinstance(files.build_problem(tables, files.Path("."), comm), Problem)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("[domain]\nbox = [[0, 1]]\n[operator]\npotental = 1", "Did you mean 'potential'"),
        ("[domain]\nbox = [[0, 1]]\ncount = 3", r"belongs in \[solve\]"),
        ("[domain]\nbox = [[0, 1]]\n[solve]\ntol = 1e-3\nTOL = 1e-4", "twice"),
        ("[domain]\nbox = [[0, 1]]\n[solve]\ntol = 0,001", "line 4"),
        ("[domain]\nbox = [[0, 1]]\nball = { radius = 1 }", "exactly one"),
        ("[domain]\nball = { radius = 1 }\ncells = 3", "does not apply"),
        ("[domain]\nbox = [[0, 1]]\n[boundary]\nleft = 'neumann'", "xmin"),
        ("[domain]\nbox = [[0, 1]]\n[operator]\ndensity = { 'st\xe4hl' = 1 }", "UTF-8"),
    ],
)
def test_mistakes_in_files_are_named(text, says, tmp_path):
    (tmp_path / "bad.toml").write_bytes(text.encode("cp1252"))
    with pytest.raises(InputError, match=says):
        read_problem(tmp_path / "bad.toml")


def forms(a):
    return Problem.from_forms(box([[0, 1]]), a, lambda u, v, dx, ds: u * v * dx)


def vector_of_edges():
    return fem.Function(fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("N1curl", 1)))


def fails_on_the_last_rank(x):
    return 1 / (comm.size - 1 - comm.rank)


REFUSALS = {
    "positive and finite": lambda: solve(unit_box(2, diffusion="where(x > 0.9 and y > 0.9, -1, 1)")),
    "positive definite": lambda: solve(unit_box(2, diffusion=[[1, 2], [2, 1]])),
    "symmetric matrix": lambda: solve(unit_box(2, diffusion=[[1, 0.5], [0, 1]])),
    "potential must be finite": lambda: solve(unit_box(1, potential="sqrt(0.9 - x)"), degree=2),
    "density must be positive": lambda: solve(unit_box(1, density=0)),
    "ZeroDivisionError": lambda: solve(unit_box(1, potential=fails_on_the_last_rank)),
    "Lagrange or DG": lambda: solve(unit_box(2, potential=vector_of_edges()[0])),
    "Unknown region": lambda: unit_box(1, density={"steel": 1}),
    "both or neither": lambda: unit_box(2, boundary={"xmin": "periodic"}),
    "Unknown name 'x'": lambda: Problem(radial(1), potential="x"),
    "only 9 eigenvalues": lambda: solve(unit_box(2, 2), 50, degree=2),
    "GB of memory": lambda: solve(unit_box(3), 10**7),
    "fewer cells": lambda: unit_box(2, 10**6),
    "units of near": lambda: solve(unit_box(2), near=1e20),
    "one eigenvalue per Steklov end": lambda: solve(unit_box(1, boundary="steklov")),
    "sweeps has no effect": lambda: solve(unit_box(1), tol=1e-3, sweeps=1),
    "leave out count": lambda: solve(unit_box(1), 3, interval=(0, 1)),
    "from 1 to 8": lambda: solve(unit_box(1), degree=9),
    "without overlap": lambda: solve(unit_box(1), degree=2, subdomains=["x < 0.6", "x > 0.4"]),
    "must be symmetric": lambda: solve(
        forms(lambda u, v, dx, ds: (u.dx(0) + u) * v.dx(0) * dx + u * v.dx(0) * x0(dx) * dx), degree=2
    ),
    'kind="plate"': lambda: solve(forms(lambda u, v, dx, ds: u.dx(0).dx(0) * v.dx(0).dx(0) * dx), degree=3),
    "second derivatives": lambda: solve(forms(lambda u, v, dx, ds: -ufl.div(x0(dx) * ufl.grad(u)) * v * dx)),
    "in both u and v": lambda: solve(forms(lambda u, v, dx, ds: v * dx)),
    "the dx and ds that it is given": lambda: solve(
        forms(lambda u, v, dx, ds: u.dx(0) * v.dx(0) * dx + u * v * ufl.ds(1))
    ),
}


def x0(dx):
    return ufl.SpatialCoordinate(dx.ufl_domain())[0]


@pytest.mark.parallel
@pytest.mark.parametrize("says", REFUSALS)
def test_refusals_reach_every_rank(says):
    with pytest.raises(InputError, match=says):
        REFUSALS[says]()


def test_a_complex_petsc_is_refused(monkeypatch):
    monkeypatch.setattr("petsc4py.PETSc.ScalarType", np.complex128)
    with pytest.raises(InputError, match="real double"):
        solve(unit_box(1))

from fractions import Fraction

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from known import comm

import fem_eig
from fem_eig.coefficients.bernstein import expand
from fem_eig.coefficients.sampling import Sampler
from fem_eig.geometry import reference
from fem_eig.problem.operator import Operator


def potential_of(domain, potential):
    problem = fem_eig.Problem(domain, potential=potential)
    operator = Operator(problem, problem.domain.grid(1, 0))
    return operator.terms.potential, operator.grid


def assert_represents(expression, grid):
    X = reference.shrunk(reference.lattice(grid.tdim, 7), 1e-6)
    polynomial, samples = expand(expression, grid), Sampler(grid, X)(expression)
    assert polynomial.evaluate(X) == pytest.approx(samples, abs=1e-12)
    assert np.all(polynomial.coefficients.min(axis=0) <= samples.min(axis=1) + 1e-12)
    assert np.all(polynomial.linear_minorant() @ reference.barycentric(X).T <= samples + 1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "where(x*y > 0, 2, 4)",
        "1 + exp(sign(x)) * (y < 1/3)",
        "where(max(abs(x), abs(y)) < 2/3, 1, x^3)",
        "where(x > 0.1 and y > 5, sin(x), 2)",
        "where(x > 0 or not y < 1/3, r^4, (2 + y) / 3)",
        "abs(x)^3 - min(y, 1/3) * max(x, 0)",
        "where(x^2 + 1 > 0, x*y, 0)",
    ],
)
def test_a_piecewise_polynomial_is_expanded(text):
    assert_represents(*potential_of(fem_eig.box([[-1, 1]] * 2, 6), text))


@pytest.mark.parametrize(
    "text",
    [
        "where(x > 0.1, 1, 2)",
        "where(max(x - 0.1, 0) > 0, 1, 2)",
        "where(r < 0.001, 1, 2)",
        "where(x^2 < 1e-16, 1, 2)",
        "abs(x - 0.1)",
        "1 / (2 + x)",
        "(2 + x)^1.5",
        "x^25",
        "x^20 * y^20",
        "2 + sin(3*pi*x)",
        "1 + exp(-1e8 * ((x - 0.1)^2 + (y - 0.2)^2))",
    ],
)
def test_being_a_polynomial_is_proved_not_sampled(text):
    assert np.isnan(expand(*potential_of(fem_eig.box([[-1, 1]] * 2, 6), text)).coefficients).any()


@pytest.mark.parametrize(("family", "degree"), [("DG", 0), ("Lagrange", 3), ("CR", 1), ("iso", 1)])
def test_a_function_is_expanded_unless_it_has_kinks_inside_cells(family, degree):
    msh = mesh.create_unit_square(comm, 2, 2)
    function = fem.Function(fem.functionspace(msh, basix.ufl.element(family, "triangle", degree)))
    function.x.array[:] = np.random.default_rng(0).standard_normal(len(function.x.array))
    if family == "iso":
        assert np.isnan(expand(*potential_of(msh, function)).coefficients).all()
    else:
        assert_represents(*potential_of(msh, function))


def test_the_running_error_covers_cancellation():
    expression, grid = potential_of(fem_eig.box([[999.9, 1000.1]], 3), "x^2 - 2000*x + 1e6")
    polynomial = expand(expression, grid)
    ends = [[Fraction(x) - 1000 for x in cell] for cell in grid.corners()[..., 0]]
    exact = np.array([[a * a, a * b, b * b] for a, b in ends], float).T
    errors = np.abs(polynomial.coefficients - exact).max(axis=0)
    assert errors.max() > 1e-12
    assert np.all((errors <= polynomial.error) & (polynomial.error < 1e-8))

import numpy as np
import pytest
import ufl
from known import integral, rate, unit_box, unit_box_values
from launching import demo
from schemes import AWKWARD, assert_as_good_as_direct, assert_orthonormal, table_rows

import fem_eig
from fem_eig.methods import multilevel


@pytest.mark.parametrize("subdomains", [1, 4])
@pytest.mark.parametrize("name", AWKWARD)
def test_agrees_with_direct(name, subdomains):
    make, count = AWKWARD[name]
    refinements = 1 if name == "triple-values" else 2
    spectrum = multilevel(make(), count, degree=1, refinements=refinements, subdomains=subdomains)
    assert_as_good_as_direct(spectrum, make(), 1, refinements)


@pytest.mark.parametrize(("dim", "cells", "refinements"), [(2, 6, 2), (3, 3, 0)])
def test_quadratic_elements_agree_with_direct(dim, cells, refinements):
    problem = unit_box(dim, cells)
    spectrum = fem_eig.solve(problem, 4, method="multilevel", refinements=refinements, subdomains=2)
    assert_as_good_as_direct(spectrum, problem, 2, refinements)
    assert_orthonormal(spectrum.functions)


def test_curved_cells_agree_with_direct():
    problem = fem_eig.Problem(fem_eig.ball(1, size=0.5))
    assert_as_good_as_direct(multilevel(problem, 3, refinements=1, subdomains=3), problem, 2, 1)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "cells"), [(2, 4), (1, 2)], ids=["square", "more-ranks-than-cells"])
def test_one_subdomain_for_each_rank(dim, cells):
    spectrum = multilevel(unit_box(dim, cells), 1, refinements=1, sweeps=1)
    np.testing.assert_allclose(spectrum.values, unit_box_values(dim, 1), rtol=1e-3)


def test_all_levels_share_one_communicator():
    """On each mesh's own, PETSc's objects would never be freed, and MPI would run out of communicators."""
    problem = unit_box(1, 8)
    assert multilevel(problem, 1, refinements=2)._grid.comm is problem.domain.comm


@pytest.mark.parametrize(("dim", "degree", "cells", "levels"), [(2, 1, 8, 3), (2, 2, 8, 3), (3, 1, 4, 2)])
def test_one_sweep_a_level_has_the_optimal_order(dim, degree, cells, levels):
    options = {"degree": degree, "coarse_degree": degree, "refinements": levels, "subdomains": 4}
    steps = multilevel(unit_box(dim, cells), 4, sweeps=1, **options).history[1:]
    errors = np.array([step["values"] for step in steps]) - unit_box_values(dim, 4)
    assert [step["sweeps"] for step in steps] == [1] * levels
    np.testing.assert_allclose(rate(0.5 ** np.arange(levels), errors), 2 * degree, atol=0.2)


def test_the_first_mode_converges_at_order_one_in_energy():
    errors = []
    for refinements in (1, 2, 3):
        options = {"degree": 1, "refinements": refinements, "subdomains": 4, "sweeps": 1}
        (u,) = multilevel(unit_box(2, 8), 1, **options).functions
        x = ufl.SpatialCoordinate(u.function_space.mesh)
        error = ufl.grad(u - 2 * ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]))
        errors.append(np.sqrt(integral(error**2 * ufl.dx)))
    assert rate([4, 2, 1], errors) == pytest.approx(1, abs=0.05)


def test_a_wider_overlap_leaves_less_error():
    options = {"degree": 1, "refinements": 4, "subdomains": ["x < 0.5", "x >= 0.5"], "sweeps": 1}
    values = [multilevel(unit_box(2, 4), 3, overlap=width, **options).values for width in (0.125, 0.5, 1)]
    assert np.all(np.diff(np.sum(values, axis=1)) < 0)


def test_the_finest_level_takes_one_sweep_where_the_others_show_that_it_is_enough():
    problem = unit_box(2, 8)
    spectrum = multilevel(problem, degree=1, refinements=3)
    assert spectrum.history[-1]["sweeps"] == 1
    assert_as_good_as_direct(spectrum, problem, 1, 3)


@pytest.mark.parametrize("overlap", [0, -1, "wide"])
def test_overlap_must_be_positive(overlap):
    with pytest.raises(fem_eig.InputError, match="overlap"):
        multilevel(unit_box(1), overlap=overlap)


def test_demo_shows_the_papers_orders():
    output = demo("multilevel.py", "--small")
    orders = [
        [float(word) for word in line.split()[1:]] for line in output.splitlines() if line[:8] == "   order"
    ]
    values, functions, variable, checkerboard = orders
    np.testing.assert_allclose(values + variable, 2, atol=0.25)
    np.testing.assert_allclose(functions, 1, atol=0.1)
    assert min(checkerboard) > 1.5 and max(checkerboard) < 2.25
    assert len(table_rows(output)) > 12

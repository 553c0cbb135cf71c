"""Flat cells along singular edges, walls and grooves reach a tolerance with few unknowns."""

import numpy as np
import pytest
from dolfinx import mesh
from family import roots
from known import LSHAPE_VALUES, assert_meets, comm, string, sums, unit_box

from fem_eig import Problem, box, solve
from fem_eig.adaptivity.estimators.walls import find_walls
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import global_any


def carved(is_kept):
    """The cells of [-1, 1]^2 x [0, 1], in 2 by 2 by 2 boxes, whose centres pass a test."""
    whole = mesh.create_box(comm, [[-1, -1, 0], [1, 1, 1]], [2, 2, 2], ghost_mode=mesh.GhostMode.none)
    cells = np.arange(whole.topology.index_map(3).size_local, dtype=np.int32)
    return mesh.create_submesh(whole, 3, cells[is_kept(*mesh.compute_midpoints(whole, 3, cells).T)])[0]


@pytest.mark.parallel
def test_a_reentrant_edge():
    spectrum = solve(Problem(carved(lambda x, y, z: (x < 0) | (y > 0))), 1, tol=5e-5)
    assert_meets(spectrum, LSHAPE_VALUES[:1] + np.pi**2, 5e-5)
    assert spectrum.dofs < 40_000


def test_only_edges_that_meet_make_a_corner():
    def corners(msh):
        problem = Problem(msh)
        operator = Operator(problem, problem.domain.grid(1, 0))
        return np.unique(operator.grid.corners()[operator.singularities.corners > 0], axis=0).tolist()

    assert corners(carved(lambda x, y, z: (x < 0) | (y > 0))) == []
    assert corners(carved(lambda x, y, z: (x < 0) | (y < 0) | (z < 0.5))) == [[0, 0, 0.5]]


@pytest.mark.parametrize("across", ["dirichlet", "periodic"])
def test_a_high_wall_in_the_plane(across):
    (k,) = roots(lambda k: k * np.cos(k / 2) + np.sqrt(1e10 - k**2) * np.sin(k / 2), 5, 7)
    problem = unit_box(2, potential="where(x > 0.5, 1e10, 0)", boundary={"ymin": across, "ymax": across})
    spectrum = solve(problem, 1, tol=1e-7)
    assert_meets(spectrum, [k**2 + np.pi**2 * (across == "dirichlet")], 1e-7)
    assert spectrum.dofs < 30_000


@pytest.mark.parallel
def test_a_narrow_well_across_a_strip():
    # The level of a Poeschl-Teller well of strength l (l + 1) is -(l a)^2.
    well = Problem(box([[-6, 7], [0, 3]]), potential="-0.01 * 1.01 * 300^2 / cosh(300 * x)^2")
    spectrum = solve(well, 2, tol=1e-5)
    assert_meets(spectrum, sums(2, np.array([-9.0]), string(3)), 1e-5)


def test_a_groove_in_a_plate_gets_flat_cells():
    groove = "(1 - 0.5 * exp(-((x - 0.47) / 0.002)^2))"
    plate = unit_box(2, kind="plate", diffusion=groove, density=groove, boundary="simply-supported")
    spectrum = solve(plate, 1, tol=1e-4)
    assert spectrum.converged and spectrum.dofs < 15_000
    assert spectrum.values[0] == pytest.approx(4 * np.pi**4, rel=5e-3)


@pytest.mark.parallel
def test_a_deep_tank_has_its_cells_near_the_surface():
    sides = {"default": "neumann", "zmax": "steklov"}
    spectrum = solve(Problem(box([[0, 1.5], [0, 1], [-30, 0]]), boundary=sides), 3, tol=3e-4)
    assert_meets(spectrum, [0, np.pi / 1.5, np.pi], 3e-4)
    assert spectrum.dofs < 20_000


def test_a_wall_that_only_higher_modes_reach_is_found():
    # At the lower value the whole well is a barrier.
    problem = unit_box(1, potential="where(x < 0.5, 0, 1e6)")
    operator = Operator(problem, problem.domain.grid(2, 0))
    low, high = find_walls(operator, [-5e5, 40], 2)
    assert not global_any(comm, low.factors) and global_any(comm, high.factors)

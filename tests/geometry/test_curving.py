"""Curved cells on CAD parts and on interfaces, against closed-form volumes."""

import numpy as np
import pytest
from measuring import conforms, volume

import fem_eig
from fem_eig.adaptivity.fitting.fitter import Fitter
from fem_eig.adaptivity.fitting.interfaces import crossed_cells
from fem_eig.coefficients.irregularities import level_sets
from fem_eig.coefficients.sampling import evaluate
from fem_eig.geometry import reference
from fem_eig.geometry.curving import distortions
from fem_eig.geometry.refinement import refine_uniformly
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import global_any

PI = np.pi
CUT = "BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }"
PARTS = {
    "rounded block": (
        "Box(1) = {0, 0, 0, 4, 3, 2}; Fillet{1}{1:12}{0.5}",
        6 + 11 + 6 * PI / 4 + PI / 6,
        2500,
    ),
    "thin tube": (
        "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1}; Cylinder(2) = {0, 0, 0, 0, 0, 1, 0.97};" + CUT,
        PI * (1 - 0.97**2),
        1500,
    ),
    "small hole": (
        "Box(1) = {0, 0, 0, 1, 1, 0.1}; Cylinder(2) = {0.5, 0.5, 0, 0, 0, 0.1, 0.01};" + CUT,
        0.1 * (1 - PI * 1e-4),
        1500,
    ),
    "cone": ("Cone(1) = {0, 0, 0, 0, 0, 1, 1, 0};", PI / 3, 2000),
    "spline with poles": (
        "Sphere(1) = {0, 0, 0, 1}; Dilate{{0, 0, 0}, {1, 2, 3}}{ Volume{1}; }",
        8 * PI,
        1000,
    ),
}


def mean_misfit(grid):
    return grid.comm.allreduce(grid.local_misfits() @ grid.volumes) / grid.comm.allreduce(grid.volumes.sum())


@pytest.mark.parametrize("name", PARTS)
def test_a_part_is_followed_on_few_cells_and_its_misfit_bounds_the_error(name, tmp_path):
    script, exact, most_cells = PARTS[name]
    (path := tmp_path / "a.geo").write_text(f'SetFactory("OpenCASCADE"); {script}\n')
    grid = fem_eig.read_mesh(path).grid(100, 1e-5)
    assert conforms(grid)
    assert grid.total_cells < most_cells
    assert distortions(grid.nodes(), grid.geometry_degree).min() > 0
    # The mean is an estimate: it takes the areas of flat facets.
    assert abs(volume(grid) / exact - 1) < 1.5 * mean_misfit(grid) < 2e-5


@pytest.mark.parallel
def test_cells_inherit_their_misfits():
    grid = fem_eig.ball(1, 3).grid(60, 1e-3)
    assert mean_misfit(refine_uniformly(grid)) == pytest.approx(mean_misfit(grid), rel=0.1)
    assert mean_misfit(grid) < grid.misfit / 2


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("shape", "inside", "whole", "part"),
    [
        ("ball", "x < 0.3", 4 * PI / 3, 4 * PI / 3 - PI * 0.7**2 * 2.3 / 3),
        ("box", "(x - 0.5)^2 + (y - 0.45)^2 + (z - 0.2)^2 < 0.16", 1, PI * 0.6**2 * 0.6 / 3),
    ],
)
def test_an_interface_that_meets_the_boundary_obliquely_is_followed(shape, inside, whole, part):
    domain = fem_eig.ball(1, 3) if shape == "ball" else fem_eig.box([[0, 1]] * 3)
    operator = Operator(fem_eig.Problem(domain, diffusion=f"where({inside}, 2, 1)"), domain.grid(100, 1e-4))
    grid = Fitter(operator, 1e-3, 1e-4, 10_000).fit(operator.grid, True)
    (level,) = level_sets(operator.sampled_terms.everywhere())
    assert conforms(grid)
    assert not global_any(grid.comm, crossed_cells(grid, [level]))
    assert mean_misfit(grid) < 3e-4
    assert volume(grid) == pytest.approx(whole, rel=mean_misfit(grid))
    grid.cell_labels = (evaluate(level, grid.points(reference.quadrature(3, 1)[0]))[:, 0] < 0).astype(int)
    assert volume(grid, [1]) == pytest.approx(part, abs=whole * mean_misfit(grid))

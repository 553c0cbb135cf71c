import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import gmsh
import numpy as np
import pytest
from measuring import area, conforms, volume
from mpi4py import MPI

from fem_eig import InputError, ball, polygon
from fem_eig.geometry import reference
from fem_eig.geometry.curving import distortions
from fem_eig.geometry.refinement import refine_uniformly
from fem_eig.runtime.parallel import global_max, global_min

comm = MPI.COMM_WORLD
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
L_SHAPE = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 3], [0, 3]]


@pytest.mark.parallel
@pytest.mark.parametrize("shape", ["polygon", "disc", "ball"])
def test_a_large_mesh_is_made_coarse_and_refined_by_all_ranks(shape, monkeypatch):
    domain, exact = {
        "polygon": (polygon(L_SHAPE, size=0.1), 4),
        "disc": (ball(size=0.1), np.pi),
        "ball": (ball(dim=3, size=0.3), 4 * np.pi / 3),
    }[shape]
    whole = domain.grid(1, 1e-4)
    sizes, draft = [], domain.draft
    monkeypatch.setattr(domain, "draft", lambda size, misfit: sizes.append(size) or draft(size, misfit))
    monkeypatch.setattr("fem_eig.geometry.meshing._MOST_ON_ONE_RANK", whole.total_cells / 3)
    grid = domain.grid(1, 1e-4)
    assert comm.bcast(sizes)[0] == pytest.approx(2 * domain.size / domain.diameter)
    assert 0.7 < grid.total_cells / whole.total_cells < 2
    assert conforms(grid)
    assert volume(grid) == pytest.approx(exact, rel=1e-4)


def square(x, y, side):
    return np.array(SQUARE) * side + [x, y]


@pytest.mark.parallel
@pytest.mark.parametrize("vertices", [L_SHAPE, L_SHAPE[::-1], [*L_SHAPE, L_SHAPE[0]]])
def test_sides_and_holes_are_named_in_order(vertices):
    domain = polygon(vertices, [square(0.2, 0.2, 0.5), [[0.2, 2], [0.2, 2.4], [0.5, 2]]])
    grid = domain.grid(60, 0)
    assert conforms(grid)
    assert volume(grid) == pytest.approx(4 - 0.25 - 0.06)
    for i in range(6):
        assert domain.boundaries[i + 1] == domain.boundaries[f"edge{i + 1}"]
        length = np.linalg.norm(np.subtract(vertices[i], vertices[(i + 1) % 6]))
        assert area(grid, domain.boundaries[i + 1]) == pytest.approx(length)
    for name, length in {"hole1": 2, "hole2": 1.2, "hole2-edge1": 0.4, "hole2-edge2": 0.5}.items():
        assert area(grid, domain.boundaries[name]) == pytest.approx(length)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
@pytest.mark.parametrize("make", [lambda unit: polygon(np.array(L_SHAPE) * unit), ball, lambda r: ball(r, 3)])
def test_meshes_do_not_depend_on_units(make, unit):
    plain, scaled = make(1).grid(100, 1e-6), make(unit).grid(100, 1e-6)
    assert np.allclose(scaled.nodes() / unit, plain.nodes(), rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("vertices", "holes"),
    [
        ([[0, 0], [1, 0], [1, 0.01], [0, 0.01]], []),
        ([[0, 0], [1, 0], [1, 1 - 1e-6], [1 - 1e-6, 1], [0, 1]], []),
        ([[0, 0], [1, 0], [1, 0.5], [0.5, 0.5], [1, 0.500001], [1, 1], [0, 1]], []),
        ([[0, 0], [0.3, 0.1], [0.6, 0.2], [0.9, 0.3], [0, 1]], []),
        (SQUARE, [square(0.5, 0.5, 1e-4)]),
        (SQUARE, [[[0.5, 0.001], [0.7, 0.5], [0.3, 0.5]]]),
    ],
)
def test_small_features_give_neither_slivers_nor_many_cells(vertices, holes):
    grid = polygon(vertices, holes).grid(60, 0)
    assert grid.total_cells < 500
    assert global_min(comm, grid.volumes / grid.diameters**2) > 0.1


def test_a_sharp_corner_is_the_only_bad_angle():
    grid = polygon([[0, 0], [1, 0], [1, 0.02]]).grid(60, 0)
    assert volume(grid) == pytest.approx(0.01)
    assert (grid.volumes / grid.diameters**2 < 0.08).sum() == 1


def test_the_cell_count_or_the_size_sets_the_mesh():
    assert 70 < polygon(L_SHAPE).grid(100, 0).total_cells < 150
    assert 150 < ball(1, 3).grid(300, 1e-5).total_cells < 500
    for domain in (polygon(SQUARE, size=0.1), ball(2, size=0.1)):
        assert np.median(domain.grid(10, 1e-5).diameters) == pytest.approx(0.1, rel=0.2)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("vertices", "holes", "cause"),
    [
        ([[0, 0], [1, 1], [1, 0], [0, 1]], [], "edge1 and edge3 cross"),
        ([[0, 0], [2, 0], [2, 1], [1, 0], [0, 1]], [], "intersects"),
        ([[0, 0], [1, 1], [2, 2]], [], "area"),
        ([[1, 1]] * 4, [], "no area"),
        ([[0, 0], [1, 0], [1, 0], [0, 1]], [], "edge2 has no length"),
        ([[0, 0], [1, 0], [0, 0]], [], "three distinct"),
        ([[0, 0], [1, 0], [1]], [], "three distinct"),
        ([[0, 0], [1, 0], [1, np.nan]], [], "finite"),
        (SQUARE, [square(2, 2, 1)], "hole1 lies outside"),
        (SQUARE, [square(-1, -1, 3)], "hole1 lies outside"),
        (SQUARE, [square(0.8, 0.2, 0.5)], "cross"),
        (SQUARE, [square(0.1, 0.1, 0.4), square(0.3, 0.3, 0.4)], "cross"),
        (SQUARE, [square(0.1, 0.1, 0.8), square(0.3, 0.3, 0.1)], "hole2 lies inside hole1"),
        (SQUARE, square(0.1, 0.1, 0.5), "[Ee]ach hole"),
    ],
)
def test_bad_polygons_are_refused(vertices, holes, cause):
    with pytest.raises(InputError, match=cause):
        polygon(vertices, holes)


@pytest.mark.parallel
@pytest.mark.parametrize(("radius", "dim", "size"), [(0, 2, None), (1, 4, None), (1, 2, -1), (1, 3, 1e-6)])
def test_bad_balls_are_refused(radius, dim, size):
    with pytest.raises(InputError):
        ball(radius, dim, size=size).grid(100, 1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "misfit"), [(1, 0), (2, 1e-5), (2, 1e-12), (3, 1e-5), (3, 1e-8)])
def test_the_misfit_is_met_and_bounds_the_error_of_a_ball(dim, misfit):
    domain = ball(2, dim)
    grid = domain.grid(100, misfit)
    true_volume = [4, 4 * np.pi, 32 * np.pi / 3][dim - 1]
    assert conforms(grid)
    mean = comm.allreduce(grid.local_misfits() @ grid.volumes) / true_volume
    assert misfit / 1000 <= (mean if dim == 3 else grid.misfit) <= misfit
    assert volume(grid) == pytest.approx(true_volume, rel=mean + 1e-14, abs=0)
    assert area(grid, domain.boundaries["boundary"]) == pytest.approx(true_volume * dim / 2, rel=1e-5)
    assert global_min(comm, distortions(grid.nodes(), grid.geometry_degree)) > 0.1


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_refinement_keeps_the_curved_shape(dim):
    grid = ball(1, dim).grid(80, 1e-5)
    fine = refine_uniformly(grid)
    assert volume(fine) == pytest.approx(volume(grid), rel=1e-13)
    radii = np.linalg.norm(fine.points(reference.lattice(dim, 5)), axis=2)
    assert global_max(comm, radii) - 1 < 2 * grid.misfit


def test_a_fixed_size_is_kept_and_its_misfit_reported():
    coarse = ball(1, 3, size=0.8).grid(0, 1e-14)
    assert coarse.total_cells < 150
    assert 1e-12 < abs(volume(coarse) * 3 / (4 * np.pi) - 1) < coarse.misfit < 1e-6


def test_a_callers_gmsh_session_is_neither_used_nor_changed():
    expected = ball(1, 3).grid(100, 1e-5).nodes()
    gmsh.initialize(interruptible=False)
    try:
        options = {"Mesh.RecombineAll": 1, "Mesh.ElementOrder": 2, "Mesh.MeshSizeMax": 0.01}
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("own")
        gmsh.model.occ.addPoint(0, 0, 0)
        gmsh.model.occ.synchronize()
        gmsh.model.add("later")
        gmsh.model.setCurrent("own")
        assert np.array_equal(ball(1, 3).grid(100, 1e-5).nodes(), expected)
        assert (gmsh.model.getCurrent(), gmsh.model.list()) == ("own", ["", "own", "later"])
        assert gmsh.model.getEntities() == [(0, 1)]
        assert {name: gmsh.option.getNumber(name) for name in options} == options
    finally:
        gmsh.finalize()


def test_gmsh_is_silent_keeps_off_signals_and_runs_in_a_thread(capfd):
    handler = signal.getsignal(signal.SIGINT)
    count = polygon(SQUARE).grid(50, 0).total_cells
    with ThreadPoolExecutor() as pool:
        assert pool.submit(lambda: polygon(SQUARE).grid(50, 0).total_cells).result() == count
    assert capfd.readouterr() == ("", "")
    assert signal.getsignal(signal.SIGINT) is handler
    assert not gmsh.isInitialized()


def test_a_missing_gmsh_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(ImportError, match="pip install gmsh"):
        ball().grid(50, 1e-5)


def test_cells_grow_away_from_a_traced_outline():
    turns = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    vertices = np.column_stack([np.cos(turns), np.sin(turns)])
    grid = polygon(vertices).grid(32, 0)
    assert grid.total_cells < 6000
    assert global_min(comm, grid.volumes / grid.diameters**2) > 0.1
    assert volume(grid) == pytest.approx(500 * np.sin(turns[1]), rel=1e-13)
    vertices[250] = [0, -1.001]
    with pytest.raises(InputError, match="intersects itself"):
        polygon(vertices)

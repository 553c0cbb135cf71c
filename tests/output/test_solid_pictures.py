"""Pictures of solids, against the geometry that they should show."""

import sys

import numpy as np
import pytest
from dolfinx import fem
from mpi4py import MPI

from fem_eig import InputError, Problem, ball, box, polygon, solve
from fem_eig.cli import main
from fem_eig.output.plots import plot_boundaries
from fem_eig.output.rendering import Camera, Layer
from fem_eig.output.triangles import Surface, find_level_set

comm = MPI.COMM_WORLD
RANGES = np.array([[0, 3], [0, 2], [0, 1.0]])


@pytest.mark.parallel
def test_the_near_and_far_sides_of_a_box_enclose_its_volume():
    camera, surface = Camera(RANGES, 200), Surface(box(RANGES.tolist(), 1).grid(1, 1), 0.7)
    near, far = (Layer(comm, camera, surface.triangles, farthest) for farthest in (False, True))
    assert np.nansum(far.depth - near.depth) / camera.scale**3 == pytest.approx(6, rel=1e-3)
    points = near.interpolate(surface.triangles)
    rows, columns = np.nonzero(np.isfinite(near.depth))
    expected = np.column_stack([columns, rows, near.depth[rows, columns]])
    assert np.abs(camera.project(points[rows, columns]) - expected).max() < 1e-6


@pytest.mark.parallel
def test_a_level_set_of_the_squared_radius_is_a_sphere():
    grid = box([[-1, 1]] * 3, 2).grid(1, 1)
    function = fem.Function(fem.functionspace(grid.msh, ("Lagrange", 2)))
    function.interpolate(lambda x: -(x**2).sum(axis=0))
    triangles, gradients = find_level_set(grid, function, -0.64, 0.15)
    sides = triangles[:, 1:] - triangles[:, :1]
    area = comm.allreduce(np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2)
    assert area == pytest.approx(4 * np.pi * 0.64, rel=1e-2)
    assert np.allclose(gradients, -2 * triangles)


def shares(axes):
    """Of a panel's pixels, those that are clearly red and those that are clearly blue."""
    redness = axes.images[0].get_array() @ np.array([1.0, 0, -1])
    return (redness > 40).mean(), (redness < -40).mean()


@pytest.mark.parallel
@pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])
def test_both_lobes_show_whether_or_not_a_mode_reaches_the_surface(boundary):
    figure = solve(Problem(box(RANGES.tolist(), 3), boundary=boundary), 2, degree=2).plot()
    if comm.rank == 0:
        assert min(shares(figure.axes[1])) > 0.04
        assert ("of its peak" in figure.axes[1].get_title()) == (boundary == "dirichlet")


def test_a_shell_is_cut_open_to_show_its_core():
    figure = solve(Problem(ball(1, 3, size=0.6)), 1, near=4 * np.pi**2, degree=3).plot()
    assert "cut open" in figure.axes[0].get_title()
    assert min(shares(figure.axes[0])) > 0.005


@pytest.mark.parallel
def test_each_side_is_named_where_it_is(folder):
    solid = plot_boundaries(box(RANGES.tolist(), 1), folder / "box.png")
    plane = plot_boundaries(polygon([[0, 0], [2, 0], [0, 1]]), folder / "triangle.png")
    if comm.rank == 0:
        seen = [{text.get_text() for text in axes.texts} - set("xyz") for axes in solid.axes]
        assert seen == [{"2, xmax", "3, ymin", "6, zmax"}, {"1, xmin", "4, ymax", "5, zmin"}]
        places = {text.get_text(): np.array(text.xy) for text in plane.axes[0].texts}
        sides = places["1, edge1"][1], places["2, edge2"] @ [0.5, 1], places["3, edge3"][0]
        assert sides == pytest.approx([0, 1, 0])


def test_info_draws(tmp_path, capsys):
    assert main(["info", "lshape", "--plot", str(tmp_path / "sides.png")]) == 0
    assert "edge6" in capsys.readouterr().out
    assert (tmp_path / "sides.png").read_bytes().startswith(b"\x89PNG")


def test_the_interactive_view(monkeypatch):
    spectrum = solve(Problem(box(RANGES.tolist(), 3)), 2, degree=2)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="needs PyVista"):
        patch.setitem(sys.modules, "pyvista", None)
        spectrum.plot("interactive")
    pytest.importorskip("pyvista")
    plotter = spectrum.plot("interactive")
    lobes = plotter.meshes[-1]
    assert len(plotter.renderers) == 2
    assert lobes["mode_2"].min() == pytest.approx(-lobes["mode_2"].max())
    assert lobes.bounds[0] > 0.1
    plotter.close()

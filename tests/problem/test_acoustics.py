"""Rooms and pipes, and asking in Hz."""

import numpy as np
import pytest
from dolfinx import mesh
from known import assert_meets, comm
from scipy import optimize

from fem_eig import InputError, InputWarning, Problem, box, radial, solve
from fem_eig.methods.steps.wanted import Wanted
from fem_eig.options import METHODS, Options


def eigenvalues(frequencies):
    return (2 * np.pi * np.asarray(frequencies, float)) ** 2


def pipe(**more):
    """With rigid ends, its frequencies are 0, 100, 200, ... Hz."""
    return Problem(box([[0, 1.7]]), kind="acoustic", **{"speed": 340, "density": 1.2, **more})


@pytest.mark.parametrize(
    ("boundary", "frequencies"),
    [(None, [0, 100, 200]), ("open", [100, 200]), ({"xmax": "Open"}, [50, 150]), ("periodic", [0, 200, 200])],
)
def test_pipes(boundary, frequencies):
    spectrum = solve(pipe(boundary=boundary), len(frequencies), tol=1e-8)
    assert_meets(spectrum, eigenvalues(frequencies), 1e-8)
    assert spectrum.frequencies[1:] == pytest.approx(frequencies[1:], rel=1e-8)


def test_a_rigid_sphere():
    root = optimize.brentq(lambda k: (k**2 - 2) * np.sin(k) + 2 * k * np.cos(k), 1, 3)  # Of j_1'.
    assert_meets(solve(Problem(radial(2, l=1), kind="acoustic", speed=3), 1), [(1.5 * root) ** 2], 1e-5)


@pytest.mark.parallel
def test_two_fluids_keep_pressure_and_velocity_continuous():
    """With open ends, Z_1 tan(omega / (2 c_1)) + Z_2 tan(omega / (2 c_2)) = 0 for the impedances rho c."""
    msh = mesh.create_unit_interval(comm, 4)
    cells = np.arange(msh.topology.index_map(1).size_local, dtype=np.int32)
    tags = mesh.meshtags(msh, 1, cells, 1 + (mesh.compute_midpoints(msh, 1, cells)[:, 0] > 0.5).astype("i4"))
    problem = Problem((msh, tags), kind="acoustic", speed={1: 1, 2: 4}, density={1: 1, 2: 3}, boundary="open")
    omega = optimize.brentq(lambda w: np.tan(w / 2) + 12 * np.tan(w / 8), 3.15, 6)
    spectrum = solve(problem, 1, tol=1e-7, bounds=True)
    assert_meets(spectrum, [omega**2], 1e-7)
    assert spectrum.lower[0] <= omega**2 <= spectrum.upper[0]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_hears_a_duct(method):
    duct = Problem(box([[0, 1.7], [0, 0.5]], [12, 4]), kind="acoustic", speed=340, boundary={"xmin": "open"})
    assert solve(duct, 2, method=method).frequencies == pytest.approx([50, 150], rel=1e-3)


def test_a_rigid_room_has_bounds_in_hertz():
    room = Problem(box([[0, 5], [0, 4]]), kind="acoustic", speed=343)
    spectrum = solve(room, 3, bounds=True)
    heading, *rows = str(spectrum).splitlines()[:4]
    assert heading.split("  ")[:3] == ["k", "frequency (Hz)", "error (Hz)"]
    for row, exact in zip(rows, [0, 34.3, 42.875]):
        _, shown, error, lower, upper, _ = map(float, row.split())
        assert lower <= exact <= upper
        assert abs(shown - exact) <= 10 * error


@pytest.mark.parametrize("route", [{"tol": 1e-7}, {"degree": 4}])
def test_windows_in_hertz(route):
    """152 Hz is nearer to 200 than to 100, though its square is nearer to that of 100."""
    assert solve(pipe(), 1, near_hz=152, **route).frequencies == pytest.approx([200], rel=1e-5)
    assert solve(pipe(), 1, near=eigenvalues(152).item(), **route).frequencies == pytest.approx([100])
    band = solve(pipe(), interval_hz=(0, 250), **route)
    assert band.frequencies == pytest.approx([0, 100, 200], abs=1e-2)


def test_the_count_reaches_as_far_up_as_a_nearer_frequency_could_lie():
    wanted = Wanted(1, near=eigenvalues(140).item(), in_hertz=True)
    assert wanted.span(eigenvalues([100])) == pytest.approx(eigenvalues([100, 180]))


def test_a_membrane_leads_with_hertz_only_when_asked_in_hertz():
    string = Problem(box([[0, 1]]))
    assert "Hz" not in str(solve(string, 1))
    assert str(solve(string, 1, near_hz=1, bounds=True)).split()[:3] == ["k", "frequency", "(Hz)"]


def test_a_window_in_hertz_displaces_the_one_in_a_file():
    options = Options(near_hz=1).over({"interval_hz": [1, 2]})
    assert (options.near, options.interval) == (pytest.approx(4 * np.pi**2), None)
    assert Options(count=2).over({"interval_hz": [1, 2]}).given() == {"count": 2}


REFUSALS = {
    "speed must be positive": lambda: solve(pipe(speed=-340)),
    "density must be positive": lambda: solve(pipe(density="x - 1")),
    "choices are: rigid, open, periodic": lambda: pipe(boundary="dirichlet"),
    "potential does not apply": lambda: pipe(potential=1),
    'set kind = "acoustic"': lambda: Problem(box([[0, 1]]), speed=340),
    "frequencies from 0": lambda: solve(pipe(), interval_hz=(-1, 1)),
    "Keep one": lambda: solve(pipe(), near=1, near_hz=1),
    "leave out count": lambda: solve(pipe(), 2, interval_hz=(0, 1)),
}


@pytest.mark.parametrize("says", REFUSALS)
def test_mistakes_are_named(says):
    with pytest.raises(InputError, match=says):
        REFUSALS[says]()


def test_a_missing_speed_is_one_with_a_warning():
    with pytest.warns(InputWarning, match="No speed of sound"):
        problem = Problem(box([[0, 1]]), kind="acoustic", boundary="open")
    assert solve(problem, 1).frequencies == pytest.approx([0.5])

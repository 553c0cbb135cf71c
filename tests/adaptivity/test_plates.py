import signal

import numpy as np
import pytest
import ufl
from known import LSHAPE, assert_meets, integral, unit_box, unit_box_values
from launching import demo
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import ivp, jvp

import fem_eig
from fem_eig import AccuracyWarning, InputError
from fem_eig.adaptivity import loop

HINGED = "simply-supported"
VANISHING = {"clamped": [0, 1], HINGED: [0, 2], "free": [2, 3]}
"""Of deflection, slope, moment and shear."""


def plate(domain, boundary, **more):
    return fem_eig.Problem(domain, kind="plate", boundary=boundary, **{"poisson": 0.3, **more})


def roots(function, top):
    """Eigenvalues, from a function of their fourth root."""
    points = np.linspace(0.3, top, 150)
    changes = np.flatnonzero(np.diff(np.sign([function(k) for k in points])))
    return [brentq(function, points[i], points[i + 1], xtol=1e-14) ** 4 for i in changes]


def disk_values(side, count, nu=0.3):
    """From the Bessel functions J_n and I_n."""

    def determinant(n, k):
        columns = []
        for bessel in (jvp, ivp):
            w = [k**order * bessel(n, k, order) for order in range(4)]
            shear = w[3] + w[2] - (1 + (2 - nu) * n**2) * w[1] + (3 - nu) * n**2 * w[0]
            columns.append([w[0], w[1], w[2] + nu * (w[1] - n**2 * w[0]), shear])
        return np.linalg.det(np.array(columns)[:, VANISHING[side]])

    values = [value for n in range(5) for value in roots(lambda k, n=n: determinant(n, k), 7) * (1 + (n > 0))]
    return np.sort(values + [0] * 3 * (side == "free"))[:count]


def levy_values(left, right, layers, count, nu=0.3):
    """The unit square, simply supported at y = 0 and 1, in layers (width, stiffness, density) along x."""

    def determinant(q, k):
        transfer = np.eye(4)
        for width, D, rho in layers:
            system = [
                [0, 1, 0, 0],
                [nu * q, 0, 1 / D, 0],
                [0, 2 * D * (1 - nu) * q, 0, 1],
                [rho * k**4 - D * (1 - nu**2) * q**2, 0, nu * q, 0],
            ]
            transfer = expm(width * np.array(system)) @ transfer
        return np.linalg.det(transfer[np.ix_(VANISHING[right], np.setdiff1d(range(4), VANISHING[left]))])

    return np.sort(
        [v for m in (1, 2, 3) for v in roots(lambda k, m=m: determinant((m * np.pi) ** 2, k), 12)]
    )[:count]


def assert_sharp(spectrum, exact, tol):
    assert_meets(spectrum, exact, tol)
    bends = np.asarray(exact) != 0
    assert np.median(spectrum.errors[bends] / np.abs(spectrum.values - exact)[bends]) < 15


def test_the_simply_supported_square_has_the_squares_of_the_membranes_values():
    spectrum = fem_eig.solve(unit_box(2, kind="plate", boundary=HINGED), 2)
    assert_meets(spectrum, unit_box_values(2, 2) ** 2, 1e-5)
    u, v = spectrum.functions
    assert [integral(f * v * ufl.dx) for f in (u, v)] == pytest.approx([0, 1], abs=1e-10)


@pytest.mark.parametrize("side", VANISHING)
def test_disks(side):
    assert_sharp(fem_eig.solve(plate(fem_eig.ball(), side), 6), disk_values(side, 6), 1e-5)


def test_morley_escapes_the_paradox_of_the_simply_supported_disk():
    values = fem_eig.solve(plate(fem_eig.ball(size=0.2), HINGED), 1, degree=2, refinements=2).values
    assert values == pytest.approx(disk_values(HINGED, 1), rel=3e-3)


@pytest.mark.parametrize(("left", "right", "nu"), [("free", "free", 0.3), ("clamped", "free", -0.4)])
def test_free_and_mixed_sides(left, right, nu):
    problem = unit_box(2, kind="plate", poisson=nu, boundary={"default": HINGED, "xmin": left, "xmax": right})
    assert_sharp(fem_eig.solve(problem, 3, tol=1e-6), levy_values(left, right, [(1, 1, 1)], 3, nu), 1e-6)


def test_a_step_in_stiffness_and_density_on_an_elastic_foundation():
    density = "where(x < 0.37, 1, 2)"
    sides = {"default": HINGED, "xmin": "clamped", "xmax": "free"}
    problem = plate(
        fem_eig.box([[0, 1]] * 2),
        sides,
        diffusion="where(x < 0.37, 1, 8)",
        density=density,
        potential=f"-5000 * {density}",
    )
    exact = levy_values("clamped", "free", [(0.37, 1, 1), (0.63, 8, 2)], 3) - 5000
    assert_meets(fem_eig.solve(problem, 3, tol=1e-6), exact, 1e-6)


def test_obtuse_corners_give_the_squares_of_the_membranes_values():
    hexagon = fem_eig.polygon([[np.cos(t), np.sin(t)] for t in np.arange(6) * np.pi / 3])
    exact = fem_eig.solve(fem_eig.Problem(hexagon), 1, tol=1e-8).values ** 2
    assert_sharp(fem_eig.solve(plate(hexagon, HINGED), 1, tol=1e-4), exact, 1e-4)


@pytest.mark.parametrize("side", VANISHING)
def test_estimates_hold_at_a_reentrant_corner(side):
    rough, fine = (fem_eig.solve(plate(fem_eig.polygon(LSHAPE), side), 4, tol=tol) for tol in (1e-2, 1e-4))
    assert rough.converged and fine.converged
    assert np.all(np.abs(rough.values - fine.values) + fine.errors <= rough.errors + 1e-12 * fine.values[-1])


def test_a_slender_cantilever_in_micrometres_is_a_beam():
    length, stiffness, density = 40e-6, 1e-11, 1e-3
    sides = {"default": "free", "xmin": "clamped"}
    problem = plate(
        fem_eig.box([[0, length], [0, 1e-6]]), sides, diffusion=stiffness, density=density, poisson=0
    )
    beam = np.array(roots(lambda k: np.cos(k) * np.cosh(k) + 1, 5))
    assert_meets(fem_eig.solve(problem, 2, tol=1e-7), beam * stiffness / density / length**4, 1e-7)


@pytest.mark.parallel
def test_a_free_plate_has_three_zeros_even_if_only_they_are_asked_for():
    spectrum = fem_eig.solve(plate(fem_eig.box([[0, 1]] * 2, 1), "free"), 3, tol=1e-3)
    assert spectrum.converged
    assert np.all(np.abs(spectrum.values) <= spectrum.errors)
    assert spectrum.errors.max() < 1e-6


def test_windows():
    problem, exact = unit_box(2, kind="plate", boundary=HINGED), unit_box_values(2, 8) ** 2
    assert_meets(fem_eig.solve(problem, interval=(2000, 7000), tol=1e-4), exact[1:4], 1e-4)
    assert_meets(fem_eig.solve(problem, 2, near=9000, tol=1e-4), exact[4:6], 1e-4)
    assert len(fem_eig.solve(problem, interval=(500, 600), tol=1e-4)) == 0


def test_the_budget_ends_with_honest_errors():
    with pytest.warns(AccuracyWarning, match="max_dofs"):
        spectrum = fem_eig.solve(unit_box(2, kind="plate", boundary=HINGED), 4, tol=1e-9, max_dofs=1000)
    assert not spectrum.converged and spectrum.dofs <= 1000
    assert np.all(np.abs(spectrum.values - unit_box_values(2, 4) ** 2) <= spectrum.errors)


@pytest.mark.parametrize("bounds", [False, True])
def test_an_interrupt_keeps_the_last_step(monkeypatch, bounds):
    monkeypatch.setattr(loop, "record", lambda *_, **__: signal.raise_signal(signal.SIGINT))
    with pytest.warns(AccuracyWarning, match="interrupted"):
        spectrum = fem_eig.solve(unit_box(2, kind="plate", boundary=HINGED), 4, tol=1e-9, bounds=bounds)
    assert not spectrum.converged and spectrum.lower is None
    assert np.all(np.abs(spectrum.values - unit_box_values(2, 4) ** 2) <= spectrum.errors)


@pytest.mark.parallel
def test_a_simply_supported_polygon_that_resembles_a_disk_is_refused():
    polygon = fem_eig.polygon([[np.cos(t), np.sin(t)] for t in np.arange(48) * np.pi / 24])
    with pytest.raises(InputError, match="paradox"):
        fem_eig.solve(plate(polygon, HINGED))


def test_the_chladni_demo(tmp_path):
    output = demo("chladni.py", "--small", "--shape", "disk", "--picture", tmp_path / "figures.png")
    ratios = [float(line.split()[-1]) for line in output.splitlines() if line.split()[0].isdigit()]
    assert ratios == pytest.approx(np.sqrt(disk_values("free", 6)[3:] / disk_values("free", 4)[3]), rel=1e-3)
    assert (tmp_path / "figures.png").read_bytes().startswith(b"\x89PNG")


def test_start_reuses_a_plates_mesh():
    first = fem_eig.solve(unit_box(2, kind="plate", boundary=HINGED), 3, tol=1e-7)
    second = fem_eig.solve(unit_box(2, kind="plate", boundary=HINGED, potential=5), 3, tol=1e-7, start=first)
    assert_meets(second, unit_box_values(2, 3) ** 2 + 5, 1e-7)
    assert [step["dofs"] for step in second.history] == [first.dofs] != [first.history[0]["dofs"]]

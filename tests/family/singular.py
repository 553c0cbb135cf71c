"""Singular and badly scaled coefficients: cusps, poles at the ends, curvilinear coordinates, steep walls."""

import numpy as np
from scipy import special

from .case import Case, cross_sections, log_uniform, roots, separable
from .competing import central
from .galerkin import Line


def bessel_zeros(order, count):
    """The first positive zeros of J_order, for an order above -1."""
    return roots(lambda k: special.jv(order, k), 0.05, 2 * abs(order) + np.pi * (count + 1), 2000)[:count]


def _extruded(rng, dim, line, count, known=None, width=1, digits=8, **fields):
    lines = [line, *cross_sections(rng, dim, 0.3 * width, width)]
    return separable(lines, count, known, digits=(2.5, digits if dim == 1 else min(digits, 5)), **fields)


def _singular(rng, dim, line, *arguments, **fields):
    """Extruded, a singular point is a line, and isotropic cells along it double with each halving.

    No tolerance need then be within reach. A small budget tests, cheaply, that the bars hold all the same.
    """
    if dim > 1:
        fields |= {"solve": {"max_dofs": 15_000}, "may_end_short": True}
    return _extruded(rng, dim, line, *arguments, **fields)


def cusp(rng, dim):
    """A potential +-|x - c|^-a, integrable but unbounded; or, for negative a, with an unbounded slope."""
    centre, exponent = rng.uniform(0.1, 0.9), rng.uniform(0.2, 0.85) * rng.choice([1, 1, 1, -1])
    spike = f"{rng.choice([-1, 1]) * log_uniform(rng, 2, 50)} * abs(d)^({-exponent})"
    line = Line(0, 1, [(centre, spike)], marks={centre: 0.01}, poles=(centre,))
    # A cell of 1e-16 at the pole still holds (1e-16)^(1 - a) of its integral.
    is_strong = exponent > 0.5
    return _singular(rng, dim, line, rng.integers(1, 5), digits=6, may_end_short=is_strong)


def point_cusp(rng, dim):
    """A potential +-r^-a at the centre of a ball."""
    spike = f"{rng.choice([-1, 1]) * log_uniform(rng, 1, 5)} * d^(-{rng.uniform(0.3, 1.4)})"
    digits = (3, 6) if dim == 2 else (2.5, 3.5)
    return central(
        dim, [(0, spike)], {0: 0.01}, rng.integers(1, 5 if dim == 2 else 2), poles=(0,), digits=digits
    )


def critical(rng, dim):
    """An inverse square at or near Hardy's constant -1/4: the modes are sqrt(x) J_order(k x)."""
    order, length = max(0, rng.uniform(-0.08, 0.45)), log_uniform(rng, 0.1, 10)
    count, end = rng.integers(1, 5), rng.choice([0, 0, 0, length])
    line = Line(0, length, [(end, f"{order**2 - 0.25} / d^2")])
    # The error is (smallest cell)^(2 order), and only at the origin can cells be smaller than 1e-16.
    is_slow = order < 0.1 or (end != 0 and order < 0.35)
    known = (bessel_zeros(order, count) / length) ** 2
    return _singular(rng, dim, line, count, known, length, digits=6, may_end_short=is_slow)


def hanging_chain(rng, dim):
    """Diffusion x^a. From a = 1 on, a Dirichlet condition at 0 has no effect."""
    power, end = rng.choice([1, rng.uniform(0.2, 1.4)]), ("dirichlet", "neumann")[rng.integers(2)]
    order = (1 - power) / (2 - power) * (1 if end == "dirichlet" and power < 1 else -1)
    line, count = Line(0, 1, diffusion=[(0, f"d^{power}")], ends=(end, "dirichlet")), rng.integers(1, 5)
    known = (bessel_zeros(order, count) * (2 - power) / 2) ** 2
    return _singular(rng, dim, line, count, known, digits=6, may_end_short=end == "dirichlet" and power > 0.6)


def tangent_well(rng, dim):
    """The trigonometric Poeschl-Teller well, whose ground state is cos(x)^s."""
    s, rate, count = rng.uniform(1.2, 5), rng.choice([1, log_uniform(rng, 0.1, 10)]), rng.integers(1, 7)
    half = np.pi / (2 * rate)
    line = Line(-half, half, [(0, f"{s * (s - 1) * rate**2} * tan({rate} * d)^2")])
    return _singular(rng, dim, line, count, rate**2 * ((s + np.arange(count)) ** 2 - s * (s - 1)), 2 * half)


def polar(rng, dim):
    """A disk or a sector, with x the radius and y the angle."""
    radius, count = log_uniform(rng, 0.1, 10), rng.integers(1, 8)
    if rng.random() < 0.5:
        angle, boundary = 2 * np.pi, {"xmin": "neumann", "ymin": "periodic", "ymax": "periodic"}
        orders = np.abs(np.arange(-count, count + 1))
    else:
        angle, boundary = rng.uniform(0.7, np.pi), {"xmin": "neumann"}
        orders = np.pi / angle * np.arange(1, count + 1)
    values = np.sort(np.concatenate([bessel_zeros(order, count) for order in orders]))[:count]
    operator = {"diffusion": [["x", 0], [0, "1 / x"]], "density": "x"}
    domain = {"box": [[0, radius], [0, angle]]}
    return Case(domain, (values / radius) ** 2, operator, boundary, digits=(3, 6))


def axisymmetric(rng, dim):
    """A cylinder's modes of one angular order, with x the radius and y the height."""
    order, radius, count = rng.integers(0, 3), log_uniform(rng, 0.1, 10), rng.integers(1, 7)
    weight, ends = [(0, "d")], ("dirichlet" if order else "neumann", "dirichlet")
    line = Line(0, radius, [(0, f"{order**2} / d")] if order else [], weight, weight, ends)
    return _extruded(rng, dim, line, count, (bessel_zeros(order, count) / radius) ** 2, 2 * radius)


def fading_density(rng, dim):
    """A well under a Gaussian density, so that potential over density has no useful minimum."""
    s, spread, reach = rng.uniform(0.5, 1.5), rng.uniform(0.8, 1.5), rng.uniform(6, 15)
    well, density = [(0, f"-{s * (s + 1)} / cosh(d)^2")], [(0, f"exp(-(d / {spread})^2)")]
    return separable([Line(-reach, reach, well, [], density, marks={0: 0.3})], rng.integers(1, 5))


def lennard_jones(rng, dim):
    """A well beside a wall that rises like x^-12."""
    depth, reach, count = log_uniform(rng, 200, 3000), rng.uniform(4, 12), rng.integers(1, 4)
    # The reference stops at 0.45, where the modes have fallen by more than exp(-100).
    line = Line(0.45, reach, [(0, f"{depth} * (1 / d^12 - 2 / d^6)")], marks={0.7: 0.05, 1: 0.05})
    case = _extruded(rng, dim, line, count, width=2)
    case.domain["box"][0][0] = 0
    return case


def rydberg(rng, dim):
    """Hydrogen's levels of one angular momentum, the highest far shallower and wider than the first."""
    charge, momentum, count = log_uniform(rng, 0.5, 20), int(rng.integers(0, 3)), rng.integers(4, 11)
    n = momentum + 1.0 + np.arange(count)
    domain = {"radial": {"radius": rng.uniform(15, 40) * n[-1] ** 2 / charge, "l": momentum}}
    return Case(domain, -(charge**2) / (2 * n**2), {"diffusion": 0.5, "potential": f"-{charge} / r"})


def above_surface_state(rng, dim):
    """The levels of a well, far above one state that a Robin side binds tightly."""
    depth = log_uniform(rng, *((1e2, 1e5) if dim == 1 else (30, 300)))
    rate, centre = np.sqrt(depth) * log_uniform(rng, 2, 30 if dim == 1 else 5), rng.uniform(4, 7)
    well, marks = [(centre, f"-{depth} * exp(-d^2)")], {0: 1 / rate, centre: depth**-0.25}
    line = Line(0, 10, well, ends=(-rate, "dirichlet"), marks=marks)
    return _extruded(rng, dim, line, rng.integers(2, 6), width=5 / rate)


def deep_tank(rng, dim):
    """Sloshing, lambda = k tanh(k depth): the modes fill only the top of the tank."""
    widths, count = log_uniform(rng, 0.1, 10) * rng.uniform(0.7, 1.4, dim - 1), rng.integers(2, 7)
    depth, walls = widths[0] * log_uniform(rng, 2, 300 if dim == 2 else 20), rng.integers(2)
    waves = np.meshgrid(*[np.pi / width * (walls + np.arange(count)) for width in widths])
    k, axis = np.sort(np.linalg.norm(waves, axis=0), axis=None)[:count], "xyz"[dim - 1]
    boundary = {"default": ("neumann", "dirichlet")[walls], f"{axis}min": "neumann", f"{axis}max": "steklov"}
    domain = {"box": [*([0, width] for width in widths), [-depth, 0]]}
    return Case(domain, k * np.tanh(k * depth), boundary=boundary, digits=(3, 8) if dim == 2 else (2.5, 3.5))

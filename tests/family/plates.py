"""Kirchhoff plates with closed forms."""

import numpy as np
from scipy import special

from .case import Case, log_uniform, roots
from .classical import placed, round_values, triangle


def _plate(rng, domain, values, boundary, poisson):
    """The plate of random material on a foundation; `values` are for unit material and no foundation."""
    stiffness, density = log_uniform(rng, 1e-2, 1e4), log_uniform(rng, 1e-2, 1e2)
    foundation = rng.choice([0, rng.uniform(-0.5, 3)]) * stiffness * values[0]
    operator = {"diffusion": stiffness, "potential": foundation, "density": density}
    operator |= {"kind": "plate", "poisson": poisson}
    return Case(domain, (stiffness * values + foundation) / density, operator, boundary, digits=(3, 7))


def supported_plate(rng, dim):
    """On a convex polygon, simple support gives the squares of the membrane's values."""
    if rng.random() < 0.5:
        membrane = triangle(rng, dim)
        domain, values = membrane.domain, membrane.values[:6]
    else:
        length, n = log_uniform(rng, 1, 6), np.arange(1, 9)
        domain, factor = placed(rng, [[0, 0], [length, 0], [length, 1], [0, 1]])
        values = factor * np.pi**2 * np.sort(np.add.outer((n / length) ** 2, n**2), axis=None)
        values = values[: rng.integers(1, 8)]
    return _plate(rng, domain, values**2, {"default": "simply-supported"}, rng.uniform(0, 0.5))


def round_plate(rng, dim):
    """Modes J_n(k r) + c I_n(k r), with lambda = k^4."""
    poisson, radius, is_clamped = rng.uniform(0, 0.5), log_uniform(rng, 0.1, 10), rng.random() < 0.5

    def determinant(n, k):
        bessel = special.jv(n, k)
        clamped = special.jv(n + 1, k) + bessel * special.iv(n + 1, k) / special.iv(n, k)
        return clamped if is_clamped else clamped - 2 * k * bessel / (1 - poisson)

    values = round_values(2, determinant, rng.integers(1, 7)) ** 2 / radius**4
    boundary = {"default": "clamped" if is_clamped else "simply-supported"}
    return _plate(rng, {"ball": {"radius": radius, "dim": 2}}, values, boundary, poisson)


def levy_values(width, poisson, sides, count):
    """Eigenvalues of [-1/2, 1/2] x [0, width], simply supported at the ends of y, with `sides` at those of x.

    A mode is f(x) sin(a y). Its even or odd f is a sum of two waves with f'' = (a^2 +- k^2) f; lambda = k^4.
    """

    def conditions(square, a, is_odd):
        root = np.sqrt(square + 0j)
        even, odd = np.cosh(root / 2).real, (np.sinh(root / 2) / root).real
        value, slope = (odd, even) if is_odd else (even, square * odd)
        if sides == "clamped":
            return value, slope
        return (square - poisson * a**2) * value, (square - (2 - poisson) * a**2) * slope

    values = []
    for a in np.pi / width * np.arange(1, count + 1):
        for is_odd in (False, True):

            def determinant(k, a=a, is_odd=is_odd):
                first, second = conditions(a**2 + k**2, a, is_odd), conditions(a**2 - k**2, a, is_odd)
                return first[0] * second[1] - first[1] * second[0]

            values += list(roots(determinant, 0.501 * a, a + np.pi * (count + 1), 2000) ** 4)
    return np.sort(values)[:count]


def levy_plate(rng, dim):
    width, poisson = log_uniform(rng, 0.5, 2), rng.uniform(0.05, 0.45)
    sides = ("clamped", "free")[rng.integers(2)]
    values = levy_values(width, poisson, sides, rng.integers(1, 7))
    boundary = {"default": "simply-supported", "xmin": sides, "xmax": sides}
    return _plate(rng, {"box": [[-0.5, 0.5], [0, width]]}, values, boundary, poisson)

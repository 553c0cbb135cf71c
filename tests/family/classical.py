"""Textbook problems with closed forms."""

import numpy as np
from known import LSHAPE, LSHAPE_VALUES, string, sums
from scipy import special

from .case import AXES, Case, roots


def placed(rng, vertices):
    """A polygon turned, scaled and moved, and the factor that this puts on its eigenvalues."""
    angle, size = rng.uniform(0, 2 * np.pi), 10 ** rng.uniform(-3, 3)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return {"polygon": (size * (np.array(vertices) @ turn + rng.uniform(-2, 2, 2))).tolist()}, size**-2


def mixed_box(rng, dim):
    lengths, free = rng.uniform(0.5, 2, dim), rng.random((dim, 2)) < 0.4
    boundary = {AXES[i] + ("min", "max")[end]: "neumann" for i, end in np.argwhere(free)}
    axes = [string(length, 1 - ends.sum() / 2) for length, ends in zip(lengths, free)]
    return Case(
        {"box": [[0, length] for length in lengths]}, sums(rng.integers(2, 13), *axes), boundary=boundary
    )


def robin_box(rng, dim):
    robin = 10 ** rng.uniform(-1, 2)
    k = roots(lambda k: (robin**2 - k**2) * np.sin(k) + 2 * robin * k * np.cos(k), 1e-3, 40)
    values = sums(rng.integers(1, 8), *[k**2] * dim)
    return Case({"box": [[0, 1]] * dim}, values, boundary={"default": {"robin": robin}})


def stretching(rng, dim):
    """Diffusion x^2 along each axis."""
    ends = rng.uniform(1.5, 6 if dim < 3 else 3, dim)
    diffusion = [[f"{AXES[i]}^2" if i == j else 0 for j in range(dim)] for i in range(dim)]
    values = dim / 4 + sums(rng.integers(1, 9), *[string(np.log(end)) for end in ends])
    return Case({"box": [[1, end] for end in ends]}, values, {"diffusion": diffusion})


def oscillator(rng, dim):
    rates, centre = rng.uniform(1, 2, dim), rng.uniform(-1, 1, dim)
    potential = " + ".join(f"{w**2} * ({x} - {c})^2" for w, x, c in zip(rates, AXES, centre))
    values = sums(rng.integers(1, 7), *[w * (1 + 2 * np.arange(9)) for w in rates])
    return Case({"box": [[-9, 9]] * dim}, values, {"potential": potential})


def narrow_well(rng, dim):
    """A Poeschl-Teller well along x."""
    depth, steepness, centre = (
        rng.uniform(2.5, 3.5),
        10 ** rng.uniform(0.5, 2.5 if dim == 1 else 1),
        rng.uniform(-5, 5),
    )
    potential = f"-{depth * (depth + 1) * steepness**2} / cosh({steepness} * (x - {centre}))^2"
    values = sums(2, -((steepness * (depth - np.arange(2))) ** 2), *[string(1)] * (dim - 1))
    return Case({"box": [[-20, 20], [0, 1]][:dim]}, values, {"potential": potential})


def square_well(rng, dim):
    width, centre = 10 ** rng.uniform(-2, 0), rng.uniform(-3, 3)
    strength = rng.uniform(2.5, 4)

    def matching(t):
        outside = np.sqrt(strength**2 - t**2)
        return (t * np.sin(t) - outside * np.cos(t)) * (t * np.cos(t) + outside * np.sin(t))

    values = (roots(matching, 1e-6, strength)[:2] ** 2 - strength**2) / width**2
    potential = f"where(abs(x - {centre}) < {width}, -{(strength / width) ** 2}, 0)"
    return Case({"box": [[-30, 30]]}, values, {"potential": potential})


def layers(rng, dim):
    """Diffusion and density jump together, at a place that no first mesh follows."""
    place, contrast = rng.uniform(0.1, 0.9), 10 ** rng.uniform(-2, 2)
    left, right = place, 1 - place
    k = roots(
        lambda k: np.cos(k * left) * np.sin(k * right) + contrast * np.sin(k * left) * np.cos(k * right),
        1e-3,
        40,
    )
    jump = f"where(x < {place}, 1, {contrast})"
    values = sums(rng.integers(1, 7), k**2, *[string(1)] * (dim - 1))
    return Case({"box": [[0, 1]] * dim}, values, {"diffusion": jump, "density": jump})


def triangle(rng, dim):
    domain, factor = placed(rng, [[0, 0], [1, 0], [0.5, np.sqrt(0.75)]])
    values = sorted(m * m + m * n + n * n for m in range(1, 9) for n in range(1, 9))
    return Case(domain, 16 * np.pi**2 / 9 * factor * np.array(values[: rng.integers(1, 15)]))


def lshape(rng, dim):
    domain, factor = placed(rng, LSHAPE)
    return Case(domain, factor * LSHAPE_VALUES[: rng.integers(1, 6)])


def round_values(dim, radial_equation, count):
    """The lowest k^2 with radial_equation(order, k) = 0, repeated by the multiplicity of each order."""
    values = []
    for order in range(9):
        copies = 2 * order + 1 if dim == 3 else min(order + 1, 2)
        values += [
            k**2 for k in roots(lambda k, order=order: radial_equation(order, k), 0.05, 14, 1500)
        ] * copies
    return np.sort(values)[:count]


def round_drum(rng, dim):
    radius, bessel = 10 ** rng.uniform(-2, 2), special.jv if dim == 2 else special.spherical_jn
    return Case(
        {"ball": {"radius": radius, "dim": dim}}, round_values(dim, bessel, rng.integers(1, 11)) / radius**2
    )


def inclusion(rng, dim):
    """A disk with a core of another diffusion: a curved jump."""
    core, contrast = rng.uniform(0.2, 0.8), 10 ** rng.uniform(-0.7, 1)

    def matching(n, k):
        inner, outer = k * core / np.sqrt(contrast), k * core
        value = special.jv(n, outer) * special.yv(n, k) - special.yv(n, outer) * special.jv(n, k)
        slope = special.jvp(n, outer) * special.yv(n, k) - special.yvp(n, outer) * special.jv(n, k)
        return np.sqrt(contrast) * special.jvp(n, inner) * value - special.jv(n, inner) * slope

    values = round_values(2, matching, rng.integers(1, 6))
    return Case({"ball": {"radius": 1, "dim": 2}}, values, {"diffusion": f"where(r < {core}, {contrast}, 1)"})


def coulomb(rng, dim):
    """A nucleus at any point; in one dimension, the radial equation."""
    charge, centre = rng.uniform(1, 3), rng.uniform(-1, 1, dim)
    if dim == 1:
        momentum = int(rng.integers(0, 3))
        values = -(charge**2) / (2 * (momentum + 1 + np.arange(3.0)) ** 2)
        operator = {"diffusion": 0.5, "potential": f"-{charge} / r"}
        return Case({"radial": {"radius": 250, "l": momentum}}, values, operator)
    distance = " + ".join(f"({x} - {c})^2" for x, c in zip(AXES, centre))
    levels = np.array([0.5, 1.5, 1.5, 1.5]) if dim == 2 else np.ones(1)
    reach = 35 if dim == 2 else 14
    operator = {"diffusion": 0.5, "potential": f"-{charge} / sqrt({distance})"}
    values = -(charge**2) / (2 * levels**2)
    # The walls raise a level by about its mode's square there.
    trust = np.abs(values) * 1e4 * np.exp(-2 * charge * (reach - 1) / levels)
    return Case({"box": [[-reach, reach]] * dim}, values, operator, trust=trust)


def wedge_potential(rng, dim):
    """An inverse-square potential at a disk's centre, which makes a mode behave like r^order."""
    order = rng.uniform(0.3, 1.5)
    (k, *_) = roots(lambda k: special.jv(order, k), 1, 8)
    return Case({"ball": {"radius": 1, "dim": 2}}, np.array([k**2]), {"potential": f"{order**2} / r^2"})


KINDS = [
    *[(maker, dim) for maker in (mixed_box, robin_box, stretching, layers, coulomb) for dim in (1, 2, 3)],
    *[(maker, dim) for maker in (oscillator, narrow_well) for dim in (1, 2)],
    *[(maker, 2) for maker in (triangle, lshape, round_drum, inclusion, wedge_potential)],
    (square_well, 1),
    (round_drum, 3),
]

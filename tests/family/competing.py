"""Competing states: features of very different widths, whose lowest levels nearly agree.

A first mesh sees the wide feature and not the narrow one. A solver that refines only for the modes that it
has found then skips the narrow feature's state, if that is the lower.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from .case import Case, cross_sections, log_uniform, separable
from .galerkin import Line, appendix_levels, levels, rough_ground_level

# Each feature is added to a line about `centre`. It binds more as `strength` grows, and binds a state that
# decays like exp(-rate |x|) at some strength within a few decades of 1.


def _with(line, marks, **terms):
    added = {name: [*getattr(line, name), term] for name, term in terms.items()}
    return replace(line, marks=line.marks | marks, **added)


def _slab(centre, width, rate):
    return dict.fromkeys((centre - width, centre + width), min(width, 1 / rate))


def _depth(width, rate, strength):
    return strength * rate * (rate + 0.5 / width)


def square_well(line, centre, width, rate, strength):
    well = f"where(abs(d) < {width}, -{_depth(width, rate, strength)}, 0)"
    return _with(line, _slab(centre, width, rate), potential=(centre, well))


def gaussian_well(line, centre, width, rate, strength):
    well = f"-{_depth(width, rate, strength)} * exp(-(d / {width / 2})^2)"
    return _with(line, {centre: min(width / 4, 1 / rate)}, potential=(centre, well))


def pole(line, centre, width, rate, strength):
    """A power law has no width, so the digits of `width` choose the exponent, from 0.3 to 0.8."""
    exponent = round(0.3 + 0.5 * (1e6 * width % 1), 2)
    well = f"-{strength * rate ** (2 - exponent)} * abs(d)^(-{exponent})"
    return replace(_with(line, {centre: 1 / rate}, potential=(centre, well)), poles=(centre,))


def robin_side(line, centre, width, rate, strength):
    """On the end nearer to `centre`."""
    is_left = centre - line.low < line.high - centre
    ends = (-strength * rate, line.ends[1]) if is_left else (line.ends[0], -strength * rate)
    return replace(_with(line, {line.low if is_left else line.high: 1 / rate}), ends=ends)


def heavy_inclusion(line, centre, width, rate, strength):
    """Binds only where the potential is positive."""
    heavy = f"where(abs(d) < {width}, {1 + strength / (rate * width)}, 1)"
    return _with(line, _slab(centre, width, rate), density=(centre, heavy))


def soft_inclusion(line, centre, width, rate, strength):
    """A well too narrow to bind much, but for its small diffusion."""
    well = f"where(abs(d) < {width}, -{2 * rate**2}, 0)"
    soft = f"where(abs(d) < {width}, {(rate * width) ** 2 / strength}, 1)"
    return _with(line, _slab(centre, width, rate), potential=(centre, well), diffusion=(centre, soft))


def near_miss(rng):
    """A factor between 0.1 and 20 % from 1, and more often above it than below."""
    return 1 + rng.choice([1, 1, -1]) * log_uniform(rng, 1e-3, 0.2)


def competing_line(rng, dim, narrow):
    """A line with a wide well and the `narrow` features; its decay rate; and the features' own levels.

    Each feature gets an equal share of the line. Its strength is tuned until the lowest level of that
    share, between walls, is the wanted one.
    """
    features = [*narrow, (square_well, gaussian_well)[rng.integers(2)]]
    length, low = log_uniform(rng, 1, 100), rng.uniform(-1, 0)
    share = length / len(features)
    rate = log_uniform(rng, *{1: (25, 2000), 2: (20, 100), 3: (14, 25)}[dim]) / share
    floor = rng.uniform(1.5, 3) * rate**2 if heavy_inclusion in narrow else 0
    line = Line(low * length, (low + 1) * length, [(0, str(floor))] if floor else [])
    places = list(rng.permutation(len(features)))
    if robin_side in features:
        side = places.index(rng.choice([0, len(features) - 1]))
        places.insert(features.index(robin_side), places.pop(side))
    level = floor - rate**2
    targets = [level - abs(level) * (near_miss(rng) - 1) for _ in narrow] + [level]
    widths = [log_uniform(rng, {1: 0.003, 2: 0.1, 3: 0.25}[dim], 0.3) / rate for _ in narrow]
    widths.append(share * rng.uniform(0.15, 0.25))
    # A pole reaches into the other shares, so it is tuned first.
    for i in sorted(range(len(features)), key=lambda i: features[i] is not pole):
        centre = line.low + share * (places[i] + rng.uniform(0.4, 0.6))
        line = _tuned(line, features[i], (centre, widths[i], rate), places[i], len(features), targets[i])
    return line, rate, targets


def _tuned(line, feature, shape, place, shares, target):
    borders = [line.low, *np.linspace(line.low, line.high, shares + 1)[1:-1], line.high]

    def excess(logarithm):
        trial = feature(line, *shape, np.exp(logarithm))
        outer = (place == 0, place == shares - 1)
        ends = tuple(end if is_outer else "dirichlet" for end, is_outer in zip(trial.ends, outer))
        level = rough_ground_level(replace(trial, low=borders[place], high=borders[place + 1], ends=ends))
        return np.arcsinh((level - target) / abs(target))

    return feature(line, *shape, np.exp(optimize.brentq(excess, -4, 4, xtol=1e-5)))


def _competing(rng, dim, narrow):
    line, rate, _ = competing_line(rng, dim, narrow)
    lines = [line, *cross_sections(rng, dim, 2 / rate, (20 if dim == 2 else 5) / rate)]
    digits = {1: (3, 8), 2: (3, 6), 3: (2.5, 3.5)}[dim]
    return separable(lines, rng.integers(1, 5), digits=digits)


def rival_well(rng, dim):
    return _competing(rng, dim, [(square_well, gaussian_well)[rng.integers(2)]])


def rival_pole(rng, dim):
    return _competing(rng, dim, [pole])


def rival_robin(rng, dim):
    return _competing(rng, dim, [robin_side])


def rival_heavy(rng, dim):
    return _competing(rng, dim, [heavy_inclusion])


def rival_soft(rng, dim):
    return _competing(rng, dim, [soft_inclusion])


def three_rivals(rng, dim):
    features = [square_well, gaussian_well, pole, robin_side, heavy_inclusion, soft_inclusion]
    return _competing(rng, dim, [features[i] for i in rng.choice(len(features), 2, replace=False)])


def crossed_rivals(rng, dim):
    """Rivals along both axes: the lowest state may sit where two narrow features cross."""
    features = [square_well, gaussian_well, robin_side]
    lines = [competing_line(rng, 3, [features[rng.integers(3)]]) for _ in range(dim)]
    while not 0.3 < lines[0][1] / lines[1][1] < 3:
        lines[1] = competing_line(rng, 3, [features[rng.integers(3)]])
    return separable([line for line, _, _ in lines], rng.integers(1, 4), digits=(3, 5))


def rival_nucleus(rng, dim):
    """A Coulomb pole and a reservoir, with a plain between them across which both states fall by exp(-18).

    The nucleus then has hydrogen's ground level, and the reservoir the levels of a separable problem.
    """
    rate, centre = log_uniform(rng, 1, 30), rng.uniform(-3, 3, dim)
    reach, count = rng.uniform(22, 50 if dim == 2 else 25) / rate, rng.integers(1, 4)
    centre /= rate
    shore = reach + 20 / rate
    lines = [Line(-reach, shore + rng.uniform(1, 2) * reach)] + [Line(-reach, reach)] * (dim - 1)
    depth = rate**2 / near_miss(rng) + (np.pi / (lines[0].high - shore)) ** 2
    depth += (dim - 1) * (np.pi / (2 * reach)) ** 2
    lines[0] = _with(lines[0], {shore: 1 / rate}, potential=(shore, f"where(d > 0, -{depth}, 0)"))
    case = separable(lines, count, digits=(3, 6) if dim == 2 else (2.5, 3.2))
    distance = " + ".join(f"({x} - {c})^2" for x, c in zip("xyz", centre))
    case.operator["potential"] += f" + where(x < {reach}, -{(dim - 1) * rate} / sqrt({distance}), 0)"
    case.values, case.trust = np.sort([*case.values, -(rate**2)])[:count], case.trust.max()
    return case


def rival_ring(rng, dim):
    """A disk with a narrow well at its centre, and a wide one around its rim."""
    rate = log_uniform(rng, 15, 60)
    core, rim = log_uniform(rng, 0.05, 0.5) / rate, rng.uniform(0.6, 0.8)
    ring = (0, f"where(d > {rim}, -{rate**2}, 0)")
    marks = {0: core, core: core, rim: 1 / rate}
    target = rough_ground_level(radial_line(2, 0, [ring], marks)) * near_miss(rng)

    def excess(depth):
        line = radial_line(2, 0, [(0, f"where(d < {core}, -{depth}, 0)")], marks)
        return rough_ground_level(line) - target

    depth = optimize.brentq(excess, rate**2, 6 / core**2 + 2 * rate**2, rtol=1e-6)
    terms = [ring, (0, f"where(d < {core}, -{depth}, 0)")]
    return central(2, terms, marks, rng.integers(1, 5), digits=(3, 5.5))


def radial_line(dim, order, terms, marks, poles=()):
    """The radial equation in the unit ball, for a potential in d = r and an angular `order`."""
    weight = [(0, f"d^{dim - 1}")]
    potential = [(0, f"({text}) * d^{dim - 1}") for _, text in terms]
    potential += [(0, f"{order * (order + dim - 2)} * d^({dim - 3}.0)")] if order else []
    ends = ("dirichlet" if order else "neumann", "dirichlet")
    return Line(0, 1, potential, weight, weight, ends, marks, poles)


def central(dim, terms, marks, count, poles=(), **fields):
    """A potential in d = r on the unit ball. The levels rise with the angular order, so few are needed."""
    found = []
    for order in range(count // 2 + 1):
        copies = 2 * order + 1 if dim == 3 else min(order + 1, 2)
        found += list(zip(*levels(radial_line(dim, order, terms, marks, poles), count))) * copies
    values, trust = np.array(sorted(found)[:count]).T
    operator = {"potential": " + ".join(f"({text.replace('d', 'r')})" for _, text in terms)}
    return Case({"ball": {"radius": 1, "dim": dim}}, values, operator, trust=trust, **fields)


def thin_appendix(rng, dim):
    """A cavity with a thin, closed tube, whose quarter wave competes with the cavity's half wave.

    In one dimension the tube is a small cross-section in the horn equation -(S u')' = lambda S u.
    """
    tube, count = 0.5 / np.sqrt(near_miss(rng)), rng.integers(2, 5)
    if dim == 1:
        section = [(0, f"where(d > 0, {log_uniform(rng, 1e-8, 1e-2)}, 1)")]
        case = separable([Line(-1, tube, [], section, section, ("neumann", "neumann"), {0: 1})], count)
        case.values[0] = 0  # The constant mode.
        return case
    height, width = rng.uniform(0.4, 0.9), log_uniform(rng, 3e-3, 5e-2)
    values, trust = appendix_levels((1, height), (tube, width), count)
    outline = [[-1, 0], [tube, 0], [tube, width], [0, width], [0, height], [-1, height]]
    return Case({"polygon": outline}, values, boundary={"default": "neumann"}, trust=trust, digits=(2.5, 5))

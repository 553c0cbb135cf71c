"""Hard problems restated in other coordinates and units, which must not change what is found."""

import re
from dataclasses import replace

import numpy as np

from .case import AXES, log_uniform
from .competing import rival_robin, rival_well
from .singular import above_surface_state, tangent_well


def _original(rng, dim):
    """A problem on a box, with unit diffusion and density."""
    makers = [rival_well, rival_robin, above_surface_state, tangent_well]
    case = makers[rng.integers(4 if dim == 1 else 2)](rng, dim)
    return replace(case, digits=(3, 7 if dim == 1 else 5))


def _substituted(case, coordinates):
    """The operator, with each coordinate replaced by an expression in the new ones."""
    text = re.sub(r"\b[xyz]\b", lambda x: f"({coordinates[AXES.index(x[0])]})", case.operator["potential"])
    return {"potential": text}


def translated(rng, dim):
    case = _original(rng, dim)
    ranges = np.array(case.domain["box"])
    shifts = rng.choice([-1, 1], dim) * np.ptp(ranges[0]) * log_uniform(rng, 1, 300)
    operator = _substituted(case, [f"{x} - {shift}" for x, shift in zip(AXES, shifts)])
    # Rounding moves the ends of the box.
    trust = case.trust + 1e-15 * np.abs(shifts / np.ptp(ranges, axis=1)).max() * case.scales
    return replace(case, domain={"box": (ranges + shifts[:, None]).tolist()}, operator=operator, trust=trust)


def scaled(rng, dim):
    """Other units of length, energy and mass."""
    case = _original(rng, dim)
    length, energy, mass = (log_uniform(rng, 1e-9, 1e6) for _ in range(3))
    potential = _substituted(case, [f"{x} / {length}" for x in AXES])["potential"]
    operator = {"diffusion": energy * length**2, "potential": f"{energy} * ({potential})", "density": mass}
    boundary = {
        side: {"robin": energy * length * float(each["robin"])} if isinstance(each, dict) else each
        for side, each in case.boundary.items()
    }
    domain = {"box": (length * np.array(case.domain["box"])).tolist()}
    values, trust = energy / mass * case.values, energy / mass * case.trust
    return replace(case, domain=domain, operator=operator, boundary=boundary, values=values, trust=trust)


def rotated(rng, dim):
    case, angle = _original(rng, dim), rng.uniform(0, 2 * np.pi)
    (left, right), (bottom, top), cos, sin = *case.domain["box"], np.cos(angle), np.sin(angle)
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    edges = {"ymin": "edge1", "xmax": "edge2", "ymax": "edge3", "xmin": "edge4"}
    return replace(
        case,
        domain={"polygon": (corners @ [[cos, sin], [-sin, cos]]).tolist()},
        operator=_substituted(case, [f"{cos} * x + {sin} * y", f"{cos} * y - {sin} * x"]),
        boundary={edges[side]: each for side, each in case.boundary.items()},
    )


def raised(rng, dim):
    """A constant added to the potential: a large one, or one that brings the ground level near zero."""
    case = _original(rng, dim)
    factor = rng.choice([-1, 1]) * log_uniform(rng, 0.02, 100)
    constant = case.values[0] * (factor - 1)
    operator = {"potential": f"{case.operator['potential']} + {constant}"}
    return replace(case, operator=operator, values=case.values + constant)

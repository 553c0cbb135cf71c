"""A seeded family of problems whose eigenvalues are known without the package.

A maker takes (rng, dim) and returns a `Case`. `benchmarks/honesty.py` solves the whole family.
"""

import numpy as np

from . import classical, competing, invariance, plates, singular, windows
from .case import Case, roots
from .classical import KINDS, inclusion

__all__ = ["KINDS", "SIZES", "Case", "draw", "inclusion", "member", "roots"]

# How many members a maker has in one, two and three dimensions: most where they are hard and cheap.
_SIZES = {
    competing.rival_well: (70, 16, 2),
    competing.rival_pole: (40, 4),
    competing.rival_robin: (50, 16, 2),
    competing.rival_heavy: (40, 8),
    competing.rival_soft: (40, 8),
    competing.three_rivals: (80, 8),
    competing.crossed_rivals: (0, 6),
    competing.rival_nucleus: (0, 10, 1),
    competing.rival_ring: (0, 8),
    competing.thin_appendix: (20, 8),
    singular.cusp: (40, 4),
    singular.point_cusp: (0, 10, 2),
    singular.critical: (25, 2),
    singular.hanging_chain: (25, 4),
    singular.tangent_well: (20, 4),
    singular.polar: (0, 10),
    singular.axisymmetric: (10, 8),
    singular.fading_density: (20,),
    singular.lennard_jones: (20, 4),
    singular.rydberg: (20,),
    singular.above_surface_state: (25, 4),
    singular.deep_tank: (0, 12, 2),
    windows.high_window: (15, 6),
    windows.field_window: (15, 8),
    windows.rival_window: (20,),
    windows.many_modes: (8, 3),
    plates.supported_plate: (0, 8),
    plates.round_plate: (0, 6),
    plates.levy_plate: (0, 8),
    invariance.translated: (20, 4),
    invariance.scaled: (20, 4),
    invariance.rotated: (0, 10),
    invariance.raised: (20, 4),
}
SIZES = {(maker, dim): 6 if dim < 3 else 2 for maker, dim in classical.KINDS} | {
    (maker, dim): size for maker, sizes in _SIZES.items() for dim, size in enumerate(sizes, 1) if size
}
"""The number of members of each kind (maker, dim). Their seeds count from 0; any other seed works too."""


def draw(maker, dim, seed):
    """One member, as a `Case` with all its options."""
    rng = np.random.default_rng([seed, dim, len(maker.__name__)])
    case = maker(rng, dim)
    tol = 10 ** -rng.uniform(*(case.digits or (2.5, 9 if dim < 3 else 4.5)))
    # A tolerance near the reference's own error could not be checked.
    case.solve["tol"] = max(tol, float(np.max(20 * case.trust / case.scales)))
    if "interval" not in case.solve:
        case.solve["count"] = len(case.values)
    return case


def member(maker, dim, seed):
    """A member's problem, its eigenvalues, and its tolerance."""
    case = draw(maker, dim, seed)
    return case.problem(), case.values, case.solve["tol"]

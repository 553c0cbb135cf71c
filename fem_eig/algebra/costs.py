"""What a factorisation is expected to take, so that a cheaper way can be chosen."""

from fem_eig.discretisation.pencil import Pencil
from fem_eig.discretisation.space import Space
from fem_eig.runtime.memory import available_bytes

LARGE_PLANE = 200_000
"""From this many unknowns, multigrid beats factorising in the plane too."""


def factor_cost(size: float, entries: float, tdim: int) -> tuple[float, float]:
    """About the seconds and bytes that factorising takes, fitted to MUMPS on one core."""
    if tdim < 3:
        return 5e-6 * size + 1e-7 * entries, 1500 * size + 40 * entries
    return 1e-9 * size**2 + 1e-7 * entries, 170 * size ** (4 / 3) + 40 * entries


def pencil_factor_cost(pencil: Pencil) -> tuple[float, float]:
    """`factor_cost` of a pencil's matrices."""
    return factor_cost(pencil.size, pencil.entries, pencil.tdim)


def can_factorise(space: Space) -> bool:
    """Whether memory and patience allow a factorisation of the whole space."""
    seconds, memory = pencil_factor_cost(space.pencil)
    return seconds < 600 and (memory < 1e8 or 1.5 * memory < available_bytes(space.comm))

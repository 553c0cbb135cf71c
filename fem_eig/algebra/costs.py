"""What a factorisation is expected to take, so that a cheaper way can be chosen."""

from fem_eig.discretisation.pencil import Pencil
from fem_eig.discretisation.space import Space
from fem_eig.runtime.memory import available_bytes

LARGE_PLANE = 200_000
"""From this many unknowns multigrid beats factorising in 2-D too, where the work grows as n^1.5."""


def factor_cost(size: float, entries: float, tdim: int) -> tuple[float, float]:
    """Estimate what MUMPS takes to factorise a matrix. The constants are fitted to runs on one core.

    In 3-D, nested dissection takes n^2 operations and n^(4/3) entries. Below that, the fit is linear.

    Args:
        size: The number of unknowns, n.
        entries: The matrix's nonzeros.
        tdim: The dimension of the mesh.

    Returns:
        Seconds, and bytes summed over the ranks.
    """
    if tdim < 3:
        return 5e-6 * size + 1e-7 * entries, 1500 * size + 40 * entries
    return 1e-9 * size**2 + 1e-7 * entries, 170 * size ** (4 / 3) + 40 * entries


def pencil_factor_cost(pencil: Pencil) -> tuple[float, float]:
    """The seconds and bytes of `factor_cost`, for A - s B. Collective."""
    return factor_cost(pencil.size, pencil.entries, pencil.tdim)


def can_factorise(space: Space) -> bool:
    """Whether time and free memory allow a factorisation of the whole space. Collective."""
    seconds, memory = pencil_factor_cost(space.pencil)
    # Ten minutes is the longest wait for a mere check. The fit may be a third too low, and small needs are
    # not worth asking the system.
    return seconds < 600 and (memory < 1e8 or 1.5 * memory < available_bytes(space.comm))

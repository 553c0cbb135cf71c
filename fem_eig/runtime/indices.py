"""The limit that PETSc's integer type puts on the size of a space."""

import numpy as np
from petsc4py import PETSc

from fem_eig.errors import InputError

LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)


def require_indices(unknowns: float, entries: float, ranks: int, error: type[Exception] = InputError) -> None:
    """Refuse a space that PETSc could not number; beyond that, its indices would wrap round. Not collective.

    Rows are numbered through all ranks, and the entries of a matrix on each rank separately.

    Args:
        unknowns: On all ranks together.
        entries: Of one matrix, on all ranks together. They are taken to be evenly shared.
        ranks: How many share them.
        error: What to raise.
    """
    if unknowns > LARGEST_INDEX:
        excess, cure = f"{unknowns:.3g} unknowns", "Use fewer cells or a lower degree"
    elif entries / ranks > LARGEST_INDEX:
        excess, cure = f"{entries / ranks:.3g} matrix entries on a rank", "Use more ranks or fewer cells"
    else:
        return
    raise error(
        f"The space would have about {excess}, but this PETSc counts only to {LARGEST_INDEX:.3g}. "
        f"{cure}, or a PETSc built with --with-64-bit-indices."
    )

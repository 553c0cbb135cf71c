"""The eigenproblem on V_H + span(U): step 3 of algorithm 4.1 of Han, Li, Xie and You (2016).

With Q the prolongation from V_H, and W the part of U that is orthogonal to V_H in A - shift B, its matrices
are [[Q^T M Q, Q^T M W], [W^T M Q, W^T M W]] for M = A and M = B: sparse, with a few dense rows and columns.
"""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from fem_eig.algebra import blocks
from fem_eig.algebra.ritz import ShiftTooHigh
from fem_eig.algebra.shifts import Floor
from fem_eig.algebra.slicing import lowest_eigenpairs
from fem_eig.algebra.solvers import SingularMatrixError, factorise_shifted, unit_of
from fem_eig.discretisation.matrices import Mat, from_rows, own_rows
from fem_eig.discretisation.pencil import Pencil
from fem_eig.discretisation.quadrature import is_exact
from fem_eig.discretisation.space import Space
from fem_eig.methods.steps.modes import Modes
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import phase


class AugmentedSpace:
    """The coarsest space inside a fine one, ready to take in more functions. Every method is collective.

    Args:
        Q: The prolongation from `coarse` to `fine`.
        K: The fine A - shift B.

    Raises:
        ShiftTooHigh: Here or in `modes`, if the shift is not below the spectrum.
    """

    @phase("coarse solves")
    def __init__(self, coarse: Space, fine: Space, Q: Mat, K: Mat, shift: float) -> None:
        self._fine, self._Q, self._K, self._shift = fine, Q, K, shift
        self._restriction = Q.transpose(PETSc.Mat())
        terms, self._pencil = fine.operator.terms, coarse.pencil
        if terms is None or not is_exact(terms.everywhere(), fine.grid):
            # The coarse mesh's own quadrature differs from the fine one's, which would give false values.
            self._pencil = Pencil(fine.pencil.A.ptap(Q), fine.pencil.B.ptap(Q), fine.grid.tdim)
        try:
            self._solver = factorise_shifted(self._pencil, shift, "coarse")
        except SingularMatrixError:
            raise ShiftTooHigh from None
        if self._solver.negative_eigenvalues:
            raise ShiftTooHigh

    @phase("coarse solves")
    def modes(self, U: Array, values: Array) -> Modes:
        """Solve the eigenproblem with some functions added.

        Args:
            U: (fine unknown, mode) corrected modes.
            values: (mode,) roughly their Rayleigh quotients.

        Returns:
            As many lowest modes, in the fine space.
        """
        fine, shift, rows = self._fine, self._shift, self._pencil.local_size
        # U lies almost in the coarse space; only what is orthogonal to that makes a stable basis.
        projection = self._solver(blocks.product(self._restriction, blocks.product(self._K, U)))
        W = U - blocks.product(self._Q, projection)
        images = blocks.images(fine.pencil, W)
        corners = [blocks.gram(fine.comm, W, image) for image in images]
        basis = fine.comm.bcast(_orthonormalise(corners[0] - shift * corners[1], values - shift))
        basis *= np.sqrt(unit_of(self._pencil.shifted(shift)))
        A, B = (
            _add_border(M, blocks.product(self._restriction, image) @ basis, basis.T @ corner @ basis)
            for M, image, corner in zip((self._pencil.A, self._pencil.B), images, corners)
        )
        floor = Floor(shift, values[-1] - shift, False)
        values, Y, _ = lowest_eigenpairs(Pencil(A, B, fine.grid.tdim), len(values), floor, "coarse")
        if values[0] <= shift:
            raise ShiftTooHigh
        X = blocks.product(self._Q, Y[:rows])
        X += blocks.combine(W, basis @ fine.comm.bcast(Y[rows:], fine.comm.size - 1))
        return Modes(fine, values, X, shift)


def _orthonormalise(gram: Array, energies: Array) -> Array:
    """Coefficients of an orthonormal basis, less what is only rounding in vectors of these energies."""
    scale = 1 / np.sqrt(energies)
    sizes, directions = np.linalg.eigh(scale[:, None] * (gram + gram.T) / 2 * scale)
    least = max(1e-16, 1e-11 * sizes[-1])
    if sizes[0] < -1e3 * least:
        raise ShiftTooHigh
    keep = sizes > least
    return scale[:, None] * directions[:, keep] / np.sqrt(sizes[keep])


def _add_border(matrix: Mat, border: Array, corner: Array) -> Mat:
    """[[matrix, border], [border^T, corner]], with the new rows on the last rank and zeros stored."""
    comm, size = matrix.comm.tompi4py(), matrix.getSize()[0]
    inner, gathered = own_rows(matrix).tocoo(), comm.gather(border, comm.size - 1)
    pieces = [(border, 0, size)]
    if gathered is not None:
        pieces += [(np.concatenate(gathered).T, len(border), 0), ((corner + corner.T) / 2, len(border), size)]
    entries = [(inner.data, inner.row, inner.col)]
    for dense, first_row, first_column in pieces:
        rows, columns = np.indices(dense.shape).reshape(2, -1)
        entries.append((dense.ravel(), first_row + rows, first_column + columns))
    data, rows, columns = map(np.concatenate, zip(*entries))
    local_size = len(border) + (0 if gathered is None else len(corner))
    return from_rows(
        comm, sp.csr_array((data, (rows, columns)), (local_size, size + len(corner))), local_size
    )

"""Running the loops of kernels.c on PETSc's own arrays.

PETSc has a routine for each, but reads a matrix once for every vector or every four. With its routines
example 1 takes 2.1 times as long (`benchmarks/own_or_stack.py kernels`).
"""

import ctypes
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_eig.discretisation.halo import Halo
from fem_eig.discretisation.matrices import Mat
from fem_eig.runtime.compiler import compile_library
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import workspace

_LANES, _WIDEST_PANEL = 4, 16
"""As in kernels.c: the doubles in an AVX register, and the columns whose sums fit in the registers."""
_INDEX: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_petsc = ctypes.CDLL(PETSc.__file__)
"""PETSc's C functions, found through petsc4py's link to them. Its Python ones would copy the arrays."""


@functools.cache
def library() -> ctypes.CDLL:
    """Return the kernels, which are compiled on first use."""
    index = f"{np.dtype(PETSc.IntType).name}_t"
    return compile_library(Path(__file__).with_suffix(".c"), [f"-DINDEX={index}"])


def _run(kernel: str, *arguments: Any) -> None:
    """Call a kernel, with integers as ptrdiff_t, and arrays and None as pointers."""

    def converted(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return ctypes.c_void_p(value.ctypes.data)
        return ctypes.c_ssize_t(value) if isinstance(value, int) else value

    getattr(library(), kernel)(*map(converted, arguments))


def _get(function: str, handle: int, *results: Any) -> list[Any]:
    """Call a PETSc getter, and return what it writes to `results`, of which None asks for nothing."""
    pointers = [None if result is None else ctypes.byref(result) for result in results]
    if error := getattr(_petsc, function)(ctypes.c_void_p(handle), *pointers):
        raise PETSc.Error(error)
    return [result.value for result in results if result is not None]


def _rows(matrix: Mat) -> Any:
    """Return the C array of `Rows` of an assembled AIJ matrix: its own columns, then any ghosts'."""
    pointer: Any = ctypes.c_void_p
    parts = [matrix.handle]
    if matrix.getType() != PETSc.Mat.Type.SEQAIJ:
        parts = _get("MatMPIAIJGetSeqAIJ", matrix.handle, pointer(), pointer(), None)
    arrays = [
        _get("MatSeqAIJGetCSRAndMemType", part, pointer(), pointer(), pointer(), None) for part in parts
    ]
    return (pointer * 3 * len(parts))(*map(tuple, arrays))


def _panels(columns: int) -> Iterator[tuple[slice, int, int]]:
    """Yield runs of a block's columns, each with its width, and that rounded up to whole registers."""
    for start in range(0, columns, _WIDEST_PANEL):
        width = min(_WIDEST_PANEL, columns - start)
        yield slice(start, start + width), width, -(-width // _LANES) * _LANES


def _require_blocks(shape: tuple[int, int], *blocks: Array | None) -> None:
    for block in blocks:
        if block is not None and not (block.shape == shape and block.dtype == float and block.flags.fortran):
            raise ValueError(f"Expected a column-major block of shape {shape}, not {block.shape}.")


def apply_to_parts(apply: Callable[[Array, Array], object], X: Array, Y: Array) -> None:
    """Fill Y by a real linear map `apply(x, y)` of real blocks, from a block X that may be complex.

    The real and imaginary parts go through side by side, so the matrix is still read once.
    """
    if not np.iscomplexobj(X):
        apply(np.asfortranarray(X, float), Y)
        return
    parts = np.empty((len(Y), 2 * X.shape[1]), order="F")
    apply(np.asfortranarray(np.hstack([X.real, X.imag])), parts)
    Y.real, Y.imag = np.hsplit(parts, 2)


def _halo(matrix: Mat) -> Halo:
    """Return the exchange for a distributed matrix's ghost columns, which is kept with the matrix."""
    halo = matrix.getAttr("fem_eig halo")
    if halo is None:
        count, address = _get("MatGetGhosts", matrix.handle, _INDEX(), ctypes.c_void_p())
        ghosts = np.array((_INDEX * count).from_address(address or 0))
        halo = Halo(matrix.comm.tompi4py(), matrix.getLocalSize()[1], ghosts)
        matrix.setAttr("fem_eig halo", halo)
    return halo


def multiply(matrices: Sequence[Mat], X: Array, images: Sequence[Array], R: Array | None = None) -> None:
    """Multiply a block by one AIJ matrix, or by two of one sparsity pattern. Collective.

    Args:
        matrices: [A] or [A, B].
        X: (column of A, vector), real and column-major, as are the other blocks.
        images: (row of A, vector) for each matrix. They receive A X and B X.
        R: If given, the first image is R - A X instead. It may be that image.
    """
    (height, rows), parts = matrices[0].getLocalSize(), [_rows(matrix) for matrix in matrices]
    _require_blocks((rows, X.shape[1]), X)
    _require_blocks((height, X.shape[1]), R, *images)
    A, B = parts[0], parts[1] if len(parts) > 1 else None
    for panel, width, padded in _panels(X.shape[1]):
        packed = workspace(rows, padded)
        _run("pack", width, rows, X[:, panel], packed)
        ghosts = _halo(matrices[0]).read_ghosts(packed) if len(A) > 1 else None
        blocks = [None if block is None else block[:, panel] for block in [R, *images, None][:3]]
        _run("multiply", width, height, len(A), A, B, packed, ghosts, *blocks)


def multiply_subdomains(
    terms: Sequence[tuple[Sequence[Mat], Array, Array]],
    X: Array,
    ghosts: Array,
    images: Sequence[Array],
    ghost_images: Array,
    R: Array | None,
) -> None:
    """Add up serial subdomains' terms of `multiply`, on this rank's own rows and on its ghosts.

    Args:
        terms: For each subdomain its matrices; the row of the blocks for each of their rows; and flags on
            those rows where the images hold a value to add to, which all ghosts do.
        X, images, R: As for `multiply`.
        ghosts: (ghost, vector), row-major: the rows of X that follow this rank's own.
        ghost_images: The same for all the images, side by side.
    """
    _require_blocks(X.shape, X, R, *images)
    pairs = [(X, ghosts), *zip(images, np.hsplit(ghost_images, len(images)))]
    for panel, width, padded in _panels(X.shape[1]):
        fields = [
            (own[:, panel].ctypes.data, more[:, panel].ctypes.data, len(own), more.strides[0] // 8)
            for own, more in pairs
        ]
        blocks, start = np.array(fields, np.intp), None if R is None else R[:, panel]
        for matrices, rows, adds in terms:
            A, B = [*map(_rows, matrices), None][:2]
            packed = workspace(len(rows), padded)
            _run("multiply_subdomain", width, len(rows), rows, adds, A, B, packed, start, blocks)


def relax(matrix: Mat, R: Array, E: Array) -> None:
    """Put in E one symmetric Gauss-Seidel step from zero for the real block R. Not collective.

    With L + D + U the matrix's rows and columns of this rank, that is (D + U)^-1 D (D + L)^-1 R.
    """
    height, K = matrix.getLocalSize()[0], _rows(matrix)
    _require_blocks((height, R.shape[1]), R, E)
    for panel, width, padded in _panels(R.shape[1]):
        _run("relax", width, height, K, R[:, panel], E[:, panel], workspace(height, padded))


def impose_dirichlet(matrix: Mat, interior: Array, kept: Array) -> Mat:
    """Return a copy of a serial matrix with its boundary unknowns decoupled or removed.

    Args:
        matrix: Square.
        interior: Flags the rows and columns that stay as they are. The others keep only their diagonal.
        kept: Flags those that are in the copy at all, which includes the interior.
    """
    size, room = int(kept.sum()), int(matrix.getInfo()["nz_used"])
    numbers = np.where(kept, np.cumsum(kept) - 1, -1).astype(PETSc.IntType)
    starts, columns, values = np.empty(size + 1, PETSc.IntType), np.empty(room, PETSc.IntType), np.empty(room)
    part = np.array([each.ctypes.data for each in (starts, columns, values)], np.intp)
    _run("cut_submatrix", len(kept), _rows(matrix), numbers, ~interior, part)
    csr = starts, columns[: starts[-1]], values[: starts[-1]]
    return PETSc.Mat().createAIJWithArrays((size, size), csr, comm=matrix.comm)


def pull_back(corners: Array, entries: Sequence[tuple[int, int, int]], samples: Sequence[Array]) -> Array:
    """Pull a symmetric matrix coefficient C back from straight cells to the reference cell.

    Args:
        corners: (cell, dim + 1, dim).
        entries: (i, j, k), with i <= j, for each C_ij that is not zero but `samples[k]`.
        samples: Each (cell, point).

    Returns:
        (cell, a <= b, point): the entries of |det J| J^-1 C J^-T.
    """
    (count, _, dim), values = corners.shape, np.array([each.T for each in samples], float, order="C")
    points, table = values.shape[1], np.array(entries, np.intp)
    out = np.empty((count, dim * (dim + 1) // 2, points))
    _run("pull_back", count, dim, points, np.ascontiguousarray(corners), len(table), table, values, out)
    return out


def add_cells(A: Mat, B: Mat, unknowns: Array, a: Array, b: Array) -> None:
    """Add cell matrices to two matrices of one pattern that holds all their entries. Not collective.

    Args:
        A, B: The matrices.
        unknowns: (cell, i), counted from this rank's first. Negative ones are left out.
        a, b: (cell, i * j), or one row for all cells.
    """
    unknowns, (count, size) = np.ascontiguousarray(unknowns, PETSc.IntType), unknowns.shape
    a, b = (np.ascontiguousarray(np.broadcast_to(each, (count, size**2)), float) for each in (a, b))
    _run("add_cells", count, size, unknowns, _rows(A), _rows(B), a, b)

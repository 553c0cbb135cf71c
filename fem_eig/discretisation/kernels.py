"""Running the loops of kernels.c on PETSc's own arrays."""

import ctypes
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_eig.discretisation.matrices import Mat
from fem_eig.runtime.compiler import compile_library
from fem_eig.runtime.parallel import Array
from fem_eig.runtime.progress import workspace

_LANES, _WIDEST_PANEL = 4, 16
_INDEX: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_petsc = ctypes.CDLL(PETSc.__file__)
"""PETSc's C functions, found through petsc4py's link to them. Its Python ones would copy the arrays."""


@functools.cache
def library() -> ctypes.CDLL:
    """The kernels, compiled on first use."""
    index = f"{np.dtype(PETSc.IntType).name}_t"
    return compile_library(Path(__file__).with_suffix(".c"), [f"-DINDEX={index}"])


def _run(kernel: str, *arguments: Any) -> None:
    """Integers are passed as ptrdiff_t, and arrays and None as pointers."""

    def converted(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return ctypes.c_void_p(value.ctypes.data)
        return ctypes.c_ssize_t(value) if isinstance(value, int) else value

    getattr(library(), kernel)(*map(converted, arguments))


def _get(function: str, handle: int, *results: Any) -> list[Any]:
    """What a PETSc getter writes to `results`, of which None asks for nothing."""
    pointers = [None if result is None else ctypes.byref(result) for result in results]
    if error := getattr(_petsc, function)(ctypes.c_void_p(handle), *pointers):
        raise PETSc.Error(error)
    return [result.value for result in results if result is not None]


def _rows(matrix: Mat) -> Any:
    """The C array of `Rows` for an assembled AIJ matrix: its own columns, then any ghost columns."""
    pointer: Any = ctypes.c_void_p
    parts = [matrix.handle]
    if matrix.getType() != PETSc.Mat.Type.SEQAIJ:
        parts = _get("MatMPIAIJGetSeqAIJ", matrix.handle, pointer(), pointer(), None)
    arrays = [
        _get("MatSeqAIJGetCSRAndMemType", part, pointer(), pointer(), pointer(), None) for part in parts
    ]
    return (pointer * 3 * len(parts))(*map(tuple, arrays))


def _panels(columns: int) -> Iterator[tuple[slice, int, int]]:
    """Runs of a block's columns, each with its width, and that rounded up to whole SIMD registers."""
    for start in range(0, columns, _WIDEST_PANEL):
        width = min(_WIDEST_PANEL, columns - start)
        yield slice(start, start + width), width, -(-width // _LANES) * _LANES


def _require_blocks(shape: tuple[int, int], *blocks: Array | None) -> None:
    for block in blocks:
        if block is not None and not (block.shape == shape and block.dtype == float and block.flags.fortran):
            raise ValueError(f"Expected a column-major block of shape {shape}, not {block.shape}.")


def _ghosts(matrix: Mat) -> Array:
    """A view of the global unknowns of the matrix's ghost columns."""
    count, address = _get("MatGetGhosts", matrix.handle, _INDEX(), ctypes.c_void_p())
    return np.asarray((_INDEX * count).from_address(address or 0))


def _ghost_pattern(matrix: Mat) -> PETSc.SF:
    """Who holds the unknowns of the matrix's ghost columns. It is kept with the matrix."""
    pattern = matrix.query("fem_eig ghosts")
    if pattern is None:
        ghosts, starts = _ghosts(matrix), matrix.getOwnershipRangesColumn()
        owners = np.searchsorted(starts, ghosts, side="right") - 1
        pattern = PETSc.SF().create(matrix.comm)
        places = np.column_stack([owners, ghosts - starts[owners]]).astype(PETSc.IntType)
        pattern.setGraph(matrix.getLocalSize()[1], None, places.ravel())
        matrix.compose("fem_eig ghosts", pattern)
    return pattern


@functools.cache
def _row_type(width: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(width).Commit()


def _ghost_rows(matrix: Mat, packed: Array) -> Array:
    """The other ranks' packed rows that the matrix needs, in one message from each neighbour."""
    pattern, width = _ghost_pattern(matrix), packed.shape[1]
    ghosts = np.empty((len(_ghosts(matrix)), width))
    pattern.bcastBegin(_row_type(width), packed, ghosts, MPI.REPLACE)
    pattern.bcastEnd(_row_type(width), packed, ghosts, MPI.REPLACE)
    return ghosts


def multiply(matrices: Sequence[Mat], X: Array, images: Sequence[Array], R: Array | None = None) -> None:
    """Fill the images of a block under one matrix, or two of one pattern; the first is taken from R."""
    (height, rows), parts = matrices[0].getLocalSize(), [_rows(matrix) for matrix in matrices]
    _require_blocks((rows, X.shape[1]), X)
    _require_blocks((height, X.shape[1]), R, *images)
    A, B = parts[0], parts[1] if len(parts) > 1 else None
    for panel, width, padded in _panels(X.shape[1]):
        packed = workspace(rows, padded)
        _run("pack", width, rows, X[:, panel], packed)
        ghosts = _ghost_rows(matrices[0], packed) if len(A) > 1 else None
        blocks = [None if block is None else block[:, panel] for block in [R, *images, None][:3]]
        _run("multiply", width, height, len(A), A, B, packed, ghosts, *blocks)


def relax(matrix: Mat, R: Array, E: Array) -> None:
    """Fill E by one symmetric Gauss-Seidel step on this rank's own rows and columns."""
    height, K = matrix.getLocalSize()[0], _rows(matrix)
    _require_blocks((height, R.shape[1]), R, E)
    for panel, width, padded in _panels(R.shape[1]):
        _run("relax", width, height, K, R[:, panel], E[:, panel], workspace(height, padded))


def add_cells(A: Mat, B: Mat, unknowns: Array, a: Array, b: Array) -> None:
    """Add the cells' flattened matrices at their (cell, i) unknowns, counted from this rank's first."""
    unknowns, (count, size) = np.ascontiguousarray(unknowns, PETSc.IntType), unknowns.shape
    a, b = (np.ascontiguousarray(np.broadcast_to(each, (count, size**2)), float) for each in (a, b))
    _run("add_cells", count, size, unknowns, _rows(A), _rows(B), a, b)

"""PETSc's linear solvers, applied to blocks of vectors."""

import functools
from typing import Literal

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_eig.algebra import blocks
from fem_eig.algebra.costs import factor_cost
from fem_eig.algebra.cycle import Cycle
from fem_eig.discretisation import kernels
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.pencil import Pencil
from fem_eig.errors import InputError, SolverError
from fem_eig.runtime.parallel import Array, collective, global_any, global_max

type Kind = Literal["factor", "planar", "lu", "relax", "cycle", "multigrid"]
"""Cholesky; the same, ordered for a mesh below 3-D; PETSc's own LU, for one rank;
one symmetric Gauss-Seidel step on each rank; two GAMG cycles; CG with GAMG, to rounding."""

PREFIX = "fem_eig_"

_MUMPS_OUT_OF_MEMORY = (-13, -19)
_MUMPS_TOO_LITTLE_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)


def unit_of(matrix: Mat) -> float:
    """The largest diagonal entry's size."""
    unit = global_max(matrix.comm.tompi4py(), np.abs(matrix.getDiagonal().array))
    return unit if unit > 0 else 1.0


def scaled_copy(matrix: Mat, factor: float) -> Mat:
    """A scaled copy."""
    copy = matrix.copy()
    copy.scale(factor)
    return copy


class _GaussSeidel:
    """PETSc's symmetric SOR step as a PC that takes a whole block at once."""

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, e: PETSc.Vec) -> None:
        kernels.relax(pc.getOperators()[1], r.array_r[:, None], e.array[:, None])

    def matApply(self, pc: PETSc.PC, R: Mat, E: Mat) -> None:
        kernels.relax(pc.getOperators()[1], R.getDenseArray(readonly=True), E.getDenseArray())


def _configure(ksp: PETSc.KSP, kind: Kind) -> None:
    """Set a KSP's defaults; the options database may still override them."""
    ksp.setType("cg" if kind == "multigrid" else "preonly")
    ksp.setTolerances(rtol=1e-11, atol=0, max_it=2000)
    pc = ksp.getPC()
    if kind in ("factor", "planar"):
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
    elif kind == "lu":
        pc.setType("lu")
        pc.setFactorOrdering("nd")
        pc.setFactorPivot(zeropivot=0)
    elif kind == "relax":
        pc.setType("python")
        pc.setPythonContext(_GaussSeidel())
    else:
        pc.setType("gamg")


def _read_options(ksp: PETSc.KSP) -> None:
    """Apply the user's options, and a default that petsc4py can set only as one."""
    # GAMG is set up twice as fast without squaring its graph, and is no worse.
    options, name = PETSc.Options(ksp.getOptionsPrefix()), "pc_gamg_aggressive_square_graph"
    is_lent = ksp.getPC().getType() == "gamg" and not options.hasName(name)
    if is_lent:
        options[name] = False
    try:
        ksp.setFromOptions()
    except PETSc.Error as error:
        raise InputError(
            f"PETSc refused an option that starts with -{ksp.getOptionsPrefix()}. Correct or remove it."
        ) from error
    finally:
        if is_lent:
            del options[name]


class Solver:
    """A KSP for a symmetric matrix, with the options prefix fem_eig_NAME_.

    Where no entry couples two ranks, as for subdomains that each lie on one, every rank has its
    own KSP and solves without communication.
    """

    def __init__(self, matrix: Mat, kind: Kind, name: str) -> None:
        self._comm, self._kind = matrix.comm.tompi4py(), kind
        # PETSc's tests for small pivots and residuals are absolute.
        self._unit = unit_of(matrix)
        if 1e-4 < self._unit < 1e8:
            self._unit = 1.0
        else:
            matrix = scaled_copy(matrix, 1 / self._unit)
        if self._comm.size > 1:
            self._whole, block = matrix, matrix.getDiagonalBlock()  # The whole may own the block's arrays.
            coupled = matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"] > block.getInfo()["nz_used"]
            if kind == "relax" or not global_any(self._comm, coupled):
                matrix = block
        self._size = matrix.getSize()[0]
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        self.ksp.setOptionsPrefix(f"{PREFIX}{name}_")
        with collective(self._comm):
            _configure(self.ksp, kind)
            _read_options(self.ksp)
            if self._size:
                self._set_up()

    def _set_up(self) -> None:
        pc = self.ksp.getPC()
        if pc.getType() not in ("cholesky", "lu") or pc.getFactorSolverType() != "mumps":
            self.ksp.setUp()
            return
        for spare_percent in (40, 400):
            pc.setFactorSetUpSolverType()
            factor = pc.getFactorMatrix()
            factor.setMumpsIcntl(13, 1)  # ScaLAPACK would hide the root's negative pivots.
            factor.setMumpsIcntl(14, spare_percent)
            if self._kind == "planar":
                factor.setMumpsIcntl(7, 2)  # Minimum fill: METIS would take longer than the factorising.
            self.ksp.setUp()
            status = factor.getMumpsInfog(1)
            if status not in _MUMPS_TOO_LITTLE_WORKSPACE:
                break
            matrix = self.ksp.getOperators()[0]
            self.ksp.reset()
            self.ksp.setOperators(matrix)
        if status in _MUMPS_OUT_OF_MEMORY:
            raise MemoryError("MUMPS ran out of memory.")
        if status < 0:
            raise SolverError(f"MUMPS failed with INFOG(1) = {status}.")

    @functools.cached_property
    def negative_eigenvalues(self) -> int:
        """How many the matrix has, by Sylvester's law of inertia. For the Cholesky kinds."""
        count = self.ksp.getPC().getFactorMatrix().getMumpsInfog(12) if self._size else 0
        return self._comm.allreduce(count, MPI.SUM if self.ksp.comm.size == 1 else MPI.MAX)

    @functools.cached_property
    def levels(self) -> Cycle | None:
        """The levels of the PC, if that is GAMG."""
        return Cycle.of(self.ksp.getPC()) if self._size and self.ksp.getPC().getType() == "gamg" else None

    def __call__(self, R: Array, out: Array | None = None) -> Array:
        """The solutions for a block of right-hand sides."""
        R = np.asfortranarray(R)
        E = blocks.empty(*R.shape) if out is None else out
        ksp = self.ksp
        if not self._size or not R.shape[1]:
            return E
        if ksp.getType() == "preonly" and ksp.getPC().getType() in ("cholesky", "lu", "icc", "python"):
            with blocks.as_dense(R, self._size, ksp.comm) as r, blocks.as_dense(E, self._size, ksp.comm) as e:
                ksp.matSolve(r, e)
        elif ksp.getType() == "preonly" and self.levels is not None:
            self.levels.twice(R, E)
        else:
            blocks.by_columns(ksp.solve, ksp.getOperators()[0], R, E)
        if self._unit != 1:
            E /= self._unit
        return E


def factor_kind(tdim: int) -> Kind:
    """Cholesky, for a mesh of this dimension."""
    return "planar" if tdim < 3 else "factor"


def factorise_shifted(pencil: Pencil, shift: float, name: str) -> Solver:
    """The factors of A - shift B."""
    return Solver(pencil.shifted(shift), factor_kind(pencil.tdim), name)


def exact_kind(matrix: Mat, tdim: int) -> Kind:
    """The cheaper way to solve with a definite matrix to rounding."""
    seconds, _ = factor_cost(matrix.getSize()[0], matrix.getInfo()["nz_used"], tdim)
    return factor_kind(tdim) if tdim < 3 or seconds < 5 else "multigrid"

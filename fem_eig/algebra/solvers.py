"""PETSc's linear solvers, applied to blocks of vectors, with every failure reported by its cause."""

import functools
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Literal

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_eig.algebra import blocks
from fem_eig.algebra.costs import factor_cost
from fem_eig.algebra.cycle import Cycle
from fem_eig.algebra.ritz import ShiftTooHigh
from fem_eig.discretisation import kernels
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.pencil import Pencil
from fem_eig.errors import InputError, SolverError
from fem_eig.runtime.communicators import require_communicators
from fem_eig.runtime.parallel import Array, collective, global_any, global_max

type Kind = Literal["factor", "planar", "lu", "multigrid", "relax", "cycle"]
"""The default set-up of a KSP. The first four solve to rounding, and the last two are preconditioners.

- factor: MUMPS's LDL^T factorisation.
- planar: the same, with an ordering that suits a mesh in 1-D or 2-D.
- lu: PETSc's own LU factorisation, for a matrix on one rank. It holds no MPI communicator.
- multigrid: conjugate gradients with GAMG.
- relax: one symmetric Gauss-Seidel step on each rank's own rows.
- cycle: two V-cycles on GAMG's levels.
"""

PREFIX = "fem_eig_"
SMALL = 2000
"""Up to about this many unknowns, PETSc's own factorisations can stand in for MUMPS at little cost."""

# The values of INFOG(1), as the MUMPS users' guide lists them under "Error diagnostics".
_MUMPS_OUT_OF_MEMORY = (-5, -7, -13, -19)
_MUMPS_TOO_LITTLE_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)
_MUMPS_SINGULAR = (-6, -10)
_PETSC_OUT_OF_MEMORY = 55
_MUMPS_COMMUNICATORS = 8
"""An instance holds five, takes more while it works, and crashes if it cannot get one."""
_PRECONDITIONERS = ("relax", "cycle")
_FACTORISATIONS = ("cholesky", "lu")
_KSP_REASON, _PC_REASON = PETSc.KSP.ConvergedReason, PETSc.PC.FailedReason


class SingularMatrixError(SolverError):
    """A factorisation met a zero pivot. For A - shift B, the shift is an eigenvalue to rounding."""


class IndefiniteMatrixError(ShiftTooHigh, SolverError):
    """Conjugate gradients met a direction of negative energy."""


def unit_of(matrix: Mat) -> float:
    """Return the largest absolute diagonal entry of a matrix, or 1 if all are zero. Collective."""
    unit = global_max(matrix.comm.tompi4py(), np.abs(matrix.getDiagonal().array))
    return unit if unit > 0 else 1.0


def scaled_copy(matrix: Mat, factor: float) -> Mat:
    """Return `factor * matrix` as a new matrix. Collective."""
    copy = matrix.copy()
    copy.scale(factor)
    return copy


class _GaussSeidel:
    """A PC that does what PETSc's `sor` does, for a whole block in one pass over the matrix."""

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, e: PETSc.Vec) -> None:
        kernels.relax(pc.getOperators()[1], r.array_r[:, None], e.array[:, None])

    def matApply(self, pc: PETSc.PC, R: Mat, E: Mat) -> None:
        kernels.relax(pc.getOperators()[1], R.getDenseArray(readonly=True), E.getDenseArray())


def _set_defaults(ksp: PETSc.KSP, kind: Kind) -> None:
    ksp.setType("cg" if kind == "multigrid" else "preonly")
    # An eigenvalue feels the square of the solve's error, so this is far below rounding.
    ksp.setTolerances(rtol=1e-11, atol=0, max_it=2000)
    pc = ksp.getPC()
    if kind in ("factor", "planar"):
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
    elif kind == "lu":
        pc.setType("lu")
        pc.setFactorOrdering("nd")
        pc.setFactorPivot(zeropivot=0)  # The default is absolute, and graded meshes have tiny pivots.
    elif kind == "relax":
        pc.setType("python")
        pc.setPythonContext(_GaussSeidel())
    else:
        pc.setType("gamg")


@contextmanager
def _temporary_options(prefix: str, values: dict[str, str]) -> Iterator[None]:
    """Put values in PETSc's options database while the body runs, for what petsc4py has no setter."""
    options = PETSc.Options(prefix)
    before = {name: options.getString(name) for name in values if options.hasName(name)}
    for name, value in values.items():
        options[name] = value
    try:
        yield
    finally:
        for name in values:
            del options[name]
        for name, value in before.items():
            options[name] = value


def _implied_options(kind: Kind, given: dict[str, str], matrix: Mat) -> dict[str, str]:
    """Return the options that complete the user's own, both without their prefix."""
    implied, pc_type, is_distributed = {}, given.get("pc_type"), matrix.comm.size > 1
    if pc_type == "gamg" or (not pc_type and kind in ("cycle", "multigrid")):
        # GAMG is set up twice as fast without squaring its graph, and is no worse.
        implied["pc_gamg_aggressive_square_graph"] = "false"
    if pc_type and pc_type not in _FACTORISATIONS and kind not in _PRECONDITIONERS:
        implied["ksp_type"] = "cg"  # The caller needs a solution, and one application of this PC is none.
    if pc_type in _FACTORISATIONS and (is_distributed or (kind != "lu" and matrix.getSize()[0] > SMALL)):
        implied["pc_factor_mat_solver_type"] = "mumps"
    implied = {name: value for name, value in implied.items() if name not in given}
    if pc_type in ("icc", "ilu") and is_distributed:  # PETSc has these for serial matrices only.
        implied |= {"pc_type": "bjacobi", "sub_pc_type": pc_type}
    return implied


class Solver:
    """A KSP for a symmetric matrix, which solves for a block of right-hand sides at once.

    Making one and calling it are collective on the matrix's communicator. Where no entry couples two
    ranks, every rank has a serial KSP for its own diagonal block.

    Args:
        matrix: An assembled AIJ matrix.
        kind: The default set-up, which the options database may override.
        name: The KSP's options prefix is `fem_eig_NAME_`.
        is_definite: Whether the matrix is meant to be positive definite.

    Raises:
        InputError: PETSc cannot set up what the user's options ask for.
        MemoryError: PETSc or MUMPS could not allocate.
        IndefiniteMatrixError: A matrix that was meant to be definite is not.
        SingularMatrixError: A factorisation met a zero pivot.
        SolverError: Any other failure, with PETSc's or MUMPS's reason.
    """

    def __init__(self, matrix: Mat, kind: Kind, name: str, is_definite: bool = True) -> None:
        self._is_definite = is_definite
        self._comm, self._kind, self._prefix = matrix.comm.tompi4py(), kind, f"{PREFIX}{name}_"
        self._given: dict[str, str] = PETSc.Options(self._prefix).getAll()
        # PETSc's tests for small pivots and residuals are absolute, so extreme units are scaled away.
        self._unit = unit_of(matrix)
        if 1e-4 < self._unit < 1e8:
            self._unit = 1.0
        else:
            matrix = scaled_copy(matrix, 1 / self._unit)
        self._matrix = matrix  # It may own the arrays of its diagonal block.
        if self._comm.size > 1:
            block = matrix.getDiagonalBlock()
            coupled = matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"] > block.getInfo()["nz_used"]
            if (kind == "relax" and not self._given) or not global_any(self._comm, coupled):
                matrix = block
        self._size = matrix.getSize()[0]
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        self.ksp.setOptionsPrefix(self._prefix)
        implied = _implied_options(kind, self._given, matrix)
        with collective(self._comm), self._translated_errors(), _temporary_options(self._prefix, implied):
            _set_defaults(self.ksp, kind)
            self.ksp.setFromOptions()
            if self._size:
                self._set_up()

    @property
    def _uses_mumps(self) -> bool:
        pc = self.ksp.getPC()
        return pc.getType() in _FACTORISATIONS and pc.getFactorSolverType() == "mumps"

    def _set_up(self) -> None:
        pc = self.ksp.getPC()
        if self._uses_mumps:
            self._factorise_with_mumps()
        else:
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
        reason = pc.getFailedReason()
        if reason == _PC_REASON.FACTOR_OUTMEMORY:
            raise self._out_of_memory()
        if reason in (_PC_REASON.FACTOR_NUMERIC_ZEROPIVOT, _PC_REASON.FACTOR_STRUCT_ZEROPIVOT):
            raise SingularMatrixError(f"{self._title} met a zero pivot: its matrix is singular.")
        if reason != _PC_REASON.NOERROR:
            raise SolverError(f"{self._title} could not be set up: {_name_of(_PC_REASON, reason)}.")

    def _factorise_with_mumps(self) -> None:
        pc = self.ksp.getPC()
        require_communicators(self.ksp.comm.tompi4py(), _MUMPS_COMMUNICATORS)
        # Pivoting in an indefinite matrix can need far more room than the analysis foresees.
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
        if status < 0:
            raise self._mumps_error(status)

    @property
    def _title(self) -> str:
        return f"The solver {self._prefix} ({self._size} unknowns)"

    def _out_of_memory(self) -> MemoryError:
        return MemoryError(f"{self._title} ran out of memory.")

    def _mumps_error(self, status: int) -> Exception:
        if status in _MUMPS_OUT_OF_MEMORY:
            return self._out_of_memory()
        if status in _MUMPS_SINGULAR:
            return SingularMatrixError(f"{self._title} met a zero pivot: its matrix is singular.")
        cause = "needs more workspace" if status in _MUMPS_TOO_LITTLE_WORKSPACE else "failed"
        return SolverError(f"{self._title}: MUMPS {cause}, with INFOG(1) = {status}.")

    @contextmanager
    def _translated_errors(self) -> Iterator[None]:
        """Turn PETSc's error codes into the exceptions that the class documents."""
        try:
            yield
        except PETSc.Error as error:
            if error.ierr == _PETSC_OUT_OF_MEMORY:
                raise self._out_of_memory() from error
            # PETSc's last line is its own message, which for MUMPS quotes the status.
            message = str(error).splitlines()[-1].split("] ", 1)[-1].strip()
            if status := re.search(r"INFOG\(1\)=(-\d+)", str(error)):
                raise self._mumps_error(int(status[1])) from error
            if self._given:
                raise InputError(
                    f"PETSc refused an option that starts with -{self._prefix} ({message}). "
                    "Correct or remove it."
                ) from error
            raise SolverError(f"{self._title} failed: {message}") from error

    def _check_convergence(self) -> None:
        reason = self.ksp.getConvergedReason()
        # A preconditioner may stop short, and so may a solve whose steps the user has limited.
        may_stop = self._kind in _PRECONDITIONERS or "ksp_max_it" in self._given
        if reason >= 0 or (reason == _KSP_REASON.DIVERGED_MAX_IT and may_stop):
            return
        message = (
            f"{self._title} did not converge: {_name_of(_KSP_REASON, reason)} after "
            f"{self.ksp.getIterationNumber()} iterations."
        )
        # The default PCs are definite if the matrix is; of the user's we know nothing.
        is_indefinite = reason == _KSP_REASON.DIVERGED_INDEFINITE_MAT or (
            reason == _KSP_REASON.DIVERGED_INDEFINITE_PC and "pc_type" not in self._given
        )
        if is_indefinite and self._is_definite:
            raise IndefiniteMatrixError(message)
        if not self._is_definite:
            message += " Its matrix may be indefinite, which rules out conjugate gradients."
        if self._given:
            message += f" Correct or remove the options that start with -{self._prefix}."
        raise SolverError(message)

    @functools.cached_property
    def negative_eigenvalues(self) -> int:
        """How many the matrix has: the negative pivots of LDL^T, by Sylvester's law of inertia. Collective.

        If this KSP is not such a factorisation, one is made for the purpose.
        """
        if not (self._uses_mumps and self.ksp.getPC().getType() == "cholesky"):
            if self._prefix == f"{PREFIX}count_":
                raise InputError(
                    f"Counting eigenvalues needs MUMPS's Cholesky. Remove the -{self._prefix}pc_ options."
                )
            return Solver(self._matrix, "factor", "count").negative_eigenvalues
        count = self.ksp.getPC().getFactorMatrix().getMumpsInfog(12) if self._size else 0
        return self._comm.allreduce(count, MPI.SUM if self.ksp.comm.size == 1 else MPI.MAX)

    @functools.cached_property
    def levels(self) -> Cycle | None:
        """A block V-cycle on the levels of the PC, if that is GAMG."""
        return Cycle.of(self.ksp.getPC()) if self._size and self.ksp.getPC().getType() == "gamg" else None

    def __call__(self, R: Array, out: Array | None = None) -> Array:
        """Solve for a block of right-hand sides. Collective.

        Args:
            R: (row, vector), with this rank's rows. It may be complex.
            out: A column-major block of that shape to hold the result, other than R.

        Returns:
            The solutions, shaped as R.
        """
        E = np.empty(R.shape, np.result_type(R, float), order="F") if out is None else out
        # Ranks with KSPs of their own may fail alone.
        with collective(self._comm) if self.ksp.comm.size < self._comm.size else nullcontext():
            if self._size and R.shape[1]:
                with self._translated_errors():
                    kernels.apply_to_parts(self._solve, R, E)
        if self._unit != 1:
            E /= self._unit
        return E

    def _solve(self, R: Array, E: Array) -> None:
        ksp = self.ksp
        if ksp.getType() == "preonly" and ksp.getPC().getType() in (*_FACTORISATIONS, "python"):
            with blocks.as_dense(R, self._size, ksp.comm) as r, blocks.as_dense(E, self._size, ksp.comm) as e:
                ksp.matSolve(r, e)
            self._check_convergence()
        elif ksp.getType() == "preonly" and self.levels is not None:
            self.levels.twice(R, E)
        else:
            blocks.by_columns(self._solve_one, ksp.getOperators()[0], R, E)

    def _solve_one(self, r: PETSc.Vec, e: PETSc.Vec) -> None:
        self.ksp.solve(r, e)
        self._check_convergence()


def _name_of(reasons: type, reason: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))


def factor_kind(tdim: int) -> Kind:
    """Return the kind of factorisation that suits a mesh of this dimension."""
    return "planar" if tdim < 3 else "factor"


def factorise_shifted(pencil: Pencil, shift: float, name: str) -> Solver:
    """Factorise A - shift B, which may be indefinite, with the prefix `fem_eig_NAME_`. Collective."""
    return Solver(pencil.shifted(shift), factor_kind(pencil.tdim), name, is_definite=False)


def exact_kind(matrix: Mat, tdim: int, factor_seconds: float = 5) -> Kind:
    """Choose how to solve with a definite matrix to rounding. Collective.

    Args:
        matrix: Of a mesh of dimension `tdim`. Below 3-D it is always factorised.
        factor_seconds: The longest expected time to factorise. That time grows as the square of the size,
            and that of multigrid only in proportion, but factors serve any number of vectors.
    """
    seconds, _ = factor_cost(matrix.getSize()[0], matrix.getInfo()["nz_used"], tdim)
    return factor_kind(tdim) if tdim < 3 or seconds < factor_seconds else "multigrid"

"""Time whole solves with one of our numerical parts swapped for what PETSc, SLEPc or FFCx offers.

    python benchmarks/own_or_stack.py [PART ...]

A part is kept only if the stack cannot do its job, or is at least 1.3 times as slow.
"""

import sys
import tempfile
import time
from unittest.mock import patch

import numpy as np

import fem_eig
import fem_eig.driver
from fem_eig.algebra import blocks, cycle
from fem_eig.algebra.multigrid import Multigrid
from fem_eig.algebra.slepc import as_vectors, create_eps, solve_eps
from fem_eig.algebra.solvers import PETSc
from fem_eig.discretisation import kernels
from fem_eig.methods.steps import repetition, sweeping
from fem_eig.runtime import compiler


def example1(cells, **options):
    diffusion = [["x^2", 0, 0], [0, "y^2", 0], [0, 0, "z^2"]]
    return lambda: fem_eig.solve(
        fem_eig.Problem(fem_eig.box([[1, 3], [1, 2], [1, 2]], cells), diffusion), 10, **options
    )


def petsc_multiply(matrices, X, images, R=None):
    for matrix, image in zip(matrices, images):
        with blocks.as_dense(X, matrix.getSize()[1], matrix.comm) as x:
            product = matrix.matMult(x).getDenseArray()
        image[:] = product if R is None else R - product


def petsc_relax(matrix, R, E):
    blocks.by_columns(lambda r, e: matrix.SOR(r, e, sortype=12 | 16), matrix, R, E)  # Symmetric, from zero.


def petsc_add_cells(A, B, unknowns, a, b):
    for matrix, values in ((A, a), (B, b)):
        matrix.setValuesRCV(unknowns, unknowns, values, True)


def petsc_cycle(pc):
    """GAMG's own cycle, one column at a time."""

    class Levels(cycle.Cycle):
        def __call__(self, R, E, depth=0):
            blocks.by_columns(pc.apply, pc.getOperators()[0], R, E)
            return E

    levels = OUR_CYCLE(pc)
    return Levels(levels.matrices, levels.prolongations, None)


OUR_CYCLE = cycle.Cycle.of


def slepc_sweeps(self, X, count, allowed, sweeps=None):
    """SLEPc's LOBPCG with our correction as its PC, at a tolerance that leaves it a little less accurate."""
    pencil = self._space.pencil

    def correct(R):
        self._correct(R, E := np.empty_like(R))
        return E

    eps = create_eps(pencil.A, pencil.B, "direct", correct)
    eps.setType("lobpcg")
    eps.setWhichEigenpairs(eps.Which.SMALLEST_REAL)
    eps.setDimensions(count)
    eps.setLOBPCGBlockSize(X.shape[1])
    eps.setLOBPCGRestart(1)
    eps.setTolerances(3e-5, 100)
    eps.setInitialSpace(as_vectors(X, pencil.A.comm))
    values, X = repetition.rayleigh_ritz(pencil, solve_eps(eps, count)[0], self._shift)
    return repetition.Outcome(repetition.Modes(self._space, values, X, self._shift), 0, 0 * values, True)


def petsc_multigrid(self, R):
    """PETSc's CG and PCMG on the same levels, one column at a time."""
    if not hasattr(self, "ksp"):
        self.ksp = ksp = PETSc.KSP().create(self._K.comm)
        ksp.setOperators(self._K)
        ksp.setType("cg")
        ksp.setNormType(ksp.NormType.NATURAL)
        ksp.setTolerances(rtol=0.03)
        pc = ksp.getPC()
        pc.setType("mg")
        pc.setMGLevels(len(self._matrices))
        for level, K in enumerate(reversed(self._matrices)):
            smoother = pc.getMGSmoother(level)
            smoother.setOperators(K)
            smoother.setType("richardson" if level else "preonly")
            smoother.setTolerances(max_it=1)
            smoother.getPC().setType("sor" if level else "cholesky")
            if level:
                pc.setMGInterpolation(level, self._prolongations[-level])
    blocks.by_columns(self.ksp.solve, self._K, R, E := np.empty_like(R))
    return E


def new_problem():
    """The L-shape to 1e-8, with a coefficient that no cached code has seen."""
    with tempfile.TemporaryDirectory() as folder:
        options = compiler.jit_options() | {"cache_dir": folder}
        with patch.object(compiler, "jit_options", lambda: options):
            shape = fem_eig.polygon([[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]])
            return fem_eig.solve(fem_eig.Problem(shape, "2 + x*y"), 10, tol=1e-8)


FIXED, HIGH = example1(32, degree=2), example1(6, degree=5, sweeps=8)
MULTILEVEL = example1(16, degree=2, refinements=1, method="multilevel")
FFCX = [patch("fem_eig.discretisation.assembly.split_form", lambda form, _: ([], form))]
KERNELS = {"multiply": petsc_multiply, "relax": petsc_relax, "add_cells": petsc_add_cells}
PARTS = {
    "cell-matrices": (FIXED, FFCX),
    "cell-matrices-p5": (HIGH, FFCX),
    "cell-matrices-new": (new_problem, FFCX),
    "kernels": (FIXED, [patch.multiple(kernels, **KERNELS)]),
    "cycle": (FIXED, [patch.object(cycle.Cycle, "of", petsc_cycle)]),
    "ritz": (example1(32, degree=2, sweeps=7), [patch.object(sweeping.Sweeper, "run", slepc_sweeps)]),
    "multigrid": (MULTILEVEL, [patch.object(Multigrid, "__call__", petsc_multigrid)]),
}


def best_of_two(solve):
    """The shorter time, which leaves out compiling, and the sum of the values."""
    times = []
    for _ in range(2):
        start, values = time.perf_counter(), solve().values
        times.append(time.perf_counter() - start)
    return min(times), values.sum()


if __name__ == "__main__":
    ours = {}
    for name in sys.argv[1:] or PARTS:
        solve, (swap,) = PARTS[name]
        seconds, total = ours[solve] = ours.get(solve) or best_of_two(solve)
        with swap:
            theirs, their_total = best_of_two(solve)
        print(
            f"{name:20} ours {seconds:5.2f} s, theirs {theirs:5.2f} s: {theirs / seconds:4.2f} times;",
            end=" ",
        )
        print(f"sums of values {total:.6f}, {their_total:.6f}", flush=True)

"""An expert's script for P2: start from the P1 modes, and take a few steps of LOBPCG with p-multigrid.

It uses DOLFINx, PETSc and SLEPc alone. The number of steps is picked knowing the answer.
"""

from with_slepc import ByColumns, create_mesh, discretise

import numpy as np  # isort: skip
import scipy.linalg
from dolfinx.fem.petsc import interpolation_matrix
from petsc4py import PETSc
from slepc4py import SLEPc


def multigrid(matrix, prefix, below=None):
    """A V-cycle with one Gauss-Seidel step each way: by GAMG, or over the (prolongation, PC) below."""
    options = PETSc.Options(prefix)
    for name, value in {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}.items():
        options[f"mg_levels_{name}"] = value
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(prefix)
    pc.setOperators(matrix)
    if below is None:
        pc.setType("gamg")
        options["pc_gamg_aggressive_square_graph"] = False
    else:
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, below[0])
        pc.getMGCoarseSolve().setPC(below[1])
    pc.setFromOptions()
    pc.setUp()
    return pc


def without_zeros(matrix):
    """DOLFINx stores an entry for every pair of dofs in a cell, and most are zero."""
    starts, columns, values = matrix.getValuesCSR()
    kept = np.abs(values) > 1e-12
    starts = np.append(0, kept.cumsum())[starts].astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(
        matrix.getSizes(), csr=(starts, columns[kept], values[kept]), comm=matrix.comm
    )


def multiply(matrix, X):
    """matrix @ X, for this rank's rows of a column-major block."""
    dense = PETSc.Mat().createDense(((len(X), None), (None, X.shape[1])), array=X, comm=matrix.comm)
    product = matrix.matMult(dense)
    Y = product.getDenseArray().copy(order="F")
    for each in (product, dense):
        each.destroy()
    return Y


def linear_modes(A, B, pc, count):
    """Rough eigenvectors, from SLEPc."""
    eps = SLEPc.EPS().create(A.comm)
    eps.setOperators(A, B)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setType("lobpcg")
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    eps.setDimensions(count)
    eps.setLOBPCGBlockSize(count + count // 5)
    eps.setTolerances(1e-3)
    eps.getST().getKSP().setType("preonly")
    wrapper = eps.getST().getKSP().getPC()
    wrapper.setType("python")
    wrapper.setPythonContext(ByColumns(pc))
    eps.solve()
    vector, X = A.createVecRight(), np.empty((A.getLocalSize()[0], count), order="F")
    for k in range(count):
        eps.getEigenvector(k, vector)
        X[:, k] = vector.array_r
    return X


def lobpcg(A, B, pc, X, steps):
    """The Ritz values after some steps. SLEPc's own LOBPCG multiplies by A and B several times as often."""
    comm, (rows, width), (r, w) = A.comm.tompi4py(), X.shape, A.createVecs()
    # The basis and its two images. Columns: the vectors, the corrections, the step before.
    S, AS, BS = stores = [np.empty((rows, 3 * width), order="F") for _ in range(3)]
    S[:, :width] = X
    for step in range(steps + 1):
        new, size = slice(width, 2 * width) if step else slice(width), min(step + 1, 3) * width
        AS[:, new], BS[:, new] = multiply(A, S[:, new]), multiply(B, S[:, new])
        a, b = (comm.allreduce(S[:, :size].T @ images[:, :size]) for images in (AS, BS))
        values, C = comm.bcast(scipy.linalg.eigh(a, b, subset_by_index=[0, width - 1]))
        if step == steps:
            return values
        direction = np.vstack([np.zeros((width, width)), C[width:]])
        for store in stores:
            both = (np.hstack([C, direction]).T @ store[:, :size].T).T
            store[:, :width], store[:, 2 * width :] = both[:, :width], both[:, width:]
        for k, value in enumerate(values):
            r.array[:] = AS[:, k] - value * BS[:, k]
            pc.apply(r, w)
            S[:, width + k] = w.array_r


def solve(clock, problem, cells, count, steps):
    """One vector more than wanted keeps the last from lagging."""
    msh = create_mesh(clock, problem, cells)
    (V1, free1, A1, B1), (V2, free2, A2, B2) = (discretise(clock, problem, msh, p) for p in (1, 2))
    whole = interpolation_matrix(V1, V2)
    whole.assemble()
    P = without_zeros(whole.createSubMatrix(free2, free1))
    gamg = multigrid(A1, "p1_")
    X = multiply(P, linear_modes(A1, B1, gamg, count + (count > 1)))
    clock.book("coarse")
    values = lobpcg(A2, B2, multigrid(A2, "p2_", (P, gamg)), X, steps)
    clock.book("solve")
    return values[:count]

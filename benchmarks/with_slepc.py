"""A plain script: DOLFINx assembles and SLEPc solves, with the compiler flags that we use."""

from fem_eig.runtime.stack import load_stack

load_stack()

import numpy as np  # noqa: E402
import ufl  # noqa: E402
from dolfinx import fem, mesh  # noqa: E402
from dolfinx.fem.petsc import assemble_matrix  # noqa: E402
from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402
from slepc4py import SLEPc  # noqa: E402

from fem_eig.runtime.compiler import jit_options  # noqa: E402


class ByColumns:
    """GAMG crashes on a distributed block, so it is applied to one vector at a time."""

    def __init__(self, pc):
        self.pc = pc

    def apply(self, _, x, y):
        self.pc.apply(x, y)


def create_mesh(clock, problem, cells):
    """The box of example 1, or the square."""
    comm, unshared = MPI.COMM_WORLD, mesh.GhostMode.none
    cells = np.broadcast_to(cells, 3 if problem == "box3d" else 2).tolist()
    if problem == "box3d":
        msh = mesh.create_box(comm, [[1, 1, 1], [3, 2, 2]], cells, ghost_mode=unshared)
    else:
        msh = mesh.create_rectangle(comm, [[-1, -1], [1, 1]], cells, ghost_mode=unshared)
    msh.topology.create_connectivity(msh.topology.dim - 1, msh.topology.dim)
    clock.book("mesh")
    return msh


def discretise(clock, problem, msh, degree):
    """The Lagrange space, its free dofs, and the two matrices on those."""
    tdim, x = msh.topology.dim, ufl.SpatialCoordinate(msh)
    V = fem.functionspace(msh, ("Lagrange", degree))
    fixed = fem.locate_dofs_topological(V, tdim - 1, mesh.exterior_facet_indices(msh.topology))
    index_map = V.dofmap.index_map
    free = np.setdiff1d(np.arange(index_map.size_local), fixed) + index_map.local_range[0]
    free = PETSc.IS().createGeneral(free.astype(PETSc.IntType), msh.comm)
    clock.book("mesh")
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    energy = sum((x[i] ** 2 if problem == "box3d" else 1) * u.dx(i) * v.dx(i) for i in range(tdim))
    reduced = []
    for integrand in (energy, u * v):
        whole = assemble_matrix(fem.form(integrand * ufl.dx, jit_options=jit_options()))
        whole.assemble()
        reduced.append(whole.createSubMatrix(free, free))
        reduced[-1].setOption(PETSc.Mat.Option.SPD, True)
        whole.destroy()
    clock.book("assembly")
    return V, free, *reduced


def solve(clock, problem, cells, degree, count, solver, tol, extra=0, factors="mumps"):
    """`solver` is lobpcg, gd or shift-invert; `extra` more values keep Lanczos from missing a double one.

    `factors` is mumps, amf (MUMPS with that ordering) or petsc.
    """
    *_, A, B = discretise(clock, problem, create_mesh(clock, problem, cells), degree)
    eps = SLEPc.EPS().create(A.comm)
    eps.setOperators(A, B)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(count + extra)
    eps.setTolerances(tol, 5000)
    st = eps.getST()
    if solver == "shift-invert":
        st.setType("sinvert")
        eps.setTarget(0)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    else:
        eps.setType(solver)
        st.setType("precond")
        st.setPreconditionerMat(A)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    st.getKSP().setType("preonly")
    pc = st.getKSP().getPC()
    if solver == "shift-invert" and factors == "petsc":
        pc.setType("lu")
        pc.setFactorOrdering("nd")
    elif solver == "shift-invert":
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        if factors == "amf":
            PETSc.Options()["st_mat_mumps_icntl_7"] = 2
    elif A.comm.size > 1:
        gamg = PETSc.PC().create(A.comm)
        gamg.setType("gamg")
        gamg.setOperators(A)
        pc.setType("python")
        pc.setPythonContext(ByColumns(gamg))
    else:
        pc.setType("gamg")
    eps.solve()
    clock.book("solve")
    return [eps.getEigenvalue(k).real for k in range(eps.getConverged())]

"""The same problems in NGSolve, on one thread."""

import ngsolve as ngs
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from netgen import occ
from netgen.geom2d import SplineGeometry
from ngsolve.meshes import MakeStructured3DMesh

ngs.SetNumThreads(1)
ngs.ngsglobals.msg_level = 0


def _pencil(V, energy, preconditioner=None):
    u, v = V.TnT()
    a = ngs.BilinearForm(energy(ngs.grad(u), ngs.grad(v)), symmetric=True)
    b = ngs.BilinearForm(u * v * ngs.dx, symmetric=True)
    pre = ngs.Preconditioner(a, preconditioner) if preconditioner else None
    return a.Assemble(), b.Assemble(), pre


def box3d(clock, cells, count, steps):
    """P2 with LOBPCG and NGSolve's p-multigrid, which was its fastest preconditioner here."""
    mesh = MakeStructured3DMesh(hexes=False, nx=cells, mapping=lambda x, y, z: (1 + 2 * x, 1 + y, 1 + z))
    V = ngs.H1(mesh, order=2, dirichlet=".*")
    clock.book("mesh")
    weights = (ngs.x * ngs.x, ngs.y * ngs.y, ngs.z * ngs.z)
    a, b, pre = _pencil(
        V,
        lambda p, q: sum(w * p[i] * q[i] for i, w in enumerate(weights)) * ngs.dx(bonus_intorder=2),
        "multigrid",
    )
    clock.book("assembly")
    values, _ = ngs.solvers.LOBPCG(
        a.mat, b.mat, pre, num=count + 2 * (count > 1), maxit=steps, printrates=False
    )
    clock.book("solve")
    return list(values)


def lshape(clock, count, degree, layers, size, ratio):
    """Geometric layers at the corner."""
    shape = SplineGeometry()
    corners = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]
    points = [shape.AppendPoint(*corner, hpref=int(corner == (0, 0))) for corner in corners]
    for start, end in zip(points, points[1:] + points[:1]):
        shape.Append(["line", start, end], bc="wall")
    mesh = ngs.Mesh(shape.GenerateMesh(maxh=size))
    mesh.RefineHP(layers, ratio)
    return _lowest_values(clock, mesh, degree, count)


def l_prism(clock, count, degree, layers, size, ratio):
    """Layers of prisms along the re-entrant edge."""
    solid = occ.Box((-1, -1, 0), (1, 1, 1)) - occ.Box((0, -1, 0), (1, 0, 1))
    solid.edges.Nearest((0, 0, 0.5)).hpref = 1
    mesh = ngs.Mesh(occ.OCCGeometry(solid).GenerateMesh(maxh=size))
    mesh.RefineHP(layers, ratio)
    return _lowest_values(clock, mesh, degree, count)


def part(clock, path, count, degree, size):
    """A CAD file, on cells that are curved to the degree of the elements."""
    mesh = ngs.Mesh(occ.OCCGeometry(path).GenerateMesh(maxh=size))
    mesh.Curve(degree)
    return _lowest_values(clock, mesh, degree, count)


def _lowest_values(clock, mesh, degree, count):
    """The Dirichlet Laplacian's, by shift-invert Lanczos on NGSolve's sparse Cholesky."""
    V = ngs.H1(mesh, order=degree, dirichlet=".*")
    clock.book("mesh")
    a, b, _ = _pencil(V, lambda p, q: p * q * ngs.dx)
    clock.book("assembly")
    inverse, x, y = (
        a.mat.Inverse(V.FreeDofs(), "sparsecholesky"),
        a.mat.CreateColVector(),
        a.mat.CreateColVector(),
    )

    def as_operator(matrix):
        def apply(vector):
            x.FV().NumPy()[:] = vector
            y.data = matrix * x
            return y.FV().NumPy().copy()

        return spla.LinearOperator((V.ndof, V.ndof), apply, dtype=float)

    unused = sp.eye(V.ndof)
    start = as_operator(inverse) @ np.random.default_rng(0).random(V.ndof)
    values = spla.eigsh(unused, count, as_operator(b.mat), 0, OPinv=as_operator(inverse), v0=start, tol=1e-6)[
        0
    ]
    clock.book("solve")
    return values

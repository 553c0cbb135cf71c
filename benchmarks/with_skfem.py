"""Example 1 with scikit-fem, SciPy's LOBPCG and PyAMG."""

import warnings

import numpy as np
import pyamg
import skfem
from scipy.sparse.linalg import lobpcg


def box3d(clock, cells, count, steps):
    axes = [np.linspace(1, end, cells + 1) for end in (3, 2, 2)]
    basis = skfem.Basis(skfem.MeshTet.init_tensor(*axes), skfem.ElementTetP2(), intorder=4)
    free = basis.complement_dofs(basis.get_dofs())
    clock.book("mesh")
    forms = (
        lambda u, v, w: sum(w.x[i] ** 2 * u.grad[i] * v.grad[i] for i in range(3)),
        lambda u, v, _: u * v,
    )
    A, B = (skfem.BilinearForm(form).assemble(basis)[free][:, free] for form in forms)
    del basis
    clock.book("assembly")
    cycle = pyamg.smoothed_aggregation_solver(A).aspreconditioner()
    start = np.random.default_rng(0).random((len(free), count + 2 * (count > 1)))
    with warnings.catch_warnings(action="ignore"):
        values, _ = lobpcg(A, start, B, cycle, tol=1e-12, maxiter=steps, largest=False)
    clock.book("solve")
    return values

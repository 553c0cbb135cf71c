"""The stiffness and mass matrices of a space."""

from typing import Any

import numpy as np
import ufl
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from fem_eig.discretisation.cell_matrices import cell_matrices, split_form
from fem_eig.discretisation.pencil import Pencil, assemble_pencil
from fem_eig.discretisation.quadrature import is_exact, prepare_for_ffcx
from fem_eig.errors import InputError
from fem_eig.problem.operator import Operator
from fem_eig.runtime.compiler import compile_form
from fem_eig.runtime.parallel import Array, allreduce, global_any
from fem_eig.runtime.progress import phase


def _forms(operator: Operator, V: Any) -> tuple[ufl.Form, ufl.Form]:
    operator.survey  # noqa: B018 - refuses bad coefficients before any time goes into them
    return operator.forms(ufl.TrialFunction(V), ufl.TestFunction(V))


def _for_compiler(operator: Operator, V: Any, form: ufl.Form) -> ufl.Form:
    exact = operator.terms is not None and is_exact(operator.terms.in_cells(), operator.grid)
    return prepare_for_ffcx(form, operator.grid, V.ufl_element().embedded_superdegree, exact)


def compile_energies(operator: Operator, u: Any) -> list[Any]:
    """a(u, u) and b(u, u) for a Function, compiled."""
    forms = [_for_compiler(operator, u.function_space, form) for form in _forms(operator, u.function_space)]
    return [compile_form(ufl.replace(form, dict.fromkeys(form.arguments(), u))) for form in forms]


@phase("assembly")
def assemble(operator: Operator, V: Any, numbering: Array, local_size: int) -> Pencil:
    """Assemble onto the unknowns that `numbering` gives each local dof; -1 drops a dof."""
    grid = operator.grid
    forms, cell_unknowns = _forms(operator, V), numbering[V.dofmap.list[: grid.num_cells]]
    terms, rests = zip(*(split_form(form, grid) for form in forms))
    parts = cell_matrices(terms, grid, V.ufl_element().basix_element)
    pencil = assemble_pencil(grid.comm, cell_unknowns, local_size, parts, grid.tdim)
    for matrix, rest in zip((pencil.A, pencil.B), rests):
        if not rest.empty():
            local_to_global = PETSc.LGMap().create(numbering, comm=grid.comm)
            matrix.setLGMap(local_to_global, local_to_global)
            assemble_matrix(matrix, compile_form(_for_compiler(operator, V, rest)))
            matrix.assemble()
    _check(pencil, from_user_forms=operator.user_forms is not None)
    return pencil


def _check(pencil: Pencil, from_user_forms: bool) -> None:
    comm = pencil.comm
    for diagonal, cause in zip(pencil.diagonals, ("diffusion, potential or robin", "density")):
        if global_any(comm, ~np.isfinite(diagonal)):
            raise InputError(
                f"{cause} is not finite somewhere in the domain. Look for a root, logarithm or division."
            )
    if global_any(comm, pencil.diagonals[1] < 0):
        raise InputError("density (the form b) must be positive throughout the domain, but is not.")
    if from_user_forms and pencil.size:
        x, y = pencil.A.createVecs()
        x.array[:] = np.random.default_rng(comm.rank).standard_normal(pencil.local_size)
        for name, matrix in (("a", pencil.A), ("b", pencil.B)):
            matrix.mult(x, y)
            product = y.array.copy()
            matrix.multTranspose(x, y)
            skew, size = allreduce(comm, [np.abs(product - y.array).sum(), np.abs(product).sum()])
            if not skew <= 1e-11 * size:
                raise InputError(f"The form {name} must be symmetric in u and v, but is not.")

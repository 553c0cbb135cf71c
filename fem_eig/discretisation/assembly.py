"""Assembling a problem's two UFL forms, on the whole mesh or on any submesh of it."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.fem.forms import CompiledForm
from petsc4py import PETSc

from fem_eig.discretisation.cell_matrices import cell_matrices, split_form
from fem_eig.discretisation.matrices import Mat
from fem_eig.discretisation.pencil import Pencil, assemble_pencil
from fem_eig.discretisation.quadrature import is_exact, prepare_for_ffcx
from fem_eig.discretisation.subdomain_matrix import multiply
from fem_eig.discretisation.submesh import Submesh, unrolled_dofs
from fem_eig.errors import InputError
from fem_eig.geometry.grid import Grid
from fem_eig.problem.operator import Operator
from fem_eig.runtime.compiler import compile_form
from fem_eig.runtime.parallel import Array, allreduce, global_any
from fem_eig.runtime.progress import phase

_ENTITY_WIDTHS = {"cell": 1, "exterior_facet": 2}


def _forms(operator: Operator, V: Any) -> tuple[ufl.Form, ufl.Form]:
    operator.survey  # noqa: B018 - refuses bad coefficients before any time goes into them
    return operator.forms(ufl.TrialFunction(V), ufl.TestFunction(V))


def _for_compiler(operator: Operator, V: Any, form: ufl.Form) -> ufl.Form:
    exact = operator.terms is not None and is_exact(operator.terms.in_cells(), operator.grid)
    return prepare_for_ffcx(form, operator.grid, V.ufl_element().embedded_superdegree, exact)


def compile_energies(operator: Operator, u: Any) -> list[Any]:
    """Compile the functionals a(u, u) and b(u, u) of a Function on the operator's grid. Collective."""
    forms = [_for_compiler(operator, u.function_space, form) for form in _forms(operator, u.function_space)]
    return [compile_form(ufl.replace(form, dict.fromkeys(form.arguments(), u))) for form in forms]


def _number_whole_boundary(form: ufl.Form, grid: Grid) -> ufl.Form:
    """Give a plain `ds` an explicit list of facets, since on a submesh it would take in the cut."""
    on_facets = form.integrals_by_type("exterior_facet")
    if all(integral.subdomain_id() != "everywhere" for integral in on_facets):
        return form
    parts = list(on_facets[0].subdomain_data() or [])
    whole = 1 + max((number for number, _ in parts), default=-1)
    parts.append((whole, np.argwhere(grid.exterior).astype(np.int32).ravel()))
    numbered = [
        i.reconstruct(subdomain_id=whole if i.subdomain_id() == "everywhere" else None, subdomain_data=parts)
        for i in on_facets
    ]
    return ufl.Form([*form.integrals_by_type("cell"), *numbered])


class _CompiledIntegrals:
    """Integrals that FFCx compiles once, and DOLFINx then assembles on any submesh."""

    def __init__(self, operator: Operator, V: Any, form: ufl.Form) -> None:
        self._ufl = _for_compiler(operator, V, _number_whole_boundary(form, operator.grid))
        self.on_parent = compile_form(self._ufl)

    def on_submesh(self, submesh: Submesh, V: Any, restrict: Callable[[Any], Any]) -> fem.Form:
        form, parent = self._ufl, self.on_parent
        entities = {
            getattr(fem.IntegralType, kind): [
                (number, submesh.restrict_entities(rows, _ENTITY_WIDTHS[kind]))
                for number, rows in data[0] or []
            ]
            for kind, data in form.subdomain_data()[form.ufl_domain()].items()
        }
        return fem.create_form(
            CompiledForm(form, parent.ufcx_form, parent.module, parent.code, parent.dtype),
            [V, V],
            submesh.grid.msh,
            entities,
            {function: restrict(function) for function in form.coefficients()},
            {constant: constant for constant in form.constants()},
        )


def _add_form(matrix: Mat, form: fem.Form, numbering: Array) -> None:
    local_to_global = PETSc.LGMap().create(numbering.astype(PETSc.IntType), comm=matrix.comm)
    matrix.setLGMap(local_to_global, local_to_global)
    data = fem.pack_constants(form), fem.pack_coefficients(form)
    # Unrolled, since a constraint may remove some components of a node and leave the others.
    cpp.fem.petsc.assemble_matrix(matrix, form._cpp_object, *data, [], True)
    matrix.assemble()
    local_to_global.destroy()


class Assembler:
    """The forms a and b of a problem, analysed and compiled once for a function space. Collective.

    Integrals of diffusion, potential and density go to `cell_matrices`, and all others to FFCx.

    Args:
        operator: The problem on the whole mesh.
        V: A function space on that mesh.
    """

    @phase("assembly")
    def __init__(self, operator: Operator, V: Any) -> None:
        self._grid = operator.grid
        self._terms, rests = zip(*(split_form(form, self._grid) for form in _forms(operator, V)))
        self._compiled = [None if rest.empty() else _CompiledIntegrals(operator, V, rest) for rest in rests]

    @phase("assembly")
    def assemble(self, V: Any, numbering: Array, local_size: int, submesh: Submesh | None = None) -> Pencil:
        """Assemble both forms on a mesh, over whose communicator this is collective.

        Args:
            V: The function space on that mesh.
            numbering: For each local dof of V its global unknown, or -1 to leave it out.
            local_size: How many of the unknowns are this rank's.
            submesh: The mesh, if it is not the whole. No condition is imposed on the cut.
        """
        grid, terms = self._grid, self._terms
        if submesh is not None:
            grid, restrict = submesh.grid, functools.cache(submesh.restrict_function)
            terms = tuple([term.with_functions(restrict) for term in each] for each in terms)
        parts = cell_matrices(terms, grid, V.ufl_element().basix_element)
        cell_unknowns = numbering.take(unrolled_dofs(V, slice(grid.num_cells)))
        pencil = assemble_pencil(grid.comm, cell_unknowns, local_size, parts, grid.tdim)
        for matrix, compiled in zip((pencil.A, pencil.B), self._compiled):
            if compiled is not None:
                form = compiled.on_parent if submesh is None else compiled.on_submesh(submesh, V, restrict)
                _add_form(matrix, form, numbering)
        return pencil


def require_finite(pencil: Pencil) -> None:
    """Refuse coefficients that gave a matrix an infinite entry, or a negative mass. Collective."""
    for diagonal, cause in zip(pencil.diagonals, ("diffusion, potential or robin", "density")):
        if global_any(pencil.comm, ~np.isfinite(diagonal)):
            raise InputError(
                f"{cause} is not finite somewhere in the domain. Look for a root, logarithm or division."
            )
    if global_any(pencil.comm, pencil.diagonals[1] < 0):
        raise InputError("density (the form b) must be positive throughout the domain, but is not.")


def require_valid(operator: Operator, pencil: Pencil) -> None:
    """As `require_finite`, and refuse user forms unless x^T M y = y^T M x for random vectors. Collective."""
    require_finite(pencil)
    if not operator.physics.has_user_forms:
        return
    X = np.random.default_rng(pencil.comm.rank).standard_normal((4, pencil.local_size)).T
    images = [np.empty_like(X), np.empty_like(X)]
    multiply(pencil.operators, X, images)
    for name, Y in zip("ab", images):
        gram, size = allreduce(pencil.comm, X.T @ Y), np.sqrt(allreduce(pencil.comm, np.sum(Y**2)))
        if not np.abs(gram - gram.T).max() <= 1e-11 * size:
            raise InputError(f"The form {name} must be symmetric in u and v, but is not.")

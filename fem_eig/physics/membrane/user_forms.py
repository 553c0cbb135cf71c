"""Forms written by the user: their measures, their checks and the coefficients inside them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl import classes

from fem_eig.coefficients.coefficient import cellwise, group_labels, moved_to
from fem_eig.coefficients.terms import FacetTerm, Terms
from fem_eig.coefficients.trees import Expr, coefficient_tensor, has_second_derivatives
from fem_eig.errors import InputError, brief
from fem_eig.geometry import reference
from fem_eig.geometry.domain import Domain, Groups
from fem_eig.geometry.grid import Grid
from fem_eig.physics.membrane.equation import Membrane
from fem_eig.runtime.parallel import Array, collective


class _NamedMeasure(ufl.Measure):
    """A measure that takes the domain's names and numbers, and notes the parts that are used."""

    def __init__(self, kind: str, grid: Grid, groups: Groups) -> None:
        self._groups, self._labels = groups, grid.cell_labels if kind == "dx" else grid.facet_labels
        self._parts: list[tuple[int, Array]] = []
        self.masks: dict[int, Array] = {}
        super().__init__(kind, grid.msh, subdomain_data=self._parts)

    def __call__(self, subdomain_id: Any = None, *args: Any, **kwargs: Any) -> ufl.Measure:
        if subdomain_id is None or subdomain_id == "everywhere":
            return super().__call__(subdomain_id, *args, **kwargs)
        what = "region" if self._labels.ndim == 1 else "boundary"
        names = subdomain_id if isinstance(subdomain_id, tuple) else [subdomain_id]
        labels = [label for name in names for label in group_labels(what, name, self._groups)]
        number = len(self.masks)
        self.masks[number] = np.isin(self._labels, labels)
        self._parts.append((number, np.argwhere(self.masks[number]).astype(np.int32).ravel()))
        return super().__call__(number, *args, **kwargs)


class UserForms(Membrane):
    """A scalar second-order equation given by the two callables of `Problem.from_forms`."""

    sides = ("dirichlet", "neumann", "periodic")
    has_user_forms = True

    def __init__(self, domain: Domain, a: Callable[..., Any], b: Callable[..., Any], boundary: Any) -> None:
        super().__init__(domain, self.defaults, boundary)
        self._callables = {"a": a, "b": b}
        for name, function in self._callables.items():
            if isinstance(function, ufl.Form) or not callable(function):
                raise InputError(
                    f"{name} must be a function (u, v, dx, ds) -> ufl.Form, since forms are rebuilt for each "
                    f"mesh and degree; it is {brief(function)}."
                )

    def forms(self, grid: Grid, terms: Terms | None, u: Expr, v: Expr) -> tuple[ufl.Form, ufl.Form]:
        return self._build(grid, u, v)[:2]

    def _build(self, grid: Grid, u: Expr, v: Expr) -> tuple[ufl.Form, ufl.Form, _NamedMeasure, _NamedMeasure]:
        dx = _NamedMeasure("dx", grid, self.domain.regions)
        ds = _NamedMeasure("ds", grid, self.domain.boundaries)
        forms = []
        for name, function in self._callables.items():
            with collective(grid.comm):
                try:
                    form = function(u, v, dx, ds)
                    bilinear = isinstance(form, ufl.Form) and set(form.arguments()) == {u, v}
                except InputError:
                    raise
                except Exception as error:
                    raise InputError(
                        f"The form {name} failed with {type(error).__name__}: {error}"
                    ) from error
                if not bilinear:
                    raise InputError(f"{name} must return a ufl.Form in both u and v, such as u * v * dx.")
                parts = [i.subdomain_data() for i in form.integrals() if i.subdomain_id() != "everywhere"]
                is_foreign = any(
                    data is not dx.subdomain_data() and data is not ds.subdomain_data() for data in parts
                )
                if is_foreign or any(i.ufl_domain() != grid.msh.ufl_domain() for i in form.integrals()):
                    raise InputError(f"The form {name} must use the dx and ds that it is given.")
                if any(i.integral_type() not in ("cell", "exterior_facet") for i in form.integrals()):
                    raise InputError(f"The form {name} may integrate over dx and ds only.")
                if any(has_second_derivatives(i.integrand()) for i in form.integrals()):
                    raise InputError(
                        f"The form {name} holds second derivatives of u or v. Lagrange elements have kinks "
                        "between cells, which such a form does not see, so its eigenvalues would be false. "
                        'For the bending of a plate use Problem(..., kind="plate").'
                    )
            moved = [
                i.reconstruct(moved_to(grid, i.integrand(), f"the form {name}")) for i in form.integrals()
            ]
            forms.append(ufl.Form(moved))
        return forms[0], forms[1], dx, ds

    def terms(self, grid: Grid) -> Terms | None:
        element = reference.ufl_lagrange(grid.tdim, 2)
        V = ufl.FunctionSpace(grid.msh.ufl_domain(), element)
        a, b, dx, ds = self._build(grid, ufl.TrialFunction(V), ufl.TestFunction(V))
        size = grid.gdim + 1
        tensors = [np.full((size, size), ufl.zero(), object) for _ in range(2)]
        on_facets: list[list[FacetTerm]] = [[], []]
        for form, tensor, facet_terms in zip((a, b), tensors, on_facets):
            for integral in form.integrals():
                entries, part = coefficient_tensor(integral.integrand(), grid.gdim), integral.subdomain_id()
                if entries is None or integral.metadata():
                    return None
                if integral.integral_type() == "cell":
                    factor = cellwise(grid, dx.masks[part]) if part in dx.masks else 1
                    for index in np.ndindex(size, size):
                        tensor[index] = tensor[index] + factor * entries[index]
                elif _all_zero(entries.ravel()[1:]):
                    facet_terms.append((ds.masks.get(part, grid.exterior), entries[0, 0]))
                else:
                    return None
        of_a, of_b = tensors
        if not _all_zero([*of_a[0, 1:], *of_a[1:, 0], *of_b.ravel()[1:]]):
            return None
        return Terms(of_a[1:, 1:].tolist(), of_a[0, 0], of_b[0, 0], *on_facets)


def _all_zero(expressions: Any) -> bool:
    return all(isinstance(expression, classes.Zero) for expression in expressions)

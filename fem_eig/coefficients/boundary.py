"""Boundary conditions by name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fem_eig.coefficients.coefficient import Coefficient, group_labels, is_default
from fem_eig.errors import InputError, brief, choice
from fem_eig.geometry.domain import Domain
from fem_eig.geometry.grid import INTERIOR, Grid
from fem_eig.geometry.periodicity import Periodicity
from fem_eig.runtime.parallel import Array

_WALL_CONDITIONS = ("dirichlet", "clamped")
"""The conditions that may hold inside the domain: they fix every unknown on a facet, for both its cells."""


class Condition(NamedTuple):
    """The kind of a condition, and for a Robin condition the c in A grad(u) . n + c u = 0."""

    kind: str
    robin: Coefficient | None = None


class Boundary:
    """The condition on each boundary facet, and on named facets inside the domain. Collective.

    Args:
        given: What the user wrote: None, one condition, or a mapping to conditions from names and "default".
        domain: Whose names those are.
        kinds: The conditions that the equation allows. The first is the default.
        meanings: For those that stand for another, such as "open" for "dirichlet", the kind to store.

    Attributes:
        conditions: The default, then those given by name.
        wrap: The identification of the periodic sides, which may be none.
    """

    def __init__(
        self, given: Any, domain: Domain, kinds: tuple[str, ...], meanings: Mapping[str, str]
    ) -> None:
        self._domain, self._kinds = domain, {kind: meanings.get(kind, kind) for kind in kinds}
        self.conditions = [Condition(self._kinds[kinds[0]])]
        self._number_of_label: dict[int, int] = {}
        groups = domain.interior_groups | domain.boundaries
        if not isinstance(given, Mapping) or (
            [str(key).lower() for key in given] == ["robin"] and "robin" not in groups
        ):
            given = {} if given is None else {"default": given}
        if sum(is_default(name, groups) for name in given) > 1:
            raise InputError(
                "The default boundary condition is given twice, in different letter cases. Keep one."
            )
        names: dict[int, Any] = {}
        for name, value in given.items():
            if is_default(name, groups):
                self.conditions[0] = self._parse("default", value)
                continue
            self.conditions.append(self._parse(name, value))
            for label in self._labels(name, self.conditions[-1].kind):
                other = names.setdefault(label, name)
                if repr(given[other]).lower() != repr(value).lower():
                    raise InputError(
                        f"The boundaries {other!r} and {name!r} overlap, and their conditions differ. "
                        "Name only one, and use the key 'default' for the rest."
                    )
                self._number_of_label[label] = len(self.conditions) - 1
        self.wrap = Periodicity([], domain.bounds)
        if any(condition.kind == "periodic" for condition in self.conditions):
            self.wrap = domain.make_periodic(self._has_kind)

    def _parse(self, name: Any, value: Any) -> Condition:
        what = f"boundary condition (on {name})"
        if isinstance(value, Mapping) and "robin" in self._kinds:
            if len(value) != 1:
                raise InputError(f"The {what} must be a word or {{robin = number}}, not {brief(value)}.")
            ((key, coefficient),) = value.items()
            choice(f"key in the {what}", key, ["robin"])
            return Condition("robin", Coefficient(f"robin (on {name})", coefficient, self._domain))
        kind = choice(what, value, self._kinds)
        if kind == "robin":
            raise InputError(f"The Robin condition on {name} needs its coefficient: write {{robin = 2}}.")
        return Condition(self._kinds[kind])

    def _labels(self, name: Any, kind: str) -> list[int]:
        """Return the labels of the facets of a named group on which a kind of condition holds."""
        inner, outer = self._domain.interior_groups, self._domain.boundaries
        groups = {key: outer.get(key, frozenset()) | inner.get(key, frozenset()) for key in outer | inner}
        labels = group_labels("boundary", name, groups)
        if kind not in _WALL_CONDITIONS and max(labels) < INTERIOR:
            allowed = " or ".join(word for word, meant in self._kinds.items() if meant in _WALL_CONDITIONS)
            given = next(word for word, meant in self._kinds.items() if meant == kind)
            raise InputError(
                f"{name!r} lies inside the domain, where only {allowed} can hold. To impose {given} there, "
                "cut the mesh open along it."
            )
        return [label for label in labels if label > INTERIOR or kind in _WALL_CONDITIONS]

    def _numbers_of(self, labels: Array) -> Array:
        known = [INTERIOR, *self._number_of_label]
        low, high = labels.min(initial=min(known)), labels.max(initial=max(known))
        table = np.where(np.arange(low, high + 1) > INTERIOR, 0, INTERIOR).astype(np.int32)
        table[np.array(known[1:], int) - low] = list(self._number_of_label.values())
        return table[labels - low]

    def _has_kind(self, labels: Array, *kinds: str) -> Array:
        # The last entry is the one that INTERIOR, which is -1, selects.
        return np.array([each.kind in kinds for each in self.conditions] + [False])[self._numbers_of(labels)]

    def numbers(self, grid: Grid) -> Array:
        """Return by (cell, local facet) the index into `conditions`, or INTERIOR where none holds.

        A facet inside the domain that has a condition has it in both of its cells.
        """
        return self._numbers_of(grid.facet_labels)

    def facets(self, grid: Grid, *kinds: str) -> Array:
        """Flag the (cell, local facet) on which a condition of one of these kinds holds."""
        return self._has_kind(grid.facet_labels, *kinds)

    @property
    def is_periodic(self) -> bool:
        """Whether any two sides are identified."""
        return bool(self.wrap.pairs)

    @property
    def periodic_axes(self) -> list[int]:
        """The axes along which the two ends of the bounding box are identified."""
        return self.wrap.axes

    def periodic_copies(self, grid: Grid) -> Array:
        """Flag the (cell, local facet) on the periodic sides that take the opposite sides' unknowns."""
        return self.wrap.copies(grid)

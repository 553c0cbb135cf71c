"""Boundary conditions by name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fem_eig.coefficients.coefficient import Coefficient, group_labels, is_default
from fem_eig.errors import InputError, brief, choice
from fem_eig.geometry.box import SIDES
from fem_eig.geometry.domain import Domain
from fem_eig.geometry.grid import INTERIOR, Grid
from fem_eig.runtime.parallel import Array

MEMBRANE_CONDITIONS = ("dirichlet", "neumann", "robin", "steklov", "periodic")
PLATE_CONDITIONS = ("clamped", "simply-supported", "free")


class Condition(NamedTuple):
    """What holds on a part of the boundary."""

    kind: str
    robin: Coefficient | None = None


class Boundary:
    """The condition on each boundary facet. The first of `kinds` is the default."""

    def __init__(self, given: Any, domain: Domain, kinds: tuple[str, ...]) -> None:
        self._domain, self._kinds = domain, kinds
        self.conditions = [Condition(kinds[0])]
        """The default, then those given by name."""
        self._number_of_label: dict[int, int] = {}
        if not isinstance(given, Mapping) or (
            [str(key).lower() for key in given] == ["robin"] and "robin" not in domain.boundaries
        ):
            given = {} if given is None else {"default": given}
        if sum(is_default(name, domain.boundaries) for name in given) > 1:
            raise InputError(
                "The default boundary condition is given twice, in different letter cases. Keep one."
            )
        names: dict[int, Any] = {}
        for name, value in given.items():
            if is_default(name, domain.boundaries):
                self.conditions[0] = self._read("default", value)
                continue
            if str(name).lower() in [str(inner).lower() for inner in domain.interior]:
                raise InputError(
                    f"{name!r} lies inside the domain, and conditions hold on the boundary only. "
                    "To impose one there, cut the mesh open along it."
                )
            labels = group_labels("boundary", name, domain.boundaries)
            self.conditions.append(self._read(name, value))
            for label in labels:
                other = names.setdefault(label, name)
                if repr(given[other]).lower() != repr(value).lower():
                    raise InputError(
                        f"The boundaries {other!r} and {name!r} overlap, and their conditions differ. "
                        "Name only one, and use the key 'default' for the rest."
                    )
                self._number_of_label[label] = len(self.conditions) - 1
        self.periodic_axes = self._periodic_axes()

    def _read(self, name: Any, value: Any) -> Condition:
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
        return Condition(kind)

    def _periodic_axes(self) -> list[int]:
        if all(condition.kind != "periodic" for condition in self.conditions):
            return []
        if not self._domain.is_box:
            raise InputError("Only the sides of a box can be periodic. Use a box, or another condition.")
        labels = range(1, 2 * self._domain.gdim + 1)
        periodic = [self.conditions[self._number_of_label.get(i, 0)].kind == "periodic" for i in labels]
        for side, is_periodic in enumerate(periodic):
            if is_periodic and not periodic[side ^ 1]:
                raise InputError(
                    f"{SIDES[side]} is periodic but {SIDES[side ^ 1]} is not: make it both or neither."
                )
        return [axis for axis in range(self._domain.gdim) if periodic[2 * axis]]

    def numbers(self, grid: Grid) -> Array:
        """(cell, local facet): the index into `conditions`, or INTERIOR."""
        table = np.zeros(max([grid.facet_labels.max(initial=0), *self._number_of_label]) + 2, np.int32)
        table[list(self._number_of_label)] = list(self._number_of_label.values())
        table[INTERIOR] = INTERIOR
        return table[grid.facet_labels]

    def facets(self, grid: Grid, *kinds: str) -> Array:
        """(cell, local facet): whether one of these conditions holds there."""
        return np.array([condition.kind in kinds for condition in self.conditions] + [False])[
            self.numbers(grid)
        ]

    @property
    def is_periodic(self) -> bool:
        """Whether any two sides are identified."""
        return bool(self.periodic_axes)

    def periodic_copies(self, grid: Grid) -> Array:
        """(cell, local facet): whether it is on a periodic side that borrows the opposite one's unknowns."""
        return np.isin(grid.facet_labels, [2 * axis + 2 for axis in self.periodic_axes])

    def wrap(self, points: Array) -> Array:
        """For points on periodic sides, their twins on the lower sides; NaN for the others."""
        images, on_side = points.copy(), np.zeros(points.shape[:-1], bool)
        for axis in self.periodic_axes:
            low, high = self._domain.bounds[axis]
            distance = np.minimum(np.abs(points[..., axis] - low), np.abs(points[..., axis] - high))
            at_end = distance < 1e-13 * max(abs(low), abs(high))
            images[at_end, axis] = low
            on_side |= at_end
        images[~on_side] = np.nan
        return images

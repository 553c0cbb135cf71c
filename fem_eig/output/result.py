"""The data of a result, which tables, pictures and files are made from."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_eig.geometry.grid import Grid
from fem_eig.output.storage import store_functions, store_grid
from fem_eig.output.tags import TagTable, create_meshtags
from fem_eig.runtime.communicators import require_communicators
from fem_eig.runtime.parallel import Array, Comm
from fem_eig.runtime.progress import current_run, is_running

_ON_MESH = ("functions", "_guards", "_grid")
"""The attributes that hold MPI communicators."""


def to_hertz(values: Array) -> Array:
    """Convert eigenvalues to frequencies, sqrt(max(lambda, 0)) / (2 pi)."""
    return np.sqrt(np.maximum(values, 0)) / (2 * np.pi)


@dataclass(eq=False, repr=False, kw_only=True)
class Result:
    """The fields of `fem_eig.Spectrum`, which describes the public ones.

    When the solve ends, the attributes in `_ON_MESH` are deleted, and only arrays are kept. The first use of
    one of them, which is collective, makes them all again. They then stay; but if a later solve used them,
    as for `start=`, only until that solve ends.
    """

    values: Array
    functions: list[Any]
    errors: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    converged: bool = True
    reason: str | None = None
    method: str
    dofs: int
    history: list[dict[str, Any]] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    _grid: Grid
    """The mesh of `functions`, with its labels."""
    _guards: list[Any] = field(default_factory=list)
    """The next modes up, which make a later solve that starts from these converge sooner."""
    _first: int = 0
    """How many eigenvalues lie below the first of these."""
    _subdomains: Array | None = None
    """(cell,): each owned cell's subdomain, or -1 in the strip."""
    _tags: tuple[TagTable, TagTable] | None = None
    """Of the cells and of the facets. A file of format 1 has none."""
    _in_hertz: bool = False
    """Whether the table leads with frequencies."""

    def __post_init__(self) -> None:
        self._name_modes(self.functions)
        if is_running():
            self._store()
            current_run().cleanup.callback(self._drop, _ON_MESH)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def frequencies(self) -> Array:
        """sqrt(max(lambda, 0)) / (2 pi) for each eigenvalue: in Hz, if the unit of time is the second."""
        return to_hertz(self.values)

    @property
    def cell_tags(self) -> Any:
        """The regions as DOLFINx MeshTags, on the mesh of `functions`. Collective."""
        return self._tags and create_meshtags(self._grid, self._grid.tdim, self._tags[0])

    @property
    def facet_tags(self) -> Any:
        """The boundaries, and the groups of facets inside, as MeshTags on that mesh. Collective."""
        return self._tags and create_meshtags(self._grid, self._grid.tdim - 1, self._tags[1])

    @property
    def regions(self) -> dict[str, tuple[int, ...]]:
        """For each named region, its values in `cell_tags`."""
        return {name: tuple(tags) for name, tags in self._tags[0].names.items()} if self._tags else {}

    @property
    def boundaries(self) -> dict[str, tuple[int, ...]]:
        """For each named group of facets, its values in `facet_tags`."""
        return {name: tuple(tags) for name, tags in self._tags[1].names.items()} if self._tags else {}

    def _name_modes(self, functions: list[Any]) -> None:
        for k, function in enumerate(functions, self._first + 1):
            function.name = f"mode_{k}"

    @property
    def _comm(self) -> Comm:
        """The ranks that share the result. Asking makes no mesh."""
        return self._grid.comm if "_grid" in vars(self) else self._stored_grid.comm

    @property
    def _modes(self) -> list[Any]:
        """The functions, followed by the guards if those are in the same space."""
        spaces = [function.function_space for function in self.functions[:1]]
        return self.functions + [guard for guard in self._guards if guard.function_space in spaces]

    def _store(self) -> None:
        """Copy the mesh and the modes into arrays. Collective."""
        self._stored_grid = store_grid(self._grid)
        self._stored_modes, self._count = store_functions(self._grid, self._modes), len(self.functions)

    def _drop(self, names: Iterable[str] = _ON_MESH) -> None:
        for name in names:
            vars(self).pop(name, None)

    def _missing(self) -> list[str]:
        return [name for name in _ON_MESH if name not in vars(self)]

    @contextmanager
    def _borrow_mesh(self) -> Iterator[None]:
        """Let the body use the mesh and the modes, and release them again if it had to make them."""
        missing = self._missing()
        try:
            yield
        finally:
            self._drop(missing)

    if not TYPE_CHECKING:  # A type checker would let any attribute pass.

        def __getattr__(self, name: str) -> Any:
            if name not in _ON_MESH:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            if is_running():
                current_run().cleanup.callback(self._drop, self._missing())
            require_communicators(self._comm)
            grid = self._stored_grid.restore()
            modes = self._stored_modes.restore(grid)
            self._name_modes(modes)
            for each, value in zip(_ON_MESH, (modes[: self._count], modes[self._count :], grid)):
                vars(self).setdefault(each, value)
            return vars(self)[name]

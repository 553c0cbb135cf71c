"""The result of a solve."""

import os
from dataclasses import dataclass, field
from typing import Any

from fem_eig.geometry.grid import Grid
from fem_eig.runtime.parallel import Array


@dataclass(eq=False, repr=False, kw_only=True)
class Spectrum:
    """Eigenvalues and modes. Everything but the functions is the same on every rank.

    Attributes:
        values: Ascending, repeated by multiplicity.
        functions: The modes as DOLFINx Functions, orthonormal in the mass form, with a fixed sign.
        errors: Absolute estimates of the distance to the exact eigenvalues, or None.
        lower: Guaranteed lower bounds, or None.
        upper: Guaranteed upper bounds, or None.
        converged: Whether the result is as accurate as was asked.
        reason: Why not, if it is not.
        method: The method's name.
        dofs: The dimension of the final space, boundary dofs included.
        history: One dict per step: degree, dofs, sweeps, values, seconds, and errors if estimated.
        seconds: The time in all ("total") and by phase.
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
    _guards: list[Any] = field(default_factory=list)
    """The next modes up, which make a later solve that starts from these converge sooner."""
    _first: int = 0
    """How many eigenvalues lie below the first of these."""
    _subdomains: Array | None = None
    """Each cell's subdomain, or -1 in the strip."""

    def __len__(self) -> int:
        return len(self.values)

    # Output builds on this class, so its conveniences are imported when they are called.

    def __repr__(self) -> str:
        from fem_eig.output.tables import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from fem_eig.output.tables import as_html

        return as_html(self)

    def evaluate(self, points: Any) -> Array:
        """The modes at points (n, dimension), as (mode, point); NaN outside the domain. Collective."""
        from fem_eig.output.evaluation import evaluate

        return evaluate(self._grid, self.functions, points)

    def plot(self, kind: str = "modes", path: str | os.PathLike[str] | None = None) -> Any:
        """Draw "modes", "convergence", "mesh" or "subdomains". Collective.

        Returns a Matplotlib figure on rank 0, and None on the others. With a path, also writes it.
        """
        from fem_eig.output.plots import plot

        return plot(self, kind, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write values (.csv, .json), modes for ParaView (.vtu), or everything (.femeig). Collective."""
        from fem_eig.output.files import save

        save(self, path)

"""Pictures of a result. Every rank samples; rank 0 draws, with no display or GPU."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_eig.errors import InputError, choice
from fem_eig.geometry.domain import Domain
from fem_eig.output.boundary_plots import sample_boundaries
from fem_eig.output.interactive import create_plotter
from fem_eig.output.mesh_plots import sample_mesh, sample_subdomains
from fem_eig.output.mode_plots import sample_modes
from fem_eig.output.panels import Drawing, create_panels
from fem_eig.output.result import Result
from fem_eig.output.writing import PICTURE_SUFFIXES, require_writable, write_file
from fem_eig.runtime.parallel import Comm, collective


def plot(result: Result, kind: str, path: Any) -> Any:
    """Draw one of `_KINDS`, and write it if there is a path. Collective. See `Spectrum.plot`."""
    comm, kind = result._comm, choice("kind of picture", kind, [*_KINDS, "interactive"])
    if kind == "interactive":
        if path is not None:
            raise InputError("An interactive view is not a file. Leave out the path, or save a .vtu file.")
        return create_plotter(result)
    target = None if path is None else require_writable(comm, path, PICTURE_SUFFIXES)
    if kind in ("mesh", "subdomains") and result._grid.tdim != result._grid.gdim:
        raise InputError("A curved surface in space cannot be drawn flat. Save it as .vtu for ParaView.")
    if kind == "modes" and 1 == result._grid.tdim != result._grid.gdim:
        raise InputError("The modes of a curve cannot be drawn. Save them as .vtu for ParaView.")
    return _finish(comm, _KINDS[kind](result), target)


def plot_boundaries(domain: Domain, target: Path) -> Figure | None:
    """Draw the parts of a domain's boundary with their names and numbers, into a file. Collective."""
    return _finish(domain.comm, sample_boundaries(domain), target)


def _finish(comm: Comm, draw: Drawing, target: Path | None) -> Figure | None:
    with collective(comm):
        figure: Any = draw() if comm.rank == 0 else None
    if target is not None:
        write_file(
            comm, target, lambda file, _: figure.savefig(file, format=target.suffix[1:].lower(), dpi=130)
        )
    return figure


def _sample_convergence(result: Result) -> Drawing:
    """Each step's relative estimates. As for `tol`, a zero is judged against the least nonzero value."""
    steps = [step for step in result.history if len(step.get("errors", ())) == len(result) > 0]
    if not steps or result.errors is None:
        raise InputError("This result has no error estimates to draw. Solve with tol.")
    sizes = np.abs(result.values)
    nonzero = sizes > 2 * result.errors
    errors = np.array([step["errors"] for step in steps]) / np.where(
        nonzero, sizes, sizes[nonzero].min(initial=sizes.max())
    )

    def draw() -> Figure:
        figure, panels = create_panels(2, 3.8, 3.4)
        for axes, key, label in zip(panels, ("dofs", "seconds"), ("unknowns", "seconds")):
            x = [step[key] for step in steps]
            each = axes.loglog(x, errors, color="0.75", linewidth=0.8, marker=".")
            (worst,) = axes.loglog(x, errors.max(axis=1), "o-", color="tab:blue")
            for step, place in zip(steps, zip(x, errors.max(axis=1))) if len(steps) < 12 else []:
                axes.annotate(f"P{step['degree']}", place, (5, 4), textcoords="offset points", fontsize=9)
            axes.set(xlabel=label, ylabel="estimated relative error")
            axes.tick_params(which="minor", labelsize=7)
            axes.margins(0.12)
            axes.grid(alpha=0.3)
        panels[0].legend([worst, each[0]], ["largest", "each eigenvalue"])
        return figure

    return draw


_KINDS = {
    "modes": sample_modes,
    "convergence": _sample_convergence,
    "mesh": sample_mesh,
    "subdomains": sample_subdomains,
}

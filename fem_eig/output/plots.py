"""Pictures of a spectrum. Every rank samples; rank 0 draws, with no display or GPU."""

from typing import IO, Any

import numpy as np
from matplotlib.figure import Figure

from fem_eig.errors import InputError, choice
from fem_eig.output.mesh_plots import sample_mesh, sample_subdomains
from fem_eig.output.mode_plots import sample_modes
from fem_eig.output.panels import Drawing, new_panels
from fem_eig.output.writing import PICTURE_SUFFIXES, atomically, require_writable
from fem_eig.runtime.parallel import collective
from fem_eig.spectrum import Spectrum


def plot(spectrum: Spectrum, kind: str, path: Any) -> Figure | None:
    """Collective."""
    comm = spectrum._grid.comm
    prepare = _KINDS[choice("kind of picture", kind, _KINDS)]
    target = None if path is None else require_writable(comm, path, PICTURE_SUFFIXES)
    if spectrum._grid.tdim != spectrum._grid.gdim and prepare is not _convergence:
        raise InputError("A curved surface in space cannot be drawn flat. Save it as .vtu for ParaView.")
    draw = prepare(spectrum)
    with collective(comm):
        figure = draw() if comm.rank == 0 else None
    if target is not None:
        with atomically(comm, target) as writer:
            writer.append_on_root(lambda file: _save(figure, file, target.suffix))
    return figure


def _save(figure: Any, file: IO[bytes], suffix: str) -> None:
    figure.savefig(file, format=suffix[1:].lower(), dpi=130)


def _convergence(spectrum: Spectrum) -> Drawing:
    steps = [step for step in spectrum.history if len(step.get("errors", ())) == len(spectrum) > 0]
    if not steps or spectrum.errors is None:
        raise InputError("This result has no error estimates to draw. Solve with tol.")
    sizes = np.abs(spectrum.values)
    nonzero = sizes > 2 * spectrum.errors
    errors = np.array([step["errors"] for step in steps]) / np.where(
        nonzero, sizes, sizes[nonzero].min(initial=sizes.max())
    )

    def draw() -> Figure:
        figure, panels = new_panels(2, 3.8, 3.4)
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
    "convergence": _convergence,
    "mesh": sample_mesh,
    "subdomains": sample_subdomains,
}

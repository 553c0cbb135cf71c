"""A view of the modes that can be turned, through PyVista."""

import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from fem_eig.errors import InputError
from fem_eig.output.mode_plots import mode_titles
from fem_eig.output.result import Result
from fem_eig.output.solid_plots import ON_SURFACE, choose_level
from fem_eig.output.vtk import write_vtu

_MOST_MODES = 12
"""More panels are too small to turn."""


def create_plotter(result: Result) -> Any:
    """A `pyvista.Plotter` with a panel for each mode, as in the still pictures. One rank only."""
    if result._comm.size > 1:
        raise InputError(
            "An interactive view needs one rank. Save a .femeig file, and load it in a notebook."
        )
    try:
        import pyvista
    except ImportError:
        raise InputError('An interactive view needs PyVista: pip install "pyvista[jupyter]".') from None
    titles = mode_titles(result)[:_MOST_MODES]
    with tempfile.TemporaryDirectory() as folder:
        write_vtu(result, Path(folder, "modes.vtu"))
        curved = pyvista.read(Path(folder, "modes.vtu"))
    # Flat pieces, since a browser draws only those; fewer of them on a mesh that is fine already.
    mesh = curved.tessellate(max_n_subdivide=2 if curved.n_cells < 5000 else 1)
    surface, columns = mesh.extract_surface(algorithm=None), math.ceil(math.sqrt(len(titles)))
    names = [name for name in curved.point_data if name.startswith("mode_")]
    plotter = pyvista.Plotter(shape=(math.ceil(len(titles) / columns), columns), border=False)
    for k, (name, function, title) in enumerate(zip(names, result.functions, titles)):
        plotter.subplot(*divmod(k, columns))
        shown, limit = surface, np.abs(mesh[name]).max()
        if result._grid.tdim == 3 and np.abs(surface[name]).max() < ON_SURFACE * limit:
            level = choose_level(result._grid, function)
            shown, limit = mesh.contour([-level, level], name), 1.6 * level
            plotter.add_mesh(surface.copy(), color="grey", opacity=0.12)
        plotter.add_mesh(
            shown.copy(), scalars=name, cmap="RdBu_r", clim=(-limit, limit), show_scalar_bar=False
        )
        plotter.add_text(title, font_size=9)
    plotter.link_views()
    plotter.view_isometric() if result._grid.gdim == 3 else plotter.view_xy()
    return plotter

"""The result of a solve, as users see it."""

import os
from typing import Any

from mpi4py import MPI

from fem_eig.output import archive, evaluation, files, tables
from fem_eig.output.result import Result
from fem_eig.runtime.parallel import Array, Comm


class Spectrum(Result):
    """Eigenvalues and modes. Everything but the functions is the same on every rank.

    Attributes:
        values: Ascending, repeated by multiplicity.
        functions: The modes as DOLFINx Functions, orthonormal in the mass form, with a fixed sign, and named
            mode_1, mode_2, ... by their place in the whole spectrum. They are made on first use, which is
            collective. Until then the result holds no MPI communicator, so thousands can be kept.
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

    def __repr__(self) -> str:
        return tables.as_text(self)

    def _repr_html_(self) -> str:
        return tables.as_html(self)

    def evaluate(self, points: Any) -> Array:
        """The values of the modes at points. Collective.

        Args:
            points: (n, dimension), or a single point; the same on every rank.

        Returns:
            (mode, n), or (mode,), on every rank. NaN outside the domain.
        """
        with self._borrow_mesh():
            return evaluation.evaluate(self._grid, self.functions, points)

    def plot(self, kind: str = "modes", path: str | os.PathLike[str] | None = None) -> Any:
        """Draw a picture, which needs no display. Collective.

        Args:
            kind: "modes", "convergence", "mesh" or "subdomains"; or "interactive", for a view that turns,
                which needs PyVista and one rank.
            path: A .png, .pdf, .svg or .jpg file to write it to.

        Returns:
            A Matplotlib figure on rank 0, and None on the others. For "interactive", a `pyvista.Plotter`.
        """
        from fem_eig.output.plots import plot  # Matplotlib takes longer to load than a small solve to run.

        with self._borrow_mesh():
            return plot(self, kind, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write values (.csv, .json), modes for ParaView (.vtu), or everything (.femeig). Collective."""
        with self._borrow_mesh():
            files.save(self, path)


def load(path: str | os.PathLike[str], *, comm: Comm = MPI.COMM_WORLD) -> Spectrum:
    """Read a result that `Spectrum.save` wrote as .femeig, on any number of ranks. Collective.

    Args:
        path: The file, which every rank must be able to read.
        comm: The ranks that are to share the result.

    Raises:
        InputError: If the file is missing, damaged, or of a later format.
    """
    spectrum = Spectrum(**archive.read_archive(comm, path))
    spectrum._store()
    spectrum._drop()
    return spectrum

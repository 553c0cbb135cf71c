"""Mesh and CAD files."""

from fem_eig.runtime.stack import load_stack

load_stack()

from fem_eig.formats.formats import SUFFIXES, read_mesh  # noqa: E402
from fem_eig.formats.summary import describe  # noqa: E402

__all__ = ["SUFFIXES", "describe", "read_mesh"]

"""Mesh and CAD files."""

from fem_eig.geometry.files.formats import SUFFIXES, read_mesh
from fem_eig.geometry.files.summary import describe

__all__ = ["SUFFIXES", "describe", "read_mesh"]

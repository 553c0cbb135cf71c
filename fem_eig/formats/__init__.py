"""Mesh and CAD files.

A reader, one for each format, returns `Contents`: points, and blocks of cells in groups. `assembly` cuts
those into simplices, checks them and labels their facets; `readers` makes the result a domain. Whatever could
change the nodes, cells, sets or coordinates is understood or refused. The rest is skipped and counted.
"""

from fem_eig.runtime.stack import load_stack

load_stack()

from fem_eig.formats.readers import SUFFIXES, read_mesh  # noqa: E402
from fem_eig.formats.summary import describe  # noqa: E402

__all__ = ["SUFFIXES", "describe", "read_mesh"]

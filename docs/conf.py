"""Sphinx's settings for the manual. Nothing here reaches the network."""

import sys
from pathlib import Path

import fem_eig

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "fem_eig"
release = fem_eig.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "examples",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes only: a quoted keyword must keep its straight quotes.

default_role = "literal"  # Docstrings quote code with single backticks, as Markdown does.
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"fem_eig {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False

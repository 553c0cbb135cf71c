"""Shapes, mesh files and refinement."""

from fem_eig.runtime.stack import load_stack

load_stack()

"""Domains, their distributed simplex meshes (`Grid`), refinement and curving."""

from fem_eig.runtime.stack import load_stack

load_stack()

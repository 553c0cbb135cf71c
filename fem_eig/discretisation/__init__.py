"""Finite element spaces, their matrices on a mesh or a submesh, and transfers between them."""

from fem_eig.runtime.stack import load_stack

load_stack()

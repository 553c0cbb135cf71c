"""Spaces and their matrices, transfers between spaces, and subdomains."""

from fem_eig.runtime.stack import load_stack

load_stack()

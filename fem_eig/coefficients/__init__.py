"""Coefficients and boundary conditions as users give them, and what can be read off their expressions."""

from fem_eig.runtime.stack import load_stack

load_stack()

"""Guaranteed lower and upper bounds."""

from fem_eig.runtime.stack import load_stack

load_stack()

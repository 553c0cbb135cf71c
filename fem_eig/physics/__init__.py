"""The equations, one folder each."""

from fem_eig.runtime.stack import load_stack

load_stack()

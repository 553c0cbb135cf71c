"""Solving to a tolerance: the adaptive loop, its error estimators and its check for missed modes."""

from fem_eig.runtime.stack import load_stack

load_stack()

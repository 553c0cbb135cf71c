"""Blocks of vectors, linear solvers, SLEPc's eigensolvers and Rayleigh-Ritz."""

from fem_eig.runtime.stack import load_stack

load_stack()

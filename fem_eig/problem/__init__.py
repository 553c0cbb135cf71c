"""What is to be solved: coefficients, boundary conditions, forms and problem files."""

from fem_eig.runtime.stack import load_stack

load_stack()

"""The data of a result, and its tables, pictures and files."""

from fem_eig.runtime.stack import load_stack

load_stack()

"""Error estimates, the adaptive loop and guaranteed bounds."""

from fem_eig.runtime.stack import load_stack

load_stack()

"""Guaranteed lower and upper bounds on eigenvalues. docs/bounds.md states the theorems.

The driver calls `hypotheses.require_hypotheses` before a solve and `enclosure.with_bounds` after it.
"""

from fem_eig.runtime.stack import load_stack

load_stack()

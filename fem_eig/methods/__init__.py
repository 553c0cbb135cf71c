"""The published algorithms, each a function with its paper's arguments that returns a Spectrum."""

from fem_eig.runtime.stack import load_stack

load_stack()

from fem_eig.methods.direct import direct  # noqa: E402
from fem_eig.methods.local import algorithm_a, algorithm_b, algorithm_c, local  # noqa: E402

__all__ = ["algorithm_a", "algorithm_b", "algorithm_c", "direct", "local"]

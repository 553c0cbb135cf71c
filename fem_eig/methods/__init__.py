"""The published algorithms, each a function with its paper's arguments that returns a Spectrum."""

from fem_eig.runtime.stack import load_stack

load_stack()

from fem_eig.methods.defect import defect  # noqa: E402
from fem_eig.methods.direct import direct  # noqa: E402
from fem_eig.methods.extrapolation import extrapolation  # noqa: E402
from fem_eig.methods.jacobi_davidson import jacobi_davidson  # noqa: E402
from fem_eig.methods.local import local  # noqa: E402
from fem_eig.methods.multilevel import multilevel  # noqa: E402
from fem_eig.methods.single_pass import algorithm_a, algorithm_b, algorithm_c  # noqa: E402
from fem_eig.methods.two_grid import two_grid  # noqa: E402

__all__ = [
    "algorithm_a",
    "algorithm_b",
    "algorithm_c",
    "defect",
    "direct",
    "extrapolation",
    "jacobi_davidson",
    "local",
    "multilevel",
    "two_grid",
]

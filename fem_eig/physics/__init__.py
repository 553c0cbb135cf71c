"""The equations, one folder each. `EQUATIONS` is the only place that lists them."""

from fem_eig.runtime.stack import load_stack

load_stack()

from fem_eig.physics.acoustic.equation import Acoustic  # noqa: E402
from fem_eig.physics.base import Physics  # noqa: E402
from fem_eig.physics.membrane.equation import Membrane  # noqa: E402
from fem_eig.physics.plate.equation import Plate  # noqa: E402

EQUATIONS: dict[str, type[Physics]] = {equation.name: equation for equation in (Membrane, Acoustic, Plate)}
"""By the `kind` that users give."""

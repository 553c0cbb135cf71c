"""The keys, sides and coefficients of -div(grad p / rho) = lambda p / (rho c^2), where lambda = omega^2."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from fem_eig.coefficients.coefficient import Coefficient
from fem_eig.coefficients.sampling import Sampler, can_evaluate
from fem_eig.coefficients.trees import LITERALS, Expr, scalar_form
from fem_eig.errors import InputWarning
from fem_eig.geometry import reference
from fem_eig.geometry.domain import Domain
from fem_eig.geometry.grid import Grid, chunks
from fem_eig.physics.base import Physics
from fem_eig.physics.membrane.equation import Membrane
from fem_eig.physics.survey import require_everywhere
from fem_eig.runtime.parallel import collective, warn


class Acoustic(Membrane):
    """The pressure p in a fluid of density rho and sound speed c.

    It is the membrane with the diffusion 1 / rho and the density 1 / (rho c^2). That form keeps the pressure
    and the normal velocity, grad p . n / rho, continuous where two fluids meet. A rigid side has no normal
    velocity, which is the natural condition, and an open one has p = 0.
    """

    name = "acoustic"
    defaults: ClassVar[Mapping[str, Any]] = {"speed": None, "density": 1}
    sides = ("rigid", "open", "periodic")
    side_meanings: ClassVar[Mapping[str, str]] = {"rigid": "neumann", "open": "dirichlet"}
    in_hertz = True

    def __init__(self, domain: Domain, coefficients: Mapping[str, Any], boundary: Any) -> None:
        speed = coefficients["speed"]
        if speed is None:
            speed = 1
            message = (
                "No speed of sound is given, so it is taken to be 1. For air, set speed to 343 if lengths "
                "are in metres, or to 343000 if they are in millimetres."
            )
            warn(domain.comm, message, InputWarning)
        self._coefficients = [
            Coefficient("speed", speed, domain),
            Coefficient("density", coefficients["density"], domain),
        ]
        Physics.__init__(self, domain, coefficients, boundary)

    def _coefficients_on(self, grid: Grid) -> tuple[Expr, Expr, Expr]:
        c, rho = (_require_positive(grid, each.on(grid), each.what) for each in self._coefficients)
        return 1 / rho, 0, 1 / (rho * c**2)


def _require_positive(grid: Grid, coefficient: Expr, name: str) -> Expr:
    """Return a coefficient if it is positive at each centroid. Collective.

    The survey checks the membrane's coefficients more closely, but cannot see the sign of c in c^2.
    """
    scalar, X = scalar_form(coefficient), reference.quadrature(grid.tdim, 1)[0]
    count = min(grid.num_cells, 1) if isinstance(scalar, LITERALS) else grid.num_cells
    with collective(grid.comm):
        for cells in chunks(count, 16) if can_evaluate(scalar) else []:
            sample = Sampler(grid, X, cells)
            values = sample(scalar)
            is_good = np.isfinite(values) & (values > 0)
            require_everywhere(is_good, values, sample.points, f"{name} must be positive and finite")
    return coefficient

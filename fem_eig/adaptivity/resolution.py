"""How well a space approximates *any* state below an eigenvalue, from the coefficients alone.

Estimates from the computed modes say nothing of a state that the mesh does not show at all. Here each cell
gets a bound delta on the relative error in the energy of whatever state lives on it. With theta the radians
that a state can turn through on the cell, and p the degree, it is the sum of:

    waves           (p! / (2 p)!)^2 theta^(2 p) / (2 p + 1)     the dispersion error (Ainsworth 2004)
    singularities   C 2 s / ((p^2 / theta)^(2 s) - 1)           the energy within h / p^2 of the point
    walls           k min(h, 1 / kappa) `layer_error`           the layer that an unresolved wall shuts out

A state also reaches beyond the cells that bind it, so wave numbers are first spread to their surroundings.
The constants are not proved; tests/adaptivity/test_resolution.py holds them against true errors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_eig.adaptivity.cell_limits import room_to_halve
from fem_eig.adaptivity.layers import add_line_layers, add_point_layers
from fem_eig.geometry.grid import Grid
from fem_eig.geometry.incidence import max_at_entities
from fem_eig.geometry.refinement import bisect, rebalance
from fem_eig.physics.singularities import SMOOTH, cell_widths
from fem_eig.physics.waves import Waves
from fem_eig.problem.operator import Operator
from fem_eig.runtime.parallel import Array, global_any, global_max
from fem_eig.runtime.progress import phase, report

LARGEST_ERROR = 0.15
"""Of delta. Its formulas are the first terms of series, and say nothing of a cell that is far too large."""
_SHAPE = {1: 1.0, 2: 1.0, 3: 0.2}
"""On the dispersion error along the longest edge. Over the modes of an interval, a square and a cube, true
errors were at most 1.4, 0.65 and 0.055 times that: most of a tetrahedron lies near its middle."""
_SINGULAR_CONSTANT = 0.3
"""C: for a state that is all within one wavelength of the point."""
_MOST_ROUNDS = 20
"""Of refinement between two solves. The eigenvalue that it aims at may prove far too high."""


@dataclass
class Resolution:
    """The bounds of one space. The arrays have one entry per cell.

    Attributes:
        waves: What the coefficients allow.
        wavenumbers: Theirs, spread to where the states' tails reach.
        smooth: The part of delta that halving the cell reduces.
        singular: The part that a geometric layer at its singular vertex reduces.
    """

    waves: Waves
    wavenumbers: Array
    smooth: Array
    singular: Array

    @property
    def errors(self) -> Array:
        """Delta."""
        return self.smooth + self.singular

    @property
    def energies(self) -> Array:
        """What delta is relative to, in units of the eigenvalue."""
        return self.waves.energies(self.wavenumbers)


def dispersion_error(turns: Array, degree: int) -> Array:
    """The relative error in the eigenvalue of a wave that turns through this many radians on each cell."""
    constant = (math.factorial(degree) / math.factorial(2 * degree)) ** 2 / (2 * degree + 1)
    return constant * np.minimum(turns, 1e6) ** (2 * degree)


def layer_error(decays: Array, degree: int) -> Array:
    """The relative error in the energy of a layer that decays by exp(-decays) across each cell; at most 1.

    With z half of that exponent, the layer's Legendre coefficients are Bessel functions I_n(z). Their tail
    from n = p follows from Debye's expansion, and is doubled for what that leaves out.
    """
    z = (decays / 2).clip(1e-100, 1e100)
    exponent = degree * np.arcsinh(degree / z) - degree**2 / (np.hypot(degree, z) + z)
    return np.minimum(1, 2 * np.exp(-2 * exponent))


@phase("estimates")
def measure_resolution(operator: Operator, degree: int, waves: Waves) -> Resolution:
    """The bounds for elements of a degree, given the operator's `waves` at an eigenvalue. Collective."""
    degree = max(degree + 1 - waves.order // 2, 1)  # Each further derivative in the energy costs one.
    k, weights = _spread(operator.grid, waves, degree)
    turns = np.sqrt(waves.turns**2 + (k**2 - waves.wavenumbers**2) * waves.sizes**2)
    exponents = operator.singularities.in_cells
    s, is_singular = np.minimum(exponents, 10), exponents < SMOOTH
    inner = (turns * operator.singularities.widths(operator.grid) / operator.grid.diameters / degree**2).clip(
        0, 0.9
    ) ** (2 * s)
    singular = np.where(is_singular, _SINGULAR_CONSTANT * 2 * s * inner / (1 - inner), 0)
    least, most = waves.decays.T
    widths = np.minimum(waves.sizes, cell_widths(operator.grid))
    shut_out = k * widths / np.maximum(1, least * widths)
    walls = np.where(is_singular, 0, shut_out * layer_error(most * widths, degree))
    return Resolution(
        waves,
        k,
        _SHAPE[operator.grid.tdim] * dispersion_error(turns, degree) + weights * walls,
        weights * singular,
    )


def _spread(grid: Grid, waves: Waves, degree: int) -> tuple[Array, Array]:
    """Follow the tails of states from where they are bound, along the mesh's edges.

    A part of wave number q has fallen by exp(-q d) at a distance d, and its error goes as q^(2 p + 2). So
    the worst q up to k acts as k / (1 + 1.5 k d / (p + 1)). In a barrier all parts fall by exp(-kappa d).

    Returns:
        Per cell, the wave number that makes the same error; and the most that barriers leave of u^2.
    """
    corners, k = grid.corners(), max_at_entities(grid, np.maximum(waves.wavenumbers[:, None], waves.bound))
    distances = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
    distances *= (waves.sizes / grid.diameters)[:, None, None]
    # A path along edges is up to half as long again as a straight one.
    exponents, weights = -waves.decays[:, :1, None] * distances / 1.5, (k > 0).astype(float)
    damping, fading, reach = (
        np.exp(exponents / (degree + 1)),
        np.exp(2 * exponents),
        1.5 * distances / (degree + 1),
    )
    negligible = 0.1 / global_max(grid.comm, waves.sizes)
    while True:
        reached = (k[:, None] * np.minimum(1 / (1 + k[:, None] * reach), damping)).max(axis=2)
        left = (weights[:, None] * fading).max(axis=2)
        if not global_any(grid.comm, (reached > 1.1 * k + negligible) | (left > 1.1 * weights + 1e-6)):
            return k.max(axis=1), weights.max(axis=1)
        k, weights = max_at_entities(grid, reached), max_at_entities(grid, left)


@phase("mesh")
def refine_until_resolved(
    operator: Operator, degree: int, value: float, limits: Callable[[Resolution], Array], most_cells: float
) -> Operator:
    """Refine where delta is above its limit, for states up to an eigenvalue. Collective.

    Args:
        operator: The problem on the mesh to start from.
        degree: Of the elements.
        value: The eigenvalue.
        limits: Gives each cell's limit.
        most_cells: No mesh with more is returned.
    """
    first = operator.grid
    for _ in range(_MOST_ROUNDS):
        grid, resolution = operator.grid, measure_resolution(operator, degree, operator.waves(value))
        limit = limits(resolution)
        found, marked = operator.singularities, (resolution.errors > limit) & (room_to_halve(grid) > 2)
        is_point = (found.at_vertices < SMOOTH) & (~found.on_lines | (found.corners == 1))
        binds = is_point & (resolution.waves.bound > 0.99 * resolution.wavenumbers[:, None])
        needs_layer = marked & (resolution.smooth < limit / 2) & (found.at_vertices < SMOOTH).any(axis=1)
        # Poles first, since their small cells confine the states that all the others must allow for.
        at_points = marked[:, None] & binds
        if not global_any(grid.comm, at_points) and not global_any(
            grid.comm, marked := marked & ~needs_layer
        ):
            at_points = needs_layer[:, None] & is_point
        if global_any(grid.comm, at_points):
            grid = add_point_layers(grid, at_points.astype(int), operator.wrap)
        elif global_any(grid.comm, marked):
            grid = bisect(grid, marked, marked & (resolution.smooth > 4.0**degree * limit), operator.wrap)
        else:
            grid = add_line_layers(grid, found, needs_layer.astype(int), operator.wrap)
        if grid is operator.grid or grid.total_cells > most_cells:
            break
        report(f"resolving every state up to {value:.4g}: {grid.total_cells} cells")
        operator = operator.on(rebalance(grid).forget_between(first))
    return operator

"""How far a box's coefficients are from the smoothness that an expansion in the spacings assumes."""

import functools

import numpy as np
from ufl import classes

from fem_eig.algebra import blocks
from fem_eig.coefficients.trees import Expr, contains, is_polynomial
from fem_eig.discretisation.multilinear import Boxes, Integral, MultilinearSpace
from fem_eig.runtime.parallel import Array, Comm, global_any, global_max, global_min

# The 8-point Gauss-Lobatto rule on [0, 1]. Its end points see a jump however near a face it lies.
_LEGENDRE = np.polynomial.Legendre.basis(7)
_LOBATTO = np.concatenate([[-1], _LEGENDRE.deriv().roots().real, [1]])
# Just inside the cell, so that a jump between two cells is not seen as one within either.
_RULE = (1 + (1 - 2e-5) * _LOBATTO) / 2, 1 / (56 * _LEGENDRE(_LOBATTO) ** 2)

_WORST_JUMP = 8
"""The most that a jump anywhere in a cell moves an integral, over the misfit that the samples show."""


def _misfit(boxes: Boxes, coefficient: Expr, relative: bool = False) -> Array:
    """(cell, 1): the coefficient's mean distance from the nearest cubic."""
    rules, values = boxes.rules(_RULE), boxes.sample(coefficient, _RULE)
    values = np.where(np.isfinite(values), values, 0)  # A sample may fall on a singular point.
    fit = values.reshape(-1, *(len(x) for x, _ in rules))
    for x, w in rules:
        powers = np.vander(x, min(4, len(x)))
        projection = powers @ np.linalg.solve(powers.T * w @ powers, powers.T * w)
        fit = np.tensordot(fit, projection, (1, 1))
    distances = np.abs(values - fit.reshape(values.shape))
    if relative:
        distances = np.divide(distances, values, out=np.zeros_like(distances), where=values > 0)
    return distances @ functools.reduce(np.kron, [w for _, w in rules])[:, None]


def _stiffnesses(space: MultilinearSpace) -> list[Expr]:
    """The diagonal of the diffusion."""
    return [c for c, _, derivatives, _ in space.forms.integrals if derivatives and len(set(derivatives)) == 1]


def erratic_errors(comm: Comm, space: MultilinearSpace, values: Array, X: Array) -> Array:
    """Estimate how far jumps, kinks and peaks inside cells move the eigenvalues. Collective.

    To first order this is |da(u, u)| + |lambda| |db(u, u)|, where da and db have each coefficient's distance
    from a cubic on each cell.

    Args:
        values: (mode,) eigenvalues.
        X: (unknown, mode) their modes, of unit mass.

    Returns:
        (mode,) absolute errors.
    """
    stiffnesses = _stiffnesses(space)

    def size(integral: Integral, boxes: Boxes) -> Array:
        # A soft layer costs energy in proportion to the contrast, however little of the cell it fills.
        if integral.derivatives and integral.coefficient in stiffnesses:
            return _misfit(boxes, integral.coefficient, relative=True) * boxes.sample(integral.coefficient)
        return _misfit(boxes, integral.coefficient) * np.ones_like(boxes.sample(integral.coefficient))

    integrals = [
        each._replace(derivatives=each.derivatives and (each.derivatives[0],) * 2)
        for each in space.forms.integrals
        if not is_polynomial(each.coefficient)
    ]
    pencil = space.assemble(comm, integrals, size)
    a, b = (blocks.dots(comm, X, image) for image in blocks.images(pencil, X))
    return _WORST_JUMP * (a + np.abs(values) * b)


def hides_modes(comm: Comm, space: MultilinearSpace, value: float) -> bool:
    """Whether a cell holds a well or a wall so strong that it could bind a mode below this value. Collective.

    That is so where V - value rho is negative somewhere, and departs from a cubic by more than A / (2 h^2).
    """
    signs = {
        each: -value if each.is_mass else 1.0
        for each in space.forms.integrals
        if not each.derivatives and each.side is None
    }
    if all(is_polynomial(each.coefficient) for each in signs):
        return False
    found = False
    for _, boxes in space.own_cells(comm):
        barrier = sum(sign * boxes.sample(each.coefficient, _RULE) for each, sign in signs.items())
        strength = sum(abs(sign) * _misfit(boxes, each.coefficient)[:, 0] for each, sign in signs.items())
        stiffness = np.max(
            [boxes.sample(c).mean(axis=1) / h**2 for c, h in zip(_stiffnesses(space), boxes.sizes.T)], axis=0
        )
        found |= bool(np.any(np.any(barrier < 0, axis=1) & (strength > 0.5 * stiffness)))
    return global_any(comm, found)


def least_order(comm: Comm, space: MultilinearSpace) -> float:
    """The lowest order of convergence where aligned jumps of the diffusion meet. Collective.

    This is (4 / pi) arctan(contrast^(-1/2)): twice Kellogg's exponent for a checkerboard, halved for a point
    on the boundary. Without jumps it is 1, which corners between different conditions can approach.
    """
    contrast = 1.0
    for c in _stiffnesses(space) if len(space.axes) > 1 else []:
        if contains(c, classes.Conditional, classes.Abs):
            samples = (boxes.sample(c) for _, boxes in space.own_cells(comm))
            extremes = np.array([(each.min(), each.max()) for each in samples])
            contrast = max(contrast, global_max(comm, extremes) / global_min(comm, extremes))
    return float(np.arctan(contrast**-0.5) / np.arctan(1))

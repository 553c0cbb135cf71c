"""The quadrature degree for coefficients that no rule integrates exactly."""

SURPLUS = {0: 0, 1: 8, 2: 4, 3: 2}
"""By the dimension integrated over, how far the degree may exceed that of u v. Points are dear in 3-D."""


def highest_degree(dim: int, degree: int) -> int:
    """Return the quadrature degree over entities of a dimension, for rough coefficients or curved cells."""
    return 2 * degree + SURPLUS[dim]

"""The ways to estimate the error, one for each family of elements."""

from fem_eig.adaptivity.estimators.base import Estimator
from fem_eig.adaptivity.estimators.bending import BendingEstimator
from fem_eig.adaptivity.estimators.lagrange import LagrangeEstimator

ESTIMATORS: dict[str, type[Estimator]] = {"lagrange": LagrangeEstimator, "morley": BendingEstimator}
"""By the name of the element. One that is missing here cannot be solved to a tolerance."""

"""Fitting a first mesh to the coefficients, so that none of their features hides inside a cell."""

"""Moved to prepartitioned."""

from fem_eig.geometry.prepartitioned import grid_in_place  # noqa: F401

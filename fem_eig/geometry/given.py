"""Moved to user_mesh."""

from fem_eig.geometry.user_mesh import as_domain  # noqa: F401

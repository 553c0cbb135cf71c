"""The Kirchhoff plate."""

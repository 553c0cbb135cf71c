"""Guaranteed lower and upper bounds."""

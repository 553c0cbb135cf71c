"""Plates to a tolerance."""

"""Least squares in both stages, on the same rows."""

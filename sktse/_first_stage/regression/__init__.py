"""Least squares and GLMs on a design matrix."""

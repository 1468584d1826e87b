"""Weighted least squares: the `Solver` contract, and its implementations."""

from .absorbing import least_squares
from .solver import LEVERAGE_ONE, Solver

"""A first stage's coefficients and their errors, as a paper prints them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from .._columns import Encoder
from .._dependence import Dependence, Term
from .._numerics import Array, sandwich, weighted, whitener
from .._solvers import Solver
from .._storage import record

# Each one kept costs a product with the whole covariance, and no table prints thousands.
_MAX_TERMS = 200
# Of the largest, the share at which a variance or a squared signal is rounding error.
_NEGLIGIBLE = 1e-10


class ShownTerms(NamedTuple):
    """Columns of a design: the instruments, the controls, then the intercept."""

    positions: list[int]
    names: list[str]
    n_instruments: int  # of these, and of those left out
    n_left_out: int

    @classmethod
    def of(cls, names: list[str], controls: Encoder, adds_constant: bool, kept: Array) -> Self:
        count = len(controls.names)
        own = [j for j in range(count + adds_constant, len(names)) if kept[j]]
        constant = [0] * (controls.intercept and not controls.absorbs) + [count] * adds_constant
        every = own + [j for j in [*range(controls.n_leading, count), *constant] if kept[j]]
        shown = every[:_MAX_TERMS]
        return cls(shown, [names[j] for j in shown], len(own), len(every) - len(shown))


@record("equation")
@dataclass(frozen=True)
class Equation:
    outcome: str
    names: list[str]
    values: Array
    stderr: Array
    f: float = np.nan  # of the instruments
    n_left_out: int = 0
    is_reduced_form: bool = False

    @classmethod
    def of(cls, outcome: str, shown: ShownTerms, values: Array, covariance: Array) -> Self:
        k = shown.n_instruments
        variances = np.diag(covariance)
        f = robust_f(values[:k], covariance[:k, :k]) if 0 < k <= len(values) else np.nan
        stderr = np.sqrt(np.where(variances >= 0, variances, np.nan))
        return cls(outcome, shown.names, values, stderr, f=f, n_left_out=shown.n_left_out)


def least_squares_equations(
    solver: Solver, shown: ShownTerms, outcomes: list[str], *, sums: Array, meats: Sequence[Array]
) -> list[Equation]:
    """From each outcome's column of `sums`, and their covariance."""
    readout = solver.readout(solver.rank, shown.positions)
    equations = []
    for name, column, meat in zip(outcomes, sums.T, meats, strict=True):
        equation = Equation.of(name, shown, readout @ column, sandwich(readout, meat))
        if len(outcomes) > 1 and 1 < shown.n_instruments <= len(shown.positions):
            beyond = solver.readout(solver.rank - shown.n_instruments)
            equation = replace(equation, f=equation_f(beyond @ column, sandwich(beyond, meat)))
        equations.append(equation)
    return equations


def least_squares_meats(solver: Solver, dependence: Dependence, residuals: Array) -> list[Array]:
    if dependence.is_classical:
        n = len(residuals)
        errors = residuals * np.sqrt(n / (n - solver.n_parameters))
        dependence = dependence.textbook(solver.weights)
    else:
        errors = dependence.adjust(residuals, solver)
    terms = [Term(solver.matrix, column) for column in weighted(errors, solver.weights).T]
    return [dependence.cross(term, term) for term in terms]


def equation_f(signal: Array, covariance: Array) -> float:
    """The robust F of one column's equation, over the instruments that can move that column.

    Its coordinates must be orthonormal. Another subgroup's instruments have neither a signal nor
    any noise in them, and are not counted.
    """
    variances = np.diag(covariance)
    bears = variances > _NEGLIGIBLE * variances.max()
    if bears.all() and np.isfinite(statistic := robust_f(signal, covariance)):
        return statistic
    root, kept = whitener(covariance * bears * bears[:, None])
    scores = root @ signal
    # With too few clusters there is a signal where no noise was seen.
    unexplained = signal - covariance @ (root.T @ scores)
    if not kept.any() or unexplained @ unexplained > _NEGLIGIBLE * (signal @ signal):
        return np.nan
    return float(scores @ scores / kept.sum())


def robust_f(signal: Array, spread: Array) -> float:
    """b'S_bb⁻¹b / k, or NaN when there are too few clusters to invert S_bb."""
    try:
        factor = np.linalg.cholesky(spread.T)  # in the order that LAPACK reads
    except np.linalg.LinAlgError:
        return np.nan
    if (np.diag(factor) ** 2 < 1e-9 * np.diag(spread)).any():
        return np.nan
    scores = linalg.solve_triangular(factor, signal, lower=True, check_finite=False)
    return float(np.mean(scores**2))

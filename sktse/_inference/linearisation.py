"""An estimate to first order: each row's influence on it. Every route returns one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from .._columns import Sample
from .._dependence import Dependence, Freedom, Term
from .._first_stage import Linearised, Sampler
from .._numerics import Array, Matrix
from .._second_stage import Problem


@dataclass(frozen=True)
class Influence:
    """Errors that are sums over rows. Row i adds `readout @ term[i]`, for each of the `parts`."""

    parts: Sequence[tuple[Term, Array]]
    dependence: Dependence  # of the rows

    @classmethod
    def of(cls, rows: Array, dependence: Dependence) -> Self:
        """From an array of shape (n_rows, n_estimates)."""
        return cls([(Term.of(rows), np.eye(rows.shape[1]))], dependence)

    def __add__(self, other: "Influence") -> Self:
        return replace(self, parts=[*self.parts, *other.parts])

    def mapped(self, matrix: Array) -> Self:
        """The influence on `matrix @ estimates`."""
        return replace(self, parts=[(term, matrix @ readout) for term, readout in self.parts])

    def rows(self, mask: Array | None = None) -> Array:
        """Of all rows, or those of a mask: shape (n_rows, n_estimates)."""
        chosen = slice(None) if mask is None else mask
        each = (
            term.matrix.take(chosen).dot(readout.T) * term.residual[chosen, None]
            for term, readout in self.parts
        )
        return reduce(add, each)

    def summed(self) -> "Influence":
        """With the parts added up row by row, which loses no digits where they cancel."""
        return Influence.of(self.rows(), self.dependence)

    def covariance(self) -> Array:
        return self.dependence.covariance(self.parts)

    def draw(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Normal draws of the errors, shape (n_draws, n_estimates)."""
        terms, readouts = zip(*self.parts, strict=True)
        return (np.hstack(readouts) @ np.vstack(self.dependence.draw(terms, n_draws, rng))).T


@dataclass(frozen=True, kw_only=True)
class SummedInfluence(Influence):
    """One whose rows are elsewhere, as on Dask, and whose covariance was summed there."""

    total: Array

    def covariance(self) -> Array:
        return self.total


@dataclass(frozen=True, kw_only=True)
class Linearisation:
    """The reported parameters: `coef_`, then the intercept if `has_intercept`."""

    names: list[str]
    has_intercept: bool
    n_rows: int  # of the second stage
    n_parameters: int  # with any that are not reported
    plug_in: Array
    debiased: Array
    freedom: Freedom
    dependence: Dependence
    # On the plug-in estimate, with no correction for small samples: the textbook's sandwich.
    raw_influence: Influence
    # On the debiased one, corrected for leverage. It is made only if it is asked for.
    # None if the rows, or the first stage's influence, are not at hand.
    influence: Callable[[], Influence] | None
    # The positions in the user's X of the rows that the influences cover.
    positions: Callable[[], Array] | None = None
    # If not, the first stage has only draws, and `raw_influence` may be the second stage's alone.
    has_sandwich: bool = True
    # What the model's own variances add to those of the residuals, if they are a floor.
    floor: Array | None = None
    # Rows c such that c'θ̂ is the same in every sample, and so is no restriction.
    identities: Array | None = None


def chain(
    first: Sequence[Linearised], second: Influence, slopes: Callable[[int, Matrix], Array]
) -> Influence:
    """The influence on a stage that is fitted on top of another.

    `second` is its influence if the first stage were known. `slopes(j, matrix)` gives its
    estimates' slopes in the parameters that move generated column j's prediction by `matrix`.
    """
    through = [
        (error.scores, error.on_scores(slopes(column, error.slopes)))
        for column, error in enumerate(first)
    ]
    return second + Influence(through, second.dependence)


def both_stages(
    problem: Problem, scores: Term, first: Sequence[Linearised], dependence: Dependence
) -> Influence:
    """`chain` for a fitted second stage, whose `scores` are placed among both stages' rows."""
    inverse_hessian = problem.readout()
    return chain(
        first,
        Influence([(scores, inverse_hessian)], dependence),
        lambda column, slopes: inverse_hessian @ problem.pull(column, slopes),
    )


def linearise(
    problem: Problem, sampler: Sampler, rows: Sample | None, debiased: Array, *, freedom: Freedom
) -> Linearisation:
    """A second stage on top of a first, as one set of estimating equations.

    `rows` are both stages', if they are not just the second's. `debiased` has every parameter.
    """
    second = np.ones(problem.n_rows, dtype=bool) if rows is None else rows.second
    dependence = problem.dependence if rows is None else rows.dependence
    weights = np.ones(problem.n_rows) if rows is None else rows.weights
    raw_errors = sampler.textbook().linearised()

    def influence() -> Influence:
        scores = problem.score_term(problem.params).scatter(second)
        return both_stages(problem, scores, sampler.linearised() or [], dependence)

    raw_scores = problem.raw_scores().scatter(second)
    return Linearisation(
        names=[problem.names[j] for j in problem.reported],
        has_intercept=problem.has_intercept,
        n_rows=problem.n_rows,
        n_parameters=problem.n_parameters,
        plug_in=problem.to_user(problem.params)[problem.reported],
        debiased=debiased[problem.reported],
        freedom=freedom,
        dependence=dependence,
        raw_influence=both_stages(
            problem, raw_scores, raw_errors or [], dependence.textbook(weights)
        ),
        influence=None if raw_errors is None else influence,
        has_sandwich=raw_errors is not None,
    )


def stack(fits: Sequence[tuple[Influence, Array]], used: Array) -> Array:
    """Each row's influence on several fits' estimates, shape (n_rows, n_estimates).

    Each fit comes with its rows' positions in X. The result has the rows of X that are `used`.
    """
    edges = np.cumsum([0, *(len(influence.parts[0][1]) for influence, _ in fits)])
    places = np.cumsum(used) - 1
    rows = np.zeros((int(used.sum()), edges[-1]))
    for j, (influence, positions) in enumerate(fits):
        rows[places[positions], edges[j] : edges[j + 1]] = influence.rows()
    return rows

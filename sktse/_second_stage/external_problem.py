"""A second stage that was fitted elsewhere."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._columns import Named
from .._dependence import Dependence, Freedom, RowWeights, Term
from .._first_stage import TILE_VALUES, TileSums, unit_influence
from .._numerics import Array, Matrix, partials
from .._solvers import least_squares
from .general.estimating_equations import checked_scores, parameter_scales
from .numeric_problem import NumericProblem

ScoreFunction = Callable[[Array, Array], Array]


class WholeParameters:
    """The predictor for scores that take the first stage's parameters, all at once."""

    block_values = TILE_VALUES

    def __call__(self, rows: slice, params: Array) -> list[Array]:
        return [params]


@dataclass(kw_only=True)
class ExternalProblem(NumericProblem):
    """`score(θ, γ)` at a given θ̂ and γ̂. Its "prediction" is the column γ̂ itself."""

    score: ScoreFunction
    given_hessian: ScoreFunction | None
    params: Array
    names: list[str]
    gamma: Array
    influence: Term | None
    n_rows: int
    dependence: Dependence

    def __post_init__(self) -> None:
        self.prediction = self.gamma[:, None]
        super().__init__(self.params, self.names, parameter_scales(self._given_scores, self.params))

    def _given_scores(self, params: Array, gamma: Array | None = None) -> Array:
        values = self.score(Named.of(params, self.names), self.gamma if gamma is None else gamma)
        return checked_scores(values, self.n_rows, len(params))

    def _given_hessian(self, params: Array) -> Array:
        if self.given_hessian is None:
            return self._numerical_hessian(params, self._steps)
        value = self.given_hessian(Named.of(params, self.names), self.gamma)
        return -np.asarray(value, dtype=float).reshape(len(params), len(params))

    def _given_sums(self, params: Array) -> TileSums:
        ones = np.ones(self.n_rows)

        # The function closes over its own data, so the draws cannot be stacked.
        def sums(values: list[Array], rows: slice, counts: Array | None) -> Array:
            out = np.empty((len(params), values[0].shape[1]))
            for draw, gamma in enumerate(values[0].T):
                weights = ones if counts is None else counts[:, draw]
                out[:, draw] = weights @ self._given_scores(params, gamma)
            return out

        return sums

    def freedom(self) -> Freedom:
        """That of a mean over the rows."""
        ones = np.ones(self.n_rows)
        mean = RowWeights(
            solver=least_squares(Matrix.of(ones[:, None]), ones),
            readout=np.ones((1, 1)),
            residuals=0 * ones,
            sample_weights=ones,
        )
        return Freedom.of(np.repeat(self.dependence.freedom(mean).df, len(self.params)))

    def own_bias(self, params: Array) -> Array:
        if self.influence is None:
            return super().own_bias(params)
        units, unit_sums, steps = unit_influence(self.influence, self.dependence)
        slopes = partials(partial(self._given_scores, params), self.gamma, steps)
        parts = [pull[units] @ slope for pull, slope in zip(unit_sums.T, slopes, strict=True)]
        return self._combined(np.sum(parts, axis=0))

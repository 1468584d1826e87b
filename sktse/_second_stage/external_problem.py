"""A second stage that was fitted elsewhere."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import repeat

import numpy as np

from .._columns import Named
from .._dependence import Dependence, Term
from .._first_stage import TILE_VALUES, TileSums, unit_influence
from .._numerics import Array, jacobian, natural_scales, partials
from .numeric_problem import NumericProblem, checked_scores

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
        self.prediction, self._weights = self.gamma[:, None], np.ones(self.n_rows)
        super().__init__(self.params, self.names, natural_scales(self._scores, self.params))

    def _scores(self, params: Array, gamma: Array | None = None) -> Array:
        values = self.score(Named.of(params, self.names), self.gamma if gamma is None else gamma)
        return checked_scores(values, self.n_rows, len(params))

    def hessian(self, params: Array) -> Array:
        if self.given_hessian is None:
            return -jacobian(lambda point: self._scores(point).sum(axis=0), params, self._steps)
        value = self.given_hessian(Named.of(params, self.names), self.gamma)
        return -np.asarray(value, dtype=float).reshape(len(params), len(params))

    def score_sums(self, params: Array) -> TileSums:
        # The function closes over its own data, so the draws cannot be stacked.
        def sums(values: list[Array], rows: slice, counts: Array | None) -> Array:
            pairs = zip(
                values[0].T, repeat(self._weights) if counts is None else counts.T, strict=False
            )
            return np.column_stack([own @ self._scores(params, draw) for draw, own in pairs])

        return sums

    def own_bias(self, params: Array) -> Array:
        if self.influence is None:
            return super().own_bias(params)
        units, sums, steps = unit_influence(self.influence, self.dependence)
        slopes = partials(partial(self._scores, params), self.gamma, steps)
        return np.sum([own[units] @ slope for own, slope in zip(sums.T, slopes, strict=True)], 0)

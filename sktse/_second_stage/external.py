"""A second stage that was fitted elsewhere."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._columns.named import Named
from .._numerics.covariance import Covariance, Term
from .._numerics.derivatives import jacobian, natural_scales, partials
from .._numerics.matrix import Array
from .numeric import NumericProblem, checked_scores
from .problem import ScoreSums

ScoreFunction = Callable[[Array, Array], Array]


class ExternalProblem(NumericProblem):
    """`score(θ, γ)` at a given θ̂ and γ̂. Its "prediction" is the column γ̂ itself."""

    def __init__(
        self,
        score: ScoreFunction,
        hessian: ScoreFunction | None,
        params: Array,
        names: list[str],
        first_stage: Array,
        influence: Term | None,
        n_rows: int,
        covariance: Covariance,
    ) -> None:
        self._score = partial(_evaluate, score, names, n_rows)
        self._hessian, self._influence = hessian, influence
        self.prediction = first_stage[:, None]
        scales = natural_scales(self._scores, params)
        super().__init__(params, names, scales, np.ones(n_rows), covariance)

    def _scores(self, params: Array) -> Array:
        return self._score(params, self.prediction[:, 0])

    def hessian(self, params: Array) -> Array:
        if self._hessian is None:
            return -jacobian(lambda point: self._scores(point).sum(axis=0), params, self._steps)
        value = self._hessian(Named.of(params, self.names), self.prediction[:, 0])
        return -np.asarray(value, dtype=float).reshape(len(params), len(params))

    def score_sums(self, params: Array) -> ScoreSums:
        return partial(_sum_each_draw, partial(self._score, params))

    def own_bias(self, params: Array) -> Array:
        if self._influence is None:
            return super().own_bias(params)
        units, n_units = self.covariance.units(self.n_rows)
        influence = self._influence.group_sums(units, n_units)
        steps = 1e-4 * np.maximum(np.linalg.norm(influence, axis=0), 1e-300)
        slopes = partials(partial(self._score, params), self.prediction[:, 0], steps)
        return np.sum(
            [own[units] @ slope for own, slope in zip(influence.T, slopes, strict=True)], 0
        )


def _evaluate(
    score: ScoreFunction, names: list[str], n_rows: int, params: Array, first_stage: Array
) -> Array:
    return checked_scores(score(Named.of(params, names), first_stage), n_rows, len(params))


def _sum_each_draw(
    score: Callable[[Array], Array], values: list[Array], rows: slice, counts: Array | None
) -> Array:
    # The function closes over its own data, so the draws cannot be stacked.
    return np.column_stack([score(draw).sum(axis=0) for draw in values[0].T])

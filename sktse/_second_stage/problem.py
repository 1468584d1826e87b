"""What inference needs of a fitted second stage."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._columns.sample import Sample
from .._numerics.covariance import Covariance, Term
from .._numerics.matrix import Array, Matrix
from .layout import Layout

# (first-stage values, their rows, each draw's row counts or None) -> array (parameters, draws)
ScoreSums = Callable[[list[Array], slice, Array | None], Array]


@dataclass(frozen=True)
class StageData:
    """The second stage's rows."""

    layout: Layout
    fixed: Matrix
    prediction: Array
    observed: Array
    y: Array
    weights: Array
    covariance: Covariance

    @classmethod
    def of(cls, sample: Sample, layout: Layout, prediction: Array) -> StageData:
        rows = sample.second
        observed = sample.generated[rows]
        fixed = layout.fixed(sample.table.take(rows), observed)
        covariance = sample.covariance.take(rows)
        return cls(
            layout, fixed, prediction[rows], observed, sample.y[rows], sample.weights[rows],
            covariance,
        )  # fmt: skip

    @property
    def varying(self) -> Array:
        return self.layout.varying(self.prediction, self.observed)

    def take(self, mask: Array) -> StageData:
        arrays = ("prediction", "observed", "y", "weights")
        taken: dict[str, Any] = {name: getattr(self, name)[mask] for name in arrays}
        fixed, covariance = self.fixed.take(mask), self.covariance.take(mask)
        return replace(self, fixed=fixed, covariance=covariance, **taken)


class Problem:
    """A second stage at its optimum `params`, which may be in coordinates of its own."""

    data: StageData  # absent when the stages were fitted elsewhere
    prediction: Array  # the first stage's values that the scores are a function of
    n_rows: int
    params: Array
    reported: list[int]  # positions, in the user's coordinates, that get inference
    names: list[str]  # of all the user's coordinates
    has_intercept: bool = False  # whether the last reported position is the intercept
    dropped_columns: list[str]

    def to_user(self, params: Array) -> Array:
        """The linear map from own coordinates, along the first axis."""
        return params

    def hessian(self, params: Array) -> Array:
        """The negative Hessian, summed over rows."""
        raise NotImplementedError

    def score_term(self, params: Array) -> Term:
        """Each row's score, corrected for leverage."""
        raise NotImplementedError

    def score_sums(self, params: Array) -> ScoreSums:
        raise NotImplementedError

    def own_bias(self, params: Array) -> Array:
        """The score's bias from rows' pull on the first stage, if the first stage cannot say."""
        return np.zeros(len(params))

    def degrees_of_freedom(self, readout: Array) -> Array:
        """Of each estimate `readout @ score`."""
        raise NotImplementedError

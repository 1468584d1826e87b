"""A `SecondStage`, fitted and simulated through its public methods."""

from typing import Any

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from .._columns import Named
from .._first_stage import TileSums
from .._numerics import Array, Matrix
from .._plug_ins import Layout, Regressors
from .numeric_problem import NumericProblem, checked_scores
from .problem import StageData


def shown_columns(layout: Layout, regressors: Regressors) -> Named:
    """The X that those methods receive."""
    names, shown = layout.names, layout.shown
    values = Matrix.of(regressors.varying, regressors.fixed).toarray()[:, shown]
    return Named.of(values, [names[j] for j in shown])


class ScoreProblem(NumericProblem):
    def __init__(self, stage: Any, data: StageData) -> None:
        self.stage, self.data, self.prediction = stage, data, data.prediction
        self.dependence, self._weights = data.dependence, data.weights
        self._X, self._y = shown_columns(data.layout, data.regressors), data.y.copy()
        weighted, name = not (data.weights == 1).all(), type(stage).__name__
        if weighted and not has_fit_parameter(stage, "sample_weight"):
            raise ValueError(f"sample_weight was given, but {name}.fit does not take it.")
        if data.regressors.offset is not None:
            raise ValueError(f"{name} has no index for an offset. Return it as a column instead.")
        stage.fit(self._X, self._y, **({"sample_weight": data.weights.copy()} if weighted else {}))
        params = np.array(stage.coef_, dtype=float).ravel()
        names = getattr(stage, "coef_names_", [f"theta{j}" for j in range(len(params))])
        super().__init__(params, list(map(str, names)), stage._parameter_scales(self._X, self._y))

    def _scores(self, params: Array) -> Array:
        scores = self.stage.row_scores(params, self._X, self._y)
        return checked_scores(scores, self.n_rows, len(params)) * self._weights[:, None]

    def hessian(self, params: Array) -> Array:
        return np.asarray(self.stage.negative_hessian(params, self._X, self._y, self._weights))

    def score_sums(self, params: Array) -> TileSums:
        data, fixed = self.data, np.asarray(self._X)
        layout, observed, row_weights = data.layout, data.observed, data.sample_weights
        names, shown = self._X._names, layout.shown

        def sums(values: list[Array], rows: slice, counts: Array | None) -> Array:
            plugged, (n_rows, n_draws) = layout.plug(values, observed[rows]), values[0].shape
            # Column-major, since users' functions work a column at a time.
            stacked = np.empty((len(shown), n_draws, n_rows))
            for column, j, own in zip(stacked, shown, fixed[rows].T, strict=True):
                column[:] = plugged.varying[j].T if j < len(plugged.varying) else own
            weights = row_weights[rows] * np.ones((n_draws, 1))
            for factors in (counts, plugged.weights):
                weights *= 1 if factors is None else factors.T
            X = Named.of(stacked.reshape(len(shown), n_draws * n_rows).T, names)
            return self._summed(params, X, rows, weights).T

        return sums

    def _summed(self, params: Array, X: Named, rows: slice, weights: Array) -> Array:
        y = np.tile(self.data.y[rows], len(weights))
        return np.asarray(self.stage.summed_scores(params, X, y, weights))

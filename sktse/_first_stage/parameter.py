"""A first stage that gives parameters, the same in every row, and predicts no column."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._columns import Columns, Encoder, Named, Table
from .._dependence import Term
from .._numerics import Array, Stream, check_covariance, draw_normal, solve, stream
from .._storage import record
from .draws.own_pull import unit_influence
from .draws.parametric import IndependentSampler, InfluenceSampler
from .first_stage import FirstStage
from .functions import checked_shape
from .given_draws.alignment import covariance_by_name
from .stage_input import StageFit, StageInput
from .stage_traits import StageTraits


class Parameter(FirstStage):
    """A first stage that estimates parameters: a discount factor, a variance, a rate of decay.

    Each parameter reaches the second stage as a constant column of its name: `X["rho"]` in an
    objective of your own, or `rho` in `Terms`. There is no `generated` column. Columns with no
    role are controls, and `instruments` are for the first stage alone.

    Give either `estimator`, or `estimate` and `covariance`.

    Parameters
    ----------
    estimator : MEstimator, GMM or MinimumDistance, default=None
        Its `start` is a dict that names the parameters. Its functions get the instruments and
        controls as X, and the model's y. The two stages are drawn jointly.
    estimate : dict or Series, default=None
        Values from other data, by name. They are taken to be independent of these rows.
    covariance : array of shape (n_params, n_params), default=None
        Of `estimate`; a data frame is read by name, and must have every one. For one parameter,
        its variance.

    Attributes
    ----------
    params_ : ndarray of shape (n_params,)
        The estimate.
    estimator_ : estimator
        The fitted `estimator`, if there is one.

    See Also
    --------
    Terms : To write the second stage in its parameters.

    References
    ----------
    Murphy and Topel (1985), *Estimation and Inference in Two-Step Econometric Models*.
    """

    def __init__(
        self, estimator: Any = None, *, estimate: Any = None, covariance: Any = None
    ) -> None:
        self.estimator = estimator
        self.estimate = estimate
        self.covariance = covariance

    def _stage_traits(self) -> StageTraits:
        names = tuple(self._names())
        return StageTraits(is_flexible=False, needs_labels=False, parameter_names=names)

    def _names(self) -> list[str]:
        is_fitted = self.estimator is not None
        named = getattr(self.estimator, "start", None) if is_fitted else self.estimate
        given = [value is not None for value in (self.estimate, self.covariance)]
        if (
            given != [not is_fitted] * 2
            or not isinstance(named, Mapping | pd.Series)
            or not len(named)
        ):
            raise ValueError(
                "Parameter needs an estimator whose start is a dict, such as MEstimator(objective, "
                "{'rho': 0}); or else estimate={'rho': ...} with its covariance."
            )
        return [str(name) for name in dict(named)]

    def _request(self, requested: dict[str, Columns]) -> dict[str, Columns]:
        own = dict(requested)
        if not (isinstance(generated := own.pop("generated"), int | None) and not generated):
            raise ValueError(f"Parameter predicts no column. Leave out generated={generated!r}.")
        return own | ({"instruments": []} if own["instruments"] is None else {})

    def _learn_stage(self, inputs: StageInput) -> tuple[Any, StageFit]:
        if self.estimator is None:
            self.params_ = np.array(list(dict(self.estimate).values()), dtype=float)
            spread = covariance_by_name(self.covariance, self._names())
            spread = checked_shape("covariance", spread, self.params_.shape * 2)
            if not np.isfinite(self.params_).all():
                raise ValueError(f"Parameter's estimate must be finite; got {self.estimate!r}.")
            model = _Constants(self.params_)
            rng = stream(inputs.settings.seed, Stream.FIRST_STAGE)
            errors = draw_normal(
                check_covariance("covariance", spread), inputs.settings.n_draws, rng
            )
            draws = self.params_[:, None] + errors
            predictor = _InEveryRow(int(inputs.second.sum()))
            sampler = IndependentSampler(predictor, draws, inputs.dependence, is_paired=True)
            return model, StageFit(model.predict(inputs.table), sampler)

        influence = self._fit_estimator(inputs.take(inputs.second)).scatter(inputs.second)
        model = _Constants(self.params_)
        predictor = _InEveryRow(int(inputs.second.sum()))
        joint = InfluenceSampler(
            predictor, self.params_, [(influence, np.asarray)], inputs.dependence
        )
        units, sums, _ = unit_influence(influence, inputs.dependence)
        return model, StageFit(model.predict(inputs.table), joint, own_pull=lambda _: sums[units])

    def _fit_estimator(self, inputs: StageInput) -> Term:
        """Each row's influence on it."""
        inputs.refuse_absorb(self)
        encoder = Encoder.learn(inputs.table, inputs.features, has_constant=True)
        X = Named.of(encoder.dense(inputs.table), encoder.names)
        y = inputs.y
        weights = inputs.weights
        self.estimator_ = stage = clone(self.estimator).fit(
            X, y.copy(), sample_weight=weights.copy()
        )
        self.params_ = params = np.asarray(stage.coef_, dtype=float)
        scores = stage.row_scores(params, X, y) * weights[:, None]
        scores *= inputs.dependence.count_factor(*scores.shape)
        return Term.of(solve(stage.negative_hessian(params, X, y, weights), scores.T).T)


@record("constants")
@dataclass(frozen=True)
class _Constants:
    params: Array

    def predict(self, table: Table) -> Array:
        return np.tile(self.params, (table.n_rows, 1))


@dataclass(frozen=True)
class _InEveryRow:
    n_rows: int

    def __call__(self, rows: slice, params: Array) -> list[Array]:
        return [np.tile(values, (len(range(self.n_rows)[rows]), 1)) for values in params]

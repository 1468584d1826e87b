"""The first stage whose draws come from a posterior, or from any sampler."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._columns import Encoder, Table
from ..._numerics import Array, Stream, check_covariance, draw_normal, stream
from ..._storage import record
from ..._warnings import FirstStageWarning, warn
from ..draws.parametric import IndependentSampler
from ..first_stage import RegressorStage
from ..functions import FunctionModel, checked_shape, independent_fit, training_data
from ..learners.nested import takes_nan, takes_sparse
from ..stage_input import StageFit, StageInput
from ..stage_traits import StageTraits
from .alignment import (
    Names,
    columns_by_name,
    covariance_by_name,
    estimate_values,
    in_pandas,
    parameter_names,
    shared_order,
)
from .bayesian import fit_bayesian

_SKEWED = 0.75


class Posterior(RegressorStage):
    """Draws from a Bayesian model, or from any sampler.

    These draws know nothing of the second stage's rows, so the two stages' errors are **assumed
    independent**. That holds for separate samples, or when the generated column's noise does not
    reach y. Where shared rows contradict it, a `FirstStageWarning` says so.

    The estimate is taken to be noisy and unbiased. One that a prior has shrunk needs no correction
    for its noise, so unless `reflect` is False, a warning says when that correction matters.

    Give exactly one of `estimator`, `draws` and `covariance`. Data frames are matched to a Series
    `estimate` by name, and `function` gets the parameters in that one's order. With no `function`,
    parameters that are named after X's columns go with those columns.

    Parameters
    ----------
    estimator : BayesianRidge or GaussianProcessRegressor, default=None
        Alone, or as the last step of a `Pipeline`.
    draws : array or callable, default=None
        Parameter draws of shape (n_draws, n_params), all of which are used; or a function
        `draws(X, y, n_draws, rng)` of the labelled rows that returns them, or a pair
        `(estimate, draws)`. With no `function`, an array with one column for each row of X holds
        draws of the generated values themselves.
    function : callable, default=None
        `function(X, params)`, as `FirstStage.predict_draws`. By default the prediction is linear
        in the instruments and controls, and one parameter to spare is an intercept, placed first.
    estimate : array of shape (n_params,), default=None
        The point estimate. By default, the mean of the draws.
    covariance : array of shape (n_params, n_params), default=None
        Draw from the normal distribution around `estimate` with this covariance.
    constrain : callable, default=None
        Maps an array of shape (n_draws, n_params) from the scale of `draws`, `estimate` and
        `covariance` to that of `function`. Pass `np.exp` to draw positive parameters in logs.
    reflect : bool, default=None
        The method takes the draws to scatter around the estimate as the estimate does around the
        truth, as bootstrap draws do. A posterior says where the *truth* lies, which is the mirror
        image: pass True to mirror its draws about the estimate. None leaves the draws as they are,
        like False, but warns if they are so skewed that the choice matters.

    Attributes
    ----------
    estimator_ : estimator
        The fitted `estimator`, if there is one.
    params_ : ndarray
        Otherwise, the point estimate, after `constrain`.

    See Also
    --------
    Estimated : For a column of estimates with standard errors.

    References
    ----------
    Houndetoungan and Maoude (2024), *Inference for Two-Stage Extremum Estimators*,
    arXiv:2402.05030.
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        draws: Any = None,
        function: Callable[[Array, Array], Array] | None = None,
        estimate: Any = None,
        covariance: Any = None,
        constrain: Callable[[Array], Array] | None = None,
        reflect: bool | None = None,
    ) -> None:
        self.estimator = estimator
        self.draws = draws
        self.function = function
        self.estimate = estimate
        self.covariance = covariance
        self.constrain = constrain
        self.reflect = reflect

    def _learn_stage(self, inputs: StageInput) -> tuple[Any, StageFit]:
        if sum(source is not None for source in (self.estimator, self.draws, self.covariance)) != 1:
            raise ValueError("Posterior needs exactly one of estimator, draws and covariance.")
        inputs.refuse_absorb(self)
        rng = stream(inputs.settings.seed, Stream.FIRST_STAGE)
        if self.estimator is not None:
            bayesian, fitted = fit_bayesian(self.estimator, inputs, rng)
            self.estimator_ = bayesian.learners.fitted[0]
            return bayesian, fitted

        encoder = Encoder.learn(inputs.table, inputs.features, has_constant=True)
        X = encoder.dense(inputs.table)
        estimate, draws, names = self._draw(X, encoder.names, inputs, rng)
        centre = draws.mean(axis=0) if estimate is None else estimate_values(estimate)
        centre = checked_shape("estimate", centre, draws.shape[1:])
        if self.reflect is None:
            _check_symmetry(draws)
        if self.reflect:
            draws = 2 * centre - draws
        if self.constrain is not None:
            with np.errstate(all="ignore"):
                centre = self.constrain(centre[None])[0]
                draws = self.constrain(draws)
        by_row = self.function is None and len(centre) == inputs.table.source.shape[0]
        if self.function is None and names is not None and len(names) == len(centre):
            order = _row_order(names, inputs.table) if by_row else _line_order(names, encoder.names)
            if order is not None:
                centre = centre[order]
                draws = draws[:, order]
        self.params_ = centre
        is_paired = self.covariance is not None
        n_generated = len(inputs.generated_names)
        if by_row:
            rows = inputs.table.source_rows[:, None]
            lookup = FunctionModel(_own_row, encoder, n_generated, centre)
            predictor = partial(lookup.at_draws, rows[inputs.second])
            sampler = IndependentSampler(predictor, draws.T, inputs.dependence, is_paired)
            model: Any = _ValuesByRow()
            fitted = StageFit(lookup.at_estimate(rows), sampler)
        else:
            model = FunctionModel(self.function, encoder, n_generated, centre).with_steps(draws)
            model.check(X, "Posterior's function")
            fitted = independent_fit(model, X, draws, inputs, is_paired=is_paired)
        return model, replace(fitted, may_be_shrunk=self.reflect is not False and not is_paired)

    def _draw(
        self, X: Array, names: list[str], inputs: StageInput, rng: np.random.Generator
    ) -> tuple[Any, Array, Names]:
        """The estimate if there is one, the draws, and the parameters' names if they have any."""
        n_draws = inputs.settings.n_draws
        if self.covariance is not None:
            if self.estimate is None:
                raise ValueError("Posterior needs an estimate to go with covariance.")
            centre = estimate_values(self.estimate)
            parameters = parameter_names(self.estimate)
            spread = checked_shape(
                "covariance", covariance_by_name(self.covariance, parameters), centre.shape * 2
            )
            errors = draw_normal(check_covariance("covariance", spread), n_draws, rng)
            return centre, centre + errors.T, parameters
        estimate = self.estimate
        draws = self.draws
        if callable(draws):
            data, options = training_data(draws, X, names, inputs)
            draws = draws(*data, n_draws, rng, **options)
            estimate, draws = draws if isinstance(draws, tuple) else (estimate, draws)
        draws = in_pandas(draws)
        parameters = parameter_names(estimate, draws if np.ndim(draws) == 2 else None)
        draws = np.asarray(columns_by_name("draws", draws, parameters), dtype=float)
        draws = draws[:, None] if draws.ndim == 1 else draws
        if draws.ndim != 2 or len(draws) < 2 or not np.isfinite(draws).all():
            raise ValueError(
                "draws must be finite, of shape (n_draws, n_params), with two draws or more; got "
                f"shape {draws.shape}."
            )
        return estimate, draws, parameters

    def _stage_traits(self) -> StageTraits:
        has_estimator = self.estimator is not None
        return StageTraits(
            is_learner=has_estimator,
            needs_labels=has_estimator or callable(self.draws),
            takes_sparse=takes_sparse(self.estimator),
            takes_nan=takes_nan(self.estimator),
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.estimator is None
        return tags


@record("values by row")
class _ValuesByRow:
    def predict(self, table: Table) -> Array:
        raise ValueError(
            "Draws of the generated values cannot predict new rows. Give Posterior draws of "
            "parameters, and a function."
        )


def _line_order(names: list[str], columns: list[str]) -> list[int] | None:
    """The places of a line's intercept, if it has one, and of its slopes on `columns`."""
    others = [name for name in names if name not in columns]
    lead = others[:1] if len(names) == len(columns) + 1 else []
    return shared_order("Posterior's parameters", names, [*lead, *columns])


def _row_order(names: list[str], table: Table) -> list[int] | None:
    """The places of values that are named by X's index."""
    rows = [] if table.index is None else [str(label) for label in table.index]
    places = {name: j for j, name in enumerate(names)}
    is_index = len(places) == len(rows) and set(places) == set(rows)
    return [places[row] for row in rows] if is_index else None


def _check_symmetry(draws: Array) -> None:
    centred = draws - draws.mean(axis=0)
    skewness = np.mean((centred / (centred.std(axis=0) + 1e-300)) ** 3, axis=0)
    if np.abs(skewness).mean() > _SKEWED + 3 * np.sqrt(6 / len(draws)):
        warn(
            "The first stage's draws are strongly skewed, so their direction matters. Pass "
            "Posterior reflect=True if they come from a posterior, or reflect=False if they mimic "
            "the estimator's sampling distribution, as a bootstrap does.",
            FirstStageWarning,
        )


def _own_row(rows: Array, draws: Array) -> Array:
    return draws[:, rows[:, 0]].T

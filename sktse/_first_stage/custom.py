"""The public contract for a first stage of the user's own."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from .._columns.encoding import Encoder, control_basis
from .._columns.named import Named
from .._columns.table import Table
from .._numerics.covariance import Term
from .._numerics.matrix import Array, row_chunks
from .._numerics.parallel import stream
from .base import Adapter, Sampler, StageFit, StageInput
from .own_pull import LeastSquaresPull
from .samplers import IndependentSampler, InfluenceSampler


class FirstStage(Adapter):
    """Base class for a first stage of your own.

    Implement `fit`, `predict_draws`, and either `influence` or `sample_params`. With `influence`
    the two stages are drawn jointly; with `sample_params` they are assumed independent.

    Each method's X is a float array of the instruments and controls, in the order they have in
    the data, with categories as indicators and no intercept. `X["name"]` gives a column.
    """

    params_: Array

    def fit(self, X: Array, y: Array) -> Self:
        """Set `params_`, a 1-D array, from the labelled rows. y is the generated column.

        To allow weights, take `sample_weight` here and in `influence`.
        """
        raise NotImplementedError

    def predict_draws(self, X: Array, params: Array) -> Array:
        """Predict at each row of `params`, of shape (n_draws, n_params).

        Return shape (n_rows, n_draws), or (n_rows, n_draws, n_generated). X is a block of rows.
        """
        raise NotImplementedError

    def influence(self, X: Array, y: Array) -> Array | None:
        """Each row's contribution to the error of `params_`, shape (n_rows, n_params)."""
        return None

    def sample_params(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Draws of the parameters, shape (n_draws, n_params)."""
        raise NotImplementedError(
            f"{type(self).__name__} must implement either influence or sample_params."
        )

    def predict(self, X: Array) -> Array:
        """Predict at `params_`."""
        return np.asarray(self.predict_draws(X, np.asarray(self.params_)[None]))[:, 0]

    def _fit_stage(self, inputs: StageInput) -> StageFit:
        inputs.refuse_absorb(self)
        self._encoder = Encoder(inputs.table, inputs.features, has_constant=True)
        X, names, labelled = self._encoder.dense(inputs.table), self._encoder.names, inputs.labelled
        self._n_generated = inputs.target.shape[1]
        data, options = training_data(self.fit, X, names, inputs)
        self.fit(*data, **options)
        params = np.asarray(self.params_, dtype=float)
        everywhere = self._predictor(X)
        prediction = everywhere.at(params)
        predictor, n_draws = self._predictor(X[inputs.second]), inputs.settings.n_draws

        sampler: Sampler
        if type(self).influence is FirstStage.influence:
            draws = self.sample_params(n_draws, stream(inputs.settings.seed, 4))
            draws = checked_shape("sample_params", draws, (n_draws, len(params)))
            return StageFit(prediction, IndependentSampler(predictor, draws.T, inputs.covariance))
        influence = self.influence(*data, **options)
        influence = checked_shape("influence", influence, (int(labelled.sum()), len(params)))
        term = Term.of(influence).scatter(labelled)
        sampler = InfluenceSampler(
            predictor, params, [term], [np.asarray], inputs.covariance, n_draws
        )
        own_pull = partial(_own_pull, everywhere, params, term, inputs)
        return StageFit(prediction, sampler, own_pull=own_pull)

    def _predictor(self, X: Array) -> "FunctionPredictor":
        return FunctionPredictor(self.predict_draws, X, self._encoder.names, self._n_generated)

    def _predict_stage(self, table: Table) -> Array:
        return self._predictor(self._encoder.dense(table)).at(np.asarray(self.params_))


@dataclass(frozen=True)
class FunctionPredictor:
    """A user's `function(X, params)` as a predictor."""

    function: Callable[[Array, Array], Array]
    X: Array
    names: list[str]
    n_generated: int

    def __call__(self, rows: slice, params: Array) -> list[Array]:
        X = self.X[rows]
        out = np.array(self.function(Named.of(X, self.names), params.T), dtype=float)
        shape = (len(X), params.shape[1], self.n_generated)
        if out.shape != shape and (out.shape != shape[:2] or self.n_generated > 1):
            raise ValueError(
                f"The first stage's prediction function returned shape {out.shape} for {len(X)} "
                f"rows and {shape[1]} draws; it must return (n_rows, n_draws), with a last axis "
                "for the generated columns if there are several."
            )
        return list(np.moveaxis(out.reshape(shape), 2, 0))

    def at(self, params: Array) -> Array:
        out = np.hstack(self(slice(None), params[:, None]))
        if not np.isfinite(out).all():
            raise ValueError("The first stage predicts NaN or infinity at its own estimate.")
        return out


def training_data(
    method: Callable[..., Any], X: Array, names: list[str], inputs: StageInput
) -> tuple[tuple[Array, Array], dict[str, Array]]:
    """The labelled rows as arguments for a user's method."""
    target = inputs.target[inputs.labelled]
    data = Named.of(X[inputs.labelled], names), target[:, 0] if target.shape[1] == 1 else target
    if inputs.learner_weights is None:
        return data, {}
    if "sample_weight" not in inspect.signature(method).parameters:
        raise ValueError(
            "sample_weight was given, but the first stage's own function does not take it. Add "
            "a sample_weight argument to it."
        )
    return data, {"sample_weight": inputs.weights[inputs.labelled]}


def checked_shape(source: str, values: Any, shape: tuple[int, ...]) -> Array:
    out = np.asarray(values, dtype=float)
    if out.shape != shape:
        raise ValueError(f"The first stage's {source} has shape {out.shape}; expected {shape}.")
    return out


def _own_pull(
    predictor: FunctionPredictor,
    params: Array,
    term: Term,
    inputs: StageInput,
    net_of_controls: bool,
) -> Array:
    """The slope of each prediction in the parameters, times its own unit's influence on them."""
    units, n_units = inputs.covariance.units(len(term.residual))
    influence = term.group_sums(units, n_units)
    steps = 1e-4 * np.maximum(np.linalg.norm(influence, axis=0), 1e-300)
    out = np.empty(inputs.target.shape)
    for rows in row_chunks(len(units), len(params)):
        up, down = (predictor(rows, params[:, None] + sign * np.diag(steps)) for sign in (1, -1))
        slopes = (np.array(up) - np.array(down)) / (2 * steps)
        out[rows] = (slopes * influence[units[rows]]).sum(axis=2).T
    if net_of_controls:
        known, table = inputs.labelled, inputs.table.take(inputs.labelled)
        basis = control_basis(table, inputs.controls, inputs.weights[known])
        residuals = (inputs.target - predictor.at(params))[known]
        out -= LeastSquaresPull(basis, 0, residuals, inputs.covariance.take(known), known)(False)
    return out

"""The contract that every first stage meets."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from .._checks import check_simulation_size
from .._columns import (
    Columns,
    Encoder,
    Roles,
    Table,
    all_weights,
    as_in_fit,
    fit_method,
    remember_features,
)
from .._dependence import Term
from .._glm import LEAST_SQUARES, Family
from .._numerics import Array, Settings, Stream, stream
from .._storage import Stored
from .functions import FunctionModel, checked_shape, influence_fit, sampled_fit, training_data
from .learners.nested import with_parameter
from .refits.basis_check import check_basis
from .refits.influence_check import check_influence
from .regression.design import Design, FittedIndex
from .regression.expansions import OwnColumns
from .regression.projection import fit_projection
from .stage_input import StageFit, StageInput
from .stage_traits import StageTraits


class FirstStage(Stored, BaseEstimator):
    """Base class of the first stages, and of your own. Implement one of three sets of methods.

    - `least_squares_columns`, if it is least squares on a basis. It is then treated exactly as
      `OLSSandwich` is, and gets that class's attributes.
    - `fit`, `predict_draws` and `influence`. The two stages are drawn jointly.
    - `fit`, `predict_draws` and `sample_params`. They are assumed independent.

    Each method's X is a float array of the instruments and controls, in the order they have in
    the data, with categories as indicators and no intercept. `X["name"]` gives a column.
    `least_squares_columns` and `predict_draws` are called on any of the rows, so a row's value may
    depend on that row alone. One that reads others is refused: learn means and knots in `fit`.

    See Also
    --------
    Posterior : Takes draws, and needs no class.

    References
    ----------
    Houndetoungan and Maoude (2024), *Inference for Two-Stage Extremum Estimators*,
    arXiv:2402.05030.
    """

    # Private names here are long ones, so that no subclass's helper overrides them by chance.
    _stored = ("_stage_model",)
    _stage_model: Any  # a record that can `predict(table)`
    params_: Array

    def least_squares_columns(self, X: Array) -> Array:
        """The basis. An intercept and the controls are added to it.

        If the class has a `fit`, that runs first, to learn from X such things as knots. The basis
        must not depend on y: a copy is fitted to a shuffled y, and one that does is warned of.

        Parameters
        ----------
        X : ndarray of shape (n_rows, n_columns)
            The instruments and controls.

        Returns
        -------
        ndarray of shape (n_rows, n_terms)
        """
        raise NotImplementedError

    def fit(self, X: Array, y: Array) -> Self:
        """Set `params_`, a 1-D array, from the labelled rows.

        To allow weights, take `sample_weight` here and in `influence`.

        Parameters
        ----------
        X : ndarray of shape (n_rows, n_columns)
            The instruments and controls.
        y : ndarray of shape (n_rows,) or (n_rows, n_generated)
            The generated columns.

        Returns
        -------
        self
        """
        raise NotImplementedError(
            f"{type(self).__name__} cannot be fitted alone. Pass it to SimulatedTwoStage as "
            "first_stage; if the class is your own, give it a fit."
        )

    def predict_draws(self, X: Array, params: Array) -> Array:
        """Predict at many values of the parameters.

        Parameters
        ----------
        X : ndarray of shape (n_rows, n_columns)
            A block of rows.
        params : ndarray of shape (n_draws, n_params)
            One draw a row.

        Returns
        -------
        ndarray of shape (n_rows, n_draws) or (n_rows, n_draws, n_generated)
        """
        raise NotImplementedError

    def influence(self, X: Array, y: Array) -> Array | None:
        """Each labelled row's contribution to the error of `params_`.

        The rows sum to about `params_` less the truth, so leaving one out moves `params_` by about
        minus its own. In least squares it is (X'X)⁻¹ x_i e_i: the textbook's influence function,
        divided by n. A copy is fitted without some rows, to check its sign and scale.

        Parameters
        ----------
        X : ndarray of shape (n_rows, n_columns)
            The instruments and controls.
        y : ndarray of shape (n_rows,) or (n_rows, n_generated)
            The generated columns.

        Returns
        -------
        ndarray of shape (n_rows, n_params)
        """
        return None

    def sample_params(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Draws of the parameters.

        Parameters
        ----------
        n_draws : int
            How many to draw.
        rng : numpy.random.Generator
            The source of all their randomness.

        Returns
        -------
        ndarray of shape (n_draws, n_params)
        """
        raise NotImplementedError(
            f"{type(self).__name__} must implement either influence or sample_params."
        )

    def predict(self, X: Any) -> Array:
        """Predict the generated columns.

        Parameters
        ----------
        X : data frame, array or sparse matrix
            The first stage's columns, in the order they had in `fit`.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_generated)
        """
        if _implements(self, "predict_draws"):
            return np.asarray(self.predict_draws(X, np.asarray(self.params_)[None]))[:, 0]
        check_is_fitted(self)
        out = self._stage_model.predict(as_in_fit(self, Table.of(X)))
        return out[:, 0] if out.shape[1] == 1 else out

    @cached_property
    def coef_names_(self) -> Array:
        """Of a regression's `coef_`. They are made when asked for, as there may be millions."""
        return self._stage_model.design.slope_names(self._stage_model.table_names)

    def _stage_traits(self) -> StageTraits:
        """What it is. This may depend on its parameters, but not on any data."""
        return StageTraits(can_sweep=_implements(self, "least_squares_columns"))

    def _fit_stage(self, inputs: StageInput) -> StageFit:
        self._stage_model, fitted = self._learn_stage(inputs)
        remember_features(self, inputs.table)
        return fitted

    def _learn_stage(self, inputs: StageInput) -> tuple[Any, StageFit]:
        """The record that predicts new rows, and what inference needs of these."""
        if (design := self._least_squares_design(inputs)) is not None:
            coefficients, fitted = fit_projection(design, inputs)
            return self._take_fit(design, coefficients, inputs.table), fitted

        inputs.refuse_absorb(self)
        encoder = Encoder.learn(inputs.table, inputs.features, has_constant=True)
        X = encoder.dense(inputs.table)
        settings = inputs.settings
        data, options = training_data(self.fit, X, encoder.names, inputs)
        self.fit(*data, **options)
        params = np.asarray(self.params_, dtype=float)
        model = FunctionModel(self.predict_draws, encoder, len(inputs.generated_names), params)
        if _implements(self, "influence"):
            rows = self.influence(*data, **options)
            rows = checked_shape("influence", rows, (len(data[0]), len(params)))
            model, fitted = influence_fit(model, X, Term.of(rows).scatter(inputs.first), inputs)
        else:
            rows = None
            check_simulation_size(settings.n_draws, len(params))
            draws = self.sample_params(settings.n_draws, stream(settings.seed, Stream.FIRST_STAGE))
            draws = checked_shape("sample_params", draws, (settings.n_draws, len(params)))
            model = model.with_steps(draws)
            fitted = sampled_fit(model, X, draws, inputs)
        model.check(X, f"{type(self).__name__}.predict_draws")
        if rows is not None:
            check_influence(self, model, rows, inputs)
        return model, fitted

    def _take_fit(
        self, design: Design, coefficients: Array, table: Table, family: Family = LEAST_SQUARES
    ) -> FittedIndex:
        self.coef_, self.intercept_ = design.split(coefficients)
        self._stage_model = model = FittedIndex(design, coefficients, family, table.names)
        remember_features(self, table)
        return model

    def _least_squares_design(self, inputs: StageInput) -> Design | None:
        if not _implements(self, "least_squares_columns"):
            return None
        table = inputs.table
        encoder = Encoder.learn(table, inputs.features, has_constant=True)
        if _implements(self, "fit"):
            data, options = training_data(self.fit, encoder.dense(table), encoder.names, inputs)
            self.fit(*data, **options)
        columns = OwnColumns.of(self.least_squares_columns, encoder, table)
        if _implements(self, "fit"):
            check_basis(self, columns, inputs)
        return Design.of(inputs).beside(columns)

    def _request(self, requested: dict[str, Columns]) -> dict[str, Columns]:
        """The estimator's roles, with any that this stage adds or changes."""
        return requested

    def _stage_result(self) -> Any:
        """What to show as `first_stage_`."""
        return self

    def _keep_intercept(self, keep: bool = True) -> None:
        """Without the second stage's intercept, its prediction's error would not have mean zero."""
        if self._stage_traits().is_parametric:
            self.set_params(**dict.fromkeys(with_parameter(self, "fit_intercept"), keep))

    def _control_fills(self) -> dict[str, float]:
        """Once it is fitted: by name, what a regression reads in a control's gaps."""
        return {}


def _implements(stage: FirstStage, method: str) -> bool:
    """Whether its class overrides one of the public methods, which says which contract it meets."""
    return getattr(type(stage), method) is not getattr(FirstStage, method)


class RegressorStage(RegressorMixin, FirstStage):
    """A first stage that also works alone, as a regressor."""

    @fit_method
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit on its own, with every column of X as an instrument.

        Parameters
        ----------
        X : data frame, array or sparse matrix
            The predictors.
        y : array-like of shape (n_rows,) or (n_rows, n_targets)
            What to predict.
        sample_weight : array-like of shape (n_rows,), default=None
            The rows' weights.

        Returns
        -------
        self
        """
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        table = Table.of(X)
        y = y if hasattr(y, "shape") else np.asarray(y)
        target = Table.of(y if len(y.shape) == 2 else np.reshape(np.asarray(y), (-1, 1)))
        if target.n_rows != table.n_rows:
            raise ValueError(f"X has {table.n_rows} rows, but y has {target.n_rows}.")
        columns = list(range(len(table.names)))
        outputs = list(range(len(target.names)))
        weights = all_weights(table, sample_weight)
        table = table.take(weights > 0)
        target = target.take(weights > 0)
        weights = weights[weights > 0]
        takes_nan = self._stage_traits().takes_nan
        if target.missing(outputs) or (table.missing(columns) and not takes_nan):
            raise ValueError("X or y contains NaN. Drop those rows first.")
        table.check_finite(columns)
        target.check_finite(outputs)
        values = np.hstack([*target.numbers(outputs)])
        generated = {f"y{j or ''}": column for j, column in enumerate(values.T)}
        alone = {"weights": weights, "second": weights < 0, "settings": Settings()}
        inputs = StageInput.without_y(table, Roles([], columns), generated, **alone)
        for separation in self._fit_stage(inputs).separations:
            separation.report()
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        traits = self._stage_traits()
        tags.input_tags.sparse = traits.takes_sparse
        tags.input_tags.allow_nan = traits.takes_nan
        tags.target_tags.multi_output = True
        return tags

"""A `SecondStage`, fitted and simulated through its public methods."""

import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from .._columns import Named, control_solver
from .._dependence import Freedom, Term
from .._first_stage import Draws, TileSums, sum_over_rows
from .._numerics import Array, Matrix, Settings
from .._plug_ins import Layout, Regressors
from .._solvers import Solver, least_squares
from .general.column_coefficients import ColumnCoefficients
from .general.estimating_equations import checked_scores
from .general.mean_model import MeanModel
from .general.row_locality import RowLocality
from .general.standard_scores import StandardScores
from .general.working_fit import WorkingFit
from .numeric_problem import NumericProblem
from .problem import Problem, StageData, check_events


def shown_columns(layout: Layout, regressors: Regressors) -> Named:
    """The X that those methods receive."""
    values = Matrix.of(regressors.varying, regressors.fixed).toarray()[:, layout.shown]
    return Named.of(values, [layout.names[j] for j in layout.shown])


class ScoreProblem(NumericProblem):
    """Each correction that `IndexProblem` makes is made here too, where the scores admit it."""

    def __init__(self, stage: Any, data: StageData) -> None:
        self.stage = stage
        self.data = data
        self.prediction = data.prediction
        self.dependence = data.dependence
        self.n_rows = len(data.y)
        self._X = shown_columns(data.layout, data.regressors)
        self._y = data.y.copy()
        self._varying = [data.layout.shown.index(j) for j in range(len(data.layout.varying))]
        self._fit_stage()
        estimate = np.array(stage.coef_, dtype=float).ravel()
        names = getattr(stage, "coef_names_", [f"theta{j}" for j in range(len(estimate))])
        scales = stage._parameter_scales(self._X, self._y)
        frame = stage._parameter_frame(self._X, self._y, scales)
        super().__init__(estimate, list(map(str, names)), scales, frame)

    def _fit_stage(self) -> None:
        name = type(self.stage).__name__
        is_weighted = not (self.data.weights == 1).all()
        if is_weighted and not has_fit_parameter(self.stage, "sample_weight"):
            raise ValueError(f"sample_weight was given, but {name}.fit does not take it.")
        if self.data.regressors.offset is not None:
            raise ValueError(f"{name} has no index for an offset. Return it as a column instead.")
        options = {"sample_weight": self.data.weights.copy()} if is_weighted else {}
        self.stage.fit(self._X, self._y, **options)

    # The scores, as the stage gives them

    def _named(self, columns: Array) -> Named:
        return Named.of(columns, self._X._names)

    def _weighted_scores(self, params: Array, X: Array, y: Array) -> Array:
        scores = self.stage.row_scores(params, self._named(X), y)
        return checked_scores(scores, self.n_rows, len(params)) * self.data.weights[:, None]

    def _given_scores(self, params: Array) -> Array:
        return self._weighted_scores(params, self._X, self._y)

    def _given_hessian(self, params: Array) -> Array:
        return np.asarray(self.stage.negative_hessian(params, self._X, self._y, self.data.weights))

    def _given_sums(self, params: Array) -> TileSums:
        data = self.data
        shown = data.layout.shown
        at_estimate = np.asarray(self._X)
        locality = self._locality

        def sums(values: list[Array], rows: slice, counts: Array | None) -> Array:
            n_rows, n_draws = values[0].shape
            locality.check(n_rows, n_draws)
            plugged = data.layout.plug(values, data.observed[rows])
            # Column-major, since users' functions work a column at a time.
            stacked = np.empty((len(shown), n_draws, n_rows))
            for column, j, unmoved in zip(stacked, shown, at_estimate[rows].T, strict=True):
                column[:] = plugged.varying[j].T if j < len(plugged.varying) else unmoved
            weights = data.sample_weights[rows] * np.ones((n_draws, 1))
            for factors in (counts, plugged.weights):
                weights *= 1 if factors is None else factors.T
            columns = stacked.reshape(len(shown), n_draws * n_rows).T
            return self._summed(params, columns, rows, weights).T

        return sums

    def _summed(self, params: Array, columns: Array, rows: slice | Array, weights: Array) -> Array:
        """The weighted sum of scores in each stacked copy of the `rows`."""
        y = np.tile(self.data.y[rows], len(weights))
        return np.asarray(self.stage.summed_scores(params, self._named(columns), y, weights))

    @cached_property
    def _locality(self) -> RowLocality:
        # At the estimate itself rows can sit on a kink, where rounding decides their scores.
        nudge = self._standard.to_params @ np.cos(np.arange(len(self.params))) / 100
        params = self.to_user(self.params + nudge)
        return RowLocality(
            stage_name=type(self.stage).__name__,
            sums=partial(self._summed, params),
            columns=np.asarray(self._X),
            varying=self._varying,
            scores=self._given_scores(params) / self.data.weights[:, None],
        )

    @cached_property
    def _standard(self) -> StandardScores:
        def scores(params: Array, X: Array, y: Array) -> Array:
            return self._combined(self._weighted_scores(self.to_user(params), X, y).T).T

        data = (np.asarray(self._X), self._y)
        return StandardScores.of(scores, self.params, self.hessian(self.params), data)

    # What follows from the columns' coefficients

    @cached_property
    def _coefficients(self) -> ColumnCoefficients | None:
        return ColumnCoefficients.of(self._standard, self._varying)

    @property
    def _to_user(self) -> Array:
        return self.to_user(np.eye(len(self.params)))

    @property
    def varying_positions(self) -> list[int] | None:
        return self._coefficients.positions(self._to_user) if self._coefficients else None

    @property
    def intercept_position(self) -> int | None:
        return self._coefficients.intercept(self._to_user) if self._coefficients else None

    def controls(self) -> Solver | None:
        """The constant and the exogenous columns, if the model has coefficients for them."""
        if self._coefficients is None or self.varying_positions is None:
            return super().controls()
        data = self.data
        ones = np.ones((self.n_rows, 1))
        columns = data.layout.exogenous.transform(data.table).toarray()
        if self._coefficients.are_regressors(ones)[0]:
            columns = np.hstack([ones, columns - columns.mean(axis=0)])
        regressors = columns[:, self._coefficients.are_regressors(columns)]
        return least_squares(Matrix.of(regressors), data.weights)

    @cached_property
    def nets_controls(self) -> bool:  # type: ignore[override]
        """Only if there are parameters enough to absorb the first stage's controls."""
        data = self.data
        if data.regressors.weights is not None or self._coefficients is None:
            return False
        n_controls = control_solver(data.table, data.roles.controls, data.weights).rank - 1
        return self._coefficients.n_fixed >= max(n_controls, 1)

    def credit_controls(
        self, params: Array, draws: Draws, scores: Array, settings: Settings
    ) -> Array:
        assert self._coefficients is not None
        data = self.data
        loadings = self._coefficients.loadings

        def on_fixed(values: list[Array], rows: slice, counts: Array | None) -> Array:
            """The coefficients of each draw's errors in the varying columns, on the fixed ones."""
            columns = data.layout.plug(values, data.observed[rows]).varying
            errors = [x - data.regressors.varying[rows, j, None] for j, x in enumerate(columns)]
            return np.vstack([weights[rows].T @ errors[j] for j, _, weights in loadings])

        sums = sum_over_rows(on_fixed, draws, (self.n_rows, len(params)), settings)
        fixed_scores = self._coefficients.of_fixed_columns(scores)
        credit = np.zeros_like(scores)
        for (_, direction, _), part in zip(loadings, np.split(sums, len(loadings)), strict=True):
            credit += np.outer(direction, np.sum(part * fixed_scores, axis=0))
        return credit

    def in_papers_setting(self, independent: bool) -> Problem:
        problem = copy.copy(self)
        problem.nets_controls = False
        return problem

    # What follows from a model of y's mean

    @cached_property
    def _mean_model(self) -> MeanModel | None:
        return MeanModel.of(self._standard)

    @cached_property
    def is_linear(self) -> bool:  # type: ignore[override]
        if self._mean_model is None or not self._mean_model.is_linear:
            return False
        return not self._varying or self.varying_positions is not None

    def score_term(self, params: Array) -> Term:
        model = self._mean_model if self.dependence.uses_leverage else None
        if model is not None and not np.array_equal(params, self.params):
            model = MeanModel.of(replace(self._standard, params=params))
        if model is None:
            return super().score_term(params)
        fit = model.fit
        residuals = self.dependence.adjust(fit.residuals[:, None], fit.solver)[:, 0]
        design = fit.design @ self._standard.to_scores.T
        return Term(Matrix.of(design), fit.solver.weights * residuals)

    def freedom(self) -> Freedom:
        if self._mean_model is not None:
            fit = self._mean_model.fit
            readout = self._mean_model.readout()
        else:
            fit = WorkingFit.of_scores(self._standard, self._error_signs())
            readout = self._standard.to_params
        return self.dependence.freedom(fit.row_weights(self.to_user(readout), self.data.weights))

    def _error_signs(self) -> Array:
        if self._coefficients is not None:
            return np.copysign(1, self._coefficients.residuals)
        # Signs that alternate show no error shared within clusters, for want of knowing of one.
        return (-1.0) ** np.arange(self.n_rows)

    def curvature_bias(self) -> Array:
        if not self.dependence.uses_leverage or self._mean_model is None:
            return super().curvature_bias()
        return self._mean_model.curvature_bias()

    def implied_covariance(self) -> Array | None:
        model = self._mean_model if self.dependence.uses_leverage else None
        if model is None or not model.is_binary:
            return None
        readout = self.readout()
        return readout @ model.score_covariance() @ readout.T

    def check_information(self) -> None:
        if self._mean_model is not None and not self._mean_model.is_linear:
            check_events(self.data.y, len(self.reported), self._mean_model.is_binary)

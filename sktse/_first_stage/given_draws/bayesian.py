"""The posteriors of scikit-learn's Bayesian regressors."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import BayesianRidge
from sklearn.pipeline import Pipeline

from ..._columns import Table, take_rows
from ..._memory import COPIES, check_memory
from ..._numerics import Array, Matrix, draw_normal, standard_normals
from ..._storage import record
from ..draws.parametric import IndependentSampler, IndexPredictor
from ..learners.feed import Feed, as_input
from ..learners.learner import Learners, Trainer, check_uncalibrated
from ..stage_input import StageFit, StageInput

_MAX_PROCESS_ROWS = 10_000


@record("bayesian fit")
@dataclass(frozen=True)
class BayesianFit:
    learners: Learners
    intercept_scale: float | None  # its posterior sd, or None for a Gaussian process

    def predict(self, table: Table) -> Array:
        return self.learners.predict(table)

    def slopes(self, table: Table) -> list[Matrix]:
        """In the parameters that are drawn. A Gaussian process has none, apart from its rows."""
        if self.intercept_scale is None:
            return [Matrix.of(np.empty((table.n_rows, 0)))]
        (fitted,) = self.learners.fitted
        raw = cast(Feed, self.learners.feed)(table)
        model, features = _last_step(fitted, as_input(fitted, raw))
        return [Matrix.of(_ridge_loadings(model, features, self.intercept_scale))]


def fit_bayesian(
    estimator: Any, inputs: StageInput, rng: np.random.Generator
) -> tuple[BayesianFit, StageFit]:
    """Fit, and draw the regression function around its posterior mean."""
    _check(estimator, inputs)
    trainer = Trainer(estimator, inputs)
    train = np.flatnonzero(inputs.first)
    n_draws = inputs.settings.n_draws
    learners = trainer(train, inputs.generated[train])
    prediction = learners.means(trainer.raw)
    model, features = _last_step(learners.fitted[0], as_input(estimator, trainer.raw))
    used = take_rows(features, np.flatnonzero(inputs.second | inputs.is_alone))
    intercept_scale = None
    if isinstance(model, BayesianRidge):
        intercept_scale = float(model.fit_intercept / np.sqrt(model.alpha_ * len(train)))
        loadings = _ridge_loadings(model, used, intercept_scale)
        spread = np.eye(loadings.shape[1])
        spread[:-1, :-1] = model.sigma_
        errors = draw_normal(spread, n_draws, rng)
    else:
        loadings = _process_loadings(model, used, inputs.generated[train])
        errors = standard_normals(loadings.shape[1], n_draws, rng)
    predictor = IndexPredictor(Matrix.of(loadings), offset=prediction[inputs.second])
    sampler = IndependentSampler(predictor, errors, inputs.dependence, is_paired=True)
    fitted = StageFit(prediction, sampler, may_be_shrunk=True)
    if intercept_scale is not None:
        sampler = replace(sampler, centre=np.zeros(len(errors)))
        fitted = replace(fitted, sampler=sampler, coefficient_errors=lambda errors: [errors])
    return BayesianFit(learners, intercept_scale), fitted


def _last_step(fitted: Any, X: Any) -> tuple[Any, Any]:
    """The regressor, and what it reads."""
    if not isinstance(fitted, Pipeline):
        return fitted, X
    return fitted[-1], fitted[:-1].transform(X) if len(fitted) > 1 else X


def _ridge_loadings(model: Any, features: Any, intercept_scale: float) -> Array:
    """Once the columns are centred, the intercept is independent of the slopes."""
    centred = np.asarray(features, dtype=float) - model.X_offset_
    return np.column_stack([centred, np.full(len(centred), intercept_scale)])


def _check(estimator: Any, inputs: StageInput) -> None:
    model = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    if not isinstance(model, BayesianRidge | GaussianProcessRegressor):
        raise TypeError(
            "Posterior's estimator must be a BayesianRidge or a GaussianProcessRegressor; got "
            f"{model!r}. Pass another sampler's output as draws=, or use CrossFit."
        )
    check_uncalibrated("Posterior", estimator, inputs)
    if inputs.generated.shape[1] > 1:
        reason = "takes one generated column"
    elif isinstance(model, GaussianProcessRegressor) and inputs.table.n_rows > _MAX_PROCESS_ROWS:
        reason = f"is limited to {_MAX_PROCESS_ROWS:,} rows"
    else:
        if isinstance(model, GaussianProcessRegressor):
            what = f"A Gaussian process on {inputs.table.n_rows:,} rows"
            check_memory(
                what, COPIES.stage * inputs.table.n_rows**2, "Use CrossFit as first_stage."
            )
        return
    raise ValueError(f"Posterior({type(model).__name__}) {reason}. Use CrossFit as first_stage.")


def _process_loadings(model: Any, features: Any, target: Array) -> Array:
    """A square root of the posterior covariance of the function at these rows."""
    _, covariance = model.predict(features, return_cov=True)
    # A WhiteKernel adds the labels' noise to the diagonal, which is no part of the function.
    # scikit-learn leaves it out of a kernel between two sets of points.
    points = np.asarray(features, dtype=float)
    white = model.kernel_.diag(points) - np.diag(model.kernel_(points, points))
    scale = np.var(target) if model.normalize_y else 1.0
    values, vectors = np.linalg.eigh(covariance - np.diag(white * scale))
    kept = values >= 1e-10 * values[-1]
    return vectors[:, kept] * np.sqrt(np.abs(values[kept]))

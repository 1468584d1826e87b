"""The posteriors of scikit-learn's Bayesian regressors."""

from typing import Any

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import BayesianRidge
from sklearn.pipeline import Pipeline

from ..._columns import take_rows
from ..._memory import COPIES, check_memory
from ..._numerics import Array, Matrix, draw_normal, standard_normals
from ..draws.parametric import IndependentSampler, IndexPredictor
from ..learners.feed import as_input
from ..learners.learner import Learners, Trainer, check_uncalibrated
from ..stage_input import StageFit, StageInput

_MAX_PROCESS_ROWS = 10_000


def fit_bayesian(
    estimator: Any, inputs: StageInput, rng: np.random.Generator
) -> tuple[Learners, StageFit]:
    """Fit, and draw the regression function around its posterior mean."""
    _check(estimator, inputs)
    trainer, train = Trainer(estimator, inputs), np.flatnonzero(inputs.first)
    settings, raw = inputs.settings, as_input(estimator, trainer.raw)
    learners = trainer(train, inputs.generated[train])
    (fitted,), prediction = learners.fitted, learners.means(trainer.raw)
    model, features = fitted, raw
    if isinstance(fitted, Pipeline):
        model, features = fitted[-1], fitted[:-1].transform(raw) if len(fitted) > 1 else raw
    used = take_rows(features, np.flatnonzero(inputs.second | inputs.is_alone))
    if isinstance(model, BayesianRidge):
        # Once the columns are centred, the intercept is independent of the slopes.
        centred = np.asarray(used, dtype=float) - model.X_offset_
        level = model.fit_intercept / np.sqrt(model.alpha_ * len(train))
        loadings = np.column_stack([centred, np.full(len(centred), level)])
        spread = np.eye(loadings.shape[1])
        spread[:-1, :-1] = model.sigma_
        errors = draw_normal(spread, settings.n_draws, rng)
    else:
        loadings = _process_loadings(model, used, inputs.generated[train])
        errors = standard_normals(loadings.shape[1], settings.n_draws, rng)
    predictor = IndexPredictor(Matrix.of(loadings), offset=prediction[inputs.second])
    sampler = IndependentSampler(predictor, errors, inputs.dependence, is_paired=True)
    return learners, StageFit(prediction, sampler, may_be_shrunk=True)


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

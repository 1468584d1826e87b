"""Index models: read from a scikit-learn estimator, and solved to machine precision.

scikit-learn's own solvers stop at `tol=1e-4` and depend on the columns' units, but a score
must be zero before it is simulated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import linear_model as lm

from .._checks import listing
from .basis import Basis
from .covariance import Covariance, Term
from .factor import solve, whitener
from .families import LEAST_SQUARES, Family, Logit, Tweedie
from .matrix import Array, Matrix


@dataclass(frozen=True)
class IndexModel:
    """A family, and an L2 penalty of (`ridge` + `ridge_per_row` Σw) ‖β‖² / 2."""

    family: Family
    fit_intercept: bool = True
    ridge: float = 0.0
    ridge_per_row: float = 0.0

    @property
    def is_penalised(self) -> bool:
        return self.ridge > 0 or self.ridge_per_row > 0


class NoSolution(ValueError):
    """Newton's method ran away along `direction`."""

    def __init__(self, direction: Array) -> None:
        super().__init__("The model has no finite estimate.")
        self.direction = direction


def separation_error(stage: str, design: Matrix, names: list[str], direction: Array) -> ValueError:
    """An error that names the columns of `design` along which the fit ran away."""
    pull = np.abs(direction) * np.sqrt(np.diag(design.cross(design, np.ones(design.shape[0]))))
    pull[[name == "intercept" for name in names]] = 0
    culprits = [names[j] for j in np.argsort(-pull) if pull[j] >= 0.1 * pull.max()]
    return ValueError(
        f"The {stage} did not converge: the likelihood keeps rising along {listing(culprits)}. "
        "This is separation: those columns predict the outcome perfectly in some rows. Drop the "
        "columns or those rows, or merge rare categories."
    )


def read_index_model(estimator: Any) -> IndexModel | None:
    """The smooth index model that an estimator fits, or None if it fits something else."""
    if hasattr(type(estimator), "_index_model"):
        return estimator._index_model()
    if getattr(estimator, "positive", False):
        return None
    intercept = bool(getattr(estimator, "fit_intercept", True))
    if isinstance(estimator, lm.LinearRegression):
        return IndexModel(LEAST_SQUARES, intercept)
    if isinstance(estimator, lm.Ridge):
        return IndexModel(LEAST_SQUARES, intercept, ridge=float(np.squeeze(estimator.alpha)))
    if isinstance(estimator, lm.LogisticRegression):
        return _read_logit(estimator, intercept)
    if isinstance(estimator, lm.PoissonRegressor):
        family = Tweedie(1, log_link=True)
    elif isinstance(estimator, lm.GammaRegressor):
        family = Tweedie(2, log_link=True)
    elif isinstance(estimator, lm.TweedieRegressor):
        log_link = estimator.power > 0 if estimator.link == "auto" else estimator.link == "log"
        family = Tweedie(float(estimator.power), log_link)
    else:
        return None
    return IndexModel(family, intercept, ridge_per_row=float(estimator.alpha))


def _read_logit(estimator: Any, intercept: bool) -> IndexModel | None:
    if isinstance(estimator, lm.LogisticRegressionCV) or estimator.class_weight is not None:
        return None
    # `penalty` is on its way out of scikit-learn, but still overrides C where it is set.
    penalty = getattr(estimator, "penalty", "deprecated")
    ridge = 0.0 if penalty is None else 1 / estimator.C
    if ridge > 0 and (penalty == "l1" or (penalty != "l2" and estimator.l1_ratio)):
        return None
    return IndexModel(Logit(), intercept, ridge=ridge)


def newton(
    matrix: Matrix, y: Array, weights: Array, family: Family, penalty: Array | None = None
) -> Array:
    """Maximise Σ w ℓ(xβ, y) − β' penalty β / 2 over a well-conditioned matrix."""
    size = matrix.shape[1]
    ridge = np.zeros((size, size)) if penalty is None else penalty
    gram = matrix.cross(matrix, weights)
    if family.is_linear:
        params = solve(gram + ridge, matrix.tdot(weights * y))
        gradient = matrix.tdot(weights * (y - matrix.dot(params))) - ridge @ params
        return params + solve(gram + ridge, gradient)

    def objective(params: Array) -> float:
        return weights @ family.objective(matrix.dot(params), y) - params @ ridge @ params / 2

    params = solve(gram, matrix.tdot(weights) * family.link(np.average(y, weights=weights)))
    step = params
    with np.errstate(all="ignore"):
        for _ in range(100):
            index = matrix.dot(params)
            gradient = matrix.tdot(weights * family.score(index.copy(), y)) - ridge @ params
            root, kept = whitener(
                matrix.cross(matrix, weights * family.curvature(index, y)) + ridge
            )
            if not kept.all():  # far from the optimum, only the expected Hessian is definite
                information = matrix.cross(matrix, weights * family.information(index))
                root, kept = whitener(information + ridge)
            if not kept.all() or not np.isfinite(gradient).all():
                break
            step = root.T @ (root @ gradient)
            if np.abs(matrix.dot(step)).max() <= 1e-8 * max(np.abs(index).max(), 1):
                if family.is_binary and _is_saturated(matrix, weights, family, index, gram):
                    step = params
                    break
                return params + step
            params = _ascend(objective, params, step)
    raise NoSolution(step)


def _is_saturated(
    matrix: Matrix, weights: Array, family: Family, index: Array, gram: Array
) -> bool:
    """Whether the score vanished only because probabilities rounded to 0 or 1."""
    if np.abs(index).max() < 5:
        return False
    root, _ = whitener(gram)
    information = matrix.cross(matrix, weights * family.information(index))
    return bool(np.linalg.eigvalsh(root @ information @ root.T)[0] < 1e-12)


def _ascend(objective: Callable[[Array], float], params: Array, step: Array) -> Array:
    """Halve the step until the objective does not fall by more than rounding."""
    floor = objective(params)
    floor -= 1e-12 * abs(floor)
    for _ in range(40):
        if objective(params + step) >= floor:
            break
        step = step / 2
    return params + step


def working_fit(
    matrix: Matrix, index: Array, y: Array, weights: Array, family: Family
) -> tuple[Basis, Array]:
    """The weighted least squares that a GLM is near its optimum, and its residual column."""
    information = np.maximum(family.information(index), 1e-300)
    residuals = family.score(index.copy(), y) / information
    return Basis(matrix, weights * information), residuals[:, None]


def score_term(
    matrix: Matrix, index: Array, y: Array, weights: Array, family: Family, covariance: Covariance
) -> Term:
    """Each row's score, corrected for its leverage."""
    basis, residuals = working_fit(matrix, index, y, weights, family)
    return Term(matrix, basis.weights * covariance.adjust(residuals, basis)[:, 0])

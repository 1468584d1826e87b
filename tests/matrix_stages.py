"""Stages and plug-ins as a user would write them, for the matrix of `test_matrix.py`."""

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, RegressorMixin

from sktse import GMM, FirstStage, MEstimator, PlugIn, Posterior


def with_constant(X):
    return np.column_stack([np.asarray(X, dtype=float), np.ones(len(X))])


def weighted_least_squares(design, y, weights):
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    return np.linalg.lstsq(design * root[:, None], y * root, rcond=None)[0]


class LinearBasis(FirstStage):
    """`OLSSandwich`, by its basis."""

    def least_squares_columns(self, X):
        return np.asarray(X)


class LinearInfluence(FirstStage):
    """Least squares, by its parameters and each row's influence on them."""

    def fit(self, X, y, sample_weight=None):
        self.params_ = weighted_least_squares(with_constant(X), y, sample_weight)
        return self

    def predict_draws(self, X, params):
        return with_constant(X) @ params.T

    def influence(self, X, y, sample_weight=None):
        design = with_constant(X)
        root = np.ones(len(y)) if sample_weight is None else np.sqrt(sample_weight)
        residuals = y - design @ self.params_
        return (root * residuals)[:, None] * np.linalg.pinv(design * root[:, None]).T


class Learner(RegressorMixin, BaseEstimator):
    """Least squares that sktse must take for a learner. It is fast, and smooth in the weights."""

    def fit(self, X, y, sample_weight=None):
        self.coef_ = weighted_least_squares(with_constant(X), np.asarray(y), sample_weight)
        return self

    def predict(self, X):
        return with_constant(X) @ self.coef_


def line_in_z(X, params):
    return params[:, 0] + np.outer(X["z"], params[:, 1]) + np.outer(X["w"], params[:, 2])


def posterior():
    """The true first stage, as if it had been estimated on a few thousand other rows."""
    return Posterior(estimate=[0.5, 0.3, 0.05], covariance=1e-4 * np.eye(3), function=line_in_z)


class Interaction(PlugIn):
    """`Terms("d_prediction + d_prediction:w")`."""

    uses_generated = False
    extra_columns = ("w",)

    def columns(self, predicted, observed):
        return {"d": predicted["d"], "dw": predicted["d"] * observed["w"]}


class PropensityByHand(PlugIn):
    """`PropensityWeights()`."""

    def columns(self, predicted, observed):
        return {"d": observed["d"]}

    def weights(self, predicted, observed):
        return observed["d"] / predicted["d"] + (1 - observed["d"]) / (1 - predicted["d"])


def probit_slope(index, y):
    signed = (2 * y - 1) * index
    return (2 * y - 1) * np.exp(-0.5 * signed**2) / np.sqrt(2 * np.pi) / special.ndtr(signed)


# A row's log-likelihood, its slope in the index, and the mean of y.
FAMILIES = {
    "linear": (lambda index, y: -0.5 * (y - index) ** 2, lambda index, y: y - index, np.asarray),
    "poisson": (
        lambda index, y: y * index - np.exp(index),
        lambda index, y: y - np.exp(index),
        np.exp,
    ),
    "logit": (
        lambda index, y: special.log_expit((2 * y - 1) * index),
        lambda index, y: y - special.expit(index),
        special.expit,
    ),
    "probit": (lambda index, y: special.log_ndtr((2 * y - 1) * index), probit_slope, special.ndtr),
}


def index_of(theta, X):
    theta = np.asarray(theta)
    return np.asarray(X) @ theta[:-1] + theta[-1]


def by_hand(family, names, as_moments=False):
    """A GLM of the columns `names` and a constant, as an `MEstimator` or a `GMM`."""
    log_likelihood, slope, inverse_link = FAMILIES[family]
    start = dict.fromkeys([*names, "constant"], 0.0)

    def objective(theta, X, y):
        return log_likelihood(index_of(theta, X), y)

    def gradient(theta, X, y):
        return with_constant(X) * slope(index_of(theta, X), y)[:, None]

    def mean(theta, X):
        return inverse_link(index_of(theta, X))

    if as_moments:
        return GMM(gradient, start, mean=mean)
    return MEstimator(objective, start, gradient=gradient, mean=mean)


def tobit(names):
    """Regression of a y that is censored at -0.5, with its scale as a parameter and no `mean`."""
    limit = -0.5

    def errors(theta, X, y):
        return (np.maximum(y, limit) - index_of(theta[:-1], X)) / np.exp(theta[-1])

    def objective(theta, X, y):
        z = errors(theta, X, y)
        return np.where(y > limit, -theta[-1] - z**2 / 2, special.log_ndtr(z))

    def gradient(theta, X, y):
        z = errors(theta, X, y)
        slope = z.copy()
        slope[y <= limit] = -probit_slope(z[y <= limit], 1)
        on_index = with_constant(X) * (slope / np.exp(theta[-1]))[:, None]
        return np.column_stack([on_index, slope * z - (y > limit)])

    start = dict.fromkeys([*names, "constant", "log_scale"], 0.0)
    return MEstimator(objective, start, gradient=gradient)

"""The probit model, which scikit-learn lacks."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .._columns.features import fitting
from .._columns.sample import read_weights
from .._columns.table import Table
from .._numerics.basis import Basis
from .._numerics.families import NormalBinary
from .._numerics.glm import IndexModel, NoSolution, newton, separation_error
from .._numerics.matrix import Array, Matrix


class Probit(ClassifierMixin, BaseEstimator):
    """Unpenalised probit, P(y = 1) = Φ(xθ), for either stage or on its own.

    Parameters
    ----------
    fit_intercept : bool, default=True
        Whether the index has an intercept.

    Attributes
    ----------
    coef_ : ndarray of shape (1, n_features)
        The slopes, shaped as in `LogisticRegression`.
    intercept_ : ndarray of shape (1,)
        Zero if there is none.
    classes_ : ndarray of shape (2,)
        The labels; probabilities refer to the second.
    """

    def __init__(self, *, fit_intercept: bool = True) -> None:
        self.fit_intercept = fit_intercept

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Maximise the likelihood. Separated data have no maximum, and raise an error."""
        with fitting(self):
            self._fit(X, y, sample_weight)
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        table = Table.of(X)
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        self.classes_, target = np.unique(y, return_inverse=True)
        if len(self.classes_) != 2:
            raise ValueError(f"Probit needs y with two classes; got {len(self.classes_)}.")
        n_leading = int(self.fit_intercept)
        design = Matrix.of(np.ones((len(X), n_leading)), X)
        basis = Basis(design, read_weights(sample_weight, table))
        try:
            params = basis.to_design(newton(basis.matrix, target, basis.weights, NormalBinary()))
        except NoSolution as failure:
            names, direction = ["intercept"] * n_leading + table.names, failure.direction
            raise separation_error("probit", design, names, basis.to_design(direction)) from None
        self.coef_, self.intercept_ = (
            params[None, n_leading:],
            params[:n_leading].sum(keepdims=True),
        )

    def decision_function(self, X: Any) -> Array:
        """The index xθ."""
        check_is_fitted(self)
        return validate_data(self, X, reset=False) @ self.coef_[0] + self.intercept_[0]

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class."""
        return NormalBinary().mean(np.outer(self.decision_function(X), [-1, 1]))

    def predict(self, X: Any) -> Array:
        """The likelier class."""
        likelier = (self.decision_function(X) > 0).astype(int)
        return self.classes_[likelier]

    def _index_model(self) -> IndexModel:
        return IndexModel(NormalBinary(), self.fit_intercept)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

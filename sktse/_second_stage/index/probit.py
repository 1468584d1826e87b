"""The probit model, which scikit-learn lacks."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ..._columns import Table, all_weights, fit_method
from ..._glm import IndexModel, Likelihood, NormalBinary, separation_error
from ..._numerics import Array, Matrix
from ..._solvers import least_squares
from .index_stage import IndexStage


class Probit(ClassifierMixin, IndexStage):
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

    See Also
    --------
    GLMSandwich : A probit as the first stage.

    References
    ----------
    Rivers and Vuong (1988), *Limited Information Estimators and Exogeneity Tests for Simultaneous
    Probit Models*.
    """

    def __init__(self, *, fit_intercept: bool = True) -> None:
        self.fit_intercept = fit_intercept

    @fit_method
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Maximise the likelihood. Separated data have no maximum, and raise an error.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The regressors.
        y : array-like of shape (n_rows,)
            Two classes.
        sample_weight : array-like of shape (n_rows,), default=None
            The rows' weights.

        Returns
        -------
        self
        """
        table = Table.of(X)
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        self.classes_, target = np.unique(y, return_inverse=True)
        if len(self.classes_) > 2:
            raise ValueError(
                "Only binary classification is supported. Probit needs y with two classes; got "
                f"{len(self.classes_)}."
            )
        weights = all_weights(table, sample_weight)
        if np.ptp(target[weights > 0]) == 0:
            raise ValueError("Probit needs y with two classes; got 1 class that has any weight.")
        n_leading = int(self.fit_intercept)
        design = Matrix.of(np.ones((len(X), n_leading)), X)
        solver = least_squares(design, weights)
        names = ["intercept"] * n_leading + table.names
        params = Likelihood(NormalBinary(), solver.matrix, target, solver.weights).maximise(
            lambda _, step: separation_error("probit", design, names, solver.to_design(step))
        )
        intercept, slopes = np.split(solver.to_design(params), [n_leading])
        self.coef_ = slopes[None]
        self.intercept_ = intercept.sum(keepdims=True)
        return self

    def decision_function(self, X: Any) -> Array:
        """The index xθ.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The regressors.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        check_is_fitted(self)
        return validate_data(self, X, reset=False) @ self.coef_[0] + self.intercept_[0]

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The regressors.

        Returns
        -------
        ndarray of shape (n_rows, 2)
        """
        return NormalBinary().mean(np.outer(self.decision_function(X), [-1, 1]))

    def predict(self, X: Any) -> Array:
        """The likelier class.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The regressors.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        likelier = (self.decision_function(X) > 0).astype(int)
        return self.classes_[likelier]

    @property
    def _index_model(self) -> IndexModel:  # type: ignore[override]
        return IndexModel(NormalBinary(), self.fit_intercept)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

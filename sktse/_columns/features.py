"""scikit-learn's fitted attributes: the columns that an estimator saw, and none after a failure."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted, validate_data

from .._warnings import FILTER_GUARD
from .table import Table

_Method = TypeVar("_Method", bound=Callable[..., Any])


def remember_features(estimator: Any, table: Table) -> None:
    """Set `n_features_in_`, and `feature_names_in_` if the columns have names."""
    estimator.n_features_in_ = len(table.names)
    if any(isinstance(label, str) for label in table.labels or ()):
        estimator.feature_names_in_ = np.array(table.names, dtype=object)


def as_in_fit(estimator: Any, table: Table, levels: Sequence[str] = ()) -> Table:
    """The columns that `fit` saw, by name if both sides have names, then these index `levels`."""
    if hasattr(estimator, "feature_names_in_") and table.labels is not None:
        return table.with_names([*estimator.feature_names_in_, *levels])
    if hasattr(estimator, "feature_names_in_") or len(table.names) != estimator.n_features_in_:
        validate_data(estimator, table.source, reset=False, skip_check_array=True)
    return table.with_names([*table.names, *levels]) if levels else table


def fit_method(fit: _Method) -> _Method:
    """Start a fit from no fitted attributes, and leave none if it fails."""

    def forget(estimator: Any) -> None:
        for name in [name for name in vars(estimator) if name.endswith("_")]:
            delattr(estimator, name)

    @wraps(fit)
    def guarded(estimator: Any, *arguments: Any, **options: Any) -> Any:
        forget(estimator)
        try:
            with FILTER_GUARD:
                return fit(estimator, *arguments, **options)
        except BaseException:
            forget(estimator)
            raise

    return cast(_Method, guarded)


def predict_method(predict: _Method) -> _Method:
    """Give no predictions for a data frame with no rows, as a partition may be after a filter."""

    @wraps(predict)
    def guarded(estimator: Any, X: Any) -> Any:
        if isinstance(X, pd.DataFrame) and len(X) == 0:
            check_is_fitted(estimator)
            return np.zeros(0)
        return predict(estimator, X)

    return cast(_Method, guarded)

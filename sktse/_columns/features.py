"""scikit-learn's fitted attributes: the columns that an estimator saw, and none after a failure."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from sklearn.utils.validation import validate_data

from .table import Table

_Fit = TypeVar("_Fit", bound=Callable[..., Any])


def check_features(estimator: Any, table: Table, *, reset: bool) -> None:
    """Set `n_features_in_` and `feature_names_in_`, or check a table against them."""
    source = table.source
    if table.labels is not None and len({type(label) for label in table.labels}) > 1:
        source = source.set_axis(table.names, axis=1)  # scikit-learn refuses mixed label types
    validate_data(estimator, source, reset=reset, skip_check_array=True)


def fit_method(fit: _Fit) -> _Fit:
    """Start a fit from no fitted attributes, and leave none if it fails."""

    def forget(estimator: Any) -> None:
        for name in [name for name in vars(estimator) if name.endswith("_")]:
            delattr(estimator, name)

    @wraps(fit)
    def guarded(estimator: Any, *arguments: Any, **options: Any) -> Any:
        forget(estimator)
        try:
            return fit(estimator, *arguments, **options)
        except BaseException:
            forget(estimator)
            raise

    return cast(_Fit, guarded)

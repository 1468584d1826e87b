"""scikit-learn's record of the columns that an estimator was fitted on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sklearn.utils.validation import validate_data

from .table import Table


def check_features(estimator: Any, table: Table, *, reset: bool) -> None:
    """Set `n_features_in_` and `feature_names_in_`, or check a table against them."""
    source = table.source
    if table.labels is not None and len({type(label) for label in table.labels}) > 1:
        source = source.set_axis(table.names, axis=1)  # scikit-learn refuses mixed label types
    validate_data(estimator, source, reset=reset, skip_check_array=True)


@contextmanager
def fitting(estimator: Any) -> Iterator[None]:
    """Start a fit from no fitted attributes, and leave none if it fails."""
    _forget_fit(estimator)
    try:
        yield
    except BaseException:
        _forget_fit(estimator)
        raise


def _forget_fit(estimator: Any) -> None:
    for name in [name for name in vars(estimator) if name.endswith("_")]:
        delattr(estimator, name)

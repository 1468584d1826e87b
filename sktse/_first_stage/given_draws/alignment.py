"""Estimates, covariances and draws that carry names are matched by them, never by position."""

from collections.abc import Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from ..._checks import listing
from ..._numerics import Array

Names = list[str] | None


def in_pandas(given: Any) -> Any:
    """Another library's data frame of numbers, as one of pandas. Anything else is as it was."""
    if isinstance(given, pd.DataFrame | np.ndarray):
        return given
    frame = nw.from_native(given, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        return given
    # Polars numbers the columns of an array so.
    is_numbered = frame.columns == [f"column_{j}" for j in range(len(frame.columns))]
    return pd.DataFrame(frame.to_numpy(), columns=None if is_numbered else frame.columns)


def parameter_names(*given: Any) -> Names:
    """From the first of some estimates, covariances or draws that has any."""
    for values in map(in_pandas, given):
        if isinstance(values, Mapping):
            return [str(name) for name in values]
        if isinstance(values, pd.Series) and (names := _labels(values.index)):
            return names
        if isinstance(values, pd.DataFrame) and (names := _labels(values.columns)):
            return names
    return None


def estimate_values(estimate: Any) -> Array:
    estimate = in_pandas(estimate)
    if isinstance(estimate, pd.DataFrame) and len(estimate) == 1:
        estimate = estimate.iloc[0]
    values = list(estimate.values()) if isinstance(estimate, Mapping) else estimate
    return np.atleast_1d(np.array(values, dtype=float))


def columns_by_name(what: str, given: Any, names: Names) -> Any:
    """A data frame's columns in the order of `names`. Anything else is as it was."""
    given = in_pandas(given)
    if not isinstance(given, pd.DataFrame):
        return given
    return given.iloc[:, _places(what, given.columns, names)]


def covariance_by_name(given: Any, names: Names) -> Array:
    """An axis that has no names is in the order of the other."""
    given = in_pandas(given)
    if isinstance(given, Mapping):
        raise ValueError("covariance must be a matrix, or a number; got a dict.")
    if isinstance(given, pd.Series):
        given = given.iloc[_places("covariance", given.index, names)]
    elif isinstance(given, pd.DataFrame) and len(given.index) == len(given.columns):
        rows = given.index if _labels(given.index) else given.columns
        columns = given.columns if _labels(given.columns) else rows
        names = names or _labels(columns)
        given = given.iloc[
            _places("covariance", rows, names), _places("covariance", columns, names)
        ]
    return np.atleast_2d(given)


def shared_order(what: str, labels: Names, names: Sequence[str]) -> list[int] | None:
    """The place of each of `names` among `labels`, which may be another program's for them.

    It is None if they are in order as far as their names show.
    """
    if labels is None or len(labels) != len(names):
        return None
    if len(set(labels)) == len(labels) and set(labels) == set(names):
        return [labels.index(name) for name in names]
    if any(label != name and label in names for label, name in zip(labels, names, strict=True)):
        raise ValueError(
            f"The names in {what}, {listing(labels)}, are in another order than {listing(names)}, "
            "and are not the same names. Rename them, or put them in that order."
        )
    return None


def _labels(index: pd.Index) -> Names:
    """None if it only counts the positions."""
    return None if index.equals(pd.RangeIndex(len(index))) else [str(label) for label in index]


def _places(what: str, index: pd.Index, names: Names) -> Any:
    """Other labels, such as those of parameters that are not used, are left out."""
    labels = [str(label) for label in index]
    if names is None or labels == names or not (_labels(index) or set(names) <= set(labels)):
        return slice(None)
    if lost := [name for name in names if labels.count(name) != 1]:
        raise ValueError(
            f"{what} is read by name, and must have {listing(lost)} once; it has "
            f"{listing(labels)}. Rename them, or pass {what}.to_numpy() to match by position."
        )
    return [labels.index(name) for name in names]

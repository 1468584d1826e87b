"""Whatever the data came in, as pandas, NumPy or SciPy."""

from itertools import pairwise
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from .._warnings import warn
from .parsing import COMPLEX_DATA

_DENSE_SHARE = 0.6
_EXACT_FLOAT = 2**53


def is_partitioned(values: Any) -> bool:
    """Whether it is a Dask collection."""
    return callable(getattr(values, "__dask_graph__", None)) and hasattr(values, "npartitions")


def _refuse_partitioned(values: Any, name: str) -> None:
    if is_partitioned(values):
        raise ValueError(
            f"{name} is a Dask collection, and this would gather all its rows. Only the fit of "
            "linear IV, and of PredictionPowered with least squares, works by partition, with X "
            f"and y both Dask data frames. Pass {name}.compute() if it fits in memory; to predict, "
            "use X.map_partitions(model.predict, meta=np.zeros(0))."
        )


def as_container(X: Any) -> Any:
    """X as a pandas frame, a 2-D array or a sparse matrix, copied only when it is none of them."""
    _refuse_partitioned(X, "X")
    X = _unmasked(X)
    if sparse.issparse(X):
        X = X if X.ndim != 2 or X.format == "csr" else X.tocsr()
    elif isinstance(X, list | tuple):
        array = np.asarray(X)
        inexact = array.dtype.kind == "f" and (np.abs(array) > _EXACT_FLOAT).any()
        X = np.asarray(X, dtype=object) if inexact or array.dtype.kind in "US" else array
    elif not isinstance(X, pd.DataFrame):
        frame = nw.from_native(X, eager_only=True, pass_through=True)
        X = _to_pandas(frame) if isinstance(frame, nw.DataFrame) else np.asarray(X)
    if X.ndim != 2:
        raise ValueError(
            f"X must be two-dimensional, with one column a variable; got shape {X.shape}. "
            "Reshape your data, or pass a data frame."
        )
    if not isinstance(X, pd.DataFrame) and X.dtype.kind == "c":
        raise ValueError(COMPLEX_DATA)
    for axis, what in enumerate(("sample", "feature")):
        if X.shape[axis] == 0:
            raise ValueError(
                f"Found array with 0 {what}(s) (shape={X.shape}) while a minimum of 1 is required."
            )
    return X


def as_series(values: Any, name: str) -> pd.Series:
    """One column, such as y."""
    _refuse_partitioned(values, name)
    if isinstance(values := _unmasked(values), pd.Series):
        return values
    native = nw.from_native(values, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(native, nw.Series):
        return pd.Series(_column(native))
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if isinstance(values, list | tuple) and not any(map(np.ndim, values[:1])):
        return pd.Series(values, dtype=object if None in values else None)
    values = as_container(values) if isinstance(native, nw.DataFrame) else np.asarray(values)
    if values.ndim != 1 and values.shape[1:] != (1,):
        raise ValueError(f"{name} should be a 1d array or one column; got shape {values.shape}.")
    if isinstance(values, pd.DataFrame):
        return values.iloc[:, 0]
    if values.ndim == 2:  # the warning that scikit-learn's estimators give
        message = f"A column-vector {name} was passed when a 1d array was expected. Use ravel()."
        warn(message, DataConversionWarning)
    return pd.Series(values.ravel(), copy=False)


def take_rows(values: Any, rows: Any) -> Any:
    return values.iloc[rows] if hasattr(values, "iloc") else values[rows]


def split_by_density(matrix: Any) -> list[Any]:
    """Runs of sparse columns, and of columns so full that they are better dense."""
    matrix = sparse.csc_array(matrix, dtype=np.float64)
    full = np.diff(matrix.indptr) > _DENSE_SHARE * matrix.shape[0]
    edges = np.r_[0, np.flatnonzero(np.diff(full)) + 1, len(full)]
    runs = [(matrix[:, a:b], full[a]) for a, b in pairwise(edges)]
    return [run.toarray() if dense else sparse.csr_array(run) for run, dense in runs]


def _unmasked(values: Any) -> Any:
    if not np.ma.is_masked(values):
        return values
    return values.astype(float if values.dtype.kind in "biuf" else object).filled(np.nan)


def _to_pandas(frame: nw.DataFrame[Any]) -> pd.DataFrame:
    if frame.implementation.is_polars():  # by columns, so that pyarrow is not needed
        return pd.DataFrame({column.name: _column(column) for column in frame.iter_columns()})
    try:
        out = frame.to_pandas()
    except (ValueError, NotImplementedError, OverflowError):
        out = pd.DataFrame({column.name: _if_possible(column) for column in frame.iter_columns()})
    for name, dtype in frame.schema.items():
        if dtype.is_integer() and name in out and frame[name].null_count():
            out[name] = _column(frame[name])
    return out


def _if_possible(column: nw.Series[Any]) -> Any:
    """A column that pandas cannot hold becomes objects, which are refused only if it is used."""
    try:
        return column.to_pandas()
    except (ValueError, NotImplementedError, OverflowError):
        return [{}] * len(column)


def _column(column: nw.Series[Any]) -> Any:
    dtype = column.dtype
    if dtype in (nw.Enum, nw.Categorical):
        return pd.Categorical(column.to_list(), getattr(dtype, "categories", None))
    if dtype.is_integer() and (column.null_count() or dtype in (nw.Int128, nw.UInt128)):
        # NumPy would hold them as floats, which merges large IDs.
        if max(-(column.min() or 0), column.max() or 0) > _EXACT_FLOAT:
            return np.array(column.to_list(), dtype=object)
        return column.cast(nw.Float64).to_numpy()
    values = column.to_numpy()
    return values if values.ndim == 1 else pd.Series(list(values), dtype=object).array

"""Stand-ins for pandas' and SciPy's objects: lists, text and NumPy arrays.

Their own pickles name their libraries' private modules, and pyarrow if it is installed. skops
cannot store them at all.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .state import Fields, stand_in

_MASKED = pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray


def _values(labelled: pd.Index | pd.Series) -> Any:
    """Its NumPy array or its extension array, with objects other than text in a list."""
    if not isinstance(labelled.dtype, np.dtype):
        return labelled.array
    values = labelled.to_numpy()
    if values.dtype == object and pd.api.types.infer_dtype(values, skipna=False) != "string":
        return values.tolist()
    return values


def _series(values: Any, index: pd.Index | None = None, name: Any = None) -> pd.Series:
    return pd.Series(values, index, getattr(values, "dtype", object), name)


def _index(values: Any, name: Any) -> pd.Index:
    return pd.Index(values, getattr(values, "dtype", object), name=name, tupleize_cols=False)


@stand_in("pandas index", pd.Index, _index)
def _index_fields(index: pd.Index) -> Fields:
    return [_values(index), index.name]


def _range_index(start: int, stop: int, step: int, name: Any) -> pd.RangeIndex:
    return pd.RangeIndex(start, stop, step, name=name)


@stand_in("pandas range", pd.RangeIndex, _range_index)
def _range_fields(index: pd.RangeIndex) -> Fields:
    return [index.start, index.stop, index.step, index.name]


def _multi_index(levels: list[pd.Index], codes: list[Any], names: list[Any]) -> pd.MultiIndex:
    return pd.MultiIndex(levels, codes, names=names)


@stand_in("pandas multi-index", pd.MultiIndex, _multi_index)
def _multi_index_fields(index: pd.MultiIndex) -> Fields:
    return [list(index.levels), list(index.codes), list(index.names)]


@stand_in("pandas series", pd.Series, _series)
def _series_fields(series: pd.Series) -> Fields:
    if type(series) is not pd.Series or series.attrs:
        return None
    return [_values(series), series.index, series.name]


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, columns))), pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(names, axis=1)


@stand_in("pandas frame", pd.DataFrame, _frame)
def _frame_fields(frame: pd.DataFrame) -> Fields:
    if type(frame) is not pd.DataFrame or frame.attrs:
        return None
    return [[_values(column) for _, column in frame.items()], frame.index, frame.columns]


def _nullable(values: Any, dtype: str) -> Any:
    if dtype == "str":  # pandas 3's text, which is of objects in pandas 2
        return _values(pd.Series(values, dtype=pd.Series([""]).dtype))
    return pd.array(values, dtype)


@stand_in("pandas nullable", pd.api.extensions.ExtensionArray, _nullable)
def _nullable_fields(array: Any) -> Fields:
    if not isinstance(array, _MASKED) and not isinstance(array.dtype, pd.StringDtype):
        return None
    return [array.to_numpy(object, na_value=None), array.dtype.name]


@stand_in("pandas categorical", pd.Categorical, pd.Categorical.from_codes)
def _categorical_fields(array: pd.Categorical) -> Fields:
    return [array.codes, array.categories, array.ordered]


@stand_in("pandas intervals", pd.arrays.IntervalArray, pd.arrays.IntervalArray.from_arrays)
def _interval_fields(array: pd.arrays.IntervalArray) -> Fields:
    return [array.left, array.right, array.closed]


def _periods(ordinals: Any, frequency: str) -> Any:
    return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).array


@stand_in("pandas periods", pd.arrays.PeriodArray, _periods)
def _period_fields(array: pd.arrays.PeriodArray) -> Fields:
    return [array.astype("int64"), array.freqstr]


def _times(in_utc: Any, zone: str | None) -> Any:
    times = pd.DatetimeIndex(in_utc)
    return (times if zone is None else times.tz_localize("UTC").tz_convert(zone)).array


@stand_in("pandas times", pd.arrays.DatetimeArray, _times)
def _time_fields(array: pd.arrays.DatetimeArray) -> Fields:
    if array.tz is None:
        return [array.to_numpy(), None]
    if type(array.tz).__module__.startswith("dateutil"):  # whose zones have no name
        return None
    return [array.tz_convert(None).to_numpy(), str(array.tz)]


def _scalar(values: pd.Index) -> Any:
    return values[0]


@stand_in("pandas scalar", (pd.Timestamp, pd.Timedelta, pd.Period, pd.Interval), _scalar)
def _scalar_fields(value: Any) -> Fields:
    return [pd.Index([value])]


def _sparse(parts: tuple[Any, Any, Any], shape: tuple[int, int], kind: str) -> Any:
    return getattr(sparse, kind)(sparse.csr_array(parts, shape))


@stand_in("sparse matrix", (sparse.sparray, sparse.spmatrix), _sparse)
def _sparse_fields(matrix: Any) -> Fields:
    kind = type(matrix).__name__
    if matrix.ndim != 2 or type(matrix) is not getattr(sparse, kind, None):
        return None
    rows = matrix.tocsr()
    return [(rows.data, rows.indices, rows.indptr), rows.shape, kind]

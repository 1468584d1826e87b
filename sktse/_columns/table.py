"""A read-only view of X, whatever container it came in."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import listing
from .._numerics import Array
from .parsing import as_floats, classify, factorize, is_number_dtype, refuse

_DENSE_SHARE = 0.6


def as_container(X: Any) -> Any:
    """X as a pandas frame, a 2-D array or a sparse matrix, copied only when it is none of them."""
    if sparse.issparse(X):
        X = X if X.ndim != 2 or X.format == "csr" else X.tocsr()
    elif isinstance(X, list | tuple):
        array = np.asarray(X)
        X = np.asarray(X, dtype=object) if array.dtype.kind in "US" else array
    elif not isinstance(X, pd.DataFrame):
        frame = nw.from_native(X, eager_only=True, pass_through=True)
        X = _to_pandas(frame) if isinstance(frame, nw.DataFrame) else np.asarray(X)
    if X.ndim != 2:
        raise ValueError(
            f"X must be two-dimensional, with one column a variable; got shape {X.shape}. "
            "Reshape your data, or pass a data frame."
        )
    for axis, what in enumerate(("sample", "feature")):
        if X.shape[axis] == 0:
            raise ValueError(
                f"Found array with 0 {what}(s) (shape={X.shape}) while a minimum of 1 is required."
            )
    return X


def take_rows(values: Any, rows: Any) -> Any:
    return values.iloc[rows] if hasattr(values, "iloc") else values[rows]


def _to_pandas(frame: nw.DataFrame[Any]) -> pd.DataFrame:
    if not frame.implementation.is_polars():
        return frame.to_pandas()
    # Through NumPy, so that pyarrow is not needed.
    columns = {column.name: column.to_numpy() for column in frame.iter_columns()}
    for name, dtype in frame.schema.items():
        if dtype in (nw.Enum, nw.Categorical):
            columns[name] = pd.Categorical(columns[name], getattr(dtype, "categories", None))
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class Table:
    """Some rows and columns of X. Selecting them copies nothing."""

    source: Any
    names: list[str]
    _positions: list[int]
    _is_plain: Array  # by position in the source: has a numeric dtype
    _rows: Array | None = None
    _cache: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, X: Any) -> Table:
        source = as_container(X)
        width = source.shape[1]
        if isinstance(source, pd.DataFrame):
            names = [str(label) for label in source.columns.tolist()]
            if repeated := [name for name, count in Counter(names).items() if count > 1]:
                raise ValueError(
                    f"X has duplicate column names: {listing(repeated)}. Rename or drop the copies."
                )
            dtypes = source.dtypes.tolist()
            numeric = {dtype: is_number_dtype(dtype) for dtype in set(dtypes)}
            plain = np.array([numeric[dtype] for dtype in dtypes])
        else:
            names = [f"x{j}" for j in range(width)]
            plain = np.full(width, is_number_dtype(source.dtype))
        return cls(source, names, list(range(width)), plain)

    @property
    def n_rows(self) -> int:
        return self.source.shape[0] if self._rows is None else len(self._rows)

    @property
    def source_rows(self) -> Array:
        return self._subset(np.arange(self.source.shape[0]))

    @property
    def labels(self) -> list[Any] | None:
        """The source's own column labels, if it has any."""
        return self.source.columns.tolist() if isinstance(self.source, pd.DataFrame) else None

    @property
    def index(self) -> Any:
        return self.source.index if isinstance(self.source, pd.DataFrame) else None

    def select(self, columns: Sequence[int]) -> Table:
        names, positions = [self.names[j] for j in columns], [self._positions[j] for j in columns]
        return replace(self, names=names, _positions=positions)

    def take(self, mask: Array) -> Table:
        if mask.all():
            return self
        return replace(self, _rows=np.flatnonzero(mask) if self._rows is None else self._rows[mask])

    def raw(self) -> Any:
        """A copy of the cells in the container and dtypes that the user gave."""
        if isinstance(self.source, pd.DataFrame):
            return self._subset(self.source.iloc[:, self._positions]).copy()
        return self._subset(self.source[:, self._positions])

    def kind(self, column: int) -> str:
        position = self._positions[column]
        if self._is_plain[position]:
            return "number"
        if ("kind", position) not in self._cache:
            values = self._series(position)
            if isinstance(values.dtype, pd.StringDtype):  # the levels say as much, far faster
                values = pd.Series(self.categories(column)[1])
            self._cache["kind", position] = classify(values)
        return self._cache["kind", position]

    def refuse(self, column: int) -> Exception:
        return refuse(self.names[column], self.kind(column), self._series(self._positions[column]))

    def categories(self, column: int) -> tuple[Array, pd.Index]:
        """Codes, with -1 where missing, and the levels of the whole source."""
        position = self._positions[column]
        if ("codes", position) not in self._cache:
            self._cache["codes", position] = factorize(self._series(position))
        codes, levels = self._cache["codes", position]
        return self._subset(codes), levels

    def numbers(self, columns: Sequence[int]) -> Iterator[Any]:
        """Numeric columns as float64 blocks, which are views of X where they can be."""
        positions = np.array(self._positions, dtype=int)[list(columns)]
        for j in np.flatnonzero(~self._is_plain[positions]).tolist():
            if self.kind(columns[j]) != "number":
                raise self.refuse(columns[j])
        for run in np.split(positions, np.flatnonzero(np.diff(positions) != 1) + 1):
            if len(run):
                yield from map(self._subset, self._blocks(int(run[0]), int(run[-1]) + 1))

    def missing(self, columns: Sequence[int]) -> dict[int, Array]:
        """A mask of the missing rows for each column that has any. Infinities are refused."""
        if not columns:
            return {}
        numeric = [j for j in columns if self.kind(j) == "number"]
        with np.errstate(invalid="ignore", over="ignore"):
            sums = [np.ones(self.n_rows) @ block for block in self.numbers(numeric)]
        found = {}
        for j in np.array(numeric, dtype=int)[~np.isfinite(np.concatenate([[], *sums]))]:
            (block,) = self.numbers([j])
            values = (block.toarray() if sparse.issparse(block) else block)[:, 0]
            if np.isinf(values).any():
                raise ValueError(
                    f"Column {self.names[j]!r} contains infinity (the log of zero, perhaps). Fix "
                    "those values, or set them to NaN and pass missing='drop'."
                )
            found[int(j)] = np.isnan(values)
        for j in sorted(set(columns) - set(numeric)):
            found[j] = self._subset(self._series(self._positions[j]).isna().to_numpy())
        return {j: mask for j, mask in found.items() if mask.any()}

    def _subset(self, values: Any) -> Any:
        return values if self._rows is None else take_rows(values, self._rows)

    def _series(self, position: int) -> pd.Series:
        if isinstance(self.source, pd.DataFrame):
            return self.source[self.source.columns[position]]
        if sparse.issparse(self.source):
            return pd.Series(self.source[:, [position]].toarray()[:, 0])
        return pd.Series(self.source[:, position])

    def _blocks(self, start: int, stop: int) -> list[Any]:
        if (start, stop) not in self._cache:
            if isinstance(self.source, pd.DataFrame) and stop == start + 1:
                blocks = [as_floats(self._series(start))[:, None]]
            elif isinstance(self.source, pd.DataFrame):
                blocks = [as_floats(self.source.iloc[:, start:stop])]
            elif sparse.issparse(self.source):
                blocks = split_by_density(self.source[:, start:stop])
            elif self.source.dtype == object:
                blocks = [as_floats(pd.DataFrame(self.source[:, start:stop]))]
            else:
                blocks = [np.asarray(self.source[:, start:stop], dtype=np.float64)]
            self._cache[start, stop] = blocks
        return self._cache[start, stop]


def split_by_density(matrix: Any) -> list[Any]:
    """Runs of sparse columns, and of columns so full that they are better dense."""
    matrix = sparse.csc_array(matrix, dtype=np.float64)
    full = np.diff(matrix.indptr) > _DENSE_SHARE * matrix.shape[0]
    edges = np.r_[0, np.flatnonzero(np.diff(full)) + 1, len(full)]
    runs = [(matrix[:, a:b], full[a]) for a, b in pairwise(edges)]
    return [run.toarray() if dense else sparse.csr_array(run) for run, dense in runs]

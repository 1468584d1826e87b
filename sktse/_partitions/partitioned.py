"""Passes over a Dask data frame. Each partition is read as a table in memory would be."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._columns import Table, is_category_dtype, level_key, read_weights
from .._numerics import Array
from .pairing import PAIRED, paired, refuse_reordered, reordering_sums

_KEY = "cluster of the fit"
_PIECE_ROWS = 100_000  # a partition is worked on in pieces, to bound a worker's memory
_FAN_IN = 8
MAX_WIDTH = 2000
Sums = dict[Any, Any]


def refuse_on_dask(reasons: dict[str, Any]) -> None:
    if found := [name for name, applies in reasons.items() if applies]:
        raise ValueError(
            f"On a Dask data frame, {' and '.join(found)} would need all rows in one place. Leave "
            "that out, or pass X.compute() if it fits in memory."
        )


def header(X: Any) -> Table:
    """Made-up rows, for the roles."""
    if not hasattr(X, "columns"):
        raise ValueError("X must be a Dask data frame, not an array or a series. Convert it.")
    return Table.of(pd.DataFrame(np.zeros((10, len(X.columns))), columns=X.columns))


class Rows(NamedTuple):
    table: Table
    y: Array
    weights: Array
    clusters: Array | None  # codes from 0, for these rows
    keys: Array | None  # of each row's cluster, the same in every partition


@dataclass(frozen=True, kw_only=True)
class _Reader:
    names: list[str]
    complete: list[int]  # the columns that a row needs
    needs_y: bool
    clusters: list[int]
    drops: bool
    wanted: Callable[[Rows], Array] | None = None

    def table(self, part: pd.DataFrame) -> Table:
        return Table.of(part, self.drops).with_names([*self.names, *PAIRED.values()])

    def gaps(self, table: Table) -> dict[str, Array]:
        columns = [*self.complete, *[len(self.names)] * self.needs_y, len(self.names) + 1]
        names = [*self.names, "y", "sample_weight"]
        return {names[j]: mask for j, mask in table.missing(columns).items()}

    def __call__(self, part: pd.DataFrame) -> Rows | None:
        table, width = self.table(part), len(self.names)
        kept = ~np.any([table.values(width + 1) == 0, *self.gaps(table).values()], axis=0)
        rows = self.rows(table.take(kept)) if kept.any() else None
        if rows is None or self.wanted is None or (kept := self.wanted(rows)).all():
            return rows
        return self.rows(rows.table.take(kept)) if kept.any() else None

    def rows(self, table: Table) -> Rows:
        width, every = len(self.names), np.ones(table.n_rows, dtype=bool)
        replace(table, names=[*self.names, "y", "sample_weight"]).check_finite(
            [*self.complete, width]
        )
        y, weights = table.values(width), read_weights(table.select([width + 1]), every)
        if not self.clusters:
            return Rows(table, y, weights, clusters=None, keys=None)
        keys = self.keys(table)
        return Rows(table, y, weights, pd.factorize(keys)[0], keys=keys)

    def keys(self, table: Table) -> Array:
        codes, levels = table.categories(self.clusters[0])
        texts = np.array([*map(str, map(level_key, levels)), ""], dtype=object)
        return pd.util.hash_array(texts, categorize=False)[codes]


@dataclass(frozen=True)
class Partitions:
    frame: Any
    reader: _Reader

    @classmethod
    def of(
        cls, X: Any, y: Any, weight: Any, *, names: list[str], columns: dict[str, list[int]],
        missing: str, needs_y: bool = True,
    ) -> Self:  # fmt: skip
        """`columns` are those that must be `complete`, any `others`, and the `clusters`."""
        X = X.rename(columns=str)
        used = {
            part
            for own in columns.values()
            for j in own
            for part in [names[j], *names[j].split("^")]
        }
        weight = X[weight] if isinstance(weight, str) else weight
        frame = paired(X[[name for name in X.columns if name in used]], y, weight)
        reader = _Reader(
            names=names, complete=columns["complete"] + columns["clusters"], needs_y=needs_y,
            clusters=columns["clusters"], drops=missing != "raise",
        )  # fmt: skip
        return cls(frame, reader)

    def only(self, wanted: Callable[[Rows], Array]) -> Self:
        return replace(self, reader=replace(self.reader, wanted=wanted))

    def survey(self, columns: list[int]) -> tuple[Table, int]:
        """A made-up table with every level of these columns, and the number of rows in use."""
        found = self._reduce(self.frame, partial(_survey, self.reader, columns))
        refuse_reordered(found)
        if (holes := found.get("holes")) and not self.reader.drops:
            counts = ", ".join(f"{name!r} ({count} rows)" for name, count in holes.items())
            raise ValueError(
                f"Missing values (NaN) in {counts}. Pass missing='drop' to leave those rows out."
            )
        if found.get("rows", 0) < 3:
            raise ValueError(f"X has {found.get('rows', 0)} complete row(s), and needs at least 3.")
        levels = {j: list(found[j]) for j in columns if j in found}
        size, names = 2 * max(map(len, levels.values()), default=2), self.reader.names
        frame = pd.DataFrame(np.zeros((size, len(names))), columns=names)
        for j, own in levels.items():
            values = pd.Series(own * size, dtype=object)[:size]
            if ("categories", j) in found:
                values = pd.Categorical(values, list(found["categories", j]))
            frame.isetitem(j, values)
        return Table.of(frame, self.reader.drops), found["rows"]

    def total(self, function: Callable[[Rows], Sums], by_cluster: bool = False) -> Sums:
        """The sum of `function` over pieces of the rows, which may have to keep clusters whole."""
        frame, reader = self.frame, self.reader
        if by_cluster and reader.clusters:
            keys = frame.map_partitions(_keys, reader, meta=(_KEY, "uint64"))
            frame = frame.assign(**{_KEY: keys}).shuffle(_KEY, ignore_index=True)
        return self._reduce(frame, partial(_apply, reader, function))

    def gathered(self, function: Callable[[Table], Any], wanted: Callable[[Rows], Array]) -> Any:
        """`function` of the few `wanted` rows, in one worker. y and the weights come last."""
        import dask

        pick = dask.delayed(partial(_pick, self.only(wanted).reader), pure=False)
        finish = dask.delayed(partial(_finish, self.reader, function), pure=False)
        return finish([pick(part) for part in self.frame.to_delayed()]).compute()

    def _reduce(self, frame: Any, function: Callable[[pd.DataFrame], Sums]) -> Sums:
        import dask

        work, add = dask.delayed(function, pure=False), dask.delayed(_added, pure=False)
        parts = [work(part) for part in frame.to_delayed()]
        while len(parts) > 1:
            parts = [add(parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
        return dict(parts[0].compute())


def _added(each: Iterable[Sums]) -> Sums:
    def add(total: Sums, sums: Sums) -> Sums:
        return total | {k: total[k] + v if k in total else v for k, v in sums.items()}

    return reduce(add, each, {})


def _survey(reader: _Reader, columns: list[int], part: pd.DataFrame) -> Sums:
    out: Sums = reordering_sums(part)
    for j in columns:
        # Only the partitions know a Parquet file's categories. Counters add up in the order of
        # first appearance, which is the order that `compute` gives them.
        values = part.get(reader.names[j])
        if values is not None and is_category_dtype(values.dtype):
            out["categories", j] = Counter(values.cat.categories)
    if not len(part):
        return out
    table = reader.table(part)
    weighted = table.values(len(reader.names) + 1) != 0
    out["holes"] = +Counter({n: int((m & weighted).sum()) for n, m in reader.gaps(table).items()})
    if (rows := reader(part)) is None:
        return out
    for j in (j for j in columns if rows.table.kind(j) != "number"):
        codes, levels = rows.table.categories(j)
        out[j] = Counter(levels[np.unique(codes[codes >= 0])])
        if len(out[j]) > MAX_WIDTH:
            raise ValueError(
                f"Column {reader.names[j]!r} has over {MAX_WIDTH:,} categories, the limit on Dask. "
                "If it is an ID, drop it from X. Otherwise merge its rare categories."
            )
    return out | {"rows": len(rows.y)}


def _keys(part: pd.DataFrame, reader: _Reader) -> pd.Series:
    keys = reader.keys(reader.table(part)) if len(part) else np.zeros(0)
    return pd.Series(keys, part.index, "uint64", _KEY)


def _apply(reader: _Reader, function: Callable[[Rows], Sums], part: pd.DataFrame) -> Sums:
    count = -(-len(part) // _PIECE_ROWS)
    pieces = (part.iloc[i * _PIECE_ROWS : (i + 1) * _PIECE_ROWS] for i in range(count))
    if _KEY in part and count > 1:
        places = part[_KEY].to_numpy() % np.uint64(count)
        pieces = (part[places == i] for i in range(count))
    each = (reader(piece) for piece in pieces if len(piece))
    return _added(function(rows) for rows in each if rows is not None)


def _pick(reader: _Reader, part: pd.DataFrame) -> pd.DataFrame:
    rows = reader(part) if len(part) else None
    return part.iloc[[] if rows is None else rows.table.source_rows]


def _finish(reader: _Reader, function: Callable[[Table], Any], parts: list[pd.DataFrame]) -> Any:
    return function(reader.table(pd.concat([p for p in parts if len(p)], ignore_index=True)))

"""Passes over a Dask data frame. Each partition is read as a table in memory would be."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self

import numpy as np
import pandas as pd

from .._columns import DROP_ADVICE, Table
from .._numerics import Array
from .census import MAX_WIDTH as MAX_WIDTH
from .census import Average, Census
from .census import Sums as Sums
from .pairing import paired
from .partition_reader import PartitionReader
from .partition_reader import Rows as Rows

_KEY = "cluster of the fit"
_PIECE_ROWS = 100_000  # a partition is worked on in pieces, to bound a worker's memory
_FAN_IN = 8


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


@dataclass(frozen=True, kw_only=True)
class Partitions:
    """A Dask data frame whose rows have been checked, in one pass."""

    frame: Any
    reader: PartitionReader
    made_up: Table  # a few rows with every level of the columns in use
    n_rows: int  # that are complete
    averages: dict[int, Average]

    @classmethod
    def of(
        cls,
        X: Any,
        y: Any,
        weight: Any,
        *,
        names: list[str],
        columns: Mapping[str, list[int]],
        missing: str,
        needs_y: bool = True,
        averaged: Sequence[int] = (),
        advice: str = DROP_ADVICE,
    ) -> Self:
        """`columns` are those that must be "complete", the "clusters", and any "others".

        Of the others, the `averaged` get `averages`. `advice` ends the error for a missing value.
        """
        X = X.rename(columns=str)
        in_use = {names[j] for positions in columns.values() for j in positions}
        in_use |= {part for name in in_use for part in name.split("^")}
        weights = X[weight] if isinstance(weight, str) else weight
        frame = paired(X[[name for name in X.columns if name in in_use]], y, weights)
        reader = PartitionReader(
            names=names,
            complete=columns["complete"] + columns["clusters"],
            needs_y=needs_y,
            clusters=columns["clusters"],
            missing=missing,
            weight_name=weight if isinstance(weight, str) else "sample_weight",
        )
        census = Census(
            reader=reader,
            columns=columns["complete"] + columns.get("others", []),
            averaged=list(averaged),
        )
        totals = _reduce(frame, census.count)
        census.check(totals, advice)
        return cls(
            frame=frame,
            reader=reader,
            made_up=census.made_up_table(totals),
            n_rows=totals["rows"],
            averages=census.averages(totals),
        )

    def only(self, wanted: Callable[[Rows], Array]) -> Self:
        """With only the `wanted` rows in use."""
        return replace(self, reader=replace(self.reader, wanted=wanted))

    def filled(self, fills: Mapping[str, float]) -> Self:
        """With these values in the gaps of the columns that they name."""
        return replace(self, reader=replace(self.reader, fills=fills))

    def total(self, function: Callable[[Rows], Sums], by_cluster: bool = False) -> Sums:
        """The sum of `function` over pieces of the rows, which may have to keep clusters whole."""
        frame = self.frame
        reader = self.reader
        if by_cluster and reader.clusters:
            keys = frame.map_partitions(_keys, reader, meta=(_KEY, "uint64"))
            frame = frame.assign(**{_KEY: keys}).shuffle(_KEY, ignore_index=True)
        return _reduce(frame, partial(_apply, reader, function))

    def gathered(self, function: Callable[[Table], Any], wanted: Callable[[Rows], Array]) -> Any:
        """`function` of the few `wanted` rows, in one worker. y and the weights come last."""
        import dask

        pick = dask.delayed(partial(_pick, self.only(wanted).reader), pure=False)
        finish = dask.delayed(partial(_finish, self.reader, function), pure=False)
        return finish([pick(part) for part in self.frame.to_delayed()]).compute()


def _reduce(frame: Any, function: Callable[[pd.DataFrame], Sums]) -> Sums:
    """The sum of `function` over the partitions, added in their order."""
    import dask

    work = dask.delayed(function, pure=False)
    add = dask.delayed(_added, pure=False)
    parts = [work(part) for part in frame.to_delayed()]
    while len(parts) > 1:
        parts = [add(parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    return dict(parts[0].compute())


def _added(each: Iterable[Sums]) -> Sums:
    def add(total: Sums, sums: Sums) -> Sums:
        return total | {k: total[k] + v if k in total else v for k, v in sums.items()}

    return reduce(add, each, {})


def _keys(part: pd.DataFrame, reader: PartitionReader) -> pd.Series:
    keys = reader.keys(reader.table(part)) if len(part) else np.zeros(0)
    return pd.Series(keys, part.index, "uint64", _KEY)


def _apply(reader: PartitionReader, function: Callable[[Rows], Sums], part: pd.DataFrame) -> Sums:
    count = -(-len(part) // _PIECE_ROWS)
    pieces = (part.iloc[i * _PIECE_ROWS : (i + 1) * _PIECE_ROWS] for i in range(count))
    if _KEY in part and count > 1:
        places = part[_KEY].to_numpy() % np.uint64(count)
        pieces = (part[places == i] for i in range(count))
    each = (reader(piece) for piece in pieces if len(piece))
    return _added(function(rows) for rows in each if rows is not None)


def _pick(reader: PartitionReader, part: pd.DataFrame) -> pd.DataFrame:
    rows = reader(part) if len(part) else None
    return part.iloc[[] if rows is None else rows.table.source_rows]


def _finish(
    reader: PartitionReader, function: Callable[[Table], Any], parts: list[pd.DataFrame]
) -> Any:
    return function(reader.table(pd.concat([p for p in parts if len(p)], ignore_index=True)))

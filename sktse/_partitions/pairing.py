"""y and the weights, set beside a Dask data frame's rows by position, as they are in memory."""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._columns import is_partitioned

# The paired columns, by the name of `fit`'s argument.
PAIRED = {"y": "y of the fit", "sample_weight": "weight of the fit"}
# Dask's names for the tasks that gather a shuffle's rows, under each of its methods.
_GATHERING = re.compile("diskshuffle|taskshuffle|shuffle-barrier|broadcastjoin")


def paired(frame: Any, y: Any, weight: Any) -> Any:
    """The frame with y and the weights as two more columns. No weights are weights of 1.

    Dask's own `assign` joins on the index, which repeats in every file that it reads.
    """
    given = {"y": _as_series(y, "y")}
    if weight is not None:
        given["sample_weight"] = _as_series(weight, "sample_weight")
    for name, values in given.items():
        _refuse_unshared_shuffles(frame, values, name)
    apart = [name for name, values in given.items() if _tasks(frame).isdisjoint(_tasks(values))]
    together = {n: _partitioned_as(frame, given[n], n) for n in given if n not in apart}
    frame = frame.clear_divisions().assign(**{PAIRED["sample_weight"]: 1.0})
    for name, values in together.items():
        # One graph makes both, so a shuffle that they share leaves them in the same order.
        frame = frame.map_partitions(_beside, values, name)
    for name in apart:
        frame = _paired_by_counting(frame, given[name], name)
    return frame


def reordering_sums(part: pd.DataFrame) -> dict[tuple[str, str], int]:
    """For y and the weights, the number of rows whose labels are not X's, and a checksum."""
    out = {}
    for name in PAIRED:
        gaps = np.asarray(part.get(_gap_column(name), []), dtype=np.uint64)
        out["differing", name] = int(np.count_nonzero(gaps))
        out["checksum", name] = int(gaps.sum())
    return out


def refuse_reordered(totals: Mapping[Any, Any]) -> None:
    """Over all partitions, the checksum is 0 modulo 2⁶⁴ if the labels are X's in any order."""
    for name in PAIRED:
        if totals["differing", name] and totals["checksum", name] % 2**64 == 0:
            raise ValueError(
                f"{name} has the same index as X, in another order, so its rows may not line up. "
                f"{_advice_to_assign(name)} To pair by position, call reset_index(drop=True) on "
                "both."
            )


def _as_series(values: Any, name: str) -> Any:
    if not is_partitioned(values):
        raise ValueError(f"X is a Dask data frame, so {name} must be a Dask series of its rows.")
    if values.ndim == 2 and len(getattr(values, "columns", ())) == 1:
        values = values[values.columns[0]]
    if values.ndim != 1 or not hasattr(values, "divisions"):
        raise ValueError(f"{name} must be a Dask series, not an array or several columns.")
    return values


def _tasks(collection: Any) -> set[tuple[Any, type]]:
    """A persisted partition has the key of the task that made it, so the type tells them apart."""
    return {(key, type(task)) for key, task in collection.__dask_graph__().items()}


def _refuse_unshared_shuffles(frame: Any, values: Any, name: str) -> None:
    """A shuffle's rows come in another order each time, which their labels need not show."""
    if _shuffles(frame) != _shuffles(values):
        raise ValueError(
            f"X and {name} do not come from the same shuffle (such as a merge, set_index, "
            "sort_values or groupby), whose rows may come in another order each time, so they "
            "cannot be paired by position. If they are columns of one frame, call "
            "frame = frame.persist() on the whole of it, or on none, and take both from that. "
            f"{_advice_to_assign(name)}"
        )


def _shuffles(collection: Any) -> set[str]:
    """Those still to be run. A persisted partition keeps its task's name, but gathers nothing."""
    from dask.core import get_dependencies

    graph = dict(collection.__dask_graph__())
    found = set()
    for key in graph:
        step = str(key[0] if isinstance(key, tuple) else key)
        if step not in found and _GATHERING.search(step) and len(get_dependencies(graph, key)) > 1:
            found.add(step)
    return found


def _partitioned_as(frame: Any, values: Any, name: str) -> Any:
    if _spans_the_same_index(frame, values):
        values = values.repartition(divisions=frame.divisions)  # this keeps the rows' order
    if values.npartitions != frame.npartitions:
        raise _unpaired(name, f"{frame.npartitions} and {values.npartitions} partitions")
    return values.clear_divisions()


def _spans_the_same_index(frame: Any, values: Any) -> bool:
    """Whether both are sorted over one range of labels, and cut at different ones."""
    if not (frame.known_divisions and values.known_divisions):
        return False
    has_same_ends = all(frame.divisions[end] == values.divisions[end] for end in (0, -1))
    return has_same_ends and frame.divisions != values.divisions


def _paired_by_counting(frame: Any, values: Any, name: str) -> Any:
    """Cut a series from another source where the frame is cut. Counting takes one more pass."""
    import dask
    import dask.dataframe as dd
    from dask.dataframe.utils import make_meta

    parts = frame.to_delayed()
    pieces = values.to_delayed()
    lengths = dask.compute(*([dask.delayed(len)(p) for p in each] for each in (parts, pieces)))
    part_edges, piece_edges = (np.cumsum([0, *each]) for each in lengths)
    if part_edges[-1] != piece_edges[-1]:
        raise ValueError(
            f"X and {name} have inconsistent numbers of samples: {part_edges[-1]} and "
            f"{piece_edges[-1]}."
        )
    out = []
    for part, (start, stop) in zip(parts, pairwise(part_edges), strict=True):
        first = np.searchsorted(piece_edges[:-1], start, side="right") - 1
        last = max(np.searchsorted(piece_edges, stop), first + 1)
        offset = piece_edges[first]
        rows = dask.delayed(_rows_of)(pieces[first:last], start - offset, stop - offset)
        out.append(dask.delayed(_beside)(part, rows, name))
    meta = _beside(make_meta(frame), make_meta(values), name)
    return dd.from_delayed(out, meta=meta, verify_meta=False)


def _rows_of(pieces: list[pd.Series], start: int, stop: int) -> pd.Series:
    return pd.concat([piece for piece in pieces if len(piece)] or pieces).iloc[start:stop]


def _beside(part: pd.DataFrame, values: pd.Series, name: str) -> pd.DataFrame:
    if len(part) != len(values):
        raise _unpaired(name, f"{len(part):,} and {len(values):,} rows in one partition")
    gaps = np.zeros(len(part), dtype=np.uint64)
    if not part.index.equals(values.index):
        gaps = _hashes(part.index) - _hashes(values.index)
    return part.assign(**{PAIRED[name]: values.array, _gap_column(name): gaps})


def _gap_column(name: str) -> str:
    """It holds the hash of each row's label in X, less that of its label in `name`."""
    return f"index gap of the {PAIRED[name]}"


def _hashes(index: pd.Index) -> Any:
    return pd.util.hash_pandas_object(index).to_numpy()


def _unpaired(name: str, counts: str) -> ValueError:
    return ValueError(
        f"X and {name} have {counts}, so their rows cannot be paired by position. Take both from "
        f"one frame, as in frame[{name!r}]. {_advice_to_assign(name)}"
    )


def _advice_to_assign(name: str) -> str:
    """Assigning may shuffle X, so what was paired with X must be taken from the result too."""
    columns = "y=y" if name == "y" else f"y=y, {name}={name}"
    return (
        "To match by an index that is unique over all partitions and was set before any shuffle, "
        f"make frame = X.assign({columns}), and take X, y and any weights from that frame."
    )

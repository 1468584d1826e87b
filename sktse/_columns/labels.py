"""Labels: which spellings are one level, and which may or may not be."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Literal, Self, cast

import numpy as np
import pandas as pd

from .._checks import listing
from .._numerics import Array
from .._warnings import DataWarning, warn
from .parsing import is_category_dtype

BLANKS = ("", ".")  # how Excel and Stata write a missing value
_FULL_STOP = re.compile(r"(?<!\d)\.|\.(?!\d)|\.0$")


def tidy(label: Any, form: Literal["NFC", "NFKC"] = "NFC") -> Any:
    """Without stray or unusual spaces. Labels are one level if they are equal in form NFKC."""
    label = label.decode("latin-1") if isinstance(label, bytes) else label
    if not isinstance(label, str):
        return label
    if not label.isascii():
        visible = "".join(c for c in label if unicodedata.category(c) != "Cf")
        label = unicodedata.normalize(form, visible)
    return " ".join(label.split())


def match(known: pd.Index, levels: pd.Index) -> Array:
    """The position in `known` of each level, or -1."""
    if (found := known.get_indexer(levels)).min(initial=0) >= 0:
        return found
    place = {level_key(level): j for j, level in enumerate(known)}
    return np.where(found >= 0, found, [place.get(level_key(level), -1) for level in levels])


@dataclass(frozen=True)
class Labels:
    """A column as it was written, and the level of each spelling. -1 means missing."""

    written: Array
    spellings: pd.Index
    level_of: Array  # with a last entry for missing values
    levels: pd.Index

    @classmethod
    def of(cls, column: pd.Series, blanks_are_missing: bool) -> Self:
        written, spellings = _factorize(column)
        level_of = np.r_[np.arange(len(spellings)), -1]
        levels = spellings
        if spellings.inferred_type in ("string", "bytes", "mixed", "mixed-integer"):
            keys = [level_key(label) for label in spellings]
            keys = [None if blanks_are_missing and key in BLANKS else key for key in keys]
            # Categories keep an order that the user chose.
            in_order = is_category_dtype(column.dtype) and not spellings.is_monotonic_increasing
            level_of[:-1], _ = _factorize(pd.Series(keys, dtype=object), sort=not in_order)
            # A level is named by a spelling that needed no change, if it has one.
            order = sorted(range(len(keys)), key=lambda j: tidy(spellings[j]) == keys[j])
            names = {level_of[j]: spellings[j] for j in order if keys[j] is not None}
            if len(names) < (level_of >= 0).sum():  # where nothing merged, the user's names stay
                names = {level: tidy(name) for level, name in names.items()}
            levels = _as_index([names[level] for level in range(len(names))])
        return cls(written, spellings, level_of, levels)

    @cached_property
    def codes(self) -> Array:
        return self.written if self.levels is self.spellings else self.level_of[self.written]

    def positions(self, known: pd.Index) -> Array:
        """For `written` codes to index: the place in `known`, or -1 if it is missing or new."""
        return np.where(self.level_of >= 0, np.r_[match(known, self.spellings), -1], -1)

    def in_use(self, written: Array) -> Array:
        """The distinct `written` codes, but for those that mean missing."""
        used = np.flatnonzero(np.bincount(written[written >= 0], minlength=len(self.spellings)))
        return used[self.level_of[used] >= 0]

    def report(self, name: str, written: Array) -> None:
        """Warn of what was merged, and of what perhaps should be, among these `written` codes."""
        if self.levels is self.spellings and self.spellings.inferred_type != "floating":
            return None
        used = self.in_use(written)
        if self.levels is self.spellings:
            return _report_rounded(name, self.spellings[used])
        if merged := _pairs(self.spellings[used], self.level_of[used]):
            warn(
                f"In column {name!r}, spellings that differ only in spaces or Unicode form were "
                f"merged: {merged}.",
                DataWarning,
            )
        texts = [str(tidy(level)) for level in self.levels[np.unique(self.level_of[used])]]
        if blanks := [text for text in texts if text in BLANKS]:
            warn(
                f"In column {name!r}, {listing(blanks)} is read as a label. If it marks a missing "
                "value, pass missing='drop', or leave those rows out.",
                DataWarning,
            )
        texts = [text for text in texts if text not in BLANKS]
        if alike := _pairs(texts, [_FULL_STOP.sub("", text).casefold() for text in texts]):
            warn(
                f"In column {name!r}, labels that differ only by case or a full stop are kept "
                f"apart: {alike}. If they are one label, give them one spelling.",
                DataWarning,
            )


def level_key(label: Any) -> Any:
    """A spreadsheet's column may hold one label both as a number and as text."""
    if isinstance(label, Real) and not isinstance(label, bool) and label % 1 == 0:
        return str(int(cast(Any, label)))
    return tidy(label, "NFKC")


def _factorize(column: pd.Series, sort: bool = True) -> tuple[Array, pd.Index]:
    if sort and isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        values = column.to_numpy(dtype=np.int64)
        if int(values.max()) - (low := int(values.min())) < len(values):  # counting beats hashing
            used = np.bincount(codes := values - low) > 0
            levels = _as_index((np.flatnonzero(used) + low).astype(object))
            return codes if used.all() else (np.cumsum(used) - 1).take(codes), levels
    try:
        codes, levels = pd.factorize(column, sort=sort)
    except (TypeError, NotImplementedError):  # labels that have no order
        codes, levels = pd.factorize(column)
    return codes, _as_index(np.asarray(levels, dtype=object))


def _as_index(levels: Any) -> pd.Index:
    return pd.Index(levels, dtype=object, tupleize_cols=False)


def _pairs(labels: Iterable[Any], groups: Iterable[Any]) -> str:
    """A few pairs of labels that share a group, quoted so that their difference shows."""
    first: dict[Any, Any] = {}
    pairs = [
        (first.setdefault(group, label), label) for label, group in zip(labels, groups, strict=True)
    ]
    shown = [
        f"{a!a} and {b!a}" if a == tidy(b) != b else f"{a!r} and {b!r}" for a, b in pairs if a != b
    ]
    return "; ".join(shown[:3]) + f", and {len(shown) - 3} more" * (len(shown) > 3)


def _report_rounded(name: str, levels: pd.Index) -> None:
    if levels.inferred_type == "floating":
        values = np.abs(levels.to_numpy(dtype=float))
        values = values[np.isfinite(values)]  # infinity is a code, as for the never treated
        exact_below = 2**24 if (values.astype(np.float32) == values).all() else 2**53
        if values.max(initial=0) > exact_below:
            warn(
                f"Column {name!r} holds labels as floats too large to be exact, such as "
                f"{values.max():.0f}, so distinct IDs may have merged. Read it as text or Int64.",
                DataWarning,
            )

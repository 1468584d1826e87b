"""The arguments of `C()` and of fixest's `i()`, and the levels that they ask for."""

import ast
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._columns import level_key, match
from .._numerics import Array
from .codings import TREATMENT, ContrastCoding, Indicators
from .evaluation import CannotEvaluate
from .expressions import column_of, function_of, label, reads, tree
from .factors import Category, Grouping

_POSITIONAL = {"C": ("data", "contrasts"), "i": ("data", "by", "ref")}
_CHOICES = ("ref", "keep", "bin")
_OPTIONAL = {
    "C": ("levels", "spans_intercept"),
    "i": (*_CHOICES, *(f"{name}2" for name in _CHOICES)),
}
_ALIASES = {"groups": "data", "factor_var": "data", "var": "by", "var2": "by"}
Setting = Callable[[str], Any]  # from an argument's code to its value


@dataclass(frozen=True)
class Marked:
    """A call that marks its data as a category, with each argument's code."""

    code: str
    function: str
    arguments: dict[str, str]

    @classmethod
    def of(cls, code: str) -> "Marked | None":
        node = tree(code)
        function = function_of(node)
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            return None
        if function not in ("C", "i"):
            return None
        positional = _POSITIONAL[function]
        given: dict[Any, ast.expr] = dict(zip(positional, node.args, strict=False))
        given |= {_ALIASES.get(str(own.arg), own.arg): own.value for own in node.keywords}
        allowed = list(dict.fromkeys([*positional, *_OPTIONAL[function]]))
        is_whole = len(given) == len(node.args) + len(node.keywords)
        if not is_whole or "data" not in given or set(given) - set(allowed):
            raise CannotEvaluate(
                code, f"{function} takes a column, then {listing(allowed[1:], 9)}."
            )
        codes = {name: ast.unparse(part) for name, part in given.items()}
        return cls(code, function, {name: own for name, own in codes.items() if own != "None"})

    @property
    def data(self) -> list[str]:
        """The arguments that have a value in each row."""
        return [self.arguments[name] for name in ("data", "by") if name in self.arguments]

    @property
    def has_second_choices(self) -> bool:
        """Whether `i()` chooses among its second argument's levels, which is then a category."""
        return any(f"{name}2" in self.arguments for name in _CHOICES)

    @property
    def column(self) -> str | None:
        """The column whose own values are the labels, if they are one's."""
        return column_of(tree(unmarked(self.arguments["data"])))


def unmarked(code: str) -> str:
    """x, of C(x)."""
    marked = Marked.of(code)
    return unmarked(marked.arguments["data"]) if marked and len(marked.arguments) == 1 else code


def cells(first: Category, second: Category) -> Category:
    """The pairs of labels that rows have."""
    known = (first.codes >= 0) & (second.codes >= 0)
    count = len(second.labels)
    pairs, inverse = np.unique((first.codes * count + second.codes)[known], return_inverse=True)
    codes = np.full(len(known), -1)
    codes[known] = inverse
    each = zip(first.labels[pairs // count], second.labels[pairs % count], strict=True)
    names = [":".join(str(level_key(own)).replace(":", "::") for own in pair) for pair in each]
    return Category(codes, _index(names))


def contrast_grouping(marked: Marked, labels: pd.Index, setting: Setting) -> Grouping:
    """Of `C()`."""
    given = {name: setting(code) for name, code in marked.arguments.items() if name != "data"}
    levels = labels
    if "levels" in given:
        levels = _index(dict.fromkeys(given["levels"]))
    level_of = match(levels, labels)
    if (level_of < 0).any():
        raise CannotEvaluate(marked.code, f"levels lacks {listing(list(labels[level_of < 0]))}.")
    coding: Indicators | ContrastCoding = TREATMENT
    if "contrasts" in given:
        coding = ContrastCoding.of(label(marked.code), given["contrasts"])
    return Grouping(levels, level_of, coding, bool(given.get("spans_intercept", True)))


def indicator_grouping(
    marked: Marked, whole: Category, parts: list[Category], setting: Setting
) -> Grouping:
    """Of `i()`, for one category or the cells of two. The levels that are left out become one."""
    rows = np.zeros(len(whole.labels), dtype=int)
    rows[whole.codes[whole.codes >= 0]] = np.flatnonzero(whole.codes >= 0)
    keys = np.zeros(len(rows), dtype=int)
    is_kept = np.ones(len(rows), dtype=bool)
    each = []
    for part, argument, suffix in zip(parts, ("data", "by"), ("", "2"), strict=False):
        levels, level_of, kept = _chosen_levels(marked, suffix, part.labels, setting)
        own = level_of if len(parts) == 1 else level_of[part.codes[rows]]
        keys = keys * len(levels) + own
        is_kept &= kept[own]
        each.append((_table_name(marked.arguments[argument]), levels.to_numpy()[own]))
    if not is_kept.any():
        raise CannotEvaluate(marked.code, "it leaves out every level.")
    if not is_kept.all():
        keys[~is_kept] = keys[~is_kept].min()
    _, firsts, level_of = np.unique(keys, return_index=True, return_inverse=True)
    table_names = [":".join(f"{name}::{own[j]}" for name, own in each) for j in firsts]
    if whole.slope is not None:
        table_names = [f"{name}:{_table_name(marked.arguments['by'])}" for name in table_names]
    levels = _index(each[0][1][firsts])
    if len(parts) > 1:
        levels = _index(":".join(str(own[j]) for _, own in each) for j in firsts)
    reference = None if is_kept.all() else levels[level_of[~is_kept][:1]]
    spans_constant = reference is None and whole.slope is None
    return Grouping(
        levels, level_of, Indicators(reference), spans_constant, table_names=table_names
    )


def _table_name(code: str) -> str:
    """pyfixest names an expression of one column as that column."""
    columns = reads(code)
    return columns[0] if len(columns) == 1 else label(code)


def _chosen_levels(
    marked: Marked, suffix: str, labels: pd.Index, setting: Setting
) -> tuple[pd.Index, Array, Array]:
    """The levels after any binning, each label's level, and which levels have a column."""
    names = {name: name + suffix for name in _CHOICES if name + suffix in marked.arguments}
    given = {name: setting(marked.arguments[own]) for name, own in names.items()}

    def find(name: str, wanted: Any, among: pd.Index) -> Array:
        listed = _as_list(wanted)
        places = _places(listed, among)
        # A range of numbers to keep or bin may have gaps.
        may_lack = name != "ref" and (places >= 0).any()
        for value, place in zip(listed, places, strict=True):
            if place < 0 and not (may_lack and isinstance(value, Real)):
                reason = f"{names[name]}={value!r} is not among its levels, {listing(list(among))}."
                raise CannotEvaluate(marked.code, reason)
        return places[places >= 0]

    levels = labels
    level_of = np.arange(len(labels))
    if "bin" in given:
        bins = given["bin"]
        if not isinstance(bins, dict):  # as in fixest, a list joins its first level
            bins = {labels[find("bin", bins, labels)[0]]: bins}
        binned = labels.to_numpy(dtype=object, copy=True)
        for name, members in bins.items():
            binned[find("bin", members, labels)] = name
        level_of, found = pd.factorize(binned, sort=labels.is_monotonic_increasing)
        levels = _index(found)
    kept = np.full(len(levels), "keep" not in given)
    for name, value in (("keep", True), ("ref", False)):
        if name in given:
            kept[find(name, given[name], levels)] = value
    return levels, level_of, kept


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _places(values: list[Any], levels: pd.Index) -> Array:
    """Of values that were typed, or -1. A date may be typed as text."""
    lookup = {str(level): j for j, level in enumerate(levels)}
    lookup |= {level: j for j, level in enumerate(levels)}
    for j, level in enumerate(levels):
        if isinstance(level, date) and (stamp := pd.Timestamp(level)) == stamp.normalize():
            lookup[stamp.date().isoformat()] = j
    found = np.array([lookup.get(value, -1) for value in values], dtype=int)
    return np.where(found >= 0, found, match(levels, _index(values)))


def _index(values: Iterable[Any]) -> pd.Index:
    return pd.Index(list(values), dtype=object, tupleize_cols=False)

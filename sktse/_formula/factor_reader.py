"""Factors evaluated on a table, in the same way for the fit's rows and for new ones."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._columns import Encoder, Gap, Table, match
from .._numerics import Array
from .._storage import record
from .categories import Marked, cells, contrast_grouping, indicator_grouping, unmarked
from .evaluation import CannotEvaluate, Evaluator
from .expressions import column_of, label, reads, tree
from .factors import Category, Grouping, Numbers, as_category, as_numbers, holds_labels
from .values import Value
from .vocabulary import is_surely_by_row

_PROBED_ROWS = 25


@record("formula memory")
@dataclass(frozen=True)
class Memory:
    """What a fit's rows taught the factors. It holds no data."""

    transforms: dict[str, dict[str, Any]] = field(default_factory=dict)  # by code
    levels: dict[str, pd.Index] = field(default_factory=dict)  # of columns within expressions
    is_category: dict[str, bool] = field(default_factory=dict)  # by code
    ordered: list[str] = field(default_factory=list)  # of those columns, whose levels rank


class FactorReader:
    """It `learns` into the memory, or else leaves it as it is.

    Columns are found by name, or at their `places`.
    """

    def __init__(
        self,
        table: Table,
        memory: Memory,
        learns: bool = False,
        places: Mapping[str, int] | None = None,
    ) -> None:
        self.table = table
        self.memory = memory
        if not learns:
            transforms = copy.deepcopy(memory.transforms)
            self.memory = replace(memory, transforms=transforms, is_category={**memory.is_category})
        self._learns = learns
        self._places = {name: j for j, name in enumerate(table.names)} | dict(places or {})
        self._factors: dict[str, Numbers | Category] = {}
        self._groupings: dict[str, Grouping] = {}
        self._summarising: set[str] = set()

    def has(self, *codes: str) -> bool:
        """Whether the table has all their columns."""
        places = (self._places.get(name) for name in reads(*codes))
        return all(j is not None and self.table.has(self.table.names[j]) for j in places)

    def is_category(self, code: str) -> bool:
        """A column by itself is judged without reading it."""
        if (name := column_of(tree(code))) is None:
            return isinstance(self.factor(code), Category)
        if code not in self.memory.is_category:
            self.memory.is_category[code] = self.table.kind(self._places[name]) == "category"
        return self.memory.is_category[code]

    def factor(self, code: str) -> Numbers | Category:
        if code not in self._factors:
            self._factors[code] = self._read(code)
        return self._factors[code]

    def numbers(self, code: str) -> Array:
        """Of a factor that must be one numeric column."""
        found = self.factor(code)
        if not isinstance(found, Numbers) or len(found.suffixes) != 1:
            raise CannotEvaluate(code, "it must make one column of numbers here.")
        return found.values[:, 0]

    def missing(self, code: str) -> Array:
        """The rows in which an expression, or a category's, has no value."""
        if (name := column_of(tree(code))) is not None:
            return self.table.gaps(self._places[name])
        if marked := Marked.of(code):
            return np.any([self.missing(own) for own in marked.data], axis=0)
        return np.broadcast_to(self._evaluate(code).missing, self.table.n_rows)

    def gaps(self, codes: Iterable[str]) -> list[Gap]:
        """Where each of these expressions has no value, under its label."""
        return [Gap(label(code), self.missing(code)) for code in codes]

    def grouping(self, code: str) -> Grouping:
        """Of a category."""
        if code not in self._groupings:
            self._groupings[code] = self._grouping(code)
        return self._groupings[code]

    def _grouping(self, code: str) -> Grouping:
        whole = self._category(code)
        if (marked := Marked.of(code)) is None:
            return Grouping.plain(whole.labels)
        if marked.function == "C":
            return contrast_grouping(marked, whole.labels, self._setting)
        return indicator_grouping(marked, whole, self._parts(marked), self._setting)

    def label_columns(self, code: str) -> list[str]:
        """The columns whose own values are a factor's labels."""
        marked = Marked.of(code)
        codes = list(map(unmarked, marked.data[: len(self._parts(marked))])) if marked else [code]
        columns = [name for own in codes if (name := column_of(tree(own))) is not None]
        return columns if self.is_category(code) else []

    def column_levels(self, name: str) -> pd.Index:
        return self.table.levels(self._places[name])

    def reads_other_rows(self, code: str, as_labels: bool = False) -> bool:
        """As x - x.mean() does: its values would change if a few rows were built alone."""
        if marked := Marked.of(code):
            count = len(self._parts(marked))
            return any(self.reads_other_rows(own, j < count) for j, own in enumerate(marked.data))
        if is_surely_by_row(tree(code)):
            return False
        read = FactorReader._labels if as_labels else FactorReader.factor
        whole = read(self, code)
        if code in self._summarising:
            return True
        rows = self._probed_rows(code)
        try:
            part = read(FactorReader(self.table.take(rows), self.memory, places=self._places), code)
        except ValueError:
            return True
        if isinstance(whole, Numbers) and isinstance(part, Numbers):
            same_shape = whole.suffixes == part.suffixes
            return not (
                same_shape and np.allclose(whole.values[rows], part.values, 1e-9, 1e-12, True)
            )
        if isinstance(whole, Category) and isinstance(part, Category):
            places = np.r_[match(whole.labels, part.labels), -1]
            return not np.array_equal(whole.codes[rows], places[part.codes])
        return True

    def _probed_rows(self, code: str) -> Array:
        """Among them no mean, rank or end stays as it was."""
        columns = pd.DataFrame({name: self._column(name).data for name in reads(code)})
        ranks = columns.select_dtypes("number").rank().sum(axis=1).to_numpy()
        rows = np.zeros(len(ranks), dtype=bool)
        rows[np.argsort(ranks, kind="stable")[3 * len(ranks) // 4 :][:_PROBED_ROWS]] = True
        return rows

    def _read(self, code: str) -> Numbers | Category:
        if marked := Marked.of(code):
            parts = self._parts(marked)
            if len(parts) > 1:
                return cells(*parts)
            slope = self.numbers(marked.arguments["by"]) if "by" in marked.arguments else None
            return Category(parts[0].codes, parts[0].labels, slope)
        if (name := column_of(tree(code))) is not None:
            if self.is_category(code):
                return self._labels(code)
            values = self.table.values(self._places[name])
            return Numbers(values[:, None], [""])
        value = self._evaluate(code)
        if code not in self.memory.is_category:
            self.memory.is_category[code] = holds_labels(value)
        if self.memory.is_category[code]:
            return as_category(code, value, self.table.n_rows)
        return as_numbers(code, value, self.table.n_rows)

    def _category(self, code: str) -> Category:
        found = self.factor(code)
        if not isinstance(found, Category):
            raise CannotEvaluate(code, "it must be a category here.")
        return found

    def _parts(self, marked: Marked) -> list[Category]:
        """Its one category, or the two whose cells it stands for."""
        whole_numbers = marked.function == "i"
        parts = [self._labels(unmarked(marked.arguments["data"]), whole_numbers)]
        by = marked.arguments.get("by")
        if by is None and marked.has_second_choices:
            raise CannotEvaluate(marked.code, "it has no second category to choose from.")
        if by is not None and (marked.has_second_choices or self._is_second_category(by)):
            parts.append(self._labels(unmarked(by), whole_numbers))
        return parts

    def _is_second_category(self, code: str) -> bool:
        name = column_of(tree(code))
        is_date = name is not None and self.table.kind(self._places[name]) == "date"
        return is_date or self.is_category(code)

    def _labels(self, code: str, whole_numbers: bool = False) -> Category:
        """Its values as labels, whatever their type."""
        if (name := column_of(tree(code))) is not None:
            j = self._places[name]
            levels = self.table.levels(j) if self._learns else None
            codes, labels = self.table.categories(j)
            if levels is None or len(levels) == len(labels):
                return Category(codes, labels)
            return Category(self.table.positions(j, levels), levels)
        found = as_category(code, self._evaluate(code), self.table.n_rows)
        # Columns are read as floats, but year - 2000 has the labels that its integers would.
        is_whole = found.labels.inferred_type == "floating" and not (found.labels % 1).any()
        if whole_numbers and is_whole and all(map(self._holds_integers, reads(code))):
            return Category(found.codes, pd.Index(list(map(int, found.labels)), dtype=object))
        return found

    def _holds_integers(self, name: str) -> bool:
        kind = self.table.categories(self._places[name])[1].inferred_type
        return kind in ("integer", "boolean")

    def _setting(self, code: str) -> Any:
        return self._evaluate(code).data

    def _evaluate(self, code: str) -> Value:
        evaluator = Evaluator(self._column, self.table.n_rows, self.memory.transforms)
        value = evaluator(code)
        if evaluator.has_read_other_rows:
            self._summarising.add(code)
        return value

    def _column(self, name: str) -> Value:
        """A copy, as a method may work in place."""
        table = self.table
        j = self._places[name]
        kind = table.kind(j)
        if kind == "category" and self._learns and name not in self.memory.levels:
            self.memory.levels[name] = table.levels(j)
            self.memory.ordered.extend([name] * table.is_ordered(j))
        if (levels := self.memory.levels.get(name)) is not None:
            codes = Encoder([], [j], {j: (levels, 0)}).codes(table, j)
            category = pd.Categorical.from_codes(codes, levels, name in self.memory.ordered)
            return Value(pd.Series(category), codes < 0)
        if kind == "date" and table.categories(j)[1].inferred_type != "string":
            return _dates(*table.categories(j))
        values = table.values(j)
        return Value(pd.Series(values, copy=True), np.isnan(values))


def _dates(codes: Array, labels: pd.Index) -> Value:
    dates = pd.to_datetime(labels) if labels.inferred_type == "date" else pd.Index(list(labels))
    return Value(pd.Series(dates.array.take(codes, allow_fill=True)), codes < 0)

"""Columns to a design matrix: numbers as they are, categories as sparse indicators."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import MAX_COLUMNS, MAX_LEVELS_A_ROW, check_width, listing
from .._numerics import Array, CodedMatrix, Effects, Matrix
from .._solvers import Solver, least_squares
from .._storage import record
from .._warnings import DataWarning, warn
from .table import Table

_FEW_LEVELS = 150  # so many absorbed effects cost less as indicators than swept out


class UnseenCategory(ValueError):
    @classmethod
    def of(cls, name: str, labels: list[Any], where: str) -> Self:
        return cls(
            f"Column {name!r} has categories that fit did not see: {listing(labels)}, first in "
            f"{where}. Drop those rows, or map them to a known category."
        )


@record("encoder")
@dataclass(frozen=True)
class Encoder:
    """The design [intercept, absorbed effects, columns], learnt from some rows.

    A category's first level is left out when a constant is already spanned: by the intercept,
    by an earlier category, or elsewhere in the model (`has_constant`).
    """

    names: list[str]
    columns: list[int] = field(default_factory=list)
    levels: dict[int, tuple[pd.Index, int]] = field(default_factory=dict)  # and how many to skip
    intercept: bool = False
    has_constant: bool = False
    n_leading: int = 0  # the intercept's and the absorbed effects' columns
    absorbs: bool = False
    swept: list[int] = field(default_factory=list)  # absorbed, with no columns and no `names`
    contrasts: dict[int, Any] = field(default_factory=dict)  # levels' values, if not indicators

    @classmethod
    def learn(
        cls,
        table: Table,
        columns: Sequence[int],
        *,
        absorb: Sequence[int] = (),
        intercept: bool = False,
        has_constant: bool = False,
        digits_are_labels: bool = False,
        every_level: bool = False,
        sweep: bool | None = None,
    ) -> Self:
        """The absorbed effects are swept if they are many, unless `sweep` decides."""
        names = ["intercept"] * intercept
        n_leading = int(intercept)
        absorbs = bool(absorb)
        sweep = has_many_levels(table, absorb) if sweep is None else sweep
        swept, absorb = (list(absorb), []) if sweep else ([], absorb)
        levels = {column: (table.levels(column), 0) for column in swept}
        has_constant = has_constant or intercept or bool(swept)
        contrasts = {}
        for column in [*absorb, *columns]:
            name = table.names[column]
            kind = "category" if column in absorb else table.kind(column)
            if kind == "number":
                names.append(name)
                continue
            if kind == "digits" and digits_are_labels:
                # Indicators of an instrument are valid whether or not it was meant as a number.
                warn(
                    f"Column {name!r} holds digits as text, read as category labels. Convert it "
                    "with pd.to_numeric or .astype('category') to say which.",
                    DataWarning,
                )
            elif kind != "category":
                raise table.refuse(column)
            known = _checked_levels(table, column)
            if name in table.codings and not every_level:
                coded = table.codings[name].code(known, has_constant)
                levels[column] = (known, 0)
                contrasts[column] = coded.matrix
                names += [name + suffix for suffix in coded.suffixes]
                has_constant = has_constant or coded.spans_constant
            else:
                skip = int(has_constant and not every_level)
                levels[column] = (known, skip)
                names += table.level_names(column, known, skip)
                has_constant = True
            n_leading = len(names) if column in absorb else n_leading
        return cls(
            names,
            [*absorb, *columns],
            levels,
            intercept=intercept,
            has_constant=has_constant,
            n_leading=n_leading,
            absorbs=absorbs,
            swept=swept,
            contrasts=contrasts,
        )

    def transform(self, table: Table) -> Matrix:
        blocks: list[Any] = [np.ones((table.n_rows, int(self.intercept)))]
        for is_category, run in groupby(self.columns, key=self.levels.__contains__):
            if is_category:
                blocks += [self._indicators(table, column) for column in run]
            else:
                blocks += table.numbers(list(run))
        return Matrix.of(*blocks).with_effects(self._effects(table) if self.swept else None)

    def rebased(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """The swept effects that lead `coefficients`, as an intercept and indicators; the rest."""
        *each, rest = np.split(
            coefficients, np.cumsum([len(self.levels[j][0]) for j in self.swept])
        )
        intercept = np.sum([own[0] for own in each], axis=0)
        return intercept, np.concatenate([own[1:] - own[0] for own in each]), rest

    def swept_names(self, table_names: list[str]) -> list[str]:
        """Of the indicators of `rebased`."""
        return [f"{table_names[j]}_{v}" for j in self.swept for v in self.levels[j][0][1:].tolist()]

    def _effects(self, table: Table) -> Effects:
        known = [self.levels[j][0] for j in self.swept]

        def make() -> Effects:
            return Effects([self.codes(table, j) for j in self.swept], list(map(len, known)))

        return table.shared(self.swept, known, make)

    def dense(self, table: Table) -> Array:
        """The design as one array, with NaN in each row that has a missing value."""
        check_width("table that a stage receives", self.names)
        out = self.transform(table).toarray()
        for mask in table.missing(self.columns).values():
            out[mask] = np.nan
        return out

    def knows(self, table: Table, columns: Sequence[int]) -> Array:
        """The rows whose categories in these columns were all seen."""
        out = np.ones(table.n_rows, dtype=bool)
        for column in set(columns) & set(self.levels):
            out &= table.positions(column, self.levels[column][0]) >= 0
        return out

    @property
    def sources(self) -> Array:
        """The table's column behind each of the design's, but for the intercept."""
        widths = dict.fromkeys(self.columns, 1)
        widths |= {j: len(known) - skip for j, (known, skip) in self.levels.items()}
        widths |= {j: matrix.shape[1] for j, matrix in self.contrasts.items()}
        return np.repeat(np.array(self.columns, dtype=int), [widths[j] for j in self.columns])

    @property
    def is_learned(self) -> Array:
        return np.zeros(len(self.names), dtype=bool)

    def with_learned(self, table: Table, values: Array) -> "Encoder":
        """With more columns, which like absorbed effects are not reported, for these rows alone."""
        names = [
            f"learned effect {j}, which CrossFit(controls='linear') omits"
            for j in range(values.shape[1])
        ]
        fields: dict[str, Any] = vars(self) | {
            "names": [*self.names[: self.n_leading], *names, *self.names[self.n_leading :]],
            "n_leading": self.n_leading + len(names),
        }
        return _WithLearned(**fields, plain=self, rows=table.source_rows, values=values)

    def without_learned(self) -> "Encoder":
        return self

    def codes(self, table: Table, column: int) -> Array:
        """Each row's level, or -1 where it is missing."""
        codes, levels = table.categories(column)
        mapped = table.positions(column, self.levels[column][0])
        if mapped is not codes and (unseen := (mapped < 0) & (codes >= 0)).any():
            new = list(levels[np.unique(codes[unseen])])
            raise UnseenCategory.of(table.names[column], new, table.where(unseen))
        return mapped

    def _indicators(self, table: Table, column: int) -> Any:
        known, skip = self.levels[column]
        mapped = self.codes(table, column)
        hit = mapped >= skip
        parts = (np.ones(hit.sum()), mapped[hit] - skip, np.r_[0, np.cumsum(hit)])
        indicators = sparse.csr_array(parts, shape=(table.n_rows, len(known) - skip))
        if column not in self.contrasts:
            return indicators
        return CodedMatrix.of_category(indicators, self.contrasts[column])


@dataclass(frozen=True, kw_only=True)
class _WithLearned(Encoder):
    plain: Encoder
    rows: Array  # of the source, in order
    values: Array

    @property
    def is_learned(self) -> Array:
        return np.isin(range(len(self.names)), range(self.plain.n_leading, self.n_leading))

    def without_learned(self) -> Encoder:
        return self.plain

    def transform(self, table: Table) -> Matrix:
        matrix = self.plain.transform(table)
        leads = np.arange(matrix.shape[1]) < self.plain.n_leading
        values = self.values[np.searchsorted(self.rows, table.source_rows)]
        return Matrix.of(matrix.select(leads), values, matrix.select(~leads))


def has_many_levels(table: Table, columns: Sequence[int]) -> bool:
    return sum(len(table.levels(j)) for j in columns) > _FEW_LEVELS


def _checked_levels(table: Table, column: int) -> pd.Index:
    levels = table.levels(column)
    if len(levels) > MAX_COLUMNS or len(levels) > max(MAX_LEVELS_A_ROW * table.n_rows, 2):
        raise ValueError(
            f"Column {table.names[column]!r} has {len(levels):,} categories in {table.n_rows:,} "
            f"rows; the limit is {MAX_COLUMNS:,}, and 90% of the rows. If it is an ID, drop it "
            "from X or list the instruments and controls. Otherwise merge its rare categories."
        )
    return levels


def control_solver(table: Table, controls: Sequence[int], weights: Array) -> Solver:
    """Least squares on an intercept and the controls."""
    return least_squares(Encoder.learn(table, controls, intercept=True).transform(table), weights)

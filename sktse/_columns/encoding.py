"""Columns to a design matrix: numbers as they are, categories as sparse indicators."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import MAX_COLUMNS, listing
from .._numerics.basis import Basis
from .._numerics.matrix import Array, Matrix
from .._warnings import DataWarning, warn
from .table import Table


class Encoder:
    """The design [intercept, absorbed effects, columns], learnt from some rows.

    A category's first level is left out when a constant is already spanned: by the intercept,
    by an earlier category, or elsewhere in the model (`has_constant`).
    """

    def __init__(
        self,
        table: Table,
        columns: Sequence[int],
        *,
        absorb: Sequence[int] = (),
        intercept: bool = False,
        has_constant: bool = False,
        digits_are_labels: bool = False,
    ) -> None:
        self.intercept = intercept
        self.names = ["intercept"] * intercept
        self.has_constant = has_constant or intercept
        self._columns = [*absorb, *columns]
        self._levels: dict[int, tuple[pd.Index, int]] = {}
        for column in absorb:
            self._add_category(table, column)
        self.n_leading = len(self.names)
        for column in columns:
            kind = table.kind(column)
            if kind == "number":
                self.names.append(table.names[column])
            elif kind == "category":
                self._add_category(table, column)
            elif kind == "digits" and digits_are_labels:
                # Indicators of an instrument are valid whether or not it was meant as a number.
                self._add_category(table, column)
                warn(
                    f"Column {table.names[column]!r} holds digits as text, read as category "
                    "labels. Convert it with pd.to_numeric or .astype('category') to say which.",
                    DataWarning,
                )
            else:
                raise table.refuse(column)

    def _add_category(self, table: Table, column: int) -> None:
        codes, levels = table.categories(column)
        levels = levels[np.bincount(codes[codes >= 0], minlength=len(levels)) > 0]
        name = table.names[column]
        if len(levels) > MAX_COLUMNS or len(levels) > max(0.9 * table.n_rows, 2):
            raise ValueError(
                f"Column {name!r} has {len(levels):,} categories in {table.n_rows:,} rows; the "
                f"limit is {MAX_COLUMNS:,}, and 90% of the rows. If it is an ID, drop it from X or "
                "list the instruments and controls. Otherwise merge its rare categories."
            )
        skip = int(self.has_constant)
        self._levels[column] = (levels, skip)
        self.names += [f"{name}_{level}" for level in levels[skip:]]
        self.has_constant = True

    def transform(self, table: Table) -> Matrix:
        blocks: list[Any] = [np.ones((table.n_rows, int(self.intercept)))]
        for is_category, run in groupby(self._columns, key=self._levels.__contains__):
            if is_category:
                blocks += [self._indicators(table, column) for column in run]
            else:
                blocks += table.numbers(list(run))
        return Matrix.of(*blocks)

    def dense(self, table: Table) -> Array:
        """The design as one array, with NaN in each row that has a missing value."""
        out = self.transform(table).toarray()
        for mask in table.missing(self._columns).values():
            out[mask] = np.nan
        return out

    def knows(self, table: Table, columns: Sequence[int]) -> Array:
        """The rows whose categories in these columns were all seen."""
        out = np.ones(table.n_rows, dtype=bool)
        for column in set(columns) & set(self._levels):
            codes, levels = table.categories(column)
            out &= np.append(levels.isin(self._levels[column][0]), False)[codes]
        return out

    def _indicators(self, table: Table, column: int) -> Any:
        known, skip = self._levels[column]
        codes, levels = table.categories(column)
        mapped = np.append(known.get_indexer(levels), -1)[codes]
        unseen = (mapped < 0) & (codes >= 0)
        if unseen.any():
            raise ValueError(
                f"Column {table.names[column]!r} has categories that fit did not see: "
                f"{listing(list(levels[np.unique(codes[unseen])]))}. Drop those rows, or map "
                "them to a known category."
            )
        hit = mapped >= skip
        parts = (np.ones(hit.sum()), mapped[hit] - skip, np.r_[0, np.cumsum(hit)])
        return sparse.csr_array(parts, shape=(table.n_rows, len(known) - skip))


def control_basis(table: Table, controls: Sequence[int], weights: Array) -> Basis:
    """Least squares on an intercept and the controls."""
    return Basis(Encoder(table, controls, intercept=True).transform(table), weights)


def check_size(stage: str, n_rows: int, names: Sequence[str]) -> None:
    """Refuse a design that is too wide, before any matrix of its width is allocated."""
    if len(names) > MAX_COLUMNS:
        raise ValueError(
            f"The {stage} has {len(names):,} columns ({listing(names[-3:])} among them), over the "
            f"limit of {MAX_COLUMNS:,}. Drop columns or merge categories."
        )
    if len(names) >= n_rows:
        raise ValueError(
            f"The {stage} has {len(names):,} columns for {n_rows:,} sample(s), so it would fit "
            "every row exactly. Use fewer instruments and controls, or a penalised first stage "
            "such as LassoCV()."
        )


def report_redundant(names: Sequence[str]) -> None:
    if names:
        warn(
            f"Dropped {len(names)} redundant column(s), each a combination of earlier ones: "
            f"{listing(names)}. diagnostics_.dropped_columns lists them all.",
            DataWarning,
        )

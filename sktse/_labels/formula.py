"""A formula's terms, built once from the labels and once from their predictions."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._checks import listing
from .._columns import Table
from .._numerics import Array
from .guesses import Label
from .labelled_data import Paired


@dataclass(frozen=True)
class Formula:
    """`outcome ~ terms | absorbed effects`."""

    outcome: Any
    terms: Any
    absorb: list[str]

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            import formulaic
        except ImportError as error:
            raise ImportError("formula needs formulaic: pip install 'sktse[formula]'.") from error
        try:
            parsed: Any = formulaic.Formula(text)
            outcome, right = parsed.lhs, parsed.rhs
            terms, *rest = right if isinstance(right, tuple) else (right,)
            (_,), (effects,) = outcome, rest or [[]]
        except (
            formulaic.errors.FormulaicError,
            AttributeError,
            TypeError,
            ValueError,
            SyntaxError,
        ) as error:
            raise ValueError(
                f"formula must read 'y ~ terms' or 'y ~ terms | absorbed'; got {text!r}."
            ) from error
        return cls(outcome, terms, [str(term).strip("`") for term in effects if str(term) != "1"])

    @property
    def outcome_columns(self) -> list[str]:
        return sorted(map(str, self.outcome.required_variables))

    @property
    def columns(self) -> list[str]:
        return sorted({*self.outcome_columns, *map(str, self.terms.required_variables)})

    @property
    def has_intercept(self) -> bool:
        return any(str(term) == "1" for term in self.terms)

    def build(
        self, table: Table, labels: dict[str, Label], labelled: Array
    ) -> tuple[Paired, Paired, pd.DataFrame]:
        """The outcome, the terms that hold a label, and the others."""
        # In one frame, so that both get the same classes, knots and centres.
        rows, frame = np.r_[np.arange(len(labelled)), np.flatnonzero(labelled)], {}
        for name in self.columns:
            if name in labels:
                frame[name] = _stacked(labels[name], labelled)
            else:
                frame[name] = _column(table.select([table.names.index(name)]))[rows]
        outcome, terms = (
            _matrix(part, pd.DataFrame(frame), table, rows) for part in (self.outcome, self.terms)
        )
        moves = np.zeros(terms.shape[1], dtype=bool)
        for name, places in terms.model_spec.variable_indices.items():
            moves[places] |= name in labels
        fixed = pd.DataFrame(terms).loc[: len(labelled) - 1, ~moves]
        return (
            _paired(
                pd.DataFrame(outcome), labelled, any(n in labels for n in self.outcome_columns)
            ),
            _paired(pd.DataFrame(terms).loc[:, moves], labelled, True),
            fixed.drop(columns="Intercept", errors="ignore"),
        )


def _stacked(label: Label, labelled: Array) -> Any:
    values = np.vstack([label.predicted, label.true[labelled]])  # type: ignore[list-item]
    if label.levels is None:
        return values[:, 0]
    return pd.Categorical.from_codes(values.argmax(axis=1), label.levels)


def _column(column: Table) -> Any:
    if column.kind(0) == "number":
        return column.values(0)
    if column.kind(0) != "category":
        raise column.refuse(0)
    return pd.Categorical.from_codes(column.positions(0, levels := column.levels(0)), levels)


def _matrix(part: Any, frame: pd.DataFrame, table: Table, rows: Array) -> Any:
    with np.errstate(all="ignore"):
        matrix = part.get_model_matrix(frame, context={}, na_action="ignore")
    if (undefined := ~np.isfinite(matrix.to_numpy(dtype=float))).any():
        where = table.where(np.isin(np.arange(table.n_rows), rows[undefined.any(axis=1)]))
        raise ValueError(
            f"The formula's {listing(list(matrix.columns[undefined.any(axis=0)]))} is NaN or "
            f"infinite in {where}. It must be defined at the predictions as well as the labels."
        )
    return matrix


def _paired(matrix: pd.DataFrame, labelled: Array, is_predicted: bool) -> Paired:
    predicted, known = np.split(matrix.to_numpy(dtype=float), [len(labelled)])
    true = np.full(predicted.shape, np.nan)
    true[labelled] = known
    return Paired(list(map(str, matrix.columns)), true, predicted, is_predicted)

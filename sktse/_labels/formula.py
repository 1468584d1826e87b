"""A formula's terms, built once from the labels and once from their predictions."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from .._checks import listing
from .._columns import Table
from .._numerics import Array
from .guesses import Label
from .labelled_data import Paired

_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d]\w*)\b(?![(.]|=[^=])")


@dataclass(frozen=True)
class Formula:
    """`outcome ~ terms | absorbed effects`."""

    outcome: Any
    terms: Any
    absorb: list[str]
    known: list[str]  # X's columns

    @classmethod
    def parse(cls, text: str, known: list[str]) -> Self:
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
        absorb = [re.sub(r"^C\((.*)\)$", r"\1", str(term)).strip("`") for term in effects]
        return cls(outcome, terms, [name for name in absorb if name != "1"], known)

    @property
    def outcome_columns(self) -> list[str]:
        return sorted(self._columns_of(self.outcome))

    @property
    def columns(self) -> list[str]:
        return sorted(self._columns_of([*self.outcome, *self.terms]))

    def _columns_of(self, terms: Iterable[Any]) -> set[str]:
        """formulaic's own list leaves out what a transform with a state reads."""
        found = set()
        for factor in (factor for term in terms for factor in term.factors):
            if factor.eval_method.value == "lookup":
                found.add(factor.expr)
            elif factor.eval_method.value == "python":
                found |= {"".join(groups) for groups in _NAME.findall(factor.expr)} & set(
                    self.known
                )
        return found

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
                frame[name] = _stacked(
                    labels[name],
                    labelled,
                    bool(re.search(rf"\bC\(`?{re.escape(name)}\b", str(self.terms))),
                )
            else:
                frame[name] = _column(table.select([table.names.index(name)]))[rows]
        outcome, terms = (
            _matrix(part, pd.DataFrame(frame), table, rows) for part in (self.outcome, self.terms)
        )
        moves = np.zeros(terms.shape[1], dtype=bool)
        for term, places in terms.model_spec.term_indices.items():
            moves[places] = bool(self._columns_of([term]) & set(labels))
        fixed = pd.DataFrame(terms).loc[: len(labelled) - 1, ~moves]
        return (
            _paired(
                pd.DataFrame(outcome), labelled, any(n in labels for n in self.outcome_columns)
            ),
            _paired(pd.DataFrame(terms).loc[:, moves], labelled, True),
            fixed.drop(columns="Intercept", errors="ignore"),
        )


def _stacked(label: Label, labelled: Array, as_classes: bool) -> Any:
    """The predictions, then the labels. A category needs a class where a chance was predicted."""
    predicted, true = cast(Array, label.predicted), label.true[labelled]
    if label.levels is None:
        own = _as_classes(predicted[:, 0], true[:, 0]) if as_classes else predicted[:, 0]
        return np.r_[own, true[:, 0]]
    own = (
        _as_classes(predicted[:, 1], true[:, 1]) if true.shape[1] == 2 else predicted.argmax(axis=1)
    )
    return pd.Categorical.from_codes(np.r_[own, true.argmax(axis=1)].astype(int), label.levels)


def _as_classes(scores: Array, true: Array) -> Array:
    """The labels' values, in the order of the scores and in the labels' shares."""
    if np.isin(scores, true).all():
        return scores
    ranks = pd.Series(scores).rank(pct=True).to_numpy()
    return np.quantile(true, ranks, method="inverted_cdf")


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

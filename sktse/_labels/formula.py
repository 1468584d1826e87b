"""A formula's terms, built once from the labels and once from their predictions."""

from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from .._checks import listing
from .._columns import Gap, Table
from .._formula import (
    Category,
    FactorReader,
    IVFormula,
    Marked,
    Memory,
    Parsed,
    Plan,
    Product,
    Term,
    build,
    by_degree,
    column_code,
    fixed_parts,
    label,
    parse,
    reads,
)
from .._memory import COPIES
from .._numerics import Array
from .._warnings import collect_warnings
from .guesses import Label
from .labelled_data import Paired

_SPELLINGS = "'y ~ terms' or 'y ~ terms | absorbed'"


@dataclass(frozen=True, kw_only=True)
class Built:
    """A formula on the fit's rows."""

    formula: IVFormula
    table: Table  # with every term, at the labels
    outcome: Paired
    regressors: Paired  # the terms that hold a label
    observed: list[str]  # the others
    offsets: list[str]
    table_names: dict[str, str]


@dataclass(frozen=True)
class Formula:
    """`outcome ~ terms | absorbed effects`."""

    parsed: Parsed
    fixed_to_rows: tuple[str, ...] = ()  # factors that were made into columns of all X's rows

    @classmethod
    def parse(cls, text: str, known: list[str]) -> Self:
        if (parsed := parse(text, known, _SPELLINGS)).endogenous is not None:
            raise ValueError(
                f"formula must read {_SPELLINGS}; got {text!r}. For instruments, use "
                "SimulatedTwoStage."
            )
        return cls(parsed)

    @property
    def absorb(self) -> list[str]:
        return self.parsed.absorb

    @property
    def outcome_columns(self) -> list[str]:
        return sorted(reads(self.parsed.outcome))

    @property
    def columns(self) -> list[str]:
        return sorted(self.parsed.columns)

    def on_all_rows(self, table: Table, labels: list[str]) -> tuple[Self, Table, list[Gap]]:
        """What must be read before any row is dropped.

        Each factor that reads other rows, such as a lag, becomes a column of the table. The gaps
        are those of the parts that hold no label, which every row needs.
        """
        reader = FactorReader(table, Memory(), learns=True)
        parts = dict.fromkeys(
            part for code in self.parsed.codes for part in fixed_parts(code, labels)
        )
        gaps = reader.gaps(parts)
        codes = [
            code for code in self.parsed.codes if not _holds(labels, code) and not Marked.of(code)
        ]
        added: dict[str, Any] = {}
        for code in filter(reader.reads_other_rows, codes):
            found = reader.factor(code)
            if isinstance(found, Category):
                added[code] = pd.Categorical.from_codes(found.codes, found.labels)
            elif len(found.suffixes) == 1:
                added[code] = found.values[:, 0]

        def renamed(code: str) -> str:
            return column_code(label(code)) if code in added else code

        parsed = replace(
            self.parsed,
            outcome=renamed(self.parsed.outcome),
            exogenous=[tuple(map(renamed, term)) for term in self.parsed.exogenous],
            offsets=list(map(renamed, self.parsed.offsets)),
        )
        columns = {label(code): values for code, values in added.items()}
        return type(self)(parsed, tuple(columns)), table.with_columns(columns), gaps

    def build(
        self, table: Table, labels: dict[str, Label], labelled: Array, others: list[str]
    ) -> Built:
        """`others` are more columns for its table to keep."""
        parsed = self.parsed
        if odd := [label(code) for code in parsed.offsets if _holds(labels, code)]:
            raise ValueError(f"The formula's {odd[0]} holds a label. Take it off the outcome.")
        names = list(dict.fromkeys([*parsed.columns, *others]))
        frame = pd.DataFrame(table.with_names(names).raw()).set_axis(names, axis=1)
        terms = by_degree(parsed.exogenous)
        # A label's centre and scale are those of its true values, so these rows come first.
        true = frame.assign(**{name: _true(labels[name]) for name in labels})
        fixed = Plan(FactorReader(table.rebuilt(true), Memory(), learns=True))
        for code in self.parsed.codes:
            fixed.spans_constant(code)

        def may_be_sparse(code: str) -> bool:
            """A level with no labelled row needs a column of its own, to be left out."""
            if _holds(labels, code):
                return False
            codes = cast(Category, fixed.reader.factor(code)).codes
            return bool(np.bincount(codes, labelled).all())

        found = fixed.add_terms([t for t in terms if not _holds(labels, *t)], terms, may_be_sparse)
        for code in parsed.offsets:
            fixed.add_column(code)
        stacked = self._stacked(frame, labels, labelled, fixed.reader)
        with collect_warnings():  # of doubtful labels, which the rows above have reported
            moving, outcome, regressors = self._paired(stacked, labels, labelled, fixed)
        formula = IVFormula.of(fixed, parsed, [*moving.recipes, *fixed.recipes])
        whole = fixed.built(names).with_formula_names()
        observed = [name for made in found.values() for name in made]
        offsets = list(map(label, parsed.offsets))
        columns = list(map(whole.names.index, observed + offsets))
        whole.check_finite(columns)
        undefined = [j for j in whole.missing(columns) if whole.kind(j) == "number"]
        _check_defined({whole.names[j]: whole.values(j) for j in undefined}, table)
        return Built(
            formula=replace(formula, fixed_to_rows=[*self.fixed_to_rows, *formula.fixed_to_rows]),
            table=whole.with_columns(dict(zip(regressors.names, regressors.true.T, strict=True))),
            outcome=outcome,
            regressors=regressors,
            observed=observed,
            offsets=offsets,
            table_names=fixed.table_names | moving.table_names,
        )

    def _stacked(
        self, frame: pd.DataFrame, labels: dict[str, Label], labelled: Array, reader: FactorReader
    ) -> Table:
        """Every row at its predictions, then the labelled rows at their labels."""
        classes = {name for code in self.parsed.codes for name in reader.label_columns(code)}
        rows = np.r_[np.arange(len(labelled)), np.flatnonzero(labelled)]
        values = {name: _both(labels[name], labelled, name in classes) for name in labels}
        return Table.of(frame[self.parsed.columns].iloc[rows].assign(**values), True)

    def _paired(
        self, stacked: Table, labels: dict[str, Label], labelled: Array, fixed: Plan
    ) -> tuple[Plan, Paired, Paired]:
        """The plan of the terms that hold a label, the outcome, and those terms."""
        memory = fixed.reader.memory
        reader = FactorReader(stacked, memory, learns=True)
        for code in (code for code in self.parsed.codes if _holds(labels, code)):
            try:
                reader.factor(code)
            except ValueError:  # a spline's knots must span the predictions too
                for key in [
                    key for key in memory.transforms if key in code and _holds(labels, key)
                ]:
                    del memory.transforms[key]
        terms: list[Term] = by_degree(self.parsed.exogenous)
        # A factor that holds no label is evaluated here only if a term multiplies it by one.
        settled = {code: spans for code, spans in fixed.spans.items() if not _holds(labels, code)}
        moving = Plan(reader, spans=settled)
        with_labels = [term for term in terms if _holds(labels, *term)]
        found = moving.add_terms(with_labels, terms, lambda code: False)
        if odd := moving.reading_other_rows() or self._outcome_reading_other_rows(reader, labels):
            raise ValueError(
                f"The formula's {odd[0]!r} reads other rows, whose labels are not known. Use "
                "center(x) or scale(x)."
            )
        widest = max(moving, fixed, key=lambda plan: plan.n_values)
        widest.check_room(COPIES.labelled_term * moving.n_values + COPIES.labels * fixed.n_values)
        table = moving.built(self.parsed.columns)
        names = [name for each in found.values() for name in each]
        regressors = {name: table.values(table.names.index(name)) for name in names}
        piece = moving.piece(self.parsed.outcome)
        if piece.labels is None and len(piece.names) > 1:
            raise ValueError(f"The formula's outcome {piece.names[0]!r} must make one column.")
        outcome = build([Product([piece])], reader)
        is_predicted = _holds(labels, self.parsed.outcome)
        for values in () if is_predicted else outcome.values():
            stacked.beside(values, "y").check_finite([0])
        _check_defined(outcome | regressors, stacked)
        return moving, _pair(outcome, labelled, is_predicted), _pair(regressors, labelled, True)

    def _outcome_reading_other_rows(
        self, reader: FactorReader, labels: dict[str, Label]
    ) -> list[str]:
        code = self.parsed.outcome
        return [label(code)] * (_holds(labels, code) and reader.reads_other_rows(code))


def _holds(labels: Any, *codes: str) -> bool:
    return bool(set(reads(*codes)) & set(labels))


def _check_defined(columns: dict[str, Array], table: Table) -> None:
    for name, values in columns.items():
        if (undefined := ~np.isfinite(values)).any():
            raise ValueError(
                f"The formula's {listing([name])} is NaN or infinite in {table.where(undefined)}. "
                "It must be defined at the predictions as well as the labels."
            )


def _true(label: Label) -> Any:
    """Missing in an unlabelled row."""
    if label.levels is None:
        return label.true[:, 0]
    codes = np.where(np.isnan(label.true[:, 0]), -1, label.true.argmax(axis=1))
    return pd.Categorical.from_codes(codes, label.levels)


def _both(label: Label, labelled: Array, as_classes: bool) -> Any:
    """The predictions, then the labels. A category needs a class where a chance was predicted."""
    predicted = cast(Array, label.predicted)
    true = label.true[labelled]
    if label.levels is None:
        guess = _as_classes(predicted[:, 0], true[:, 0]) if as_classes else predicted[:, 0]
        return np.r_[guess, true[:, 0]]
    is_binary = true.shape[1] == 2
    guess = _as_classes(predicted[:, 1], true[:, 1]) if is_binary else predicted.argmax(axis=1)
    return pd.Categorical.from_codes(np.r_[guess, true.argmax(axis=1)].astype(int), label.levels)


def _as_classes(scores: Array, true: Array) -> Array:
    """The labels' values, in the order of the scores and in the labels' shares."""
    if np.isin(scores, true).all():
        return scores
    ranks = pd.Series(scores).rank(pct=True).to_numpy()
    return np.quantile(true, ranks, method="inverted_cdf")


def _pair(columns: dict[str, Array], labelled: Array, is_predicted: bool) -> Paired:
    both = np.column_stack([np.empty((len(labelled) + labelled.sum(), 0)), *columns.values()])
    predicted, known = np.split(both, [len(labelled)])
    true = np.full(predicted.shape, np.nan)
    true[labelled] = known
    return Paired(list(columns), true, predicted, is_predicted)

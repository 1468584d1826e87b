"""A two-stage model's formula, as columns of X and their roles."""

import re
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._checks import listing
from .._columns import Table, find_columns
from .._storage import record
from .._warnings import DataWarning, warn
from .building import Builder, levels_of, stand_in_column
from .syntax import STAND_IN, Parsed, parse

_PARTS = ("generated", "controls", "instruments")


@record("formula")
@dataclass(frozen=True)
class IVFormula:
    """A column that is a term by itself is not copied, and a category stays sparse."""

    builder: Builder
    levels: dict[str, pd.Index] = field(default_factory=dict)  # by stand-in
    roles: dict[str, list[str]] = field(default_factory=dict)  # the columns of each of `_PARTS`
    fixed_to_rows: list[str] = field(default_factory=list)  # terms that read other rows

    @classmethod
    def learn(cls, text: Any, table: Table) -> tuple[Self, Table]:
        """And the table with its terms, which lead in the formula's order."""
        parsed = parse(text, table.names)
        if not parsed.endogenous:
            raise ValueError(
                f"formula needs a first stage, as in 'y ~ controls | d ~ z' or "
                f"'y ~ controls + [d ~ z]'; got {text!r}. For OLS, use statsmodels or pyfixest."
            )
        self, table = cls(Builder(parsed)), find_columns(table, {"formula": parsed.columns})[0]
        made = {part: self._columns(table, part) for part in _PARTS}
        self.outcome(table)  # so that its levels and centres are learnt too
        self.roles.update({part: list(columns) for part, columns in made.items()})
        self._check_endogenous()
        table = table.with_columns(_derived(made))
        origins = {f"C({name})": name for name in parsed.columns}
        table = table.with_codings({}, origins)
        order = [*(name for part in _PARTS for name in made[part]), *table.names]
        return self, table.with_names(list(dict.fromkeys(order))).with_formula_names()

    @property
    def parsed(self) -> Parsed:
        return self.builder.parsed

    def regressors(self) -> dict[str, pd.Index | None]:
        """The columns that the second stage's terms read, with the levels of any category."""
        read = self.parsed.reads(f"{self.parsed.endogenous} {self.parsed.exogenous}")
        known = {name: self.levels[key] for key, name in read.items() if key in self.levels}
        return dict.fromkeys(read.values()) | known

    def endogenous_columns(self) -> list[str]:
        return list(self.parsed.reads(self.parsed.endogenous).values())

    def derive(self, table: Table) -> Table:
        """New rows with its terms. A part whose columns are absent may not be needed."""
        if self.fixed_to_rows:
            raise ValueError(
                f"The formula's {listing(self.fixed_to_rows)} reads other rows, so it would mean "
                "something else here than in the fit. Use center(x) or scale(x), which are "
                "remembered, or compute the term as a column of X."
            )
        table = table.with_names(list(dict.fromkeys([*table.names, *self.parsed.columns])))
        parts = [
            p for p in _PARTS if all(map(table.has, self.parsed.reads(self._text(p)).values()))
        ]
        return table.with_columns(_derived({part: self._columns(table, part) for part in parts}))

    def outcome(self, table: Table) -> pd.Series:
        (term,), name = self.parsed.terms(self.parsed.outcome), self.parsed.outcome_name
        if STAND_IN.fullmatch(str(term)):
            return table.with_names([name]).raw().iloc[:, 0]
        names = list(self.parsed.reads(term).values())
        found = replace(self, fixed_to_rows=[])._evaluate(table.with_names(names), [term], [term])
        if len(found[term]) != 1:
            raise ValueError(f"The formula's outcome {name!r} must make one column.")
        return pd.Series(*found[term].values(), table.index, name=name)

    def _text(self, part: str) -> str:
        parsed = self.parsed
        own = {"generated": parsed.endogenous, "instruments": parsed.instruments}
        return own.get(part, parsed.exogenous)

    def _columns(self, table: Table, part: str) -> dict[str, Any]:
        """By name, with None for one that the table has already."""
        context = self.parsed.terms(self.parsed.exogenous)
        terms = [term for term in self.parsed.terms(self._text(part)) if str(term) != "1"]
        if part == "instruments":  # R's ivreg repeats the controls there
            terms = [term for term in terms if term not in context]
        whole = [term for term in terms if not _alone(term)]
        factors = {factor for term in whole for factor in term.factors}
        needed = [t for t in [*context, *terms] if str(t) == "1" or factors & set(t.factors)]
        built = self._evaluate(table, list(dict.fromkeys(needed)), whole) if whole else {}
        out: dict[str, Any] = {}
        for term in terms:
            name, column = self.parsed.restored(term), self.parsed.reads(term)
            if term in built:
                out |= built[term]
            elif name in column.values():
                out[name] = None
            else:
                j = table.names.index(next(iter(column.values())))
                out[name] = pd.Categorical.from_codes(*table.categories(j))
        return out

    def _evaluate(self, table: Table, terms: list[Any], wanted: list[Any]) -> dict[Any, Any]:
        read = self.parsed.reads(" ".join(map(str, terms)))
        if is_learning := not self.roles:
            each = {key: levels_of(table, name, key) for key, name in read.items()}
            self.levels.update({key: own for key, own in each.items() if own is not None})
        columns = {k: stand_in_column(table, name, self.levels.get(k)) for k, name in read.items()}
        frame, out = pd.DataFrame(columns, range(table.n_rows)), {}
        gaps = frame.isna()
        # formulaic would warn of a missing category, whose rows are blanked below.
        frame = frame.fillna({key: self.levels[key][0] for key in read if key in self.levels})
        built = self.builder.build(terms, frame)
        if is_learning:
            found = self.builder.reading_other_rows(terms, frame, built)
            self.fixed_to_rows.extend(self.parsed.restored(t) for t in found if t in wanted)
        for term, values in zip(terms, built, strict=True):
            if term in wanted:
                # Where it is undefined, it is refused in a row that is used, and not dropped.
                missing = gaps[list(self.parsed.reads(term))].any(axis=1).to_numpy()
                out[term] = {
                    name: np.where(missing, np.nan, np.where(np.isnan(own), np.inf, own))
                    for name, own in values.items()
                }
        return out

    def _check_endogenous(self) -> None:
        if not self.roles["generated"]:
            raise ValueError("formula names no endogenous term before its second '~'.")
        parsed = self.parsed
        if twice := set(self.roles["generated"]) & set(parsed.reads(parsed.exogenous).values()):
            if twice & set(self.roles["controls"]):
                raise ValueError(
                    f"formula has {listing(sorted(twice))} as both endogenous and a control. List "
                    "it only before the second '~'."
                )
            warn(
                f"A control in the formula is made from {listing(sorted(twice))}, which is "
                "endogenous, so that control is too. Move it beside the endogenous terms, with an "
                "instrument of its own, as in 'd + d:w ~ z + z:w'.",
                DataWarning,
            )


def _alone(term: Any) -> bool:
    """Whether it is one column, as it is or as categories."""
    return bool(STAND_IN.fullmatch(re.sub(r"^C\((.*)\)$", r"\1", str(term))))


def _derived(made: dict[str, dict[str, Any]]) -> dict[str, Any]:
    return {k: v for columns in made.values() for k, v in columns.items() if v is not None}

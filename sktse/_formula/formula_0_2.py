"""Formulas that release 0.2 stored. They make their columns as it did, so that they predict alike.

Its terms are formulaic's own, over stand-ins for the columns. Nothing here learns.
"""

import copy
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._columns import Encoder, Table
from .._storage import record
from .grammar import import_formulaic
from .recipes import refuse_other_rows

_STAND_IN = re.compile(r"_sktse_([vc])(\d+)_")  # a column's values, or its values as categories


@record("parsed formula")
@dataclass(frozen=True)
class _Parts:
    columns: list[str]  # by their stand-ins' numbers
    outcome: str
    exogenous: str
    endogenous: str
    instruments: str
    absorb: list[str]

    def reads(self, part: Any) -> dict[str, str]:
        """The column behind each stand-in."""
        return {found[0]: self.columns[int(found[2])] for found in _STAND_IN.finditer(str(part))}

    def restored(self, text: Any) -> str:
        """With the columns' own names, in backticks where an expression needs them."""

        def name(found: re.Match[str]) -> str:
            own = self.columns[int(found[2])]
            before = found.string[: found.start()]
            is_inside = before.count("(") > before.count(")")
            return f"`{own}`" if is_inside and not own.replace(".", "_").isidentifier() else own

        return _STAND_IN.sub(name, str(text))


@record("formula builder")
@dataclass(frozen=True)
class _State:
    parts: _Parts
    transforms: dict[str, Any]
    categories: dict[str, list[Any]]

    def matrix(self, terms: list[Any], frame: pd.DataFrame) -> Any:
        formulaic = import_formulaic()
        kind = formulaic.parser.types.Factor.Kind.CATEGORICAL
        spec = formulaic.ModelSpec(
            formula=formulaic.Formula(terms, _ordering="none"),
            na_action="ignore",
            transform_state=copy.deepcopy(self.transforms),
            encoder_state={k: (kind, {"categories": v}) for k, v in self.categories.items()},
        )
        try:
            with np.errstate(all="ignore"):
                return spec.get_model_matrix(frame, context={"i": _indicators})
        except (formulaic.errors.FormulaicError, TypeError, ValueError) as error:
            raise ValueError(f"formula cannot be evaluated. {self.parts.restored(error)}") from None


@record("formula")
@dataclass(frozen=True)
class StoredFormula:
    """It answers as `IVFormula` does."""

    state: _State
    levels: dict[str, pd.Index]  # by stand-in
    roles: dict[str, list[str]]
    fixed_to_rows: list[str]

    @property
    def regressors(self) -> dict[str, pd.Index | None]:
        parts = self.state.parts
        read = parts.reads(f"{parts.endogenous} {parts.exogenous}")
        known = {name: self.levels[key] for key, name in read.items() if key in self.levels}
        return dict.fromkeys(read.values()) | known

    @property
    def endogenous_columns(self) -> list[str]:
        return list(self.state.parts.reads(self.state.parts.endogenous).values())

    def derive(self, table: Table, changed: str | None = None) -> Table:
        refuse_other_rows(self.fixed_to_rows)
        parts = self.state.parts
        table = table.with_names(list(dict.fromkeys([*table.names, *parts.columns])))
        made: dict[str, Any] = {}
        for text in (parts.endogenous, parts.exogenous, parts.instruments):
            if all(map(table.has, parts.reads(text).values())):
                made |= self._columns(table, text)
        return table.with_columns(made)

    def outcome(self, table: Table) -> pd.Series:
        (term,) = _terms(self.state.parts.outcome)
        name = self.state.parts.restored(term)
        if _STAND_IN.fullmatch(str(term)):
            return table.with_names([name]).raw().iloc[:, 0]
        own = table.with_names(list(self.state.parts.reads(term).values()))
        return pd.Series(*self._evaluate(own, [term], [term]).values(), table.index, name=name)

    def _columns(self, table: Table, text: str) -> dict[str, Any]:
        parts = self.state.parts
        context = _terms(parts.exogenous)
        terms = [term for term in _terms(text) if str(term) != "1"]
        if text != parts.exogenous:
            terms = [term for term in terms if term not in context]
        whole = [t for t in terms if not _STAND_IN.fullmatch(re.sub(r"^C\((.*)\)$", r"\1", str(t)))]
        factors = {factor for term in whole for factor in term.factors}
        needed = [t for t in [*context, *terms] if str(t) == "1" or factors & set(t.factors)]
        out = self._evaluate(table, list(dict.fromkeys(needed)), whole) if whole else {}
        for term in terms:
            if term not in whole and str(term).startswith("C("):
                (column,) = parts.reads(term).values()
                codes, levels = table.categories(table.names.index(column))
                out[parts.restored(term)] = pd.Categorical.from_codes(codes, levels)
        return out

    def _evaluate(self, table: Table, terms: list[Any], wanted: list[Any]) -> dict[str, Any]:
        parts = self.state.parts
        read = parts.reads(" ".join(map(str, terms)))
        columns = {key: self._column(table, key, name) for key, name in read.items()}
        frame = pd.DataFrame(columns, range(table.n_rows))
        gaps = frame.isna()
        # formulaic would warn of a missing category, whose rows are blanked below.
        filled = frame.fillna({key: self.levels[key][0] for key in read if key in self.levels})
        matrix = self.state.matrix(terms, filled)
        named = pd.DataFrame(matrix).rename(columns=parts.restored).astype(float)
        out = {}
        for term in wanted:
            missing = gaps[list(parts.reads(term))].any(axis=1).to_numpy()
            for name, own in named.iloc[:, matrix.model_spec.term_indices.get(term, [])].items():
                out[name] = np.where(missing, np.nan, np.where(np.isnan(own), np.inf, own))
        return out

    def _column(self, table: Table, key: str, name: str) -> Any:
        j = table.names.index(name)
        if (levels := self.levels.get(key)) is None:
            return table.values(j)
        return pd.Categorical.from_codes(Encoder([], [j], {j: (levels, 0)}).codes(table, j), levels)


def _terms(text: str) -> list[Any]:
    return list(import_formulaic().Formula(text))


def _indicators(groups: pd.Series, by: Any = None, ref: Any = None) -> dict[Any, Any]:
    levels = list(groups.cat.categories)
    left_out = levels[0] if ref is None and by is None else ref
    factor = 1.0 if by is None else by.astype(float)
    return {str(level): (groups == level) * factor for level in levels if level != left_out}

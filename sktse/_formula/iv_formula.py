"""A fitted formula, which makes its terms and its outcome in new rows."""

from dataclasses import dataclass

import pandas as pd

from .._columns import Table
from .._storage import record
from .evaluation import CannotEvaluate
from .expressions import column_of, label, reads, tree
from .factor_reader import FactorReader, Memory
from .factors import Category
from .recipes import Recipe, build, check_size, refuse_other_rows
from .syntax import Parsed
from .term_columns import Plan


@record("terms of a formula")
@dataclass(frozen=True)
class IVFormula:
    """What makes a fitted formula's columns in new rows."""

    memory: Memory
    recipes: list[Recipe]
    outcome_code: str
    regressors: dict[str, pd.Index | None]  # the second stage's columns of X, with any levels
    endogenous_columns: list[str]
    fixed_to_rows: list[str]  # factors that read other rows

    @classmethod
    def of(cls, plan: Plan, parsed: Parsed, recipes: list[Recipe]) -> "IVFormula":
        endogenous = [code for term in parsed.endogenous or [] for code in term]
        exogenous = [code for term in parsed.exogenous for code in term]
        return cls(
            plan.reader.memory,
            recipes,
            parsed.outcome,
            regressors=plan.variables([*endogenous, *exogenous, *parsed.offsets]),
            endogenous_columns=reads(*endogenous),
            fixed_to_rows=plan.reading_other_rows(),
        )

    def derive(self, table: Table, changed: str | None = None) -> Table:
        """New rows with its terms. If the table has them, only those of a `changed` column."""
        refuse_other_rows(self.fixed_to_rows)
        recipes = [own for own in self.recipes if changed is None or changed in reads(*own.codes)]
        if not recipes:
            return table
        check_size(recipes, table.n_rows)
        columns = reads(*(code for recipe in recipes for code in recipe.codes))
        if absent := [name for name in columns if name not in table.names]:
            table = table.with_names([*table.names, *absent])
        return table.with_columns(build(recipes, FactorReader(table, self.memory)))

    def outcome(self, table: Table) -> pd.Series:
        own = table.with_names(reads(self.outcome_code))
        return outcome_values(FactorReader(own, self.memory), self.outcome_code)


def outcome_values(reader: FactorReader, code: str) -> pd.Series:
    table = reader.table
    if (name := column_of(tree(code))) is not None:
        return table.with_names([name]).raw().iloc[:, 0]
    if not reads(code):
        raise CannotEvaluate(code, "the outcome must be made of X's columns.")
    found = reader.factor(code)
    if isinstance(found, Category) and found.slope is None:
        values = pd.Categorical.from_codes(found.codes, found.labels)
    elif not isinstance(found, Category) and len(found.suffixes) == 1:
        values = found.values[:, 0]
    else:
        raise ValueError(f"The formula's outcome {label(code)!r} must make one column.")
    return pd.Series(values, table.index, name=label(code))

"""A two-stage model's formula, as columns of X and their roles."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from .._checks import listing
from .._columns import Table, find_columns
from .._storage import record
from .._warnings import DataWarning, warn
from .categories import Marked
from .evaluation import CannotEvaluate
from .expressions import column_of, label, reads, reads_in_own_row, tree
from .factor_reader import FactorReader, Memory
from .factors import Category
from .grammar import INTERCEPT, Term, by_degree, is_among, term_label
from .recipes import Recipe, build, check_size, refuse_other_rows
from .syntax import Parsed, parse_side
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
        table = table.with_names(list(dict.fromkeys([*table.names, *columns])))
        return table.with_columns(build(recipes, FactorReader(table, self.memory)))

    def outcome(self, table: Table) -> pd.Series:
        own = table.with_names(reads(self.outcome_code))
        return outcome_values(FactorReader(own, self.memory), self.outcome_code)


@dataclass(frozen=True, kw_only=True)
class Reading:
    """A formula on the fit's rows."""

    formula: IVFormula
    table: Table  # with its terms, which lead in the formula's order
    roles: dict[str, list[str]]
    y: pd.Series
    has_intercept: bool
    has_constant_instrument: bool
    table_names: dict[str, str]  # where pyfixest's names differ


def read_formula(
    parsed: Parsed,
    table: Table,
    *,
    second_stage_only: Sequence[str],
    in_use: Collection[str],
    as_typed: bool,
    copies: float,
) -> Reading:
    """`in_use` are columns with other roles. The generated terms may stay in order `as_typed`.

    The fit will hold so many `copies` of the dense terms at once.
    """
    table = find_columns(table, {"formula": [*parsed.columns, *parsed.absorbed_columns]})[0]
    reader = FactorReader(table, Memory(), learns=True)
    parsed = _separated(parsed)
    endogenous = parsed.endogenous or []
    exogenous = by_degree(parsed.exogenous)
    instruments = by_degree(parsed.instruments)
    plan = Plan(reader)
    controls = plan.add_terms(exogenous, exogenous, lambda code: True)
    own = _second_stage_only(second_stage_only, controls, table.names)
    shared = [term for term in exogenous if not own & set(controls.get(term, ()))]
    generated = plan.add_terms(
        by_degree(endogenous),
        [*exogenous, *by_degree(endogenous)],
        lambda code: (code,) in exogenous or _is_plain(code),
    )
    excluded = plan.add_terms(instruments, [*shared, *filter(None, instruments)], lambda code: True)
    for code in parsed.offsets:
        plan.add_column(code)
    control_names = [name for names in controls.values() for name in names]
    roles = {
        "generated": [n for t in (endogenous if as_typed else generated) for n in generated[t]],
        "controls": [name for name in control_names if name not in own],
        "second_stage_only": [name for name in control_names if name in own],
        "instruments": [name for names in excluded.values() for name in names],
        "offset": list(map(label, parsed.offsets)),
    }
    y = outcome_values(reader, parsed.outcome)
    plan.check_room(copies * plan.n_values)
    built = plan.built({*parsed.columns, *parsed.absorbed_columns, *in_use})
    order = [*roles["generated"], *control_names, *roles["instruments"], *built.names]
    return Reading(
        formula=IVFormula.of(plan, parsed, plan.recipes),
        table=built.with_names(list(dict.fromkeys(order))).with_formula_names(),
        roles=roles,
        y=y,
        has_intercept=parsed.has_intercept,
        has_constant_instrument=INTERCEPT in parsed.instruments,
        table_names=plan.table_names,
    )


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


def _is_plain(code: str) -> bool:
    """A plug-in reads a generated category's levels as they are, the first being the base."""
    marked = Marked.of(code)
    return marked is None or (marked.function == "C" and len(marked.arguments) == 1)


def _separated(parsed: Parsed) -> Parsed:
    """With each term in one role.

    A term that instruments itself is a control, as x is in `d*x ~ z*x`. R's ivreg repeats the
    controls among the instruments.
    """
    if parsed.endogenous is None:
        return parsed
    if INTERCEPT in parsed.endogenous and not parsed.has_intercept:
        raise ValueError("formula has the intercept as endogenous. Put the 1 among the controls.")
    listed = [term for term in parsed.endogenous if term]
    endogenous = [term for term in listed if not is_among(term, parsed.instruments)]
    moved = [t for t in listed if t not in endogenous and not is_among(t, parsed.exogenous)]
    exogenous = [*parsed.exogenous, *moved]
    instruments = [term for term in parsed.instruments if not is_among(term, exogenous)]
    if not endogenous:
        raise ValueError(
            "formula names no endogenous term before its second '~', but for any that is its own "
            "instrument."
        )
    if twice := [term_label(term) for term in endogenous if is_among(term, exogenous)]:
        raise ValueError(
            f"formula has {listing(twice)} as both endogenous and a control. List it only before "
            "the second '~'."
        )
    _warn_of_endogenous(endogenous, {"control": exogenous, "instrument": instruments})
    return replace(parsed, endogenous=endogenous, exogenous=exogenous, instruments=instruments)


def _warn_of_endogenous(endogenous: list[Term], exogenous: dict[str, list[Term]]) -> None:
    """An endogenous term has a column that makes it so, which no exogenous term may hold.

    In `d:w ~ z:w` that is d. A lag of it is another row's value, and may well be exogenous.
    """
    others = [
        (role, term, reads_in_own_row(*term)) for role in exogenous for term in exogenous[role]
    ]
    held = {name for _, _, columns in others for name in columns}
    for columns in (reads_in_own_row(*term) for term in by_degree(endogenous)):
        if columns and columns <= held:
            # A column that is a term by itself is the least likely to be the endogenous one.
            suspects = columns - {name for _, _, own in others if len(own) == 1 for name in own}
            suspects = suspects or columns
            role, term = next((role, term) for role, term, own in others if own & suspects)
            warn(
                f"The formula's {role} {term_label(term)!r} is made from "
                f"{listing(sorted(suspects & reads_in_own_row(*term)))}, which is endogenous, so "
                f"that {role} is too. Leave it out, or move it beside the endogenous terms, with "
                "an instrument of its own, as in 'd + d:w ~ z + z:w'.",
                DataWarning,
            )
            return


def _second_stage_only(
    given: Sequence[str], controls: dict[Term, list[str]], known: list[str]
) -> set[str]:
    """The columns that it names, by their own names or as their terms were typed."""
    every = [name for names in controls.values() for name in names]
    by_factors = {frozenset(term): names for term, names in controls.items()}
    out = set()
    for text in given:
        if text in every:
            out.add(text)
            continue
        try:
            terms = [frozenset(term) for term in parse_side(text, known) or () if term]
        except ValueError:
            terms = []
        if not terms or not set(terms) <= set(by_factors):
            raise ValueError(
                f"second_stage_only names {text!r}, not among the formula's controls: "
                f"{listing(list(map(term_label, controls)))}."
            )
        out.update(name for term in terms for name in by_factors[term])
    return out

"""A two-stage model's formula, as columns of X and their roles."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from .._checks import listing
from .._columns import Table, find_columns, without_gaps
from .._numerics import Array
from .categories import Marked
from .endogeneity import warn_of_endogenous
from .expressions import column_code, label
from .factor_reader import FactorReader, Memory
from .grammar import INTERCEPT, Term, by_degree, is_among, term_label
from .iv_formula import IVFormula, outcome_values
from .syntax import Parsed, parse_side
from .term_columns import Plan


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
    rows: Array,
    drops_gaps: bool,
) -> Reading:
    """`in_use` are columns with other roles. The generated terms may stay in order `as_typed`.

    The fit will hold so many `copies` of the dense terms at once. It may use only these `rows`,
    and if it `drops_gaps`, only those in which the formula is complete.
    """
    table = find_columns(table, {"formula": [*parsed.columns, *parsed.absorbed_columns]})[0]
    reader = FactorReader(table, Memory(), learns=True)
    parsed = _separated(parsed)
    endogenous = parsed.endogenous or []
    exogenous = by_degree(parsed.exogenous)
    instruments = by_degree(parsed.instruments)
    if drops_gaps:
        needed = {*parsed.codes, *map(column_code, parsed.absorbed_columns)}
        rows = without_gaps(rows, reader.gaps(needed))
    plan = Plan(reader, rows)

    def may_be_sparse(code: str) -> bool:
        """A level that is picked by name needs a column of its own."""
        return not any(name.startswith(f"{label(code)}[") for name in second_stage_only)

    controls = plan.add_terms(exogenous, exogenous, may_be_sparse)
    own = _second_stage_only(second_stage_only, controls, table.names)
    shared = [term for term in exogenous if not own & set(controls.get(term, ()))]
    generated = plan.add_terms(
        by_degree(endogenous),
        [*exogenous, *by_degree(endogenous)],
        lambda code: (code,) in exogenous or _is_plain(code, parsed.has_intercept),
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


def _is_plain(code: str, has_intercept: bool) -> bool:
    """Whether a generated category has each level but the first, as a plug-in takes it to."""
    if (marked := Marked.of(code)) is None:
        return True
    return len(marked.arguments) == 1 and (marked.function == "C" or has_intercept)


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
    warn_of_endogenous(endogenous, {"control": exogenous, "instrument": instruments})
    return replace(parsed, endogenous=endogenous, exogenous=exogenous, instruments=instruments)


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

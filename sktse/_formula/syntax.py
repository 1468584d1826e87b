"""A formula's parts, in fixest's spelling or in linearmodels'."""

import ast
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from .._warnings import DataWarning, warn
from .expressions import column_of, label, read_expression, reads, tree
from .grammar import (
    INTERCEPT,
    Term,
    import_formulaic,
    is_offset,
    is_sum_of_terms,
    read_outcome,
    read_terms,
    split_offsets,
)
from .lexemes import Lexeme, Lexemes, keeping_backticks, scan, spelt, split

_SPELLINGS = "'y ~ controls | absorbed | d ~ z' or 'y ~ controls + [d ~ z]'"


@dataclass(frozen=True, kw_only=True)
class Parsed:
    """Terms are in the order typed. The intercept is among them, where there is one."""

    outcome: str
    exogenous: list[Term]
    offsets: list[str]
    endogenous: list[Term] | None  # None if there is no first stage
    instruments: list[Term]
    absorb: list[str]  # as the parameter takes them
    absorbed_columns: list[str]

    @property
    def has_intercept(self) -> bool:
        return INTERCEPT in self.exogenous

    @property
    def outcome_name(self) -> str:
        return label(self.outcome)

    @property
    def codes(self) -> list[str]:
        """Of the outcome, the terms' factors and the offsets, each once."""
        terms = [*self.exogenous, *(self.endogenous or ()), *self.instruments]
        factors = [code for term in terms for code in term]
        return list(dict.fromkeys([self.outcome, *factors, *self.offsets]))

    @property
    def columns(self) -> list[str]:
        return reads(*self.codes)


def parse(formula: Any, known: Collection[str], spellings: str = _SPELLINGS) -> Parsed:
    """`known` are X's columns. A name that is not is left for the caller to refuse."""
    import_formulaic()
    wrong = ValueError(f"formula must read {spellings}; got {formula!r}.")
    if not isinstance(formula, str):
        raise wrong
    main, *others = split(scan(formula), "|")
    sides = split(main, "~")
    if len(sides) != 2 or not sides[0] or not all(others):
        raise wrong
    outcome, right = sides
    stages = [split(part, "~") for part in others if _has_tilde(part)]
    absorbed = [part for part in others if not _has_tilde(part)]
    for j in [j for j, own in enumerate(right) if own.kind == "[" and _has_tilde(own.parts)][::-1]:
        is_added = j == 0 or right[j - 1].is_operator("+")
        if not is_added or not all(own.is_operator("+", "-") for own in right[j + 1 : j + 2]):
            raise wrong
        stages.append(split(right[j].parts, "~"))
        del right[max(j - 1, 0) : j + 1]
    if stages[1:] or absorbed[1:] or any(len(pair) != 2 or not all(pair) for pair in stages):
        raise wrong

    exogenous, offsets = split_offsets(read_terms(right, known, intercept=True))
    first_stage = [read_terms(side, known, intercept=False) for pair in stages for side in pair]
    if any(is_offset(term) for terms in first_stage for term in terms):
        raise ValueError("offset(...) is a term of the second stage. Move it among the controls.")
    effects = _absorbed(absorbed[0], known) if absorbed else []
    if is_sum_of_terms(outcome):
        warn(
            f"The formula's outcome is the sum {spelt(outcome)}, where pyfixest would fit several "
            "outcomes. Put it in parentheses if you mean the sum, or else fit each on its own.",
            DataWarning,
        )
    return Parsed(
        outcome=read_outcome(outcome, known),
        exogenous=exogenous,
        offsets=offsets,
        endogenous=first_stage[0] if first_stage else None,
        instruments=first_stage[1] if first_stage else [],
        absorb=["^".join(columns) for columns in effects],
        absorbed_columns=[name for columns in effects for name in columns],
    )


def parse_side(
    text: Any, known: Collection[str], keeps_backticks: bool = False
) -> list[Term] | None:
    """The terms of a formula's right side, intercept included. None if it is something else."""
    if not isinstance(text, str):
        return None
    lexemes = keeping_backticks(scan(text)) if keeps_backticks else scan(text)
    if len(split(lexemes, "~", "|")) > 1:
        return None
    return read_terms(lexemes, known, intercept=True)


def _has_tilde(lexemes: Lexemes) -> bool:
    return any(lexeme.is_operator("~") for lexeme in lexemes)


def _absorbed(lexemes: Lexemes, known: Collection[str]) -> list[list[str]]:
    """The columns of each effect."""
    out = []
    for effect in split(lexemes, "+"):
        if spelt(effect) in ("0", "1"):
            continue
        names = [_labelling_column(piece, known) for piece in split(effect, "^", "**", ":")]
        if None in names:
            raise ValueError(
                f"formula can absorb columns and their cells, such as 'state^year', but not "
                f"{spelt(effect)!r}. Put that among the controls, or make it a column of X."
            )
        out.append([name for name in names if name is not None])
    return out


def _labelling_column(lexemes: list[Lexeme], known: Collection[str]) -> str | None:
    match node := tree(read_expression(lexemes, known)):
        case ast.Call(ast.Name("C" | "i"), [inner], []):
            return column_of(inner)
    return column_of(node)

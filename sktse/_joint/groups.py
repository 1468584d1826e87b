"""The groups of `JointFit`'s `by`, and the terms whose meaning differs between them."""

import re
from typing import Any

import numpy as np

from .._checks import listing
from .._columns import Columns, Table, find_columns, take_rows
from .._formula import IVFormula, label
from .._numerics import Array
from .._pipeline import Predictor, variables


def find_groups(table: Table, by: Columns, drops_gaps: bool) -> dict[str, Array | None]:
    """The positions of each group's rows, by its name. None stands for all."""
    if by is None:
        return {"": None}
    table, found = find_columns(table, {"by": by})
    if not found["by"]:
        raise ValueError("by must name at least one column of X.")
    names = [table.names[j] for j in found["by"]]
    codes, levels = zip(*map(table.categories, found["by"]), strict=True)
    is_known = np.min(codes, axis=0) >= 0
    if not (is_known.any() if drops_gaps else is_known.all()):
        raise ValueError(
            f"by={listing(names)} is missing in {table.where(~is_known)}. Fill it in, or give the "
            "estimators missing='drop' to leave such rows out."
        )
    known = np.flatnonzero(is_known)
    cells, of_row = np.unique(np.transpose(codes)[known], axis=0, return_inverse=True)
    order = np.argsort(of_row.ravel(), kind="stable")
    each = np.split(known[order], np.cumsum(np.bincount(of_row.ravel()))[:-1])

    def cell_name(cell: Array) -> str:
        parts = zip(names, levels, cell, strict=True)
        return ", ".join(f"{name}={_level_name(labels[code])}" for name, labels, code in parts)

    return {cell_name(cell): rows for cell, rows in zip(cells, each, strict=True)}


def _level_name(level: Any) -> str:
    """A gap makes a column of integers one of floats, which should not change the names."""
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def rows_of_group(table: Table, by: Columns, rows: Array, has_formula: bool) -> Any:
    """A column of `by` is constant here. As a category it adds no term, whatever its role."""
    data = take_rows(table.source, rows)
    if table.labels is None or has_formula:
        return data
    _, found = find_columns(table, {"by": by})
    labels = [table.labels[j] for j in found["by"] if j < len(table.labels)]
    return data.astype(dict.fromkeys(labels, "category"))


def unlike_terms(fits: list[tuple[Predictor, list[str], list[str]]]) -> dict[str, str]:
    """Of one model's terms, those that its groups learn a meaning for, each with the reason.

    For each group, it takes the predictor, the names of its table's columns, and its terms.
    """
    terms = list(dict.fromkeys(term for *_, terms in fits for term in terms))
    found: dict[str, str] = {}
    bases: dict[str, set[str]] = {}
    indicators: dict[str, set[str]] = {}
    for predictor, columns, group_terms in fits:
        if isinstance(predictor.formula, IVFormula):
            found |= _computed_terms(predictor.formula, terms)
        for name, levels in variables(predictor, columns).items():
            if levels is not None and len(levels):
                indicators.setdefault(name, set()).update(f"{name}_{level}" for level in levels)
                if not _has_term(name, levels[0], group_terms):
                    bases.setdefault(name, set()).add(str(levels[0]))
    for name, levels in bases.items():
        if len(levels) > 1:
            held = [term for term in terms if _mentions(term, name) or term in indicators[name]]
            reason = (
                f"the base level of {name!r} differs ({listing(sorted(levels))}). Choose one that "
                "every group has"
            )
            found |= dict.fromkeys(_with_lower_terms(held, terms), reason)
    return found


def _computed_terms(formula: IVFormula, terms: list[str]) -> dict[str, str]:
    """Those that a factor such as `scale(x)` or `x - x.mean()` changes."""
    found: dict[str, str] = {}
    for name in [*map(label, formula.memory.transforms), *formula.fixed_to_rows]:
        only_shifts = name.startswith("center(")
        moved = _with_lower_terms([term for term in terms if name in term], terms)
        if name in (outcome := label(formula.outcome_code)):
            moved += ["intercept"] if only_shifts and name == outcome else terms
        reason = f"{name} is computed within each group. Compute it beforehand"
        found |= {term: reason for term in moved if not (only_shifts and term == name)}
    return found


def _mentions(term: str, column: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(column)}(?!\w)", term))


def _has_term(column: str, level: Any, terms: list[str]) -> bool:
    endings = (f"[{level}]", f"[T.{level}]", f"::{level}")
    return f"{column}_{level}" in terms or any(
        _mentions(term, column) and term.endswith(endings) for term in terms
    )


def _with_lower_terms(held: list[str], terms: list[str]) -> list[str]:
    """A product's origin moves the terms that it multiplies, and any term's moves the intercept."""
    products = [term for term in held if ":" in term or "*" in term]
    lower = [
        term
        for term in terms
        if any(all(_mentions(product, part) for part in term.split(":")) for product in products)
    ]
    return [*held, *lower, "intercept"] if held else []

"""Sorts the terms of `Terms` into those that are rebuilt at each draw and those that are not."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod

from .._columns import Roles, Table
from .._formula import (
    FactorReader,
    Marked,
    Memory,
    Piece,
    Plan,
    Product,
    Term,
    check_size,
    column_code,
    column_of,
    is_among,
    label,
    parse_side,
    raw_powers,
    reads,
    term_label,
    tree,
    warn_of_endogenous,
    with_fixed_parts,
)
from .._memory import COPIES
from .._warnings import collect_warnings


@dataclass
class TermsPlan:
    """What does not move in a moving term becomes a column of the table, which each draw reads."""

    plan: Plan
    roles: Roles  # before any term is added
    drawn: set[str]  # the names that take a new value in each draw
    observed: set[str]  # the generated columns, as they are
    others: list[Term]  # every term of the second stage
    moving: dict[str, list[str]] = field(default_factory=dict)  # each column's factors, as codes
    controls: set[str] = field(default_factory=set)
    second_stage_only: set[str] = field(default_factory=set)
    main_effects: set[str] = field(default_factory=set)  # of columns that only moving terms hold

    @classmethod
    def of(
        cls, table: Table, roles: Roles, terms: list[Term], *, drawn: set[str], observed: set[str]
    ) -> "TermsPlan":
        columns = [(column_code(table.names[j]),) for j in roles.exogenous + roles.absorb]
        plan = Plan(FactorReader(table, Memory(), learns=True))
        return cls(plan, roles, drawn, observed, others=[*terms, *columns])

    def add_terms(self, terms: list[Term], instruments: list[int], adds_controls: bool) -> None:
        """A fixed term is a control, unless it holds a column that is of one stage only."""
        names = self.plan.reader.table.names
        taken = {names[j] for j in self.roles.exogenous + self.roles.absorb}
        one_stage = {names[j] for j in self.roles.second_stage_only + instruments}
        for term in terms:
            columns = set(reads(*term))
            if self.is_moving(*term):
                self._add_moving(term)
                spare = columns - self.drawn - self.observed - taken - one_stage
                self.main_effects |= self._add_main_effects(term, spare) if adds_controls else set()
            elif len(term) == 1 and column_of(tree(term[0])) is not None:
                self.controls |= columns - taken
            elif columns & one_stage:
                self.second_stage_only.update(self._add_fixed(term))
            else:
                self.controls.update(self._add_fixed(term))
        fixed = [term for term in terms if not self.is_moving(*term)]
        warn_of_endogenous(_as_terms(self.observed, names), {"control": fixed})

    def built(self, extra_columns: Sequence[str], has_parameters: bool) -> tuple[Table, Roles]:
        """The table with what does not move, and its roles. A draw reads the `extra_columns`."""
        roles = self.roles
        table = self.plan.reader.table
        n_drawn = sum(bool(set(reads(*codes)) & self.drawn) for codes in self.moving.values())
        copies = COPIES.drawn_term * n_drawn + COPIES.plain * (len(self.moving) - n_drawn)
        self.plan.check_room(COPIES.plain * self.plan.n_values + copies * table.n_rows)
        table = self.plan.built({table.names[j] for role in vars(roles).values() for j in role})
        place = table.names.index
        # Beside a parameter, such a column is for the first stage to estimate it from.
        instruments = self.main_effects if has_parameters else set()
        controls = {*roles.controls, *map(place, self.controls | (self.main_effects - instruments))}
        return table, replace(
            roles,
            controls=sorted(controls),
            instruments=sorted({*roles.instruments, *map(place, instruments)} - controls),
            second_stage_only=sorted(
                {*roles.second_stage_only, *map(place, self.second_stage_only)}
            ),
            plug_in=list(map(place, extra_columns)),
        )

    def is_moving(self, *codes: str) -> bool:
        return bool(set(reads(*codes)) & (self.drawn | self.observed))

    def _add_moving(self, term: Term) -> None:
        """A plain category has all its levels, and the fit's rows decide which are redundant."""
        each = [self._columns(code, term) for code in term]
        count = len(self.moving) + prod(map(len, each))
        check_size(self.plan.recipes, self.plan.reader.table.n_rows, count)
        for choice in product(*each):
            names = [name for name, _ in choice]
            self.moving[":".join(names)] = [code for _, code in choice]
            if set(names) & set(self.plan.table_names):
                aliases = (self.plan.table_names.get(name, name) for name in names)
                self.plan.table_names[":".join(names)] = ":".join(aliases)

    def _add_fixed(self, term: Term) -> list[str]:
        """The names of the table's columns for it."""
        if len(term) == 1 and self.plan.is_sparse(term[0]):
            return [self.plan.add_category(term[0])]
        pieces = [self._piece(code, self._is_spanned(code, term)) for code in term]
        self.plan.add_products([own := Product(pieces, last_is_fastest=True)])
        return own.names

    def elementwise(self, code: str) -> str:
        """The code to evaluate at each draw."""
        return with_fixed_parts(code, self.drawn, self.observed, self.plan.add_column)

    def _add_main_effects(self, term: Term, columns: set[str]) -> set[str]:
        """The table's columns for some that the term reads: categories, if it marks them so."""
        marked = [code for code in term if Marked.of(code) and not self.is_moving(code)]
        labels = columns & {n for code in marked for n in self.plan.reader.label_columns(code)}
        categories = [self.plan.add_category(f"C({column_code(name)})") for name in sorted(labels)]
        return (columns - labels) | set(categories)

    def _columns(self, code: str, term: Term) -> list[tuple[str, str]]:
        """A factor's columns in a moving term: each one's name, and its code."""
        is_drawn = bool(set(reads(code)) & self.drawn)
        if is_drawn and (powers := raw_powers(code)):
            return [(f"{label(code)}[{j}]", self.elementwise(own)) for j, own in enumerate(powers)]
        if is_drawn or (self.is_moving(code) and self._stays_elementwise(code)):
            return [(label(code), self.elementwise(code))]
        if column_of(tree(code)) is not None and not self.plan.reader.is_category(code):
            return [(label(code), code)]
        is_reduced = self._plain_column(code) is None and self._is_spanned(code, term)
        piece = self._piece(code, is_reduced)
        self.plan.add_products([Product([piece])])
        return [(name, column_code(name)) for name in piece.names]

    def _stays_elementwise(self, code: str) -> bool:
        """Whether a factor of observed columns is work on them, and not a column of its own."""
        kept: list[str] = []
        with_fixed_parts(code, self.drawn, self.observed, kept.append)
        return code not in kept

    def _is_spanned(self, code: str, term: Term) -> bool:
        rest = tuple(other for other in term if other != code)
        return self.plan.spans_constant(code) and is_among(rest, self.others)

    def _piece(self, code: str, is_reduced: bool) -> Piece:
        """A plain category's levels are named after its column, and the first comes last."""
        if (column := self._plain_column(code)) is None:
            return self.plan.piece(code, is_reduced)
        whole = self.plan.piece(code)
        names = [column + name.removeprefix(label(code)) for name in whole.names]
        return replace(whole, names=names).select([*range(1, len(names)), *[0] * (not is_reduced)])

    def _plain_column(self, code: str) -> str | None:
        """g, of a category g or of C(g)."""
        if (marked := Marked.of(code)) is not None:
            is_plain = marked.function == "C" and len(marked.arguments) == 1
            return marked.column if is_plain else None
        column = column_of(tree(code))
        return column if column is not None and self.plan.reader.is_category(code) else None


def _as_terms(names: set[str], known: list[str]) -> list[Term]:
    """The terms that a formula would have named so, such as log(q)."""
    found = []
    for name in sorted(names):
        with suppress(ValueError), collect_warnings():  # a column's name need not read as one
            terms = [term for term in parse_side(name, known) or () if term]
            found += [term for term in terms if term_label(term) == name]
    return found

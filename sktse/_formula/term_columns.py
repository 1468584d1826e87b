"""Which columns each term gets, given the terms before it."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import listing
from .._columns import Coding, Table
from .._memory import check_memory
from .._numerics import Array
from .codings import TREATMENT
from .expressions import column_of, label, reads, tree
from .factor_reader import FactorReader
from .factors import Numbers
from .grammar import INTERCEPT, Term, import_formulaic
from .recipes import (
    FEWER_COLUMNS,
    Piece,
    Product,
    Recipe,
    Recoding,
    build,
    check_size,
    describe_terms,
)


@dataclass
class Plan:
    """The recipes of a formula's terms, as they are settled."""

    reader: FactorReader
    rows: Array | None = None  # those that the fit may use, if not all. Levels are theirs
    recipes: list[Recipe] = field(default_factory=list)
    codings: dict[str, Coding] = field(default_factory=dict)  # of the sparse categories, by name
    origins: dict[str, str] = field(default_factory=dict)  # the column behind each of those
    table_names: dict[str, str] = field(default_factory=dict)  # where pyfixest's differ
    spans: dict[str, bool] = field(default_factory=dict)  # what `spans_constant` found, by code

    def add_terms(
        self, terms: list[Term], every: list[Term], may_be_sparse: Callable[[str], bool]
    ) -> dict[Term, list[str]]:
        """Each term's columns, by name. They leave out what is spanned earlier in `every` term."""
        lone = [term for term in every if len(term) == 1 and self.spans_constant(term[0])]
        # The stages give the first sparse category all its levels, and cannot see a dense one's.
        is_mixed = INTERCEPT not in every and not all(
            self._is_sparse(term) and may_be_sparse(term[0]) for term in lone
        )
        sparse_terms = [t for t in terms if self._is_sparse(t) and may_be_sparse(t[0])]
        sparse_terms = [] if is_mixed else sparse_terms
        dense = [t for t in terms if t and t not in sparse_terms and not self._is_as_is(t)]
        reductions = self._reductions(every, dense)
        products = {
            term: [Product([self.piece(*own) for own in part]) for part in reductions[term]]
            for term in dense
        }
        self.add_products(own for term in dense for own in products[term])
        out = {}
        for term in filter(None, terms):
            if term in sparse_terms:
                out[term] = [self.add_category(term[0])]
            elif term in products:
                out[term] = [name for own in products[term] for name in own.names]
            else:
                out[term] = [label(term[0])]
        return out

    def add_products(self, products: Iterable[Product]) -> None:
        """Each once, though several terms may need it."""
        known = {_identity(own) for own in self.recipes if isinstance(own, Product)}
        new = [own for own in products if _identity(own) not in known]
        check_size([*self.recipes, *new], self.reader.table.n_rows)
        self.recipes += new
        for own in new:
            if any(piece.table_names for piece in own.pieces):
                self.table_names |= zip(own.names, own.table_names, strict=True)

    def add_column(self, code: str) -> None:
        """Of a factor that must be one numeric column."""
        self.reader.numbers(code)
        self.add_products([Product([replace(self.piece(code), names=[label(code)])])])

    def add_category(self, code: str) -> str:
        """The name of the one column that holds it."""
        name = label(code)
        if column_of(tree(code)) is not None:
            return name
        factor: Any = self.reader.factor(code)
        grouping = self.reader.grouping(code)
        _check_distinct(grouping.levels.tolist(), code)
        self._used_levels(code)
        if grouping.levels.equals(factor.labels):
            self.recipes.append(Recoding(code, name))
        else:
            merged = {"levels": grouping.levels, "level_of": grouping.level_of}
            self.recipes.append(Recoding(code, name, factor.labels, **merged))
        if grouping.coding is not TREATMENT:
            self.codings[name] = grouping.coding
        if grouping.table_names:
            names = (f"{name}[{level}]" for level in grouping.levels)
            self.table_names |= zip(names, grouping.table_names, strict=True)
        if columns := self.reader.label_columns(code):
            self.origins[name] = columns[0]
        return name

    def piece(self, code: str, reduced: bool = False) -> Piece:
        """A factor's columns. They are `reduced` if other terms span the constant that they do."""
        factor = self.reader.factor(code)
        name = label(code)
        if isinstance(factor, Numbers):
            count = len(factor.suffixes)
            names = [name + suffix for suffix in factor.suffixes]
            whole = Piece(code, names, sparse.eye_array(count, format="csc"))
            kept = [j for j in range(count) if not (reduced and j == factor.constant_column)]
            return whole.select(kept) if reduced else whole
        grouping = self.reader.grouping(code)
        is_used = self._used_levels(code)
        used = np.flatnonzero(is_used)
        coded = grouping.coding.code(grouping.levels[used], reduced)
        matrix = sparse.csc_array(coded.matrix)
        table_names = grouping.table_names and [
            grouping.table_names[used[j]] for j in matrix.indices
        ]
        by_label = sparse.csr_array(matrix)[(np.cumsum(is_used) - 1)[grouping.level_of].clip(0)]
        unused = np.flatnonzero(~is_used[grouping.level_of])
        return Piece(
            code,
            [name + suffix for suffix in coded.suffixes],
            sparse.csc_array(by_label),
            labels=factor.labels,
            table_names=table_names,
            unused=unused if len(unused) else None,
        )

    def _used_levels(self, code: str) -> Array:
        """A mask of a category's levels that some row of the fit has."""
        factor: Any = self.reader.factor(code)
        grouping = self.reader.grouping(code)
        codes = factor.codes if self.rows is None else factor.codes[self.rows]
        is_used = np.zeros(len(grouping.levels), dtype=bool)
        is_used[grouping.level_of[codes[codes >= 0]]] = True
        if not is_used.any():  # the fit will say that it has no rows
            return ~is_used
        reference = getattr(grouping.coding, "reference", None)
        if reference is not None and not grouping.levels[is_used].isin(reference).any():
            raise ValueError(
                f"The formula's {label(code)} leaves out {listing(list(reference))}, which no row "
                "that is used has. Choose another reference."
            )
        return is_used

    def spans_constant(self, code: str) -> bool:
        """Whether some combination of a factor's columns is constant, as a category's sum is."""
        if code not in self.spans:
            if column_of(tree(code)) is not None:
                self.spans[code] = self.reader.is_category(code)
            elif isinstance(factor := self.reader.factor(code), Numbers):
                self.spans[code] = factor.spans_constant
            else:
                self.spans[code] = self.reader.grouping(code).spans_constant
        return self.spans[code]

    def is_sparse(self, code: str) -> bool:
        """Whether, by itself, it is a category that the stages can code."""
        if not self.reader.is_category(code):
            return False
        if column_of(tree(code)) is not None:
            return True
        factor: Any = self.reader.factor(code)
        grouping = self.reader.grouping(code)
        is_plain = factor.slope is None and (grouping.spans_constant or bool(grouping.table_names))
        return is_plain and grouping.coding.is_sparse

    @property
    def n_values(self) -> int:
        """Of the dense columns."""
        return self.reader.table.n_rows * sum(recipe.width for recipe in self.recipes)

    def check_room(self, n_values: float) -> None:
        """Before `built`, for all that the fit will hold of its columns at once."""
        check_memory(f"The {describe_terms(self.recipes)}", n_values, FEWER_COLUMNS)

    def built(self, in_use: Collection[str]) -> Table:
        """The table with every recipe's columns. None may replace a column that is `in_use`."""
        table = self.reader.table
        made: dict[str, Any] = {}
        for recipe in self.recipes:
            _check_distinct(recipe.names, *recipe.codes)
            for name, values in build([recipe], self.reader).items():
                if name in made and not _is_same(made[name], values):
                    raise ValueError(f"Two of the formula's terms are named {name!r}. Rename one.")
                if name in in_use and not _holds(table, name, values):
                    raise ValueError(
                        f"The formula's term {name!r} has the name of another column of X that "
                        "the model uses. Rename that column."
                    )
                made[name] = values
        return table.with_columns(made).with_codings(self.codings, self.origins)

    def variables(self, codes: list[str]) -> dict[str, pd.Index | None]:
        """The columns that these factors read, with the levels of those taken as labels."""
        reader = self.reader
        labelling = {name for code in codes for name in reader.label_columns(code)}
        labelling |= set(reader.memory.levels)
        return {n: reader.column_levels(n) if n in labelling else None for n in reads(*codes)}

    def reading_other_rows(self) -> list[str]:
        codes = dict.fromkeys(code for recipe in self.recipes for code in recipe.codes)
        return [label(code) for code in codes if self.reader.reads_other_rows(code)]

    def _is_sparse(self, term: Term) -> bool:
        return len(term) == 1 and self.is_sparse(term[0])

    def _is_as_is(self, term: Term) -> bool:
        is_column = len(term) == 1 and column_of(tree(term[0])) is not None
        return is_column and not self.reader.is_category(term[0])

    def _reductions(
        self, every: list[Term], wanted: list[Term]
    ) -> dict[Term, list[list[tuple[str, bool]]]]:
        """Each wanted term's products, with whether each factor is reduced in them.

        formulaic decides, on two rows that stand for the data: only the factors' kinds matter.
        """
        spans = {code: self.spans_constant(code) for term in every for code in term}
        if not any(spans[code] for term in wanted for code in term):
            return {term: [[(code, False) for code in term]] for term in wanted}
        formulaic = import_formulaic()
        types = formulaic.parser.types
        names = {code: f"f{j}" for j, code in enumerate(spans)}
        codes = {name: code for code, name in names.items()}
        frame = pd.DataFrame(
            {names[c]: pd.Categorical([0, 1]) if spans[c] else [0.0, 1.0] for c in spans}
        )

        def stand_in(term: Term) -> Any:
            factors = [types.Factor(names[code], eval_method="lookup") for code in term]
            return types.Term(factors or [types.Factor("1", eval_method="literal")])

        formula = formulaic.Formula(list(map(stand_in, every)), _ordering="none")
        structure = formula.get_model_matrix(frame).model_spec.structure
        return {
            term: [
                [(codes[own.factor.expr], own.reduced) for own in part.factors]
                for part in found.scoped_terms
                if part.factors
            ]
            for term, found in zip(every, structure, strict=True)
        }


def _identity(own: Product) -> tuple[Any, ...]:
    return tuple((piece.code, *piece.names) for piece in own.pieces)


def _check_distinct(names: list[Any], *codes: str) -> None:
    if twice := [name for name, count in Counter(map(str, names)).items() if count > 1]:
        raise ValueError(
            f"The formula's {':'.join(map(label, codes))} names two levels alike: "
            f"{listing(twice)}. Relabel them."
        )


def _is_same(first: Any, second: Any) -> bool:
    return bool(pd.Series(first).astype(object).equals(pd.Series(second).astype(object)))


def _holds(table: Table, name: str, values: Any) -> bool:
    """Whether the table's column of that name is the term already."""
    j = table.names.index(name)
    if isinstance(values, pd.Categorical):
        return _is_same(pd.Categorical.from_codes(*table.categories(j)), values)
    return table.kind(j) == "number" and np.allclose(table.values(j), values, equal_nan=True)

"""How a term's columns are made from its factors. A recipe is settled in the fit, and stored."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_values, listing
from .._columns import Table, UnseenCategory, match
from .._numerics import Array
from .._storage import record
from .categories import Marked
from .expressions import label, reads
from .factor_reader import FactorReader
from .factors import Category, Numbers

FEWER_COLUMNS = "Absorb a large category, merge its levels, or interact it with fewer columns."


@record("formula piece")
@dataclass(frozen=True)
class Piece:
    """One factor's columns within a term."""

    code: str
    names: list[str]
    matrix: Any  # from a category's labels, or a factor's own columns, to these: sparse, by column
    labels: pd.Index | None = None
    table_names: list[str] | None = None  # where pyfixest's differ
    unused: Array | None = None  # the labels that no row of the fit had, where it is missing

    def select(self, columns: list[int]) -> "Piece":
        table_names = self.table_names and [self.table_names[j] for j in columns]
        names = [self.names[j] for j in columns]
        return replace(self, names=names, matrix=self.matrix[:, columns], table_names=table_names)

    def columns(self, reader: FactorReader) -> Callable[[int], Array]:
        """Each is made when it is asked for, as a product may need only one at a time."""
        factor = reader.factor(self.code)
        matrix = self.matrix
        if isinstance(factor, Numbers):
            return lambda j: factor.values[:, matrix.indices[matrix.indptr[j]]]
        codes = self._codes(factor, reader.table)

        def column(j: int) -> Array:
            entries = slice(matrix.indptr[j], matrix.indptr[j + 1])
            by_label = np.r_[np.zeros(matrix.shape[0]), np.nan]
            by_label[matrix.indices[entries]] = matrix.data[entries]
            return by_label[codes] if factor.slope is None else times(by_label[codes], factor.slope)

        return column

    def _codes(self, factor: Category, table: Table) -> Array:
        codes = np.r_[match(self.labels, factor.labels), -1][factor.codes]
        if (unseen := (codes < 0) & (factor.codes >= 0)).any():
            marked = Marked.of(self.code)
            name = marked.column if marked and len(reads(self.code)) == 1 else None
            new = factor.labels[np.unique(factor.codes[unseen])]
            raise UnseenCategory.of(name or label(self.code), list(new), table.where(unseen))
        return codes if self.unused is None else np.where(np.isin(codes, self.unused), -1, codes)


@record("formula product")
@dataclass(frozen=True)
class Product:
    """Every product of one column from each piece, dense."""

    pieces: list[Piece]
    last_is_fastest: bool = False  # in formulaic's order, the first piece's column changes fastest

    @property
    def codes(self) -> list[str]:
        return [piece.code for piece in self.pieces]

    @property
    def width(self) -> int:
        return int(np.prod([len(piece.names) for piece in self.pieces], dtype=object))

    @property
    def names(self) -> list[str]:
        return self._joined([piece.names for piece in self.pieces])

    @property
    def table_names(self) -> list[str]:
        return self._joined([piece.table_names or piece.names for piece in self.pieces])

    def build(self, reader: FactorReader) -> dict[str, Any]:
        columns = [piece.columns(reader) for piece in self.pieces]
        out = np.empty((self.width, reader.table.n_rows))
        for row, choice in zip(out, self._choices(), strict=True):
            row[:] = times(*(column(j) for column, j in zip(columns, choice, strict=True)))
        return dict(zip(self.names, out, strict=True))

    def _choices(self) -> Iterable[tuple[int, ...]]:
        ranges = [range(len(piece.names)) for piece in self.pieces]
        if self.last_is_fastest:
            return product(*ranges)
        return (choice[::-1] for choice in product(*ranges[::-1]))

    def _joined(self, each: list[list[str]]) -> list[str]:
        chosen = (zip(each, choice, strict=True) for choice in self._choices())
        return [":".join(names[j] for names, j in pairs) for pairs in chosen]


@record("formula category")
@dataclass(frozen=True)
class Recoding:
    """A category by itself, as one column of labels. The stages make it sparse."""

    code: str
    name: str
    labels: pd.Index | None = None  # those that the fit saw, if they are not the levels
    levels: pd.Index | None = None
    level_of: Array | None = None
    width = 0  # of dense columns

    @property
    def codes(self) -> list[str]:
        return [self.code]

    @property
    def names(self) -> list[str]:
        return [self.name]

    def build(self, reader: FactorReader) -> dict[str, Any]:
        factor: Any = reader.factor(self.code)
        codes = factor.codes
        levels = factor.labels
        if self.labels is not None and self.levels is not None and self.level_of is not None:
            # A new label stays as it is, for the stage that needs it to refuse.
            places = match(self.labels, factor.labels)
            new = factor.labels[places < 0]
            named = np.where(places < 0, factor.labels, self.levels[self.level_of[places]])
            levels = self.levels.append(new).unique()
            codes = np.r_[levels.get_indexer(named), -1][codes]
        return {self.name: pd.Categorical.from_codes(codes, levels)}


Recipe = Product | Recoding


def times(first: Array, *others: Array) -> Array:
    """Missing where a factor is, and infinite where it is otherwise undefined."""
    out = first
    for other in others:
        with np.errstate(invalid="ignore", over="ignore"):
            found = out * other
        if (undefined := np.isnan(found)).any():
            found[undefined & ~np.isnan(out) & ~np.isnan(other)] = np.inf
        out = found
    return out


def describe_terms(recipes: list[Recipe]) -> str:
    widest = max(recipes, key=lambda recipe: recipe.width, default=None)
    name = ":".join(map(label, widest.codes)) if widest else ""
    return f"formula's terms, {name!r} the widest," if name else "formula's terms"


def check_size(recipes: list[Recipe], n_rows: int, more: int = 0) -> None:
    """Before any is built, or named. There may be `more` dense columns."""
    width = more + sum(recipe.width for recipe in recipes)
    check_values(describe_terms(recipes), n_rows, width, FEWER_COLUMNS)


def build(recipes: Iterable[Recipe], reader: FactorReader) -> dict[str, Any]:
    """The columns of those recipes whose factors the table has. The others may not be needed."""
    recipes = [recipe for recipe in recipes if reader.has(*recipe.codes)]
    return {name: values for recipe in recipes for name, values in recipe.build(reader).items()}


def refuse_other_rows(names: list[str]) -> None:
    if names:
        raise ValueError(
            f"The formula's {listing(names)} reads other rows, so it would mean something else "
            "here than in the fit. Use center(x) or scale(x), which are remembered, or compute "
            "the term as a column of X."
        )

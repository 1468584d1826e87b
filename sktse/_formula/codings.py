"""The columns that `C()` and fixest's `i()` make of a category's levels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import check_values, listing
from .._columns import Coded, match
from .grammar import import_formulaic


@dataclass(frozen=True)
class Indicators:
    """One for each level but the `reference`. With none, the first is left out if reduced."""

    reference: pd.Index | None = None  # with one level
    mark: str = ""  # of a reduced level's name: "T." in formulaic's names
    is_sparse = True

    def code(self, levels: pd.Index, reduced: bool) -> Coded:
        kept = np.arange(len(levels)) >= reduced
        if self.reference is not None:
            kept = match(self.reference, levels) < 0
        suffixes = [f"[{self.mark * reduced}{level}]" for level in levels[kept]]
        matrix = sparse.eye_array(len(levels), format="csc")[:, np.flatnonzero(kept)]
        return Coded(suffixes, matrix, bool(kept.all()))


TREATMENT = Indicators(mark="T.")


@dataclass(frozen=True)
class ContrastCoding:
    """One of formulaic's."""

    name: str
    contrasts: Any

    @classmethod
    def of(cls, name: str, given: Any) -> "ContrastCoding":
        module = import_formulaic().transforms.contrasts
        given = given() if isinstance(given, type) else given
        is_known = isinstance(given, module.Contrasts)
        return cls(name, given if is_known else module.CustomContrasts(given))

    @property
    def is_sparse(self) -> bool:
        """Whether it only recodes the indicators. One's own contrasts may say less than they do."""
        module = import_formulaic().transforms.contrasts
        return not isinstance(self.contrasts, module.CustomContrasts)

    def code(self, levels: pd.Index, reduced: bool) -> Coded:
        known = list(levels)
        if len(known) <= reduced:
            return Coded([], sparse.csc_array((len(known), 0)), False)
        module = import_formulaic().transforms.contrasts
        is_thin = isinstance(self.contrasts, module.TreatmentContrasts | module.SumContrasts)
        if not is_thin:
            check_values(f"formula's {self.name}", len(known), len(known), "Merge levels.")
        try:
            matrix = self.contrasts.get_coding_matrix(known, reduced, sparse=is_thin)
            fields = self.contrasts.get_coding_column_names(known, reduced)
        except (TypeError, ValueError) as error:
            raise self._misfit(known, f"{str(error).rstrip('.')}.") from None
        if matrix.shape[0] != len(known):
            raise self._misfit(known, "A contrast needs a row for each.")
        pattern = self.contrasts.get_factor_format(known, reduced)
        suffixes = [pattern.format(name="", field=field) for field in fields]
        spans_constant = self.contrasts.get_spans_intercept(known, reduced)
        return Coded(suffixes, sparse.csc_array(matrix, dtype=float), spans_constant)

    def _misfit(self, levels: list[Any], reason: str) -> ValueError:
        return ValueError(
            f"The formula's {self.name} has the levels {listing(levels)} in the rows that are "
            f"used. {reason}"
        )

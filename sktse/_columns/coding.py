"""How a category's levels become a design's columns."""

from typing import Any, NamedTuple, Protocol

import pandas as pd


class Coded(NamedTuple):
    """A category's columns."""

    suffixes: list[str]  # which follow the category's name, as "[T.2]" does
    matrix: Any  # each level's values in them: sparse, of shape (n_levels, n_columns)
    spans_constant: bool


class Coding(Protocol):
    def code(self, levels: pd.Index, reduced: bool) -> Coded:
        """The columns of these levels. They are `reduced` if the model has a constant already."""

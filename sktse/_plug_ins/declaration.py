"""What a plug-in is, in the one record that routes and checks go by."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._numerics import Array
from .symbols import Symbol

# From the most special to the least. `PlugIn` says what each means.
KINDS = ("prediction", "residual", "offset", "weights", "linear", "general")


@dataclass(frozen=True, kw_only=True)
class Declaration:
    kind: str = "general"
    varying: Sequence[str] = ()  # its columns that move with the draws
    fixed: Sequence[str] = ()  # its other columns
    has_offset: bool = False
    selects: bool = False  # the generated column chooses the second stage's rows
    instruments: bool = False  # `coef_` takes the prediction as the observed column's instrument
    is_users: bool = False  # its methods are the user's, and may fail to work row by row
    is_claimed: bool = False  # its kind is not proved, and must be checked on the fit's rows
    # If it names its columns after the levels that it sees: `observed`, in rows that hold them all.
    level_rows: dict[str, Array] | None = None

    @property
    def is_linear(self) -> bool:
        """Whether its columns and offset are linear in the predictions, and no weight moves."""
        return self.kind not in ("weights", "general")

    @property
    def is_endogenous_regressor(self) -> bool:
        """Whether it is the prediction or the control function."""
        return self.kind in ("prediction", "residual")

    @property
    def is_prediction(self) -> bool:
        return self.kind == "prediction"

    @property
    def is_offset(self) -> bool:
        return self.kind == "offset"


class Outline(NamedTuple):
    """What a plug-in returns, apart from the values."""

    varying: list[str]
    fixed: list[str]
    offset: bool | None  # whether it moves with the draws, or None if there is none
    weights: bool | None  # likewise
    stand_for: list[str]  # for each varying column, the generated one that it replaces, if any

    def possible_kinds(self, generated: list[str]) -> list[str]:
        """Those of `KINDS` that have this outline."""
        has_columns_only = self.offset is None and self.weights is None
        has_one_each = len(self.varying) == len(generated)
        is_possible = {
            "prediction": has_columns_only and self.stand_for == generated and not self.fixed,
            "residual": has_columns_only and self.fixed == generated and has_one_each,
            "offset": not self.varying and self.weights is None,
            "weights": not self.varying and not self.offset,
            "linear": not self.weights,
            "general": True,
        }
        return [kind for kind in KINDS if is_possible[kind]]


class Trace(NamedTuple):
    """A plug-in's columns and offset, as symbols."""

    predicted: Mapping[str, Symbol]
    observed: Mapping[str, Symbol]
    columns: Mapping[str, Symbol]
    offset: Symbol

    def proved_kind(self, outline: Outline) -> str:
        """The most special kind that holds at every value of the inputs."""
        predictions = list(self.predicted.values())
        residuals = [self.observed[name] - value for name, value in self.predicted.items()]
        varying = [self.columns[name] for name in outline.varying]
        keeps_observed = all(self.columns[n] is self.observed.get(n) for n in outline.fixed)
        holds = {
            "prediction": list(map(id, varying)) == list(map(id, predictions)),
            "residual": keeps_observed and all(map(Symbol.equals, varying, residuals)),
            "offset": self.offset.equals(sum(predictions, Symbol.of(0))),
            "weights": True,
            "linear": all(symbol.is_linear for symbol in (*varying, self.offset)),
            "general": True,
        }
        return next(kind for kind in outline.possible_kinds(list(self.predicted)) if holds[kind])

"""The second stage's columns, given a plug-in."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from .._checks import listing
from .._columns import Encoder, Sample, Table
from .._numerics import Array, Matrix
from .._storage import record
from .calling import call_for_columns
from .declaration import Declaration
from .plug_in import PlugIn


class Plugged(NamedTuple):
    """What a plug-in returns for a block of rows and draws."""

    varying: list[Array]
    fixed: list[Array]
    offset: Array | None
    weights: Array | None


class RowSlopes(NamedTuple):
    """How each row's inputs move with its prediction of each generated column."""

    varying: Array  # shape (generated, rows, varying)
    offset: Array  # shape (generated, rows)


@record("layout")
@dataclass(frozen=True)
class Layout:
    """The full column order: [varying, intercept, absorbed, exogenous, fixed].

    `varying` and `fixed` name the plug-in's columns that do and do not move with the draws.
    """

    plug_in: PlugIn
    generated: Encoder
    exogenous: Encoder
    varying: list[str]
    fixed: list[str]
    is_prediction: bool  # whether the predictions, and nothing else, stand in for their columns
    extra: list[int] = field(default_factory=list)
    is_residual: bool = False  # whether the columns are the observed ones, and their residuals
    is_offset: bool = False  # whether the predictions' sum is the offset, and nothing else moves
    is_weights: bool = False  # whether they alone move
    # By column, the levels whose rows were all left out of the second stage.
    left_out: dict[int, pd.Index] = field(default_factory=dict)
    offset: list[int] = field(default_factory=list)  # the table's, beside any of the plug-in's
    is_linear: bool = False  # as in `Declaration`
    level_rows: dict[str, Array] | None = None  # likewise

    @classmethod
    def of(
        cls,
        plug_in: PlugIn,
        exogenous: Encoder,
        sample: Sample,
        declaration: Declaration | None = None,
    ) -> Self:
        """A caller that passes the plug-in's `declaration` will check it on the fit's rows."""
        if declaration is None:
            declaration = plug_in._declare(sample)
            if declaration.is_claimed:
                declaration = replace(declaration, kind="general")
        if twice := sorted({*declaration.varying, *declaration.fixed} & set(exogenous.names)):
            raise ValueError(
                f"{plug_in!r} returns {listing(twice)}, a column named as a control is. Rename one."
            )
        return cls(
            plug_in,
            sample.generated_encoder,
            exogenous,
            varying=list(declaration.varying),
            fixed=list(declaration.fixed),
            extra=sample.roles.plug_in,
            is_prediction=declaration.kind == "prediction",
            is_residual=declaration.kind == "residual",
            is_offset=declaration.kind == "offset",
            is_weights=declaration.kind == "weights",
            is_linear=declaration.is_linear,
            level_rows=declaration.level_rows,
        )

    @property
    def names(self) -> list[str]:
        return [*self.varying, *self.exogenous.names, *self.fixed]

    @property
    def sign(self) -> int:
        """The slope of each varying column in its own prediction, or 0 if that is not ±1."""
        return self.is_prediction - self.is_residual

    @property
    def intercept(self) -> int | None:
        return len(self.varying) if self.exogenous.intercept else None

    @property
    def shown(self) -> list[int]:
        """The positions that make up `coef_`, in its order."""
        names = self.names
        m = len(self.varying)
        end = m + len(self.exogenous.names)
        plugged = [*range(end, len(names)), *range(m)]
        first = [j for j in plugged if self.plug_in._stands_for(names[j]) in self.generated.names]
        last = [j for j in plugged if j not in first]
        return [*first, *range(m + self.exogenous.n_leading, end), *last]

    def reported(self, kept: Array) -> list[int]:
        """The positions that get inference: `coef_`, then an intercept that means something."""
        alone = self.exogenous.intercept and not self.exogenous.absorbs
        return [j for j in self.shown if kept[j]] + [len(self.varying)] * alone

    def observed(self, table: Table, generated: Array) -> Array:
        if not self.extra:
            return generated
        return Matrix.of(generated, *table.numbers(self.extra)).toarray()

    def known_offset(self, table: Table) -> Array:
        """The sum of the table's offsets."""
        return sum(map(table.values, self.offset), np.zeros(table.n_rows))

    def plug(self, values: list[Array], observed: Array) -> Plugged:
        plug_in = self.plug_in
        names = self.generated.names
        predicted = dict(zip(names, values, strict=True))
        known = dict(zip([*names, *plug_in.extra_columns], observed.T[:, :, None], strict=True))
        columns, offset, weights = call_for_columns(
            plug_in, (predicted, known), [*self.varying, *self.fixed], self.level_rows
        )
        return Plugged(
            varying=[columns[name] for name in self.varying],
            fixed=[columns[name] for name in self.fixed],
            offset=offset,
            weights=weights,
        )

    def slopes(self, prediction: Array, observed: Array) -> RowSlopes | None:
        """If the plug-in is declared linear in the predictions, and so any step gives them."""
        if not (self.is_linear or self.is_prediction):
            return None
        n_rows, m = prediction.shape
        steps = prediction.std(axis=0) + 0.01 * np.abs(prediction).max(axis=0)
        steps[steps == 0] = 1
        moves = np.hstack([np.zeros((m, 1)), np.diag(steps)])
        plugged = self.plug(list(prediction.T[:, :, None] + moves[:, None]), observed)
        offset = np.zeros((n_rows, m + 1))
        offset += 0 if plugged.offset is None else plugged.offset
        values = np.array([*plugged.varying, offset])
        slopes = ((values[:, :, 1:] - values[:, :, :1]) / steps).transpose(2, 1, 0)
        return RowSlopes(slopes[:, :, :-1], slopes[:, :, -1])

    def regressors(
        self, table: Table, prediction: Array, observed: Array, strict: bool = True
    ) -> "Regressors":
        """Unless `strict`, a row at which the plug-in is undefined gets NaN."""
        with np.errstate(all="ignore"):
            varying, fixed, offset, weights = self.plug(list(prediction.T[:, :, None]), observed)
        weights = None if weights is None else np.where(weights > 0, weights, np.nan)
        parts = [part for part in (*varying, *fixed, offset, weights) if part is not None]
        if strict:
            undefined = ~np.isfinite(np.hstack([prediction[:, :0], *parts])).all(axis=1)
            if undefined.any():
                what = f"{self.plug_in._describe()} {self.plug_in._undefined}"
                raise ValueError(f"In {table.where(undefined)}, the {what}.")
        if self.offset:
            offset = self.known_offset(table)[:, None] + (0 if offset is None else offset)
        return Regressors(
            np.hstack([np.empty((table.n_rows, 0)), *varying]),
            Matrix.of(self.exogenous.transform(table), *fixed),
            None if offset is None else offset[:, 0],
            None if weights is None else weights[:, 0],
        )


class Regressors(NamedTuple):
    """The second stage's inputs at one value of the predictions."""

    varying: Array
    fixed: Matrix  # the exogenous columns too
    offset: Array | None
    weights: Array | None

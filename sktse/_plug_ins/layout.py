"""The second stage's columns, given a plug-in."""

import operator
from dataclasses import dataclass, field
from typing import NamedTuple, Self, cast

import numpy as np
import pandas as pd

from .._columns import Encoder, Sample, Table
from .._numerics import Array, Matrix
from .._storage import record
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

    @classmethod
    def of(cls, plug_in: PlugIn, exogenous: Encoder, sample: Sample) -> Self:
        """Tell the kinds of column apart by trying the plug-in on one row and two draws."""
        names, extra = sample.generated_names, sample.roles.plug_in
        # No two values are alike, so that no column passes for another.
        predicted = {name: np.array([[0.5, 0.25]]) / (1 + j) for j, name in enumerate(names)}
        observed = {name: np.full((1, 1), 1.1 + j) for j, name in enumerate(plug_in.extra_columns)}
        observed |= {name: np.ones((1, 1)) for name in names}
        with np.errstate(all="ignore"):
            columns = plug_in.columns(predicted, observed)
            others = [f(predicted, observed) for f in (plug_in.offset, plug_in.weights)]
        returned = [*columns.values(), *(values for values in others if values is not None)]
        shapes = {np.shape(values) for values in returned}
        if shapes - {(1, 1)} != {(1, 2)} or set(columns) & set(exogenous.names):
            raise ValueError(
                f"{plug_in!r} must return arrays of shape (n_rows, n_draws) or (n_rows, 1), at "
                "least one of them made from `predicted`, and no column named as a control is."
            )
        varying = [name for name, values in columns.items() if values.shape == (1, 2)]
        same = list(map(plug_in._stands_for, columns)) == names and all(
            map(operator.is_, columns.values(), predicted.values())
        )
        gaps = [columns[name].tolist() for name in varying] == [
            (1 - values).tolist() for values in predicted.values()
        ]
        observed_too = [name for name in columns if columns[name] is observed.get(name)] == names
        is_residual = observed_too and gaps and len(returned) == 2 * len(names)
        total = sum(predicted.values())
        is_offset = (
            not varying and others[1] is None and np.array_equal(cast(Array, others[0]), total)
        )
        return cls(
            plug_in, sample.generated_encoder, exogenous, varying,
            fixed=[name for name in columns if name not in varying],
            is_prediction=same and len(returned) == len(names), extra=extra,
            is_residual=is_residual, is_offset=is_offset,
            is_weights=not varying and np.shape(cast(Array, others[0])) != (1, 2),
        )  # fmt: skip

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
        names, m = self.names, len(self.varying)
        end = m + len(self.exogenous.names)
        own = [*range(end, len(names)), *range(m)]
        first = [j for j in own if self.plug_in._stands_for(names[j]) in self.generated.names]
        return [
            *first,
            *range(m + self.exogenous.n_leading, end),
            *(j for j in own if j not in first),
        ]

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
        plug_in, names = self.plug_in, self.generated.names
        predicted = dict(zip(names, values, strict=True))
        known = dict(zip([*names, *plug_in.extra_columns], observed.T[:, :, None], strict=True))
        columns = plug_in.columns(predicted, known)
        varying, fixed = ([columns[name] for name in kind] for kind in (self.varying, self.fixed))
        offset, weights = plug_in.offset(predicted, known), plug_in.weights(predicted, known)
        return Plugged(varying, fixed, offset, weights)

    def slopes(self, prediction: Array, observed: Array) -> RowSlopes | None:
        """If the columns and the offset are lines in the predictions, and no weight moves."""
        m, steps = prediction.shape[1], prediction.std(axis=0) + 0.01 * np.abs(prediction).max(0)
        trials = np.outer(np.cos(np.arange(m)), [1.7, -2.3])
        moves = np.hstack([np.zeros((m, 1)), np.eye(m), trials]) * steps[:, None]
        with np.errstate(all="ignore"):
            plugged = self.plug(list(prediction.T[:, :, None] + moves[:, None]), observed)
            if plugged.weights is not None and plugged.weights.shape[1] > 1:
                return None
            offset = np.zeros((len(prediction), m + 3))
            offset += 0 if plugged.offset is None else plugged.offset
            values = np.array([*plugged.varying, offset])
            own, both = np.split(values[:, :, 1:] - values[:, :, :1], [m], axis=2)
            bends, sizes = (np.abs(v).max(axis=(1, 2)) for v in (both - own @ trials, values))
            slopes = (own / steps).transpose(2, 1, 0)
        if not ((bends <= 1e-12 * sizes).all() and np.isfinite(slopes).all()):
            return None
        return RowSlopes(slopes[:, :, :-1], slopes[:, :, -1])

    def regressors(
        self, table: Table, prediction: Array, observed: Array, strict: bool = True
    ) -> "Regressors":
        """Unless `strict`, a row at which the plug-in is undefined gets NaN."""
        with np.errstate(all="ignore"):
            varying, fixed, offset, weights = self.plug(list(prediction.T[:, :, None]), observed)
        weights = None if weights is None else np.where(weights > 0, weights, np.nan)
        parts = [part for part in (*varying, *fixed, offset, weights) if part is not None]
        if (
            strict
            and (
                undefined := ~np.isfinite(np.hstack([prediction[:, :0], *parts])).all(axis=1)
            ).any()
        ):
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

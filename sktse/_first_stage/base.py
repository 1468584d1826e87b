"""What the estimator gives a first-stage adapter, and what it gets back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from .._checks import listing
from .._columns.encoding import Encoder
from .._columns.features import check_features, fitting
from .._columns.sample import Sample, read_weights
from .._columns.table import Table
from .._numerics.basis import Basis
from .._numerics.covariance import Covariance, Term
from .._numerics.matrix import Array


@dataclass(frozen=True)
class Settings:
    intercept: bool = True  # whether the second stage has one
    n_draws: int = 1000
    seed: int = 0
    n_jobs: int | None = None
    verbose: int = 0


@dataclass(frozen=True)
class StageInput:
    """The first stage's columns, on every row: it learns from `labelled` and predicts `second`."""

    table: Table
    instruments: list[int]
    controls: list[int]
    absorb: list[int]
    target: Array
    target_names: list[str]
    labelled: Array
    second: Array
    weights: Array
    covariance: Covariance
    settings: Settings

    @classmethod
    def of(cls, sample: Sample, settings: Settings) -> StageInput:
        roles = sample.roles
        place = {column: j for j, column in enumerate(roles.first_stage)}
        return cls(
            sample.table.select(roles.first_stage),
            [place[j] for j in roles.instruments],
            [place[j] for j in roles.controls],
            [place[j] for j in roles.absorb],
            sample.generated,
            sample.generated_names,
            sample.first,
            sample.second,
            sample.weights,
            sample.covariance,
            settings,
        )

    @property
    def features(self) -> list[int]:
        """What a learner sees: the instruments and controls, in X's order."""
        return sorted(self.instruments + self.controls)

    @property
    def is_alone(self) -> bool:
        """Whether there is no second stage, so that only predictions are wanted."""
        return not self.second.any()

    @property
    def learner_weights(self) -> Array | None:
        return None if (self.weights == 1).all() else self.weights

    def take(self, mask: Array) -> StageInput:
        arrays = ("target", "labelled", "second", "weights")
        taken: dict[str, Any] = {name: getattr(self, name)[mask] for name in arrays}
        table, covariance = self.table.take(mask), self.covariance.take(mask)
        return replace(self, table=table, covariance=covariance, **taken)

    def refuse_absorb(self, adapter: Any) -> None:
        if self.absorb:
            raise ValueError(
                f"{type(adapter).__name__} cannot absorb "
                f"{listing([self.table.names[j] for j in self.absorb])}. List them in controls, "
                "or use OLSSandwich or CrossFit as first_stage."
            )


class Draws:
    """Draws of the predictions on the second stage's rows, computed a block at a time.

    `noise` holds, for each term passed to `Sampler.draw`, the draws of its sum.
    """

    n_draws: int
    noise: list[Array]
    whole_columns = False  # whether a block must span every row

    def block(self, draws: slice) -> Callable[[slice], list[Array]]:
        """A function from rows to an array of shape (rows, draws) for each generated column."""
        raise NotImplementedError

    def counts(self, draws: slice) -> Array | None:
        """How often each draw uses each row, where rows are resampled."""
        return None


class Sampler:
    """A fitted first stage's sampling distribution."""

    assumes_independence = False
    resamples_rows = False
    is_paired = True  # whether draws come in antithetic pairs

    @property
    def description(self) -> str:
        if self.assumes_independence:
            return "draws that assume independent stages"
        return "joint draws of both stages"

    def draw(self, terms: Sequence[Term], rng: np.random.Generator) -> Draws:
        """Draw the predictions together with the sums of the second stage's `terms`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Projection:
    """A least-squares first stage, on its labelled rows. The controls come first in `basis`."""

    basis: Basis
    leverage: Array
    controls: Encoder
    n_controls: int  # columns of the basis
    residuals: Array  # corrected for leverage


@dataclass
class StageFit:
    """A fitted first stage. Its arrays cover the rows of `keep`, if some had to be dropped."""

    prediction: Array
    sampler: Sampler
    keep: Array | None = None
    # How far each row's own noise moved its prediction; if passed True, net of the controls.
    own_pull: Callable[[bool], Array] | None = None
    projection: Projection | None = None
    split_predictions: list[Array] = field(default_factory=list)
    dropped_columns: list[str] = field(default_factory=list)
    calibration: float = 1.0  # the smallest slope of the truth on a cross-fitted prediction


class Adapter(BaseEstimator):
    """What `SimulatedTwoStage` needs of any first stage."""

    def _fit_stage(self, inputs: StageInput) -> StageFit:
        raise NotImplementedError

    def _predict_stage(self, table: Table) -> Array:
        """Predictions of shape (n_rows, n_generated)."""
        raise NotImplementedError

    def _takes_nan(self) -> bool:
        return False

    def _needs_labels(self) -> bool:
        return True


class BuiltInAdapter(RegressorMixin, Adapter):
    """An adapter that also works alone, as a regressor."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit on its own, with every column of X as an instrument."""
        table = Table.of(X)
        target = Table.of(y if np.ndim(y) == 2 else np.reshape(np.asarray(y), (-1, 1)))
        if target.n_rows != table.n_rows:
            raise ValueError(f"X has {table.n_rows} rows, but y has {target.n_rows}.")
        columns, outputs = list(range(len(table.names))), list(range(len(target.names)))
        if target.missing(outputs) or (table.missing(columns) and not self._takes_nan()):
            raise ValueError("X or y contains NaN. Drop those rows first.")
        weights = read_weights(sample_weight, table)
        values = np.hstack(list(target.numbers(outputs)))
        used = weights > 0
        inputs = StageInput(
            table, columns, [], [], values, ["y"] * len(outputs),
            used, np.zeros_like(used), weights, Covariance(), Settings(),
        )  # fmt: skip
        with fitting(self):
            self._fit_stage(inputs.take(used))
        return self

    def predict(self, X: Any) -> Array:
        """Predict from the first stage's columns, in the order they had in X."""
        check_is_fitted(self)
        table = Table.of(X)
        if hasattr(self, "feature_names_in_") or len(table.names) != self.n_features_in_:
            check_features(self, table, reset=False)
        out = self._predict_stage(table)
        return out[:, 0] if out.shape[1] == 1 else out

    def _fit_stage(self, inputs: StageInput) -> StageFit:
        fitted = self._fit(inputs)
        self.n_features_in_ = len(inputs.table.names)
        if inputs.table.labels is not None and isinstance(inputs.table.labels[0], str):
            self.feature_names_in_ = np.array(inputs.table.names, dtype=object)
        return fitted

    def _fit(self, inputs: StageInput) -> StageFit:
        raise NotImplementedError

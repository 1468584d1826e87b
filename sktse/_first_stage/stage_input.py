"""What a first stage is given, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._checks import listing
from .._columns import Encoder, Sample
from .._glm import Family
from .._numerics import Array, Matrix, Settings
from .._solvers import Solver
from .._warnings import FirstStageWarning, warn
from .controls.shapes import NonlinearTerms
from .draws.sampler import Sampler
from .equations import Equation, ShownTerms


@dataclass(frozen=True, kw_only=True)
class StageInput(Sample):
    """The first stage's columns, on every row: it learns from `first`, and predicts `second`."""

    settings: Settings
    has_intercept: bool = True  # whether the second stage has one
    family: Family | None = None  # the second stage's, if it can take learned controls

    @classmethod
    def of(
        cls, sample: Sample, settings: Settings, has_intercept: bool, family: Family | None = None
    ) -> Self:
        columns = sample.roles.first_stage
        own = replace(
            sample,
            table=sample.table.select(columns),
            roles=sample.roles.within(columns),
            swept=tuple(map(columns.index, sample.swept)),
        )
        return cls(**vars(own), settings=settings, has_intercept=has_intercept, family=family)

    @property
    def features(self) -> list[int]:
        """What a learner sees: the instruments and controls, in X's order."""
        return sorted(self.roles.instruments + self.roles.controls)

    @property
    def is_alone(self) -> bool:
        """Whether there is no second stage, so that only predictions are wanted."""
        return not self.second.any()

    @property
    def learner_weights(self) -> Array | None:
        weights = self.weights[self.first]
        return None if not len(weights) or np.ptp(weights) == 0 else self.weights / weights.mean()

    @property
    def groups(self) -> Array | None:
        """The clusters, for a splitter."""
        return self.dependence.units(len(self.first))[0] if self.dependence.n_clusters else None

    def refuse_absorb(self, stage: Any) -> None:
        if self.roles.absorb:
            raise ValueError(
                f"{type(stage).__name__} cannot absorb "
                f"{listing([self.table.names[j] for j in self.roles.absorb])}. List them in "
                "controls, with the dtype 'category', or use OLSSandwich or CrossFit."
            )


@dataclass(frozen=True)
class Projection:
    """A least-squares first stage, on its own rows. The controls come first in `solver`."""

    solver: Solver
    controls: Encoder
    n_controls: int  # columns of the solver
    residuals: Array  # corrected for leverage
    # The share of each cross-fitted instrument that is made of the other rows' noise.
    noise: Array | float = 0.0
    design: Matrix | None = None  # on every row
    shown: ShownTerms | None = None  # if it is the first stage that the user asked for


@dataclass(frozen=True)
class LearnedControls:
    """The controls' nonlinear effects, which the second stage must take as controls too."""

    terms: NonlinearTerms
    values: Array  # on the input's rows, and orthogonal to the controls in the second stage's
    plain: Array  # the predictions that new rows would get, made without them
    instrument_share: Array


@dataclass(frozen=True)
class Separation:
    """The rows in which a GLM, fitted at its limit, predicts a generated column perfectly."""

    name: str
    rows: Array  # a mask of the input's
    along: str  # the terms whose coefficients are infinite, for a message

    def report(self) -> None:
        warn(
            f"The first stage has separation along {self.along}: {self.rows.sum():,} row(s) of "
            f"{self.name!r} are predicted perfectly. It is fitted at its limit, and those "
            "predictions are taken as certain, which is right if they are so by design.",
            FirstStageWarning,
        )


def column_by_column(
    convert: Callable[[Array], Array], n_columns: int
) -> Callable[[Array], list[Array]]:
    """`StageFit.coefficient_errors`, where each column has a block of parameters of one size."""
    return lambda errors: list(map(convert, np.split(errors, n_columns)))


@dataclass(frozen=True)
class StageFit:
    """A fitted first stage. A route uses whichever of the optional parts are there."""

    prediction: Array
    sampler: Sampler
    keep: Array | None = None  # the rows that the arrays cover, if some were fitted exactly
    # How far each row's own noise moved its prediction; if passed True, net of the controls.
    own_pull: Callable[[bool], Array] | None = None
    projection: Projection | None = None
    n_parameters: int | None = None  # for each generated column, if it is fitted by a formula
    folds: Array | None = None  # if each has a model of its own
    split_predictions: Sequence[Array] = ()
    dropped_columns: Sequence[str] = ()
    separations: Sequence[Separation] = ()  # for the caller to report
    calibration: float = 1.0  # the smallest slope of the truth on a cross-fitted prediction
    learned: LearnedControls | None = None
    may_be_shrunk: bool = False  # whether the prediction may be a posterior's mean, under a prior
    equations: Callable[[], list[Equation]] = list
    # If some of the input's rows only served a learner, the others. All else is of those alone.
    regressed: Array | None = None
    # From `Draws.errors` to each generated column's errors in what its model has `slopes` in.
    coefficient_errors: Callable[[Array], list[Array]] | None = None
    # For a stage with no `projection`: the regression on its basis, if it is linear in parameters.
    basis_projection: Callable[[], Projection | None] = lambda: None

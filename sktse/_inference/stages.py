"""What a route is given, and what it returns."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._columns import Sample
from .._first_stage import Equation, StageFit
from .._numerics import Array, Settings, Stream, stream
from .._plug_ins import Layout
from .._second_stage import Problem, SecondStage, StageData
from .intervals.estimates import Estimates
from .textbook import Textbook


@dataclass(frozen=True, kw_only=True)
class Stages:
    """A fitted first stage, on settled rows, and a second stage that is ready for it."""

    sample: Sample
    first: StageFit
    layout: Layout
    second: SecondStage
    settings: Settings
    exact: Sample | None = None  # the rows left out because the first stage fits them exactly
    notes: dict[str, str] = field(default_factory=dict)  # lines for the summary

    def solve(self, prediction: Array | None = None, rows: Array | None = None) -> Problem:
        """Fit the second stage: by default at the first stage's predictions, on all its rows."""
        sample = self.sample if rows is None else replace(self.sample, second=rows)
        values = self.first.prediction if prediction is None else prediction
        return self.second._stage_problem(StageData(sample, self.layout, values))

    def judge(self, strength: float, bounds: bool) -> tuple[float, float]:
        """The strength to report, and the one that limits intervals if it `bounds` them."""
        if self.first.calibration < 0:  # however significant, a learner with signal points upward
            return -abs(strength), -np.inf if bounds else np.inf
        return strength, strength if bounds else np.inf


@dataclass(frozen=True, kw_only=True)
class Solution:
    """Inference on the reported parameters, and every parameter's value for prediction."""

    estimates: Estimates
    findings: dict[str, Any]  # the fields of `Diagnostics` that the route measured
    debias: str
    method: str  # in words, for the summary
    plug_in: Array
    debiased: Array
    reported: list[int]  # the positions in those two that `estimates` covers
    problem: Problem | None = None  # linear IV needs none
    by_instruments: bool = True  # as in `Sample`
    noise_share: float = 0.0  # of the first stage's variation, if one correction step was taken
    shortfall: Array | float = 0.0  # as in `Freedom`
    textbook: Textbook | None = None
    equations: list[Equation] | None = None  # the first stage's, if the route has them at hand
    first_errors: Array | None = None  # of its parameters, in each of the debiased draws

    def without_shortfall(self, seed: int) -> "Solution":
        if not np.any(self.shortfall):
            return self
        rng = stream(seed, Stream.SHORTFALL)
        return replace(
            self, estimates=self.estimates.widened(np.diag(self.shortfall), rng), shortfall=0.0
        )

"""What a route is given."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._columns import Sample
from .._first_stage import StageFit
from .._numerics import Array, Settings
from .._plug_ins import Layout
from .._second_stage import Problem, SecondStage, StageData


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

    @cached_property
    def problem(self) -> Problem:
        """The second stage, fitted at the first stage's predictions. Linear IV never needs it."""
        return self.solve(self.first.prediction)

    def solve(self, prediction: Array, rows: Array | None = None) -> Problem:
        """Fit the second stage at other predictions, on all its rows or on those of a mask."""
        sample = self.sample if rows is None else replace(self.sample, second=rows)
        return self.second._stage_problem(StageData(sample, self.layout, prediction))

    def positions(self) -> Array:
        """Of the sample's rows, in the user's X."""
        return self.sample.table.source_rows

    def judge(self, strength: float, bounds: bool) -> tuple[float, float]:
        """The strength to report, and the one that limits intervals if it `bounds` them."""
        if self.first.calibration < 0:  # however significant, a learner with signal points upward
            return -abs(strength), -np.inf if bounds else np.inf
        return strength, strength if bounds else np.inf

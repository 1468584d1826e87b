"""The second stage on the labelled rows alone, and a test of the two-stage fit against it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._checks import listing
from ..._dependence import Freedom, Term
from ..._numerics import Array, whitener
from ..._second_stage import Problem
from ..anchoring import PartialFit
from ..conditions import PARTLY_OBSERVED, PREDICTION
from ..intervals.estimates import stretched, wald_pvalue
from ..stages import Stages
from .simulator import Correction

# With fewer labelled rows beyond the parameters, the test's normal approximation is poor.
_MIN_SPARE_ROWS = 20


def has_labelled_subsample(stages: Stages) -> bool:
    return bool(PREDICTION.holds(stages) and PARTLY_OBSERVED.holds(stages))


def fit_on_rows(stages: Stages, values: Array, rows: Array) -> PartialFit:
    """The second stage on some of its `rows`, with other `values` in the generated columns."""
    second = stages.sample.second
    problem = stages.solve(values, rows & second)
    if problem.reported != stages.problem.reported:
        raise ValueError(
            f"The labelled rows cannot estimate {listing(problem.dropped_columns)}. Drop those "
            "columns, or label more rows."
        )
    return PartialFit.of(problem, rows[second], problem.params)


def fit_on_labels(stages: Stages) -> PartialFit:
    return fit_on_rows(stages, stages.sample.generated, stages.sample.first)


@dataclass(frozen=True)
class ExclusionTest:
    """It compares the generated columns' coefficients in two fits, which are drawn together."""

    stages: Stages
    labelled: PartialFit

    @classmethod
    def of(cls, stages: Stages, problem: Problem) -> Self | None:
        """None if there is no fit on the true column to test against."""
        sample = stages.sample
        is_enough = (sample.first & sample.second).sum() >= len(problem.params) + _MIN_SPARE_ROWS
        if problem.is_model_implied or not (has_labelled_subsample(stages) and is_enough):
            return None
        try:
            return cls(stages, fit_on_labels(stages))
        except ValueError:
            return None

    @property
    def terms(self) -> list[Term]:
        """To draw with the two stages."""
        return [self.labelled.scores.scatter(self.labelled.rows).scatter(self.stages.sample.second)]

    def findings(self, correction: Correction, freedom: Freedom) -> dict[str, float]:
        problem = self.stages.problem
        tested = problem.varying_positions or list(range(len(problem.reported)))
        errors = correction.quantiles.debiased_errors
        if correction.floor is not None:
            errors = stretched(errors, np.maximum(np.diag(correction.floor), 0))
        gap = (correction.debiased[problem.reported] - self.labelled.estimate)[tested]
        contrasts = (errors.T - self.labelled.readout @ correction.last.extra[0])[tested]
        covariance = np.atleast_2d(np.cov(contrasts))
        # With a flawless first stage the two fits can coincide; this keeps that from rejecting.
        covariance += 1e-6 * np.diag(errors.var(axis=0)[tested])
        statistic = float(np.sum((whitener(covariance)[0] @ gap) ** 2))
        pvalue = wald_pvalue(statistic, len(tested), freedom.df[tested].min())
        return {"exclusion_statistic": statistic, "exclusion_pvalue": pvalue}

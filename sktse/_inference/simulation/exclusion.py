"""The second stage on the labelled rows alone, and a test of the two-stage fit against it."""

import numpy as np

from ..._checks import listing
from ..._numerics import Array, whitener
from ..._second_stage import Problem
from ..intervals.estimates import Estimates, wald_pvalue
from ..stages import Stages

# With fewer labelled rows beyond the parameters, the test's normal approximation is poor.
_MIN_SPARE_ROWS = 20


def has_labelled_subsample(stages: Stages) -> bool:
    labelled = stages.sample.first[stages.sample.second]
    return stages.layout.is_prediction and bool(labelled.any() and not labelled.all())


class LabelledFit:
    """The second stage on some of its `rows`, with other `values` in the generated columns."""

    def __init__(self, stages: Stages, reference: Problem, values: Array, rows: Array) -> None:
        second = stages.sample.second
        self.problem = problem = stages.solve(values, rows & second)
        if problem.reported != reference.reported:
            raise ValueError(
                f"The labelled rows cannot estimate {listing(problem.dropped_columns)}. Drop those "
                "columns, or label more rows."
            )
        self.readout = problem.readout()
        self.term = problem.score_term(problem.params).scatter(rows[second])
        self.full = problem.to_user(problem.params)
        self.estimate = self.full[problem.reported]


def fit_on_labels(stages: Stages, problem: Problem) -> LabelledFit | None:
    """The fit on the true column, if there is one to test against."""
    sample = stages.sample
    enough = (sample.first & sample.second).sum() >= len(problem.params) + _MIN_SPARE_ROWS
    if problem.is_model_implied or not (has_labelled_subsample(stages) and enough):
        return None
    try:
        return LabelledFit(stages, problem, sample.generated, sample.first)
    except ValueError:
        return None


def exclusion_test(
    estimates: Estimates, labelled: LabelledFit, labelled_sums: Array, n_tested: int
) -> dict[str, float]:
    """Compare the first coefficients of the two fits, whose errors were drawn together."""
    gap = (estimates.debiased - labelled.estimate)[:n_tested]
    contrasts = (estimates.debiased_errors.T - labelled.readout @ labelled_sums)[:n_tested]
    covariance = np.atleast_2d(np.cov(contrasts))
    # With a flawless first stage the two fits can coincide; the floor keeps that from rejecting.
    covariance += 1e-6 * np.diag(estimates.debiased_errors.var(axis=0)[:n_tested])
    statistic = float(np.sum((whitener(covariance)[0] @ gap) ** 2))
    pvalue = wald_pvalue(statistic, n_tested, estimates.df[:n_tested].min())
    return {"exclusion_statistic": statistic, "exclusion_pvalue": pvalue}

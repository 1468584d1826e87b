"""What a labelled subsample adds: a test of the exclusion, and an estimate that needs none."""

from dataclasses import replace

import numpy as np

from .._checks import listing
from .._first_stage.base import Settings
from .._numerics.covariance import Term
from .._numerics.factor import solve, whitener
from .._numerics.gaussian import draw_sums
from .._numerics.matrix import Array
from .._numerics.parallel import stream
from .._second_stage.choose import SecondStageSpec
from .._second_stage.problem import Problem, StageData
from .debiasing import Solution, record_monte_carlo_error
from .estimates import Estimates, wald_pvalue


class LabelledFit:
    """The second stage on `rows` of its data, with other values in the generated columns."""

    def __init__(
        self, spec: SecondStageSpec, reference: Problem, values: Array, rows: Array
    ) -> None:
        data: StageData = replace(reference.data, prediction=values).take(rows)
        self.problem = problem = spec.solve(data)
        if problem.reported != reference.reported:
            raise ValueError(
                f"The labelled rows cannot estimate {listing(problem.dropped_columns)}. Drop those "
                "columns, or label more rows."
            )
        inverse = solve(problem.hessian(problem.params), np.eye(len(problem.params)))
        self.readout = problem.to_user(inverse)[problem.reported]
        self.term: Term = problem.score_term(problem.params).scatter(rows)
        self.full = problem.to_user(problem.params)
        self.estimate = self.full[problem.reported]


def exclusion_test(
    estimates: Estimates, labelled: LabelledFit, labelled_sums: Array, n_tested: int
) -> tuple[float, float]:
    """Compare the first coefficients of the two fits, whose errors were drawn together."""
    gap = (estimates.debiased - labelled.estimate)[:n_tested]
    contrasts = (estimates.debiased_errors.T - labelled.readout @ labelled_sums)[:n_tested]
    covariance = np.atleast_2d(np.cov(contrasts))
    # With a flawless first stage the two fits can coincide; the floor keeps that from rejecting.
    covariance += 1e-6 * np.diag(estimates.debiased_errors.var(axis=0)[:n_tested])
    statistic = float(np.sum((whitener(covariance)[0] @ gap) ** 2))
    return statistic, wald_pvalue(statistic, n_tested, estimates.df[:n_tested].min())


def predict_then_debias(
    solution: Solution, fits: list[LabelledFit], problem: Problem, settings: Settings
) -> None:
    """θ = θ̂(true, labelled) + W [θ̂(predicted, all) − θ̂(predicted, labelled)], W optimal.

    The bracket estimates zero however wrong the predictions are, and the first stage's noise
    cancels in it.
    """
    true, everywhere, labelled = fits
    covariance, terms = problem.data.covariance, [fit.term for fit in fits]
    joint = covariance.joint(terms)
    base = np.hstack([true.readout, 0 * everywhere.readout, 0 * labelled.readout])
    gap = np.hstack([0 * true.readout, everywhere.readout, -labelled.readout])
    root, _ = whitener(gap @ joint @ gap.T)
    weight = -base @ joint @ gap.T @ root.T @ root
    sums = draw_sums(terms, covariance, settings.n_draws, stream(settings.seed, 7))

    estimates = solution.estimates
    estimates.debiased = true.estimate + weight @ (everywhere.estimate - labelled.estimate)
    estimates.debiased_errors = ((base + weight @ gap) @ np.vstack(sums)).T
    estimates.df = true.problem.degrees_of_freedom(true.readout)
    estimates.strength = np.inf
    record_monte_carlo_error(estimates, 0 * estimates.debiased_errors, "mean", paired=True)
    solution.debiased, solution.noise_share = true.full.copy(), 0.0
    solution.debiased[problem.reported] = estimates.debiased

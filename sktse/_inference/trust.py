"""Warnings for results that should not be taken at face value."""

import numpy as np
from scipy import special

from .._numerics.covariance import Covariance, Term
from .._numerics.matrix import Array
from .._second_stage.index import IndexProblem
from .._second_stage.problem import Problem
from .._warnings import (
    ExclusionWarning,
    FewClustersWarning,
    FirstStageWarning,
    SecondStageWarning,
    SimulationWarning,
    WeakIdentificationWarning,
    warn,
)
from .debiasing import Solution
from .estimates import Estimates

# One instrument reaches this strength at F = 12, near the usual rule of thumb.
_SAFE_STRENGTH = 3.0
_TEST_LEVEL = 0.01
_FEW_DRAWS = 40
_FEW_CLUSTERS, _FEW_EFFECTIVE = 30, 8


def check_strength(solution: Solution, level: float) -> None:
    estimates, strength = solution.estimates, solution.estimates.diagnostics.strength
    if strength is None:
        return
    if not np.isfinite(estimates.bound((1 + level) / 2, "debiased")).all():
        warn(
            f"The first stage is too weak (strength {strength:.2f}) for a bounded {level:.0%} "
            "interval: the data cannot rule out that its signal is zero. conf_int_ holds "
            "infinities, and confidence_set() gives the exact set. Only stronger instruments, "
            "fewer useless ones, or more rows can help.",
            WeakIdentificationWarning,
        )
        return
    if estimates.inversion is not None:
        return
    # One correction step leaves about this share of the bias that it found.
    left = solution.noise_share * np.abs(estimates.debiased - estimates.plug_in)
    if strength < _SAFE_STRENGTH or (left > 0.25 * estimates.debiased_errors.std(axis=0)).any():
        warn(
            f"The first stage is too noisy for one correction step: "
            f"{min(solution.noise_share, 1):.0%} of its variation is noise, and its strength is "
            f"{strength:.2f}. Bias remains, so the interval may not cover. Use fewer instruments "
            "or a simpler first stage; for linear IV, use debias='root'.",
            WeakIdentificationWarning,
        )


def check_exclusion(estimates: Estimates) -> None:
    pvalue = estimates.diagnostics.exclusion_pvalue
    if pvalue is not None and pvalue < _TEST_LEVEL:
        warn(
            "The two-stage fit disagrees with the fit on the labelled rows alone "
            f"(p = {pvalue:.1g}). Either the predictors reach y other than through the generated "
            "column, so the two-stage estimate is wrong and debias='labelled' is the remedy; or "
            "the generated column is endogenous or a noisy measure of what matters, so the "
            "labelled fit is the wrong one. The data cannot tell which.",
            ExclusionWarning,
        )


def check_clusters(estimates: Estimates, n_clusters: int) -> None:
    if n_clusters and (n_clusters < _FEW_CLUSTERS or estimates.df[0] < _FEW_EFFECTIVE):
        warn(
            f"There are {n_clusters} clusters, worth {estimates.df[0]:.1f} degrees of freedom for "
            f"{estimates.names[0]!r}. Intervals use t critical values, but with so few clusters "
            "their coverage is only approximate.",
            FewClustersWarning,
        )


def check_independence(scores: Term, residuals: Array, covariance: Covariance) -> None:
    """Test that rows' first-stage residuals (zero where unobserved) do not predict their scores."""
    statistics = []
    for column in residuals.T:
        product = Term(scores.matrix, scores.residual * column)
        variance = np.diag(covariance.cross(product, product))
        statistics += list(product.matrix.tdot(product.residual) / np.sqrt(variance + 1e-300))
    if 2 * len(statistics) * special.ndtr(-np.abs(statistics).max()) < _TEST_LEVEL:
        warn(
            "The first stage's draws assume independent stages, but its residuals are correlated "
            "with the second stage's scores, so the interval may not cover. Use OLSSandwich, "
            "GLMSandwich or CrossFit, which draw the stages together.",
            FirstStageWarning,
        )


def check_dispersion(problem: Problem) -> None:
    """The paper's setting takes the second stage's variance from the model."""
    assert isinstance(problem, IndexProblem)
    actual, implied = (
        np.sum(problem.score_term(problem.params, model_implied).residual ** 2)
        for model_implied in (False, True)
    )
    if actual > 1.6 * implied:
        warn(
            f"y varies {actual / implied:.1f} times as much as the second stage implies, and the "
            "paper's setting (cov_type='HC0', debias='mean') trusts the model. The interval is "
            "too narrow. Use debias='auto', which is robust.",
            SecondStageWarning,
        )


def check_learner_noise(calibration: float) -> None:
    """Under a nonlinear second stage, the part of the true mean that a learner misses is a bias."""
    if 0 < calibration < 0.5:
        warn(
            f"The learner's held-out predictions are mostly noise (calibration slope "
            f"{calibration:.2f}). What it misses biases a nonlinear second stage, so the interval "
            "may not cover. Regularise the learner, or raise CrossFit's n_repeats.",
            FirstStageWarning,
        )


def check_draws(estimates: Estimates) -> None:
    if estimates.inversion is None and len(estimates.debiased_errors) < _FEW_DRAWS:
        warn(
            f"The interval rests on {len(estimates.debiased_errors)} draws, too few to reach its "
            "tails, so it hangs on the seed. Use 1,000 or more.",
            SimulationWarning,
        )

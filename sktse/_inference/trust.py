"""Warnings for results that should not be taken at face value."""

import numpy as np
from scipy import special

from .._checks import listing
from .._dependence import Term
from .._second_stage import Problem
from .._warnings import (
    DataWarning,
    FirstStageWarning,
    WeakIdentificationWarning,
    warn,
)
from .diagnostics import Diagnostics
from .intervals.estimates import Estimates
from .solution import RouteResult
from .stages import Stages

# One instrument reaches this strength at F = 12, near the usual rule of thumb.
SAFE_STRENGTH = 3.0
_TEST_LEVEL = 0.01
_NOISY_CALIBRATION = 0.5
_BIAS_LEFT = 0.25  # in standard errors
# By whether there are instruments: for a first stage that is too weak, and one that is too noisy.
_REMEDIES = {
    True: (
        "stronger instruments, fewer useless ones,",
        "Use fewer instruments or a simpler first stage; for linear IV, use debias='root'.",
    ),
    False: (
        "more precise estimates",
        "Least squares as the second stage, with debias='auto', leaves none.",
    ),
}


def check_dropped(diagnostics: Diagnostics) -> None:
    if diagnostics.n_leverage_one:
        warn(
            f"Dropped {diagnostics.n_leverage_one:,} row(s) of leverage one, such as a category's "
            "only row. The first stage fits them exactly, so they carry only their own noise.",
            DataWarning,
        )
    if names := diagnostics.dropped_columns:
        warn(
            f"Dropped {len(names)} redundant column(s), each a combination of earlier ones: "
            f"{listing(names)}. diagnostics_.dropped_columns lists them all.",
            DataWarning,
        )


def check_strength(
    result: RouteResult,
    estimates: Estimates,
    strength: float,
    level: float,
    *,
    by_instruments: bool,
) -> None:
    stronger, simpler = _REMEDIES[by_instruments]
    ends = [estimates.bound((1 + side * level) / 2, "debiased") for side in (-1, 1)]
    if (unbounded := ~np.isfinite(ends).all(axis=0)).any():
        warn(
            f"The first stage is too weak (strength {strength:.2f}) for a bounded {level:.0%} "
            f"interval for {listing(np.array(estimates.names)[unbounded].tolist())}: the data "
            "cannot rule out that its signal is zero, or the signal rests on a few rows. conf_int_ "
            f"holds infinities, and confidence_set() gives the exact set. Only {stronger} or more "
            "rows can help.",
            WeakIdentificationWarning,
        )
        return
    if estimates.is_closed_form:
        return
    # One correction step leaves about this share of the bias that it found.
    left = result.noise_share * np.abs(estimates.debiased - estimates.plug_in)
    left *= result.debias != "root"
    spread = estimates.debiased_errors.std(axis=0)
    if strength < SAFE_STRENGTH or (left > _BIAS_LEFT * spread).any():
        warn(
            f"The first stage is too noisy for one correction step: "
            f"{min(result.noise_share, 1):.0%} of its variation is noise, and its strength is "
            f"{strength:.2f}. Bias remains, so the interval may not cover. {simpler}",
            WeakIdentificationWarning,
        )


def doubt_of_plain_draws(result: RouteResult, estimates: Estimates) -> str:
    """Draws at the plug-in estimate miss as much of its bias as the first stage has of noise."""
    share = result.noise_share
    missed = share / max(1 - share, 1e-9) * np.abs(estimates.errors.mean(axis=0))
    is_strong = result.findings.get("strength", np.inf) >= SAFE_STRENGTH
    if is_strong and (missed <= _BIAS_LEFT * estimates.errors.std(axis=0)).all():
        return ""
    return f"{min(share, 1):.0%} of the first stage's variation is noise"


def check_stages(stages: Stages, result: RouteResult, estimates: Estimates) -> None:
    """Warn if the stages break an assumption of their draws."""
    if result.is_automatic and stages.first.may_be_shrunk:
        _check_shrinkage(result, estimates)
    problem = result.problem
    if problem is None or result.debias == "labelled":  # which assumes nothing of the predictions
        return
    if not problem.is_linear:
        _check_learner_noise(stages.first.calibration)
    is_independent = stages.first.sampler.assumes_independence or problem.states_own_moments
    if is_independent and stages.layout.is_prediction and not estimates.is_closed_form:
        _check_independence(problem)


def _check_independence(problem: Problem) -> None:
    """Test that rows' first-stage residuals (zero where unobserved) do not predict their scores."""
    scores = problem.score_term(problem.params)
    prediction = problem.prediction
    statistics = []
    for column in np.nan_to_num(problem.data.observed[:, : prediction.shape[1]] - prediction).T:
        product = Term(scores.matrix, scores.residual * column)
        variance = np.diag(problem.dependence.cross(product, product))
        statistics += list(product.matrix.tdot(product.residual) / np.sqrt(variance + 1e-300))
    if 2 * len(statistics) * special.ndtr(-np.abs(statistics).max()) < _TEST_LEVEL:
        warn(
            "The draws assume independent stages, but the first stage's residuals are correlated "
            "with the second stage's scores, so the interval may not cover. OLSSandwich, "
            "GLMSandwich and CrossFit draw the stages together, unless the second stage gives its "
            "own conditional moments.",
            FirstStageWarning,
        )


def _check_shrinkage(result: RouteResult, estimates: Estimates) -> None:
    """Noise flattens a slope, and a prior's shrinkage undoes that. Draws look alike in both."""
    due = result.noise_share * np.abs(estimates.debiased)
    moved = np.minimum(due, np.abs(estimates.debiased - estimates.plug_in))
    is_large = moved > 2 * _BIAS_LEFT * estimates.debiased_errors.std(axis=0)
    if is_large[: estimates.n_coefficients].any():
        warn(
            f"The draws make {min(result.noise_share, 1):.0%} of the first stage's variation "
            "noise, and debiased_coef_ corrects for that. If a prior has shrunk the estimate, as "
            "in a hierarchical model, that is wrong: use coef_ with conf_int(method='normal'). If "
            f"it is unbiased, say so with debias={result.debias!r}, or use Estimated.",
            FirstStageWarning,
        )


def _check_learner_noise(calibration: float) -> None:
    """Under a nonlinear second stage, the part of the true mean that a learner misses is a bias."""
    if 0 < calibration < _NOISY_CALIBRATION:
        warn(
            f"The learner's held-out predictions are mostly noise (calibration slope "
            f"{calibration:.2f}). What it misses biases a nonlinear second stage, so the interval "
            "may not cover. Regularise the learner, or raise CrossFit's n_repeats.",
            FirstStageWarning,
        )

"""The exact test of a peer effect. Far from the root, the tangent to its noise misleads."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.interpolate import CubicSpline

from ..._numerics import Array, Settings
from ..intervals.estimates import Estimates
from ..intervals.inversion import InvertedEstimates
from ..intervals.profile import ProfiledEstimates
from ..intervals.simulated_cdf import normal_scores, t_cdf
from ..linearisation import Linearisation
from ..refinements import InvertedScore
from .same_rows import SameRows

_EDGE = 0.95  # the model ends at ±1, and its series slow down without bound on the way
_REACH = 6  # standard errors
_MISFIT = 1.0  # a score that comes no nearer zero has its root outside the model
_GRID = 400
_MAX_NODES = 11


@dataclass(frozen=True, kw_only=True)
class ProfiledScore(InvertedScore):
    form: SameRows

    def estimates(self, fit: Linearisation, settings: Settings, added: Array) -> Estimates:
        by_tangent = cast(InvertedEstimates, super().estimates(fit, settings, added))
        return _profiled(by_tangent, self.form)


def _profiled(before: InvertedEstimates, form: SameRows) -> InvertedEstimates:
    span = [before.bound(float(t_cdf(side * _REACH, np.inf)), "debiased")[0] for side in (-1, 1)]
    low, high = np.clip(span, -_EDGE, _EDGE)
    if low >= high:
        return before
    ends = np.arctanh([low, high])
    nodes = np.linspace(
        ends[0], ends[1], 3 + int((_MAX_NODES - 3) * np.ptp(ends) / (2 * np.arctanh(_EDGE)))
    )
    scores = form.scores(form.instruments[:, 1:])
    readout = form.readout[: form.n_instruments]
    residuals = [term.residual for term in scores]
    found = form.dependence.feedback_at(form.solver, readout, residuals, np.tanh(nodes))
    grid = np.linspace(low, high, _GRID)
    bias, squared = form.surplus * CubicSpline(nodes, found)(np.arctanh(grid)).T
    contrasts = np.column_stack([grid**0, -grid])
    variance = np.sum(contrasts @ form.dependence.joint(scores) * contrasts, axis=1)
    statistic = np.abs(contrasts @ form.gram[1] - bias) / np.sqrt(variance + np.maximum(squared, 0))
    if statistic.min() > _MISFIT:
        return before
    estimates = ProfiledEstimates(
        **vars(before), grid=grid, scores=statistic, open=(low == -_EDGE, high == _EDGE)
    )
    errors = before.debiased_errors.copy()
    ranks = (-errors[:, 0]).argsort().argsort()
    errors[:, 0] = before.debiased[0] - estimates.ends(normal_scores(len(errors)))[ranks]
    return replace(estimates, debiased_errors=errors)

"""What can go wrong when rows are weighted by their chance of a binary treatment."""

from typing import cast

import numpy as np

from .._checks import describe
from .._columns import Sample
from .._first_stage import FirstStage
from .._numerics import Array
from .._warnings import FirstStageWarning, SecondStageWarning, warn
from .layout import Layout
from .propensity_weights import PropensityWeights

_TINY = 1e-12  # in place of a probability of zero
_SKEWED = 0.4  # of the estimate
_FEW_ROWS = 25  # with fewer to carry the estimate, coverage falls below about 93%


def check_weights(layout: Layout, sample: Sample, stage: FirstStage, prediction: Array) -> None:
    """Other weights, such as precisions, leave the estimate consistent whatever they are."""
    name, *others = sample.generated_names
    if others or name not in layout.fixed:
        return
    chances = prediction[sample.second, 0]
    sample = sample.take(sample.second)
    treated = sample.generated[:, 0]
    if not np.isin(treated, (0, 1)).all() or not ((chances >= 0) & (chances <= 1)).all():
        return
    chances = np.clip(chances, _TINY, 1 - _TINY)

    def weights_if(treatment: int) -> Array:
        observed = layout.observed(sample.table, np.full((len(treated), 1), float(treatment)))
        with np.errstate(all="ignore"):
            factors = layout.plug([chances[:, None]], observed).weights
        return sample.weights * cast(Array, factors)[:, 0]

    if_untreated = weights_if(0)
    if_treated = weights_if(1)
    is_defined = all(((w > 0) & (w < np.inf)).all() for w in (if_untreated, if_treated))
    if not is_defined or np.array_equal(if_untreated, if_treated):
        return
    if stage._stage_traits().is_learner:
        warn(
            f"The rows are weighted by their chance of {name!r}, from {describe(stage)}. A "
            "learner's or a penalised model's bias passes into the estimate, so the interval may "
            "not cover. Use GLMSandwich(), with a transformer for flexibility.",
            FirstStageWarning,
        )
    # A sample that lacks its heaviest rows looks fine, so judge the weights that it might have had.
    count = _carrying_rows(chances, if_untreated, if_treated)
    count_if_even = _carrying_rows(np.full(len(chances), chances.mean()), *[sample.weights] * 2)
    if count < min(_FEW_ROWS, count_if_even / 2):
        warn(
            f"The groups overlap poorly: the chances of {name!r} run from {chances.min():.2g} to "
            f"{chances.max():.2g}, so a few weights dominate, or would if the rare rows had been "
            f"drawn. The estimate is skewed, and its interval may not cover. {_remedy(layout)}",
            FirstStageWarning,
        )
    else:
        weights = np.where(treated == 1, if_treated, if_untreated)
        _check_skewness(sample.y, weights, treated.astype(int))


def _remedy(layout: Layout) -> str:
    trim = "Trim the rows with extreme chances"
    bounded = ", or use PropensityWeights('overlap')"
    if not isinstance(layout.plug_in, PropensityWeights):
        return f"{trim}{bounded}."
    other = "" if layout.plug_in.estimand == "overlap" else bounded
    return f"See plug_in_.overlap_. {trim}{other}."


def _carrying_rows(chances: Array, if_untreated: Array, if_treated: Array) -> float:
    """The number of equal weights whose sum is as near to normal, by Lyapunov's ratio."""
    second_moment = 0.0
    third_moment = 0.0
    for chance, weights in ((1 - chances, if_untreated), (chances, if_treated)):
        shares = weights / (chance @ weights)
        second_moment += chance @ shares**2
        third_moment += chance @ shares**3
    return float(second_moment**3 / third_moment**2)


def _check_skewness(y: Array, weights: Array, group: Array) -> None:
    """The smaller group often lacks its tail, so the errors' shape is taken from both."""
    shares = weights / np.bincount(group, weights)[group] * (2 * group - 1)
    errors = y - np.bincount(group, np.abs(shares) * y)[group]
    skewness = _skewness_of_sum(errors) * np.sqrt(len(y))
    if len(np.unique(y)) > 2 and abs(skewness * _skewness_of_sum(shares)) > _SKEWED:
        warn(
            f"y is so skewed ({skewness:.1f}) that the rows which carry one group's "
            "mean may lack its tail, and the interval may lie to one side. Model y in logs, or use "
            "more rows.",
            SecondStageWarning,
        )


def _skewness_of_sum(values: Array) -> float:
    return float(np.sum(values**3) / max(float(values @ values), _TINY**10) ** 1.5)

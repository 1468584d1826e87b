"""Absorbed effects in a GLM."""

from dataclasses import replace
from itertools import product

import numpy as np

from ..._checks import listing
from ..._columns import Sample
from ..._glm import IndexModel
from ..._warnings import DataWarning, SecondStageWarning, warn

# A binary model's bias from its fixed effects is about one part in the rows that each has, and
# about the square of that once it is corrected.
_MIN_ROWS_A_LEVEL = 20
_MIN_IF_CORRECTED = 10


def without_uninformative_levels(sample: Sample, model: IndexModel | None) -> Sample:
    """Leave out of the second stage each level whose effect is infinite, and so says nothing."""
    if model is None or model.family.is_linear or not sample.roles.absorb:
        return sample
    codes = [sample.table.categories(j)[0] for j in sample.roles.absorb]
    names = listing([sample.table.names[j] for j in sample.roles.absorb])
    needed = [sample.y != 0, sample.y != 1] if model.family.is_binary else [sample.y != 0]
    second = sample.second
    count = -1
    while count != (count := second.sum()):
        for level, rows in product(codes, needed):
            second = second & (np.bincount(level, second & rows) > 0)[level]
    if count < 3:
        raise ValueError(f"y never varies within a level of {names}, so nothing can be estimated.")
    if dropped := sample.second.sum() - count:
        warn(
            f"The second stage leaves out {dropped:,} row(s) in levels of {names} where y is "
            f"always 0{' or always 1' * model.family.is_binary}. Their effects are infinite.",
            DataWarning,
        )
    n_levels = sum(len(np.unique(level[second])) for level in codes)
    needed_rows = _MIN_IF_CORRECTED if sample.dependence.uses_leverage else _MIN_ROWS_A_LEVEL
    if model.family.is_binary and count < needed_rows * n_levels:
        warn(
            f"The {model.family.name} has {count / n_levels:.1f} rows for each level of {names}. "
            "With so few, its coefficients keep a bias, and the interval "
            "may not cover. Use coarser effects, or a linear second stage.",
            SecondStageWarning,
        )
    return replace(sample, second=second).take(sample.first | second)

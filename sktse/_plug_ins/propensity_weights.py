"""Weights from the probability of treatment, with a report of balance and overlap."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_choice, describe, listing
from .._columns import Encoder, Sample
from .._first_stage import FirstStage, GLMSandwich, as_first_stage
from .._glm import no_logit_penalty
from .._numerics import Array
from .._warnings import DataWarning, FirstStageWarning, SecondStageWarning, warn
from .plug_in import PlugIn, Values

_ESTIMANDS = {
    "ate": "the average effect",
    "att": "the effect on the treated",
    "overlap": "the effect where the groups overlap",
}
_UNTREATED = re.compile(r"un|no|never|control|placebo", re.IGNORECASE)
_TINY = 1e-12  # in place of a weight or a probability of zero
_SKEWED = 0.4  # of the estimate
_FEW_ROWS = 25  # with fewer to carry the estimate, coverage falls below about 93%


class PropensityWeights(PlugIn):
    """Weight each row by its chance of treatment, and count the noise in those chances.

    The generated column is the treatment, with two levels, and is the second stage's regressor.
    The first stage predicts it from the `instruments` and `controls`, by default with a logit.
    `controls` enter the second stage too. Every confounder must be among them.

    A learner is refused as the first stage: its bias passes into the estimate, and no draw shows
    it. For a flexible model, give `GLMSandwich` a transformer.

    Parameters
    ----------
    estimand : {"ate", "att", "overlap"}, default="ate"
        Whom the effect is averaged over: all rows, the treated, or each row in proportion to
        p (1 − p), for p its chance of treatment. Overlap weights are bounded, so they need no
        trimming.

    Attributes
    ----------
    balance_ : DataFrame
        One row a covariate: the treated rows' mean less the others', in pooled standard deviations,
        `unweighted` and `weighted`. Read it as `model.plug_in_.balance_`.
    overlap_ : DataFrame
        One row a group: its `rows`; the `effective_rows`, (Σw)² / Σw²; the `largest_weight`, as a
        share of all; and the `lowest` and `highest` chance of treatment.

    See Also
    --------
    GLMSandwich : The model of the chances.

    References
    ----------
    Li, Morgan and Zaslavsky (2018), Balancing covariates via propensity score weighting.
    """

    def __init__(self, estimand: str = "ate") -> None:
        self.estimand = estimand

    def columns(self, predicted: Values, observed: Values) -> Values:
        """The treatment.

        Parameters
        ----------
        predicted, observed : dict of ndarray
            As in `PlugIn`.

        Returns
        -------
        dict of ndarray of shape (n_rows, 1)
        """
        return observed

    def weights(self, predicted: Values, observed: Values) -> Array:
        """The estimand's share of a row, over its chance of the treatment that it had.

        Parameters
        ----------
        predicted, observed : dict of ndarray
            As in `PlugIn`.

        Returns
        -------
        ndarray of shape (n_rows, n_draws)
        """
        p, treated = (next(iter(values.values())) for values in (predicted, observed))
        own = p * (2 * treated - 1)
        own += 1 - treated
        if self.estimand == "overlap":
            return np.subtract(1 + _TINY, own, out=own)
        return np.divide(p + _TINY if self.estimand == "att" else 1, own, out=own)

    def _describe(self) -> str:
        return f"treatment, weighted for {_ESTIMANDS[self.estimand]}"

    def _first_stage(self, given: Any) -> FirstStage:
        check_choice("estimand", self.estimand, list(_ESTIMANDS))
        stage = as_first_stage(GLMSandwich() if given is None else given)
        if stage._is_learner():
            raise ValueError(
                f"PropensityWeights cannot use {describe(given)}. A learner's or a penalised "
                "model's bias passes into the estimate, and only a model of the outcome could take "
                "it out, so the interval would not cover. Use GLMSandwich() or "
                f"LogisticRegression({no_logit_penalty()}), after PolynomialFeatures(2) for "
                "flexibility."
            )
        return stage

    def _review(self, sample: Sample, prediction: Array, first_stage: FirstStage) -> dict[str, str]:
        p, sample = prediction[sample.second, 0], sample.take(sample.second)
        treated, names = sample.generated[:, 0], sample.generated_names
        if len(names) > 1 or set(treated) != {0, 1}:
            raise ValueError(
                f"PropensityWeights needs one treatment, of 0 and 1 or two categories; "
                f"{listing(names)} is not that. Recode it, or compare two levels at a time."
            )
        if (outside := (p < 0) | (p > 1)).any():
            raise ValueError(
                f"The first stage gives {sample.table.where(outside)} a chance of treatment of "
                f"{p[outside][0]:.3g}. Use GLMSandwich('logit') or GLMSandwich('probit')."
            )
        weights = sample.weights * self.weights({"p": p}, {"treated": treated})
        groups = {"untreated": treated == 0, "treated": treated == 1}
        self.balance_ = _balance(sample, weights, list(groups.values()))
        self.overlap_ = pd.DataFrame(
            [_overlap(weights[rows], p[rows]) for rows in groups.values()], list(groups)
        )
        self._check_weights(sample, np.clip(p, _TINY, 1 - _TINY), weights)
        counts = (
            f"{row.effective_rows:,.0f} of {row.rows:,} {row.Index}"
            for row in self.overlap_.itertuples()
        )
        span = f"chances of {p.min():.3g} to {p.max():.3g}"
        lines = {"Overlap": f"{span}; the weights leave {' and '.join(counts)} rows"}
        for levels, _ in sample.generated_encoder.levels.values():
            lines["Treated"] = f"{levels[1]!r}, not {levels[0]!r}"
            if _UNTREATED.match(str(levels[1])):
                warn(
                    f"The later level, {levels[1]!r}, is taken as the treated one. If it is "
                    f"not, replace the column by one that is True where it equals {levels[0]!r}.",
                    DataWarning,
                )
        if len(gaps := self.balance_.abs().dropna()):
            lines["Balance"] = (
                f"the largest gap is {gaps['weighted'].max():.3f} sd, in "
                f"{gaps['weighted'].idxmax()}; unweighted, {gaps['unweighted'].max():.3f}"
            )
        return lines

    def _check_weights(self, sample: Sample, p: Array, weights: Array) -> None:
        """A sample that lacks its heaviest rows looks fine, so judge the weights it might have."""
        share = {"ate": 1, "att": p, "overlap": p * (1 - p)}[self.estimand]
        count, even = (
            _carrying_rows(sample.weights * own, chances)
            for own, chances in ((share, p), (1, np.full(len(p), p.mean())))
        )
        if count < min(_FEW_ROWS, even / 2):
            other = (
                "trim the rows with extreme chances"
                + ", or use PropensityWeights('overlap')" * (self.estimand != "overlap")
            )
            warn(
                f"The groups overlap poorly: the chances of {sample.generated_names[0]!r} run from "
                f"{p.min():.2g} to {p.max():.2g}, so a few weights dominate, or would if the rare "
                f"rows had been drawn. The estimate of {_ESTIMANDS[self.estimand]} is skewed, and "
                f"its interval may not cover. See plug_in_.overlap_, and {other}.",
                FirstStageWarning,
            )
        else:
            _check_skewness(sample.y, weights, sample.generated[:, 0].astype(int))


def _check_skewness(y: Array, weights: Array, group: Array) -> None:
    """The smaller group often lacks its tail, so the errors' shape is taken from both."""
    shares = weights / np.bincount(group, weights)[group] * (2 * group - 1)
    errors = y - np.bincount(group, np.abs(shares) * y)[group]
    own, of_weights = (np.sum(v**3) / max(v @ v, _TINY**10) ** 1.5 for v in (errors, shares))
    if len(np.unique(y)) > 2 and abs(own * of_weights) * np.sqrt(len(y)) > _SKEWED:
        warn(
            f"y is so skewed ({own * np.sqrt(len(y)):.1f}) that the rows which carry one group's "
            "mean may lack its tail, and the interval may lie to one side. Model y in logs, or use "
            "more rows.",
            SecondStageWarning,
        )


def _carrying_rows(shares: Array, p: Array) -> float:
    """The number of equal weights whose sum is as near to normal, by Lyapunov's ratio."""
    second, third = (shares**k @ (p ** (1 - k) + (1 - p) ** (1 - k)) for k in (2, 3))
    return float(second**3 / third**2)


def _overlap(weights: Array, p: Array) -> dict[str, float]:
    return {
        "rows": len(p),
        "effective_rows": weights.sum() ** 2 / (weights @ weights),
        "largest_weight": weights.max() / weights.sum(),
        "lowest": p.min(),
        "highest": p.max(),
    }


def _balance(sample: Sample, weights: Array, groups: list[Array]) -> pd.DataFrame:
    table, roles = sample.table, sample.roles
    columns = [j for j in roles.first_stage if table.kind(j) in ("number", "category")]
    encoder = Encoder.learn(table, columns, every_level=True)
    values = encoder.transform(table)

    def means(weights: Array) -> list[Array]:
        return [values.tdot(weights * rows) / (weights @ rows) for rows in groups]

    plain, weighted = means(sample.weights), means(weights)
    squares = [
        values.scale_rows(np.sqrt(sample.weights * rows / (sample.weights @ rows))).column_squares()
        for rows in groups
    ]
    variance = np.mean(squares, axis=0) - np.mean(np.square(plain), axis=0)
    spread = np.sqrt(np.where(variance > 1e-14 * np.mean(squares, axis=0), variance, np.nan))
    gaps = {"unweighted": plain[1] - plain[0], "weighted": weighted[1] - weighted[0]}
    return pd.DataFrame({name: gap / spread for name, gap in gaps.items()}, encoder.names)

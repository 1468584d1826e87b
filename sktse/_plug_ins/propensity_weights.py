"""Weights from the probability of treatment, with a report of balance and overlap."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_choice, describe, listing
from .._columns import Encoder, Sample, Table
from .._first_stage import FirstStage, GLMSandwich, StageFit, as_first_stage
from .._glm import no_logit_penalty
from .._numerics import Array
from .._warnings import DataWarning, FirstStageWarning, warn
from .declaration import Declaration
from .plug_in import PlugIn, Values
from .separated_rows import describe_rows

_ESTIMANDS = {
    "ate": "the average effect",
    "att": "the effect on the treated",
    "overlap": "the effect where the groups overlap",
}
_GROUPS = ("untreated", "treated")
# The groups whose rows get no weight where their treatment is certain.
_WEIGHTLESS = {"ate": (), "att": ("untreated",), "overlap": _GROUPS}
_ROUNDING = 1e-10  # of a least-squares fit to a cell of one group
_TINY = 1e-12  # in place of a weight or a probability of zero


class PropensityWeights(PlugIn):
    """Weight each row by its chance of treatment, and count the noise in those chances.

    The generated column is the treatment, with two levels, and is the second stage's regressor.
    The first stage predicts it from the `instruments` and `controls`, by default with a logit.
    `controls` enter the second stage too. Every confounder must be among them.

    A learner is refused as the first stage: its bias passes into the estimate, and no draw shows
    it. For a flexible model, give `GLMSandwich` a transformer.

    Under separation, as in a level with no treated row, the chances are fitted at their limit of 0
    or 1. If the estimand gives those rows no weight, the second stage leaves them out, with a
    warning. Otherwise it is not defined, and the error names the level.

    Parameters
    ----------
    estimand : {"ate", "att", "overlap"}, default="ate"
        Whom the effect is averaged over: all rows, the treated, or each row in proportion to
        p (1 − p), for p its chance of treatment. Overlap weights are bounded, so they need no
        trimming.
    reference : label, default=None
        The untreated level. For 0 and 1, or booleans, it need not be given. For other levels the
        default is the first in order, and a warning says which that is.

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

    reference: Any = None  # for models stored before it was a parameter

    def __init__(self, estimand: str = "ate", *, reference: Any = None) -> None:
        self.estimand = estimand
        self.reference = reference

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
        chance = next(iter(predicted.values()))
        treated = next(iter(observed.values()))
        of_treatment_had = chance * (2 * treated - 1)
        of_treatment_had += 1 - treated
        if self.estimand == "overlap":
            return np.subtract(1 + _TINY, of_treatment_had, out=of_treatment_had)
        share = chance + _TINY if self.estimand == "att" else 1
        return np.divide(share, of_treatment_had, out=of_treatment_had)

    def _declare(self, sample: Sample, wants_root: bool = False) -> Declaration:
        if self._overrides(PropensityWeights):
            return super()._declare(sample, wants_root)
        return Declaration(kind="weights", fixed=sample.generated_names)

    def _describe(self) -> str:
        return f"treatment, weighted for {_ESTIMANDS[self.estimand]}"

    def _first_stage(self, given: Any) -> FirstStage:
        check_choice("estimand", self.estimand, list(_ESTIMANDS))
        stage = as_first_stage(GLMSandwich() if given is None else given)
        if stage._stage_traits().is_learner:
            raise ValueError(
                f"PropensityWeights cannot use {describe(given)}. A learner's or a penalised "
                "model's bias passes into the estimate, and only a model of the outcome could take "
                "it out, so the interval would not cover. Use GLMSandwich() or "
                f"LogisticRegression({no_logit_penalty()}), after PolynomialFeatures(2) for "
                "flexibility."
            )
        return stage

    def _coded(self, table: Table, generated: list[int]) -> Encoder | None:
        if len(generated) != 1:
            return None  # and refused in `_adapt`
        (column,) = generated
        name = table.names[column]
        is_number = table.kind(column) == "number"
        if self.reference is None and table.kind(column) != "category":
            return None
        levels = table.levels(column)
        if len(levels) != 2:
            return None
        labels = levels.tolist()
        if self.reference is not None:
            if np.ndim(self.reference) or self.reference not in labels:
                raise ValueError(
                    f"reference must be the untreated level of {name!r}, {labels[0]!r} or "
                    f"{labels[1]!r}; got {self.reference!r}."
                )
            untreated = labels.index(self.reference)
        elif set(labels) == {0, 1}:
            untreated = labels.index(0)
        else:
            untreated = 0
            warn(
                f"In {name!r}, the later level, {labels[1]!r}, is taken as the treated one. Say "
                f"which is untreated, with PropensityWeights(reference={labels[0]!r}) or "
                f"reference={labels[1]!r}.",
                DataWarning,
            )
        order = levels[[untreated, 1 - untreated]]
        if is_number and order.tolist() == [0, 1]:
            return None
        return Encoder(table.level_names(column, order, 1), generated, {column: (order, 1)})

    def _adapt(self, sample: Sample) -> None:
        names = sample.generated_names
        if len(names) > 1 or set(sample.generated[sample.second, 0]) != {0, 1}:
            raise ValueError(
                f"PropensityWeights needs one treatment, of 0 and 1 or two categories; "
                f"{listing(names)} is not that. Name the untreated one of two values in reference, "
                "or compare two levels at a time."
            )

    def _weightless_rows(self, sample: Sample, first: StageFit) -> Array:
        table = sample.table
        columns = sample.roles.first_stage
        treated = sample.generated[:, 0]
        along = listing([table.names[j] for j in columns])
        certain = np.zeros(len(treated), dtype=bool)
        if first.projection is not None or first.sampler.resamples_rows:  # it may be least squares
            certain = np.abs(first.prediction[:, 0] - treated) < _ROUNDING
        for separation in first.separations:
            certain = separation.rows
            along = separation.along
        weightless = certain & sample.second
        if not weightless.any():
            return weightless

        facts = {}
        for code, group in enumerate(_GROUPS):
            if (weightless & (treated == code)).any():
                rows = certain & (treated == code)
                place = describe_rows(table, columns, rows, along)
                facts[group] = f"all {rows.sum():,} row(s) {place} are {group}"
        name = sample.generated_names[0]
        estimand = _ESTIMANDS[self.estimand]
        if len(np.unique(treated[sample.second & ~certain])) < 2:
            raise ValueError(
                f"The first stage separates {name!r} completely: {'; '.join(facts.values())}. The "
                f"groups do not overlap, so {estimand} is not defined. Leave out any column that "
                "is a result of the treatment, or merge categories."
            )
        if faults := [facts[group] for group in facts if group not in _WEIGHTLESS[self.estimand]]:
            defined = [other for other, groups in _WEIGHTLESS.items() if set(facts) <= set(groups)]
            raise ValueError(
                f"The first stage of {name!r} has separation: {'; '.join(faults)}. They have no "
                f"like in the other group, so {estimand} is not defined. Drop those rows, merge "
                f"categories, or use PropensityWeights({defined[0]!r})."
            )
        warn(
            f"The first stage of {name!r} has separation: {'; '.join(facts.values())}. It is "
            f"fitted at its limit, where they have no weight in {estimand}, so the second stage "
            "leaves them out.",
            FirstStageWarning,
        )
        return weightless

    def _review(self, sample: Sample, prediction: Array, first_stage: FirstStage) -> dict[str, str]:
        p = prediction[sample.second, 0]
        sample = sample.take(sample.second)
        treated = sample.generated[:, 0]
        if (outside := (p < 0) | (p > 1)).any():
            raise ValueError(
                f"The first stage gives {sample.table.where(outside)} a chance of treatment of "
                f"{p[outside][0]:.3g}. Use GLMSandwich('logit') or GLMSandwich('probit')."
            )
        weights = sample.weights * self.weights({"p": p}, {"treated": treated})
        groups = {group: treated == code for code, group in enumerate(_GROUPS)}
        self.balance_ = _balance(sample, weights, list(groups.values()))
        self.overlap_ = pd.DataFrame(
            [_overlap(weights[rows], p[rows]) for rows in groups.values()], list(groups)
        )
        counts = (
            f"{row.effective_rows:,.0f} of {row.rows:,} {row.Index}"
            for row in self.overlap_.itertuples()
        )
        span = f"chances of {p.min():.3g} to {p.max():.3g}"
        lines = {"Overlap": f"{span}; the weights leave {' and '.join(counts)} rows"}
        for levels, _ in sample.generated_encoder.levels.values():
            lines["Treated"] = "{1!r}, not {0!r}".format(*levels.tolist())
        if len(gaps := self.balance_.abs().dropna()):
            lines["Balance"] = (
                f"the largest gap is {gaps['weighted'].max():.3f} sd, in "
                f"{gaps['weighted'].idxmax()}; unweighted, {gaps['unweighted'].max():.3f}"
            )
        return lines


def _overlap(weights: Array, p: Array) -> dict[str, float]:
    return {
        "rows": len(p),
        "effective_rows": weights.sum() ** 2 / (weights @ weights),
        "largest_weight": weights.max() / weights.sum(),
        "lowest": p.min(),
        "highest": p.max(),
    }


def _balance(sample: Sample, weights: Array, groups: list[Array]) -> pd.DataFrame:
    table = sample.table
    roles = sample.roles
    columns = [j for j in roles.first_stage if table.kind(j) in ("number", "category")]
    encoder = Encoder.learn(table, columns, every_level=True)
    values = encoder.transform(table)

    def means(weights: Array) -> list[Array]:
        return [values.tdot(weights * rows) / (weights @ rows) for rows in groups]

    plain = means(sample.weights)
    weighted = means(weights)
    squares = [
        values.scale_rows(np.sqrt(sample.weights * rows / (sample.weights @ rows))).column_squares()
        for rows in groups
    ]
    variance = np.mean(squares, axis=0) - np.mean(np.square(plain), axis=0)
    spread = np.sqrt(np.where(variance > 1e-14 * np.mean(squares, axis=0), variance, np.nan))
    gaps = {"unweighted": plain[1] - plain[0], "weighted": weighted[1] - weighted[0]}
    return pd.DataFrame({name: gap / spread for name, gap in gaps.items()}, encoder.names)

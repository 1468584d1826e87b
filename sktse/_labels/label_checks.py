"""Warnings about the labelled rows."""

import numpy as np
from scipy import special

from .._checks import listing
from .._columns import Encoder
from .._numerics import Array, Matrix, group_indicator
from .._warnings import LabelWarning, warn
from .combination import Combined
from .labelled_data import LabelledData

_TEST_LEVEL = 0.002
_SPREAD_ROWS = 20_000
_FEW_IN_CLASS = 8
_FEW_CARRYING = 3.0
_MOSTLY = 0.5


def check_sampling(data: LabelledData) -> float | None:
    """Test that the labelled rows have all rows' means, in whatever all rows have."""
    labelled = data.labelled
    table = data.table
    if data.share == 1:
        return None
    encoder = Encoder.learn(table, data.observed, has_constant=True)
    names = [f"{name}'s prediction" for name in data.regressors.names]
    names += [name + "'s prediction" * data.outcome.is_predicted for name in data.outcome.names]
    matrix = Matrix.of(data.regressors.predicted, data.outcome.predicted, encoder.transform(table))
    inverse = data.n_rows / data.chances / np.sum(1 / data.chances[labelled])
    means, expected = data.totals[2:] if data.totals else _over_all_rows(matrix, inverse)
    own = matrix.take(labelled).toarray() - means
    units = data.labelling_units
    sums = group_indicator(units, units.max() + 1, inverse[labelled]) @ own
    # Few labels can miss the rows that vary, and all rows know nothing of clusters.
    spread = np.sqrt(np.maximum(expected, (sums**2).sum(axis=0) * (1 - data.share)))
    scores = np.abs(sums.sum(axis=0)) / np.maximum(
        spread, 1e-9 * data.n_rows * np.abs(means) + 1e-300
    )
    pvalue = float(min(2 * len(scores) * special.ndtr(-scores.max()), 1))
    if pvalue < _TEST_LEVEL:
        j = int(scores.argmax())
        among = means[j] + sums[:, j].sum() / data.n_rows
        advice = (
            "Check labelling_probability"
            if np.ptp(data.chances)
            else "If some were more likely to be labelled, pass labelling_probability"
        )
        warn(
            f"The labelled rows look unlike a random sample (p = {pvalue:.1g}): the mean of "
            f"{[*names, *encoder.names][j]} is {among:.3g} in "
            f"them, and {means[j]:.3g} in all. The estimate may be biased. {advice}.",
            LabelWarning,
        )
    return pvalue


def _over_all_rows(matrix: Matrix, inverse: Array) -> tuple[Array, Array]:
    """The last two of `Totals`, of which a share of many rows tells the second well enough."""
    n_rows, width = matrix.shape
    means = matrix.tdot(np.ones(n_rows)) / n_rows
    some = np.arange(0, n_rows, max(n_rows * width // (50 * _SPREAD_ROWS), 1))
    expected = np.maximum(inverse[some] - 1, 0) @ (matrix.take(some).toarray() - means) ** 2
    return means, expected * n_rows / len(some)


def check_level_of_outcome(data: LabelledData) -> None:
    """A row's label says less of its group's outcome than the group's mean label does."""
    if not data.dependence.n_clusters or data.outcome.is_predicted:
        return
    units = data.dependence.units(len(data.labelled))[0]

    def varies(values: Array) -> Array:
        last = np.empty((units.max() + 1, values.shape[1]))
        last[units] = values
        return (values != last[units]).any(axis=0)

    if (
        not varies(data.outcome.predicted).any()
        and (own := varies(data.regressors.predicted)).any()
    ):
        names = listing(np.array(data.regressors.names)[own].tolist())
        warn(
            f"y is constant within clusters, and {names} is not. Its slope is that of one row's "
            "label, which is flatter than that of the group's mean label. For the group's, make "
            "each group a row, and label whole groups.",
            LabelWarning,
        )


def check_enough(data: LabelledData, found: Combined, names: list[str]) -> None:
    labelled = data.labelled
    for part in [data.regressors, *[data.outcome] * data.outcome.is_predicted]:
        for name, values in zip(part.names, part.true[labelled].T, strict=True):
            rare = len(values) - np.unique(values, return_counts=True)[1].max()
            if rare < min(_FEW_IN_CLASS, len(values) / 4):
                return warn(
                    f"Only {rare} of the {len(values):,} labels of {name!r} differ from the rest. "
                    "With so few, the intervals may not cover. Label more rows.",
                    LabelWarning,
                )
        if part.names and data.share < 1 and (part.true == part.predicted)[labelled].all():
            return warn(
                f"The predictions of {listing(part.names)} equal all {labelled.sum():,} labels. If "
                "the labels were copied into them, or the model was trained on these rows, the "
                "estimate is biased: use the model's own predictions, made without the labels. "
                "If not, nothing shows how large their error is, and the interval is only rough.",
                LabelWarning,
            )
    matters = found.from_labels > np.diag(found.covariance) / 2
    if (few := matters & ((found.n_carrying < _FEW_CARRYING) | (found.unseen > _MOSTLY))).any():
        warn(
            f"A few labels, or a few disagreements with the predictions, carry the variance of "
            f"{listing(np.array(names)[few].tolist())}. The interval is only rough. Label more "
            "rows.",
            LabelWarning,
        )
    return None

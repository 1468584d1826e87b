"""θ = θ̂(labels) + w [θ̂(predictions, all rows) − θ̂(predictions, labelled rows)].

The bracket estimates zero however wrong the predictions are. Each coefficient has its own w.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._dependence import Term
from .._inference import t_quantile
from .._numerics import Array, group_indicator, sandwich
from .labelled_data import LabelledData
from .three_fits import ThreeFits

# The disagreements that a sample with none cannot rule out, and the count that halves their part.
_UNSEEN, _HALVING = 2.5, 3.0
_USUAL = 0.975  # the bound at which two intervals are compared


@dataclass(frozen=True, kw_only=True)
class Combined:
    estimate: Array
    covariance: Array
    df: Array
    from_labels: Array  # the part of each variance that more labels would shrink
    labels_df: Array  # of that part
    n_carrying: Array  # the effective number of labels that carry it
    unseen: Array  # the share of it that stands for disagreements not yet seen

    def half_widths(self, probability: float = _USUAL) -> Array:
        return t_quantile(probability, self.df) * np.sqrt(np.diag(self.covariance))


def combine(data: LabelledData, classes: list[ThreeFits]) -> tuple[Combined, Combined]:
    """The combination, and the labels alone. `classes` are those of y whose shares are wanted."""
    labelled, true, units = data.labelled, [fits.true for fits in classes], data.labelling_units
    own, within = (
        np.hstack([fit.influence(labelled) for fit in true]),
        data.dependence.take(labelled),
    )
    labels_only, df = (
        np.hstack(v)
        for v in zip(*((f.estimate, f.problem.freedom().df) for f in true), strict=True)
    )
    floors = [0 * f.estimate if (v := f.problem.least_variances()) is None else v for f in true]
    seen = np.diag(within.cross(Term.of(own), Term.of(own)))
    stretch = np.sqrt(np.maximum(np.hstack(floors) / np.maximum(seen, 1e-300), 1))
    total = group_indicator(units, units.max() + 1, np.ones(len(units)))
    one_more = _one_disagreement(data, classes, own) * (1 - data.share) * within.uses_leverage

    # A binary model's variance has a floor that no residual moves, so its leverage needs no t.
    most_df = np.where((np.hstack(floors) > 0) & (not within.n_clusters), np.inf, df)

    def at(weight: Array, proxy: Array, gap: Array, freedom: Array) -> Combined:
        left = own - weight * proxy
        covariance = _covariance(data, classes, left, weight) * np.outer(stretch, stretch)
        squares = (total @ left * stretch) ** 2
        found, tuned = squares.sum(axis=0), weight != 0
        # Mallows' allowance: a fitted w leaves smaller residuals than errors, and errs itself.
        added = tuned * found * 2 * freedom / np.minimum(df, len(squares))
        unseen = _UNSEEN * one_more**2 / np.maximum(one_more + found / _HALVING, 1e-300)
        covariance += np.diag(added + unseen)
        part, variance = np.maximum(found + added + unseen, 1e-300), np.diag(covariance)
        # Satterthwaite's count, from how unevenly the labels carry the variance.
        carrying = part**2 / np.maximum((squares**2).sum(axis=0) + unseen**2 / _UNSEEN, 1e-300)
        uneven = 2 * carrying / np.maximum(1 - carrying / len(squares), 1e-9)
        own_df = np.minimum(most_df, uneven) if within.uses_leverage else df
        raised = own_df * np.clip(variance / part, 1, 1e3) ** 2
        return Combined(
            estimate=labels_only + weight * gap, covariance=covariance,
            df=np.minimum(raised, df if within.n_clusters else np.inf), labels_df=own_df,
            from_labels=np.minimum(part, variance), n_carrying=carrying, unseen=unseen / part,
        )  # fmt: skip

    zeros = np.zeros(len(df))
    alone = at(zeros, zeros, zeros, zeros)
    pairs = [(f.everywhere, f.predicted) for f in classes if f.everywhere and f.predicted]
    if len(pairs) < len(classes):
        return alone, alone
    proxy = np.hstack([fit.influence(labelled) for _, fit in pairs])
    gap = np.hstack([everywhere.estimate - fit.estimate for everywhere, fit in pairs])
    weight, freedom = _tune(total @ own, total @ proxy)
    found = at(weight, proxy, gap, freedom)
    helps = found.half_widths() < alone.half_widths()
    return found if helps.all() else at(weight * helps, proxy, gap, freedom), alone


def _one_disagreement(data: LabelledData, classes: list[ThreeFits], own: Array) -> Array:
    """What it would add to each variance if one more label, of a heavy row, were a step off.

    A continuous label has no step, and its errors are all seen.
    """
    labelled, weights = data.labelled, (data.weights / data.chances)[data.labelled]

    def steps(values: Array) -> list[float]:
        """Each column's least step, squared, over its rows' mean squared error."""
        known = values[labelled]
        spreads = np.mean((known - weights @ known / weights.sum()) ** 2, axis=0)
        least = [np.diff(np.unique(column)).min(initial=np.ptp(column)) for column in known.T]
        return list(np.square(least) / np.maximum(spreads, 1e-300))

    by_name = dict(zip(data.regressors.names, steps(data.regressors.true), strict=True))
    of_y = steps(data.outcome.true) if data.outcome.is_predicted else [0.0] * len(classes)
    # Only a second stage of the user's own does not say which coefficient is a label's.
    other = 0 if set(by_name) & set(classes[0].true.names) else max(by_name.values(), default=0)
    sizes = [
        max(step, by_name.get(name, other))
        for step, f in zip(of_y, classes, strict=True)
        for name in f.true.names
    ]
    return (
        np.mean((own / weights[:, None]) ** 2, axis=0)
        * sizes
        * np.sum(weights**4)
        / np.sum(weights**2)
    )


def _tune(own: Array, proxy: Array) -> tuple[Array, Array]:
    """The slopes of `own` on `proxy`, shrunk by their noise, and Stein's degrees of freedom."""
    energy = np.maximum((proxy**2).sum(axis=0), 1e-300)
    slope = (own * proxy).sum(axis=0) / energy
    room = np.maximum(1 - proxy**2 / energy, 1e-9)
    variance = ((proxy / energy * (own - slope * proxy) / room) ** 2).sum(axis=0)
    share = np.maximum(1 - variance / np.maximum(slope**2, 1e-300), 0)
    return slope * share, 2 - share


def _covariance(data: LabelledData, classes: list[ThreeFits], left: Array, weight: Array) -> Array:
    """Of the sum of `left` over the labelled rows, plus `weight` times the error on all rows."""
    dependence, labelled = data.dependence, data.labelled
    if not weight.any():
        return dependence.take(labelled).cross(Term.of(left), Term.of(left))
    units = dependence.units(len(labelled))[0]
    near = np.isin(units, units[labelled]) if dependence.n_clusters else labelled
    fits = [one.everywhere for one in classes if one.everywhere]
    readout = weight[:, None] * linalg.block_diag(*(fit.readout for fit in fits))
    whole = sandwich(readout, dependence.take(fits[0].rows).joint([fit.scores for fit in fits]))
    shared = Term.of(weight * np.hstack([fit.influence(near) for fit in fits]))
    own, cross = Term.of(left).scatter(labelled[near]), dependence.take(near).cross
    between = cross(own, shared)
    return cross(own, own) + between + between.T + whole

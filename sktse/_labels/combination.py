"""The three fits of `anchoring`, combined with a weight w of its own for each coefficient."""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import cast

import numpy as np

from .._dependence import DominantUnits, Term
from .._inference import Influence, PartialFit, ThreeFits, t_bound
from .._numerics import Array, group_indicator
from .labelled_data import LabelledData

_UNSEEN = 2.5  # the disagreements that a sample with none cannot rule out
_HALVING = 3.0  # the count of those seen that halves their part
_USUAL = 0.975  # the bound at which two intervals are compared


@dataclass(frozen=True, kw_only=True)
class Combined:
    estimate: Array
    weight: Array
    sandwich: Array  # the covariance that the rows show
    allowance: Array  # added to each variance, for a fitted w and for disagreements not yet seen
    df: Array
    from_labels: Array  # the part of each variance that more labels would shrink
    labels_df: Array  # of that part
    n_carrying: Array  # the effective number of labels that carry it
    unseen: Array  # the share of it that stands for disagreements not yet seen
    dominant: DominantUnits

    @property
    def covariance(self) -> Array:
        return self.sandwich + np.diag(self.allowance)

    def bound(self, probability: float) -> Array:
        stderr = np.sqrt(np.diag(self.sandwich) + self.allowance)
        return t_bound(self.estimate, stderr, self.df, probability)


def combine(data: LabelledData, classes: list[ThreeFits]) -> tuple[Combined, Combined]:
    """The combination, and the labels alone. `classes` are those of y whose shares are wanted."""
    true = [fits.true for fits in classes]
    within = data.dependence.take(data.labelled)
    on_labels = _in_rows(data, true, data.labelled)
    freedoms = [fit.problem.freedom() for fit in true]
    df = np.hstack([freedom.df for freedom in freedoms])
    floors = np.hstack(list(map(_least_variances, true)))
    seen = np.diag(Influence.of(on_labels, within).covariance())
    stretch = np.sqrt(np.maximum(floors / np.maximum(seen, 1e-300), 1))
    units = data.labelling_units
    by_unit = group_indicator(units, units.max() + 1, np.ones(len(units)))
    one_more = _one_disagreement(data, classes, on_labels) * (1 - data.share) * within.uses_leverage

    # A binary model's variance has a floor that no residual moves, so its leverage needs no t.
    most_df = np.where((floors > 0) & (not within.n_clusters), np.inf, df)

    def at(weight: Array, on_predicted: Array, gap: Array, stein_df: Array) -> Combined:
        left = on_labels - weight * on_predicted
        sandwich = _covariance(data, classes, left, weight) * np.outer(stretch, stretch)
        squares = (by_unit @ left * stretch) ** 2
        found = squares.sum(axis=0)
        # Mallows' allowance: a fitted w leaves smaller residuals than errors, and errs itself.
        added = (weight != 0) * found * 2 * stein_df / np.minimum(df, len(squares))
        unseen = _UNSEEN * one_more**2 / np.maximum(one_more + found / _HALVING, 1e-300)
        part = np.maximum(found + added + unseen, 1e-300)
        variance = np.diag(sandwich) + added + unseen
        # Satterthwaite's count, from how unevenly the labels carry the variance.
        carrying = part**2 / np.maximum((squares**2).sum(axis=0) + unseen**2 / _UNSEEN, 1e-300)
        uneven = 2 * carrying / np.maximum(1 - carrying / len(squares), 1e-9)
        labels_df = np.minimum(most_df, uneven) if within.uses_leverage else df
        raised = labels_df * np.clip(variance / part, 1, 1e3) ** 2
        return Combined(
            estimate=np.hstack([fit.estimate for fit in true]) + weight * gap,
            weight=weight,
            sandwich=sandwich,
            allowance=added + unseen,
            df=np.minimum(raised, df if within.n_clusters else np.inf),
            labels_df=labels_df,
            from_labels=np.minimum(part, variance),
            n_carrying=carrying,
            unseen=unseen / part,
            dominant=freedoms[0].dominant if len(classes) == 1 else DominantUnits(),
        )

    zeros = np.zeros(len(df))
    alone = at(zeros, zeros, zeros, zeros)
    predicted = [fits.predicted for fits in classes if fits.everywhere and fits.predicted]
    if len(predicted) < len(classes):
        return alone, alone
    on_predicted = _in_rows(data, predicted, data.labelled)
    gap = np.hstack([fits.gap() for fits in classes])
    weight, stein_df = _tune(by_unit @ on_labels, by_unit @ on_predicted)
    found = at(weight, on_predicted, gap, stein_df)
    helps = found.bound(_USUAL) - found.estimate < alone.bound(_USUAL) - alone.estimate
    return found if helps.all() else at(weight * helps, on_predicted, gap, stein_df), alone


def side_by_side(influences: list[Influence]) -> Influence:
    """The influence on each class's estimates in turn."""
    count = len(influences[0].parts[0][1])
    places = np.split(np.eye(count * len(influences)), len(influences), axis=1)
    return reduce(add, map(Influence.mapped, influences, places)) if places[1:] else influences[0]


def _in_rows(data: LabelledData, fits: list[PartialFit], rows: Array) -> Array:
    """These rows' influence on each class's estimates, shape (n_rows, n_params)."""
    dependence = data.dependence.take(rows)
    return np.hstack([fit.influence(dependence, rows).rows() for fit in fits])


def _least_variances(fit: PartialFit) -> Array:
    implied = fit.problem.implied_covariance()
    return np.zeros(len(fit.names)) if implied is None else np.diag(implied)


def _one_disagreement(data: LabelledData, classes: list[ThreeFits], on_labels: Array) -> Array:
    """What it would add to each variance if one more label, of a heavy row, were a step off.

    A continuous label has no step, and its errors are all seen.
    """
    labelled = data.labelled
    weights = (data.weights / data.chances)[labelled]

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
        np.mean((on_labels / weights[:, None]) ** 2, axis=0)
        * sizes
        * np.sum(weights**4)
        / np.sum(weights**2)
    )


def _tune(truth: Array, proxy: Array) -> tuple[Array, Array]:
    """The slopes of `truth` on `proxy`, shrunk by their noise, and Stein's degrees of freedom."""
    energy = np.maximum((proxy**2).sum(axis=0), 1e-300)
    slope = (truth * proxy).sum(axis=0) / energy
    room = np.maximum(1 - proxy**2 / energy, 1e-9)
    variance = ((proxy / energy * (truth - slope * proxy) / room) ** 2).sum(axis=0)
    share = np.maximum(1 - variance / np.maximum(slope**2, 1e-300), 0)
    return slope * share, 2 - share


def _covariance(data: LabelledData, classes: list[ThreeFits], left: Array, weight: Array) -> Array:
    """Of the sum of `left` over the labelled rows, plus `weight` times the error on all rows."""
    dependence = data.dependence
    labelled = data.labelled
    if not weight.any():
        return Influence.of(left, dependence.take(labelled)).covariance()
    # Only the rows that share a cluster with a label need be held, as they may be millions.
    units, _ = dependence.units(len(labelled))
    near = np.isin(units, units[labelled]) if dependence.n_clusters else labelled
    fits = [cast(PartialFit, each.everywhere) for each in classes]
    rows = weight * _in_rows(data, fits, near)
    rows[labelled[near]] += left
    everywhere = side_by_side([fit.influence(dependence) for fit in fits])
    far = [
        (Term(term.matrix, term.residual * ~near), weight[:, None] * readout)
        for term, readout in everywhere.parts
    ]
    of_near = Influence.of(rows, dependence.take(near)).covariance()
    return of_near + Influence(far, dependence).covariance()

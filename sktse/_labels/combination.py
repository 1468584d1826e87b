"""θ = θ̂(labels) + w [θ̂(predictions, all rows) − θ̂(predictions, labelled rows)].

The bracket estimates zero however wrong the predictions are. Each coefficient has its own w.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._dependence import Term
from .._numerics import Array, group_indicator, sandwich
from .labelled_data import LabelledData
from .three_fits import ThreeFits

# No disagreement in n labels still allows a rate of a few in n, so the predictions are never taken
# to leave less than this many labels' worth of the labels' own variance.
_UNSEEN = 6.0


@dataclass(frozen=True, kw_only=True)
class Combined:
    estimate: Array
    covariance: Array
    df: Array
    labels_only: Array
    labels_variance: Array
    labels_df: Array
    from_labels: Array  # the part of each variance that more labels would shrink
    n_carrying: Array  # the effective number of labels that carry that part
    is_floored: Array  # whether the predictions agreed too well to measure their error


def combine(data: LabelledData, classes: list[ThreeFits]) -> Combined:
    """`classes` has one entry, or one for each class of y whose share is wanted."""
    labelled, true = data.labelled, [fits.true for fits in classes]
    own = np.hstack([fit.influence(labelled) for fit in true])
    proxy = np.hstack(
        [(f.predicted or f.true).influence(labelled) * bool(f.predicted) for f in classes]
    )
    gap = np.hstack(
        [f.everywhere.estimate - (f.predicted or f.everywhere).estimate for f in classes]
    )
    df = np.hstack([fit.problem.freedom().df for fit in true])
    labels_only, within = np.hstack([fit.estimate for fit in true]), data.dependence.take(labelled)

    labels_variance = np.diag(within.cross(Term.of(own), Term.of(own)))
    floors = np.hstack(
        [0 * f.estimate if (v := f.problem.least_variances()) is None else v for f in true]
    )
    stretch = np.sqrt(np.maximum(floors / np.maximum(labels_variance, 1e-300), 1))
    # An observed regressor's coefficient hardly feels the disagreements in another regressor.
    exposed = np.isin([name for fit in true for name in fit.names], data.regressors.names)
    exposed, units = exposed | (not exposed.any()) | data.outcome.is_predicted, data.labelling_units
    total = group_indicator(units, units.max() + 1, np.ones(len(units)))
    weight, freedom = _tune(total @ own, total @ proxy)

    def at(weight: Array) -> Combined:
        left = own - weight * proxy
        covariance = _covariance(data, classes, left, weight) * np.outer(stretch, stretch)
        squares = (total @ left * stretch) ** 2
        # Mallows' allowance: a fitted w leaves smaller residuals than errors, and errs itself.
        added = (weight != 0) * squares.sum(axis=0) * 2 * freedom / np.minimum(df, len(squares))
        least = labels_variance * stretch**2 * min(_UNSEEN / len(squares), 1) * exposed
        unseen = np.maximum(least * (1 - labelled.mean()) - squares.sum(axis=0) - added, 0)
        variance = np.diag(covariance) + added + unseen
        from_labels = np.minimum(squares.sum(axis=0) + added + unseen, variance)
        share = np.maximum(from_labels / np.maximum(variance, 1e-300), 1e-6)
        return Combined(
            estimate=labels_only + weight * gap,
            covariance=covariance + np.diag(variance - np.diag(covariance)),
            df=np.minimum(df / share**2, df if within.n_clusters else np.inf),
            labels_only=labels_only, labels_variance=labels_variance * stretch**2, labels_df=df,
            from_labels=from_labels, is_floored=unseen > variance / 4,
            n_carrying=squares.sum(axis=0) ** 2 / np.maximum((squares**2).sum(axis=0), 1e-300),
        )  # fmt: skip

    found = at(weight)
    helps = np.diag(found.covariance) < found.labels_variance
    return found if helps.all() else at(weight * helps)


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
    units = dependence.units(len(labelled))[0]
    near = np.isin(units, units[labelled]) if dependence.n_clusters else labelled
    fits = [one.everywhere for one in classes]
    readout = weight[:, None] * linalg.block_diag(*(fit.readout for fit in fits))
    whole = sandwich(readout, dependence.take(fits[0].rows).joint([fit.scores for fit in fits]))
    shared = Term.of(weight * np.hstack([fit.influence(near) for fit in fits]))
    own, cross = Term.of(left).scatter(labelled[near]), dependence.take(near).cross
    between = cross(own, shared)
    return cross(own, own) + between + between.T + whole

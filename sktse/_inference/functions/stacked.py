"""Several fits' estimates, jointly. Each keeps its own intervals, and those of its contrasts."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..._checks import listing
from ..._dependence import Freedom
from ..._numerics import Array, whitener
from ..._storage import record
from ..._warnings import DataWarning, warn
from ..intervals.estimates import Estimates, Intervals
from ..intervals.inversion import InvertedEstimates, ScoreInversion, best_null
from ..intervals.t_intervals import StudentEstimates
from .joint_distribution import JointDistribution


@record("stacked estimates")
@dataclass(frozen=True)
class StackedEstimates(StudentEstimates):
    """Every fit's coefficients, then their intercepts. Its draws are already widened for `df`."""

    parts: list[Estimates] = field(default_factory=list)
    order: Array = field(default=cast(Any, None))  # from the parts' parameters, laid end to end

    @property
    def n_coefficients(self) -> int:
        return sum(part.n_coefficients for part in self.parts)

    @property
    def draw_df(self) -> Array:
        return np.full(len(self.df), np.inf)

    def is_bounded(self, probability: float) -> Array:
        return self._gathered(lambda part: part.is_bounded(probability))

    def bound(self, probability: float, method: str) -> Array:
        return self._gathered(lambda part: part.bound(probability, method))

    def stderr(self, level: float) -> Array:
        return self._gathered(lambda part: part.stderr(level))

    def pvalues(self, level: float) -> Array:
        return self._gathered(lambda part: part.pvalues(level))

    def confidence_sets(self, level: float) -> list[Intervals]:
        sets = [found for part in self.parts for found in part.confidence_sets(level)]
        return [sets[j] for j in self.order]

    def marginal_errors(self) -> tuple[Array, Array]:
        return self.debiased_errors, self.draw_df

    def _gathered(self, values: Callable[[Estimates], Array]) -> Array:
        return np.concatenate([values(part) for part in self.parts])[self.order]


@record("stacked distribution")
@dataclass(frozen=True)
class StackedDistribution(JointDistribution):
    """A fit whose interval is an inverted score has errors e − Σ_j (θ_j − root_j) d_j.

    Its j runs over its generated columns. A contrast across fits is inverted in the same way, so
    that it too stays valid as the instruments weaken.
    """

    parts: list[JointDistribution] = field(default_factory=list)
    places: list[Array] = field(default_factory=list)  # of each part's estimates, among all
    # For two parts, the cosine between the shares that the units have in their variances.
    shared: Array = field(default=cast(Any, None))
    roots: Array = field(default=cast(Any, None))  # a fit with none has its debiased estimates
    score_covariance: Array = field(default=cast(Any, None))  # of all the e, then of every d_j
    drivers: Array = field(default=cast(Any, None))  # for each entry of those d_j, θ_j's place
    driven: Array = field(default=cast(Any, None))  # and that of its estimate
    # The terms that do not mean the same in every fit, each with the reason.
    unlike: dict[str, str] = field(default_factory=dict)

    @cached_property
    def covariance(self) -> Array:
        return self.estimates.covariance_of()

    def within(self, weights: Array) -> tuple[JointDistribution, Array]:
        used = [j for j, places in enumerate(self.places) if weights[:, places].any()]
        if len(used) == 1:
            return self.parts[used[0]], weights[:, self.places[used[0]]]
        self._check_comparable(weights)
        return self, weights

    def freedom(self, weights: Array) -> Freedom:
        """Welch's rule for fits on separate units, and their mean for fits on the same units."""
        variances, inverses = np.zeros((2, len(weights), len(self.parts)))
        for j, (part, places) in enumerate(zip(self.parts, self.places, strict=True)):
            on_part = weights[:, places]
            variances[:, j] = np.abs(np.sum(on_part @ part.covariance * on_part, axis=1))
            inverses[:, j] = 1 / part.freedom(on_part).df
        shares = variances / np.maximum(variances.sum(axis=1, keepdims=True), 1e-300)
        noise = shares * np.sqrt(inverses)
        products = noise @ self.shared @ noise.T
        with_others = products.sum(axis=1) - np.diag(products)
        with np.errstate(divide="ignore"):
            return Freedom(1 / np.diag(products), 0.5 * with_others / max(len(weights) - 1, 1))

    def combined(self, weights: Array) -> Estimates:
        """For one combination."""
        linear = cast(Estimates, self.unfloored).combined(weights, self.freedom(weights))
        covariance = self.unfloored_covariance @ weights[0]
        variance = weights[0] @ covariance + self.added_covariance(weights)[0, 0]
        # θ is taken to move with the combination as it does in a regression.
        slope = self._slopes(weights, covariance / max(variance, 1e-300))
        if not slope.any():
            return self._floored(linear, weights)
        root = weights @ self.roots - self._unseen_bias(weights[0], slope[0])
        # As `ScoreInversion` takes them: the errors where the combination is zero, and their slope.
        errors = np.vstack([np.c_[weights, root * slope], np.c_[0 * weights, slope]])
        blocks = (errors @ self.score_covariance @ errors.T)[:, :, None, None]
        inversion = ScoreInversion(root, blocks)
        fields: dict[str, Any] = vars(linear) | {"strength": inversion.strengths}
        del fields["covariance"]
        inverted = InvertedEstimates(**fields, inversion=inversion)
        # It is reported beside its driver, as a coefficient that has no exact set of its own.
        inverted = inverted.combined(np.ones((1, 1)), Freedom(linear.df, None))
        inverted = replace(inverted, strength=np.minimum(inverted.strength, linear.strength))
        return self._floored(inverted, weights)

    def wald(self, restrictions: Array, values: Array) -> tuple[float, float]:
        count = len(restrictions)
        if count == 1:
            combined = self.combined(restrictions)
            return combined.wald(np.eye(1, len(combined.names)), values)
        added = self.added_covariance(restrictions)
        driving = np.unique(self.drivers[restrictions[:, self.driven].any(axis=0)])

        def covariance_of(rows: Array) -> Callable[[Array], Array]:
            used = np.r_[rows.any(axis=0), rows[:, self.driven].any(axis=0)]
            scores = self.score_covariance[np.ix_(used, used)]

            def at(move: Array) -> Array:
                falls = np.zeros(len(self.roots))
                falls[driving] = -move
                errors = np.c_[rows, self._slopes(rows, falls)][:, used]
                return errors @ scores @ errors.T + np.pad(added, (0, len(rows) - count))

            return at

        gap = restrictions @ self.roots - values
        gap, covariance = best_null(
            restrictions, gap, self.unfloored_covariance, driving, spread=covariance_of
        )
        # Degrees of freedom are those of uncorrelated restrictions that say the same.
        whitening, independent = whitener(covariance[:count, :count])
        freedom = self.freedom(whitening @ restrictions if independent.all() else restrictions)
        linear = cast(Estimates, self.unfloored).combined(restrictions, freedom)
        return linear.test_gap(np.eye(count), gap, covariance)

    def _unseen_bias(self, weights: Array, slope: Array) -> float:
        """A root's mean is off by −Cov(e, d), which does not fall as more fits are averaged.

        Inverting the combination's test allows only for the part that lies along its `slope`.
        """
        between = self.score_covariance[len(weights) :, : len(weights)]
        whole = weights[self.driven] @ between[np.arange(len(between)), self.drivers]
        return float(slope @ between @ weights - whole)

    def _check_comparable(self, weights: Array) -> None:
        names = np.array(self.estimates.names)
        is_unlike = np.isin(names, list(self.unlike)) & (weights != 0)
        n_fits = np.sum([is_unlike[:, places].any(axis=1) for places in self.places], axis=0)
        if len(compared := names[is_unlike[n_fits > 1].any(axis=0)]):
            warn(
                f"{listing(compared.tolist())} do not mean the same in each group: "
                f"{self.unlike[compared[0]]}.",
                DataWarning,
            )

    def _slopes(self, weights: Array, moves: Array) -> Array:
        """The weights on the d_j of the change in the combinations' errors, if θ falls so far."""
        return weights[:, self.driven] * moves[self.drivers]

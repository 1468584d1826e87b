"""Intervals for any function of the estimates, from the quantiles of its draws.

Each of its values has a tangent, which is a linear combination with an interval of its own. The
draws are made to have that interval along the tangent, so a monotone function of a combination
gets the function of the combination's interval.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._numerics import Array, slopes_along_axes, square_root, standard_normals
from ..._warnings import SimulationWarning, warn
from ..debiasing import check_draw_count
from ..intervals.estimates import in_order_of
from ..intervals.simulated_cdf import SimulatedCDF, t_cdf
from .combinations import Combination, Inferred, Marginal, infer_marginals, marginal_of
from .joint_distribution import JointDistribution

_STEP = 1e-3  # in standard errors
_REACH = 3.0  # the same, for finding the parameters that a value depends on
_FAR = 1e3  # the same, where a parameter's interval is unbounded
_MIN_DRAWS = 1000  # where the fit needed none of its own
_MAX_DISCORDANCE = 0.1  # that of two normal variables with a correlation of 0.95
_HUGE = 1e150  # past this a square overflows
_STRAIGHT = 1e-6  # of a value's standard error
_ORDERED = 1e-5  # the same


class _ValueDraws(NamedTuple):
    values: Array
    df: float  # that they are yet to be widened for
    discordance: float

    def cdf(self) -> SimulatedCDF:
        finite = self.values[np.abs(self.values) < _HUGE]
        return SimulatedCDF((finite if len(finite) else np.zeros(1))[:, None], np.array([self.df]))


class FunctionOfEstimates:
    """`function` takes every reported parameter, and returns a number or an array.

    Values that are bounded at `level` have their draws checked.
    """

    def __init__(
        self, distribution: JointDistribution, function: Callable[[Array], Any], level: float
    ) -> None:
        self._distribution = distribution
        self._estimates = distribution.estimates
        self._function = function
        with np.errstate(all="ignore"):
            self.value = function(self._estimates.debiased)
        self.shape = np.shape(self.value)
        self._centre = np.asarray(self.value, dtype=float).ravel()
        self._involved = self._find_involved()
        self.slopes = self._find_slopes()  # shape (n_values, n_params)
        self._marginals = list(map(self._tangent, range(len(self._centre))))
        draws = self._simulate()
        is_weak = self._hangs_on_weak(level)
        _check([found for j, found in draws.items() if not is_weak[j]])
        self._cdfs = {j: found.cdf() for j, found in draws.items()}

    def infer(self, level: float) -> Inferred:
        """The standard error is the tangent's, and the p-value is for a value of zero."""
        tangents = infer_marginals(self._marginals, level)
        plug_in, _, stderr, lower, upper, pvalue = np.array(tangents)
        is_weak = self._hangs_on_weak(level)
        for j, cdf in self._cdfs.items():
            if not self.slopes[j].any():
                stderr[j] = cdf.draws.std()
            pvalue[j] = 2 * t_cdf(-np.abs(cdf._to_scores(np.zeros(1))), cdf.df)[0]
            pvalue[j] = pvalue[j] if cdf.draws.any() else 1.0
            pvalue[j] = self._estimates.least_pvalues[self._involved[j]].max(initial=pvalue[j])
            if is_weak[j] or not np.isfinite(upper[j] - lower[j]):
                stderr[j] = upper[j] = np.inf
                lower[j] = -np.inf
            else:
                lower[j], upper[j] = cdf.quantile([(1 - level) / 2, (1 + level) / 2])[:, 0]
        return Inferred(
            plug_in=plug_in,
            debiased=self._centre,
            stderr=stderr,
            lower=lower,
            upper=upper,
            pvalue=pvalue,
        )

    def _hangs_on_weak(self, level: float) -> Array:
        return self._involved @ ~self._estimates.is_bounded((1 + level) / 2)

    def _at(self, points: Array) -> Array:
        """Shape (n_points, n_values)."""
        with np.errstate(all="ignore"):
            values = np.array([self._function(point) for point in points], dtype=float)
        return values.reshape(len(points), -1)

    def _probe(self, point: Array) -> Array:
        """At a point that no draw need reach, and where the function may not be defined."""
        try:
            return self._at(point[None])[0]
        except (ArithmeticError, ValueError):
            return np.full(len(self._centre), np.nan)

    def _find_involved(self) -> Array:
        """Whether each value depends on each parameter, shape (n_values, n_params)."""
        estimates = self._estimates
        reach = np.where(estimates.is_bounded(0.9995), _REACH, _FAR) * self._distribution.spread
        involved = np.zeros((len(self._centre), len(reach)), dtype=bool)
        for j, step in enumerate(reach):
            for side in (-1, 1):
                point = estimates.debiased.copy()
                point[j] += side * step
                involved[:, j] |= self._probe(point) != self._centre
        return involved

    def _find_slopes(self) -> Array:
        """Each value's, in just the parameters that it depends on, so the others' are zero."""
        slopes = np.zeros(self._involved.shape)
        patterns, kinds = np.unique(self._involved, axis=0, return_inverse=True)
        for kind, used in enumerate(patterns):
            if used.any():
                values = kinds.ravel() == kind
                slopes[np.ix_(values, used)] = self._slopes_in(used)[values]
        return np.where(np.isfinite(slopes).all(axis=1, keepdims=True), slopes, 0)

    def _slopes_in(self, used: Array) -> Array:
        centre = self._estimates.debiased

        def at(params: Array) -> Array:
            point = centre.copy()
            point[used] = params
            return self._probe(point)

        covariance = self._distribution.unfloored_covariance[np.ix_(used, used)]
        with np.errstate(all="ignore"):
            return slopes_along_axes(at, centre[used], covariance, _STEP)

    def _tangent(self, j: int) -> Marginal:
        """Where the value is flat, the sum of its parameters gives the degrees of freedom."""
        weights = self.slopes[j] if self.slopes[j].any() else 1.0 * self._involved[j]
        combination = Combination(weights, self._plug_in[j], np.nan_to_num(self._centre[j]))
        return marginal_of(self._distribution, combination)

    @cached_property
    def _plug_in(self) -> Array:
        return self._probe(self._estimates.plug_in)

    @cached_property
    def _joint_errors(self) -> Array:
        """Draws of all the errors, with their correlations and no t tails."""
        estimates = self._distribution.unfloored or self._estimates
        if not estimates.is_closed_form:
            return estimates.debiased_errors
        # The seed is fixed, so that an interval is the same each time it is asked for.
        n_draws, count = estimates.debiased_errors.shape
        n_draws = max(n_draws, _MIN_DRAWS)
        normals = standard_normals(count, n_draws, np.random.default_rng(0))
        return (square_root(self._distribution.covariance) @ normals).T

    def _simulate(self) -> dict[int, _ValueDraws]:
        """Of each value that is not a line in the parameters."""
        estimates = self._estimates
        counts = self._involved.sum(axis=1)
        found = {}
        if (counts <= 1).any():
            errors, df = estimates.marginal_errors()
            if self._distribution.dominant is None:  # an older release's model reports as it did
                df = np.full(len(df), df.min())
            values = self._at(estimates.debiased - errors)
            for j in np.flatnonzero((counts <= 1) & ~self._is_line(values, errors)).tolist():
                discordance = _discordance(values[:, j], -errors @ self.slopes[j])
                found[j] = _ValueDraws(values[:, j], df[self._involved[j].argmax()], discordance)
        if (counts > 1).any():
            errors = self._joint_errors
            values = self._at(estimates.debiased - errors)
            for j in np.flatnonzero((counts > 1) & ~self._is_line(values, errors)).tolist():
                discordance = _discordance(values[:, j], -errors @ self.slopes[j])
                found[j] = _ValueDraws(*self._along_tangent(j, values[:, j]), discordance)
        return found

    def _is_line(self, values: Array, errors: Array) -> Array:
        with np.errstate(all="ignore"):
            lines = errors @ self.slopes.T
            gaps = np.abs(values - self._centre + lines).max(axis=0)
        return (gaps <= _STRAIGHT * np.abs(lines).max(axis=0)) & self.slopes.any(axis=1)

    def _along_tangent(self, j: int, values: Array) -> tuple[Array, float]:
        """One value's draws, and the degrees of freedom that they are yet to be widened for."""
        _, estimates, position, scale = self._marginals[j]
        drawn = self._joint_errors @ self.slopes[j]
        if not drawn.any():
            return values, estimates.df[position]
        wanted = in_order_of(drawn, np.sort(scale * estimates.ordered_errors(position, len(drawn))))
        order = np.argsort(drawn)
        moved = np.interp(wanted, drawn[order], values[order])
        # A monotone function of the tangent is known between the draws, which saves many calls.
        with np.errstate(all="ignore"):
            is_monotone = (np.diff(values[order]) <= _ORDERED * values.std()).all()
        unknown = (wanted < drawn.min()) | (wanted > drawn.max()) | ~is_monotone
        if unknown.any():
            regression = drawn @ self._joint_errors / (drawn @ drawn)
            errors = self._joint_errors[unknown] + np.outer((wanted - drawn)[unknown], regression)
            moved[unknown] = self._at(self._estimates.debiased - errors)[:, j]
        return moved, np.inf


def _discordance(values: Array, tangent: Array) -> float:
    """The share of pairs of draws that a value and its tangent put in opposite orders."""
    with np.errstate(all="ignore"):
        # The two draws of an antithetic pair are not compared.
        return float(np.mean((values[2:] - values[:-2]) * (tangent[2:] - tangent[:-2]) < 0))


def _check(draws: list[_ValueDraws]) -> None:
    if not draws:
        return
    valid = min((np.abs(found.values) < _HUGE for found in draws), key=np.mean)
    if not valid.all():
        message = f"The function is not finite at {(~valid).sum()} of {len(valid)} draws."
        if valid.mean() < 0.5:
            raise ValueError(f"{message} Check that it is defined near debiased_coef_.")
        warn(f"{message} The interval leaves them out.", SimulationWarning)
    check_draw_count(min(len(found.values) for found in draws))
    if max(found.discordance for found in draws) > _MAX_DISCORDANCE:
        warn(
            "The function turns, or has a kink, within the estimates' noise, as a maximum or a "
            "square near zero does. Its interval may not cover. Test a linear contrast instead, or "
            "take the function over a simultaneous band.",
            SimulationWarning,
        )

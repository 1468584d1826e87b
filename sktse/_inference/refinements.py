"""What a route adds to its linearisation: a t interval, the paper's draws, or an inverted score."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._numerics import Array, Settings, Stream, draw_normal, stream
from .debiasing import BiasDraws
from .intervals.estimates import Estimates, stretched
from .intervals.inversion import InvertedEstimates, ScoreInversion
from .intervals.t_intervals import StudentEstimates
from .linearisation import Influence, Linearisation

# A signal this many standard errors below zero says nothing about any coefficient.
_VOID_STRENGTH = -1.96


@dataclass(frozen=True, kw_only=True)
class Refinement:
    bias_draws: BiasDraws | None = None  # if the debiased estimate rests on draws
    # Under debias="median": the draws that corrected the estimates, and those that centred their
    # errors, each less its medians.
    medians: tuple[Array, Array] | None = None

    def estimates(self, fit: Linearisation, settings: Settings, added: Array) -> Estimates:
        """With `added` more variance in each estimate, which brings it up to the fit's floor."""
        raise NotImplementedError

    def with_shortfall(
        self, estimates: Estimates, fit: Linearisation, settings: Settings, shortfall: Array
    ) -> Estimates:
        """With the variance by which multi-way clusters fall short of a single way."""
        return estimates.widened(np.diag(shortfall), stream(settings.seed, Stream.SHORTFALL))


def shared_fields(fit: Linearisation) -> dict[str, Any]:
    """The fields of `Estimates` that every refinement takes from the linearisation."""
    return {
        "names": fit.names,
        "has_intercept": fit.has_intercept,
        "n_rows": fit.n_rows,
        "plug_in": fit.plug_in,
        "debiased": fit.debiased,
        "df": fit.freedom.df,
        "overlap": fit.freedom.overlap,
    }


@dataclass(frozen=True, kw_only=True)
class StudentInterval(Refinement):
    covariance: Array  # of the debiased estimate
    plug_in_covariance: Array

    def estimates(self, fit: Linearisation, settings: Settings, added: Array) -> Estimates:
        def draws(covariance: Array) -> Array:
            rng = stream(settings.seed, Stream.DRAWS)
            return draw_normal(covariance + np.diag(added), settings.n_draws, rng).T

        errors = draws(self.covariance)
        is_shared = self.plug_in_covariance is self.covariance
        plug_in_errors = errors if is_shared else draws(self.plug_in_covariance)
        return StudentEstimates(
            **shared_fields(fit),
            errors=plug_in_errors + np.nan_to_num(fit.plug_in - fit.debiased),
            debiased_errors=errors,
            covariance=self.covariance + np.diag(added),
        )


@dataclass(frozen=True, kw_only=True)
class SimulatedQuantiles(Refinement):
    errors: Array  # draws of θ̂ − θ₀, shape (draws, parameters)
    debiased_errors: Array
    strength: float | Array = np.inf
    joint_pairs: bool = False

    def estimates(self, fit: Linearisation, settings: Settings, added: Array) -> Estimates:
        return Estimates(
            **shared_fields(fit),
            errors=self.errors,
            debiased_errors=stretched(self.debiased_errors, added),
            strength=self.strength,
            joint_pairs=self.joint_pairs,
        )


@dataclass(frozen=True, kw_only=True)
class InvertedScore(Refinement):
    errors: Array  # draws of θ̂ − θ₀
    inversion: ScoreInversion
    weakest: float  # the first stage's signed strength in its weakest direction
    # On the estimates, given c = (1, −θ). It is linear in c, as `inversion` is.
    influence: Callable[[Array], Influence]
    is_liml: bool = False

    def estimates(self, fit: Linearisation, settings: Settings, added: Array) -> Estimates:
        rng = stream(settings.seed, Stream.INVERSION)
        draws = self.inversion.draws(settings.n_draws, fit.freedom.df, rng)
        return InvertedEstimates(
            **shared_fields(fit),
            errors=self.errors,
            debiased_errors=fit.debiased - draws,
            strength=self._strengths(),
            inversion=self.inversion,
        )

    def with_shortfall(
        self, estimates: Estimates, fit: Linearisation, settings: Settings, shortfall: Array
    ) -> Estimates:
        """It comes before any strength is judged by that variance."""
        covariance = np.diag(shortfall)
        noise = draw_normal(covariance, len(self.errors), stream(settings.seed, Stream.SHORTFALL))
        inversion = self.inversion.widened(covariance)
        widened = replace(self, errors=self.errors + noise.T, inversion=inversion)
        return widened.estimates(fit, settings, 0 * shortfall)

    def _strengths(self) -> Array:
        """Each coefficient's identification strength, shape (n_params,)."""
        strengths = self.inversion.strengths
        if self.is_liml:  # its instrument is chosen by the data, so it cannot judge itself
            return strengths * min(self.weakest / strengths[self.inversion.driving].min(), 1)
        if self.weakest < _VOID_STRENGTH:
            return np.full(len(strengths), -np.inf)
        return np.where((self.weakest < 0) & (strengths <= -_VOID_STRENGTH), -strengths, strengths)


def at_root(influence: Callable[[Array], Influence], theta: Array) -> Callable[[], Influence]:
    """From `InvertedScore.influence`, that of a `Linearisation`."""
    return lambda: influence(np.r_[1.0, -theta])

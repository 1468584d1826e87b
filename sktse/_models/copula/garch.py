"""An AR(1)-GARCH(1,1) margin with Student-t innovations."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import optimize, signal, special

from ..._numerics import Array, jacobian
from .student import log_cdf, log_cdf_columns, log_density

PARAMETERS = ("constant", "ar", "omega", "alpha", "beta", "nu")
# On the unconstrained scale, for a series of unit variance.
_BOUNDS = np.array([(-50, 50), (-12, 12), (-25, 10), (-12, 12), (-12, 12), (-5, 8)], dtype=float)
_STARTS = ((0.05, 0.9), (0.1, 0.85), (0.03, 0.96), (0.15, 0.6))


def natural(free: Array) -> Array:
    """From [φ₀, logit of (1 + φ₁)/2, log ω, logit α, logit of β/(1 − α), log(ν − 2)]."""
    alpha = special.expit(free[3])
    beta = (1 - alpha) * special.expit(free[4])
    return np.array(
        [free[0], np.tanh(free[1] / 2), np.exp(free[2]), alpha, beta, 2 + np.exp(free[5])]
    )


def limit_spread(errors: Array) -> Array:
    """Shrink draws, one a column, along directions where they are wider than total ignorance."""
    variances, directions = np.linalg.eigh(errors @ errors.T / errors.shape[1])
    ignorance = np.pi**2 / 3  # the variance of the logit of a uniform variable
    shrinkage = np.sqrt(ignorance / np.maximum(variances, ignorance))
    return (directions * shrinkage) @ directions.T @ errors


def _start_variance(free: Array) -> Array:
    """ω / (1 − α − β), without the cancellation."""
    return np.exp(free[2]) / (special.expit(-free[3]) * special.expit(-free[4]))


def likelihood(free: Array, y: Array) -> tuple[Array, Array, Array]:
    """Each row's log-likelihood, its gradient in `free`, and its innovation as a Student t.

    The recursion starts at the unconditional mean and variance.
    """
    constant, ar, omega, alpha, beta, nu = natural(free)
    errors = y - constant - ar * np.r_[constant / (1 - ar), y[:-1]]
    start = _start_variance(free)
    variance = signal.lfilter([1], [1, -beta], np.r_[start, omega + alpha * errors[:-1] ** 2])
    innovations = errors * np.sqrt(nu / (nu - 2) / variance)
    values = log_density(innovations, nu) + np.log(nu / (nu - 2) / variance) / 2

    error_slopes = -np.array([np.ones(len(y)), np.r_[0, y[:-1]]])
    error_slopes[:, 0] = -1 / (1 - ar), -constant / (1 - ar) ** 2
    drivers = np.empty((5, len(y)))
    drivers[:, 0] = 0, 0, start / omega, start**2 / omega, start**2 / omega
    drivers[:2, 1:] = 2 * alpha * errors[:-1] * error_slopes[:, :-1]
    drivers[2, 1:] = 1
    drivers[3, 1:] = errors[:-1] ** 2
    drivers[4, 1:] = variance[:-1]
    ratio = innovations**2 / nu
    share = (nu + 1) * ratio / (1 + ratio)
    slopes = np.empty((6, len(y)))
    slopes[:5] = signal.lfilter([1], [1, -beta], drivers) * (share - 1) / (2 * variance)
    slopes[:2] -= (nu + 1) * errors / ((nu - 2) * variance * (1 + ratio)) * error_slopes
    digammas = special.digamma((nu + 1) / 2) - special.digamma(nu / 2)
    slopes[5] = (digammas + (share - 1) / (nu - 2) - np.log1p(ratio)) / 2

    chain = np.diag(
        [1, (1 - ar**2) / 2, omega, alpha * (1 - alpha), beta * special.expit(-free[4]), nu - 2]
    )
    chain[4, 3] = -alpha * beta
    return values, slopes.T @ chain, innovations


def log_uniforms(free: Array, series: Array) -> list[Array]:
    """log u for many draws: `free` is (6, series, draws), and each result (rows, draws)."""
    constant, ar, omega, alpha, beta, nu = natural(free)
    errors = np.empty((len(series), *ar.shape))
    errors[0] = series[0, :, None] - constant / (1 - ar)
    errors[1:] = series[1:, :, None] - constant - ar * series[:-1, :, None]
    variance = np.empty_like(errors)
    variance[0] = _start_variance(free)
    variance[1:] = omega + alpha * errors[:-1] ** 2
    for previous, current in pairwise(variance):
        current += beta * previous
    errors *= np.sqrt(nu / (nu - 2) / variance)
    return [log_cdf_columns(errors[:, j], nu[j]) for j in range(len(nu))]


@dataclass(frozen=True)
class Margin:
    """One series' maximum-likelihood fit. The series must have unit variance."""

    y: Array
    free: Array
    loglikelihood: float
    converged: bool

    @classmethod
    def fit(cls, y: Array) -> Self:
        def loss(free: Array) -> tuple[float, Array]:
            values, slopes, _ = likelihood(free, y)
            return -values.sum(), -slopes.sum(axis=0)

        ar = np.clip(np.corrcoef(y[1:], y[:-1])[0, 1], -0.95, 0.95)
        starts = [
            [
                y.mean() * (1 - ar),
                2 * np.arctanh(ar),
                np.log((1 - ar**2) * (1 - a - b)),
                special.logit(a),
                special.logit(b / (1 - a)),
                np.log(5),
            ]
            for a, b in _STARTS
        ]
        with np.errstate(all="ignore"):
            start = min(np.array(starts), key=lambda free: loss(free)[0])
            result = optimize.minimize(
                loss,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=_BOUNDS,
                options={"maxiter": 500, "ftol": 1e-13, "gtol": 1e-5, "maxcor": 20},
            )
        inside = (result.x > _BOUNDS[:, 0]) & (result.x < _BOUNDS[:, 1])
        converged = bool(np.abs(result.jac[inside]).max() < 1e-3 * np.sqrt(len(y)))
        return cls(y, result.x, -result.fun, converged)

    def log_uniform(self, free: Array) -> Array:
        return log_cdf(likelihood(free, self.y)[2], natural(free)[5])

    def influence(self) -> Array:
        """Each row's contribution to the error of `free`."""
        hessian = -jacobian(
            lambda f: likelihood(f, self.y)[1].sum(axis=0), self.free, np.full(6, 1e-5)
        )
        inverse = np.linalg.pinv((hessian + hessian.T) / 2, 1e-13, hermitian=True)
        return likelihood(self.free, self.y)[1] @ inverse

    def faults(self) -> list[str]:
        """Why this fit's normal approximation is doubtful, if it is."""
        _, ar, _, alpha, beta, nu = natural(self.free)
        checks = {
            "did not converge": not self.converged,
            "has |ar| at 1": abs(ar) > 0.999,
            "has alpha at 0": alpha < 1e-3,
            "has beta at 0": beta < 1e-3,
            "has alpha + beta at 1": alpha + beta > 0.9999,
            "has nu at 2": nu < 2.05,
            "has nu at infinity": nu > 500,
        }
        return [fault for fault, found in checks.items() if found]

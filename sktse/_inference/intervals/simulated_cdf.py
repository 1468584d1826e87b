"""A sampling distribution, known through draws."""

from typing import Any

import numpy as np
from scipy import special

from ..._numerics import Array
from ..._storage import Stored


def t_quantile(probability: Any, df: Any) -> Array:
    """Student's quantile, and the normal one where `df` is infinite."""
    return _student(special.ndtri, special.stdtrit, probability, df)


def t_cdf(value: Any, df: Any) -> Array:
    return _student(special.ndtr, special.stdtr, value, df)


def t_bound(estimate: Any, stderr: Any, df: Any, probability: float) -> Array:
    """The value that the truth lies below with this confidence, by Student's t."""
    return estimate + t_quantile(probability, df) * stderr


def _student(normal: Any, student: Any, x: Any, df: Any) -> Array:
    out = normal(x) + np.zeros(np.shape(df))
    return out if np.isinf(df).all() else np.where(np.isinf(df), out, student(df, x))


def normal_scores(n_draws: int) -> Array:
    """The normal quantiles at r / (κ + 1): a new draw falls below the r-th with that chance."""
    return special.ndtri(np.arange(1, n_draws + 1) / (n_draws + 1))


class SimulatedCDF(Stored):
    """The distribution of √n (estimate − truth). Call it for the marginal CDFs.

    The CDF joins the ordered draws, and has normal tails beyond them. It is continuous, and
    `quantile` is its exact inverse, so p-values agree with intervals.

    Attributes
    ----------
    draws : ndarray of shape (n_draws, n_coefficients)
        The paper's ψ.
    df : ndarray of shape (n_coefficients,)
        With clusters, the marginal CDFs are widened as Student's t with these degrees of freedom
        widens the normal. Infinite otherwise.
    """

    def __init__(self, draws: Array, df: Array) -> None:
        self.draws = draws
        self.df = df

    def __call__(self, t: Any) -> Array:
        """P(ψ_j ≤ t) for each coefficient j.

        Parameters
        ----------
        t : float or array-like
            Values on the scale of √n times an error.

        Returns
        -------
        ndarray
            Of the shape of t, plus a last axis for the coefficients.
        """
        t = np.asarray(t, dtype=float)
        return t_cdf(self._to_scores(t[..., None] + np.zeros(len(self.df))), self.df)

    def quantile(self, q: Any) -> Array:
        """The marginal quantiles.

        Parameters
        ----------
        q : float or array-like
            Probabilities.

        Returns
        -------
        ndarray
            Of the shape of q, plus a last axis for the coefficients.
        """
        q = np.asarray(q, dtype=float)
        if not ((q >= 0) & (q <= 1)).all():
            raise ValueError(f"q must lie between 0 and 1; got {q!r}.")
        scores = t_quantile(q[..., None], self.df)
        grid = normal_scores(len(self.draws))
        columns = [
            _interpolate(scores[..., j], grid, ordered, spread)
            for j, (ordered, spread) in enumerate(self._marginals())
        ]
        return np.stack(columns, axis=-1)

    def joint(self, t: Any) -> Array:
        """P(ψ ≤ t in every coefficient).

        Parameters
        ----------
        t : array-like of shape (..., n_coefficients)
            A value for each coefficient.

        Returns
        -------
        ndarray
            Of the shape of t, less its last axis.
        """
        t = np.asarray(t, dtype=float)
        if t.shape[-1:] != self.draws.shape[1:]:
            raise ValueError(f"t's last axis must have length {len(self.df)}; got shape {t.shape}.")
        return (self.draws <= t[..., None, :]).all(axis=-1).mean(axis=-1)

    def __repr__(self) -> str:
        return "SimulatedCDF(n_draws={}, n_coefficients={})".format(*self.draws.shape)

    def _to_scores(self, t: Array) -> Array:
        """Each coefficient's value, along the last axis, on the scale of a standard normal."""
        grid = normal_scores(len(self.draws))
        columns = [
            _interpolate(t[..., j], ordered, grid, 1 / spread)
            for j, (ordered, spread) in enumerate(self._marginals())
        ]
        return np.stack(columns, axis=-1)

    def _marginals(self) -> Any:
        spread = np.maximum(self.draws.std(axis=0), 1e-150)
        return zip(np.sort(self.draws.T, axis=1), spread, strict=True)


def _interpolate(x: Array, knots: Array, values: Array, slope: float) -> Array:
    return np.interp(x, knots, values) + slope * (x - np.clip(x, knots[0], knots[-1]))

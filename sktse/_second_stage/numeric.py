"""A second stage known only through its per-row scores."""

from collections.abc import Iterator

import numpy as np

from .._numerics.covariance import Covariance, Term
from .._numerics.derivatives import partials
from .._numerics.factor import whitener
from .._numerics.matrix import Array, Matrix, group_indicator
from .optimise import OUTER_STEP, check_hessian
from .problem import Problem


class NumericProblem(Problem):
    """Derives leverage and degrees of freedom from `_scores`, by finite differences."""

    def __init__(
        self, params: Array, names: list[str], scales: Array, weights: Array, covariance: Covariance
    ) -> None:
        self.params, self.names, self.covariance = params, names, covariance
        self.reported, self.dropped_columns = list(range(len(params))), []
        self.n_rows, self._weights, self._steps = len(weights), weights, OUTER_STEP * scales
        self._check_solution()

    def _scores(self, params: Array) -> Array:
        """Weighted, of shape (rows, parameters)."""
        raise NotImplementedError

    def _check_solution(self) -> None:
        scores, hessian = self._scores(self.params), self.hessian(self.params)
        check_hessian(hessian, self.names)
        drift = np.abs(scores.sum(axis=0)) - 1e-3 * np.diag(hessian) * self._steps
        if (drift > 0.02 * np.linalg.norm(scores, axis=0)).any():
            raise ValueError(
                "The second stage's scores do not sum to zero at its estimate. Either the fit has "
                "not converged (tighten its tolerance), or they are not its objective's gradient."
            )

    def score_term(self, params: Array) -> Term:
        scores, covariance = self._scores(params), self.covariance
        if not covariance.uses_leverage:
            return Term.of(scores * covariance.count_factor(*scores.shape))
        hessian = self.hessian(params)
        slopes = partials(self._scores, params, self._steps)
        if covariance.clusters is not None:
            return Term.of(self._adjust_clusters(scores, hessian, slopes, covariance.clusters))
        inverse = np.linalg.inv(hessian)
        leverage = -sum(slope @ row for slope, row in zip(slopes, inverse, strict=True))
        return Term.of(scores * covariance.inflation(np.clip(leverage, 0, 0.99))[:, None])

    def _adjust_clusters(
        self, scores: Array, hessian: Array, slopes: Iterator[Array], clusters: Array
    ) -> Array:
        """CR2 or CR3 from each cluster's share of the Hessian."""
        covariance = self.covariance
        total = group_indicator(clusters, covariance.n_clusters, np.ones(len(clusters)))
        hessian = (hessian + hessian.T) / 2
        root, _ = whitener(hessian)
        shares = root @ -np.stack([total @ slope for slope in slopes], axis=2) @ root.T
        values, vectors = np.linalg.eigh((shares + shares.transpose(0, 2, 1)) / 2)
        scaled = vectors * covariance.inflation(np.clip(values, 0, 0.99))[:, None, :]
        corrections = hessian @ root.T @ scaled @ vectors.transpose(0, 2, 1) @ root
        sums = (corrections @ (total @ scores)[:, :, None])[:, :, 0]
        return (sums / np.bincount(clusters)[:, None])[clusters]

    def degrees_of_freedom(self, readout: Array) -> Array:
        ones = Matrix.of(np.ones((self.n_rows, 1)))
        count = self.covariance.degrees_of_freedom(ones, self._weights, np.ones((1, 1)))
        return np.repeat(count, len(readout))


def checked_scores(values: Array, n_rows: int, n_params: int) -> Array:
    out = np.asarray(values, dtype=float)
    if out.shape != (n_rows, n_params) and (out.shape, n_params) != ((n_rows,), 1):
        raise ValueError(
            f"The second stage's scores have shape {out.shape}; expected {(n_rows, n_params)}, "
            "one row of scores for each row of data."
        )
    return out.reshape(n_rows, n_params)

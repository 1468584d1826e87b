"""The formulas of docs/method.md, written slowly and literally, with n x n matrices."""

import numpy as np
from scipy import linalg, stats


def orthonormal(matrix):
    return np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0))[0]


def root_iv(y, d, instruments, controls, clusters=None, critical=None):
    """The 2SLS estimate, the regularised root, and the inverted interval."""
    basis = orthonormal(np.column_stack([controls, instruments]))
    q, hat = basis[:, controls.shape[1] :], basis @ basis.T
    groups = np.arange(len(y)) if clusters is None else clusters
    residuals = np.column_stack([y - hat @ y, d - hat @ d])
    sums = []
    for group in np.unique(groups):
        rows = groups == group
        shrinkage = linalg.sqrtm(np.eye(rows.sum()) - hat[np.ix_(rows, rows)]).real
        sums.append(q[rows].T @ np.linalg.solve(shrinkage, residuals[rows]))
    of_a, of_b = np.moveaxis(np.array(sums), 2, 0)
    a, b, s_bb = q.T @ y, q.T @ d, of_b.T @ of_b
    numerator, jacobian = a @ b - np.sum(of_a * of_b), b @ b - np.trace(s_bb)
    critical = critical or stats.norm.ppf(0.975)

    def excess(theta):
        of_e = of_a - theta * of_b
        s_eb = of_e.T @ of_b
        variance = b @ of_e.T @ of_e @ b + np.trace(s_eb @ s_eb)
        return (numerator - theta * jacobian) ** 2 - critical**2 * variance

    plug_in, signal = a @ b / (b @ b), max(jacobian, 0)
    square = np.trace(s_bb @ s_bb)
    pull = max(4 * b @ s_bb @ b - 2 * square, 2 * square)
    ends = np.sort(np.roots(np.polyfit([-1, 0, 1], [excess(t) for t in (-1, 0, 1)], 2)))
    return plug_in, (numerator * signal + pull * plug_in) / (signal**2 + pull), ends


def stacked_sandwich(row_moments, params, kernel=None):
    """The covariance of the root of Σ row_moments = 0, by numerical derivatives."""
    steps = 1e-5 * np.maximum(np.abs(params), 0.1)
    jacobian = np.column_stack(
        [
            (row_moments(params + step) - row_moments(params - step)).sum(axis=0) / (2 * step.sum())
            for step in np.diag(steps)
        ]
    )
    influence = np.linalg.solve(jacobian, row_moments(params).T)
    return influence @ (influence.T if kernel is None else kernel @ influence.T)


def quadratic_spectral(n, bandwidth):
    x = np.arange(1, n) / bandwidth
    angle = 6 * np.pi * x / 5
    weights = 25 / (12 * np.pi**2 * x**2) * (np.sin(angle) / angle - np.cos(angle))
    return linalg.toeplitz(np.r_[1, weights])

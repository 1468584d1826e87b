"""The formulas of docs/method.md, written slowly and literally, with n x n matrices."""

import numpy as np
from scipy import linalg, stats


def orthonormal(matrix):
    return np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0))[0]


def root_iv(y, d, instruments, controls, clusters=None, critical=None):
    """The 2SLS estimate, the regularised root, and the inverted interval."""
    basis, n = orthonormal(np.column_stack([controls, instruments])), len(y)
    q, outcomes = basis[:, controls.shape[1] :], np.column_stack([y, d])
    projection, off_all = q @ q.T, np.eye(n) - basis @ basis.T
    off_controls, kappa = off_all + projection, 1 - 1 / q.shape[1]
    groups = np.arange(n) if clusters is None else clusters
    by_unit = 1.0 * (np.unique(groups)[:, None] == groups)

    def adjusted(annihilator):
        residuals = annihilator @ outcomes
        for rows in by_unit > 0:
            shrinkage = linalg.sqrtm(annihilator[np.ix_(rows, rows)]).real
            residuals[rows] = np.linalg.solve(shrinkage, residuals[rows])
        return residuals

    errors = adjusted(off_all)
    of_a, of_b = (by_unit @ (q * column[:, None]) for column in errors.T)
    a, b, s_bb = q.T @ y, q.T @ d, of_b.T @ of_b
    instrument = q @ b
    numerator, jacobian = a @ b - kappa * np.sum(of_a * of_b), b @ b - kappa * np.trace(s_bb)
    if clusters is None:
        null_share = max(1 - min(3 / n, 0.015) * (b @ b) ** 2 / np.sum(instrument**4), 0)
        errors = (1 - null_share) * errors + null_share * adjusted(off_controls)
        own = off_all * (np.diag(projection) / np.diag(off_all))
        instrument = (
            instrument - kappa * (own @ (off_controls @ d) + off_controls @ (own.T @ d)) / 2
        )
        numerator, jacobian = instrument @ outcomes

    plug_in, signal = a @ b / (b @ b), max(jacobian, 0)
    square = np.trace(s_bb @ s_bb)
    pull = max(4 * b @ s_bb @ b - 2 * square, 2 * square)
    estimate = (numerator * signal + pull * plug_in) / (signal**2 + pull)

    e, of_e = a - estimate * b, of_a - estimate * of_b
    s_ee, s_eb = of_e.T @ of_e, of_e.T @ of_b
    usual = np.trace(s_bb @ s_ee)
    found = e @ s_bb @ e - usual + 2 * (b @ s_eb @ e - np.trace(s_eb @ s_eb))
    noise = 2 * usual**2 * np.trace(s_ee @ s_ee) / np.trace(s_ee) ** 2
    heterogeneity = max(found - 4 * noise / found, 0) if kappa and found > 0 else 0

    def excess(theta):
        s_eb = (of_a - theta * of_b).T @ of_b
        scores = by_unit @ (instrument * (errors @ [1, -theta]))
        variance = scores @ scores + kappa * np.trace(s_eb @ s_eb) + heterogeneity
        return (numerator - theta * jacobian) ** 2 - (
            critical or stats.norm.ppf(0.975)
        ) ** 2 * variance

    ends = np.sort(np.roots(np.polyfit([-1, 0, 1], [excess(t) for t in (-1, 0, 1)], 2)))
    return plug_in, estimate, ends


def satterthwaite(x, contrast, groups):
    """Bell and McCaffrey's degrees of freedom for a regression's coefficient."""
    annihilator, weights = np.eye(len(x)) - x @ np.linalg.pinv(x), contrast @ np.linalg.pinv(x)
    columns = []
    for rows in np.unique(groups)[:, None] == groups:
        shrinkage = linalg.sqrtm(annihilator[np.ix_(rows, rows)]).real
        columns.append(annihilator[:, rows] @ np.linalg.solve(shrinkage, weights[rows]))
    values = np.linalg.eigvalsh(np.inner(columns, columns))
    return values.sum() ** 2 / (values @ values)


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


def cosine_kernel(n):
    """The default HAC kernel: a parabola's weights on the lowest cosines."""
    reach = 0.48 * n ** (2 / 3) + 1
    orders = np.arange(1, int(reach))
    waves = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(n) + 0.5, orders) / n)
    weights = 1 - (orders / reach) ** 2
    return waves * weights @ waves.T / weights.sum()

"""The intervals that a textbook would give for one endogenous column, in plain NumPy.

Each is a pair: whether the set holds the truth, and its width.
"""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

METHODS = ("2SLS", "UJIVE", "AR", "CLR", "LIML")
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(48)


def as_list(names):
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def basis(matrix, lengths):
    """Orthonormal columns that span `matrix`, whose columns once had these `lengths`."""
    matrix = matrix / np.maximum(lengths, 1e-300)
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    return matrix @ (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10]))


def at_most(form, limit, truth):
    """The set of θ with c'form c ≤ c'limit c, for c = (1, −θ)."""
    (constant, half), (_, leading) = form - limit
    gap = half**2 - leading * constant
    width = 2 * np.sqrt(max(gap, 0)) / leading if leading > 0 else np.inf
    return constant - 2 * half * truth + leading * truth**2 <= 0, width


def clr_pvalue(ratio, other, k):
    """Andrews, Moreira and Stock's (2007) integral."""
    angle = (NODES + 1) * np.pi / 4
    density = NODE_WEIGHTS * np.cos(angle) ** (k - 2)
    bound = (other + ratio) / (1 + other * np.sin(angle) ** 2 / ratio)
    return special.chdtrc(k, bound) @ density / density.sum()


class Textbook:
    def __init__(self, model, X, y, weights=None):
        def columns(names, **options):
            plain = not options and all(dtype.kind in "fiu" for dtype in set(X[names].dtypes))
            return (X[names] if plain else pd.get_dummies(X[names], **options)).to_numpy(float)

        root = np.sqrt(np.ones(len(X)) if weights is None else np.asarray(weights))[:, None]
        absorb, generated = as_list(model.absorb), as_list(model.generated)
        fixed = [columns(names) for names in [as_list(model.controls)] if names]
        fixed += [columns(absorb, columns=absorb)] if absorb else []
        w, z = (
            root * np.column_stack([np.ones(len(X)), *fixed]),
            root * columns(as_list(model.instruments)),
        )
        w = basis(w, np.linalg.norm(w, axis=0))
        self.q = basis(z - w @ (w.T @ z), np.linalg.norm(z, axis=0))
        self.raw = root * np.column_stack([y, X[generated]])
        self.net = self.raw - w @ (w.T @ self.raw)
        self.fit = self.q @ (self.q.T @ self.net)
        self.on_w, self.on_z = (w**2).sum(axis=1), (self.q**2).sum(axis=1)
        (self.n, self.k), self.spare = self.q.shape, len(X) - w.shape[1] - self.q.shape[1]
        self.clusters = None if model.clusters is None else pd.factorize(X[model.clusters])[0]
        self.lags = int(1.3 * self.n**0.5) if model.cov_type == "HAC" else 0
        df = self.clusters.max() if self.clusters is not None else np.inf
        self.critical = stats.t.ppf(0.975, 1.5 * self.n / self.lags if self.lags else df)

    def meat(self, rows):
        """HC1, CR1 or Newey and West's, with the lags and t of Lazarus et al. (2018)."""
        if self.clusters is not None:
            rows = pd.DataFrame(rows).groupby(self.clusters).sum().to_numpy()
            return rows.T @ rows * len(rows) / (len(rows) - 1)
        out = rows.T @ rows
        for lag in range(1, self.lags):
            both = rows[lag:].T @ rows[:-lag] * (1 - lag / self.lags)
            out += both + both.T
        return out * self.n / (self.spare + self.k - 1)

    def wald(self, instrument, outcomes, truth, extra=0.0):
        numerator, slope = instrument @ outcomes
        contrast = np.array([1, -numerator / slope])
        rows = instrument * (self.net @ contrast) + extra * (self.fit @ contrast)
        half = self.critical * np.sqrt(self.meat(rows[:, None])[0, 0]) / abs(slope)
        return abs(numerator / slope - truth) <= half, 2 * half

    def intervals(self, truth):
        """In the order of `METHODS`, with NaN for one that does not apply."""
        net, fit, k = self.net, self.fit, self.k
        residuals, gram = net - fit, fit.T @ fit
        out = dict.fromkeys(METHODS, (np.nan, np.nan))
        out["2SLS"] = self.wald(fit[:, 1], net, truth)
        if k == 1:
            limit = self.critical**2 * self.meat(self.q * residuals)
            return list((out | {"AR": at_most(gram, limit, truth)}).values())

        # Kolesár's (2013), with the error that lets effects differ.
        room = np.maximum(1 - self.on_w - self.on_z, 1e-9)
        left_out = net[:, 1] / np.maximum(1 - self.on_w, 1e-9) - residuals[:, 1] / room
        out["UJIVE"] = self.wald(left_out, self.raw, truth, residuals[:, 1])
        spread = residuals.T @ residuals / self.spare
        out["AR"] = at_most(gram, k * stats.f.ppf(0.95, k, self.spare) * spread, truth)
        least, most = np.sort(np.linalg.eigvals(np.linalg.solve(spread, gram)).real)
        if k <= 5:
            excess = lambda s: clr_pvalue(s - least, least + most - s, k) - 0.05  # noqa: E731
            cut = most + 1 if excess(most) > 0 else optimize.brentq(excess, least + 1e-9, most)
            out["CLR"] = at_most(gram, cut * spread, truth)

        # With Bekker's (1994) error, as Hansen, Hausman and Newey (2008) write it.
        total, share = net.T @ net, least / (least + self.spare)
        pencil = gram - share * total
        contrast = np.array([1, -pencil[0, 1] / pencil[1, 1]])
        purged = np.array([0, 1]) - contrast * (contrast @ total[1]) / (contrast @ total @ contrast)
        meat = purged @ ((1 - share) ** 2 * gram + share**2 * (total - gram)) @ purged
        variance = contrast @ total @ contrast / (self.spare + k) * meat / pencil[1, 1] ** 2
        half = 1.96 * np.sqrt(variance)
        out["LIML"] = abs(contrast[1] + truth) <= half, 2 * half
        return list(out.values())

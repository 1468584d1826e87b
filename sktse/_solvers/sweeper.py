"""The projection on absorbed effects alone.

The factor with most levels is taken out exactly, as its block is diagonal. What is left is the
others' Schur complement, which is factorised if it is small, and iterated on if not.
"""

import operator
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from .._numerics import Array, Effects, group_indicator, sums_by, weighted, whitener

_MAX_FACTORISED = 1500  # levels of the other factors
MAX_DENSE_VALUES = 2**24
_TOLERANCE = 1e-12
_MAX_ITERATIONS = 20_000
_NESTED = 1e-11  # of a level's weight; if no more is left, the main factor spans it
_PROJECTIONS = 40


class Sweeper:
    def __init__(self, effects: Effects, weights: Array) -> None:
        self.sizes = effects.sizes
        self.weights = weights
        self._place = place = int(np.argmax(effects.sizes))
        self.main = effects.codes[place]
        count = effects.sizes[place]
        totals = sums_by(self.main, weights, count)
        self.inverse = np.divide(1, totals, out=np.zeros(count), where=totals > 0)
        rest = [j for j in range(len(effects.sizes)) if j != place]
        starts = np.cumsum([0, *(effects.sizes[j] for j in rest)])
        # The other factors' levels are numbered on from each other.
        self.others = [
            effects.codes[j] + start if start else effects.codes[j]
            for j, start in zip(rest, starts, strict=False)
        ]
        self.n_others = int(starts[-1])
        self.totals = totals
        self.rank = int((totals > 0).sum())
        self.others_inverse = np.zeros((0, 0))
        self.cluster_blocks: list[Any] = []  # those that have been made
        if rest:
            self._prepare_others()

    @classmethod
    def of(cls, effects: Effects, weights: Array) -> Self:
        """The last one made for these rows, if its weights are the same."""
        last = effects.cache.get("sweeper")
        if last is None or not (last.weights is weights or np.array_equal(last.weights, weights)):
            last = effects.cache["sweeper"] = cls(effects, weights)
        return last

    @property
    def is_factorised(self) -> bool:
        return self.n_others <= _MAX_FACTORISED

    def _prepare_others(self) -> None:
        weights = self.weights
        shape = (len(self.inverse), self.n_others)
        self._own = self.sums_by_other(weights)
        square: Any = sparse.diags_array(self._own).tocsr()
        for j, left in enumerate(self.others):
            for right in self.others[:j]:
                block = sparse.csr_array((weights, (left, right)), (self.n_others,) * 2)
                square = square + block + block.T
        links: Any
        if self.is_factorised and np.prod(shape) <= 4 * len(weights):
            cells = (
                sums_by(self.main * shape[1] + b, weights, shape[0] * shape[1]) for b in self.others
            )
            links = reduce(operator.iadd, cells).reshape(shape)
            self.means: Any = links * self.inverse[:, None]  # of the others' indicators, by level
        else:
            links = sum(sparse.csr_array((weights, (self.main, b)), shape) for b in self.others)
            self.means = sparse.diags_array(self.inverse) @ links
        self._links = links.T
        spanned = links.T @ self.means if self.is_factorised else None
        left = self._own - (
            (links * self.means).sum(axis=0) if spanned is None else spanned.diagonal()
        )
        self._free = free = left > _NESTED * self._own
        if self.is_factorised:
            schur = square - spanned
            schur = schur.toarray() if sparse.issparse(schur) else schur
            self._schur = schur * np.outer(free, free)
            root, kept = whitener(self._schur)
            self.others_inverse = root.T @ root
            self.rank += int(kept.sum())
            return
        self.rank += int(free.sum()) - len(self.others)  # a disconnected set would take one more
        self._scaling = sparse.diags_array(free / np.where(free, left, 1))
        if np.sum(np.diff(links.indptr).astype(float) ** 2) <= 10 * len(weights):
            self._schur = (square - links.T @ self.means).tocsr()
        else:  # it would be nearly dense
            wrap = linalg.aslinearoperator
            self._schur = wrap(square) - wrap(links.T) @ wrap(self.means)

    def others_bound(self, totals: Array) -> float:
        """On the eigenvalues of a second factor's blocks, from each cluster's weight by level."""
        scale = np.sqrt(np.divide(1, self._own, out=0 * self._own, where=self._own > 0))
        values = np.linalg.eigvalsh(self._schur * scale * scale[:, None])
        return float((totals * scale**2).max() / values[values > 1e-9].min(initial=1))

    def sums_by_other(self, values: Array) -> Array:
        out = np.zeros(self.n_others)
        for codes in self.others:
            out += sums_by(codes, values, self.n_others)
        return out

    def _solve(self, column: Array, tolerance: float = _TOLERANCE) -> tuple[Array, Array]:
        """The main factor's coefficients, and the others'."""
        values = weighted(column, self.weights)
        main = np.bincount(self.main, values, len(self.inverse))
        sums = self.sums_by_other(values)
        size = float(np.sqrt(values @ column))
        return self._from_sums(main, sums, size, tolerance)

    def _from_sums(
        self, main: Array, sums: Array, size: float, tolerance: float = _TOLERANCE
    ) -> tuple[Array, Array]:
        """`size` is the length of the column, which sets that of the sums' rounding errors."""
        main = main * self.inverse
        if not self.others:
            return main, sums
        left = (sums - self._links @ main) * self._free
        if self.is_factorised:
            others = self.others_inverse @ left
        else:
            others, failed = linalg.cg(
                self._schur,
                left,
                M=self._scaling,
                maxiter=_MAX_ITERATIONS,
                rtol=tolerance,
                atol=_TOLERANCE * size * np.sqrt(self._own.mean()),
            )
            if failed:
                raise ValueError(
                    f"The absorbed effects did not converge in {_MAX_ITERATIONS:,} iterations. Few "
                    "rows link their levels, or the weights differ hugely. Absorb coarser effects, "
                    "or keep only the well-connected levels."
                )
        return main - self.means @ others, others

    def _less(self, column: Array, main: Array, others: Array, out: Array | None = None) -> Array:
        out = np.subtract(column, main.take(self.main), out=out)
        for codes in self.others:
            out -= others.take(codes)
        return out

    def sweep(self, values: Array, into: Array | None = None) -> tuple[Array, Array]:
        """The residuals of each column, and its `coefficients`."""
        residuals = np.empty(values.shape, order="F") if into is None else into
        each = list(map(self._solve, values.T))
        for column, out, solved in zip(values.T, residuals.T, each, strict=True):
            self._less(column, *solved, out=out)
        return residuals, self._in_order(each)

    def coefficients(self, values: Array) -> Array:
        """As `Effects.dot` takes them. A level with no rows is an average one."""
        return self._in_order(list(map(self._solve, values.T)))

    def _in_order(self, each: list[tuple[Array, Array]]) -> Array:
        out = np.empty((len(each), sum(self.sizes)))
        start = sum(self.sizes[: self._place])
        for row, (main, others) in zip(out, each, strict=True):
            main[self.totals == 0] = main @ self.totals / self.totals.sum()
            np.concatenate([others[:start], main, others[start:]], out=row)
        return out.T

    def spread(self, effects: Effects, weights: Array) -> Array:
        """As `Solver.spread`, for the effects alone."""
        out = np.empty((len(self.main), weights.shape[1]))
        for j, column in enumerate(weights.T):
            sums = [
                np.bincount(codes, column, size)
                for codes, size in zip(effects.codes, self.sizes, strict=True)
            ]
            main = sums.pop(self._place)
            size = np.sqrt(column @ column / self.weights.mean())
            out[:, j] = -self._less(
                0 * self.weights, *self._from_sums(main, np.concatenate([[], *sums]), size)
            )
        return out

    def sweep_sparse(self, values: Any) -> tuple[Any, Any] | None:
        """The same, if one factor leaves sparse columns sparse."""
        if self.others:
            return None
        means = group_indicator(self.main, len(self.inverse), self.weights) @ values
        means = sparse.csr_array(sparse.diags_array(self.inverse) @ means)
        if np.diff(means.indptr)[self.main].sum() > np.prod(values.shape) / 8:
            return None
        return sparse.csr_array(values - means[self.main]), means

    @cached_property
    def main_leverage(self) -> Array:
        return weighted(self.inverse.take(self.main), self.weights)

    @property
    def has_exact_leverage(self) -> bool:
        return self.is_factorised and len(self.inverse) * self.n_others <= MAX_DENSE_VALUES

    @cached_property
    def others_leverage(self) -> tuple[Array, float]:
        """What the other factors add to each row's, and its typical error."""
        if not self.others:
            return np.zeros(len(self.main)), 0.0
        if not self.has_exact_leverage:
            return self._estimated_leverage()
        inverse = self.others_inverse
        spread = self.means @ self.others_inverse
        out = np.ravel((self.means * spread).sum(axis=1)).take(self.main)
        for left in self.others:
            out -= 2 * spread.ravel().take(self.main * self.n_others + left)
            for right in self.others:
                out += inverse.ravel().take(left * self.n_others + right)
        return np.maximum(out * self.weights, 0), 0.0

    def _estimated_leverage(self) -> tuple[Array, float]:
        """By random projections, as in Kline, Saggio and Sølvsten (2020).

        Of what the main factor leaves of a row, it takes the share that the others fit. That stays
        between 0 and 1, and is exact at both ends.
        """
        rng = np.random.default_rng(0)
        root = np.sqrt(np.maximum(self.weights, 1e-300))
        fitted, left = np.zeros((2, len(root)))
        for _ in range(_PROJECTIONS):
            column = (2.0 * rng.integers(2, size=len(root)) - 1) / root
            means = np.bincount(self.main, column * self.weights, len(self.inverse)) * self.inverse
            residuals = self._less(column, *self._solve(column, 1e-7))
            fitted += (column - means.take(self.main) - residuals) ** 2
            left += residuals**2
        share = fitted / np.maximum(fitted + left, 1e-300)
        room = 1 - self.main_leverage
        errors = 2 * room * share * (1 - share) / np.sqrt(_PROJECTIONS)
        return room * share, float(np.sqrt(np.mean(errors**2)))

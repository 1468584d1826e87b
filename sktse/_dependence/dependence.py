"""What a fit needs to know of how its rows depend on each other."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import ClassVar, Self

import numpy as np

from .._checks import check_simulation_size
from .._numerics import Array, Matrix, antithetic, dense_gram, half_normals, row_chunks, sandwich
from .._solvers import LEVERAGE_ONE, Solver
from .dominant_units import DOMINANT_SHARE, DominantUnits, most_dominant
from .freedom import Freedom, RowWeights
from .square_root import canonical_factor
from .term import Term

# Past this dimension, one multiplier a unit is cheaper than factorising the covariance.
_FACTOR_LIMIT = 2000
_WIDE = 32  # columns; with more, products cost more than passes through the rows
_FEW_ESTIMATES = 8  # whose weights on the rows are kept between passes
# A numerical leverage is kept below this, as rounding can take it past one.
MAX_LEVERAGE = 0.99
# Σ q⁴ of a normal instrument is 3 / n. Past this it costs half a point of coverage, whatever n.
_ORDINARY_CONCENTRATION = 0.015


@dataclass(frozen=True)
class Dependence:
    """Rows that are independent, with any variances. A subclass overrides what it changes."""

    correction: str = "HC2"  # of residuals, for leverage
    nested: tuple[Array, ...] = field(default=(), kw_only=True)  # effects, as `beside` finds
    is_classical: ClassVar[bool] = False  # whether its `textbook` suits least squares alone

    @property
    def n_clusters(self) -> int:
        return 0

    @property
    def uses_leverage(self) -> bool:
        """If not, it is the textbook's sandwich, with none of the corrections for small samples."""
        return self.correction not in ("HC0", "HC1")

    @property
    def counts_rows(self) -> bool:
        """Whether its degrees of freedom come from influential rows."""
        return True

    @property
    def leaves_rows_out(self) -> bool:
        """Whether leaving a row out of its own prediction leaves none of its error there."""
        return self.uses_leverage and self.counts_rows

    @property
    def max_df(self) -> float:
        """The most degrees of freedom that any estimate from these rows has."""
        return np.inf

    @property
    def is_papers_setting(self) -> bool:
        return self == Dependence("HC0")

    def describe(self, n_rows: int) -> str:
        return self.correction

    def take(self, mask: Array) -> Self:
        return self

    def without_leverage(self) -> Self:
        """For a fit on so many rows that a count of its parameters does as well."""
        return replace(self, correction="HC1") if self.uses_leverage else self

    def textbook(self, weights: Array) -> "Dependence":
        """What other programs would sum raw scores by, in rows with these weights."""
        return self

    def small_sample(self, n_rows: int, n_parameters: int) -> tuple[float, float]:
        """The textbook's factor for a standard error, and its degrees of freedom."""
        if self.correction != "HC1":
            return 1.0, np.inf
        df = self.max_df if self.n_clusters else n_rows - n_parameters
        return self.count_factor(n_rows, n_parameters), df

    def beside(self, absorbed: Iterable[Array]) -> Self:
        """As in reghdfe and fixest, HC1 does not count effects that lie within clusters."""
        if self.correction != "HC1" or not self.n_clusters:
            return self
        return replace(self, nested=tuple(filter(self.nests, absorbed)))

    def nests(self, codes: Array) -> bool:
        """Whether each of these levels lies in one cluster."""
        return False

    def units(self, n_rows: int) -> tuple[Array, int]:
        """The unit of each row, and the number of units. A unit is left out or resampled whole."""
        return np.arange(n_rows), n_rows

    def folds(self, n_folds: int, strata: Array, rng: np.random.Generator) -> Array:
        """Each row's fold, with the `strata` spread evenly where that is possible."""
        order = rng.permutation(len(strata))
        folds = np.empty(len(strata), dtype=int)
        folds[order[np.argsort(strata[order], kind="stable")]] = np.arange(len(strata)) % n_folds
        return folds

    def hat(self, solver: Solver, function: Callable[[Array], Array], values: Array) -> Array:
        """f(H) values, where H holds the hat matrix's blocks within units."""
        return function(solver.leverage)[:, None] * values

    def adjust(self, residuals: Array, solver: Solver) -> Array:
        """Correct the columns of a least-squares fit's residuals for leverage."""
        if not self.uses_leverage:
            return residuals * self.count_factor(len(residuals), solver.n_parameters)
        return self.hat(solver, self._inflation, residuals)

    def adjust_scores(
        self, scores: Array, hessian: Callable[[], Array], slopes: Iterator[Array]
    ) -> Array:
        """The same for any scores, from their `slopes` in each parameter in turn."""
        if not self.uses_leverage:
            return scores * self.count_factor(*scores.shape)
        return self._inflate_scores(scores, hessian(), slopes)

    def count_factor(self, n_rows: int, n_parameters: int) -> float:
        """The factor that stands in for leverage, where that is not used."""
        if self.correction == "HC0":
            return 1.0
        units = self.n_clusters or n_rows
        free = sum(np.count_nonzero(np.bincount(codes)) - 1 for codes in self.nested)
        n_parameters = max(n_parameters - int(free), 0)
        return np.sqrt(units / (units - 1) * (n_rows - 1) / max(n_rows - n_parameters, 1))

    def cross(self, left: Term, right: Term) -> Array:
        """The covariance of the sums of two terms."""
        return left.matrix.cross(right.matrix, left.residual * right.residual)

    def joint(self, terms: Sequence[Term]) -> Array:
        """The covariance of the stacked sums of several terms."""
        if any(term.matrix.is_sparse.any() for term in terms):
            return self._joint_by_blocks(terms)
        if terms[0].width > _WIDE and all(term.matrix is terms[0].matrix for term in terms):
            return _joint_by_squares(terms[0].matrix, [term.residual for term in terms])
        return dense_gram([(term.matrix, term.residual) for term in terms])

    def covariance(self, parts: Sequence[tuple[Term, Array]]) -> Array:
        """Of the estimates whose errors add up each readout times its term's sum."""
        parts = [self._narrowed(*part) for part in parts]
        count = len(parts[0][1])
        out = np.zeros((count, count))
        for j, (left, on_left) in enumerate(parts):
            out += sandwich(on_left, self.cross(left, left))
            for right, on_right in parts[:j]:
                between = on_left @ self.cross(left, right) @ on_right.T
                out += between + between.T
        return out

    def _narrowed(self, term: Term, readout: Array) -> tuple[Term, Array]:
        """Reading each row out first saves a product of the width squared."""
        count = len(readout)
        if 2 * count > term.width or (count > _FEW_ESTIMATES and term.matrix.is_sparse.any()):
            return term, readout
        return Term(Matrix.of(term.matrix.dot(readout.T)), term.residual), np.eye(count)

    def draws_by_factor(self, terms: Sequence[Term]) -> bool:
        """Whether `draw` goes through the terms' joint covariance."""
        n_units = self.n_clusters or len(terms[0].residual)
        return sum(term.width for term in terms) < min(n_units, _FACTOR_LIMIT)

    def draw(self, terms: Sequence[Term], n_draws: int, rng: np.random.Generator) -> list[Array]:
        """Normal draws of each term's sum, of shape (width, n_draws), with covariance `joint`."""
        halves = self.draw_half(terms, n_draws, rng) if terms else []
        return [antithetic(half, n_draws) for half in halves]

    def draw_half(
        self,
        terms: Sequence[Term],
        n_draws: int,
        rng: np.random.Generator,
        joint: Array | None = None,
    ) -> list[Array]:
        """The first of each pair of `draw`. `joint` saves computing it again."""
        edges = np.cumsum([term.width for term in terms])
        check_simulation_size(n_draws, int(edges[-1]))
        if not self.draws_by_factor(terms):
            return np.split(self._multiplier_sums(terms, n_draws, rng), edges[:-1])
        factor = self._factor(self.joint(terms) if joint is None else joint, terms, rng)
        return np.split(factor @ half_normals(factor.shape[1], n_draws, rng), edges[:-1])

    def freedom(self, estimates: RowWeights) -> Freedom:
        """Bell and McCaffrey's count of the rows that inform each estimate."""
        count = len(estimates.readout)
        if not self.uses_leverage:
            return Freedom.of(np.full(count, np.inf))
        kept = list(estimates.blocks()) if count <= _FEW_ESTIMATES else []
        total = sum(np.einsum("ij,ij->j", block, block) for _, block in kept or estimates.blocks())
        room = np.maximum(1 - estimates.solver.leverage, 1 - MAX_LEVERAGE)
        alone, with_all = np.zeros((2, count))
        largest = np.zeros(len(room))
        for rows, block in kept or estimates.blocks():
            shares = np.square(block, out=block) / total
            row_sums = shares.sum(axis=1)
            if row_sums.max() > DOMINANT_SHARE:
                largest[rows] = shares.max(axis=1)
            with_all += row_sums / room[rows] @ shares
            alone += 1 / room[rows] @ np.square(shares, out=shares)
        freedom = Freedom(
            np.maximum(1 / alone, 1), np.maximum(with_all - alone, 0) / max(count - 1, 1)
        )
        if count == 1 or not len(chosen := most_dominant(largest)):
            return freedom
        loadings = estimates.in_rows(chosen)[:, None]
        dominant = DominantUnits.of(loadings, 1 / room[chosen], estimates.gram(), freedom.df)
        return freedom._replace(dominant=dominant)

    def shortfalls(self, rows: Term) -> tuple[Array, ...]:
        """As in `Freedom`, for the sum of these rows."""
        return ()

    def null_share(self, instruments: Callable[[], Array]) -> float:
        """How far linear IV takes its residuals under the null, given its weighted instruments.

        Where a few rows carry an instrument, the fit hides their errors. With a normal one it does
        not, and the usual residuals give a narrower interval.
        """
        if not self.uses_leverage:
            return 0.0
        squares = instruments() ** 2
        concentration = np.max((squares**2).sum(axis=0) / squares.sum(axis=0) ** 2)
        return self.share_under_null(concentration, len(squares))

    def share_under_null(self, concentration: float, n_rows: int) -> float:
        return max(1 - min(3 / n_rows, _ORDINARY_CONCENTRATION) / concentration, 0.0)

    def feedback(
        self, solver: Solver, readout: Array, residuals: list[Array], gram: Array
    ) -> tuple[Array, Array] | None:
        """Linear IV's S_ba and S_bb, if errors reach other rows in a way residuals cannot show."""
        return None

    def feedback_at(
        self, solver: Solver, readout: Array, residuals: list[Array], effects: Array
    ) -> Array:
        """If there is `feedback`: the trace of its noise, and of the square, at each effect."""
        raise NotImplementedError

    def check_size(self) -> None:
        """Refuse if there are too few units for a variance."""

    def check_order(self, directions: Callable[[], set[int] | None]) -> None:
        """Warn if the rows' order matters, and their dates show it to be wrong."""

    def check_resampling(self) -> None:
        """Refuse if resampling `units` would not reproduce the dependence."""

    def check_signal(self, solver: Solver, n_controls: int, fitted: Array) -> None:
        """Refuse instruments whose noise cannot be estimated."""

    def check_persistence(self, parts: Sequence[tuple[Term, Array]]) -> None:
        """Warn if estimates' errors, given as to `covariance`, persist more than is allowed for."""

    def check_df(self, names: Sequence[str], df: Array) -> None:
        """Warn if an estimate rests on too few units."""

    def _factor(self, joint: Array, terms: Sequence[Term], rng: np.random.Generator) -> Array:
        units = self.units(len(terms[0].residual))[0] if self.n_clusters else None
        return canonical_factor(joint, terms, units, rng)

    def _inflation(self, leverage: Array) -> Array:
        """The factor that undoes a fit's shrinkage of residuals. Leverage one leaves none."""
        free = leverage < LEVERAGE_ONE
        return free / np.where(free, 1 - leverage, 1) ** (1.0 if self.correction == "HC3" else 0.5)

    def _inflate_scores(self, scores: Array, hessian: Array, slopes: Iterator[Array]) -> Array:
        inverse = np.linalg.inv(hessian)
        leverage = -sum(slope @ row for slope, row in zip(slopes, inverse, strict=True))
        return scores * self._inflation(np.clip(leverage, 0, MAX_LEVERAGE))[:, None]

    def _joint_by_blocks(self, terms: Sequence[Term]) -> Array:
        rows = [
            [self.cross(left, right) for right in terms[: i + 1]] for i, left in enumerate(terms)
        ]
        return np.block([row + [low[i].T for low in rows[i + 1 :]] for i, row in enumerate(rows)])

    def _multiplier_sums(
        self, terms: Sequence[Term], n_draws: int, rng: np.random.Generator
    ) -> Array:
        n_pairs = (n_draws + 1) // 2
        out = [np.zeros((term.width, n_pairs)) for term in terms]
        for rows in row_chunks(len(terms[0].residual), n_pairs // 16):
            normals = rng.standard_normal((rows.stop - rows.start, n_pairs))
            for total, term in zip(out, terms, strict=True):
                total += term.matrix.tdot(normals * term.residual[rows, None], rows)
        return np.vstack(out)


def _joint_by_squares(matrix: Matrix, residuals: list[Array]) -> Array:
    """Each block is symmetric, so uv = ((u + v)² − u² − v²) / 2 gives it for half the work."""
    sizes = [float(np.linalg.norm(column)) or 1.0 for column in residuals]  # so none swamps another
    units = [column / size for column, size in zip(residuals, sizes, strict=True)]
    blocks = [[dense_gram([(matrix, unit)])] * len(units) for unit in units]
    for j, k in combinations(range(len(units)), 2):
        square = dense_gram([(matrix, units[j] + units[k])])
        blocks[j][k] = blocks[k][j] = (square - blocks[j][j] - blocks[k][k]) / 2
    scale = np.repeat(sizes, matrix.shape[1])
    return np.block(blocks) * scale * scale[:, None]

"""A forward search for the nonlinear terms of the controls that any of some targets depends on.

A term that moves either the instrument or the outcome is kept, as in the double selection of
Belloni, Chernozhukov and Hansen (2014), so what is left out is small in both. Terms grow by
products, as in Friedman's (1991) adaptive splines.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._columns import Encoder, Sample
from ..._numerics import Array, Matrix, whitener
from ..._solvers import least_squares
from .shapes import BUMP, LINE, SQUARE, STEP, NonlinearTerms, Shape, product, shapes_of

# These bound the cost. A learner is left to find what lies past them.
_MAX_CONTROLS, _MAX_LINES, _MAX_TERMS, _MAX_FAILURES, _MAX_ORDER = 60, 30, 80, 60, 3
_SCANNED_VALUES, _LEAST_SCANNED_ROWS = 2**18, 10_000
_ROWS_A_TERM = 10
# A term with this χ² is taken to be real. Others that refine it count as so many candidates.
_CLEAR, _REFINEMENTS = 20.0, 12
_STEP_REACH, _FINE_STEPS = 0.15, 24
_KNOT_PRICE = 4.0  # in χ², for having chosen it
_NEGLIGIBLE, _ONE_UNIT = 1e-5, 0.9


def find_terms(
    sample: Sample, targets: list[tuple[Array, Array]], rng: np.random.Generator, n_leading: int = 0
) -> NonlinearTerms:
    """Each of the `targets` is some columns, and the rows in which they are known.

    The `n_leading` columns are judged apart from the others, and the others given them. A term
    chosen for the noise of both an instrument and an error would add a variance that no residual
    shows.
    """
    table, roles = sample.table, sample.roles
    encoder = Encoder.learn(table, roles.controls, has_constant=True)
    terms = NonlinearTerms(encoder, _screen(encoder.transform(table), targets), [])
    linear = Encoder.learn(table, roles.controls, absorb=roles.absorb, intercept=True)
    for values, known in targets:
        rows = _scanned_rows(sample, known, int(terms.used.sum()), rng)
        part = sample.take(rows)
        search = _Search(
            terms.columns(part.table), linear.transform(part.table), part, values[rows]
        )
        terms = replace(terms, products=search.extend(terms.products, n_leading))
    return terms


def _screen(controls: Matrix, targets: list[tuple[Array, Array]]) -> Array:
    """Of very many columns, those whose size or square goes most with a target."""
    if controls.shape[1] <= _MAX_CONTROLS:
        return np.ones(controls.shape[1], dtype=bool)
    best = np.zeros(controls.shape[1])
    for values, known in targets:
        matrix, ones = controls.take(known), np.ones(known.sum())
        centred = (values[known] - values[known].mean(axis=0)) / (
            values[known].std(axis=0) + 1e-300
        )
        dense, totals = matrix.dense_rows(), matrix.tdot(ones)
        spread = matrix.column_squares() - totals**2 / len(ones)
        scores = (matrix.tdot(centred) ** 2).max(axis=1) / np.maximum(spread, 1e-300)
        squares = dense - dense.mean(axis=0)
        squares = squares**2 - (squares**2).mean(axis=0)
        bends = ((squares.T @ centred) ** 2).max(axis=1) / ((squares**2).sum(axis=0) + 1e-300)
        scores[matrix.dense_at] += bends
        best = np.maximum(best, np.where(spread > 0, scores, 0))
    return np.isin(np.arange(len(best)), np.argsort(-best, kind="stable")[:_MAX_CONTROLS])


def _scanned_rows(sample: Sample, known: Array, width: int, rng: np.random.Generator) -> Array:
    """Of very many rows, a random share, in which an absorbed effect keeps its rows together."""
    share = max(_SCANNED_VALUES / max(width, 1), _LEAST_SCANNED_ROWS) / known.sum()
    if share >= 1:
        return known
    codes = [sample.table.categories(j)[0] for j in sample.roles.absorb]
    groups = max(
        [c for c in codes if np.ptp(c) * share > 100] or [np.arange(len(known))], key=np.ptp
    )
    return known & (rng.uniform(size=groups.max() + 1) < share)[groups]


class _Offer(NamedTuple):
    margin: float
    parent: int
    shape: int
    bar: float
    scores: Array  # of every shape, with that parent
    errors: Array


class _Search:
    """Every candidate is a *parent* times a shape. All vectors carry the weights' roots."""

    def __init__(self, columns: Array, linear: Matrix, sample: Sample, targets: Array) -> None:
        self.columns, self.root = columns, np.sqrt(sample.weights / sample.weights.mean())
        self.solver = least_squares(linear, sample.weights)
        self.units = sample.dependence.units(len(columns))[0]
        self.spare = np.maximum(1 - self.solver.leverage, 1e-9)  # what each row's residual keeps
        self.shapes = [s for j in range(columns.shape[1]) for s in shapes_of(columns, j)]
        self.values = np.array([shape(columns) for shape in self.shapes], dtype=np.float32)
        self.squares = self.values**2
        self.owner = np.array([shape.column for shape in self.shapes])
        self.is_step = np.array([shape.kind == STEP for shape in self.shapes])
        self.is_line = np.array([shape.kind == LINE for shape in self.shapes])

        lines = np.vstack([self.root, self.root * self.values[self.is_line]])
        factor, free = whitener(lines @ lines.T)
        self.basis = factor[free] @ lines  # orthonormal rows: the lines, then the terms
        self.n_lines = len(self.basis)
        self.residuals = self._net(self.root * targets.T)
        self.parents: list[list[Shape]] = []
        self.parent_values = np.empty((0, len(columns)), dtype=np.float32)
        # For each candidate: its squared length beyond the basis, and its product with each target.
        self.room = np.empty((0, len(self.shapes)))
        self.sums = np.empty((len(self.residuals), *self.room.shape))
        self.refines = np.empty(self.room.shape, dtype=bool)

    def extend(self, found: list[list[Shape]], n_leading: int) -> list[list[Shape]]:
        """The terms that are `found` already, and more."""
        found, failures = list(found), 0
        lines = np.flatnonzero(self.is_line)
        wide = np.bincount(self.owner) > 1
        for j in [None, *lines[np.argsort(~wide, kind="stable")][:_MAX_LINES]]:
            self._add_parent([] if j is None else [self.shapes[j]])
        # Many slight bends add up, so each control's plainest is let in as easily as a refinement.
        middles = [self.shapes[j].knot for j in lines]
        self.refines[0] = [
            s.kind in (SQUARE, BUMP) and s.knot == middles[s.column] for s in self.shapes
        ]
        for term in found:
            self._add_term(term, self._net(self.root * product(term, self.columns)[None])[0])
        limit = min(len(found) + (len(self.root) - self.solver.rank) // _ROWS_A_TERM, _MAX_TERMS)
        while len(found) < limit and failures < _MAX_FAILURES:
            factor, free = whitener(self.residuals @ self.residuals.T / len(self.root))
            blocks = [
                factor[rows][free[rows]] for rows in (slice(n_leading), slice(n_leading, None))
            ]
            offers = [self._offer(block) for block in blocks if len(block)]
            if not offers or (offer := max(offers, key=lambda offer: offer.margin)).margin < 0:
                break
            _, i, j, bar, scores, errors = offer
            term = [*self.parents[i], self._or_step(i, j, scores, errors)]
            vector = self._net(self.root * product(term, self.columns)[None])[0]
            if (evidence := self._evidence(vector, errors)) > bar:
                found.append(term)
                self._add_term(term, vector)
                if evidence > _CLEAR:  # chance must not open the way to more chance
                    self.refines[i] |= self.owner == self.owner[j]
                    self.refines[0] |= np.isin(self.owner, [shape.column for shape in term])
            else:
                failures, self.room[i, j] = failures + 1, np.inf
                if not self.refines[i, j]:
                    self.room[i, self.owner == self.owner[j]] = np.inf
        return found

    def _offer(self, whitening: Array) -> _Offer:
        """The best candidate for some uncorrelated combinations of the targets."""
        scores = (np.tensordot(whitening, self.sums, 1) ** 2).sum(axis=0) / self.room
        bars = self._bars(len(whitening))
        # Absorbed effects are not in the basis, so beside them a score is too low.
        margins = scores - bars / (2 if self.solver.rank > self.is_line.sum() + 1 else 1)
        i, j = divmod(int(margins.argmax()), len(self.shapes))
        errors = whitening @ self.residuals
        return _Offer(margins[i, j], i, j, bar=bars[i, j], scores=scores[i], errors=errors)

    def _bars(self, n_targets: int) -> Array:
        """The χ² that chance passes less than once among the candidates of each kind."""
        n_lines, n_shapes = self.is_line.sum(), len(self.shapes)
        counts = np.array([_REFINEMENTS, n_shapes, n_lines**2, len(self.parents) * n_shapes])
        refining, alone, pairs, others = special.chdtri(
            n_targets, 1 / np.maximum(counts, _REFINEMENTS)
        )
        is_line = [[len(parent) == 1 and parent[0].kind == LINE] for parent in self.parents]
        bars = np.where(self.is_line & is_line, min(pairs, others), others)
        bars[0] = alone
        return np.where(self.refines, refining, bars)

    def _evidence(self, vector: Array, errors: Array) -> float:
        """Its χ², but no more than a jackknife over rows or clusters supports."""
        if (length := np.linalg.norm(vector)) ** 2 <= _NEGLIGIBLE * len(vector):
            return 0.0
        vector = vector / length
        leverage = np.bincount(self.units, vector**2)
        if leverage.max() > _ONE_UNIT or (vector**2 > _ONE_UNIT * self.spare).any():
            return 0.0
        sums = np.array([np.bincount(self.units, vector * row) for row in errors])
        slopes, count = sums.sum(axis=1), 1 / np.sum(leverage**2)
        variances = (((sums - slopes[:, None] * leverage) / (1 - leverage)) ** 2).sum(axis=1)
        robust = count * np.log1p(slopes**2 / np.maximum(variances, 1e-300) / count)
        return min(robust.sum(), slopes @ slopes)

    def _or_step(self, parent: int, best: int, rivals: Array, errors: Array) -> Shape:
        """The `best` shape, unless a step beats it once moved to just the right place."""
        own = np.flatnonzero((self.owner == self.owner[best]) & self.is_step)
        if not len(own):
            return self.shapes[best]
        shape = self.shapes[own[rivals[own].argmax()]]
        column, knot = self.columns[:, shape.column], shape.knot
        ordered = np.sort(column)
        for reach in (_STEP_REACH, _STEP_REACH / _FINE_STEPS * 2):
            ranks = np.searchsorted(ordered, knot) + len(column) * np.linspace(
                -reach, reach, _FINE_STEPS
            )
            knots = np.unique(np.r_[knot, ordered[np.clip(ranks, 0, len(column) - 1).astype(int)]])
            steps = column > knots[:, None]
            steps = (steps - steps.mean(axis=1, keepdims=True)) * self.parent_values[parent]
            room = (steps**2).sum(axis=1) - ((steps @ self.basis.T) ** 2).sum(axis=1)
            scores = ((steps @ errors.T) ** 2).sum(axis=1) / np.maximum(room, _NEGLIGIBLE)
            knot = knots[scores.argmax()]
        if scores.max() < rivals[best] + _KNOT_PRICE * (not self.is_step[best]) - _NEGLIGIBLE:
            return self.shapes[best]
        return Shape(shape.column, STEP, float(knot)).standardised(self.columns)

    def _net(self, rows: Array) -> Array:
        rows = self.root * self.solver.residuals((rows / self.root).T).T
        return rows - rows @ self.basis.T @ self.basis

    def _add_parent(self, shapes: list[Shape]) -> None:
        if len(shapes) >= _MAX_ORDER or shapes in self.parents:
            return
        values = (self.root * product(shapes, self.columns)).astype(np.float32)
        # The lines span little of a product, and leaving them out only understates its score.
        basis = self.basis[self.n_lines if shapes else 0 :]
        known = np.vstack([self.residuals, basis]).astype(np.float32)
        sums, spanned = np.split((known * values) @ self.values.T, [len(self.residuals)])
        length = self.squares @ values**2
        room = length - (spanned**2).sum(axis=0)
        # Beside the constant, a control's shapes make its own curve.
        barred = (room <= 100 * _NEGLIGIBLE * length) | np.isin(
            self.owner, [s.column for s in shapes]
        )
        self.parents.append(shapes)
        self.parent_values = np.vstack([self.parent_values, values])
        self.room = np.vstack([self.room, np.where(barred, np.inf, room)])
        self.sums = np.concatenate([self.sums, sums[:, None]], axis=1)
        self.refines = np.vstack([self.refines, np.zeros(len(self.shapes), dtype=bool)])

    def _add_term(self, term: list[Shape], vector: Array) -> None:
        if (length := np.linalg.norm(vector)) ** 2 <= _NEGLIGIBLE * len(vector):
            return
        vector = vector / length
        slopes = self.residuals @ vector
        spanned = (self.parent_values * vector.astype(np.float32)) @ self.values.T
        self.residuals -= slopes[:, None] * vector
        self.sums -= slopes[:, None, None] * spanned
        self.room -= spanned**2
        self.spare = np.maximum(self.spare - vector**2, 1e-9)
        self.room[self.room < 100 * _NEGLIGIBLE * len(vector)] = np.inf
        self.basis = np.vstack([self.basis, vector])
        self._add_parent(term)
        self._add_parent(term[-1:])

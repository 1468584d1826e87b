"""A forward search for single terms, which grow by products as in Friedman's (1991) splines."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics import Array
from .shapes import BUMP, LINE, SQUARE, STEP, Shape, product, shapes_of
from .span import NEGLIGIBLE, ONE_UNIT, Span

_MAX_LINES = 30
_MAX_TERMS = 60
_MAX_FAILURES = 60
_MAX_ORDER = 3
_ROWS_A_TERM = 10
# A term with this χ² is taken to be real. Others that refine it count as so many candidates.
_CLEAR = 20.0
_REFINEMENTS = 12
_STEP_REACH = 0.15
_FINE_STEPS = 24
_KNOT_PRICE = 4.0  # in χ², for having chosen it


class _Offer(NamedTuple):
    margin: float
    parent: int
    shape: int
    bar: float
    scores: Array  # of every shape, with that parent
    errors: Array


class Search:
    """Every candidate is a *parent* times a shape."""

    def __init__(self, span: Span) -> None:
        self.span = span
        self.columns = span.columns
        columns = span.columns
        self.shapes = [s for j in range(columns.shape[1]) for s in shapes_of(columns, j)]
        self.values = np.array([shape(columns) for shape in self.shapes], dtype=np.float32)
        self.squares = self.values**2
        self.owner = np.array([shape.column for shape in self.shapes])
        self.is_step = np.array([shape.kind == STEP for shape in self.shapes])
        self.is_line = np.array([shape.kind == LINE for shape in self.shapes])
        self.parents: list[list[Shape]] = []
        self.parent_values = np.empty((0, len(columns)), dtype=np.float32)
        # For each candidate: its squared length beyond the span, and its product with each target.
        self.room = np.empty((0, len(self.shapes)))
        self.sums = np.empty((len(span.residuals), *self.room.shape))
        self.refines = np.empty(self.room.shape, dtype=bool)

        lines = np.flatnonzero(self.is_line)
        wide = np.bincount(self.owner) > 1
        for j in [None, *lines[np.argsort(~wide, kind="stable")][:_MAX_LINES]]:
            self._add_parent([] if j is None else [self.shapes[j]])
        # Many slight bends add up, so each control's plainest is let in as easily as a refinement.
        middles = [self.shapes[j].knot for j in lines]
        self.refines[0] = [
            s.kind in (SQUARE, BUMP) and s.knot == middles[s.column] for s in self.shapes
        ]

    def find(self) -> list[list[Shape]]:
        """New terms, which it adds to the span."""
        found: list[list[Shape]] = []
        failures = 0
        limit = min(self.span.spare.sum() // _ROWS_A_TERM, _MAX_TERMS)
        while len(found) < limit and failures < _MAX_FAILURES:
            offers = [self._offer(block) for block in self.span.blocks()]
            if not offers or (offer := max(offers, key=lambda offer: offer.margin)).margin < 0:
                break
            _, i, j, bar, scores, errors = offer
            term = [*self.parents[i], self._or_step(i, j, scores, errors)]
            vectors = self.span.beyond([term])[1]
            if len(vectors) and (evidence := self._evidence(vectors[0], errors)) > bar:
                found.append(term)
                self._add_term(term, vectors[0])
                if evidence > _CLEAR:  # chance must not open the way to more chance
                    self.refines[i] |= self.owner == self.owner[j]
                    self.refines[0] |= np.isin(self.owner, [shape.column for shape in term])
            else:
                failures = failures + 1
                self.room[i, j] = np.inf
                if not self.refines[i, j]:
                    self.room[i, self.owner == self.owner[j]] = np.inf
        return found

    def _offer(self, whitening: Array) -> _Offer:
        """The best candidate for some uncorrelated combinations of the targets."""
        scores = (np.tensordot(whitening, self.sums, 1) ** 2).sum(axis=0) / self.room
        bars = self._bars(len(whitening))
        # Absorbed effects are not in the basis, so beside them a score is too low.
        margins = scores - bars / (2 if self.span.absorbs else 1)
        i, j = divmod(int(margins.argmax()), len(self.shapes))
        errors = whitening @ self.span.residuals
        return _Offer(margins[i, j], i, j, bar=bars[i, j], scores=scores[i], errors=errors)

    def _bars(self, n_targets: int) -> Array:
        """The χ² that chance passes less than once among the candidates of each kind."""
        n_lines = self.is_line.sum()
        n_shapes = len(self.shapes)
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
        leverage = np.bincount(self.span.units, vector**2)
        if leverage.max() > ONE_UNIT or self.span.isolates_a_row(vector[None]):
            return 0.0
        sums = np.array([np.bincount(self.span.units, vector * row) for row in errors])
        slopes = sums.sum(axis=1)
        count = 1 / np.sum(leverage**2)
        variances = (((sums - slopes[:, None] * leverage) / (1 - leverage)) ** 2).sum(axis=1)
        robust = count * np.log1p(slopes**2 / np.maximum(variances, 1e-300) / count)
        return min(robust.sum(), slopes @ slopes)

    def _or_step(self, parent: int, best: int, rivals: Array, errors: Array) -> Shape:
        """The `best` shape, unless a step beats it once moved to just the right place."""
        own = np.flatnonzero((self.owner == self.owner[best]) & self.is_step)
        if not len(own):
            return self.shapes[best]
        shape = self.shapes[own[rivals[own].argmax()]]
        column = self.columns[:, shape.column]
        knot = shape.knot
        ordered = np.sort(column)
        for reach in (_STEP_REACH, _STEP_REACH / _FINE_STEPS * 2):
            ranks = np.searchsorted(ordered, knot) + len(column) * np.linspace(
                -reach, reach, _FINE_STEPS
            )
            knots = np.unique(np.r_[knot, ordered[np.clip(ranks, 0, len(column) - 1).astype(int)]])
            steps = column > knots[:, None]
            steps = (steps - steps.mean(axis=1, keepdims=True)) * self.parent_values[parent]
            room = (steps**2).sum(axis=1) - ((steps @ self.span.basis.T) ** 2).sum(axis=1)
            scores = ((steps @ errors.T) ** 2).sum(axis=1) / np.maximum(room, NEGLIGIBLE)
            knot = knots[scores.argmax()]
        if scores.max() < rivals[best] + _KNOT_PRICE * (not self.is_step[best]) - NEGLIGIBLE:
            return self.shapes[best]
        return Shape(shape.column, STEP, float(knot)).standardised(self.columns)

    def _add_parent(self, shapes: list[Shape]) -> None:
        if len(shapes) >= _MAX_ORDER or shapes in self.parents:
            return
        values = (self.span.root * product(shapes, self.columns)).astype(np.float32)
        # The lines span little of a product, and leaving them out only understates its score.
        basis = self.span.basis[self.span.n_lines if shapes else 0 :]
        known = np.vstack([self.span.residuals, basis]).astype(np.float32)
        sums, spanned = np.split((known * values) @ self.values.T, [len(self.span.residuals)])
        length = self.squares @ values**2
        room = length - (spanned**2).sum(axis=0)
        # Beside the constant, a control's shapes make its own curve.
        barred = (room <= 100 * NEGLIGIBLE * length) | np.isin(
            self.owner, [s.column for s in shapes]
        )
        self.parents.append(shapes)
        self.parent_values = np.vstack([self.parent_values, values])
        self.room = np.vstack([self.room, np.where(barred, np.inf, room)])
        self.sums = np.concatenate([self.sums, sums[:, None]], axis=1)
        self.refines = np.vstack([self.refines, np.zeros(len(self.shapes), dtype=bool)])

    def _add_term(self, term: list[Shape], vector: Array) -> None:
        spanned = (self.parent_values * vector.astype(np.float32)) @ self.values.T
        self.sums -= (self.span.residuals @ vector)[:, None, None] * spanned
        self.room -= spanned**2
        self.room[self.room < 100 * NEGLIGIBLE * len(vector)] = np.inf
        self.span.add(vector[None])
        self._add_parent(term)
        self._add_parent(term[-1:])

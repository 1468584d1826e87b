"""Whole blocks of terms, for an effect that is spread too thinly for any one term to show it."""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations, pairwise, product

import numpy as np
from scipy import special

from ..._numerics import Array, group_indicator
from .shapes import LINE, SQUARE, WAVE, Shape, shapes_of
from .span import Span

Block = list[list[Shape]]
_BLOCK_SIZE = 120
_MAX_BLOCKS = 40
_MAX_SURFACES = 6
_MAX_TERMS = 400
_UNITS_A_TERM = 4
_FREQUENCIES = (0, 4.5, 7.2, 10, 12.7, 15.5)  # the edges of a surface's ever finer blocks
# A needless block costs a little width and a missed one costs coverage, so the bar is low.
_FALSE_BLOCKS = 0.1
_FINER = 1.0
_SURE = 4.0


def add_blocks(span: Span, found: Block, sources: Array) -> tuple[Block, bool]:
    """More terms; and whether a block that moves all the targets had to be left out.

    `sources` numbers the column of X behind each of the span's columns, with −1 for an index.
    """
    ladders = list(_ladders(span.columns, found, sources))[:_MAX_BLOCKS]
    is_cut = False
    added: Block = []
    first_bar = -special.ndtri(_FALSE_BLOCKS / max(len(ladders), 1))
    total = group_indicator(span.units, span.n_units, np.ones(len(span.units)))
    sizes = np.bincount(span.units)[:, None]

    def cost(vectors: Array) -> float:
        """In rows, or in clusters as far as the terms are constant within them."""
        return float(np.sum((total @ vectors.T) ** 2 / sizes))

    room = (span.n_units - cost(span.basis[: span.n_lines])) / _UNITS_A_TERM
    for ladder in ladders:
        bar = first_bar
        chances = 2
        for block in ladder:
            terms, vectors = span.beyond(block)
            scores = [_excess(vectors, rows @ span.residuals, total) for rows in span.blocks()]
            if max(scores, default=0) <= (_SURE if span.isolates_a_row(vectors) else bar):
                if not (chances := chances - 1):
                    break
                continue
            used = len(span.basis) - span.n_lines + len(terms)
            fits = cost(span.basis[span.n_lines :]) + cost(vectors) <= room
            if not fits or used > min(_MAX_TERMS, span.spare.sum() / 2):
                is_cut |= min(scores) > _SURE
                break
            span.add(vectors)
            added = added + terms
            bar = _FINER
            chances = 1
    return added, is_cut


def _excess(vectors: Array, errors: Array, total: Array) -> float:
    """How far the χ² passes its mean, in standard errors that allow any variances and clusters."""
    sums = np.hstack([total @ (vectors * row).T for row in errors])
    own = (sums**2).sum(axis=1)
    gram = sums.T @ sums if sums.shape[1] < len(sums) else sums @ sums.T
    spread = np.sqrt(max(2 * (np.sum(gram**2) - own @ own), 1e-300))
    return float((np.sum(sums.sum(axis=0) ** 2) - own.sum()) / spread)


def _ladders(columns: Array, found: Block, sources: Array) -> Iterator[Iterator[Block]]:
    """Series of blocks. A series is climbed while its blocks matter."""
    shapes = [shapes_of(columns, j, (LINE, SQUARE)) for j in range(columns.shape[1])]
    wide = [j for j, own in enumerate(shapes) if len(own) > 1 and sources[j] >= 0]
    lines = [own[0] for own in shapes]
    used = {s.column for term in found for s in term}
    for index in used & set(np.flatnonzero(sources < 0).tolist()):  # to mend its direction
        yield iter([[shape, lines[j]] for j in wide] for shape in shapes[index])
    if len(pairs := [[lines[j], lines[k]] for j, k in combinations(wide, 2)]) > 1:
        for start in range(0, len(pairs), _BLOCK_SIZE):
            yield iter([pairs[start : start + _BLOCK_SIZE]])

    met = Counter(pair for t in found for pair in combinations(sorted(s.column for s in t), 2))
    ranked = sorted(combinations(wide, 2), key=lambda pair: -met[pair])
    for pair in [pair for pair in ranked if met[pair] > 1 or len(wide) == 2][:_MAX_SURFACES]:
        yield _surface(columns, pair)

    groups = [np.flatnonzero(sources == j).tolist() for j in np.unique(sources[sources >= 0])]
    flags = [group[0] for group in groups if len(group) == 1 and group[0] not in wide]
    categories = [group for group in groups if len(group) > 1]
    crossed = [*combinations(categories, 2), *product(categories, [flags, wide]), (flags, wide)]
    for cells in [*(product(*pair) for pair in crossed), combinations(flags, 2)]:
        block = [[lines[j], lines[k]] for j, k in cells]
        for start in range(0, len(block), _MAX_TERMS) if len(block) > 1 else ():
            yield iter([block[start : start + _MAX_TERMS]])


def _surface(columns: Array, pair: tuple[int, int]) -> Iterator[Block]:
    """Products of two columns' cosines, as for an effect that varies over a map."""
    orders = range(int(_FREQUENCIES[-1]) + 1)
    across, along = (
        [
            [
                Shape(
                    j,
                    WAVE,
                    float(columns[:, j].mean()),
                    1.2 * float(columns[:, j].std()),
                    frequency=k,
                )
            ]
            * (k > 0)
            for k in orders
        ]
        for j in pair
    )
    for low, high in pairwise(_FREQUENCIES):
        yield [
            across[j] + along[k] for j, k in product(orders, orders) if low < np.hypot(j, k) <= high
        ]

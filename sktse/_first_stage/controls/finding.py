"""The nonlinear terms of the controls that any of some targets depends on.

A term that moves either the instrument or the outcome is kept, as in the double selection of
Belloni, Chernozhukov and Hansen (2014), so what is left out is small in both.
"""

from dataclasses import replace

import numpy as np

from ..._columns import Encoder, Sample
from ..._numerics import Array, Matrix
from ..._solvers import least_squares
from .blocks import add_blocks
from .search import Search
from .shapes import NonlinearTerms
from .span import Span

# These bound the cost. A learner is left to find what lies past them.
_MAX_CONTROLS = 60
_SCANNED_VALUES = 2**18
_LEAST_SCANNED_ROWS = 10_000
_INDEX_CONTROLS = 4  # with fewer, products of the controls reach any function of an index


def find_terms(
    sample: Sample, targets: list[tuple[Array, Array]], rng: np.random.Generator, n_leading: int = 0
) -> NonlinearTerms:
    """Each of the `targets` is some columns, and the rows in which they are known.

    The `n_leading` columns are judged apart from the others, and the others given them. A term
    chosen for the noise of both an instrument and an error would add a variance that no residual
    shows.
    """
    table = sample.table
    roles = sample.roles
    encoder = Encoder.learn(table, roles.controls, has_constant=True)
    controls = encoder.transform(table)
    used = _screen(controls, targets)
    terms = NonlinearTerms(encoder, used, _indices(controls.select(used), targets), [])
    sources = np.r_[encoder.sources[used], -np.ones(terms.indices.shape[1], dtype=int)]
    linear = Encoder.learn(table, roles.controls, absorb=roles.absorb, intercept=True)
    for values, known in targets:
        rows = _scanned_rows(sample, known, int(used.sum()), rng)
        part = sample.take(rows)
        columns = terms.columns(part.table)
        lines = linear.transform(part.table)
        span = Span(columns, lines, part, values[rows], n_leading=n_leading)
        span.add(span.beyond(terms.products)[1])
        found = terms.products + Search(span).find()
        more, is_cut = add_blocks(span, found, sources)
        terms = replace(terms, products=found + more, is_cut=terms.is_cut or is_cut)
    return terms


def _indices(controls: Matrix, targets: list[tuple[Array, Array]]) -> Array:
    """The first and last targets' slopes. Many controls often act through a curve in one sum."""
    if len(controls.dense_at) < _INDEX_CONTROLS:
        return np.empty((controls.shape[1], 0))
    slopes = []
    ones = np.ones((controls.shape[0], 1))
    for values, known in targets:
        solver = least_squares(Matrix.of(ones, controls).take(known), ones[known, 0])
        slopes += list(solver.to_design(solver.coefficients(values[known]))[1:].T)
    return np.column_stack([slopes[0], slopes[-1]][: len(slopes)])


def _screen(controls: Matrix, targets: list[tuple[Array, Array]]) -> Array:
    """Of very many columns, those whose size or square goes most with a target."""
    if controls.shape[1] <= _MAX_CONTROLS:
        return np.ones(controls.shape[1], dtype=bool)
    best = np.zeros(controls.shape[1])
    for values, known in targets:
        matrix = controls.take(known)
        ones = np.ones(known.sum())
        centred = (values[known] - values[known].mean(axis=0)) / (
            values[known].std(axis=0) + 1e-300
        )
        dense = matrix.dense_rows()
        totals = matrix.tdot(ones)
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

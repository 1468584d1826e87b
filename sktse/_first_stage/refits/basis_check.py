"""Warns of a least-squares basis that was learned from the column that it predicts."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from ..._columns import control_solver
from ..._numerics import Array, Matrix
from ..._solvers import Solver, least_squares
from ..._warnings import FirstStageWarning, warn
from ..regression.expansions import OwnColumns
from ..stage_input import StageInput
from .copies import Refitter, unnoticed

_ROUNDING = 1e-6
_CHANCE = 1e-6  # that a basis which is merely random is warned of


def check_basis(stage: Any, columns: OwnColumns, inputs: StageInput) -> None:
    """A basis that is learned from X alone costs one refit."""
    with unnoticed():
        learns_from_y = _learns_from_y(stage, columns, inputs)
    if learns_from_y:
        warn(
            f"{type(stage).__name__}.least_squares_columns depends on the y that fit was given. "
            "Each row's own noise is then in its instruments, so the estimate is biased, the F "
            "statistic is too large, and the interval may not cover. Learn the basis from X alone "
            "(for group means, return the groups' indicators), or pass a regressor to CrossFit.",
            FirstStageWarning,
        )


def _learns_from_y(stage: Any, columns: OwnColumns, inputs: StageInput) -> bool:
    refitter = Refitter(stage, columns.encoder, inputs)
    n_rows = len(refitter.y)
    rng = np.random.default_rng(0)
    shuffled = rng.permutation(refitter.y)

    def basis_from(y: Array) -> Matrix | None:
        with suppress(Exception):  # as when it selects no column for a shuffled y
            copy = refitter.fit(np.arange(n_rows), y)
            return replace(columns, function=copy.least_squares_columns).basis(refitter.X)
        return None

    basis = columns.basis(refitter.X)
    of_noise = basis_from(shuffled)
    if of_noise is not None and of_noise.shape == basis.shape:
        mix = rng.standard_normal(basis.shape[1])
        if np.array_equal(basis.dot(mix), of_noise.dot(mix)):
            return False

    ones = np.ones(n_rows)
    controls = control_solver(inputs.table.take(inputs.first), inputs.roles.controls, ones)
    probe = rng.standard_normal((n_rows, 1))

    def regression(on: Matrix) -> Solver:
        return least_squares(Matrix.of(controls.matrix, on), ones)

    left = regression(basis).residuals(probe)

    def has_same_span(other: Matrix | None) -> bool:
        if other is None:
            return False
        return bool(np.abs(regression(other).residuals(probe) - left).max() < _ROUNDING)

    if has_same_span(of_noise):
        return False
    if has_same_span(basis_from(refitter.y)):
        return True
    # Its fit is random, so that only its power to predict noise can tell.
    return of_noise is not None and _predicts(shuffled, regression(of_noise), controls)


def _predicts(y: Array, whole: Solver, controls: Solver) -> bool:
    """By an F test, in ranks so that no outlier decides it."""
    ranks = stats.rankdata(y.reshape(len(y), -1), axis=0)
    n_terms = whole.rank - controls.rank
    n_free = len(y) - whole.rank
    unexplained = np.sum(whole.residuals(ranks) ** 2, axis=0)
    explained = np.sum(controls.residuals(ranks) ** 2, axis=0) - unexplained
    statistics = explained / n_terms / (unexplained / n_free)
    return bool((stats.f.sf(statistics, n_terms, n_free) < _CHANCE).any())

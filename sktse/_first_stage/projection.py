"""The least-squares fit that the linear adapters share."""

from functools import partial

import numpy as np

from .._checks import listing
from .._columns.encoding import check_size
from .._numerics.basis import LEVERAGE_ONE, Basis
from .._numerics.covariance import Covariance, Term
from .._numerics.matrix import Array, Matrix
from .._warnings import FirstStageWarning, warn
from .base import Projection, StageFit, StageInput
from .design import Design, check_support, unsupported_rows
from .own_pull import LeastSquaresPull
from .samplers import IndexPredictor, InfluenceSampler


def fit_projection(
    design: Design, inputs: StageInput, extra: dict[str, Array] | None = None
) -> tuple[Array, StageFit]:
    """Regress the generated columns on a design and `extra` columns; return their coefficients."""
    extra = extra or {}
    names = [*design.names, *extra]
    if not inputs.is_alone:
        check_size("first stage", int(inputs.labelled.sum()), names)
    matrix = design.transform(inputs.table, *(column[:, None] for column in extra.values()))
    everything, target = matrix, inputs.target
    keep, peeled = _peel_singletons(matrix, inputs)
    matrix, inputs = matrix.take(keep), inputs.take(keep)
    basis = Basis(matrix.take(inputs.labelled), inputs.weights[inputs.labelled])
    check_support(matrix, names, inputs.labelled, basis)
    params = basis.coefficients(inputs.target[inputs.labelled])
    coefficients = basis.to_design(params)
    dropped = design.redundant(basis.kept, names)
    for rows, columns in reversed(peeled):  # so that `predict` still knows these categories
        own = everything.take(rows)
        entries = own.dot(np.isin(np.arange(len(names)), columns).astype(float))
        coefficients[columns] += (target[rows] - own.dot(coefficients)) / entries[:, None]

    leverage = basis.leverage()
    if (exact := leverage > LEVERAGE_ONE).any() and not inputs.is_alone:
        del basis
        rest, basis = _without_exact_rows(matrix, inputs, exact)
        matrix, inputs, leverage = matrix.take(rest), inputs.take(rest), leverage[~exact]
        params = basis.coefficients(inputs.target[inputs.labelled])
        keep[keep] = rest

    labelled = inputs.labelled
    everywhere = basis.matrix if labelled.all() else basis.express(matrix)
    prediction = everywhere.dot(params)
    residuals = (inputs.target - prediction)[labelled]
    n_controls = int(basis.kept[: len(design.controls.names)].sum())
    covariance = inputs.covariance.take(labelled)
    if not inputs.is_alone:
        _check_perfect_fit(inputs, residuals, matrix, names)
        _check_cluster_leverage(basis, n_controls, prediction[labelled], covariance)
    adjusted = covariance.adjust(residuals, basis, leverage)
    own_pull = LeastSquaresPull(basis, n_controls, residuals, covariance, labelled)

    scores = [Term(basis.matrix, basis.weights * r).scatter(labelled) for r in adjusted.T]
    sampler = InfluenceSampler(
        IndexPredictor(everywhere.take(inputs.second)),
        params.T.ravel(),
        scores,
        [partial(apply_inverse, basis.transform)] * len(scores),
        inputs.covariance,
        inputs.settings.n_draws,
    )
    projection = Projection(basis, leverage, design.controls, n_controls, adjusted)
    return coefficients, StageFit(
        prediction, sampler, None if keep.all() else keep, own_pull, projection, [], dropped
    )


def apply_inverse(root: Array, values: Array) -> Array:
    return root.T @ (root @ values)


def _peel_singletons(matrix: Matrix, inputs: StageInput) -> tuple[Array, list[tuple[Array, Array]]]:
    """Find most rows of leverage one by counting, which saves factorising the design twice."""
    keep, peeled = np.ones(matrix.shape[0], dtype=bool), []
    while inputs.labelled.all() and not inputs.is_alone:
        rows, columns = matrix.lone_entries(keep)
        if not len(rows) or keep.sum() - len(rows) < 3:
            break
        keep[rows] = False
        peeled.append((rows, columns))
    return keep, peeled


def _without_exact_rows(matrix: Matrix, inputs: StageInput, exact: Array) -> tuple[Array, Basis]:
    """Drop the rows of leverage one, and the unlabelled rows that only they could predict."""
    labelled = inputs.labelled.copy()
    labelled[inputs.labelled] = ~exact
    if labelled.sum() < 3:
        raise ValueError(
            "The first stage fits nearly every row exactly. Use fewer instruments or categories."
        )
    basis = Basis(matrix.take(labelled), inputs.weights[labelled])
    keep = labelled | ~inputs.labelled
    if not inputs.labelled.all():
        keep &= ~unsupported_rows(matrix, labelled, basis, np.flatnonzero(~basis.kept))
    return keep, basis


def _check_perfect_fit(
    inputs: StageInput, residuals: Array, matrix: Matrix, names: list[str]
) -> None:
    if not inputs.labelled.all():
        return  # a flawless predictor of a partly observed column is no mistake
    for name, target, residual in zip(
        inputs.target_names, inputs.target.T, residuals.T, strict=True
    ):
        centred = target - target.mean()
        if residual @ residual > 1e-18 * (centred @ centred):
            continue
        ones = np.ones(len(target))
        spread = np.diag(matrix.cross(matrix, ones)) - matrix.tdot(ones) ** 2 / len(ones)
        explained = matrix.tdot(centred) ** 2 / (centred @ centred)
        copies = np.flatnonzero(
            (explained > (1 - 1e-6) * spread) & (explained > 1e-12 * spread.max())
        )
        if len(copies):
            raise ValueError(
                f"The generated column {name!r} is a copy of {listing([names[j] for j in copies])}"
                ", so the first stage would return it unchanged. Remove the copy from the "
                "instruments and controls."
            )
        warn(
            f"The first stage predicts {name!r} exactly, so the estimate treats it as exogenous. "
            "Check that no instrument or control is computed from it.",
            FirstStageWarning,
        )


def _check_cluster_leverage(
    basis: Basis, n_controls: int, fitted: Array, covariance: Covariance
) -> None:
    """An instrument that lives in one cluster fits its shock, leaving no residual to show it."""
    if covariance.clusters is None or n_controls == basis.rank:
        return
    signal = basis.residuals(fitted, n_controls)
    hidden = basis.apply_to_clusters(
        covariance.clusters, lambda h: 1.0 * (h > LEVERAGE_ONE), signal
    )
    share = np.max(basis.weights @ hidden**2 / np.maximum(basis.weights @ signal**2, 1e-300))
    message = (
        f"{share:.0%} of the instruments' signal comes from columns that are non-zero in one "
        "cluster only, as when judges are both the instruments and the clusters. Its variance "
        "cannot be estimated. Drop those instruments, or set clusters to the level at which "
        "the instruments were assigned."
    )
    if share > 0.1:
        raise ValueError(message)
    if share > 0.01:
        warn(message, FirstStageWarning)

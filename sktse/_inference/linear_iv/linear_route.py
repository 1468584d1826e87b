"""Inference for linear IV, where y is projected on the instruments too."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from ..._checks import listing
from ..._first_stage import Projection
from ..._numerics import Array, Settings, Stream, antithetic, solve, stream, whitener
from ..._second_stage import not_identified
from ..debiasing import locate, monte_carlo_errors
from ..intervals.estimates import Estimates
from ..intervals.inversion import InvertedEstimates
from ..stages import Solution, Stages
from .reduced_form import ReducedForm
from .root import CorrectedScore, robust_f


def is_linear_iv(stages: Stages) -> bool:
    projection, model = stages.first.projection, stages.second._index_model
    if projection is None or model is None or not stages.layout.is_prediction:
        return False
    same_rows = bool((stages.sample.first & stages.sample.second).all())
    same_controls = projection.controls.names == stages.layout.exogenous.names
    return model.family.is_linear and not model.is_penalised and same_rows and same_controls


def infer_linear_iv(stages: Stages, debias: str) -> Solution:
    sample, layout, settings = stages.sample, stages.layout, stages.settings
    projection, m = cast(Projection, stages.first.projection), len(layout.varying)
    kept = np.r_[np.ones(m, dtype=bool), projection.solver.kept[: len(layout.exogenous.names)]]
    reported, names = layout.reported(kept), layout.names
    outcomes = np.column_stack([sample.y, sample.generated])
    form = ReducedForm(projection, outcomes, sample.dependence, [j - m for j in reported[m:]])
    instruments = [sample.table.names[j] for j in sample.roles.instruments]
    _check_identified(form, outcomes, layout.varying, instruments)
    plug_in = solve(form.gram[1:, 1:], form.gram[1:, 0])
    simulation, score = _Simulation(form, settings), CorrectedScore(form)
    errors, df, is_root = simulation.errors(plug_in), form.degrees_of_freedom(), debias == "root"
    theta = score.estimate() if is_root else plug_in - locate(errors[:, :m], debias)
    full = form.with_controls(plug_in), form.with_controls(theta)
    strength, limit = stages.judge(score.strength(), bounds=is_root)

    kind: Callable[..., Estimates] = Estimates
    if is_root:
        kind = partial(InvertedEstimates, inversion=(inversion := score.inversion()))
        rng = stream(settings.seed, Stream.INVERSION)
        debiased_errors = full[1][reported] - inversion.draws(settings.n_draws, df, rng)
    else:
        debiased_errors = simulation.errors(theta)
        debiased_errors -= locate(debiased_errors, debias)
    estimates = kind(
        [names[j] for j in reported], has_intercept=layout.intercept in reported,
        n_rows=len(outcomes), plug_in=full[0][reported], debiased=full[1][reported],
        errors=errors, debiased_errors=debiased_errors, df=df, strength=limit,
    )  # fmt: skip

    f = [robust_f(form.coordinates[:, j], form.blocks[j, j]) for j in range(1, m + 1)]
    findings: dict[str, Any] = {"strength": strength, "first_stage_f": np.array(f)}
    findings |= monte_carlo_errors(estimates, None if is_root else errors, debias)
    if form.n_instruments > m:
        keys = "overid_statistic", "overid_df", "overid_pvalue"
        findings |= zip(keys, score.overidentification(), strict=True)
    return Solution(
        estimates=estimates, findings=findings, debias=debias, plug_in=full[0], debiased=full[1],
        method="linear IV, with y projected on the instruments",
        noise_share=0 if is_root else 1 - score.eigenvalues[0],
    )  # fmt: skip


class _Simulation:
    """The paper's draws: the score b_s'(a_s − b_s θ), over the Hessian b'b."""

    def __init__(self, form: ReducedForm, settings: Settings) -> None:
        k, self._n_draws = form.n_instruments, settings.n_draws
        readouts = form.draw(settings.n_draws, stream(settings.seed, Stream.DRAWS))
        moves = [readout[:k] for readout in readouts]
        # The score's change is linear plus quadratic in a draw, and a pair shares the second.
        cross = np.array([form.coordinates.T @ move for move in moves])
        controls = np.stack([readout[k:] for readout in readouts], axis=1)
        self._linear = np.concatenate([(cross + cross.transpose(1, 0, 2))[1:], controls])
        self._quadratic = np.array(
            [[np.einsum("ks,ks->s", b, a) for a in moves] for b in moves[1:]]
        )
        self._mapping = form.error_map(form.gram[1:, 1:])

    def errors(self, theta: Array) -> Array:
        contrast = np.r_[1.0, -theta]
        linear = antithetic(self._mapping @ (contrast @ self._linear), self._n_draws)
        quadratic = self._mapping[:, : len(theta)] @ (contrast @ self._quadratic)
        return (linear + quadratic.repeat(2, axis=1)[:, : self._n_draws]).T


def _check_identified(
    form: ReducedForm, outcomes: Array, names: list[str], instruments: list[str]
) -> None:
    if form.n_instruments < form.n_generated:
        given = f"the instruments ({listing(instruments)})" if instruments else "the instruments"
        raise not_identified(
            names, f"{given} add {form.n_instruments} independent column(s) to the controls"
        )
    gram, weights = form.gram[1:, 1:], form.projection.solver.weights
    free = whitener(gram)[1] & (np.diag(gram) > 1e-20 * (weights @ outcomes[:, 1:] ** 2))
    if not free.all():
        raise not_identified(
            [names[j] for j in np.flatnonzero(~free)],
            "its prediction is a combination of the controls and the other generated columns",
        )

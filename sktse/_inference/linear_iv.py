"""Inference for linear IV, where y is projected on the instruments too."""

from collections.abc import Callable

import numpy as np

from .._checks import listing
from .._first_stage.base import Projection, Settings
from .._numerics.covariance import Covariance
from .._numerics.factor import solve, whitener
from .._numerics.gaussian import antithetic
from .._numerics.matrix import Array
from .._numerics.parallel import stream
from .._second_stage.index import not_identified
from .._second_stage.layout import Layout
from .debiasing import Solution, locate, record_monte_carlo_error
from .estimates import Diagnostics, Estimates
from .reduced_form import Blocks, ReducedForm
from .root import CorrectedScore, robust_f


def infer_linear_iv(
    projection: Projection,
    layout: Layout,
    outcomes: Array,
    covariance: Covariance,
    debias: str,
    settings: Settings,
    instrument_names: list[str],
    noise: Callable[[ReducedForm], Blocks] | None = None,
) -> Solution:
    """`outcomes` is [y, generated]. `noise` replaces the covariances that bias the score."""
    m = layout.n_varying
    kept = np.r_[np.ones(m, dtype=bool), projection.basis.kept[: len(layout.encoder.names)]]
    reported = layout.reported(kept)
    form = ReducedForm(projection, outcomes, covariance, [j - m for j in reported[m:]])
    _check_identified(form, outcomes, layout.names[:m], instrument_names)
    plug_in = solve(form.gram[1:, 1:], form.gram[1:, 0])
    simulation = _Simulation(form, settings)
    errors = simulation.errors(plug_in)
    score = CorrectedScore(form, noise(form) if noise else None)
    df = form.degrees_of_freedom()

    inversion = None
    if debias == "root":
        theta, inversion = score.estimate(), score.inversion()
        draws = inversion.draws(settings.n_draws, df, stream(settings.seed, 6))
        debiased_errors = form.with_controls(theta)[reported] - draws
    else:
        theta = plug_in - locate(errors[:, :m], debias)
        debiased_errors = simulation.errors(theta)
        debiased_errors -= locate(debiased_errors, debias)

    diagnostics = Diagnostics(strength=score.strength())
    diagnostics.first_stage_f = np.array(
        [robust_f(form.coordinates[:, j], form.blocks[j, j]) for j in range(1, m + 1)]
    )
    if form.n_instruments > m:
        test = score.overidentification()
        diagnostics.overid_statistic, diagnostics.overid_df, diagnostics.overid_pvalue = test
    full = form.with_controls(plug_in), form.with_controls(theta)
    estimates = Estimates(
        [layout.names[j] for j in reported],
        layout.intercept in reported,
        len(outcomes),
        full[0][reported],
        full[1][reported],
        errors,
        debiased_errors,
        df,
        diagnostics,
        inversion,
        score.strength() if debias == "root" else np.inf,
    )
    record_monte_carlo_error(estimates, None if debias == "root" else errors, debias, paired=True)
    return Solution(
        estimates, *full, noise_share=0 if debias == "root" else 1 - score.eigenvalues[0]
    )


class _Simulation:
    """The paper's draws: the score b_s'(a_s − b_s θ), over the Hessian b'b."""

    def __init__(self, form: ReducedForm, settings: Settings) -> None:
        k, self._n_draws = form.n_instruments, settings.n_draws
        readouts = form.draw(settings.n_draws, stream(settings.seed, 5))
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
    gram, weights = form.gram[1:, 1:], form.projection.basis.weights
    free = whitener(gram)[1] & (np.diag(gram) > 1e-20 * (weights @ outcomes[:, 1:] ** 2))
    if not free.all():
        raise not_identified(
            [names[j] for j in np.flatnonzero(~free)],
            "its prediction is a combination of the controls and the other generated columns",
        )

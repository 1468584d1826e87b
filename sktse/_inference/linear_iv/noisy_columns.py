"""The root for least squares on columns whose errors have a known size in each row."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..._dependence import Term
from ..._first_stage import RowErrors, Sampler
from ..._numerics import Array, Stream, draw_normal, solve, stream, whitener
from ..._plug_ins import RowSlopes
from ..._second_stage import Problem
from ..._solvers import least_squares
from ..linearisation import Influence, linearise
from ..refinements import InvertedScore, at_root
from ..solution import RouteResult
from ..stages import Stages
from .other_rows import solve_form
from .reduced_form import ReducedForm


class NoisyColumns(ReducedForm):
    """Each column is its own instrument: f(θ) = x'(y − xθ) + Σ s²θ, net of the controls.

    The variance comes from the rows of that sum alone, as its residuals already hold the noise.
    """

    def __init__(self, problem: Problem, errors: list[RowErrors]) -> None:
        data = problem.data
        slopes = cast(RowSlopes, data.slopes)
        varying, fixed, offset, _ = data.regressors
        weights = data.weights[:, None]
        controls = least_squares(fixed, data.weights)
        m = varying.shape[1]
        outcomes = np.column_stack([data.y - (0 if offset is None else offset), varying])
        net = controls.residuals(outcomes)
        gram = net.T @ (net * weights)
        x = net[:, 1:]
        self.coordinates = whitener(gram[1:, 1:])[0] @ gram[1:]
        self.on_controls = controls.to_design(controls.coefficients(outcomes))
        self.reported = [j - m for j in problem.reported if j >= m]

        noise = np.zeros((len(net), m + 1, m + 1))  # each row's, in the Gram matrix
        for (stderr, groups), columns, shift in zip(errors, *slopes, strict=True):
            moves = stderr[:, None] * np.column_stack([-shift, columns])
            absorbed = (
                controls.apply_to_clusters(groups, np.asarray, moves)
                if groups.max() + 1 < len(groups)
                else controls.leverage[:, None] * moves
            )
            noise += (moves * weights)[:, :, None] * (moves - absorbed)[:, None]
        self._traces = noise.sum(axis=0)

        # The errors that each outcome leaves if the corrected score is zero, whatever θ is.
        left = x @ solve(gram[1:, 1:], self._traces[1:])
        whole = least_squares(controls.beside(x), data.weights)
        left[:, :1] += data.dependence.adjust(whole.residuals(net[:, :1]), whole)
        readout = controls.to_design(controls.solve(np.eye(controls.rank)))[self.reported]
        rows = np.hstack([x, controls.matrix.dot(readout.T)]) * weights
        scores = rows[:, None] * left[:, :, None]
        scores[:, :, :m] -= noise[:, 1:].swapaxes(1, 2)
        self._scores = scores
        self._dependence = data.dependence
        joint = data.dependence.joint([Term.of(scores.reshape(len(net), -1))])
        self._variances = joint.reshape(m + 1, rows.shape[1], m + 1, -1).swapaxes(1, 2)

    @property
    def traces(self) -> Array:
        return self._traces

    @property
    def bias(self) -> Array:
        return self._traces

    def variances(self) -> Array:
        return self._variances.copy()

    def squared_noise(self) -> Array:
        return np.zeros(1)

    def signal_variance(self, direction: Array) -> float:
        m = self.n_generated
        variances = self._variances[1:, 1:, :m, :m] @ direction @ direction
        return float(direction @ variances @ direction)

    def root_influence(self, contrast: Array, jacobian: Array) -> Influence:
        scores = contrast @ self._scores
        return Influence.of(scores, self._dependence).mapped(self.error_map(jacobian))


def invert_with_noisy_columns(stages: Stages, debias: str) -> RouteResult:
    problem = stages.problem
    settings = stages.settings
    form = NoisyColumns(problem, stages.first.sampler.row_errors() or [])
    root = solve_form(stages, form)
    freedom = problem.freedom()
    fit = linearise(problem, Sampler(), stages.sample, root.debiased, freedom=freedom)

    # The residuals hold the estimates' noise, so the second stage's own sandwich counts it.
    alone = Influence([(problem.score_term(problem.params), problem.readout())], problem.dependence)
    rng = stream(settings.seed, Stream.DRAWS)
    noise = draw_normal(alone.summed().covariance(), settings.n_draws, rng).T

    def influence(contrast: Array) -> Influence:
        rows = Term.of(root.influence(contrast).rows()).scatter(stages.sample.second)
        return Influence([(rows, np.eye(rows.width))], stages.sample.dependence)

    reliability = 1 - np.diag(form.traces)[1:] / np.diag(form.gram)[1:]
    return RouteResult(
        fit=replace(fit, influence=at_root(influence, root.theta), has_sandwich=True),
        refinement=InvertedScore(
            errors=noise + fit.plug_in - fit.debiased,
            inversion=root.inversion,
            weakest=root.weakest,
            influence=influence,
        ),
        debias=debias,
        method="the root of the score, corrected for the estimates' noise",
        plug_in=problem.to_user(problem.params),
        debiased=root.debiased,
        reported=problem.reported,
        findings={"reliability": reliability, "strength": root.strength},
        problem=problem,
        noise_share=form.noise_share,
    )

"""The simulation method for any pair of stages: ψ_s = A⁻¹(noise_s + E_s)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._first_stage.base import Draws, Settings, StageFit
from .._numerics.covariance import Covariance, Term
from .._numerics.factor import solve
from .._numerics.gaussian import draw_sums
from .._numerics.matrix import Array
from .._numerics.parallel import stream
from .._second_stage.index import IndexProblem
from .._second_stage.problem import Problem, ScoreSums
from .blocks import sum_over_rows
from .debiasing import (
    Solution,
    check_dominance,
    locate,
    record_monte_carlo_error,
    report_invalid,
    valid_draws,
)
from .estimates import Estimates
from .poisson_pairs import poisson_pair_changes

# With fewer fixed columns their effect on the bias is left out, as in the paper: it is O(p / n).
_MANY_CONTROLS = 10


@dataclass(frozen=True)
class Pass:
    """The usable draws at one value of θ, in the problem's own coordinates."""

    shifts: Array  # A⁻¹E_s, shape (parameters, draws)
    errors: Array  # the same, plus the second stage's own noise
    extra: list[Array]  # draws of further terms' sums
    hessian: Array
    draws: Draws
    n_failed: int


@dataclass(frozen=True)
class Simulator:
    """`model_implied` takes the paper's E_s and V from the GLM, with independent stages."""

    problem: Problem
    first: StageFit
    second: Array  # the second stage's rows among all
    covariance: Covariance
    settings: Settings
    model_implied: bool = False

    def solve(self, debias: str, extra: Sequence[Term] = ()) -> tuple[Solution, Pass]:
        """Simulate at θ̂, correct it, and simulate again at θ*, together with `extra`."""
        problem, paired = self.problem, self.first.sampler.is_paired
        at_estimate = self._simulate(problem.params, ())
        corrected = problem.params - self._locate(at_estimate.shifts, debias)
        shifts, errors = self._reported(at_estimate.shifts), self._reported(at_estimate.errors)
        if debias == "mean":
            check_dominance(shifts, errors)
        at_corrected = self._simulate(corrected, extra)
        centred = at_corrected.errors - self._locate(at_corrected.shifts, debias)[:, None]

        inverse = solve(at_estimate.hessian, np.eye(len(corrected)))
        df = problem.degrees_of_freedom(problem.to_user(inverse)[problem.reported])
        full = problem.to_user(problem.params), problem.to_user(corrected)
        estimates = Estimates(
            [problem.names[j] for j in problem.reported],
            problem.has_intercept,
            problem.n_rows,
            full[0][problem.reported],
            full[1][problem.reported],
            errors,
            self._reported(centred),
            df,
        )
        independent = self.model_implied or self.first.sampler.assumes_independence
        estimates.joint_pairs = paired and not independent
        n_failed = max(at_estimate.n_failed, at_corrected.n_failed)
        estimates.diagnostics.n_invalid_draws = n_failed
        report_invalid(n_failed, at_estimate.draws.n_draws)
        record_monte_carlo_error(estimates, shifts, debias, paired)
        return Solution(estimates, *full), at_corrected

    def _reported(self, draws: Array) -> Array:
        return self.problem.to_user(draws)[self.problem.reported].T

    def _locate(self, shifts: Array, debias: str) -> Array:
        if debias != "median":
            return shifts.mean(axis=1)
        # A median depends on the coordinates, so it is taken in the user's.
        mapping = self.problem.to_user(np.eye(len(shifts)))
        mapping = mapping[np.any(mapping != 0, axis=1)]
        return np.linalg.solve(mapping, locate((mapping @ shifts).T, debias))

    def _simulate(self, params: Array, extra: Sequence[Term]) -> Pass:
        problem, sampler, rng = self.problem, self.first.sampler, stream(self.settings.seed, 5)
        options: dict[str, Any] = {"model_implied": True} if self.model_implied else {}
        with np.errstate(all="ignore"):
            hessian, term = (
                problem.hessian(params, **options),
                problem.score_term(params, **options),
            )
        if not (
            np.isfinite(hessian).all()
            and np.isfinite(term.residual).all()
            and np.diag(hessian).all()
        ):
            raise ValueError(
                "The bias correction moved the estimate to where the second stage is undefined, "
                "because the first stage's draws are extreme. Try debias='median', or a simpler "
                "first stage."
            )
        if self.model_implied:
            draws = sampler.draw([], rng)
            (noise,) = draw_sums([term], problem.data.covariance, draws.n_draws, rng)
        else:
            draws = sampler.draw([term.scatter(self.second), *extra], rng)
            noise = draws.noise[0]

        sums = problem.score_sums(params, **options)
        with np.errstate(all="ignore"):  # failed draws are counted below
            shifts = self._changes(params, sums, draws) + self._own_bias(params, sums)[:, None]
        if self._has_many_controls:
            self._credit_controls(params, draws, shifts, noise)
        valid, n_failed = valid_draws(shifts.T, sampler.is_paired)
        shifts = solve(hessian, shifts[:, valid])
        errors = shifts + solve(hessian, noise[:, valid])
        extra_sums = [sums[:, valid] for sums in draws.noise[1:]]
        return Pass(shifts, errors, extra_sums, hessian, draws, n_failed)

    def _changes(self, params: Array, sums: ScoreSums, draws: Draws) -> Array:
        """Σ_i [g_i(θ; γ_s) − g_i(θ; γ̂)]."""
        problem, sampler, prediction = self.problem, self.first.sampler, self.problem.prediction
        n_rows, width = len(prediction), len(params)
        if sampler.resamples_rows:
            change = _ResampledChange(sums, prediction)
            return sum_over_rows(change, draws, n_rows, width, self.settings)
        if sampler.is_paired:
            quick = poisson_pair_changes(problem, params, draws, self.model_implied, self.settings)
            if quick is not None:
                return quick
        baseline = sums(list(prediction.T[:, :, None]), slice(0, n_rows), None)
        return sum_over_rows(sums, draws, n_rows, width, self.settings) - baseline

    def _own_bias(self, params: Array, sums: ScoreSums) -> Array:
        """The score's bias from each row's pull on its own prediction."""
        if self._own_pull is None:
            return self.problem.own_bias(params)
        # Linear in the pull, since leave-one-out predictions can overflow.
        moved = self.problem.prediction.T[:, :, None] + self._own_pull.T[:, :, None] * [1e-4, -1e-4]
        up, down = sums(list(moved), slice(0, self.problem.n_rows), None).T
        return (up - down) / 2e-4

    @cached_property
    def _own_pull(self) -> Array | None:
        if self.first.own_pull is None or self.model_implied:
            return None
        return self.first.own_pull(self._has_many_controls)[self.second]

    @property
    def _has_many_controls(self) -> bool:
        problem = self.problem
        many = isinstance(problem, IndexProblem) and problem.basis.rank > _MANY_CONTROLS
        return many and not self.model_implied

    def _credit_controls(self, params: Array, draws: Draws, shifts: Array, noise: Array) -> None:
        """Remove the bias of errors that the fixed columns absorb, which is none.

        Adding a combination of them to a varying column only relabels the coefficients, but a
        score simulated at a fixed Hessian would count it.
        """
        problem = self.problem
        assert isinstance(problem, IndexProblem)
        m, absorbed = problem.data.layout.n_varying, problem.control_shift(params)
        sums = sum_over_rows(absorbed, draws, problem.n_rows, len(params), self.settings)
        # A resample's shift includes its rows' own pull; other draws' pull is already net.
        scores = shifts[m:] + noise[m:] if self.first.sampler.resamples_rows else shifts[m:]
        with np.errstate(all="ignore"):
            for j, coefficients in enumerate(absorbed.coefficients(sums)):
                shifts[j] -= np.einsum("ps,ps->s", coefficients, scores)


@dataclass(frozen=True)
class _ResampledChange:
    """The change in each resample's own sum of scores, which includes its rows' own pull."""

    sums: ScoreSums
    prediction: Array

    def __call__(self, values: list[Array], rows: slice, counts: Array | None) -> Array:
        fixed = [np.broadcast_to(column[:, None], values[0].shape) for column in self.prediction.T]
        return self.sums(values, rows, counts) - self.sums(fixed, rows, counts)

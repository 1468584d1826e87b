"""The simulation method for any pair of stages: ψ_s = A⁻¹(noise_s + E_s)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ..._dependence import Term
from ..._first_stage import Draws, StageFit, sum_over_rows
from ..._numerics import Array, Settings, Stream, solve, stream
from ..._second_stage import Problem
from ..debiasing import BiasDraws, locate, valid_draws
from ..linearisation import Linearisation
from ..refinements import SimulatedQuantiles
from ..solution import RouteResult
from .independent import between_units, correction_slopes, through_correction

_SLOPE_DRAWS = 200
_PAPERS_METHOD = "the paper's model-implied draws, which assume independent stages"


class Pass(NamedTuple):
    """The usable draws at one value of θ, in the problem's own coordinates."""

    shifts: Array  # A⁻¹E_s, shape (parameters, draws)
    errors: Array  # the same, plus the second stage's own noise
    extra: list[Array]  # draws of further terms' sums
    draws: Draws
    n_failed: int
    valid: Array  # which of the `draws` are usable


class Correction(NamedTuple):
    """One correction step, with draws of the reported parameters."""

    debiased: Array  # every parameter, in the user's coordinates
    quantiles: SimulatedQuantiles
    floor: Array | None  # as in `Linearisation`
    last: Pass  # at the corrected estimate


@dataclass
class Simulator:
    problem: Problem
    first: StageFit
    second: Array  # the second stage's rows among all
    settings: Settings

    def __post_init__(self) -> None:
        if (effects := self.problem.swept_effects()) is not None:
            self.first = replace(self.first, sampler=self.first.sampler.net_of(effects))

    @cached_property
    def at_estimate(self) -> Pass:
        return self._simulate(self.problem.params, ())

    @property
    def has_joint_pairs(self) -> bool:
        sampler = self.first.sampler
        is_joint = not (self.problem.is_model_implied or sampler.assumes_independence)
        return sampler.is_paired and is_joint

    def plug_in_errors(self) -> Array:
        """Joint draws of θ̂ − θ₀, shape (draws, parameters)."""
        return self._reported(self.at_estimate.errors + self._curvature_bias[:, None])

    def correct(self, debias: str, extra: Sequence[Term] = ()) -> Correction:
        """Correct θ̂ by its draws, and simulate again at θ*, together with `extra`."""
        problem = self.problem
        to_root = debias == "root"
        slopes = self._correction_slopes(self.at_estimate)
        bias = self._locate(self.at_estimate.shifts, debias)
        corrected = problem.params - self._curvature_bias
        corrected -= through_correction(slopes, bias, to_root) if to_root else bias
        shifts = self._reported(self.at_estimate.shifts)
        errors = self.plug_in_errors()

        last = self._simulate(corrected, extra)
        centre = self._locate(last.shifts, debias)[:, None]
        centred = last.errors - centre
        debiased_errors = self._reported(through_correction(slopes, centred, to_root))
        if self._is_independent:
            drawn = last.shifts - last.shifts.mean(axis=1, keepdims=True)
            seed = self.settings.seed
            new = between_units(problem, corrected, last.draws, self._reported(drawn), seed=seed)
            errors -= (1 - new) * (shifts - shifts.mean(axis=0))
            # The correction may not narrow: draws that lie to one side scale y's noise too.
            least = self._reported(centred).std(axis=0)
            growth = np.maximum(least / np.maximum(debiased_errors.std(axis=0), 1e-300), 1)
            counted = (1 - new) * self._reported(through_correction(slopes, drawn, to_root))
            debiased_errors = growth * (debiased_errors - counted)
        floor = problem.implied_covariance()
        if floor is not None:
            floor = floor - np.cov(self._reported(last.errors - last.shifts).T, ddof=0)

        medians = None
        if debias == "median":
            medians = shifts - self._reported(bias[:, None]), self._reported(last.shifts - centre)
        bias_draws = BiasDraws(
            shifts=shifts,
            debias=debias,
            is_paired=self.first.sampler.is_paired,
            n_failed=max(self.at_estimate.n_failed, last.n_failed),
            n_draws=last.draws.n_draws,
        )
        quantiles = SimulatedQuantiles(
            errors=errors,
            debiased_errors=debiased_errors,
            joint_pairs=self.has_joint_pairs,
            bias_draws=bias_draws,
            medians=medians,
        )
        return Correction(problem.to_user(corrected), quantiles, floor, last)

    def result(self, correction: Correction, fit: Linearisation) -> RouteResult:
        problem = self.problem
        bias_draws = cast(BiasDraws, correction.quantiles.bias_draws)
        moves = correction.last.draws.errors()
        return RouteResult(
            fit=replace(fit, floor=correction.floor),
            refinement=correction.quantiles,
            debias=bias_draws.debias,
            method=_PAPERS_METHOD if problem.is_model_implied else self.first.sampler.description,
            plug_in=problem.to_user(problem.params),
            debiased=correction.debiased,
            reported=problem.reported,
            findings={"n_invalid_draws": bias_draws.n_failed},
            problem=problem,
            first_errors=None if moves is None else moves[:, correction.last.valid],
        )

    @cached_property
    def _curvature_bias(self) -> Array:
        return self.problem.curvature_bias()

    @property
    def _is_independent(self) -> bool:
        return self.first.sampler.assumes_independence and not self.problem.is_model_implied

    def _correction_slopes(self, at_estimate: Pass) -> Array:
        """Joint draws need none: slopes at an estimated first stage make up for them."""
        problem = self.problem
        draws = at_estimate.draws.first(_SLOPE_DRAWS)
        if not self._is_independent:
            return np.zeros((len(problem.params), 0))
        hessian = problem.hessian(problem.params)

        def bias(params: Array) -> Array:
            shifts = self._shifts(params, draws, 0)
            return solve(hessian, shifts[:, valid_draws(shifts.T, False)[0]].mean(axis=1))

        low, high = np.quantile(at_estimate.errors[: problem.n_driving], [0.45, 0.55], axis=1)
        return correction_slopes(bias, problem.params, high - low)

    def _reported(self, draws: Array) -> Array:
        return self.problem.to_user(draws)[self.problem.reported].T

    def _locate(self, shifts: Array, debias: str) -> Array:
        if debias != "median":
            return shifts.mean(axis=1)
        # A median depends on the coordinates, so it is taken in the user's.
        mapping = self.problem.to_user(np.eye(len(shifts)))
        mapping = mapping[np.any(mapping != 0, axis=1)]
        found = np.linalg.solve(mapping, locate((mapping @ shifts).T, debias))
        # Nearly collinear estimates' medians can make a point that is far from every draw.
        centre = locate(shifts.T, debias)
        is_likely = np.abs(found - centre) <= self.at_estimate.errors.std(axis=1)
        return found if is_likely.all() else centre

    def _simulate(self, params: Array, extra: Sequence[Term]) -> Pass:
        problem = self.problem
        sampler = self.first.sampler
        settings = self.settings
        rng = stream(settings.seed, Stream.DRAWS)
        with np.errstate(all="ignore"):
            hessian = problem.hessian(params)
            term = problem.score_term(params)
        finite = np.isfinite(hessian).all() and np.isfinite(term.residual).all()
        if not (finite and np.diag(hessian).all()):
            raise ValueError(
                "The bias correction moved the estimate to where the second stage is undefined, "
                "because the first stage's draws are extreme. Try debias='median', or a simpler "
                "first stage."
            )
        if problem.is_model_implied:
            draws = sampler.draw([], settings.n_draws, rng)
            noise = problem.draw_noise(params, draws.n_draws, rng)
        else:
            draws = sampler.draw([term.scatter(self.second), *extra], settings.n_draws, rng)
            noise = draws.noise[0]

        shifts = self._shifts(params, draws, noise)
        valid, n_failed = valid_draws(shifts.T, sampler.is_paired)
        shifts = solve(hessian, shifts[:, valid])
        noise = solve(hessian, noise[:, valid])
        extra_sums = [sums[:, valid] for sums in draws.noise[1:]]
        return Pass(shifts, shifts + noise, extra_sums, draws=draws, n_failed=n_failed, valid=valid)

    def _shifts(self, params: Array, draws: Draws, noise: Array | float) -> Array:
        with np.errstate(all="ignore"):  # failed draws are counted later
            shifts = self._changes(params, draws) + self._own_bias(params)[:, None]
            if self.problem.nets_controls:
                # A resample's shift includes its rows' own pull; other draws' pull is already net.
                scores = shifts + noise if self.first.sampler.resamples_rows else shifts
                shifts -= self.problem.credit_controls(params, draws, scores, self.settings)
        return shifts

    def _changes(self, params: Array, draws: Draws) -> Array:
        if not self.first.sampler.resamples_rows:
            return self.problem.changes(params, draws, self.settings)
        sums = self.problem.score_sums(params)
        prediction = self.problem.prediction

        def change(values: list[Array], rows: slice, counts: Array | None) -> Array:
            """In each resample's own sum of scores, which includes its rows' own pull."""
            fixed = [np.broadcast_to(column[:, None], values[0].shape) for column in prediction.T]
            return sums(values, rows, counts) - sums(fixed, rows, counts)

        return sum_over_rows(change, draws, (len(prediction), len(params)), self.settings)

    def _own_bias(self, params: Array) -> Array:
        """The score's bias from each row's pull on its own prediction."""
        if self._own_pull is None:
            return self.problem.own_bias(params)
        # Linear in the pull, since leave-one-out predictions can overflow.
        moved = self.problem.prediction.T[:, :, None] + self._own_pull.T[:, :, None] * [1e-4, -1e-4]
        up, down = self.problem.score_sums(params)(list(moved), slice(0, len(moved[0])), None).T
        return (up - down) / 2e-4

    @cached_property
    def _own_pull(self) -> Array | None:
        independent = self.problem.is_model_implied or self.first.sampler.assumes_independence
        if self.first.own_pull is None or independent:
            return None
        return self.first.own_pull(self.problem.nets_controls)[self.second]

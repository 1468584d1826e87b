"""The last step of every fit: its intervals and diagnostics, and every check and warning."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._dependence import Dependence
from .._numerics import Settings, Stream, stream
from .debiasing import check_draw_count, monte_carlo_errors
from .diagnostics import Diagnostics
from .functions.joint_distribution import JointDistribution
from .learner_variance import projection_covariance, split_covariance
from .simulation.labelled_route import warn_of_choice
from .simulation.strength import first_stage_f
from .solution import RouteResult, Solution
from .stages import Stages
from .trust import check_dropped, check_stages, check_strength, doubt_of_plain_draws


def finish(
    result: RouteResult,
    settings: Settings,
    level: float,
    *,
    stages: Stages | None = None,
    fewest: Dependence | None = None,
) -> Solution:
    """`stages` are those that the route was given, if this package fitted them.

    `fewest` is the dependence of the rows that inform the estimates, if they are not all the fit's.
    """
    fit = result.fit
    distribution, findings = _with_floors(result, settings)
    if stages is not None:
        distribution, of_stages = _with_stages(distribution, result, stages)
        findings = of_stages | findings | {"dropped_columns": _dropped_columns(result, stages)}
        # A user's first stage that is linear in its parameters has the F of its instruments.
        findings |= first_stage_f(stages.first.basis_projection(), stages.sample)
        fewest = _with_fewest_units(stages)
    estimates = distribution.estimates
    diagnostics = Diagnostics(**findings)

    if result.problem is not None:
        result.problem.check_information()
    slopes = _slopes(result)
    fit.dependence.check_persistence(
        [(term, readout[slopes]) for term, readout in fit.raw_influence.parts]
    )
    if stages is not None:
        check_stages(stages, result, estimates)
        warn_of_choice(stages, result, estimates)
    check_dropped(diagnostics)
    if diagnostics.strength is not None:
        by_instruments = stages is None or stages.sample.by_instruments
        check_strength(
            result, estimates, diagnostics.strength, level, by_instruments=by_instruments
        )
    if not estimates.is_closed_form:
        check_draw_count(len(estimates.debiased_errors))
    (fewest or fit.dependence).check_df([fit.names[j] for j in slopes], estimates.df[slopes])
    return Solution(
        **vars(result),
        distribution=distribution,
        diagnostics=diagnostics,
        conventional=fit.raw_influence.covariance() if fit.has_sandwich else None,
    )


def _slopes(result: RouteResult) -> list[int]:
    """The estimates that are checked: all but an intercept, unless that is the only one."""
    count = len(result.fit.names)
    intercept = count - 1 if result.fit.has_intercept else None
    if intercept is None and result.problem is not None:
        intercept = result.problem.intercept_position
    return [j for j in range(count) if j != intercept] or [0]


def _with_floors(
    result: RouteResult, settings: Settings
) -> tuple[JointDistribution, dict[str, Any]]:
    """The route's estimates, with no variance under its floor, and their Monte Carlo errors."""
    fit = result.fit
    refinement = result.refinement
    nothing = np.zeros(len(fit.names))
    added = nothing if fit.floor is None else np.maximum(np.diag(fit.floor), 0)
    estimates = refinement.estimates(fit, settings, added)
    unfloored = refinement.estimates(fit, settings, nothing) if added.any() else estimates
    if refinement.bias_draws is not None:
        refinement.bias_draws.check(estimates)
    findings = monte_carlo_errors(estimates, refinement.bias_draws) | result.findings
    doubt = doubt_of_plain_draws(result, estimates)
    shortfall = np.max([nothing, *map(np.diag, fit.freedom.shortfalls)], axis=0)
    if shortfall.any():
        estimates = refinement.with_shortfall(estimates, fit, settings, shortfall)
    distribution = JointDistribution(
        replace(estimates, plain_doubt=doubt),
        dominant=fit.freedom.dominant,
        floor=fit.floor,
        shortfalls=list(fit.freedom.shortfalls),
        unfloored=None if fit.floor is None and not fit.freedom.shortfalls else unfloored,
        identities=fit.identities,
        medians=refinement.medians,
    )
    return distribution, findings


def _with_stages(
    distribution: JointDistribution, result: RouteResult, stages: Stages
) -> tuple[JointDistribution, dict[str, Any]]:
    """Add what the first stage knows: a learner's further variance, and the counts of rows."""
    sample = stages.sample
    first = stages.first
    seed = stages.settings.seed
    findings: dict[str, Any] = {
        "n_rows_first_stage": int(sample.first.sum()),
        "n_rows_second_stage": int(sample.second.sum()),
        "n_leverage_one": 0 if first.keep is None else int((~first.keep).sum()),
    }
    solvers = [
        first.projection and first.projection.solver,
        result.problem and result.problem.swept_effects(),
    ]
    if error := max((solver.leverage_error for solver in solvers if solver), default=0):
        findings["leverage_error"] = error
    if first.learned and (covariance := projection_covariance(stages, result)) is not None:
        distribution = distribution.widened(covariance, stream(seed, Stream.CONTROLS, 1))
        findings["instrument_share"] = first.learned.instrument_share
    if first.split_predictions:
        covariance = split_covariance(stages)
        distribution = distribution.widened(covariance, stream(seed, Stream.SPLITS))
        count = distribution.estimates.n_coefficients
        findings["split_error"] = np.sqrt(np.diag(covariance))[:count]
    return distribution, findings


def _dropped_columns(result: RouteResult, stages: Stages) -> list[str]:
    dropped = [*result.findings.get("dropped_columns", ()), *stages.first.dropped_columns]
    dropped += result.problem.dropped_columns if result.problem else ()
    return list(dict.fromkeys(dropped))


def _with_fewest_units(stages: Stages) -> Dependence:
    sample = stages.sample
    each = [sample.dependence.take(rows) for rows in (sample.first, sample.second) if rows.any()]
    return min(each, key=lambda dependence: dependence.max_df)

"""Inference for two stages that were fitted elsewhere."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ._checks import MAX_DRAWS, check_choice, check_integer, check_level, check_width
from ._columns import Named, label_codes
from ._dependence import Term, read_dependence
from ._first_stage import (
    IndependentSampler,
    InfluenceSampler,
    Sampler,
    StageFit,
    checked_shape,
    columns_by_name,
    estimate_values,
    in_pandas,
    parameter_names,
    shared_order,
)
from ._inference import Simulator, finish, linearise
from ._numerics import Array, Settings, root_seed
from ._report import Particulars, Results
from ._second_stage import ExternalProblem, ScoreFunction, WholeParameters


class TwoStageResult(Results):
    """What `simulate_inference` returns. It has the result attributes and methods of
    `SimulatedTwoStage`, from `coef_` to `summary()`, but cannot predict."""


def simulate_inference(
    coef: Any,
    score: ScoreFunction,
    draws: Any = None,
    *,
    estimate: Any = None,
    influence: Any = None,
    hessian: ScoreFunction | None = None,
    names: Sequence[str] | None = None,
    n_draws: int = 1000,
    debias: str = "mean",
    cov_type: str = "HC2",
    clusters: Any = None,
    confidence_level: float = 0.95,
    hac_kernel: str = "quadratic_spectral",
    hac_bandwidth: float | None = None,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> TwoStageResult:
    """Debias a two-stage estimate that was fitted elsewhere, and give its interval.

    Pass either `draws`, and the stages are **assumed independent**, or `influence`, and they are
    drawn jointly. Nothing here can see a weak first stage: check its strength yourself.

    Series and data frames are matched by name: `draws` and `influence` to `estimate`, and what
    `score` and `hessian` return to `coef`.

    Parameters
    ----------
    coef : array of shape (n_params,)
        The second stage's estimate θ̂. A pandas Series gives the names too.
    score : callable
        `score(theta, gamma)`: each row's estimating equations, shape (n_rows, n_params), when the
        first stage's value is `gamma`. They are an objective's gradient, or moments in any order
        and of any sign, and must sum to zero at `coef`. It is called once a draw.
    draws : array of shape (n_draws, n_values), default=None
        Draws of `gamma`, which may be parameters or the generated values themselves. They must
        scatter around `estimate` as it does around the truth; see `Posterior`'s `reflect`.
    estimate : array of shape (n_values,), default=None
        The `gamma` at which θ̂ was fitted. By default, the mean of `draws`.
    influence : array of shape (n_rows, n_values), default=None
        Each row's contribution to the error of `estimate`, in the rows of `score`. They sum to
        about that error, so they are not multiplied by the number of rows.
    hessian : callable, default=None
        `hessian(theta, gamma)`: the Jacobian of the summed scores, with a row for each score.
        For a gradient, that is the objective's Hessian. Numerical by default.
    names : sequence of str, default=None
        The parameters' names.
    n_draws : int, default=1000
        The number of draws to make from `influence`.
    debias : {"mean", "median"}, default="mean"
        The location of the simulated errors to subtract.
    clusters : array of shape (n_rows,) or (n_rows, n_ways), default=None
        Each row's cluster label, for each way of clustering.
    cov_type, confidence_level, hac_kernel, hac_bandwidth, n_jobs, random_state
        As in `SimulatedTwoStage`.

    Returns
    -------
    TwoStageResult
        With `debiased_coef_`, `conf_int_`, `cdf_`, `summary()` and the rest.
    """
    check_integer("n_draws", n_draws, 2, MAX_DRAWS)
    check_choice("debias", debias, ("mean", "median"))
    check_level("confidence_level", confidence_level)
    if (draws is None) == (influence is None) or (draws is None and estimate is None):
        raise ValueError("Pass either draws, or influence together with estimate.")
    coef = in_pandas(coef)
    if isinstance(coef, pd.DataFrame) and len(coef) == 1 and parameter_names(coef):
        coef = coef.iloc[0]
    params = np.array(coef, dtype=float).ravel()
    if names is None:
        names = (
            coef.index if isinstance(coef, pd.Series) else [f"theta{j}" for j in range(len(params))]
        )
    labels = [str(name) for name in names]
    if len(labels) != len(params):
        raise ValueError(f"names has {len(labels)} entries for {len(params)} coefficients.")
    check_width("coef", labels)
    if order := shared_order("coef", parameter_names(coef), labels):
        params = params[order]
    score = partial(_by_name, "score", score, labels)
    if hessian is not None:
        hessian = partial(_by_name, "hessian", hessian, labels)
    draws = columns_by_name("draws", draws, parameter_names(estimate))
    influence = columns_by_name("influence", influence, parameter_names(estimate))
    if draws is not None:
        draws = np.array(draws, dtype=float).reshape(len(draws), -1)
    gamma = draws.mean(axis=0) if estimate is None else estimate_values(estimate).ravel()
    n_rows = len(np.atleast_1d(score(Named.of(params, labels), gamma)))
    dependence = read_dependence(cov_type, hac_kernel, hac_bandwidth, *_ways(clusters, n_rows))
    dependence.check_size()
    if dependence.is_classical:
        raise ValueError("cov_type='classical' is for linear IV in SimulatedTwoStage. Use 'HC0'.")

    sampler: Sampler
    if influence is None:
        term = None
        draws = checked_shape("draws", draws, (max(len(draws), 2), len(gamma)))
        sampler = IndependentSampler(WholeParameters(), draws.T, dependence)
    else:
        influence = np.reshape(np.asarray(influence), (len(influence), -1))
        term = Term.of(checked_shape("influence", influence, (n_rows, len(gamma))))
        sampler = InfluenceSampler(WholeParameters(), gamma, [(term, np.asarray)], dependence)
    problem = ExternalProblem(
        score=score,
        given_hessian=hessian,
        params=params,
        names=labels,
        gamma=gamma,
        influence=term,
        n_rows=n_rows,
        dependence=dependence,
    )
    settings = Settings(n_draws, root_seed(random_state), n_jobs)
    first = StageFit(problem.prediction, sampler)
    simulator = Simulator(problem, first, np.ones(n_rows, dtype=bool), settings)
    correction = simulator.correct(debias)
    fit = linearise(problem, sampler, None, correction.debiased, freedom=problem.freedom())
    found = simulator.result(correction, fit)
    findings = found.findings | {"n_rows_second_stage": n_rows}
    solution = finish(
        replace(found, route="fitted elsewhere", findings=findings), settings, confidence_level
    )
    covariance = dependence.describe(n_rows)
    result = TwoStageResult()
    result._publish(
        solution.distribution,
        solution.diagnostics,
        confidence_level,
        facts={"Inference": solution.method, "Covariance": covariance, "Debiasing": debias},
        particulars=Particulars.of(solution, dependence),
    )
    return result


def _by_name(
    what: str, function: ScoreFunction, names: list[str], theta: Array, gamma: Array
) -> Any:
    """The function's value. If that is a data frame, its parameters are put in order."""
    value = in_pandas(function(theta, gamma))
    if not isinstance(value, pd.DataFrame):
        return value
    columns = shared_order(what, parameter_names(value), names)
    if what == "hessian":
        rows = shared_order(what, parameter_names(value.T), names) or columns
        value = value.iloc[rows or slice(None)]
    return value.iloc[:, columns or slice(None)].to_numpy()


def _ways(clusters: Any, n_rows: int) -> list[tuple[str, Array]]:
    if clusters is None:
        return []
    each = (
        [column for _, column in pd.DataFrame(clusters).items()]
        if np.ndim(clusters) == 2
        else [clusters]
    )
    ways = [("clusters", label_codes(column, "clusters")) for column in each]
    if any(len(codes) != n_rows or codes.min() < 0 for _, codes in ways):
        raise ValueError(
            f"clusters must give each of the {n_rows} rows a label, with none missing."
        )
    return ways

"""A Clayton copula on AR(1)-GARCH(1,1) margins."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from .._checks import MAX_DRAWS, check_choice, check_integer, check_level, listing
from .._columns.features import check_features, fitting
from .._columns.table import Table
from .._inference import debiasing
from .._inference.log_normal import LogNormalEstimates
from .._numerics.covariance import Term, read_covariance
from .._numerics.derivatives import jacobian
from .._numerics.gaussian import draw_sums
from .._numerics.matrix import Array, Matrix
from .._numerics.parallel import parallel_map, root_seed, stream
from .._report.results import Results
from .._warnings import FirstStageWarning, warn
from . import clayton
from .garch import PARAMETERS, Margin, limit_spread, log_uniforms, natural

_MIN_ROWS = 50
_BLOCK_VALUES = 2**20


class CopulaGarch(Results, BaseEstimator):
    """The dependence θ of a Clayton copula, after AR(1)-GARCH(1,1) Student-t margins.

    Each margin is fitted alone, and θ by maximum likelihood on their probability transforms.
    log θ̂ is taken as normal: its variance is the stacked HAC sandwich of both stages, times
    n / (n − parameters), and its mean is simulated from joint draws of the margins.
    `coef_` is `[θ]`; Kendall's τ is θ/(θ + 2).
    The p-value is always 0, because independence lies outside the model.

    Parameters
    ----------
    n_draws : int, default=1000
        The number of draws of the margins.
    debias : {"median", "mean"}, default="median"
        In short samples a few draws are extreme, and make the mean unreliable.
    limit_draws : bool, default=True
        In a short sample a margin's likelihood can be almost flat, so that its normal draws pile
        up at the edges of the parameter space and wreck the correction. This limits their spread,
        in any direction of the unconstrained scale, to that of the logit of a uniform variable.
        False is the paper's method.
    confidence_level, hac_kernel, hac_bandwidth, n_jobs, random_state, verbose
        As in `SimulatedTwoStage`, whose result attributes and methods this class shares.

    Attributes
    ----------
    margins_ : DataFrame
        One row a series, in the returns' own units: constant, ar, omega, alpha, beta, nu,
        loglikelihood, and `fault`, which is empty unless the fit failed or is on a boundary.

    Examples
    --------
    >>> from sktse import CopulaGarch
    >>> from sktse.datasets import make_design_d
    >>> data = make_design_d(1000, 2, random_state=0)
    >>> CopulaGarch(random_state=0).fit(data.X).margins_.shape
    (2, 8)
    """

    def __init__(
        self,
        n_draws: int = 1000,
        *,
        debias: str = "median",
        limit_draws: bool = True,
        confidence_level: float = 0.95,
        hac_kernel: str = "quadratic_spectral",
        hac_bandwidth: float | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_draws = n_draws
        self.debias = debias
        self.limit_draws = limit_draws
        self.confidence_level = confidence_level
        self.hac_kernel = hac_kernel
        self.hac_bandwidth = hac_bandwidth
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to returns: one column a series, rows in time order, in percent or fractions."""
        with fitting(self):
            self._fit(X)
        return self

    def _fit(self, X: Any) -> None:
        check_integer("n_draws", self.n_draws, 2, MAX_DRAWS)
        check_choice("debias", self.debias, ("median", "mean"))
        check_level("confidence_level", self.confidence_level)
        covariance = read_covariance("HAC", self.hac_kernel, self.hac_bandwidth)
        table = Table.of(X)
        check_features(self, table, reset=True)
        returns = _read_returns(table)
        scales = returns.std(axis=0)
        series = returns / scales
        margins = list(parallel_map(Margin.fit, list(series.T.copy()), self.n_jobs))
        self.margins_ = _describe_margins(margins, scales, table.names)

        log_u = np.array([margin.log_uniform(margin.free) for margin in margins])
        log_theta = clayton.fit_log_theta(log_u)
        influences = [margin.influence() for margin in margins]
        hessian, influence = _stacked_influence(margins, influences, log_theta, log_u)
        inflation = covariance.count_factor(len(series), len(PARAMETERS) * len(margins) + 1)
        stderr = inflation * float(np.sqrt(covariance.joint([Term.of(influence[:, None])])[0, 0]))

        rng = stream(root_seed(self.random_state), 5)
        terms = [Term.of(inflation * np.hstack(influences))]
        errors = draw_sums(terms, covariance, self.n_draws, rng)[0].reshape(len(margins), 6, -1)
        if self.limit_draws:
            errors = np.array([limit_spread(error) for error in errors])
        draws = errors + [margin.free[:, None] for margin in margins]
        shifts = self._simulate(draws.transpose(1, 0, 2), series, log_theta)[:, None] / hessian
        valid, n_failed = debiasing.valid_draws(shifts, paired=True)
        debiasing.report_invalid(n_failed, self.n_draws)
        shifts = shifts[valid]
        if self.debias == "mean":
            debiasing.check_dominance(shifts, stderr * np.array([[-1.5], [1.5]]))
        bias = float(debiasing.locate(shifts, self.debias)[0])
        if abs(bias) > 100:
            raise ValueError("Extreme draws make the correction overflow. Use debias='median'.")

        estimates = LogNormalEstimates.of(
            "theta", len(series), log_theta, bias, stderr, len(shifts)
        )
        found = estimates.diagnostics
        debiasing.record_monte_carlo_error(
            estimates, shifts * estimates.debiased, self.debias, True
        )
        found.interval_monte_carlo_error = found.monte_carlo_error
        found.n_invalid_draws = n_failed
        found.n_rows_first_stage = found.n_rows_second_stage = len(series)
        facts = {
            "First stage": f"{len(margins)} AR(1)-GARCH(1,1) Student-t margins",
            "Second stage": "Clayton copula",
            "Inference": "normal in log theta: stacked sandwich, simulated mean",
            "Covariance": covariance.describe(len(series)),
            "Debiasing": self.debias,
        }
        if faults := "; ".join(f"{k!r} {v}" for k, v in self.margins_["fault"].items() if v):
            facts["Doubtful margins"] = faults
            warn(
                f"The margin {faults}. Its draws are unreliable, and so is the bias correction. "
                "A longer sample helps; and check that the columns are returns, not prices.",
                FirstStageWarning,
            )
        self._publish(estimates, self.confidence_level, facts)
        self.debias_ = self.debias

    def _simulate(self, draws: Array, series: Array, log_theta: float) -> Array:
        step = max(_BLOCK_VALUES // series.size, 8)
        blocks = [draws[:, :, start : start + step] for start in range(0, draws.shape[2], step)]
        work = partial(_summed_scores, series, log_theta)
        progress = "Simulating" if self.verbose else None
        return np.hstack(
            list(parallel_map(work, blocks, self.n_jobs, progress=progress, threads=True))
        )


def _summed_scores(series: Array, log_theta: float, draws: Array) -> Array:
    with np.errstate(all="ignore"):  # failed draws are counted from the sums
        return clayton.row_scores(log_theta, log_uniforms(draws, series)).sum(axis=0)


def _stacked_influence(
    margins: list[Margin], influences: list[Array], log_theta: float, log_u: Array
) -> tuple[float, Array]:
    """The copula's negative Hessian, and each row's contribution to the error of log θ̂."""

    def total_at(j: int, free: Array) -> Array:
        moved = log_u.copy()
        moved[j] = margins[j].log_uniform(free)
        return clayton.row_scores(log_theta, moved).sum()

    up, down = (clayton.row_scores(log_theta + h, log_u).sum() for h in (1e-5, -1e-5))
    hessian, scores = (down - up) / 2e-5, clayton.row_scores(log_theta, log_u)
    for j, (margin, influence) in enumerate(zip(margins, influences, strict=True)):
        scores = scores + influence @ jacobian(partial(total_at, j), margin.free, np.full(6, 1e-5))
    return hessian, scores / hessian


def _read_returns(table: Table) -> Array:
    columns = range(len(table.names))
    if len(columns) < 2 or table.n_rows < _MIN_ROWS:
        raise ValueError(
            f"CopulaGarch needs at least 2 series (columns) and {_MIN_ROWS} rows; X has "
            f"{len(columns)} feature(s) and {table.n_rows} sample(s)."
        )
    for j in columns:
        if table.kind(j) == "date":
            raise ValueError(f"Column {table.names[j]!r} holds dates. Make it X's index.")
    returns = Matrix.of(*table.numbers(columns)).toarray()
    if gaps := table.missing(columns):
        raise ValueError(
            f"Missing values (NaN) in {listing([table.names[j] for j in gaps])}. The recursion "
            "needs every row: drop the dates on which any series is missing."
        )
    if len(flat := np.flatnonzero(np.ptp(returns, axis=0) == 0)):
        raise ValueError(
            f"The series {listing([table.names[j] for j in flat])} is constant. Drop it."
        )
    if isinstance(table.index, pd.DatetimeIndex) and not table.index.is_monotonic_increasing:
        raise ValueError("X's dates are not in increasing order. Pass X.sort_index().")
    return returns


def _describe_margins(margins: list[Margin], scales: Array, names: list[str]) -> pd.DataFrame:
    rows = [
        [
            *natural(margin.free) * [scale, 1, scale**2, 1, 1, 1],
            margin.loglikelihood - len(margin.y) * np.log(scale),
            " and ".join(margin.faults()),
        ]
        for margin, scale in zip(margins, scales, strict=True)
    ]
    return pd.DataFrame(rows, index=names, columns=[*PARAMETERS, "loglikelihood", "fault"])

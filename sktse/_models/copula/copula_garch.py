"""A Clayton copula on AR(1)-GARCH(1,1) margins."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from ..._checks import MAX_DRAWS, check_choice, check_integer, check_level, listing
from ..._columns import Roles, Sample, Table, fit_method, remember_features, time_directions
from ..._dependence import read_dependence
from ..._inference import finish, infer_in_logs
from ..._numerics import Array, Matrix, Settings, root_seed
from ..._pipeline import Model, StagedEstimator
from ..._plug_ins import Prediction
from ..._warnings import FirstStageWarning, warn
from .clayton import Clayton
from .margins import Margins

_MIN_ROWS = 50


class CopulaGarch(StagedEstimator, BaseEstimator):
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
        False is the paper's method, which also takes the variance again at the corrected estimate.
    confidence_level, hac_kernel, hac_bandwidth, n_jobs, random_state, verbose
        As in `SimulatedTwoStage`, whose result attributes and methods this class shares.

    Attributes
    ----------
    margins_ : DataFrame
        One row a series, in the returns' own units: constant, ar, omega, alpha, beta, nu,
        loglikelihood, and `fault`, which is empty unless the fit failed or is on a boundary.

    See Also
    --------
    sktse.datasets.make_design_d : Simulates this model.

    References
    ----------
    Houndetoungan and Maoude (2024), *Inference for Two-Stage Extremum Estimators*,
    arXiv:2402.05030.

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

    @fit_method
    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the margins and the copula.

        Parameters
        ----------
        X : data frame or array of shape (n_dates, n_series)
            Returns in time order, in percent or fractions.
        y : ignored
            Present for scikit-learn's sake.

        Returns
        -------
        self
        """
        check_integer("n_draws", self.n_draws, 2, MAX_DRAWS)
        check_choice("debias", self.debias, ("median", "mean"))
        check_level("confidence_level", self.confidence_level)
        hac: Any = read_dependence("HAC", self.hac_kernel, self.hac_bandwidth)
        dependence = replace(hac, fixed_b=False)  # its scores are not persistent
        table = Table.of(X)
        margins = Margins(self.limit_draws)
        remember_features(self, table)
        returns = dict(zip(table.names, _read_returns(table).T, strict=True))
        sample = Sample.without_y(table, Roles([]), returns, dependence=dependence)
        settings = Settings(self.n_draws, root_seed(self.random_state), self.n_jobs, self.verbose)
        stages = Model(margins, Prediction(), Clayton(), dependence).fit_first_stage(
            sample, settings
        )
        result = infer_in_logs(stages, self.debias, margins.stacked_scores, not self.limit_draws)
        solution = finish(result, settings, self.confidence_level, stages=stages)
        self.margins_ = margins.table_
        facts = {
            "First stage": f"{len(returns)} AR(1)-GARCH(1,1) Student-t margins",
            "Second stage": "Clayton copula",
        }
        if faults := "; ".join(f"{k!r} {v}" for k, v in self.margins_["fault"].items() if v):
            facts["Doubtful margins"] = faults
            warn(
                f"The margin {faults}. Its draws are unreliable, and so is the bias correction. "
                "A longer sample helps; and check that the columns are returns, not prices.",
                FirstStageWarning,
            )
        self._conclude(stages, solution, facts)
        return self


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
    table.check_finite(columns)
    if gaps := table.missing(columns):
        raise ValueError(
            f"Missing values (NaN) in {listing([table.names[j] for j in gaps])}, first in "
            f"{table.where(next(iter(gaps.values())))}. The recursion needs every row: drop the "
            "dates on which any series is missing."
        )
    if len(flat := np.flatnonzero(np.ptp(returns, axis=0) == 0)):
        raise ValueError(
            f"The series {listing([table.names[j] for j in flat])} is constant. Drop it."
        )
    if time_directions(table) not in (None, {1}):
        raise ValueError(
            "X's dates are not in increasing order. Pass X.sort_index(), after pd.to_datetime if "
            "they are text."
        )
    return returns

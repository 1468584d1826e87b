"""The linear-in-means model of peer effects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from ..._checks import MAX_DRAWS, check_choice, check_integer, check_level
from ..._columns import (
    Encoder,
    Table,
    as_in_fit,
    fit_method,
    name_of,
    read_outcome,
    remember_features,
    resolve_roles,
)
from ..._dependence import MAX_EFFECT, Dependence, NetworkFeedback, propagate
from ..._first_stage import OLSSandwich
from ..._inference import finish, infer, t_quantile
from ..._numerics import Array, Settings, root_seed
from ..._pipeline import Model, StagedEstimator, settle_rows
from ..._plug_ins import Prediction
from ..._report import Results
from ..._second_stage import as_second_stage
from ..._solvers import least_squares
from ..._two_stage import SimulatedTwoStage
from ..._warnings import SecondStageWarning, collect_warnings, warn
from .peer_design import PEER_EFFECT, PeerDesign, read_complete, redundant_covariates

_MAX_POWER = 100


class PeerEffects(StagedEstimator, BaseEstimator):
    """Peer effects in y = α + θ G y + X β + G X δ + ε, instrumented by friends of friends.

    G is the row-normalised network. It and X are taken as exogenous, and ε as independent
    between people, with any variances. `coef_[0]` is θ; then come β, and δ as `peer_<column>`.

    Parameters
    ----------
    max_power : int, default=2
        Instruments run up to G^max_power X. The paper's application uses 11.
    contextual : bool, default=True
        Whether G X is in the model. If not, it is an instrument.
    network_correction : bool, default=True
        Correct the score for the feedback of each person's ε through the whole network. False
        corrects for own-row leverage alone, which misses most of the bias. It applies to the
        "root" method; `cdf_` and the other methods are the paper's, which use own rows alone.
    debias : {"auto", "root", "mean", "median"}, default="auto"
        "auto" is "root".
    cov_type : {"HC2", "HC0", "HC1", "HC3"}, default="HC2"
        The correction of residuals for leverage.
    n_draws, confidence_level, random_state
        As in `SimulatedTwoStage`, whose result attributes and methods this class shares.

    Attributes
    ----------
    social_multiplier_ : float
        1 / (1 − θ), at the debiased estimate.
    social_multiplier_conf_int_ : ndarray of shape (2,)
        Its interval. The upper end is infinite when θ's interval reaches 1.

    See Also
    --------
    sktse.datasets.make_school_network : Simulates this model.

    References
    ----------
    Bramoullé, Djebbari and Fortin (2009), *Identification of Peer Effects through Social Networks*.

    Houndetoungan and Maoude (2024), *Inference for Two-Stage Extremum Estimators*,
    arXiv:2402.05030.

    Examples
    --------
    >>> from sktse import PeerEffects
    >>> from sktse.datasets import make_school_network
    >>> data = make_school_network(random_state=0)  # synthetic
    >>> model = PeerEffects(max_power=4).fit(data.X, data.y, data.adjacency, data.groups)
    >>> model.coef_names_[0]
    'peer_effect'
    """

    _stored = (*Results._stored[:4], "_encoder", "_redundant", *Results._stored[4:])
    _redundant: Sequence[str] = ()

    def __init__(
        self,
        max_power: int = 2,
        contextual: bool = True,
        *,
        network_correction: bool = True,
        debias: str = "auto",
        cov_type: str = "HC2",
        n_draws: int = 1000,
        confidence_level: float = 0.95,
        random_state: Any = None,
    ) -> None:
        self.max_power = max_power
        self.contextual = contextual
        self.network_correction = network_correction
        self.debias = debias
        self.cov_type = cov_type
        self.n_draws = n_draws
        self.confidence_level = confidence_level
        self.random_state = random_state

    @fit_method
    def fit(self, X: Any, y: Any, adjacency: Any = None, groups: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : data frame or array
            Each person's covariates.
        y : array-like of shape (n_people,)
            Their outcomes.
        adjacency : matrix, list of matrices or edge list
            Row i holds i's friends, and may be empty. Per-group matrices apply to consecutive
            rows of X. An edge list has columns (person, friend) and optionally a weight, and
            names people by X's index.
        groups : array-like of shape (n_people,), default=None
            Labels, such as schools, that get fixed effects.

        Returns
        -------
        self
        """
        check_integer("max_power", self.max_power, 1 + bool(self.contextual), _MAX_POWER)
        check_choice("debias", self.debias, ("auto", "root", "mean", "median"))
        check_choice("cov_type", self.cov_type, ("HC0", "HC1", "HC2", "HC3"))
        check_integer("n_draws", self.n_draws, 2, MAX_DRAWS)
        check_level("confidence_level", self.confidence_level)
        people = read_complete(Table.of(X))
        remember_features(self, people)
        self._encoder = Encoder.learn(people, range(len(people.names)), has_constant=True)
        self._redundant = redundant_covariates(people, self._encoder)
        design = self._design(people, adjacency, groups)
        outcome = read_outcome(read_complete(people.beside(y, "y")))
        dependence = Dependence(self.cov_type)
        if corrected := self.network_correction and self.debias in ("auto", "root"):
            rows = np.arange(len(outcome))
            dependence = NetworkFeedback(self.cov_type, network=design.network, rows=rows)
        model = Model(OLSSandwich(), Prediction(), as_second_stage(None), dependence)
        table, roles = resolve_roles(Table.of(design.frame(outcome, self.max_power)), design.roles)
        sample = settle_rows(table, roles, outcome, None, model=model, missing="raise")
        stages = model.fit_first_stage(sample, Settings(self.n_draws, root_seed(self.random_state)))
        result = infer(stages, self.debias)
        result = replace(result, findings=result.findings | {"dropped_columns": self._redundant})
        solution = finish(result, stages.settings, self.confidence_level, stages=stages)

        estimates = solution.estimates
        tail = (1 - self.confidence_level) / 2
        bounds = [estimates.bound(p, "debiased")[0] for p in (tail, 1 - tail)]
        ends = np.r_[estimates.debiased[0], bounds]
        multiplier = np.divide(1, 1 - ends, out=np.full(3, np.inf), where=ends < 1)
        if abs(ends[0]) >= 1:
            warn(
                f"The peer effect is estimated at {ends[0]:.2f}, but the model needs |θ| < 1. The "
                "instruments are weak or invalid, and the social multiplier has no meaning.",
                SecondStageWarning,
            )
        facts = {
            "First stage": f"least squares on powers of G, up to {self.max_power}, times X",
            "Second stage": "linear in means" + ", with group effects" * (groups is not None),
            "Debiasing": solution.debias + ", with the network's feedback" * corrected,
            "Social multiplier": "{:.4g} ({:.4g} to {:.4g})".format(*multiplier),
        }
        self._conclude(stages, solution, facts, name_of(y))
        self._keep_stages(model, stages, solution, "raise")
        self.social_multiplier_ = multiplier[0]
        self.social_multiplier_conf_int_ = multiplier[1:]
        return self

    def predict(self, X: Any, adjacency: Any = None, groups: Any = None) -> Array:
        """The equilibrium mean of y, (I − θG)⁻¹(α + Xβ + GXδ), at the plug-in estimate.

        Parameters
        ----------
        X, adjacency, groups : array-like
            As in `fit`, for these people.

        Returns
        -------
        ndarray of shape (n_people,)
        """
        table = self._table(X)
        if (groups is None) == bool(self._predictor.roles.absorb):
            raise ValueError("Pass groups to predict if, and only if, it was passed to fit.")
        if abs(self.coef_[0]) > MAX_EFFECT:
            raise ValueError(f"The peer effect is {self.coef_[0]:.2f}: there is no equilibrium.")
        return _equilibrium(self, self._design(table, adjacency, groups), self.max_power)

    def compare(self, X: Any, y: Any, adjacency: Any = None, groups: Any = None) -> pd.DataFrame:
        """The paper's five estimates of θ, with their intervals. It does not fit this object.

        "OLS" ignores endogeneity. "Classical IV" uses powers up to G²X, and "Optimal IV" the mean
        of G y that it implies, with θ kept inside (−1, 1); both have normal intervals.
        "Many-instrument IV" is `coef_[0]` with the paper's simulated interval, and "Debiased" is
        `debiased_coef_[0]` with `conf_int_`. Only that last fit raises warnings.

        Parameters
        ----------
        X, y, adjacency, groups : array-like
            As in `fit`.

        Returns
        -------
        DataFrame
            One row an estimator: estimate, stderr, lower and upper.
        """
        many = clone(self).fit(X, y, adjacency, groups)
        table = Table.of(X)
        design = many._design(table, adjacency, groups)
        outcome = read_outcome(table.beside(y, "y"))
        with collect_warnings():
            classical = self._linear_iv(design).fit(design.frame(outcome, 2), outcome)
            instrument = design.network @ _equilibrium(classical, design, 2)
            frame = design.frame(outcome, int(design.contextual), instrument)
            optimal = self._linear_iv(design).fit(frame, outcome)

        def plug_in(model: Results, method: str) -> list[float]:
            spread = model._estimates.errors[:, 0].std(ddof=1)
            with collect_warnings():
                return [model.coef_[0], spread, *model.conf_int(method=method)[0]]

        rows = {
            "OLS": self._least_squares(frame, design, outcome),
            "Classical IV": plug_in(classical, "normal"),
            "Optimal IV": plug_in(optimal, "normal"),
            "Many-instrument IV": plug_in(many, "simulated"),
            "Debiased": [many.debiased_coef_[0], many.stderr_[0], *many.conf_int_[0]],
        }
        columns = ["estimate", "stderr", "lower", "upper"]
        return pd.DataFrame(rows, index=columns).T.rename_axis("estimator")

    def _table(self, X: Any) -> Table:
        check_is_fitted(self, "coef_")
        return as_in_fit(self, Table.of(X))

    def _design(self, table: Table, adjacency: Any, groups: Any) -> PeerDesign:
        values = self._encoder.dense(read_complete(table))
        covariates = pd.DataFrame(values, columns=self._encoder.names, copy=False)
        covariates = covariates.drop(columns=list(self._redundant))
        return PeerDesign.of(table, covariates, adjacency, groups, contextual=bool(self.contextual))

    def _linear_iv(self, design: PeerDesign) -> SimulatedTwoStage:
        shared = ("n_draws", "debias", "cov_type", "confidence_level", "random_state")
        return SimulatedTwoStage(**design.roles, **{name: getattr(self, name) for name in shared})

    def _least_squares(self, frame: pd.DataFrame, design: PeerDesign, y: Array) -> list[float]:
        table = Table.of(frame)
        columns = [*range(1, 1 + len(design.controls)), 0]
        absorb = [] if design.groups is None else [frame.shape[1] - 1]
        matrix = Encoder.learn(table, columns, absorb=absorb, intercept=True).transform(table)
        solver = least_squares(matrix, np.ones(len(y)))
        net = solver.leading(solver.rank - 1).residuals(frame[[PEER_EFFECT]].to_numpy())[:, 0]
        errors = Dependence(self.cov_type).adjust(solver.residuals(y[:, None]), solver)[:, 0]
        estimate = net @ y / (net @ net)
        spread = np.linalg.norm(net * errors) / (net @ net)
        margin = spread * t_quantile((1 + self.confidence_level) / 2, np.inf)
        return [estimate, spread, estimate - margin, estimate + margin]


def _equilibrium(model: StagedEstimator, design: PeerDesign, max_power: int) -> Array:
    alone = Table.of(design.frame(np.zeros(len(design.covariates)), max_power))
    direct = model._predictor.structural(alone, debiased=False)
    return propagate(design.network, np.clip(model.coef_[0], -MAX_EFFECT, MAX_EFFECT), direct)

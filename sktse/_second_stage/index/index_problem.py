"""Linear models and GLMs as the second stage."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import product

import numpy as np

from ..._checks import check_size, listing
from ..._dependence import Freedom, RowWeights, Term
from ..._first_stage import Draws, TileSums, sum_over_rows
from ..._glm import IndexModel, Likelihood, curvatures, fit_index, separation_error
from ..._numerics import Array, Matrix, Settings, row_steps, solve, whitener
from ..._solvers import Solver, least_squares
from ..._warnings import SecondStageWarning, warn
from ..problem import Problem, StageData, check_events
from .poisson_pairs import poisson_pair_changes
from .quadratic_score import quadratic_changes

# The paper leaves the fixed columns' effect on the bias out. Its setting does so up to this many.
_MANY_CONTROLS = 10
# A column with less than this share of its sum of squares left is rounding error.
_NEGLIGIBLE = 1e-18
_OVERDISPERSED = 1.6


def not_identified(generated: list[str], detail: str, by_instruments: bool = True) -> ValueError:
    if not by_instruments:
        return ValueError(
            f"The model is not identified for {listing(generated)}: it is constant, or a "
            "combination of the other regressors."
        )
    return ValueError(
        f"The model is not identified for {listing(generated)}: {detail}. Each generated column "
        "needs an instrument of its own that varies beyond the controls and absorbed effects."
    )


class IndexProblem(Problem):
    """A model of the index xθ.

    Its own coordinates are the varying columns net of the fixed ones, then a well-conditioned
    version of the fixed ones, so that no result depends on units or on near collinearity.
    """

    def __init__(self, model: IndexModel, data: StageData) -> None:
        layout = data.layout
        varying, fixed, offset, factors = data.regressors
        self.data = data
        self.dependence = data.dependence
        self.prediction = data.prediction
        self.family = model.family
        self.is_linear = model.family.is_linear
        self.names = layout.names
        self.n_rows = len(data.y)
        self._m = len(layout.varying)
        check_size("second stage", len(data.y), self.names)
        if not (data.y_is_predicted and self.family.is_binary and np.ptp(data.y)):
            self.family.check(data.y, "y")
        design = Matrix.of(varying, fixed)
        known = 0.0 if offset is None else offset
        self._plain = least_squares(fixed, data.weights)
        self._use(self._plain)
        self._check_identified(varying, self._net)
        self._level: Array | float = 0.0  # the part of the index that swept effects make
        if fixed.effects is not None:
            self._concentrate(Likelihood(self.family, design, data.y, data.weights, offset=known))

        kept = np.r_[np.ones(self._m, dtype=bool), self.solver.kept]
        self.reported = layout.reported(kept)
        if not self.reported:
            raise ValueError("The second stage has no regressor. Name one in second_stage_only.")
        self.has_intercept = layout.intercept in self.reported
        self.dropped_columns = [self.names[j] for j in layout.shown if not kept[j]]
        self.nets_controls = self.solver.n_parameters > 0 and self._m > 0 and factors is None
        self._penalty = None
        if model.is_penalised:
            to_user = self.to_user(np.eye(self.matrix.shape[1]))
            slopes = to_user[layout.shown]
            strength = model.ridge + model.ridge_per_row * data.weights.sum()
            self._penalty = strength * slopes.T @ slopes
            if self.has_intercept:
                intercept = to_user[layout.intercept]
                self._penalty += model.intercept_ridge * np.outer(intercept, intercept)

        def refuse(params: Array, direction: Array) -> ValueError:
            return separation_error("second stage", design, self.names, self.to_user(direction))

        self.likelihood = Likelihood(
            self.family, self.matrix, data.y, data.weights, offset=known + self._level
        )
        self.params = self.likelihood.maximise(refuse, self._penalty)

    def _use(self, solver: Solver) -> None:
        varying = self.data.regressors.varying
        self.solver = solver
        self.loadings = solver.coefficients(varying)
        self._net = solver.residuals(varying)
        self.matrix = Matrix.of(self._net, solver.matrix).with_effects(solver.effects)

    def _concentrate(self, whole: Likelihood) -> None:
        """Net the columns of the effects, under the weights that make the scores ignore them."""
        index = self.data.y
        if not self.is_linear:
            index = fit_index(
                whole, partial(separation_error, "second stage", whole.matrix, self.names)
            )
            self._use(
                least_squares(self.data.regressors.fixed, whole.weights * curvatures(whole, index))
            )
        own = (index - whole.offset)[:, None]
        self._level = (own - self.solver.leading(0).residuals(own))[:, 0]

    def swept_effects(self) -> Solver | None:
        return None if self.solver.effects is None else self.solver.leading(0)

    def fitted_index(self) -> Array:
        return self.likelihood.index(self.params)

    def _check_identified(self, varying: Array, net: Array) -> None:
        layout = self.data.layout
        weights = self.data.weights
        if len(lost := np.flatnonzero(~self.solver.kept[len(layout.exogenous.names) :])):
            raise not_identified([layout.fixed[j] for j in lost], "", by_instruments=False)
        gram = net.T @ (net * weights[:, None])
        free = whitener(gram)[1] & (np.diag(gram) > _NEGLIGIBLE * (weights @ varying**2))
        if not free.all():
            others = [self.names[j] for j in layout.shown if j >= self._m or free[j]]
            raise not_identified(
                [self.names[j] for j in np.flatnonzero(~free)],
                f"the first stage adds nothing to {listing(others) or 'a constant'}",
                self.data.by_instruments,
            )

    @property
    def n_driving(self) -> int:
        return self._m

    @property
    def varying_positions(self) -> list[int]:
        return [self.reported.index(j) for j in range(self._m)]

    def to_user(self, params: Array) -> Array:
        return np.concatenate([params[: self._m], self.solver.to_design(self._on_fixed(params))])

    def _on_fixed(self, params: Array) -> Array:
        return params[self._m :] - self.loadings @ params[: self._m]

    def hessian(self, params: Array) -> Array:
        return self.likelihood.hessian(params) + (0 if self._penalty is None else self._penalty)

    def score_term(self, params: Array) -> Term:
        return self.likelihood.score_term(params, self.dependence)

    def raw_scores(self) -> Term:
        return self.likelihood.raw_scores(self.params)

    @property
    def n_parameters(self) -> int:
        return self._m + self.solver.n_parameters

    @cached_property
    def _working(self) -> tuple[Solver, Array]:
        return self.likelihood.working_fit(self.params)

    def freedom(self) -> Freedom:
        solver, residuals = self._working
        # From the working fit's own columns to the estimates.
        readout = self.to_user(solver.to_design(solver.solve(np.eye(solver.rank))))[self.reported]
        weights = self.data.weights
        return self.dependence.freedom(
            RowWeights(
                solver=solver, readout=readout, residuals=residuals[:, 0], sample_weights=weights
            )
        )

    def curvature_bias(self) -> Array:
        """Cox and Snell's, for a GLM."""
        if self.is_linear or self._penalty is not None or not self.dependence.uses_leverage:
            return super().curvature_bias()
        solver, residuals = self._working
        index = self.likelihood.index(self.params)
        spread = (
            self.data.weights if self.family.is_binary else solver.weights * residuals[:, 0] ** 2
        )
        variance = solver.leverage / solver.weights * np.average(spread, weights=solver.leverage)
        drift = -0.5 * self.family.bend(index) * variance
        return solver.to_design(solver.coefficients(drift[:, None]))[:, 0]

    def implied_covariance(self) -> Array | None:
        """A binary y has the variance that its mean implies. With few events, residuals miss it."""
        if not (self.family.is_binary and self.dependence.uses_leverage):
            return None
        weights = self.data.weights * self._working[0].weights
        readout = self.readout()
        return readout @ self.matrix.cross(self.matrix, weights) @ readout.T

    def check_information(self) -> None:
        if not self.is_linear:
            check_events(self.data.y, len(self.reported), self.family.is_binary)

    def outcome(self, params: Array) -> Array:
        """The y at which the draws' scores are taken."""
        return self.data.y

    def score_sums(self, params: Array) -> TileSums:
        row_scores = self._row_scores(params)
        fixed = self.solver.matrix
        swept = self._swept

        def sums(values: list[Array], rows: slice, counts: Array | None) -> Array:
            columns, scores = row_scores(values, rows)
            if counts is not None:
                scores *= counts
            on_fixed = fixed.tdot(scores, rows)
            out = np.vstack([*(np.einsum("ij,ij->j", x, scores) for x in columns), on_fixed])
            out[: len(columns)] -= self.loadings.T @ on_fixed
            if swept is not None:
                out[: len(columns)] -= swept[rows].T @ scores
            return out

        return sums

    def pull(self, column: int, slopes: Matrix) -> Array:
        """Row by row, so that its cost does not grow with the first stage's width."""
        steps = row_steps(self.prediction[:, column])[:, None]
        values = list(self.prediction.T[:, :, None] + np.zeros(2))
        values[column] = values[column] + steps * [1, -1]
        with np.errstate(all="ignore"):  # a prediction at its limit has no slope
            columns, scores = self._row_scores(self.params)(values, slice(None))
            swept = np.zeros((1, self._m)) if self._swept is None else self._swept
            net = [(x - swept[:, [j]]) * scores for j, x in enumerate(columns)]
            rises = np.nan_to_num(np.hstack([-np.diff(v) for v in (scores, *net)]) / (2 * steps))
        on_fixed = self.solver.matrix.cross(slopes, rises[:, 0])
        return np.vstack([slopes.tdot(rises[:, 1:]).T - self.loadings.T @ on_fixed, on_fixed])

    @cached_property
    def _swept(self) -> Array | None:
        """The varying columns' part that swept effects make."""
        if self.solver.effects is None:
            return None
        return self.data.regressors.varying - self._net - self.solver.matrix.dot(self.loadings)

    def _row_scores(
        self, params: Array
    ) -> Callable[[list[Array], slice], tuple[list[Array], Array]]:
        """From a tile of predictions to the varying columns, and the weighted scores."""
        layout = self.data.layout
        observed = self.data.observed
        y = self.outcome(params)
        rest = self.solver.matrix.dot(self._on_fixed(params))
        weights = self.data.sample_weights
        if layout.offset:
            rest += layout.known_offset(self.data.table)
        weighted = not (weights == 1).all()
        if self._swept is not None:
            rest += self._level - self._swept @ params[: self._m]

        def tile(values: list[Array], rows: slice) -> tuple[list[Array], Array]:
            columns, _, offset, factors = layout.plug(values, observed[rows])
            index = columns[0] * params[0] if columns else np.zeros(values[0].shape)
            for column, slope in zip(columns[1:], params[1:], strict=False):
                index += column * slope
            index += rest[rows, None] if offset is None else rest[rows, None] + offset
            scores = self.family.score(index, y[rows, None])
            for factor in (weights[rows, None] if weighted else None, factors):
                if factor is not None:
                    scores *= factor
            return columns, scores

        return tile

    def changes(self, params: Array, draws: Draws, settings: Settings) -> Array:
        suits = self.family.is_poisson and self.data.layout.is_prediction and self._m == 1
        if suits and not self.matrix.is_sparse.any() and (pairs := draws.linear_pairs()):
            likelihood = replace(self.likelihood, y=self.outcome(params))
            return poisson_pair_changes(likelihood, params, pairs, settings)
        linear = draws.linear() if self.is_linear else None
        if linear and not linear[0].is_sparse.any() and self.data.slopes:
            return quadratic_changes(self.likelihood, params, self.data.slopes, linear)
        return super().changes(params, draws, settings)

    def controls(self) -> Solver:
        return self._plain.leading(self._plain.rank - len(self.data.layout.fixed))

    def credit_controls(
        self, params: Array, draws: Draws, scores: Array, settings: Settings
    ) -> Array:
        """Adding fixed columns to a varying one only relabels the coefficients.

        A score that is simulated at a fixed Hessian would count it as bias.
        """
        layout = self.data.layout
        observed = self.data.observed
        centre = self.data.regressors.varying
        weights = self.likelihood.information(params)[:, None]
        fixed = self.solver.matrix

        def absorbed(values: list[Array], rows: slice, counts: Array | None) -> Array:
            columns = enumerate(layout.plug(values, observed[rows]).varying)
            errors = [(column - centre[rows, j, None]) * weights[rows] for j, column in columns]
            return np.concatenate([fixed.tdot(error, rows) for error in errors])

        if (linear := draws.linear()) and (slopes := self.data.slopes):
            each = list(zip(slopes.varying, np.split(linear[1], len(slopes.varying)), strict=True))
            sums = np.zeros((self._m, self.solver.rank, draws.n_draws))
            for j, (columns, moves) in product(range(self._m), each):
                if columns[:, j].any():
                    sums[j] += fixed.cross(linear[0], weights[:, 0] * columns[:, j]) @ moves
            sums = np.concatenate(sums)
        else:
            sums = sum_over_rows(absorbed, draws, (self.n_rows, len(params)), settings)
        out = np.zeros_like(scores)
        gram = fixed.cross(fixed, weights[:, 0])
        for j, part in enumerate(np.split(sums, self._m)):
            out[j] = np.einsum("ps,ps->s", solve(gram, part), scores[self._m :])
        return out

    def in_papers_setting(self, independent: bool) -> Problem:
        if independent and self.data.layout.is_prediction and not self.is_linear:
            return _ModelImplied(self)
        out = copy.copy(self)
        out.nets_controls &= self.solver.n_parameters > _MANY_CONTROLS
        return out


class _ModelImplied(IndexProblem):
    """The paper's setting: the GLM's own mean and variance stand in for y."""

    is_model_implied = True

    def __init__(self, solved: IndexProblem) -> None:
        vars(self).update(vars(solved), nets_controls=False)
        actual, implied = (np.sum(p.score_term(self.params).residual ** 2) for p in (solved, self))
        if actual > _OVERDISPERSED * implied:
            warn(
                f"y varies {actual / implied:.1f} times as much as the second stage implies, and "
                "the paper's setting (cov_type='HC0', debias='mean') trusts the model. The "
                "interval is too narrow. Use debias='auto', which is robust.",
                SecondStageWarning,
            )

    def outcome(self, params: Array) -> Array:
        return self.family.mean(self.likelihood.index(params))

    def hessian(self, params: Array) -> Array:
        expected = self.matrix.cross(self.matrix, self.likelihood.information(params))
        return expected + (0 if self._penalty is None else self._penalty)

    def score_term(self, params: Array) -> Term:
        data = self.data
        index = self.likelihood.index(params)
        variance = self.family.information(index)
        if self.family.has_dispersion:
            pearson = self.family.score(index, data.y) ** 2 / variance
            variance = variance * np.average(pearson, weights=data.weights)
        return Term(self.matrix, data.weights * np.sqrt(variance))

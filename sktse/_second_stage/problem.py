"""What a second stage is given, and what inference needs of it once it is fitted."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._columns import Sample, control_solver
from .._dependence import Dependence, Freedom, Term
from .._first_stage import Draws, TileSums, sum_over_rows
from .._numerics import Array, Matrix, Settings, row_chunks, row_steps, solve
from .._plug_ins import Layout, RowSlopes
from .._solvers import Solver
from .._warnings import SecondStageWarning, warn

_FEW_EVENTS = 3  # beyond one for each coefficient


class StageData:
    """The second stage's rows, with predictions plugged in."""

    def __init__(self, sample: Sample, layout: Layout, prediction: Array) -> None:
        rows = sample.second
        self.layout = layout
        self.roles = sample.roles
        self.table = sample.table.take(rows)
        self.prediction = prediction[rows]
        self.y = sample.y[rows]
        self.sample_weights = sample.weights[rows]
        self.dependence = sample.dependence.take(rows)
        self.y_is_predicted = sample.y_is_predicted
        self.by_instruments = sample.by_instruments
        self.observed = layout.observed(self.table, sample.generated[rows])
        self.regressors = layout.regressors(self.table, self.prediction, self.observed)
        factors = self.regressors.weights
        self.weights = self.sample_weights * (1 if factors is None else factors)

    @cached_property
    def slopes(self) -> RowSlopes | None:
        return self.layout.slopes(self.prediction, self.observed)


class Problem:
    """A second stage at its optimum `params`, which may be in coordinates of its own."""

    data: StageData  # absent when the stages were fitted elsewhere
    dependence: Dependence
    prediction: Array  # the first stage's values that the scores are a function of
    n_rows: int
    params: Array
    reported: list[int]  # positions, in the user's coordinates, that get inference
    names: list[str]  # of all the user's coordinates
    has_intercept: bool = False  # whether the last reported position is the intercept
    dropped_columns: Sequence[str] = ()
    is_linear = False
    is_model_implied = False  # whether E and V come from the model, as in the paper
    states_own_moments = False  # whether the user gave them, so that they assume independence
    nets_controls = False  # whether `credit_controls` applies

    def to_user(self, params: Array) -> Array:
        """The linear map from own coordinates, along the first axis."""
        return params

    @property
    def n_driving(self) -> int:
        """How many of the leading parameters carry the first stage's error into the score."""
        return len(self.params)

    @property
    def varying_positions(self) -> list[int] | None:
        """Where each varying column's coefficient is among the reported estimates.

        None unless each of those columns has exactly one.
        """
        return None

    @property
    def intercept_position(self) -> int | None:
        """Where the intercept is among the reported estimates, even if `coef_` holds it."""
        return len(self.reported) - 1 if self.has_intercept else None

    def readout(self, params: Array | None = None) -> Array:
        """The map from a sum of scores to the reported estimates' errors."""
        hessian = self.hessian(self.params if params is None else params)
        inverse = solve(hessian, np.eye(len(self.params)))
        return self.to_user(inverse)[self.reported]

    def hessian(self, params: Array) -> Array:
        """The negative Hessian, summed over rows."""
        raise NotImplementedError

    def score_term(self, params: Array) -> Term:
        """Each row's score, corrected for leverage."""
        raise NotImplementedError

    def raw_scores(self) -> Term:
        """Each row's score at `params`, as it is."""
        raise NotImplementedError

    @property
    def n_parameters(self) -> int:
        """With any absorbed effects."""
        return len(self.params)

    def pull(self, column: int, slopes: Matrix) -> Array:
        """The summed score's slopes in parameters that move one prediction by these `slopes`."""
        sums = self.score_sums(self.params)
        out = []
        count = slopes.shape[1]
        steps = row_steps(self.prediction[:, column])[:, None]
        for chosen in row_chunks(count, self.n_rows * len(self.params) // 8, at_least=1):
            moves = slopes.dot(np.eye(count, chosen.stop - chosen.start, -chosen.start))
            sizes = np.maximum(np.abs(moves / steps).max(axis=0), 1e-300)
            values = list(self.prediction.T[:, :, None] + np.zeros(2 * len(sizes)))
            values[column] = values[column] + np.hstack([moves, -moves]) / np.tile(sizes, 2)
            up, down = np.split(sums(values, slice(0, len(moves)), None), 2, axis=1)
            out.append((up - down) * sizes / 2)
        return np.hstack(out)

    def draw_noise(self, params: Array, n_draws: int, rng: np.random.Generator) -> Array:
        """Of the sum of scores, apart from the first stage."""
        return self.dependence.draw([self.score_term(params)], n_draws, rng)[0]

    def score_sums(self, params: Array) -> TileSums:
        raise NotImplementedError

    def freedom(self) -> Freedom:
        """Of each reported estimate."""
        raise NotImplementedError

    def curvature_bias(self) -> Array:
        """The bias that `params` would have even if the first stage were known."""
        return np.zeros(len(self.params))

    def implied_covariance(self) -> Array | None:
        """Of the reported estimates, given the first stage, where the model implies one.

        It is a floor for the variance of each, and of any combination.
        """
        return None

    def check_information(self) -> None:
        """Warn if too little in the data informs the estimates for any interval to be trusted."""

    def changes(self, params: Array, draws: Draws, settings: Settings) -> Array:
        """Σ_i [g_i(θ; γ_s) − g_i(θ; γ̂)], shape (parameters, draws)."""
        sums = self.score_sums(params)
        n_rows = len(self.prediction)
        baseline = sums(list(self.prediction.T[:, :, None]), slice(0, n_rows), None)
        return sum_over_rows(sums, draws, (n_rows, len(params)), settings) - baseline

    def own_bias(self, params: Array) -> Array:
        """The score's bias from rows' pull on the first stage, if the first stage cannot say."""
        return np.zeros(len(params))

    def controls(self) -> Solver | None:
        """What the first stage's signal must go beyond, if that can be known."""
        data = self.data
        if not (data.roles.instruments or data.roles.estimates):
            return None
        return control_solver(data.table, data.roles.controls, data.weights)

    def fitted_index(self) -> Array:
        raise NotImplementedError

    def swept_effects(self) -> Solver | None:
        """Least squares on them alone, under the weights that the scores are net of them by."""
        return None

    def credit_controls(
        self, params: Array, draws: Draws, scores: Array, settings: Settings
    ) -> Array:
        """The part of each draw's shift that the fixed columns absorb, which is no bias."""
        raise NotImplementedError

    def in_papers_setting(self, independent: bool) -> "Problem":
        """The paper's version of this problem, which may take the stages to be `independent`."""
        return self


def check_events(y: Array, n_coefficients: int, is_binary: bool) -> None:
    """Warn if y is nearly always 0, or if it is binary and nearly always 1."""
    events = np.count_nonzero(y)
    if is_binary:
        events = min(events, np.count_nonzero(y != 1))
    if events < _FEW_EVENTS + n_coefficients:
        warn(
            f"y has only {events} event(s) for {n_coefficients} coefficients. With so few, "
            "no interval from a normal approximation can be trusted.",
            SecondStageWarning,
        )

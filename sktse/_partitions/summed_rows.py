"""Linear IV's reduced form from sums over partitions. `SameRows` has the same maths, row by row."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import optimize

from .._dependence import MAX_LEVERAGE, Clusters, Dependence, Freedom, Term
from .._first_stage import Equation, ShownTerms, least_squares_equations
from .._inference import Blocks, Influence, RowForm, SummedInfluence, leave_out_weights, wald_pvalue
from .._numerics import Array, Matrix, half_normals, sandwich, solve, whitener
from .._solvers import LEVERAGE_ONE, Solver
from .partitioned import Partitions, Rows, Sums


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """What a worker needs to find its rows' residuals."""

    columns: Any  # from `Rows` to the first stage's design, and [y, generated]
    solver: Solver  # on the made-up rows
    n_controls: int
    sums: Array  # of the outcomes

    def on(self, rows: Rows) -> tuple[Solver, Solver, Array, Array]:
        """The fits on everything and on the controls, and what each leaves of the outcomes."""
        design, outcomes = self.columns(rows)
        solver = self.solver.on_rows(design, rows.weights)
        p = self.n_controls
        controls = solver.leading(p)
        left = outcomes - solver.matrix.dot(solver.solve(self.sums))
        return solver, controls, left, outcomes - controls.matrix.dot(controls.solve(self.sums[:p]))


class SummedRows(RowForm):
    def __init__(
        self,
        data: Partitions,
        fitted: Fitted,
        reported: list[int],
        *,
        made_up: Array,
        dependence: Dependence,
        totals: Sums,
    ) -> None:
        """`made_up` are the outcomes in the solver's rows, and `totals` count rows and weights."""
        solver = fitted.solver
        p = fitted.n_controls
        self.reported = reported
        self.dependence = dependence
        self.n_rows = totals["rows"]
        self.n_parameters = p + made_up.shape[1] - 1
        self.readout = solver.readout(p, reported)
        controls = solver.leading(p)
        self.coordinates = self.readout[: solver.rank - p] @ fitted.sums
        self.on_controls = controls.to_design(controls.coefficients(made_up))
        self._data = data
        self._fitted = fitted
        self._totals = totals
        self._net = controls.residuals(made_up)

    def count_exact_rows(self) -> int:
        """The second pass, which is of no use if it finds any."""
        self._mean_weight = self._totals["weight"] / self.n_rows
        contrast = np.r_[1.0, -self.plug_in]
        self._first = self._data.total(partial(_by_row, self._fitted, contrast, self._mean_weight))
        return int(self._first["exact"])

    def finish(self) -> None:
        """The third pass."""
        first = self._first
        fitted = self._fitted
        dependence = self.dependence
        solver = fitted.solver
        k = self.n_instruments
        m = self.n_generated
        root = whitener(first["design"][:2, :2])[0]
        shape = np.array([1.0, 0.0])
        if np.diag(root).all():
            shape = optimize.nnls(root @ first["design"][:2, :2], root @ first["design"][:2, 2])[0]
        net = self._net.T @ self._net
        controls = solver.leading(fitted.n_controls)
        work = _ByUnit(
            fitted=fitted,
            correction=dependence.correction if dependence.uses_leverage else "HC0",
            surplus=self.surplus * dependence.leaves_rows_out,
            contrast=np.r_[1.0, -self.plug_in],
            pull=(solver.solve(first["pull"]), controls.solve(first["left"])),
            shape=shape / shape.sum() / [1, self._mean_weight],
            on_rows=self.on_rows,
            on_generated=solve(net[1:, 1:], np.c_[net[1:, 0], self.gram[1:, 1:]]),
        )
        self._sums = sums = self._data.total(work, by_cluster=True)
        if "clusters" in sums:  # its last cluster's code tells how many there are
            self.dependence = dependence = replace(
                cast(Clusters, dependence), codes=np.array([sums["clusters"] - 1])
            )
            dependence.check_size()
            Clusters.judge_hidden(*sums["hidden"])
        self._count, self._controls_count = (
            1.0 if dependence.uses_leverage else dependence.count_factor(self.n_rows, rank) ** 2
            for rank in (solver.rank, fitted.n_controls)
        )
        self._joint = sums["joint"] * self._count
        meats = self._joint.reshape(m + 1, solver.rank, m + 1, solver.rank)
        pairs = [(i, j) for i in range(m + 1) for j in range(i + 1)]
        self.blocks = Blocks({(i, j): sandwich(self.readout, meats[i, :, j]) for i, j in pairs}, k)

    @property
    def traces(self) -> Array:
        if not self.dependence.leaves_rows_out:
            return super().traces
        return (self._first["traces"] + self._first["traces"].T) / 2

    def variances(self) -> Array:
        m = self.n_generated
        p = self._fitted.n_controls
        second, fourth = self._sums["powers"]
        share = 0.0
        if self.dependence.leaves_rows_out:
            share = self.dependence.share_under_null(np.max(fourth / second**2), self.n_rows)
        mix = np.zeros((m + len(self.reported), 2 * m + p))
        mix[:m, : 2 * m] = np.kron([1 - share, share], np.eye(m))
        mix[m:, 2 * m :] = self.readout[self.n_instruments :, :p]
        joint = self._sums["scores"].reshape(m + 1, 2 * m + p, m + 1, -1).swapaxes(1, 2)
        return self._count * mix @ joint @ mix.T

    def raw_influence(self) -> Influence:
        return SummedInfluence([], self.dependence, total=self._sums["textbook"])

    def equations(self, shown: ShownTerms, outcomes: list[str]) -> list[Equation]:
        solver = self._fitted.solver
        count = len(outcomes)
        joint = self._joint.reshape(count, solver.rank, count, solver.rank)
        meats = [joint[j, :, j] for j in range(count)]
        return least_squares_equations(solver, shown, outcomes, sums=self._fitted.sums, meats=meats)

    def draw(self, n_draws: int, rng: np.random.Generator) -> list[Array]:
        transform, kept = whitener(self._joint)
        sums = self._joint @ transform[kept].T @ half_normals(int(kept.sum()), n_draws, rng)
        return [self.readout @ total for total in np.split(sums, self.n_generated + 1)]

    def _freedom(self) -> Freedom:
        sums = self._sums
        count = len(self.on_rows)
        if not self.dependence.n_clusters:
            if not self.dependence.uses_leverage:
                return Freedom.of(np.full(count, np.inf))
            products = sums["products"] / np.outer(sums["squares"], sums["squares"])
            alone = np.diag(products)
            return Freedom(
                np.maximum(1 / alone, 1), (products.sum(axis=0) - alone) / max(count - 1, 1)
            )
        shared = cast(Clusters, self.dependence).correlation(sums["correlation"])
        mix = np.array([1 - shared, shared])
        groups = self.dependence.n_clusters
        spread = np.einsum("a,abk,b->k", mix, sums["products"], mix) / (mix @ sums["squares"]) ** 2
        return Freedom.of(np.maximum((1 - 1 / groups) / spread, 1))

    def endogeneity(self, df: float) -> dict[str, float]:
        root, kept = whitener(self._sums["added"] * self._controls_count)
        statistic = float(np.sum((root @ self._sums["gap"]) ** 2))
        pvalue = wald_pvalue(statistic, self.n_generated, df)
        return (
            {"endogeneity_statistic": statistic, "endogeneity_pvalue": pvalue} if kept.all() else {}
        )


def _by_row(fitted: Fitted, contrast: Array, mean_weight: float, rows: Rows) -> Sums:
    solver, controls, left, net = fitted.on(rows)
    leave_out = leave_out_weights(solver, controls)
    weights = rows.weights / mean_weight
    design = np.c_[weights**0, weights, (left @ contrast) ** 2 * rows.weights] / (
        1 + weights[:, None]
    )
    return {
        "exact": np.sum(solver.leverage > LEVERAGE_ONE),
        "traces": net.T @ (left * leave_out * rows.weights[:, None]),
        "pull": solver.sums(leave_out * net),
        "left": controls.sums(leave_out * left),
        "design": design.T @ design,
    }


@dataclass(frozen=True, kw_only=True)
class _ByUnit:
    """The sums that need whole clusters, or the sums before them."""

    fitted: Fitted
    correction: str
    surplus: float
    contrast: Array
    pull: tuple[Array, Array]  # the coefficients that take a row's own noise out of its instrument
    shape: Array  # an error's variance is a line in its weight
    on_rows: Array
    on_generated: Array  # the coefficients of y, and of the predictions, on the generated columns

    def __call__(self, rows: Rows) -> Sums:
        solver, controls, left, net = self.fitted.on(rows)
        weights = rows.weights[:, None]
        dependence: Any = Dependence(self.correction)
        if rows.clusters is not None:
            dependence = Clusters(self.correction, codes=rows.clusters, name="")
        errors, under_null = (
            weights * dependence.adjust(*pair) for pair in ((left, solver), (net, controls))
        )
        signal = instruments = (net - left)[:, 1:]
        if self.surplus:
            pull = leave_out_weights(solver, controls) * (net + left)
            pull -= solver.matrix.dot(self.pull[0]) + controls.matrix.dot(self.pull[1])
            instruments = signal - self.surplus / 2 * pull[:, 1:]
        scores = [
            Term(matrix, column)
            for pair in zip(errors.T, under_null.T, strict=True)
            for matrix, column in zip(
                [*[Matrix.of(instruments)] * 2, controls.matrix], [*pair, pair[0]], strict=True
            )
        ]
        plain = np.c_[net[:, :1], signal] - net[:, 1:] @ self.on_generated
        added = Term(
            Matrix.of(plain[:, 1:]), (weights * dependence.adjust(plain[:, :1], controls))[:, 0]
        )
        structural = Term(solver.matrix, rows.weights * (net @ self.contrast))
        variances = self.shape[0] + self.shape[1] * weights
        squares = signal**2 * weights * variances
        return (
            {
                "joint": dependence.joint([Term(solver.matrix, column) for column in errors.T]),
                "textbook": dependence.covariance([(structural, self.on_rows)]),
                "scores": dependence.joint(scores),
                "added": dependence.cross(added, added),
                "gap": plain[:, 1:].T @ (weights * plain[:, :1]),
                "powers": np.array([squares.sum(axis=0), (squares**2).sum(axis=0)]),
            }
            | self._for_freedom(solver, dependence, left @ self.contrast, variances[:, 0])
            | (
                {"hidden": dependence.hidden_signal(solver, signal)}
                if rows.clusters is not None
                else {}
            )
        )

    def _for_freedom(
        self, solver: Solver, dependence: Any, residuals: Array, variances: Array
    ) -> Sums:
        variances = variances if dependence.uses_leverage else variances**0
        rows = solver.matrix.dot(self.on_rows.T) * np.sqrt(solver.weights * variances)[:, None]
        if not dependence.n_clusters:
            squares = rows**2
            room = np.maximum(1 - solver.leverage, 1 - MAX_LEVERAGE)
            return {
                "squares": squares.sum(axis=0),
                "products": squares.T @ (squares / room[:, None]),
            }
        units = dependence.units(len(rows))
        both = np.array(
            [Term.of(rows**2).group_sums(*units), Term.of(rows).group_sums(*units) ** 2]
        )
        errors = residuals * np.sqrt(solver.weights / variances)
        return {
            "clusters": units[1],
            "squares": both.sum(axis=1),
            "products": np.einsum("agk,bgk->abk", both, both),
            "correlation": dependence.correlation_sums(errors),
        }

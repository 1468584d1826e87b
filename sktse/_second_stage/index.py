"""Linear models and GLMs as the second stage."""

from dataclasses import dataclass

import numpy as np

from .._checks import listing
from .._columns.encoding import check_size
from .._numerics.basis import Basis
from .._numerics.covariance import Term
from .._numerics.factor import solve, whitener
from .._numerics.families import Family
from .._numerics.glm import IndexModel, NoSolution, newton, score_term, separation_error
from .._numerics.matrix import Array, Matrix
from .layout import plugged_in
from .problem import Problem, StageData


def not_identified(generated: list[str], detail: str) -> ValueError:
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
        layout, self.data, self.family = data.layout, data, model.family
        self.prediction, self.n_rows = data.prediction, len(data.y)
        self.names, m = layout.names, layout.n_varying
        check_size("second stage", len(data.y), self.names)
        self.family.check(data.y, "y")
        self.basis = Basis(data.fixed, data.weights)
        varying = data.varying
        self.loadings = self.basis.coefficients(varying)
        net = varying - self.basis.matrix.dot(self.loadings)
        self._check_identified(varying, net)
        self.matrix = Matrix.of(net, self.basis.matrix)

        kept = np.r_[np.ones(m, dtype=bool), self.basis.kept]
        self.reported = layout.reported(kept)
        self.has_intercept = layout.intercept in self.reported
        self.dropped_columns = [self.names[j] for j in np.flatnonzero(~kept)]
        self.n_controls = self.basis.rank - m * (layout.plug_in == "residual")
        self._penalty = None
        if model.is_penalised:
            slopes = self.to_user(np.eye(self.matrix.shape[1]))[layout.shown]
            strength = model.ridge + model.ridge_per_row * data.weights.sum()
            self._penalty = strength * slopes.T @ slopes
        try:
            self.params = newton(self.matrix, data.y, data.weights, self.family, self._penalty)
        except NoSolution as failure:
            design, direction = Matrix.of(varying, data.fixed), self.to_user(failure.direction)
            raise separation_error("second stage", design, self.names, direction) from None

    def _check_identified(self, varying: Array, net: Array) -> None:
        m, weights = self.data.layout.n_varying, self.data.weights
        if self.data.layout.plug_in == "residual" and not self.basis.kept[-m:].all():
            raise not_identified(self.names[-m:], "it is a combination of the controls")
        gram = net.T @ (net * weights[:, None])
        free = whitener(gram)[1] & (np.diag(gram) > 1e-18 * (weights @ varying**2))
        if not free.all():
            others = [self.names[j] for j in self.data.layout.shown if j >= m or free[j]]
            raise not_identified(
                [self.names[j] for j in np.flatnonzero(~free)],
                f"the first stage adds nothing to {listing(others) or 'a constant'}",
            )

    def to_user(self, params: Array) -> Array:
        m = self.data.layout.n_varying
        fixed = self.basis.to_design(params[m:] - self.loadings @ params[:m])
        return np.concatenate([params[:m], fixed])

    def information(self, params: Array) -> Array:
        """Each row's weight in the expected Hessian."""
        return self.data.weights * self.family.information(self.matrix.dot(params))

    def hessian(self, params: Array, model_implied: bool = False) -> Array:
        if model_implied:
            weights = self.information(params)
        else:
            weights = self.data.weights * self.family.curvature(
                self.matrix.dot(params), self.data.y
            )
        hessian = self.matrix.cross(self.matrix, weights)
        return hessian if self._penalty is None else hessian + self._penalty

    def score_term(self, params: Array, model_implied: bool = False) -> Term:
        data, index = self.data, self.matrix.dot(params)
        if not model_implied:
            return score_term(
                self.matrix, index, data.y, data.weights, self.family, data.covariance
            )
        variance = self.family.information(index)
        if self.family.has_dispersion:
            pearson = self.family.score(index, data.y) ** 2 / variance
            variance = variance * np.average(pearson, weights=data.weights)
        return Term(self.matrix, data.weights * np.sqrt(variance))

    def score_sums(self, params: Array, model_implied: bool = False) -> "_IndexSums":
        data, m = self.data, self.data.layout.n_varying
        offset = self.basis.matrix.dot(params[m:] - self.loadings @ params[:m])
        y = self.family.mean(self.matrix.dot(params)) if model_implied else data.y
        weights = None if (data.weights == 1).all() else data.weights
        return _IndexSums(
            self.family, data.layout.plug_in, params[:m], offset, self.basis.matrix,
            self.loadings, data.observed, y, weights,
        )  # fmt: skip

    def degrees_of_freedom(self, readout: Array) -> Array:
        weights = self.information(self.params)
        return self.data.covariance.degrees_of_freedom(self.matrix, weights, readout)

    def control_shift(self, params: Array) -> "_ControlShift":
        weights, controls = self.information(params), self.basis.matrix
        gram = controls.cross(controls, weights)
        return _ControlShift(self.data, controls, weights, gram)


@dataclass(frozen=True)
class _IndexSums:
    family: Family
    plug_in: str
    slopes: Array
    offset: Array
    fixed: Matrix
    loadings: Array
    observed: Array
    y: Array
    weights: Array | None

    def __call__(self, values: list[Array], rows: slice, counts: Array | None) -> Array:
        columns = plugged_in(self.plug_in, values, self.observed[rows])
        index = columns[0] * self.slopes[0]
        for column, slope in zip(columns[1:], self.slopes[1:], strict=True):
            index += column * slope
        index += self.offset[rows, None]
        scores = self.family.score(index, self.y[rows, None])
        if self.weights is not None:
            scores *= self.weights[rows, None]
        if counts is not None:
            scores *= counts
        fixed = self.fixed.tdot(scores, rows)
        varying = np.array([np.einsum("ij,ij->j", column, scores) for column in columns])
        return np.concatenate([varying - self.loadings.T @ fixed, fixed])


@dataclass(frozen=True)
class _ControlShift:
    """The part of each draw's error in the varying columns that the fixed ones absorb."""

    data: StageData
    controls: Matrix
    weights: Array
    gram: Array

    def __call__(self, values: list[Array], rows: slice, counts: Array | None) -> Array:
        layout, observed = self.data.layout, self.data.observed[rows]
        centres = layout.varying(self.data.prediction[rows], observed).T
        errors = [
            (column - centre[:, None]) * self.weights[rows, None]
            for column, centre in zip(
                plugged_in(layout.plug_in, values, observed), centres, strict=True
            )
        ]
        return np.concatenate([self.controls.tdot(error, rows) for error in errors])

    def coefficients(self, sums: Array) -> list[Array]:
        return [solve(self.gram, part) for part in np.split(sums, self.data.layout.n_varying)]

"""The generalised linear first stage."""

from functools import partial
from typing import Any

import numpy as np

from .._checks import check_choice
from .._columns.encoding import check_size
from .._columns.table import Table
from .._numerics.basis import Basis
from .._numerics.covariance import Covariance
from .._numerics.factor import solve, whitener
from .._numerics.families import Family, Logit, NormalBinary, Tweedie
from .._numerics.glm import (
    IndexModel,
    NoSolution,
    newton,
    read_index_model,
    score_term,
    separation_error,
    working_fit,
)
from .._numerics.matrix import Array, Matrix
from .base import BuiltInAdapter, StageFit, StageInput
from .design import build_design, check_support
from .learner import removes_nan
from .own_pull import LeastSquaresPull
from .samplers import IndexPredictor, InfluenceSampler

_FAMILIES: dict[str, Family] = {
    "logit": Logit(),
    "probit": NormalBinary(),
    "poisson": Tweedie(1, log_link=True),
    "gamma": Tweedie(2, log_link=True),
}


class GLMSandwich(BuiltInAdapter):
    """A generalised linear model, with coefficients drawn from their robust normal distribution.

    Its prediction is the model's mean: for a logit or probit, a probability.

    Parameters
    ----------
    family : {"logit", "probit", "poisson", "gamma"} or estimator, default="logit"
        A name, or an unpenalised scikit-learn GLM such as
        `TweedieRegressor(power=0, link="log", alpha=0)`.
    fit_intercept : bool, default=True
        Whether a family given by name has an intercept. An estimator says so itself.
    transformer : scikit-learn transformer, default=None
        Applied to the instruments and controls first. It is fitted without the target. The
        controls also enter linearly, whatever it does with them.

    Attributes
    ----------
    coef_, intercept_, coef_names_
        As in `OLSSandwich`, on the scale of the link.
    """

    def __init__(
        self, family: Any = "logit", *, fit_intercept: bool = True, transformer: Any = None
    ) -> None:
        self.family = family
        self.fit_intercept = fit_intercept
        self.transformer = transformer

    def _read_family(self) -> IndexModel:
        if isinstance(self.family, str):
            check_choice("family", self.family, list(_FAMILIES))
            return IndexModel(_FAMILIES[self.family], self.fit_intercept)
        model = read_index_model(self.family)
        if model is None or model.is_penalised:
            raise ValueError(
                f"family must be a name or an unpenalised GLM (alpha=0, or C=np.inf); got "
                f"{self.family!r}. For a penalised model, use CrossFit."
            )
        return model

    def _fit(self, inputs: StageInput) -> StageFit:
        model = self._read_family()
        self._family = family = model.family
        self._design = design = build_design(inputs, model.fit_intercept, self.transformer)
        labelled, weights = inputs.labelled, inputs.weights[inputs.labelled]
        check_size("first stage", len(weights), design.names)
        matrix = design.transform(inputs.table)
        basis = Basis(matrix.take(labelled), weights)
        check_support(matrix, design.names, labelled, basis)
        covariance = inputs.covariance.take(labelled)

        fits = []
        for name, target in zip(inputs.target_names, inputs.target[labelled].T, strict=True):
            family.check(target, f"the generated column {name!r}")
            fits.append(
                _ColumnFit(basis, self._solve(basis, target, matrix), target, family, covariance)
            )
        n_controls = int(basis.kept[: len(design.controls.names)].sum())

        def own_pull(net_of_controls: bool) -> Array:
            pulls = [
                LeastSquaresPull(fit.working, n_controls, fit.residuals, covariance, labelled)
                for fit in fits
            ]
            move = 1e-4 * np.hstack([pull(net_of_controls) for pull in pulls])
            return (family.mean(index + move) - family.mean(index - move)) / 2e-4

        params = np.column_stack([fit.params for fit in fits])
        self._coefficients = basis.to_design(params)
        self.coef_, self.intercept_, self.coef_names_ = design.split(self._coefficients)
        everywhere = basis.express(matrix)
        index = everywhere.dot(params)
        predictor = IndexPredictor(everywhere.take(inputs.second), family)
        sampler = InfluenceSampler(
            predictor,
            np.concatenate([fit.params + fit.bias for fit in fits]),
            [fit.scores.scatter(labelled) for fit in fits],
            [partial(solve, fit.hessian) for fit in fits],
            inputs.covariance,
            inputs.settings.n_draws,
        )
        dropped = design.redundant(basis.kept, design.names)
        return StageFit(family.mean(index), sampler, own_pull=own_pull, dropped_columns=dropped)

    def _solve(self, basis: Basis, target: Array, matrix: Matrix) -> Array:
        try:
            return newton(basis.matrix, target, basis.weights, self._family)
        except NoSolution as failure:
            direction = basis.to_design(failure.direction)
            raise separation_error("first stage", matrix, self._design.names, direction) from None

    def _predict_stage(self, table: Table) -> Array:
        return self._family.mean(self._design.transform(table).dot(self._coefficients))

    def _takes_nan(self) -> bool:
        return removes_nan(self.transformer)


class _ColumnFit:
    """The sampling behaviour of one generated column's GLM."""

    def __init__(
        self, basis: Basis, params: Array, target: Array, family: Family, covariance: Covariance
    ) -> None:
        matrix, weights, index = basis.matrix, basis.weights, basis.matrix.dot(params)
        self.params = params
        self.scores = score_term(matrix, index, target, weights, family, covariance)
        self.hessian = matrix.cross(matrix, weights * family.curvature(index, target))
        self.working, self.residuals = working_fit(matrix, index, target, weights, family)

        # A GLM's coefficients are biased in a way that offsets the bend of its link. Draws
        # centred on the estimate would count the bend alone, and overstate the bias.
        meat = covariance.cross(self.scores, self.scores)
        variance = matrix.row_norms(solve(self.hessian, meat @ whitener(meat)[0].T))
        drift = -0.5 * family.bend(index) * variance
        self.bias = self.working.to_design(self.working.coefficients(drift[:, None]))[:, 0]

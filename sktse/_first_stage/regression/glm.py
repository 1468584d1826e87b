"""The generalised linear first stage."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ..._checks import check_choice, check_size
from ..._dependence import Dependence, Term
from ..._glm import (
    Escaped,
    Family,
    IndexModel,
    Likelihood,
    LimitFit,
    Logit,
    NormalBinary,
    Tweedie,
    culprits,
    fit_to_limit,
    no_logit_penalty,
    read_index_model,
    separation_error,
)
from ..._numerics import Array, Matrix, sandwich, solve, whitener
from ..._solvers import Solver, least_squares
from ..draws.own_pull import least_squares_pull
from ..draws.parametric import IndexPredictor, InfluenceSampler
from ..equations import Equation
from ..first_stage import RegressorStage
from ..learners.nested import removes_nan, takes_sparse
from ..stage_input import Separation, StageFit, StageInput, column_by_column
from ..stage_traits import StageTraits
from .design import Design, FittedIndex, check_support

_FAMILIES: dict[str, Family] = {
    "logit": Logit(),
    "probit": NormalBinary(),
    "poisson": Tweedie(1, log_link=True),
    "gamma": Tweedie(2, log_link=True),
}


class GLMSandwich(RegressorStage):
    """A generalised linear model, with coefficients drawn from their robust normal distribution.

    Its prediction is the model's mean: for a logit or probit, a probability. Rows that it can
    predict perfectly, as under one-sided compliance, get that limit and a warning; the coefficients
    that would be infinite are then merely huge.

    Parameters
    ----------
    family : {"logit", "probit", "poisson", "gamma"} or estimator, default="logit"
        A name, or an unpenalised scikit-learn GLM such as
        `TweedieRegressor(power=0, link="log", alpha=0)`.
    fit_intercept : bool, default=True
        Whether a family given by name has an intercept. An estimator says so itself. Before a
        second stage that has one, it always does.
    transformer : scikit-learn transformer, default=None
        Applied to the instruments and controls first. It is fitted without the target. The
        controls also enter linearly, whatever it does with them.

    Attributes
    ----------
    coef_, intercept_, coef_names_
        As in `OLSSandwich`, on the scale of the link.

    See Also
    --------
    OLSSandwich : For least squares.

    References
    ----------
    White (1982), *Maximum Likelihood Estimation of Misspecified Models*.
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
                "family must be a name or an unpenalised GLM, such as PoissonRegressor(alpha=0) or "
                f"LogisticRegression({no_logit_penalty()}); got {self.family!r}. For a penalised "
                "model, use CrossFit."
            )
        return model

    def _learn_stage(self, inputs: StageInput) -> tuple[FittedIndex, StageFit]:
        model = self._read_family()
        design = Design.of(inputs, model.fit_intercept).expanded(inputs, self.transformer)
        family = model.family
        labelled = inputs.first
        names = design.names
        check_size("first stage", int(labelled.sum()), names)
        matrix = design.transform(inputs.table)
        solver = least_squares(matrix.take(labelled), inputs.weights[labelled])
        check_support(matrix, names, inputs, solver)
        dependence = inputs.dependence.take(labelled)

        fits = []
        separations = []
        for name, target in zip(inputs.generated_names, inputs.generated[labelled].T, strict=True):
            family.check(target, f"the generated column {name!r}")
            try:
                limit = fit_to_limit(Likelihood(family, solver.matrix, target, solver.weights))
            except Escaped as escape:
                step = solver.to_design(escape.step)
                raise separation_error("first stage", matrix, names, step) from None
            separations += _separations(name, limit, labelled, matrix, names=names, solver=solver)
            fits.append(_ColumnFit(limit, dependence))
        n_controls = int(solver.kept[: len(design.controls.names)].sum())

        def own_pull(net: bool) -> Array:
            pulls = [f.pull(n_controls if net else None, inputs) for f in fits]
            move = 1e-4 * np.hstack(pulls)
            return (family.mean(index + move) - family.mean(index - move)) / 2e-4

        def raw() -> tuple[Array, list[Term]]:
            return params.T.ravel(), [fit.raw_scores().scatter(labelled) for fit in fits]

        def equations() -> list[Equation]:
            shown = design.shown(solver.kept, names)
            pick = solver.to_design(np.eye(solver.rank))[shown.positions]
            return [
                Equation.of(name, shown, pick @ fit.params, sandwich(fit.narrow(pick), fit.meat))
                for name, fit in zip(inputs.generated_names, fits, strict=True)
            ]

        params = np.column_stack([fit.params for fit in fits])
        coefficients = solver.to_design(params)
        everywhere = solver.express(matrix)
        index = everywhere.dot(params)
        sampler = InfluenceSampler(
            IndexPredictor(everywhere.take(inputs.second), family),
            np.concatenate([fit.params + fit.bias for fit in fits]),
            [(fit.scores.scatter(labelled), fit.bread) for fit in fits],
            inputs.dependence,
            raw=raw,
        )
        dropped = design.redundant(solver.kept, names)
        fitted = StageFit(
            family.mean(index),
            sampler,
            own_pull=own_pull,
            dropped_columns=dropped,
            separations=separations,
            n_parameters=solver.rank,
            equations=equations,
            coefficient_errors=column_by_column(solver.to_design, len(fits)),
        )
        return self._take_fit(design, coefficients, inputs.table, family), fitted

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        with suppress(ValueError):  # a bad family is for `fit` to refuse
            family = self._read_family().family
            tags.target_tags.positive_only = not (family.is_linear or family.is_binary)
        return tags

    def _stage_traits(self) -> StageTraits:
        return StageTraits(
            is_flexible=self.transformer is not None,
            takes_sparse=takes_sparse(self.transformer),
            takes_nan=removes_nan(self.transformer),
        )


def find_separations(model: IndexModel, inputs: StageInput) -> list[Separation]:
    """Those of a binary GLM that is fitted by other means, which would stop short of its limit."""
    design = Design.of(inputs, model.fit_intercept).expanded(inputs, None)
    labelled = inputs.first
    matrix = design.transform(inputs.table)
    solver = least_squares(matrix.take(labelled), inputs.weights[labelled])
    found = []
    for name, target in zip(inputs.generated_names, inputs.generated[labelled].T, strict=True):
        if np.isin(target, (0, 1)).all():
            likelihood = Likelihood(model.family, solver.matrix, target, solver.weights)
            with suppress(Escaped):
                limit = fit_to_limit(likelihood)
                found += _separations(
                    name, limit, labelled, matrix, names=design.names, solver=solver
                )
    return found


def _separations(
    name: str, limit: LimitFit, labelled: Array, matrix: Matrix, *, names: list[str], solver: Solver
) -> list[Separation]:
    """One, or none."""
    separated = labelled.copy()
    separated[labelled] = limit.likelihood.weights == 0
    if not separated.any():
        return []
    return [Separation(name, separated, culprits(matrix, names, solver.to_design(limit.beyond)))]


class _ColumnFit:
    """The sampling behaviour of one generated column's GLM."""

    def __init__(self, limit: LimitFit, dependence: Dependence) -> None:
        likelihood, self._kept, params, beyond = limit
        self.params = beyond + self._widen(params)
        self._hessian = likelihood.hessian(params)
        self.scores = likelihood.score_term(params, dependence)
        self.raw_scores = partial(likelihood.raw_scores, params)
        self._working, self._residuals = likelihood.working_fit(params)

        # A GLM's coefficients are biased in a way that offsets the bend of its link. Draws
        # centred on the estimate would count the bend alone, and overstate the bias.
        self.meat = meat = dependence.cross(self.scores, self.scores)
        variance = likelihood.matrix.row_norms(solve(self._hessian, meat @ whitener(meat)[0].T))
        drift = -0.5 * likelihood.family.bend(likelihood.index(params)) * variance
        self.bias = self._widen(
            self._working.to_design(self._working.coefficients(drift[:, None]))[:, 0]
        )

    def narrow(self, readout: Array) -> Array:
        """Of the sum of scores, from a readout of `params`."""
        return solve(self._hessian, readout[:, self._kept].T).T

    def bread(self, sums: Array) -> Array:
        return self._widen(solve(self._hessian, sums))

    def pull(self, n_controls: int | None, inputs: StageInput) -> Array:
        count = None if n_controls is None else int(self._kept[:n_controls].sum())
        return least_squares_pull(self._working, count, self._residuals, inputs)

    def _widen(self, values: Array) -> Array:
        out = np.zeros((len(self._kept), *values.shape[1:]))
        out[self._kept] = values
        return out

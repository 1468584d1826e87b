"""A linear control function on linear IV's rows and controls, which is 2SLS in other words."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..._dependence import Term
from ..._first_stage import Projection
from ..._numerics import Array, Matrix
from ..._solvers import least_squares
from ..intervals.inversion import ScoreInversion
from ..linearisation import Influence, linearise
from ..refinements import InvertedScore, at_root
from ..simulation.simulated_route import ROOT_METHOD, simulator_of
from ..solution import RouteResult
from ..stages import Stages
from .liml import liml
from .linear_route import findings_of, same_rows
from .root import CorrectedScore


def invert_control_function(stages: Stages, debias: str) -> RouteResult:
    """The residuals' coefficients are y's slopes on them, less θ."""
    problem = stages.problem
    form, _ = same_rows(stages, cast(Projection, stages.first.projection))
    m = form.n_generated
    on_residuals = least_squares(Matrix.of(form.residuals[:, 1:]), form.solver.weights)
    slopes = on_residuals.to_design(on_residuals.coefficients(form.residuals[:, :1]))[:, 0]
    rows = on_residuals.to_design(on_residuals.solve(on_residuals.matrix.toarray().T)).T
    on_slopes = Term(Matrix.of(rows), form.errors() @ np.r_[1.0, -slopes])
    score = CorrectedScore(form, form.variances(extra=on_slopes))
    root = liml(form, on_slopes) if debias == "liml" else score.solve()
    strength, weakest = stages.judge(score.strengths.min(), bounds=True)

    # From [θ, controls, slopes] to `coef_`'s order, which has the intercept last.
    count = len(root.values)
    order = list(range(count + m))
    if problem.has_intercept:
        order.append(order.pop(count - 1))
    mapping = np.eye(count + m)
    mapping[count:, :m] = -np.eye(m)
    mapping = mapping[order]
    inversion = ScoreInversion(
        mapping @ np.r_[root.values, slopes], mapping @ root.blocks @ mapping.T
    )

    def influence(contrast: Array) -> Influence:
        of_slopes = Influence([(on_slopes, contrast[0] * mapping[:, count:])], form.dependence)
        return root.influence(contrast).mapped(mapping[:, :count]) + of_slopes

    # A residual's coefficient has the degrees of freedom of its column's.
    freedom = form.freedom(inverted=True).take([j % count for j in order])
    debiased = np.r_[slopes - root.theta, form.with_controls(root.theta)[m:], root.theta]
    fit = linearise(problem, stages.first.sampler, stages.sample, debiased, freedom=freedom)
    # 2SLS's sandwich serves all but the residuals' coefficients.
    places = np.eye(count + m)[order]
    of_residuals = fit.raw_influence.mapped(np.diag(places[:, count:].sum(axis=1)))
    raw_influence = form.raw_influence().mapped(places[:, :count]) + of_residuals
    return RouteResult(
        fit=replace(fit, influence=at_root(influence, root.theta), raw_influence=raw_influence),
        refinement=InvertedScore(
            errors=simulator_of(stages, problem).plug_in_errors(),
            inversion=inversion,
            weakest=weakest,
            influence=influence,
            is_liml=debias == "liml",
        ),
        debias=debias,
        method=ROOT_METHOD,
        plug_in=problem.to_user(problem.params),
        debiased=debiased,
        reported=problem.reported,
        findings={"strength": strength, **findings_of(form, freedom.df[0])},
        problem=problem,
        noise_share=form.noise_share,
    )

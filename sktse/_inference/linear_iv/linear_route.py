"""Inference for linear IV, where y is projected on the instruments too."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..._checks import listing
from ..._columns import Sample
from ..._dependence import Freedom
from ..._first_stage import Equation, Projection, ShownTerms
from ..._numerics import Array, whitener
from ..._plug_ins import Layout
from ..._second_stage import not_identified
from ..debiasing import BiasDraws, locate
from ..intervals.inversion import ScoreInversion
from ..linearisation import Influence, Linearisation
from ..refinements import InvertedScore, Refinement, SimulatedQuantiles, at_root
from ..solution import RouteResult
from ..stages import Stages
from .iv_draws import IVDraws
from .iv_tests import f_statistics, overidentification
from .liml import liml
from .network_profile import ProfiledScore
from .reduced_form import ReducedForm, RowForm
from .root import CorrectedScore
from .same_rows import SameRows

METHOD = "linear IV, with y projected on the instruments"
_INVERTED = ("root", "liml")


def reported_by(layout: Layout, kept: Array) -> tuple[list[int], list[int]]:
    """What gets inference: in the layout, and among the controls, which lead `kept`."""
    m = len(layout.varying)
    count = len(layout.exogenous.names)
    is_kept = np.ones(len(layout.names), dtype=bool)
    is_kept[m : m + count] = kept[:count]
    reported = layout.reported(is_kept)
    return reported, [j - m for j in reported if m <= j < m + count]


def same_rows(
    stages: Stages, projection: Projection, shown: ShownTerms | None = None
) -> tuple[SameRows, list[int]]:
    """The reduced form, and the positions in the layout that get inference."""
    sample = stages.sample
    reported, controls = reported_by(stages.layout, projection.solver.kept)
    form = SameRows(projection, sample, controls, shown)
    check_identified(form, sample, sample.weights @ sample.generated**2)
    return form, reported


def infer_linear_iv(stages: Stages, debias: str) -> RouteResult:
    projection = cast(Projection, stages.first.projection)
    form, reported = same_rows(stages, projection, projection.shown)
    result = solve_linear_iv(stages, debias, form, reported)
    refinement = result.refinement
    if debias in _INVERTED and form.feedback:
        refinement = ProfiledScore(**vars(refinement), form=form)
    equations = with_reduced_form(form.equations) if form.equations else None
    return replace(result, refinement=refinement, equations=equations)


def with_reduced_form(equations: list[Equation]) -> list[Equation]:
    """From y's and the generated columns', in the order of a paper's table."""
    return [*equations[1:], replace(equations[0], is_reduced_form=True)]


def solve_linear_iv(stages: Stages, debias: str, form: RowForm, reported: list[int]) -> RouteResult:
    """By the root, by LIML, or by the paper's one correction step."""
    draws = IVDraws(form, stages.settings)
    errors = draws.errors(form.plug_in)
    score = CorrectedScore(form)
    freedom = form.freedom(debias in _INVERTED)
    strength, weakest = stages.judge(score.strengths.min(), bounds=True)
    refinement: Refinement
    if debias in _INVERTED:
        root = liml(cast(SameRows, form), None) if debias == "liml" else score.solve()
        theta = root.theta
        influence = at_root(root.influence, theta)
        refinement = InvertedScore(
            errors=errors,
            inversion=ScoreInversion(root.values, root.blocks),
            weakest=weakest,
            influence=root.influence,
            is_liml=debias == "liml",
        )
    else:
        theta = form.plug_in - locate(errors[:, : form.n_generated], debias)
        influence = at_root(partial(form.root_influence, jacobian=form.gram[1:, 1:]), theta)
        again = draws.errors(theta)
        again -= locate(again, debias)
        refinement = SimulatedQuantiles(
            errors=errors,
            debiased_errors=again,
            bias_draws=BiasDraws(shifts=errors, debias=debias),
            medians=(0 * again[:1], again) if debias == "median" else None,
        )
    fit = linearise_form(stages.layout, form, reported, theta, freedom=freedom, influence=influence)
    return RouteResult(
        fit=fit,
        refinement=refinement,
        debias=debias,
        method=METHOD,
        plug_in=form.with_controls(form.plug_in),
        debiased=form.with_controls(theta),
        reported=reported,
        findings={"strength": strength, **findings_of(form, freedom.df[0])},
        noise_share=form.noise_share,
    )


def linearise_form(
    layout: Layout,
    form: RowForm,
    reported: list[int],
    theta: Array,
    *,
    freedom: Freedom,
    influence: Callable[[], Influence],
) -> Linearisation:
    """2SLS, with `theta` as its debiased estimate."""
    return Linearisation(
        names=[layout.names[j] for j in reported],
        has_intercept=layout.intercept in reported,
        n_rows=form.n_rows,
        n_parameters=form.n_parameters,
        plug_in=form.reported_at(form.plug_in),
        debiased=form.reported_at(theta),
        freedom=freedom,
        dependence=form.dependence,
        raw_influence=form.raw_influence(),
        influence=influence,
    )


def findings_of(form: RowForm, df: float) -> dict[str, Any]:
    return {
        **f_statistics(form.coordinates, form.blocks, 1),
        **overidentification(form, df),
        **form.endogeneity(df),
    }


def check_identified(form: ReducedForm, sample: Sample, squares: Array) -> None:
    """`squares` are the generated columns' weighted sums of them."""
    names = sample.generated_names
    instruments = [sample.table.names[j] for j in sample.roles.instruments]
    if form.n_instruments < form.n_generated:
        given = f"the instruments ({listing(instruments)})" if instruments else "the instruments"
        raise not_identified(
            names, f"{given} add {form.n_instruments} independent column(s) to the controls"
        )
    gram = form.gram[1:, 1:]
    free = whitener(gram)[1] & (np.diag(gram) > 1e-20 * squares)
    if not free.all():
        raise not_identified(
            [names[j] for j in np.flatnonzero(~free)],
            "its prediction is a combination of the controls and the other generated columns",
        )

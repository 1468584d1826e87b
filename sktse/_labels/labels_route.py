"""The combined fits as a linearisation, with a t interval."""

from dataclasses import replace

import numpy as np

from .._dependence import Freedom
from .._inference import Influence, Linearisation, RouteResult, StudentInterval, ThreeFits
from .._numerics import Array
from .combination import Combined, side_by_side
from .labelled_data import LabelledData


def labels_result(data: LabelledData, classes: list[ThreeFits], found: Combined) -> RouteResult:
    """Its plug-in estimate is the naive one, which is NaN if the predictions give none."""
    true = classes[0].true
    names = data.outcome.names if len(classes) > 1 else true.names
    naive = [
        fits.everywhere
        or replace(
            fits.true, plug_in=np.nan * fits.true.plug_in, readout=np.nan * fits.true.readout
        )
        for fits in classes
    ]
    plug_in = np.hstack([fit.plug_in for fit in naive])

    def influence() -> Influence:
        weights = np.split(found.weight, len(classes))
        pairs = zip(classes, weights, strict=True)
        return side_by_side([fits.influence(np.diag(w), data.dependence) for fits, w in pairs])

    fit = Linearisation(
        names=names,
        has_intercept=true.problem.has_intercept and len(true.names) > 1,
        n_rows=data.n_rows,
        n_parameters=true.problem.n_parameters,
        plug_in=plug_in,
        debiased=found.estimate,
        freedom=Freedom(found.df, None, found.dominant),
        dependence=data.dependence,
        raw_influence=side_by_side([fit.influence(data.dependence) for fit in naive]),
        influence=influence,
        positions=lambda: data.table.source_rows,
        floor=_allowance(found),
        identities=np.ones((1, len(names))) if len(classes) > 1 else None,  # shares add to one
    )
    return RouteResult(
        fit=fit,
        refinement=StudentInterval(covariance=found.sandwich, plug_in_covariance=found.sandwich),
        route="prediction-powered",
        debias="labelled",
        method="",
        plug_in=plug_in,
        debiased=found.estimate,
        reported=list(range(len(names))),
        findings={
            "dropped_columns": list(true.problem.dropped_columns),
            "monte_carlo_error": None,
            "interval_monte_carlo_error": None,
        },
        problem=true.problem,
    )


def _allowance(found: Combined) -> Array:
    """As a covariance, with the estimates' own correlations."""
    variances = np.diag(found.sandwich)
    factors = np.sqrt(found.allowance / np.where(variances > 0, variances, np.inf))
    out = found.sandwich * np.outer(factors, factors)
    np.fill_diagonal(out, found.allowance)
    return out

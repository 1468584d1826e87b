"""The small regression of the generated columns on out-of-fold predictions, which is drawn."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..._numerics import Array
from ..._solvers import least_squares
from ..controls.learned import Isolated
from ..regression.design import Design
from ..regression.projection import fit_projection
from ..regression.projector import Projector
from ..stage_input import LearnedControls, Projection, StageFit, StageInput


def calibrate(design: Design, inputs: StageInput, prediction: Array) -> tuple[Array, Array]:
    """The coefficients on the design and the prediction, and their fit."""
    matrix = design.transform(inputs.table, prediction)
    coefficients = Projector(matrix, inputs.weights).coefficients(inputs.generated, inputs.first)
    return coefficients, matrix.dot(coefficients)


def calibrated_fit(
    design: Design, inputs: StageInput, predictions: list[Array], noise: Array | float = 0.0
) -> tuple[Array, StageFit]:
    """On the mean of the splits' `predictions`."""
    names = [f"the learner's prediction of {name}" for name in inputs.generated_names]
    extra = dict(zip(names, np.mean(predictions, axis=0).T, strict=False))
    coefficients, fitted = fit_projection(design, inputs, extra, noise)
    rows = slice(None) if fitted.keep is None else fitted.keep
    each = [calibrate(design, inputs, p)[1][rows] for p in predictions if len(predictions) > 1]
    slope = np.diag(coefficients[-len(names) :]).min()
    return coefficients, replace(fitted, split_predictions=each, calibration=slope)


def isolated_fit(design: Design, inputs: StageInput, parts: Isolated, plain: Array) -> StageFit:
    """With the learned controls. `plain` is the fit without them."""
    wider = replace(design, controls=design.controls.with_learned(inputs.table, parts.controls))
    fitted = calibrated_fit(wider, inputs, parts.instruments, parts.noise)[1]
    kept = inputs if fitted.keep is None else inputs.take(fitted.keep)
    projection = cast(Projection, fitted.projection)
    weights = kept.weights[kept.first]
    lines = least_squares(design.transform(kept.table.take(kept.first)), weights)
    own, whole = (
        weights @ solver.residuals(fitted.prediction[kept.first]) ** 2
        for solver in (projection.solver.leading(projection.n_controls), lines)
    )
    plain = plain if fitted.keep is None else plain[fitted.keep]
    share = own / np.maximum(whole, own)
    return replace(fitted, learned=LearnedControls(parts.terms, parts.controls, plain, share))

"""Chooses the route to inference, by what the stages can do."""

from dataclasses import replace

import numpy as np

from .._numerics import Stream, stream
from .linear_iv.linear_route import infer_linear_iv, is_linear_iv
from .simulation.labelled_route import debias_by_labels
from .simulation.simulated_route import infer_by_simulation
from .stages import Solution, Stages

DEBIAS_METHODS = ("auto", "mean", "median", "root", "labelled")


def infer(stages: Stages, debias: str) -> Solution:
    if debias == "labelled":
        return debias_by_labels(stages)
    if is_linear_iv(stages):
        solution = infer_linear_iv(stages, "root" if debias == "auto" else debias)
    elif debias == "root":
        raise ValueError(
            "debias='root' is for linear IV: least squares in both stages (or CrossFit in the "
            "first), on the same rows and controls, with plug_in='prediction'. Use debias='auto'."
        )
    else:
        solution = infer_by_simulation(stages, debias)
    return _counting_splits(stages, solution) if stages.first.split_predictions else solution


def _counting_splits(stages: Stages, solution: Solution) -> Solution:
    """Add the variance of the mean of the single splits' estimates."""
    problems = map(stages.solve, stages.first.split_predictions)
    rows = np.array([problem.to_user(problem.params)[problem.reported] for problem in problems])
    covariance = np.atleast_2d(np.cov(rows.T)) / len(rows)
    estimates = solution.estimates.widened(covariance, stream(stages.settings.seed, Stream.SPLITS))
    found = {"split_error": np.sqrt(np.diag(covariance))[: estimates.n_coefficients]}
    return replace(solution, estimates=estimates, findings=solution.findings | found)

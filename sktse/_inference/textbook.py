"""The errors that other programs report for the plug-in estimate, for checking against them."""

from collections.abc import Sequence
from typing import NamedTuple

from .._columns import Sample
from .._dependence import Dependence
from .._first_stage import Linearised, Sampler
from .._numerics import Array
from .._second_stage import Problem


class Textbook(NamedTuple):
    """Of each reported estimate, before any factor for small samples."""

    variances: Array
    n_parameters: int


def stacked_sandwich(problem: Problem, sampler: Sampler, sample: Sample) -> Textbook | None:
    """Both stages as one set of estimating equations. None if the first has only draws."""
    if (errors := sampler.textbook().linearised()) is None:
        return None
    return sandwich_of(problem, errors, sample.dependence.textbook(sample.weights), sample.second)


def sandwich_of(
    problem: Problem, errors: Sequence[Linearised], dependence: Dependence, second: Array
) -> Textbook:
    readout = problem.readout()
    parts = [(problem.raw_scores().scatter(second), readout)]
    for column, error in enumerate(errors):
        pull = readout @ problem.pull(column, error.slopes)
        parts.append((error.scores, error.on_scores(pull)))
    return Textbook(dependence.variances(parts), problem.n_parameters)

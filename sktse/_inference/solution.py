"""What a route returns, and what the last step makes of it."""

from dataclasses import dataclass, field
from typing import Any

from .._first_stage import Equation
from .._numerics import Array
from .._second_stage import Problem
from .diagnostics import Diagnostics
from .functions.joint_distribution import JointDistribution
from .intervals.estimates import Estimates
from .linearisation import Linearisation
from .refinements import Refinement


@dataclass(frozen=True, kw_only=True)
class RouteResult:
    """A linearisation, the way to its intervals, and every parameter's value for prediction."""

    fit: Linearisation
    refinement: Refinement
    debias: str
    method: str  # in words, for the summary
    plug_in: Array
    debiased: Array
    reported: list[int]  # the positions in those two that `fit` covers
    route: str = ""
    is_automatic: bool = False  # whether `debias` was left to the package
    findings: dict[str, Any] = field(default_factory=dict)  # the fields of `Diagnostics`
    problem: Problem | None = None  # linear IV needs none
    noise_share: float = 0.0  # of the first stage's variation
    equations: list[Equation] | None = None  # the first stage's, if the route has them at hand
    first_errors: Array | None = None  # of its parameters, in each of the debiased draws


@dataclass(frozen=True, kw_only=True)
class Solution(RouteResult):
    """A route's result, with its intervals and diagnostics."""

    distribution: JointDistribution
    diagnostics: Diagnostics
    conventional: Array | None  # the textbook's covariance, before any factor for small samples

    @property
    def estimates(self) -> Estimates:
        return self.distribution.estimates

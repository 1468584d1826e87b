"""What a fit keeps for a paper's tables, beside its estimates."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .._dependence import Dependence
from .._first_stage import Equation
from .._inference import Solution
from .._numerics import Array
from .._storage import record


@record("particulars")
@dataclass(frozen=True)
class Particulars:
    stderr: Array  # the conventional one, of each reported plug-in estimate
    df: float | Array
    equations: list[Equation] = field(default_factory=list)
    equations_df: float = np.inf
    outcome: str = "y"
    absorbed: list[str] = field(default_factory=list)
    n_clusters: int = 0
    kind: str = "robust"  # of the conventional errors
    table_names: dict[str, str] = field(default_factory=dict)  # where pyfixest's differ
    covariance: Array | None = None  # the conventional one; releases before 0.4 kept none

    @classmethod
    def of(cls, solution: Solution, dependence: Dependence, **more: Any) -> Self:
        """`dependence` is the second stage's."""
        estimates = solution.estimates
        if solution.conventional is None:
            covariance = estimates.covariance_of("normal")
            df = np.inf
            kind = "the spread of the draws"
        else:
            count = solution.fit.n_parameters
            factor, df = dependence.small_sample(estimates.n_rows, count)
            covariance = factor**2 * solution.conventional
            kind = _describe(dependence, estimates.n_rows, count, factor)
            # Under multi-way clusters a variance can be negative.
            negative = np.flatnonzero(np.diag(covariance) < 0)
            covariance[negative, negative] = estimates.errors[:, negative].var(axis=0, ddof=1)
        is_corrected = dependence.uses_leverage and not dependence.is_classical
        return cls(
            np.sqrt(np.diag(covariance)),
            df,
            equations_df=float(estimates.df[0]) if is_corrected else df,
            n_clusters=dependence.n_clusters,
            kind=kind,
            covariance=covariance,
            **more,
        )


def _describe(dependence: Dependence, n_rows: int, n_parameters: int, factor: float) -> str:
    kind = "classical" if dependence.is_classical else "robust"
    if factor != 1:
        return f"{kind}, times {factor:.3f} for the small sample"
    if dependence.n_clusters:
        return f"{dependence.n_clusters:,} clusters, with no factor for the small sample"
    usual = np.sqrt(n_rows / max(n_rows - n_parameters, 1))
    return f"{kind}, without the factor of {usual:.3f} for the small sample"

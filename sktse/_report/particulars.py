"""What a fit keeps for a paper's tables, beside its estimates."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .._dependence import Dependence
from .._first_stage import Equation
from .._inference import Solution, t_quantile
from .._numerics import Array
from .._storage import record


@record("particulars")
@dataclass(frozen=True)
class Particulars:
    stderr: Array  # the conventional one, of each reported plug-in estimate
    df: float
    equations: list[Equation] = field(default_factory=list)
    equations_df: float = np.inf
    outcome: str = "y"
    absorbed: list[str] = field(default_factory=list)
    n_clusters: int = 0
    kind: str = "robust"  # of the conventional errors
    table_names: dict[str, str] = field(default_factory=dict)  # where pyfixest's differ

    @classmethod
    def of(cls, solution: Solution, dependence: Dependence, **more: Any) -> Self:
        """`dependence` is the second stage's."""
        estimates, df, kind = solution.estimates, np.inf, "the spread of the draws"
        stderr = estimates.errors.std(axis=0, ddof=1)
        if solution.textbook is not None:
            variances, count = solution.textbook
            factor, df = dependence.small_sample(estimates.n_rows, count)
            kind = _describe(dependence, estimates.n_rows, count, factor)
            # Under multi-way clusters a variance can be negative.
            stderr = np.where(variances >= 0, factor * np.sqrt(np.abs(variances)), stderr)
        is_own = dependence.uses_leverage and not dependence.is_classical
        own_df = float(estimates.df[0]) if is_own else df
        return cls(
            stderr, df, equations_df=own_df, n_clusters=dependence.n_clusters, kind=kind, **more
        )

    def bound(self, plug_in: Array, probability: float) -> Array:
        return plug_in + t_quantile(probability, np.full(len(plug_in), self.df)) * self.stderr


def _describe(dependence: Dependence, n_rows: int, n_parameters: int, factor: float) -> str:
    kind = "classical" if dependence.is_classical else "robust"
    if factor != 1:
        return f"{kind}, times {factor:.3f} for the small sample"
    if dependence.n_clusters:
        return f"{dependence.n_clusters:,} clusters, with no factor for the small sample"
    usual = np.sqrt(n_rows / max(n_rows - n_parameters, 1))
    return f"{kind}, without the factor of {usual:.3f} for the small sample"

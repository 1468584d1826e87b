"""θ = θ̂(labels) + W [θ̂(predictions, all rows) − θ̂(predictions, labelled rows)].

The bracket estimates zero however wrong the predictions are. `debias="labelled"` and
`PredictionPowered` both have this form, and differ in how they choose W.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self, cast

from .._dependence import Dependence, Term
from .._numerics import Array
from .._second_stage import Problem
from .linearisation import Influence


@dataclass(frozen=True, kw_only=True)
class PartialFit:
    """A second stage on some rows. Its errors are `readout` times the sum of `scores`."""

    problem: Problem
    names: list[str]
    plug_in: Array
    estimate: Array  # less any bias that was taken out
    rows: Array  # a mask of those that `scores` cover
    scores: Term
    readout: Array

    @classmethod
    def of(cls, problem: Problem, rows: Array, corrected: Array) -> Self:
        return cls(
            problem=problem,
            names=[problem.names[j] for j in problem.reported],
            plug_in=problem.to_user(problem.params)[problem.reported],
            estimate=problem.to_user(corrected)[problem.reported],
            rows=rows,
            scores=problem.score_term(problem.params),
            readout=problem.readout(),
        )

    def influence(self, dependence: Dependence, rows: Array | None = None) -> Influence:
        """Among all rows, or those of a mask. `dependence` is theirs."""
        if rows is None:
            return Influence([(self.scores.scatter(self.rows), self.readout)], dependence)
        kept = rows[self.rows]
        scores = Term(self.scores.matrix.take(kept), self.scores.residual[kept])
        return Influence([(scores.scatter(self.rows[rows]), self.readout)], dependence)


class ThreeFits(NamedTuple):
    """A fit on the predictions is None if they give no estimate, as when one is constant."""

    true: PartialFit
    predicted: PartialFit | None
    everywhere: PartialFit | None

    def gap(self) -> Array:
        """The bracket."""
        everywhere = cast(PartialFit, self.everywhere)
        return everywhere.estimate - cast(PartialFit, self.predicted).estimate

    def influence(self, weight: Array, dependence: Dependence) -> Influence:
        """On θ, for the matrix W."""
        influence = self.true.influence(dependence)
        for fit, sign in ((self.everywhere, 1), (self.predicted, -1)):
            if fit is not None:
                influence += fit.influence(dependence).mapped(sign * weight)
        return influence

"""A fitted first stage's sampling distribution, and draws from it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._dependence import Term
from ..._numerics import Array, Matrix
from ..._solvers import Solver

# (first-stage values, their rows, each draw's row counts or None) -> array (values, draws)
TileSums = Callable[[list[Array], slice, Array | None], Array]


class Draws:
    """Draws of the predictions on the second stage's rows, computed a block at a time.

    `noise` holds, for each term passed to `Sampler.draw`, the draws of its sum.
    """

    n_draws: int
    noise: list[Array]
    block_values: int | None = None  # if a block must span every row, the size to aim for

    def block(self, draws: slice) -> Callable[[slice], list[Array]]:
        """A function from rows to an array of shape (rows, draws) for each generated column."""
        raise NotImplementedError

    def first(self, count: int) -> "Draws":
        """Fewer of them, for work that needs only their blocks."""
        out = Draws()
        vars(out).update(
            n_draws=min(count, self.n_draws), block=self.block, block_values=self.block_values
        )
        return out

    def counts(self, draws: slice) -> Array | None:
        """How often each draw uses each row, where rows are resampled."""
        return None

    def errors(self) -> Array | None:
        """If they are draws of parameters around an estimate: how far each is from that."""
        return None

    def linear(self) -> tuple[Matrix, Array] | None:
        """If the draws move the predictions by `matrix @ moves`: those two, the moves stacked."""
        return None

    def linear_pairs(self) -> tuple[Matrix, Array] | None:
        """If the draws are pairs of one column, moved by ± `matrix @ moves`: those two."""
        return None


class Sampler:
    """A fitted first stage's sampling distribution."""

    assumes_independence = False
    resamples_rows = False
    is_paired = True  # whether draws come in antithetic pairs

    @property
    def description(self) -> str:
        if self.assumes_independence:
            return "draws that assume independent stages"
        return "joint draws of both stages"

    @property
    def n_params(self) -> int:
        """The number of rows in its draws' `errors`."""
        return 0

    def draw(self, terms: Sequence[Term], n_draws: int, rng: np.random.Generator) -> Draws:
        """Draw the predictions together with the sums of the second stage's `terms`.

        A sampler whose draws are already made gives them all, whatever `n_draws`.
        """
        raise NotImplementedError

    def net_of(self, solver: Solver) -> "Sampler":
        """With each draw's error net of the swept effects, as the second stage weighs its rows."""
        raise NotImplementedError

    def textbook(self) -> "Sampler":
        """Centred on the estimate, and with scores that are not corrected for leverage."""
        return self

    def row_errors(self) -> list["RowErrors"] | None:
        """Each generated column's, if that is all that its error is."""
        return None

    def linearised(self) -> list["Linearised"] | None:
        """Each generated column's error to first order, if the rows' influence on it is known."""
        return None


class RowErrors(NamedTuple):
    """Independent errors of a known size, in the second stage's rows."""

    stderr: Array
    groups: Array  # from 0; the rows of one share an error


class Linearised(NamedTuple):
    """An error of `slopes @ bread(Σ scores)` in the second stage's rows."""

    slopes: Matrix
    scores: Term
    bread: Callable[[Array], Array]

    def on_scores(self, readout: Array) -> Array:
        """A readout of the parameters' error, as one of the sum of scores."""
        if self.scores.width == self.slopes.shape[1]:  # the bread is square, and so symmetric
            return self.bread(readout.T).T
        # Under separation, the coefficients that are infinite have no score.
        return readout @ self.bread(np.eye(self.scores.width))

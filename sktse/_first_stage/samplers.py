"""Draws of a first stage that is a function of finitely many parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._numerics.covariance import Covariance, Term
from .._numerics.families import LEAST_SQUARES, Family
from .._numerics.gaussian import draw_sums
from .._numerics.matrix import Array, Matrix
from .base import Draws, Sampler

# (rows, parameters of shape (size, draws)) -> an array of shape (rows, draws) a generated column
Predictor = Callable[[slice, Array], list[Array]]


def whole_parameters(rows: slice, params: Array) -> list[Array]:
    """The predictor for scores that take the parameters themselves, all at once."""
    return [params]


@dataclass(frozen=True)
class IndexPredictor:
    """The mean of an index model; the parameters of several generated columns are stacked."""

    matrix: Matrix
    family: Family = LEAST_SQUARES
    offset: Array | None = None

    def __call__(self, rows: slice, params: Array) -> list[Array]:
        width = self.matrix.shape[1]
        indices = [
            self.matrix.dot(params[j : j + width], rows) for j in range(0, len(params), width)
        ]
        if self.offset is not None:
            indices = [index + self.offset[rows, None] for index in indices]
        return [self.family.mean(index) for index in indices]


@dataclass
class ParameterDraws(Draws):
    predictor: Predictor
    params: Array
    noise: list[Array]

    def __post_init__(self) -> None:
        self.n_draws = self.params.shape[1]
        self.whole_columns = self.predictor is whole_parameters

    def block(self, draws: slice) -> Callable[[slice], list[Array]]:
        params = np.ascontiguousarray(self.params[:, draws])
        return lambda rows: self.predictor(rows, params)


@dataclass
class InfluenceSampler(Sampler):
    """γ_s = γ̂ + Σ_i f_i w_is, where f_i stacks `bread @ score_i` over `scores`."""

    predictor: Predictor
    params: Array
    scores: list[Term]
    breads: list[Callable[[Array], Array]]
    covariance: Covariance
    n_draws: int

    def draw(self, terms: Sequence[Term], rng: np.random.Generator) -> Draws:
        sums = draw_sums([*self.scores, *terms], self.covariance, self.n_draws, rng)
        errors = np.vstack([bread(total) for bread, total in zip(self.breads, sums, strict=False)])
        return ParameterDraws(
            self.predictor, self.params[:, None] + errors, sums[len(self.scores) :]
        )


@dataclass
class IndependentSampler(Sampler):
    """Draws made with no knowledge of the rows, and so independent of the second stage's noise."""

    predictor: Predictor
    params: Array
    covariance: Covariance
    is_paired: bool = False
    assumes_independence = True

    def draw(self, terms: Sequence[Term], rng: np.random.Generator) -> Draws:
        noise = draw_sums(terms, self.covariance, self.params.shape[1], rng)
        return ParameterDraws(self.predictor, self.params, noise)

"""Draws of a first stage that is a function of finitely many parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..._dependence import Dependence, Term
from ..._glm import LEAST_SQUARES, Family
from ..._numerics import Array, Matrix
from ..._solvers import Solver
from .own_pull import unit_influence
from .sampler import Draws, Linearised, Sampler

# (rows, parameters of shape (size, draws)) -> an array of shape (rows, draws) a generated column
DrawPredictor = Callable[[slice, Array], list[Array]]


@dataclass(frozen=True)
class IndexPredictor:
    """The mean of an index model; the parameters of several generated columns are stacked."""

    matrix: Matrix
    family: Family = LEAST_SQUARES
    offset: Array | None = None  # a column for each generated one

    def __call__(self, rows: slice, params: Array) -> list[Array]:
        width = self.matrix.shape[1]
        indices = [
            self.matrix.dot(params[j : j + width], rows) for j in range(0, len(params), width)
        ]
        if self.offset is not None:
            indices = [index + self.offset[rows, j, None] for j, index in enumerate(indices)]
        return [self.family.mean(index) for index in indices]

    def slopes(self, params: Array) -> list[Matrix]:
        parts = np.split(params, len(params) // self.matrix.shape[1])
        mean = self.family.mean
        if self.family.is_linear:
            return [self.matrix] * len(parts)
        indices = map(self.matrix.dot, parts)
        return [self.matrix.scale_rows((mean(i + 1e-5) - mean(i - 1e-5)) / 2e-5) for i in indices]


@dataclass
class ParameterDraws(Draws):
    predictor: DrawPredictor
    params: Array
    noise: list[Array]
    is_paired: bool = False
    centre: Array | None = None  # the parameters at which the second stage was fitted

    def __post_init__(self) -> None:
        self.n_draws = self.params.shape[1]
        self.block_values = getattr(self.predictor, "block_values", None)

    def block(self, draws: slice) -> Callable[[slice], list[Array]]:
        params = np.ascontiguousarray(self.params[:, draws])
        return lambda rows: self.predictor(rows, params)

    def errors(self) -> Array | None:
        return None if self.centre is None else self.params - self.centre[:, None]

    def linear(self) -> tuple[Matrix, Array] | None:
        predictor = self.predictor
        if self.centre is None or not isinstance(predictor, IndexPredictor):
            return None
        return (
            (predictor.matrix, self.params - self.centre[:, None])
            if predictor.family.is_linear
            else None
        )

    def linear_pairs(self) -> tuple[Matrix, Array] | None:
        predictor = self.predictor
        params = self.params
        if not (isinstance(predictor, IndexPredictor) and self.is_paired and self.n_draws % 2 == 0):
            return None
        linear = predictor.family.is_linear and predictor.offset is None
        return (predictor.matrix, (params[:, ::2] - params[:, 1::2]) / 2) if linear else None


@dataclass
class InfluenceSampler(Sampler):
    """γ_s = γ̂ + Σ_i f_i w_is, where f_i stacks `bread(score_i)` over the pairs in `parts`."""

    predictor: DrawPredictor
    params: Array
    parts: Sequence[tuple[Term, Callable[[Array], Array]]]
    dependence: Dependence
    # The estimate and each part's raw scores, where `params` and `parts` hold corrected ones.
    raw: Callable[[], tuple[Array, list[Term]]] | None = None

    @property
    def n_params(self) -> int:
        return len(self.params)

    def textbook(self) -> Sampler:
        if self.raw is None:
            return self
        params, scores = self.raw()
        parts = [(term, bread) for term, (_, bread) in zip(scores, self.parts, strict=True)]
        return replace(self, params=params, parts=parts, raw=None)

    def draw(self, terms: Sequence[Term], n_draws: int, rng: np.random.Generator) -> Draws:
        sums = self.dependence.draw([*(scores for scores, _ in self.parts), *terms], n_draws, rng)
        return self.given(sums[: len(self.parts)], sums[len(self.parts) :])

    def given(self, sums: list[Array], noise: list[Array]) -> Draws:
        """The draws that go with these draws of its `parts`' sums."""
        errors = [bread(total) for (_, bread), total in zip(self.parts, sums, strict=True)]
        params = self.params[:, None] + np.vstack(errors)
        return ParameterDraws(self.predictor, params, noise, is_paired=True, centre=self.params)

    def net_of(self, solver: Solver) -> Sampler:
        predictor = cast(IndexPredictor, self.predictor)
        net = Matrix.of(solver.residuals(predictor.matrix.toarray()))
        level = np.hstack(predictor(slice(None), self.params[:, None]))
        level -= np.hstack(IndexPredictor(net)(slice(None), self.params[:, None]))
        return replace(self, predictor=IndexPredictor(net, offset=level))

    def linearised(self) -> list[Linearised]:
        predictor = self.predictor
        everywhere = slice(None)
        if isinstance(predictor, IndexPredictor):
            slopes = predictor.slopes(self.params)
            return [Linearised(s, *part) for s, part in zip(slopes, self.parts, strict=True)]
        ((scores, bread),) = self.parts
        steps = np.diag(unit_influence(scores, self.dependence)[2])
        up, down = (predictor(everywhere, self.params[:, None] + step) for step in (steps, -steps))
        changes = np.subtract(up, down) / (2 * np.diag(steps))
        return [Linearised(Matrix.of(change), scores, bread) for change in changes]


@dataclass
class IndependentSampler(Sampler):
    """Draws made with no knowledge of the rows, and so independent of the second stage's noise."""

    predictor: DrawPredictor
    params: Array
    dependence: Dependence
    is_paired: bool = False
    centre: Array | None = None  # to measure their errors from, if those are of any use
    assumes_independence = True

    @property
    def n_params(self) -> int:
        return 0 if self.centre is None else len(self.centre)

    def draw(self, terms: Sequence[Term], n_draws: int, rng: np.random.Generator) -> Draws:
        noise = self.dependence.draw(terms, self.params.shape[1], rng)
        return ParameterDraws(
            self.predictor, self.params, noise, self.is_paired, centre=self.centre
        )

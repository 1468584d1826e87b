"""A GLM, solved to machine precision.

scikit-learn's own solvers stop at `tol=1e-4` and depend on the columns' units, but a score
must be zero before it is simulated.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._dependence import Dependence, Term
from .._numerics import Array, Matrix, generalised_eigenvectors, solve, whitener
from .._solvers import Solver, least_squares
from .families import Family

MAX_STEPS = 100
STEP_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Likelihood:
    """Σ w ℓ(xβ + offset, y), over a well-conditioned matrix."""

    family: Family
    matrix: Matrix
    y: Array
    weights: Array
    offset: Array | float = 0.0

    def index(self, params: Array) -> Array:
        return self.matrix.dot(params) + self.offset

    def information(self, params: Array) -> Array:
        """Each row's weight in the expected Hessian."""
        return self.weights * self.family.information(self.index(params))

    def hessian(self, params: Array) -> Array:
        """The negative Hessian."""
        curvature = self.family.curvature(self.index(params), self.y)
        return self.matrix.cross(self.matrix, self.weights * curvature)

    def working_fit(self, params: Array) -> tuple[Solver, Array]:
        """The weighted least squares that a GLM is near `params`, and its residual column."""
        index = self.index(params)
        information = np.maximum(self.family.information(index), 1e-300)
        residuals = self.family.score(index, self.y) / information
        return least_squares(self.matrix, self.weights * information), residuals[:, None]

    def raw_scores(self, params: Array) -> Term:
        return Term(self.matrix, self.weights * self.family.score(self.index(params), self.y))

    def score_term(self, params: Array, dependence: Dependence) -> Term:
        """Each row's score, corrected for its leverage."""
        if not dependence.uses_leverage and self.matrix.effects is None:
            scores = self.raw_scores(params).residual
            return Term(self.matrix, scores * dependence.count_factor(*self.matrix.shape))
        solver, residuals = self.working_fit(params)
        return Term(self.matrix, solver.weights * dependence.adjust(residuals, solver)[:, 0])

    def maximise(
        self, refuse: Callable[[Array, Array], Exception], penalty: Array | None = None
    ) -> Array:
        """Less β' penalty β / 2. With no maximum, `refuse` gets the last point and step."""
        family = self.family
        matrix = self.matrix
        y = self.y
        weights = self.weights
        ridge = np.zeros((matrix.shape[1],) * 2) if penalty is None else penalty
        gram = matrix.cross(matrix, weights)

        def objective(params: Array) -> float:
            return weights @ family.objective(self.index(params), y) - params @ ridge @ params / 2

        def gradient(params: Array) -> Array:
            return matrix.tdot(weights * family.score(self.index(params), y)) - ridge @ params

        if family.is_linear:
            params = solve(gram + ridge, matrix.tdot(weights * (y - self.offset)))
            return params + solve(gram + ridge, gradient(params))
        level = family.link(np.average(y, weights=weights)) - self.offset
        step = params = solve(gram, matrix.tdot(weights * level))
        with np.errstate(all="ignore"):
            for _ in range(MAX_STEPS):
                slope = gradient(params)
                root, kept = whitener(self.hessian(params) + ridge)
                if not kept.all():  # far from the optimum, only the expected Hessian is definite
                    root, kept = whitener(matrix.cross(matrix, self.information(params)) + ridge)
                if not kept.all() or not np.isfinite(slope).all():
                    break
                step = root.T @ (root @ slope)
                size = np.abs(self.index(params)).max()
                if np.abs(matrix.dot(step)).max() <= STEP_TOLERANCE * max(size, 1):
                    if family.is_binary and size >= 5 and self._is_saturated(params, gram):
                        raise refuse(params, params)
                    return params + step
                params = ascend(objective, params, step)
        raise refuse(params, step)

    def _is_saturated(self, params: Array, gram: Array) -> bool:
        """Whether the score vanished only because probabilities rounded to 0 or 1."""
        information = self.matrix.cross(self.matrix, self.information(params))
        return bool(generalised_eigenvectors(information, gram)[0][0] < 1e-12)


def ascend(objective: Callable[[Array], float], params: Array, step: Array) -> Array:
    """Halve the step until the objective does not fall by more than rounding."""
    floor = objective(params)
    floor -= 1e-12 * abs(floor)
    for _ in range(40):
        if objective(params + step) >= floor:
            break
        step = step / 2
    return params + step

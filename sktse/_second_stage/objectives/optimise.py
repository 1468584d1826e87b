"""Maximising a user's objective until its gradient is zero, or saying why not."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._checks import listing
from ..._numerics import Array, solve

# Relative to a parameter's natural scale. The outer step differentiates a numerical gradient.
INNER_STEP = 3e-5
OUTER_STEP = 2e-4
_TOLERANCE = 1e-6
_SINGULAR = 1e-7


class Objective(NamedTuple):
    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    hessian: Callable[[Array], Array]  # the negative one
    max_iter: int

    def climb(self, start: Array, scales: Array) -> Array:
        """Get near a maximum, by quasi-Newton steps in units of `scales`."""
        slope = float(np.linalg.norm(self.gradient(start) * scales))
        unit = max(slope, 1e-3 * abs(self.value(start)), 1e-300)

        def loss(move: Array) -> tuple[float, Array]:
            height = self.value(start + scales * move)
            if not np.isfinite(height):
                return np.inf, np.zeros(len(move))
            return -height / unit, -self.gradient(start + scales * move) * scales / unit

        with np.errstate(all="ignore"):
            options = {"maxiter": self.max_iter, "gtol": 1e-7}
            result = optimize.minimize(loss, 0 * start, jac=True, method="BFGS", options=options)
        return start + scales * result.x

    def polish(self, point: Array, scales: Array, names: list[str]) -> Array:
        """Finish with Newton steps."""
        for _ in range(min(self.max_iter, 25)):
            with np.errstate(all="ignore"):
                curvature = self.hessian(point)
                check_hessian(curvature, names)
                step = solve(curvature, self.gradient(point))
                moving = ~(np.abs(step) <= _TOLERANCE * scales)
                if not moving.any():
                    return point + step
                floor = (height := self.value(point)) - 1e-11 * abs(height)
                lengths = (h for h in 0.5 ** np.arange(30) if self.value(point + h * step) >= floor)
                point = point + next(lengths, 0.0) * step
        raise ValueError(
            f"The second stage did not converge: {listing(np.array(names)[moving].tolist())} kept "
            "moving. Check that the objective is smooth and has a finite optimum, then try "
            "another start or a larger max_iter."
        )


def check_hessian(hessian: Array, names: list[str]) -> None:
    """Refuse a negative Hessian that is not safely positive definite."""
    if not np.isfinite(hessian).all():
        raise ValueError(
            "The second stage did not converge: its derivatives are not finite where it stopped. "
            "Check that the objective has a finite optimum, or try another start."
        )
    size = np.sqrt(np.abs(np.diag(hessian)))
    size[size == 0] = 1
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / size / size[:, None])
    if values[0] > _SINGULAR:
        return
    weight = np.abs(vectors[:, 0])
    culprits = listing([names[j] for j in np.flatnonzero(weight > 0.2 * weight.max())])
    if values[0] < -1e-3:
        raise ValueError(
            f"The second stage did not converge to a maximum: the objective curves upward in "
            f"{culprits}. It is maximised, so negate a loss; or try another start."
        )
    raise ValueError(
        f"The second stage's Hessian is singular in {culprits}: the objective is flat there, so "
        "the data do not identify them or the fit did not converge. Remove a redundant "
        "parameter, or centre columns whose mean dwarfs their spread."
    )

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
_ROUGH = 0.3  # a relative gap between two curvatures
_CENTRE = "centre columns whose mean dwarfs their spread"


class Objective(NamedTuple):
    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    hessian: Callable[[Array], Array]  # the negative one
    max_iter: int

    def climb(self, start: Array, frame: Array) -> Array:
        """Get near a maximum, by quasi-Newton steps in units of the frame's columns."""
        slope = float(np.linalg.norm(self.gradient(start) @ frame))
        unit = max(slope, 1e-3 * abs(self.value(start)), 1e-300)

        def loss(move: Array) -> tuple[float, Array]:
            height = self.value(start + frame @ move)
            if not np.isfinite(height):
                return np.inf, np.zeros(len(move))
            return -height / unit, -self.gradient(start + frame @ move) @ frame / unit

        with np.errstate(all="ignore"):
            options = {"maxiter": self.max_iter, "gtol": 1e-7}
            result = optimize.minimize(loss, 0 * start, jac=True, method="BFGS", options=options)
        return start + frame @ result.x

    def polish(self, point: Array, frame: Array, first_frame: Array, names: list[str]) -> Array:
        """Finish with Newton steps, until they are small in units of the frame's columns.

        Those grow without end where there is no optimum, so the frame at the start limits them.
        """
        limits = _TOLERANCE * np.minimum(_reach(frame), 1e3 * _reach(first_frame))
        for _ in range(min(self.max_iter, 25)):
            with np.errstate(all="ignore"):
                curvature = frame.T @ self.hessian(point) @ frame
                try:
                    check_hessian(curvature, names, frame)
                except ValueError:
                    self._check_smooth(point, frame)
                    raise
                move = solve(curvature, self.gradient(point) @ frame)
                step = frame @ move
                moving = ~(np.abs(step) <= limits)
                if not moving.any():
                    return point + step
                height = self.value(point)
                floor = height - 1e-11 * abs(height)
                lengths = (h for h in 0.5 ** np.arange(30) if self.value(point + h * step) >= floor)
                point = point + next(lengths, 0.0) * step
        self._check_smooth(point, frame)
        raise ValueError(
            f"The second stage did not converge: {listing(np.array(names)[moving].tolist())} kept "
            "moving. Check that the objective is smooth and has a finite optimum, "
            f"{_CENTRE}, then try another start or a larger max_iter."
        )

    def _check_smooth(self, point: Array, frame: Array) -> None:
        """Explain a failure, if the curvature along some move hangs on the size of the step."""
        steps = np.array([INNER_STEP / 3, 30 * OUTER_STEP])
        with np.errstate(all="ignore"):
            height = self.value(point)
            rounding = 1e-13 * abs(height) / steps[0] ** 2
            for move in frame.T:
                sides = [self.value(point + h * move) + self.value(point - h * move) for h in steps]
                near, far = (np.array(sides) - 2 * height) / steps**2
                if abs(near - far) > _ROUGH * max(abs(near), abs(far)) + rounding:
                    raise ValueError(
                        "The second stage did not converge, and its function is not smooth where "
                        "it stopped. Smooth any kink or step, such as a quantile loss has, or "
                        "write a SecondStage with its own negative_hessian. Rounding is a step "
                        f"too: compute in float64, and {_CENTRE}."
                    ) from None


def check_hessian(hessian: Array, names: list[str], frame: Array | None = None) -> None:
    """Refuse a negative Hessian that is not safely positive definite. It is along any `frame`."""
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
    culprits = involved(vectors[:, 0], names, frame)
    if values[0] < -1e-3:
        raise ValueError(
            f"The second stage did not converge to a maximum: the objective curves upward in "
            f"{culprits}. It is maximised, so negate a loss; or check that it is smooth, "
            f"{_CENTRE}, and try another start."
        )
    raise ValueError(
        f"The second stage's Hessian is singular in {culprits}: the objective is flat there, so "
        "the data do not identify them or the fit did not converge. Remove a redundant "
        f"parameter, {_CENTRE}, and check that it is smooth."
    )


def involved(direction: Array, names: list[str], frame: Array | None) -> str:
    """A listing of the parameters that move most in this direction."""
    weight = np.abs(direction if frame is None else frame @ direction / _reach(frame))
    return listing([names[j] for j in np.flatnonzero(weight > 0.2 * weight.max())])


def _reach(frame: Array) -> Array:
    """How far each parameter goes in a unit move along all of the frame's columns."""
    return np.abs(frame).sum(axis=1)

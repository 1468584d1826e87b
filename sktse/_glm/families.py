"""Quasi-likelihoods of a linear index, for either stage."""

import numpy as np
from scipy import special

from .._numerics import Array
from .._storage import record


def normal_hazard(index: Array) -> Array:
    """The inverse Mills ratio φ(x) / Φ(x), stable in both tails."""
    return np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))


class Family:
    """A log-likelihood in the index η. `score` may overwrite the index it is given."""

    name: str
    is_binary = False
    is_linear = False
    is_poisson = False
    has_dispersion = False

    def link(self, mean: float) -> float:
        raise NotImplementedError

    def mean(self, index: Array) -> Array:
        raise NotImplementedError

    def objective(self, index: Array, y: Array) -> Array:
        raise NotImplementedError

    def score(self, index: Array, y: Array) -> Array:
        raise NotImplementedError

    def curvature(self, index: Array, y: Array) -> Array:
        """Minus the score's derivative."""
        raise NotImplementedError

    def bend(self, index: Array) -> Array:
        """The mean's second derivative over its first."""
        raise NotImplementedError

    def information(self, index: Array) -> Array:
        """The curvature's expected value, which is never negative."""
        return self.curvature(index, self.mean(index))

    def check(self, y: Array, what: str) -> None:
        """Refuse values that the family cannot have produced."""
        if not np.isin(y, (0, 1)).all() or y.min() == y.max():
            raise ValueError(
                f"A {self.name} model needs {what} to hold both 0 and 1, and nothing else. "
                "Recode it, or choose another model."
            )


@record("logit")
class Logit(Family):
    name = "logit"
    is_binary = True

    def link(self, mean: float) -> float:
        return special.logit(mean)

    def mean(self, index: Array) -> Array:
        return special.expit(index)

    def objective(self, index: Array, y: Array) -> Array:
        return y * index - np.logaddexp(0, index)

    def score(self, index: Array, y: Array) -> Array:
        # NumPy's exp is vectorised and expit is not; this runs once a row and draw.
        np.exp(np.negative(index, out=index), out=index)
        index += 1
        return np.subtract(y, np.reciprocal(index, out=index), out=index)

    def curvature(self, index: Array, y: Array) -> Array:
        return special.expit(index) * special.expit(-index)

    def bend(self, index: Array) -> Array:
        return 1 - 2 * special.expit(index)


@record("probit")
class NormalBinary(Family):
    name = "probit"
    is_binary = True

    def link(self, mean: float) -> float:
        return special.ndtri(mean)

    def mean(self, index: Array) -> Array:
        return special.ndtr(index)

    def objective(self, index: Array, y: Array) -> Array:
        return y * special.log_ndtr(index) + (1 - y) * special.log_ndtr(-index)

    def score(self, index: Array, y: Array) -> Array:
        if np.isin(y, (0, 1)).all():
            sign = 2 * y - 1
            return sign * normal_hazard(sign * index)
        return y * normal_hazard(index) - (1 - y) * normal_hazard(-index)

    def curvature(self, index: Array, y: Array) -> Array:
        up = normal_hazard(index)
        down = normal_hazard(-index)
        return y * up * (up + index) + (1 - y) * down * (down - index)

    def bend(self, index: Array) -> Array:
        return -index


@record("tweedie")
class Tweedie(Family):
    """Variance μ^power: 0 is normal, 1 is Poisson and 2 is gamma."""

    __match_args__ = ("power", "log_link")

    def __init__(self, power: float, log_link: bool) -> None:
        self.power = power
        self.log_link = log_link
        self.name = {0.0: "normal", 1.0: "Poisson", 2.0: "gamma"}.get(power, "Tweedie")
        self.is_linear = self.power == 0 and not self.log_link
        self.is_poisson = self.power == 1 and self.log_link
        self.has_dispersion = self.power != 1

    def link(self, mean: float) -> float:
        return np.log(mean) if self.log_link else mean

    def mean(self, index: Array) -> Array:
        if self.log_link:
            return np.exp(index)
        return index if self.is_linear else np.where(index > 0, index, np.nan)

    def objective(self, index: Array, y: Array) -> Array:
        mean = self.mean(index)
        if self.power == 0:
            return -0.5 * (y - mean) ** 2

        def integral(exponent: float) -> Array:
            return np.log(mean) if exponent == 0 else mean**exponent / exponent

        return y * integral(1 - self.power) - integral(2 - self.power)

    def score(self, index: Array, y: Array) -> Array:
        mean = np.exp(index, out=index) if self.log_link else self.mean(index)
        exponent = self.log_link - self.power
        if exponent == 0:
            return np.subtract(y, mean, out=mean)
        return (y - mean) * mean**exponent

    def curvature(self, index: Array, y: Array) -> Array:
        if self.is_linear:
            return np.ones(len(index))
        mean = self.mean(index)
        exponent = self.log_link - self.power
        return mean ** (exponent + self.log_link) * (1 - exponent * (y / mean - 1))

    def bend(self, index: Array) -> Array:
        return np.full(len(index), float(self.log_link))

    def check(self, y: Array, what: str) -> None:
        if (self.power >= 1 and y.min() < 0) or (self.power >= 2 and y.min() == 0):
            need = "positive" if self.power >= 2 else "non-negative"
        elif not self.is_linear and y.mean() <= 0:
            need = "positive on average"
        else:
            return
        raise ValueError(
            f"A {self.name} model needs {what} to be {need}, but its smallest value is "
            f"{y.min():g}. Check the data, or choose another model."
        )


LEAST_SQUARES = Tweedie(0, log_link=False)

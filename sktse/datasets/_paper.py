"""The simulation designs of Houndetoungan and Maoude (2024)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, special
from sklearn.utils import Bunch

from .._checks import check_integer
from .._numerics import root_seed

# The paper labels n^α rows of design C, with α set for these four sample sizes.
_LABELLED_EXPONENTS = {250: 1.0, 500: 0.985, 1000: 0.945, 2000: 0.91}
_BURN_IN = 200


def generator(n_samples: int, random_state: Any) -> np.random.Generator:
    check_integer("n_samples", n_samples, 1)
    return np.random.default_rng(root_seed(random_state))


def make_latent_probability(n_samples: int = 500, *, random_state: Any = None) -> Bunch:
    """The paper's Example 3.1: y depends on a probability that is seen only through a 0/1 draw.

    y = p + ε and d ~ Bernoulli(p), with ε standard normal. The paper leaves the rest open; here
    p = 0.1 + 0.5 z1 + 0.3 z2, for z uniform on [0, 1].

    Parameters
    ----------
    n_samples : int, default=500
        The number of rows.
    random_state : int, Generator or RandomState, default=None
        Seeds the sample.

    Returns
    -------
    Bunch
        `X` with columns d, z1 and z2; `y`; and the true `coef`.
    """
    rng = generator(n_samples, random_state)
    z = rng.uniform(size=(n_samples, 2))
    p = 0.1 + z @ [0.5, 0.3]
    X = pd.DataFrame({"d": 1.0 * (p > rng.uniform(size=n_samples)), "z1": z[:, 0], "z2": z[:, 1]})
    return Bunch(X=X, y=p + rng.standard_normal(n_samples), coef=np.ones(1))


def make_design_a(n_samples: int = 500, *, random_state: Any = None) -> Bunch:
    """Design A: an endogenous treatment with one instrument.

    y = d + ε and d = 1{z > (ε + 1.2) / 2}, with z uniform on [0, 1] and ε on [−1, 1]. The paper
    fits it with `second_stage=LinearRegression(fit_intercept=False)`.

    Parameters
    ----------
    n_samples : int, default=500
        The number of rows.
    random_state : int, Generator or RandomState, default=None
        Seeds the sample.

    Returns
    -------
    Bunch
        `X` with columns d and z; `y`; and the true `coef`.
    """
    rng = generator(n_samples, random_state)
    z = rng.uniform(size=n_samples)
    return _treatment(z, pd.DataFrame({"z": z}), rng)


def make_design_b(
    n_samples: int = 500, n_instruments: int | None = None, *, random_state: Any = None
) -> Bunch:
    """Design B: design A with many weak instruments, of which four matter.

    d = 1{0.2 + z1 + z2 + z3 + z4 > (ε + 1.2) / 2}, with each z uniform on [0, 0.2].

    Parameters
    ----------
    n_samples : int, default=500
        The number of rows.
    n_instruments : int, default=None
        By default 2√n. The paper also uses 4√n.
    random_state : int, Generator or RandomState, default=None
        Seeds the sample.

    Returns
    -------
    Bunch
        `X` with columns d, z1, z2, ...; `y`; and the true `coef`.
    """
    rng = generator(n_samples, random_state)
    count = round(2 * np.sqrt(n_samples)) if n_instruments is None else n_instruments
    check_integer("n_instruments", count, 4)
    z = rng.uniform(0, 0.2, size=(n_samples, count))
    frame = pd.DataFrame(z, columns=[f"z{j + 1}" for j in range(count)])
    return _treatment(0.2 + z[:, :4].sum(axis=1), frame, rng)


def _treatment(index: Any, X: pd.DataFrame, rng: np.random.Generator) -> Bunch:
    noise = rng.uniform(-1, 1, size=len(index))
    d = 1.0 * (index > 0.5 * (noise + 1.2))
    X.insert(0, "d", d)
    return Bunch(X=X, y=d + noise, coef=np.ones(1))


def make_design_c(
    n_samples: int = 500, n_labelled: int | None = None, *, random_state: Any = None
) -> Bunch:
    """Design C: a Poisson outcome whose regressor is a latent probability.

    y ~ Poisson(exp(−0.8 + 2p)) and d ~ Bernoulli(p), with p = sin²(πz) and z uniform on [0, 10].
    d is NaN in all but `n_labelled` rows. The paper fits it with
    `SplineBasis(21, bounds=(0, 10))`, `PoissonRegressor(alpha=0)` and `missing="by_stage"`.

    Parameters
    ----------
    n_samples : int, default=500
        The number of rows.
    n_labelled : int, default=None
        By default the paper's n^α, with α interpolated in log n.
    random_state : int, Generator or RandomState, default=None
        Seeds the sample.

    Returns
    -------
    Bunch
        `X` with columns d and z; `y`; and the true `coef` and `intercept`.
    """
    rng = generator(n_samples, random_state)
    if n_labelled is None:
        sizes, exponents = zip(*_LABELLED_EXPONENTS.items(), strict=True)
        n_labelled = round(n_samples ** np.interp(np.log(n_samples), np.log(sizes), exponents))
    check_integer("n_labelled", n_labelled, 1, n_samples)
    z = rng.uniform(0, 10, size=n_samples)
    p = np.sin(np.pi * z) ** 2
    d = 1.0 * (rng.uniform(size=n_samples) < p)
    d[rng.permutation(n_samples)[n_labelled:]] = np.nan
    y = rng.poisson(np.exp(-0.8 + 2 * p)).astype(float)
    return Bunch(X=pd.DataFrame({"d": d, "z": z}), y=y, coef=np.array([2.0]), intercept=-0.8)


def make_design_d(
    n_samples: int = 500,
    n_series: int | None = None,
    *,
    theta: float = 4.0,
    random_state: Any = None,
) -> Bunch:
    """Design D: AR(1)-GARCH(1,1) Student-t returns, joined by a Clayton copula.

    Each series has ar = 0.4, omega = alpha = 0.05, beta = 0.9 and nu = 6.

    Parameters
    ----------
    n_samples : int, default=500
        The number of rows.
    n_series : int, default=None
        By default the paper's: 2, 3, 5 and 8 from n = 250, 500, 1,000 and 2,000.
    theta : float, default=4.0
        The copula's parameter.
    random_state : int, Generator or RandomState, default=None
        Seeds the sample.

    Returns
    -------
    Bunch
        The returns `X`, `y` of None, and the true `coef`.
    """
    rng = generator(n_samples, random_state)
    if n_series is None:
        n_series = (2, 3, 5, 8)[np.searchsorted([500, 1000, 2000], n_samples, side="right")]
    check_integer("n_series", n_series, 2)
    if not 0 < theta <= 50:
        raise ValueError(f"theta must be positive, and at most 50; got {theta!r}.")
    n = n_samples + _BURN_IN
    nu = 6
    # Marshall and Olkin's construction: exponentials that share a gamma frailty.
    ratio = rng.exponential(size=(n, n_series)) / rng.gamma(1 / theta, size=(n, 1))
    shocks = special.stdtrit(nu, (1 + ratio) ** (-1 / theta)) * np.sqrt((nu - 2) / nu)
    variance = np.ones(n_series)
    for shock in shocks:
        shock *= np.sqrt(variance)
        variance = 0.05 + 0.05 * shock**2 + 0.9 * variance
    returns = signal.lfilter([1], [1, -0.4], shocks, axis=0)[_BURN_IN:]
    X = pd.DataFrame(returns, columns=[f"r{j + 1}" for j in range(n_series)])
    return Bunch(X=X, y=None, coef=np.array([theta]))

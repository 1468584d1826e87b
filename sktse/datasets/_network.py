"""A synthetic friendship network."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, spatial
from sklearn.utils import Bunch

from .._checks import check_integer
from .._dependence import MAX_EFFECT, propagate
from ._paper import generator

_MAX_FRIENDS = 10


def make_school_network(
    n_samples: int = 2735,
    n_schools: int = 16,
    n_covariates: int = 25,
    *,
    peer_effect: float = 0.25,
    signal: float = 1.0,
    random_state: Any = None,
) -> Bunch:
    """Synthetic students with the shape of the paper's Add Health sample, and none of its data.

    Schools differ in size. A student names up to ten friends among those nearest in a latent
    space, so friendships are often mutual and clustered; about one in seven names none. A third
    of the covariates are continuous and the rest binary, and all are alike among friends.
    Outcomes follow `PeerEffects`' model, with school effects and unequal error variances.

    Parameters
    ----------
    n_samples, n_schools, n_covariates : int
        The numbers of students, schools and covariates.
    peer_effect : float, default=0.25
        θ.
    signal : float, default=1.0
        Scales the covariates' effects, and so the instruments' strength.
    random_state : int or Generator, default=None
        The seed.

    Returns
    -------
    Bunch
        `X`, `y`, the sparse `adjacency`, `groups`, the true `coef`, and `fit_params`.
    """
    rng = generator(n_samples, random_state)
    check_integer("n_schools", n_schools, 1, n_samples // 40)
    check_integer("n_covariates", n_covariates, 1)
    if not abs(peer_effect) <= MAX_EFFECT:
        raise ValueError(f"peer_effect must lie within ±{MAX_EFFECT}; got {peer_effect!r}.")
    shares = np.geomspace(1, 12, n_schools)
    sizes = 25 + rng.multinomial(n_samples - 25 * n_schools, shares / shares.sum())
    groups = np.repeat(np.arange(n_schools), sizes)
    position = rng.uniform(-1, 1, (n_samples, 2))
    adjacency = _befriend(np.column_stack([position, 10.0 * groups]), rng)

    angles = np.arange(n_covariates)
    X = 0.6 * position @ [np.cos(angles), np.sin(angles)]
    X += rng.standard_normal(X.shape)
    binary = angles % 3 > 0
    X[:, binary] = X[:, binary] > 0.3
    own = signal * 0.25 * np.cos(1.7 * angles) / np.sqrt(n_covariates) * (1 + binary)
    contextual = 0.5 * own[::-1]

    network = sparse.diags_array(1 / np.maximum(adjacency.sum(axis=1), 1)) @ adjacency
    noise = rng.standard_normal(n_samples) * (0.8 + 0.4 * (X[:, 0] > 0))
    direct = rng.normal(1.5, 0.3, n_schools)[groups] + X @ own + network @ (X @ contextual)
    return Bunch(
        X=pd.DataFrame(X, columns=[f"x{j + 1}" for j in angles]),
        y=propagate(network, peer_effect, direct + noise),
        adjacency=adjacency,
        groups=groups,
        coef=np.r_[peer_effect, own, contextual],
        fit_params={"adjacency": adjacency, "groups": groups},
    )


def _befriend(position: Any, rng: np.random.Generator) -> Any:
    """Each student picks among the 20 nearest, preferring the nearer."""
    n = len(position)
    nearest = spatial.KDTree(position).query(position, k=21)[1][:, 1:]
    order = np.argsort(rng.exponential(size=nearest.shape) * np.arange(1, 21), axis=1)
    counts = np.minimum(rng.negative_binomial(2, 0.37, n), _MAX_FRIENDS)
    friends = np.take_along_axis(nearest, order, axis=1)[np.arange(20) < counts[:, None]]
    return sparse.csr_array((np.ones(len(friends)), friends, np.r_[0, counts.cumsum()]), (n, n))

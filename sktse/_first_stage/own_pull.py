"""How far a row's own noise moves its prediction."""

from dataclasses import dataclass

import numpy as np

from .._numerics.basis import Basis
from .._numerics.covariance import Covariance
from .._numerics.matrix import Array


@dataclass(frozen=True)
class LeastSquaresPull:
    """Each fitted value less its value with the row, or its cluster, left out."""

    basis: Basis
    n_controls: int
    residuals: Array
    covariance: Covariance
    labelled: Array

    def __call__(self, net_of_controls: bool) -> Array:
        basis, clusters = self.basis, self.covariance.clusters

        def inflation(leverage: Array) -> Array:
            # Uncapped, a row of leverage near one would swamp the bias estimate with its noise.
            return 1 / np.maximum(1 - leverage, 0.25)

        parts = [basis, basis.leading(self.n_controls)] if net_of_controls else [basis]
        if clusters is None:
            leverages = [part.leverage()[:, None] for part in parts]
            pulls = [h * inflation(leverages[0]) * self.residuals for h in leverages]
        else:
            held_out = basis.apply_to_clusters(clusters, inflation, self.residuals)
            pulls = [part.apply_to_clusters(clusters, np.asarray, held_out) for part in parts]
        out = np.zeros((len(self.labelled), self.residuals.shape[1]))
        out[self.labelled] = pulls[0] - sum(pulls[1:])
        return out

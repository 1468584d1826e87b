"""The dependence that an estimator's parameters ask for."""

from numbers import Real

import numpy as np

from .._checks import check_choice
from .._numerics import Array
from .clusters import Clusters
from .dependence import Dependence
from .time_series import TimeSeries


def read_dependence(
    cov_type: str, kernel: str, bandwidth: float | None, clusters: tuple[str, Array] | None = None
) -> Dependence:
    """`clusters` is their name for messages, and each row's code."""
    check_choice("cov_type", cov_type, ("HC0", "HC1", "HC2", "HC3", "HAC"))
    check_choice("hac_kernel", kernel, ("quadratic_spectral", "bartlett"))
    if bandwidth is not None and not (isinstance(bandwidth, Real) and 0 < bandwidth < np.inf):
        raise ValueError(f"hac_bandwidth must be None or a positive number; got {bandwidth!r}.")
    if clusters is None:
        if cov_type != "HAC":
            return Dependence(cov_type)
        fixed_b = bandwidth is None and kernel == "quadratic_spectral"
        return TimeSeries(kernel=kernel, bandwidth=bandwidth, fixed_b=fixed_b)
    if cov_type == "HAC":
        raise ValueError("cov_type='HAC' cannot be combined with clusters. Choose one.")
    return Clusters(
        cov_type, name=clusters[0], codes=np.unique(clusters[1], return_inverse=True)[1]
    )

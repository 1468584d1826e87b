"""One replication, reduced to a record of plain values."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from sklearn.base import clone

from .._checks import listing
from .._first_stage import seeded
from .._inference import SimulatedCDF
from .._numerics import Stream, stream
from .._report import METHODS, Results, final_model

# Each estimated CDF is kept as this many equally likely quantiles.
QUANTILES = (np.arange(100) + 0.5) / 100

Record = dict[str, Any]


def replicate(
    design: Callable[..., Any], estimator: Any, level: float, seed: int, number: int
) -> Record:
    data_seed, fit_seed = (
        stream(seed, Stream.REPLICATION, number).integers(2**31 - 1, size=2).tolist()
    )
    data = design(random_state=data_seed)
    if not isinstance(data, Mapping) or not {"X", "coef"} <= set(data):
        raise TypeError("design must return a dict or Bunch with X, y and the true coef.")
    record: Record = {"replication": number, "seed": data_seed, "error": None, "terms": {}}
    model = seeded(clone(estimator), fit_seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model.fit(data["X"], data.get("y"), **data.get("fit_params", {}))
        except Exception as error:
            record["error"] = f"{type(error).__name__}: {error}"
    record["warnings"] = sorted({warning.category.__name__ for warning in caught})
    if record["error"] is None:
        record["terms"] = _measure(final_model(model), data, level)
    return record


def _measure(model: Results, data: Mapping[str, Any], level: float) -> dict[str, Any]:
    estimates, coef = model._estimates, data["coef"]
    names = estimates.names
    truth = dict(coef if isinstance(coef, Mapping) else zip(names, np.ravel(coef), strict=False))
    if estimates.has_intercept and data.get("intercept") is not None:
        truth["intercept"] = data["intercept"]
    if unknown := [name for name in truth if name not in names]:
        raise ValueError(
            f"The design's coef names {listing(unknown)}; the fit has {listing(names)}."
        )

    points = ((1 - level) / 2, (1 + level) / 2, 1 - level, level)
    bounds = {m: np.array([estimates.bound(p, m) for p in points]) for m in METHODS}
    sets, scale = estimates.confidence_sets(level), np.sqrt(estimates.n_rows)
    out = {}
    for name, value in truth.items():
        j = names.index(name)
        quantiles = [
            SimulatedCDF(scale * errors[:, [j]], df[[j]]).quantile(QUANTILES)[:, 0]
            for errors, df in (
                (estimates.errors, estimates.df),
                (estimates.debiased_errors, estimates.draw_df),
            )
        ]
        out[name] = {
            "truth": float(value),
            "n": estimates.n_rows,
            "plug_in": float(estimates.plug_in[j]),
            "debiased": float(estimates.debiased[j]),
            "sd": float(estimates.errors[:, j].std(ddof=1)),
            "bounds": {method: ends[:, j].tolist() for method, ends in bounds.items()},
            "in_set": any(low <= float(value) <= high for low, high in sets[j]),
            "quantiles": {
                method: [float(f"{q:.6g}") for q in values]
                for method, values in zip(("simulated", "debiased"), quantiles, strict=True)
            },
        }
    return out

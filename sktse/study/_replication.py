"""One replication, reduced to a record of plain values."""

import re
import threading
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone

from .._checks import listing
from .._first_stage import seeded
from .._inference import SimulatedCDF
from .._numerics import Stream, stream
from .._report import METHODS, Results, final_model
from .._warnings import collect_warnings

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
    record["data"] = fingerprint(data)
    model = seeded(clone(estimator), fit_seed)
    with collect_warnings() as ours, _other_warnings() as others:
        try:
            model.fit(data["X"], data.get("y"), **data.get("fit_params", {}))
        except Exception as error:
            record["error"] = f"{type(error).__name__}: {error}"
    record["warnings"] = sorted(
        {kind.__name__ for kind in [*map(type, ours), *(w.category for w in others)]}
    )
    if record["error"] is None:
        record["terms"] = _measure(final_model(model), data, level)
    return record


def fingerprint(value: Any, crc: int = 0) -> int:
    """A checksum of a design's output, at a precision that another machine will reproduce."""
    if isinstance(value, Mapping | pd.DataFrame):
        for key, item in value.items():
            crc = fingerprint(item, zlib.crc32(str(key).encode(), crc))
        return crc
    if isinstance(value, list | tuple) and not np.isscalar(next(iter(value), 0)):
        return fingerprint(dict(enumerate(value)), crc)
    if sparse.issparse(value):
        return fingerprint(sparse.find(value), crc)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":  # an arbitrary object's repr holds its address
        return zlib.crc32(re.sub(r"0x\w+", "", str(array.tolist())).encode(), crc)
    with np.errstate(over="ignore"):
        return zlib.crc32(np.nan_to_num(array.astype("<f4"), nan=-1.5).tobytes(), crc)


@contextmanager
def _other_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Other libraries' can be recorded only through the filters, which threads share."""
    if threading.current_thread() is not threading.main_thread():
        yield []
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def _measure(model: Results, data: Mapping[str, Any], level: float) -> dict[str, Any]:
    estimates = model._estimates
    coef = data["coef"]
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
    sets = estimates.confidence_sets(level)
    scale = np.sqrt(estimates.n_rows)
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

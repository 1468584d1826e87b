"""Named functions of the estimates, as a table."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._columns import Named
from .._inference import (
    Combination,
    Estimates,
    FunctionOfEstimates,
    Inferred,
    JointDistribution,
    infer_marginals,
    marginal_of,
    pointwise_level,
)
from .._numerics import Array
from .restrictions import restriction_matrix
from .tables import Frames, estimates_frame


def function_of(
    distribution: JointDistribution, function: Callable[[Any], Any], level: float
) -> FunctionOfEstimates:
    """For a function of a vector like `debiased_coef_`, which has any intercept by name."""
    estimates = distribution.estimates
    count = estimates.n_coefficients
    names = estimates.names[:count]
    intercepts = estimates.names[count:]

    def at(params: Array) -> Any:
        others = dict(zip(intercepts, params[count:], strict=True))
        return function(Named.of(params[:count], names, **others))

    return FunctionOfEstimates(distribution, at, level)


def combinations_frames(
    distribution: JointDistribution, combinations: Mapping[str, Combination]
) -> Frames:
    marginals = [marginal_of(distribution, each) for each in combinations.values()]
    return lambda level: estimates_frame(list(combinations), infer_marginals(marginals, level))


def contrast_frames(
    distribution: JointDistribution, contrasts: Any, level: float, simultaneous: bool
) -> Frames:
    """The table of `Results.contrast` at any level, with the warnings that it has at this one."""
    names: list[str] = []
    slopes: list[Array] = []
    parts: list[Callable[[float], Inferred]] = []
    for name, contrast in _by_name(contrasts).items():
        what = f"The contrast {name!r}"
        if callable(contrast):
            function = function_of(distribution, contrast, level)
            names += _value_names(str(name), function.value)
            slopes += list(function.slopes)
            parts.append(function.infer)
        else:
            weights = _weights(contrast, distribution.estimates, what)
            marginal = marginal_of(distribution, Combination.of(weights, distribution.estimates))
            names.append(str(name))
            slopes.append(weights)
            parts.append(partial(infer_marginals, [marginal]))

    def frame_at(level: float) -> pd.DataFrame:
        found = Inferred(*np.hstack([part(level) for part in parts]))
        if simultaneous:
            covariance = np.array(slopes) @ distribution.covariance @ np.transpose(slopes)
            each = pointwise_level(covariance, level)
            band = Inferred(*np.hstack([part(each) for part in parts]))
            found = found._replace(lower=band.lower, upper=band.upper)
        return estimates_frame(names, found)

    return frame_at


def _by_name(contrasts: Any) -> Mapping[Any, Any]:
    if isinstance(contrasts, pd.DataFrame) and contrasts.index.is_unique:
        contrasts = dict(contrasts.iterrows())
    elif isinstance(contrasts, list | tuple) and all(isinstance(name, str) for name in contrasts):
        contrasts = {name: name for name in contrasts}
    is_named = isinstance(contrasts, Mapping) and not any(map(_is_scalar, contrasts.values()))
    if not (is_named and contrasts):
        raise ValueError(
            "contrasts must be a dict that names each one, such as {'gap': {'a': 1, 'b': -1}, "
            f"'odds': lambda b: np.exp(b['a'])}}; got {contrasts!r}."
        )
    return contrasts


def _is_scalar(contrast: Any) -> bool:
    return np.isscalar(contrast) and not isinstance(contrast, str)


def _weights(contrast: Any, estimates: Estimates, what: str) -> Array:
    weights = restriction_matrix([contrast], estimates.names, estimates.n_coefficients, what)[0]
    if not weights.any():
        raise ValueError(f"{what} gives no coefficient any weight.")
    return weights


def _value_names(name: str, value: Any) -> list[str]:
    """One for each number that a function returns."""
    if isinstance(value, pd.Series):
        return [f"{name}[{label}]" for label in value.index]
    if not np.ndim(value):
        return [name]
    return [f"{name}{list(index)}" for index in np.ndindex(np.shape(value))]

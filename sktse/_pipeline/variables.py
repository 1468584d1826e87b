"""The columns that a second stage's terms are made of, and what the fit's rows say of them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._columns import Table
from .._numerics import Array, is_constant_within
from .predictor import Predictor


def variables(predictor: Predictor, names: list[str]) -> dict[str, pd.Index | None]:
    """By name, with the levels of any category. Columns that a formula made are among them."""
    layout = predictor.layout
    roles = predictor.roles
    generated = [names[j] for j in roles.generated]
    read = predictor.formula.regressors if predictor.formula else {}
    read = dict.fromkeys(generated) | read
    read |= {names[j]: None for j in roles.exogenous if names[j] not in read}
    read |= {k: v for k, v in layout.plug_in._reads().items() if read.get(k) is None}
    for encoder in (layout.generated, layout.exogenous):
        levels = {names[j]: known for j, (known, _) in encoder.levels.items()}
        read |= {n: levels[k] for n in read for k in (n, f"C({n})") if k in levels}
    selectors = generated if layout.plug_in._declaration.selects else []
    return {name: levels for name, levels in read.items() if name not in selectors}


def with_variables(predictor: Predictor, table: Table, dropped: list[str]) -> Predictor:
    """From the second stage's rows. Others, such as a grid of values, could not tell."""
    roles = predictor.roles
    indicators = []
    unidentified = []
    places = {name: j for j, name in enumerate(table.names)}
    for name, levels in variables(predictor, table.names).items():
        j = places[name]
        is_number = levels is None and table.kind(j) == "number"
        if is_number and is_indicator(table.values(j)):
            indicators.append(name)
        lost = (f"{name}[", f"C({name})[", *[f"{name}_"] * (not is_number))
        if any(own == name or own.startswith(lost) for own in dropped):
            unidentified.append(name)
        elif j not in roles.exogenous + roles.generated and roles.absorb:
            values = table.values(j) if is_number else table.categories(j)[0]
            if any(is_constant_within(values, table.categories(k)[0]) for k in roles.absorb):
                unidentified.append(name)
    return replace(predictor, indicators=indicators, unidentified=unidentified)


def is_indicator(values: Array) -> bool:
    def is_binary(part: Array) -> bool:
        return bool(((part == 0) | (part == 1) | np.isnan(part)).all())

    return is_binary(values[:64]) and is_binary(values) and not np.isnan(values).all()

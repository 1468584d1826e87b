"""The declaration of a user's own plug-in, and its check on the fit's rows."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import check_choice, describe
from .._columns import Sample
from .._first_stage import check_row_wise
from .._numerics import Array
from .calling import Returned, call_for_columns, call_plug_in
from .declaration import KINDS, Declaration, Outline, Trace
from .symbols import Symbol

if TYPE_CHECKING:
    from .plug_in import PlugIn, Values

_ROUNDING = 1e-6
_FEW_ROWS = 3
_MAX_LEVELS = 200
# Multiples of a column's size. The far ones take every prediction and residual across zero.
_MOVES = (0.03, -0.04, 17.0, -23.0)
_MEANINGS = {
    "prediction": "its columns must be the predictions, under their names, with nothing else",
    "residual": (
        "its columns must be the observed ones, under their names, and each one's observed less "
        "predicted value, with nothing else"
    ),
    "offset": "its offset must be the predictions' sum, with no weights and no column that moves",
    "weights": "its weights alone may move with the predictions",
    "linear": "its columns and offset must be linear in the predictions, and no weight may move",
}


def declare(plug_in: PlugIn, sample: Sample, wants_root: bool) -> Declaration:
    """Its kind is the one that it states, or else the one that its arithmetic proves.

    Only a linear plug-in has a root, so a user who asks for one states that much.
    """
    names = sample.generated_names
    observed = _observed(plug_in, sample)
    predicted = _mean_predictions(sample)
    few = _rows_of_each_level(observed)
    few_observed = _take(observed, few)
    few_predicted = {name: np.tile(values[few], 2) for name, values in predicted.items()}
    outline = _outline(plug_in, few_predicted, few_observed)
    one_row = np.zeros(_FEW_ROWS, dtype=int)
    with np.errstate(all="ignore"):
        alone = call_plug_in(plug_in, _take(predicted, one_row), _take(observed, one_row))
    has_fixed_names = set(alone.columns) == {*outline.varying, *outline.fixed}
    possible = outline.possible_kinds(names)
    trace = _trace(plug_in, outline, names)

    def of_kind(kind: str, is_claimed: bool = False) -> Declaration:
        return Declaration(
            kind=kind,
            varying=outline.varying,
            fixed=outline.fixed,
            has_offset=outline.offset is not None,
            is_users=True,
            is_claimed=is_claimed,
            level_rows=None if has_fixed_names else few_observed,
        )

    def holds(kind: str) -> bool:
        return _holds(plug_in, of_kind(kind), predicted, observed)

    if "weights" in possible:  # which its outline alone shows
        proved = "weights"
    elif trace is not None:
        proved = trace.proved_kind(outline)
        # A symbol cannot see a write to a view of it.
        proved = proved if proved == "general" or holds(proved) else "general"
    elif "prediction" in possible and _returns_its_input(plug_in, few_predicted, few_observed):
        proved = "prediction"
    else:
        proved = "general"

    if (stated := plug_in.acts_as) is not None:
        check_choice("acts_as", stated, KINDS)
        if stated not in possible:
            raise _false_claim(plug_in, stated)
        return of_kind(stated, is_claimed=stated not in (proved, "general"))
    if wants_root and trace is None and proved == "general":
        for kind in possible:
            if of_kind(kind).is_linear and holds(kind):
                return of_kind(kind, is_claimed=True)
    return of_kind(proved)


def check_declaration(
    plug_in: PlugIn, declaration: Declaration, sample: Sample, prediction: Array
) -> None:
    """Refuse methods that read other rows or draws, and a kind that the fit's rows deny."""
    observed = _observed(plug_in, sample)
    columns = prediction[sample.second].T[:, :, None]
    predicted = dict(zip(sample.generated_names, columns, strict=True))
    # A second draw between the first and its mean is in any range that the first must keep to.
    draws = {name: np.hstack([p, (p + p.mean()) / 2]) for name, p in predicted.items()}

    def values_at(rows: Array, chosen: slice) -> Array:
        some_draws = {name: values[rows, chosen] for name, values in draws.items()}
        columns, *others = _returned(plug_in, declaration, some_draws, _take(observed, rows))
        outputs = [columns[name] for name in sorted(columns)]
        outputs += [values for values in others if values is not None]
        return np.stack(np.broadcast_arrays(*outputs), axis=2)

    check_row_wise(
        values_at,
        int(sample.second.sum()),
        source=f"The plug-in {describe(plug_in)}",
        advice=(
            "Compute what it needs of other rows beforehand, and list it in extra_columns. If it "
            "makes a column for each level, list the levels yourself."
        ),
    )
    if declaration.is_claimed and not _holds(plug_in, declaration, predicted, observed):
        raise _false_claim(plug_in, declaration.kind)


def _observed(plug_in: PlugIn, sample: Sample) -> dict[str, Array]:
    """In the second stage's rows."""
    extra = [sample.table.values(j) for j in sample.roles.plug_in]
    names = [*sample.generated_names, *plug_in.extra_columns]
    columns = zip(names, [*sample.generated.T, *extra], strict=True)
    return {name: values[sample.second, None] for name, values in columns}


def _mean_predictions(sample: Sample) -> dict[str, Array]:
    """Each generated column's mean, as the first stage is not fitted yet.

    One that is never observed gets a half, at which logs and probabilities are defined.
    """
    shape = (int(sample.second.sum()), 1)
    predicted = {}
    for name, values in zip(sample.generated_names, sample.generated.T, strict=True):
        seen = values[~np.isnan(values)]
        predicted[name] = np.full(shape, seen.mean() if len(seen) else 0.5)
    return predicted


def _copies(values: Values) -> dict[str, Array]:
    return {name: column.copy() for name, column in values.items()}


def _take(values: Values, rows: Array) -> dict[str, Array]:
    return {name: column[rows] for name, column in values.items()}


def _rows_of_each_level(observed: Values) -> Array:
    """The first few rows, and one for each value of any column that has few values."""
    columns = [pd.Series(values[:, 0]) for values in observed.values()]
    chosen = [np.arange(min(_FEW_ROWS, len(columns[0])))]
    for column in columns:
        if column[: 2 * _MAX_LEVELS].nunique() <= _MAX_LEVELS:  # which spares a pass over most
            firsts = np.flatnonzero(~column.duplicated())
            chosen += [firsts] if len(firsts) <= _MAX_LEVELS else []
    return np.unique(np.concatenate(chosen))


def _returned(
    plug_in: PlugIn, declaration: Declaration, predicted: Values, observed: Values
) -> Returned:
    names = [*declaration.varying, *declaration.fixed]
    with np.errstate(all="ignore"):
        return call_for_columns(plug_in, (predicted, observed), names, declaration.level_rows)


def _outline(plug_in: PlugIn, predicted: Values, observed: Values) -> Outline:
    """From the names and shapes of what it returns for two draws. No value is looked at."""
    n_rows = len(next(iter(predicted.values())))

    def moves(values: Any) -> bool:
        if np.shape(values) not in ((n_rows, 1), (n_rows, 2), (1, 1)):
            raise _wrong_shape(plug_in)
        return np.shape(values)[1] == 2

    with np.errstate(all="ignore"):
        columns, offset, weights = call_plug_in(plug_in, predicted, observed)
    varying = [name for name, values in columns.items() if moves(values)]
    outline = Outline(
        varying=varying,
        fixed=[name for name in columns if name not in varying],
        offset=None if offset is None else moves(offset),
        weights=None if weights is None else moves(weights),
        stand_for=list(map(plug_in._stands_for, varying)),
    )
    if not (outline.varying or outline.offset or outline.weights):
        raise _wrong_shape(plug_in)
    return outline


def _trace(plug_in: PlugIn, outline: Outline, names: list[str]) -> Trace | None:
    """None if its code needs values, or does what a symbol cannot follow."""

    def inputs() -> tuple[Any, Any]:
        predicted = {name: Symbol.predicted(name) for name in names}
        observed = {name: Symbol.observed(name) for name in [*names, *plug_in.extra_columns]}
        return predicted, observed

    predicted, observed = inputs()
    with suppress(Exception):  # a fault of its own has been raised already, on real rows
        columns = plug_in.columns(dict(predicted), dict(observed))
        symbols = {name: Symbol.of(columns[name]) for name in outline.varying + outline.fixed}
        offset = plug_in.offset(dict(predicted), dict(observed)) if outline.offset else 0
        pairs = zip((predicted, observed), inputs(), strict=True)
        if all(used[name].equals(new[name]) for used, new in pairs for name in new):  # unchanged
            return Trace(predicted, observed, symbols, Symbol.of(offset))
    return None


def _returns_its_input(plug_in: PlugIn, predicted: Values, observed: Values) -> bool:
    """Whether its columns are the very arrays of predictions, which it has not written to."""
    predicted = _copies(predicted)
    for values in predicted.values():
        values.flags.writeable = False
    with suppress(ValueError):
        columns = plug_in.columns(dict(predicted), _copies(observed))
        return list(map(id, columns.values())) == list(map(id, predicted.values()))
    return False


def _holds(plug_in: PlugIn, declaration: Declaration, predicted: Values, observed: Values) -> bool:
    """Whether it is of its kind in these rows, at the predictions and to either side of them."""
    m = len(predicted)
    mixes = np.outer(np.cos(np.arange(m)), _MOVES)
    moves = np.hstack([np.zeros((m, 1)), np.eye(m), mixes])
    draws = {}
    for (name, values), move in zip(predicted.items(), moves, strict=True):
        size = np.abs(values).max() + np.abs(np.nan_to_num(observed[name])).max()
        draws[name] = values + (size or 1.0) * move
    columns, offset, _ = _returned(plug_in, declaration, draws, observed)
    found = [columns[name] for name in declaration.varying]
    if declaration.kind == "prediction":
        expected = list(draws.values())
    elif declaration.kind == "residual":
        found += [columns[name] for name in draws]
        expected = [observed[name] - values for name, values in draws.items()]
        expected += [observed[name] for name in draws]
    elif declaration.kind == "offset" and offset is not None:
        found = [offset]
        expected = [np.sum(list(draws.values()), axis=0)]
    else:
        found += [offset] if offset is not None and offset.shape[1] > 1 else []
        expected = [v[:, :1] + (v[:, 1 : m + 1] - v[:, :1]) @ moves for v in found]
    return all(
        np.abs(values - wanted).max() <= _ROUNDING * np.abs(wanted).max() < np.inf
        for values, wanted in zip(found, expected, strict=True)
    )


def _wrong_shape(plug_in: PlugIn) -> ValueError:
    return ValueError(
        f"{describe(plug_in)} must return arrays of shape (n_rows, n_draws) or (n_rows, 1), at "
        "least one of them made from `predicted`."
    )


def _false_claim(plug_in: PlugIn, kind: str) -> ValueError:
    return ValueError(
        f"{describe(plug_in)} is not what acts_as={kind!r} says: {_MEANINGS[kind]}. Correct its "
        "methods, or set acts_as = 'general'."
    )

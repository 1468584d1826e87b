"""Which column of X plays which part."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np

from .._storage import record
from .table import Table

# How a role names columns of X: by name or position, one or several.
Columns = str | int | Iterable[str | int] | None
# These make no regressor of their own, so their columns may play another part too.
_SHARED_ROLES = ("clusters", "plug_in", "sample_weight", "estimates", "stderr", "offset")
_CROSSED = ("absorb", "clusters", "effects")  # these take "a^b", for the cells of two columns
_MAX_WAYS = 4
_UNSORTED = ("generated", "plug_in", "estimates", "stderr")


@record("roles")
@dataclass(frozen=True)
class Roles:
    """Positions in X. The stages' own regressors are in X's order."""

    generated: list[int]
    instruments: list[int] = field(default_factory=list)
    controls: list[int] = field(default_factory=list)
    second_stage_only: list[int] = field(default_factory=list)
    absorb: list[int] = field(default_factory=list)
    clusters: list[int] = field(default_factory=list)
    plug_in: list[int] = field(default_factory=list)
    sample_weight: list[int] = field(default_factory=list)
    estimates: list[int] = field(default_factory=list)  # generated columns that need no predicting
    stderr: list[int] = field(default_factory=list)  # of each of those
    offset: list[int] = field(default_factory=list)  # terms whose coefficient is 1

    @property
    def predictors(self) -> list[int]:
        return sorted(self.instruments + self.controls + self.absorb)

    @property
    def first_stage(self) -> list[int]:
        return sorted({*self.predictors, *self.estimates, *self.stderr})

    @property
    def exogenous(self) -> list[int]:
        """The second stage's own columns."""
        return sorted(self.controls + self.second_stage_only)

    def within(self, columns: list[int]) -> Self:
        """The roles in a table of just these columns."""
        place = {column: j for j, column in enumerate(columns)}
        return type(self)(*([place[j] for j in role if j in place] for role in vars(self).values()))


def resolve_roles(table: Table, requested: Mapping[str, Columns]) -> tuple[Table, Roles]:
    """Turn the estimator's column parameters into positions, and assign the columns left over.

    `generated` is left out only where the first stage gives parameters. The table that is returned
    ends with any levels of the index that were named.
    """
    width = len(table.names)
    table, found = find_columns(table, requested)
    names = table.names
    if not found.setdefault("generated", []) and "generated" in requested:
        raise ValueError("generated must name at least one column of X.")
    if len(names) < 2 and "generated" in requested:
        raise ValueError("X has 1 feature(s), but needs the generated column and another.")
    if len(found.get("clusters", ())) > _MAX_WAYS:
        raise ValueError(f"clusters may name at most {_MAX_WAYS} columns of X.")

    owner: dict[int, str] = {}
    for role, positions in found.items():
        for j in () if role in _SHARED_ROLES else positions:
            if j in owner:
                where = f"twice in {role}" if owner[j] == role else f"in both {owner[j]} and {role}"
                hint = " (generated defaults to the first column)" * (owner[j] == "generated")
                raise ValueError(
                    f"Column {names[j]!r} is {where}{hint}. Give each column one role; "
                    "controls already enter both stages."
                )
            owner[j] = role
    for role in ("instruments", "controls"):
        if requested.get(role) is None:
            found[role] = unassigned(table, width, found)
            break
    return table, Roles(
        **{role: p if role in _UNSORTED else sorted(p) for role, p in found.items()}
    )


def unassigned(table: Table, width: int, found: Mapping[str, list[int]]) -> list[int]:
    """Of X's `width` columns, those that have no role, and are not part of a role's "a^b"."""
    crossed = {part for name in table.names[width:] for part in name.split("^")}
    named = {j for positions in found.values() for j in positions}
    return [j for j in range(width) if j not in named and table.names[j] not in crossed]


def find_columns(
    table: Table, requested: Mapping[str, Columns], aliases: Mapping[str, str] | None = None
) -> tuple[Table, dict[str, list[int]]]:
    """Each role's positions. `aliases` give the parameter that a role comes from, for messages."""
    keys = {role: _as_list(role, value, table) for role, value in requested.items()}
    named = {key for group in keys.values() for key in group}
    levels = [n for n in getattr(table.index, "names", ()) if isinstance(n, str) and n in named]
    levels += filter(table.can_cross, (str(key) for role in _CROSSED for key in keys.get(role, ())))
    names = [*table.names, *(name for name in dict.fromkeys(levels) if name not in table.names)]
    by_label = _integers_are_labels(table, [key for group in keys.values() for key in group])
    locate = partial(_locate, table, {name: j for j, name in enumerate(names)})
    found = {
        role: [locate((aliases or {}).get(role, role), key, by_label) for key in group]
        for role, group in keys.items()
    }
    return table.with_names(names) if len(names) > len(table.names) else table, found


def _as_list(role: str, value: Columns, table: Table) -> list[str | int]:
    if value is None:
        return []
    keys = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    is_data = len(keys) == table.n_rows and (role == "clusters" or len(keys) > len(table.names))
    for key in keys:
        if (
            is_data
            or isinstance(key, bool | np.bool_)
            or not isinstance(key, str | int | np.integer)
        ):
            raise ValueError(
                f"{role} takes names or positions of columns of X; got "
                f"{'a value for each row' if is_data else repr(key)}. Put the data in X, and give "
                "the column's name here."
            )
    return keys


def _integers_are_labels(table: Table, keys: list[Any]) -> bool:
    integers = [int(key) for key in keys if not isinstance(key, str)]
    labels = table.labels or []
    if not integers or not set(integers) <= set(labels):
        return False
    if not all(0 <= key < len(labels) for key in integers):
        return True
    for key in integers:
        if labels[key] != key:
            raise ValueError(
                f"Column {key} is ambiguous: X has a column named {key}, and another at position "
                f"{key}. Pass the name as a string, {str(key)!r}, or pass X.to_numpy()."
            )
    return False


def _locate(table: Table, lookup: dict[str, int], role: str, key: Any, by_label: bool) -> int:
    width = len(table.names)
    if not isinstance(key, str) and not by_label:
        if not -width <= key < width:
            raise ValueError(
                f"{role} names position {key}, but X has {width} feature(s). Positions start at 0."
            )
        return int(key) % width
    if table.labels is None:
        raise ValueError(
            f"{role} names the column {key!r}, but X has no column names. Pass a data frame, or "
            "use positions. In a Pipeline, keep the names with "
            "pipeline.set_output(transform='pandas')."
        )
    if str(key) in lookup:
        return lookup[str(key)]
    prefixed = [name for name in table.names if name.endswith(f"__{key}")]
    folded = {name.strip().lower(): name for name in table.names}
    near = prefixed or [folded[n] for n in difflib.get_close_matches(key.lower(), folded, n=1)]
    hint = f"Did you mean {near[0]!r}?" if near else "Check it against X.columns."
    raise ValueError(f"{role} names the column {key!r}, which is not in X. {hint}")

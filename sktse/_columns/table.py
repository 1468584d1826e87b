"""A read-only view of X, whatever container it came in."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from scipy import sparse

from .._numerics import Array
from .coding import Coding
from .containers import as_container, as_series, split_by_density, take_rows
from .labels import Labels, level_key
from .parsing import as_floats, classify, is_category_dtype, is_number_dtype, refuse_column


@dataclass(frozen=True)
class Table:
    """Some rows and columns of X. Selecting them copies nothing, and only they are ever judged."""

    source: Any
    names: list[str]
    index: pd.Index | None  # the source's, if it has one of its own
    blanks_are_missing: bool
    _positions: list[int]  # in the source
    _is_plain: Array  # by position: has a numeric dtype, and no fault
    _faults: dict[str, str]  # by name: why the column cannot be read
    _rows: Array | None = None
    _cache: dict[Any, Any] = field(default_factory=dict)  # of whole columns, shared by all views
    _has_formula: bool = False
    codings: Mapping[str, Coding] = field(default_factory=dict)  # by name, if not as indicators
    _origins: Mapping[str, int] = field(default_factory=dict)  # the position behind a recoding
    _rows_in_x: Array | None = None  # of the source's rows, if it was `rebuilt` from some of X's
    _reported: set[str] = field(default_factory=set)  # columns whose labels have been checked

    @classmethod
    def of(cls, X: Any, blanks_are_missing: bool = False) -> Self:
        source = as_container(X)
        index = None
        width = source.shape[1]
        faults = {}
        if isinstance(source, pd.DataFrame):
            names = [str(label) for label in source.columns.tolist()]
            dtypes = source.dtypes.tolist()
            for name in (name for name, count in Counter(names).items() if count > 1):
                faults[name] = f"X has duplicate columns named {name!r}. Rename or drop the copies."
            numeric = {dtype: is_number_dtype(dtype) for dtype in set(dtypes)}
            plain = [numeric[d] and n not in faults for n, d in zip(names, dtypes, strict=True)]
            if source is X or not isinstance(source.index, pd.RangeIndex):
                index = source.index
        else:
            names = [f"x{j}" for j in range(width)]
            plain = [is_number_dtype(source.dtype)] * width
        return cls(
            source,
            names,
            index,
            blanks_are_missing,
            _positions=list(range(width)),
            _is_plain=np.array([*plain, False]),
            _faults=faults,
        )

    def beside(self, values: Any, name: str) -> Self:
        """A table of one column, such as y, which must line up with this one."""
        if values is None:
            raise ValueError(
                f"The estimator requires {name} to be passed, but the target y is None."
            )
        column = as_series(values, name)
        index = self.index
        if len(column) != self.n_rows:
            raise ValueError(
                f"X and {name} have inconsistent numbers of samples: {self.n_rows} and "
                f"{len(column)}."
            )
        indexed = index is not None and isinstance(values, pd.Series | pd.DataFrame)
        if indexed and not column.index.equals(index) and cast(Any, index).isin(column.index).all():
            raise ValueError(
                f"{name} has the same index as X, in another order, so its rows may not line up. "
                f"Pass {name}.loc[X.index] to match by index, or {name}.to_numpy() by position."
            )
        return replace(self.of(column.to_frame(name), self.blanks_are_missing), index=index)

    def with_names(self, names: list[str]) -> Self:
        """These columns, levels of the index, or cells "a^b". An absent one is an error if read."""
        levels = {} if self.index is None else {str(n): j for j, n in enumerate(self.index.names)}
        wanted = [name for name in names if name in levels and name not in self.names]
        added = {n: cast(Any, self.index).get_level_values(levels[n]).array for n in wanted}
        crossed = [name for name in names if name not in self.names and self.can_cross(name)]
        whole = replace(self, _rows=None)
        added |= {name: whole.with_names(name.split("^"))._cells() for name in crossed}
        table = self.of(self.source.assign(**added), self.blanks_are_missing) if added else self
        place = dict(zip(table.names, table._positions, strict=True))
        absent = {
            n: f"X has no column {n!r}, which fit used. Add it." for n in names if n not in place
        }
        positions = [place.get(name, -1) for name in names]
        return replace(
            table,
            names=names,
            _positions=positions,
            _faults=table._faults | absent,
            _has_formula=self._has_formula,
            codings=self.codings,
            _origins=self._origins,
            _rows=self._rows,
            _rows_in_x=self._rows_in_x,
            _reported=self._reported,
        )

    def rebuilt(self, frame: pd.DataFrame) -> Self:
        """A table of other columns for these same rows, which keep their `source_rows`."""
        table = self.of(frame, self.blanks_are_missing)
        return replace(table, _rows_in_x=self.source_rows, _reported=self._reported)

    def alone(self, column: int, name: str) -> Self:
        """One column, under the name that messages are to give it."""
        self._position(column)
        return replace(self.select([column]), names=[name], _faults={})

    def without_reports(self) -> Self:
        """For a part of some data whose doubtful labels have been reported as a whole."""
        return replace(self, _reported=set(self.names))

    def has(self, name: str) -> bool:
        return self._positions[self.names.index(name)] >= 0

    def with_formula_names(self) -> Self:
        return replace(self, _has_formula=True)

    def with_codings(self, codings: Mapping[str, Coding], origins: Mapping[str, str]) -> Self:
        """With categories' own codings, and for a category made of one column, that column."""
        positions = {name: self._positions[self.names.index(origins[name])] for name in origins}
        return replace(
            self, codings={**self.codings, **codings}, _origins={**self._origins, **positions}
        )

    def source_order(self, columns: Sequence[int]) -> list[int]:
        """These columns in X's order, then derived ones. `C(g)` stands where g does."""
        return sorted(columns, key=lambda j: self._origins.get(self.names[j], self._positions[j]))

    def level_names(self, column: int, levels: pd.Index, skip: int) -> list[str]:
        """Of its indicators. Under a formula they are formulaic's, as other packages' are."""
        name = self.names[column]
        if not self._has_formula:
            return [f"{name}_{level}" for level in levels[skip:]]
        mark = "T." * (skip and name not in self.codings)
        return [f"{name}[{mark}{level}]" for level in levels[skip:]]

    def can_cross(self, name: str) -> bool:
        known = {*self.names, *map(str, getattr(self.index, "names", ()))}
        return self.labels is not None and "^" in name and set(name.split("^")) <= known

    def _cells(self) -> pd.Categorical:
        """Each row's combination of labels. It is missing where any is."""
        each = [self.categories(j) for j in range(len(self.names))]
        known = np.all([codes >= 0 for codes, _ in each], axis=0)
        keys = np.zeros(self.n_rows, dtype=int)
        for codes, levels in each:
            keys[known] = pd.factorize((keys * len(levels) + codes)[known], sort=True)[0]
        rows = np.zeros(keys.max() + 1, dtype=int)
        rows[keys[known]] = np.flatnonzero(known)
        parts = [map(level_key, levels[codes[rows]]) for codes, levels in each]
        labels = [
            "^".join(str(part).replace("^", "^^") for part in cell)
            for cell in zip(*parts, strict=True)
        ]
        return pd.Categorical.from_codes(np.where(known, keys, -1), labels)

    def with_columns(self, added: Mapping[str, Any]) -> Self:
        """With columns made from its own, in place of any columns of those names."""
        if not added:
            return self
        source = self.source
        width = self.source.shape[1]
        frame = pd.DataFrame(source.toarray() if sparse.issparse(source) else source)
        wider = pd.concat([frame, pd.DataFrame(added, frame.index)], axis=1)
        new = {name: width + j for j, name in enumerate(added)}
        plain = [is_number_dtype(values.dtype) for values in added.values()]
        kept = zip(self.names, self._positions, strict=True)
        place = [(name, new.pop(name, position)) for name, position in kept] + [*new.items()]
        return replace(
            self,
            source=wider,
            names=[name for name, _ in place],
            _cache={},
            _positions=[position for _, position in place],
            _is_plain=np.r_[self._is_plain[:-1], plain, False],
            _faults={name: fault for name, fault in self._faults.items() if name not in added},
        )

    @property
    def n_rows(self) -> int:
        return self.source.shape[0] if self._rows is None else len(self._rows)

    @property
    def source_rows(self) -> Array:
        """Each row's position in the user's X, shape (n_rows,)."""
        if self._rows_in_x is None:
            return self._subset_positions()
        return self._subset(self._rows_in_x)

    @property
    def row_labels(self) -> pd.Index | None:
        """These rows' part of the index, if there is one."""
        return None if self.index is None else self.index[self._subset_positions()]

    @property
    def labels(self) -> list[Any] | None:
        """The source's own column labels, if it has any."""
        return self.source.columns.tolist() if isinstance(self.source, pd.DataFrame) else None

    def select(self, columns: Sequence[int]) -> Self:
        names = [self.names[j] for j in columns]
        positions = [self._positions[j] for j in columns]
        return replace(self, names=names, _positions=positions)

    def take(self, mask: Array) -> Self:
        if mask.all():
            return self
        return replace(self, _rows=np.flatnonzero(mask) if self._rows is None else self._rows[mask])

    def where(self, mask: Array) -> str:
        """The first row of a mask, for a message."""
        if self.index is None:
            return f"row {self.source_rows[mask][0]}"
        return f"row {self.index[self._subset_positions()[mask][:1]].tolist()[0]!r}"

    def raw(self, spellings: Mapping[str, pd.Index] | None = None) -> Any:
        """A copy of the cells as the user gave them, but with these columns' labels so spelt."""
        positions = [self._position(j) for j in range(len(self.names))]
        if not isinstance(self.source, pd.DataFrame):
            out = self._subset(self.source[:, positions])
        else:
            out = self._subset(self.source.iloc[:, positions]).copy()
        for j in np.flatnonzero(~self._is_plain[positions]).tolist():
            if (values := self._respelt(j, (spellings or {}).get(self.names[j]))) is None:
                continue
            if not isinstance(out, pd.DataFrame):
                out[:, j] = values
            else:
                is_category = is_category_dtype(out.dtypes.iloc[j])
                out.isetitem(
                    j,
                    pd.Series(
                        values, out.index, "category" if is_category else None
                    ).infer_objects(),
                )
        return out

    def shared(self, columns: list[int], levels: list[pd.Index], make: Callable[[], Any]) -> Any:
        """What `make` gives, unless it was last made for the same rows, columns and levels."""
        key = ("shared", *map(self._position, columns))
        rows, known, value = self._cache.get(key, (False, [], None))
        same = rows is self._rows or np.array_equal(rows, cast(Array, self._rows))
        if not (same and all(a is b or a.equals(b) for a, b in zip(known, levels, strict=True))):
            self._cache[key] = self._rows, levels, (value := make())
        return value

    def positions(self, column: int, known: pd.Index) -> Array:
        """Each row's place among `known` levels, or -1 if it is missing or new."""
        codes, levels = self.categories(column)
        if known is levels:
            return codes
        labels = cast(Labels, self._labels(column))
        return labels.positions(known)[self._subset(labels.written)]

    def _respelt(self, column: int, known: pd.Index | None) -> Array | None:
        """None if the cells are right as they are."""
        if self.kind(column) == "number":  # stored as objects, for the sake of some other row
            return self.values(column)
        if known is None or (labels := self._labels(column)) is None:
            return None
        places = labels.positions(known)[:-1]
        spelt = np.where(places >= 0, known[places], labels.spellings)
        spelt[labels.level_of[:-1] < 0] = np.nan
        return (
            None
            if (spelt == labels.spellings).all()
            else np.r_[spelt, np.nan][self._subset(labels.written)]
        )

    def kind(self, column: int) -> str:
        """As `classify` finds the values in these rows."""
        if self._is_plain[self._positions[column]]:
            return "number"
        values = self._series(column)
        if is_category_dtype(values.dtype):
            return "category"
        if self._labels(column) is None:
            return "other"
        return classify(pd.Series(self._levels_in_use(column), dtype=object))

    def is_ordered(self, column: int) -> bool:
        """Whether it is a category whose levels rank."""
        return bool(getattr(self._series(column).dtype, "ordered", False))

    def refuse(self, column: int) -> Exception:
        """Text that makes numbers text is quoted even from a dropped row, as it spoils the fix."""
        kind = self.kind(column)
        values = self._series(column).astype(object)
        values = values.set_axis(range(len(values)) if self.index is None else self.index)
        return refuse_column(
            self.names[column], kind, values if "text" in kind else self._subset(values)
        )

    def categories(self, column: int) -> tuple[Array, pd.Index]:
        """Codes, with -1 where missing, and the levels of the whole source."""
        if (labels := self._labels(column)) is None:
            raise self.refuse(column)
        return self._subset(labels.codes), labels.levels

    def levels(self, column: int) -> pd.Index:
        """Those in these rows, for a fit to use as labels. Doubtful ones are reported, once."""
        self.categories(column)
        if self.names[column] not in self._reported:
            self._reported.add(self.names[column])
            labels = cast(Labels, self._labels(column))
            labels.report(self.names[column], self._subset(labels.written))
        return self._levels_in_use(column)

    def spellings(self, column: int) -> pd.Index:
        """The distinct labels in these rows, as they were written."""
        self.categories(column)
        labels = cast(Labels, self._labels(column))
        return labels.spellings[labels.in_use(self._subset(labels.written))]

    def numbers(self, columns: Sequence[int]) -> Iterator[Any]:
        """Numeric columns as float64 blocks, which are views of X where they can be."""
        positions = np.array(self._positions, dtype=int)[list(columns)]
        plain = self._is_plain[positions]
        breaks = (np.diff(positions) != 1) | ~plain[1:] | ~plain[:-1]
        for run in np.split(np.arange(len(positions)), np.flatnonzero(breaks) + 1):
            if len(run) and plain[run[0]]:
                yield from map(self._subset, self._blocks(*(positions[run[[0, -1]]] + [0, 1])))
            elif len(run):
                yield self._parsed(columns[run[0]])[:, None]

    def values(self, column: int) -> Array:
        """One numeric column."""
        (block,) = self.numbers([column])
        return (block.toarray() if sparse.issparse(block) else block)[:, 0]

    def missing(self, columns: Sequence[int]) -> dict[int, Array]:
        """A mask of the missing rows for each column that has any."""
        found = {}
        for j in self._suspects(columns):
            if self._is_plain[self._positions[j]]:
                found[j] = np.isnan(self.values(j))
            elif (labels := self._labels(j)) is None:
                found[j] = self._subset(self._series(j).isna().to_numpy())
            else:
                found[j] = self._subset(labels.codes) < 0
        return {j: mask for j, mask in found.items() if mask.any()}

    def gaps(self, column: int = 0) -> Array:
        return self.missing([column]).get(column, np.zeros(self.n_rows, dtype=bool))

    def check_finite(self, columns: Sequence[int]) -> None:
        for j in self._suspects(columns):
            if self.kind(j) == "number" and (infinite := np.isinf(self.values(j))).any():
                raise ValueError(
                    f"{'y' if self.names == ['y'] else f'Column {self.names[j]!r}'} contains "
                    f"infinity in {self.where(infinite)} (the log of zero or less, perhaps). Fix "
                    "such values, or leave their rows out."
                )

    def _suspects(self, columns: Sequence[int]) -> list[int]:
        """The columns that are not known to hold finite numbers in every row of the source."""
        if (finite := self._cache.get("finite")) is None:
            dtypes = getattr(self.source, "dtypes", None)
            dtypes = (
                [self.source.dtype] * self.source.shape[1] if dtypes is None else dtypes.tolist()
            )
            whole_numbers = [isinstance(d, np.dtype) and d.kind in "biu" for d in dtypes]
            known = np.where([*whole_numbers, False], 1.0, np.nan)
            finite = self._cache["finite"] = np.where(self._is_plain, known, 0.0)
        positions = np.array(self._positions, dtype=int)[list(columns)]
        new = [columns[j] for j in np.flatnonzero(np.isnan(finite[positions])).tolist()]
        with np.errstate(invalid="ignore", over="ignore"):
            whole = replace(self, _rows=None)
            sums = [np.ones(whole.n_rows) @ block for block in whole.numbers(new)]
        finite[[self._positions[j] for j in new]] = np.isfinite(np.concatenate([[], *sums]))
        return [columns[j] for j in np.flatnonzero(finite[positions] == 0).tolist()]

    def _parsed(self, column: int) -> Array:
        """Numbers that are stored as objects, or as a category's levels."""
        (codes, levels) = self.categories(column)
        in_use = self._levels_in_use(column)
        if classify(pd.Series(in_use, dtype=object)) != "number":
            raise self.refuse(column)
        used = np.unique(codes[codes >= 0])
        values = np.full(len(levels) + 1, np.nan)
        values[used] = in_use.to_numpy(dtype=float)
        return values[codes]

    def _levels_in_use(self, column: int) -> pd.Index:
        codes, levels = self.categories(column)
        if self._rows is None:  # every level of a whole column is in use
            return levels
        return levels[np.bincount(codes + 1, minlength=len(levels) + 1)[1:] > 0]

    def _labels(self, column: int) -> Labels | None:
        """None if the values cannot be compared, as lists cannot."""
        if (key := ("labels", self._position(column))) not in self._cache:
            try:
                self._cache[key] = Labels.of(self._series(column), self.blanks_are_missing)
            except (TypeError, NotImplementedError):
                self._cache[key] = None
        return self._cache[key]

    def _position(self, column: int) -> int:
        if self.names[column] in self._faults:
            raise ValueError(self._faults[self.names[column]])
        return self._positions[column]

    def _subset(self, values: Any) -> Any:
        return values if self._rows is None else take_rows(values, self._rows)

    def _subset_positions(self) -> Array:
        return self._subset(np.arange(self.source.shape[0]))

    def _series(self, column: int) -> pd.Series:
        """The whole column."""
        source = self.source
        position = self._position(column)
        if isinstance(source, pd.DataFrame):
            return source.iloc[:, position]
        return pd.Series(
            source[:, [position]].toarray()[:, 0]
            if sparse.issparse(source)
            else source[:, position]
        )

    def _blocks(self, start: int, stop: int) -> list[Any]:
        if (start, stop) not in self._cache:
            if isinstance(self.source, pd.DataFrame):
                part = self.source.iloc[:, start if stop == start + 1 else slice(start, stop)]
                blocks = [as_floats(part).reshape(len(part), -1)]
            elif sparse.issparse(self.source):
                blocks = split_by_density(self.source[:, start:stop])
            else:
                blocks = [np.asarray(self.source[:, start:stop], dtype=np.float64)]
            self._cache[start, stop] = blocks
        return self._cache[start, stop]


def label_codes(values: Any, name: str) -> Array:
    """A code for each of some labels that stand alone, with -1 where missing."""
    column = Table.of(as_series(values, name).to_frame(name))
    column.levels(0)
    return column.categories(0)[0]

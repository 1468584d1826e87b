"""The rows that each stage uses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import listing
from .._numerics.covariance import Covariance
from .._numerics.matrix import Array, Matrix
from .._warnings import DataWarning, warn
from .encoding import Encoder
from .parsing import as_vector
from .roles import Roles
from .table import Table

MISSING_MODES = ("raise", "drop", "by_stage")
_MAX_GENERATED = 50


@dataclass(frozen=True)
class Sample:
    """The rows that at least one stage uses; `first` and `second` say which."""

    table: Table
    roles: Roles
    generated_encoder: Encoder
    generated: Array
    y: Array
    weights: Array
    covariance: Covariance
    first: Array
    second: Array

    @property
    def generated_names(self) -> list[str]:
        return self.generated_encoder.names

    @property
    def fewest_clusters(self) -> int:
        """The smaller of the stages' numbers of clusters, or 0 if there are none."""
        stages = [rows for rows in (self.first, self.second) if rows.any()]
        return min(self.covariance.take(rows).n_clusters for rows in stages)

    def take(self, mask: Array) -> Sample:
        if mask.all():
            return self
        arrays = ("generated", "y", "weights", "first", "second")
        taken: dict[str, Any] = {name: getattr(self, name)[mask] for name in arrays}
        table, covariance = self.table.take(mask), self.covariance.take(mask)
        return replace(self, table=table, covariance=covariance, **taken)


def build_sample(
    table: Table,
    roles: Roles,
    y: Any,
    sample_weight: Any,
    covariance: Covariance,
    *,
    missing: str,
    plug_in: str,
    learner_takes_nan: bool,
    needs_labels: bool,
) -> Sample:
    """Validate the data, and give each stage its rows."""
    n = table.n_rows
    outcome = as_vector(y, "y", table.index, n)
    weights = read_weights(sample_weight, table)
    encoder = _generated_encoder(table, roles)
    generated = encoder.dense(table)

    passed_on = roles.instruments if learner_takes_nan and missing != "drop" else []
    shared = [j for j in roles.first_stage if j not in passed_on] + roles.clusters
    required = roles.generated if needs_labels or plug_in != "prediction" else []
    gaps = table.missing(shared) | table.missing(required + roles.second_stage_only)
    table.missing(passed_on)  # still refuses infinities
    y_missing = np.isnan(outcome)
    selected = np.ones(n, dtype=bool)
    if plug_in == "mills":
        selected = _selected_rows(generated, encoder.names)
        y_missing &= selected
        gaps |= {j: gaps[j] & selected for j in roles.second_stage_only if j in gaps}
    by_name = {table.names[j]: mask for j, mask in gaps.items()} | {"y": y_missing}
    if missing == "raise":
        refuse_missing(by_name)

    def complete(columns: list[int]) -> Array:
        return (weights > 0) & ~np.any([gaps[j] for j in columns if j in gaps], axis=0)

    first = complete(shared + required)
    second = complete(shared) if plug_in == "prediction" else first
    second = second & complete(roles.second_stage_only) & ~y_missing
    if missing == "drop":
        first = second = first & second
    second = second & selected
    for stage, rows in (("first", first), ("second", second)):
        if rows.sum() < 3:
            holes = listing([name for name, mask in by_name.items() if mask.any()])
            raise ValueError(
                f"The {stage} stage has {rows.sum()} sample(s) with complete data, and needs at "
                "least 3." + (f" Values are missing in {holes}." if holes else "")
            )
    first = first & ~np.isnan(generated).any(axis=1)

    if roles.clusters:
        codes = table.categories(roles.clusters[0])[0]
        covariance = replace(covariance, clusters=np.unique(codes, return_inverse=True)[1])
    sample = Sample(table, roles, encoder, generated, outcome, weights, covariance, first, second)
    sample = sample.take(first | second)
    if np.ptp(sample.y[sample.second]) == 0:
        raise ValueError("y is constant, so there is nothing to explain. Check the outcome column.")
    _check_outcome_is_not_a_column(sample)
    if required:
        _check_variation(sample)
    for rows in (sample.first, sample.second) if needs_labels else (sample.second,):
        _check_clusters(sample, rows)
    return sample


def read_weights(sample_weight: Any, table: Table) -> Array:
    if sample_weight is None:
        return np.ones(table.n_rows)
    weights = as_vector(sample_weight, "sample_weight", table.index, table.n_rows)
    if not (weights >= 0).all():
        raise ValueError("sample_weight has negative or NaN values. Use 0 to leave a row out.")
    if not weights.any():
        raise ValueError("sample_weight is all zero. At least some weights must be positive.")
    return weights


def _generated_encoder(table: Table, roles: Roles) -> Encoder:
    encoder = Encoder(table, roles.generated, has_constant=True)
    if not 1 <= len(encoder.names) <= _MAX_GENERATED:
        raise ValueError(
            f"generated ({listing([table.names[j] for j in roles.generated])}) makes "
            f"{len(encoder.names)} regressors; it must make 1 to {_MAX_GENERATED}. A categorical "
            "column makes one for each level after the first."
        )
    return encoder


def _selected_rows(generated: Array, names: list[str]) -> Array:
    if generated.shape[1] > 1 or not np.isin(generated[~np.isnan(generated)], (0, 1)).all():
        raise ValueError(
            "With plug_in='mills', generated must be one column that is 1 in the selected rows "
            f"and 0 in the others; got {listing(names)}."
        )
    return generated[:, 0] == 1


def refuse_missing(masks: dict[str, Array]) -> None:
    counts = [f"{name!r} ({mask.sum()} rows)" for name, mask in masks.items() if mask.any()]
    if counts:
        raise ValueError(
            f"Missing values (NaN) in {', '.join(counts[:6])}. Pass missing='drop' to leave those "
            "rows out, or missing='by_stage' to let each stage use the rows complete for it."
        )


def _check_variation(sample: Sample) -> None:
    observed = sample.generated[sample.first]
    for name, column in zip(sample.generated_names, observed.T, strict=True):
        if column.min() == column.max():
            raise ValueError(
                f"The generated column {name!r} is constant, so the model is not identified. "
                "Check that generated names the right column."
            )


def _check_outcome_is_not_a_column(sample: Sample) -> None:
    roles, table = sample.roles, sample.table
    columns = [j for j in sorted(roles.instruments + roles.exogenous) if table.kind(j) == "number"]
    for rows in (sample.second & (np.cumsum(sample.second) <= 30), sample.second):  # a glance first
        if columns:
            values = Matrix.of(*table.take(rows).numbers(columns)).toarray()
            equal: Any = np.isclose(values, sample.y[rows, None], rtol=1e-6, atol=0).all(axis=0)
            columns = [j for j, same in zip(columns, equal, strict=True) if same]
    if columns:
        raise ValueError(
            f"Column {table.names[columns[0]]!r} equals y, so it cannot be an instrument or a "
            "control. Drop it from X, or list both instruments and controls."
        )


def _check_clusters(sample: Sample, rows: Array) -> None:
    if sample.roles.clusters and (count := sample.covariance.take(rows).n_clusters) < 3:
        raise ValueError(
            f"clusters={sample.table.names[sample.roles.clusters[0]]!r} has {count} "
            "cluster(s), and a variance needs at least 3. Cluster at a finer level."
        )


def report_exact_rows(count: int) -> None:
    if count:
        warn(
            f"Dropped {count:,} row(s) of leverage one, such as a category's only row. The first "
            "stage fits them exactly, so they carry only their own noise.",
            DataWarning,
        )

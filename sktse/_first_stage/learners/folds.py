"""Which fold each row belongs to."""

import copy
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.model_selection import check_cv

from ..._checks import check_integer
from ..._numerics import Array, Stream, stream
from ..stage_input import StageInput

DEFAULT_FOLDS = 5
MAX_REPEATS = 1000


def assign_folds(cv: Any, n_repeats: int, inputs: StageInput, stratify: bool) -> list[Array]:
    """For each split, the fold of every row. An unlabelled row follows its cluster, or chance."""
    rng = stream(inputs.settings.seed, Stream.FOLDS)
    units, n_units = inputs.dependence.units(inputs.table.n_rows)
    if isinstance(cv, Integral):
        splits = [_draw_split(int(cv), inputs, stratify, rng) for _ in range(n_repeats)]
    elif n_repeats > 1:
        raise ValueError("n_repeats needs an integer cv. Or pass cv=RepeatedKFold(...) alone.")
    else:
        splits = _read_splits(cv, inputs, rng)
    out = []
    for split in splits:
        by_unit = rng.permutation(n_units) % (split.max() + 1)
        by_unit[units[inputs.first]] = split
        out.append(by_unit[units])
        if (out[-1][inputs.first] != split).any():
            raise ValueError(
                "cv splits a cluster between folds. Pass an integer, or a splitter such as "
                "GroupKFold, which is given the clusters as its groups."
            )
    return out


def _draw_split(
    n_folds: int, inputs: StageInput, stratify: bool, rng: np.random.Generator
) -> Array:
    dependence = inputs.dependence.take(inputs.first)
    strata = inputs.generated[inputs.first, 0]
    count = dependence.units(len(strata))[1]
    if n_folds == DEFAULT_FOLDS:  # which the user may never have chosen
        n_folds = max(min(n_folds, count), 2)
    name = f"CrossFit's cv, the number of folds of the {count} sample(s) or clusters,"
    check_integer(name, n_folds, 2, count)
    return dependence.folds(n_folds, strata * stratify, rng)


def _read_splits(cv: Any, inputs: StageInput, rng: np.random.Generator) -> list[Array]:
    splitter = check_cv(cv)
    if getattr(splitter, "random_state", 0) is None:
        splitter = copy.copy(splitter)
        splitter.random_state = int(rng.integers(2**31 - 1))
    target = inputs.generated[inputs.first, 0]
    groups = inputs.take(inputs.first).groups
    splits: list[Array] = []
    folds = np.full(len(target), -1)
    for train, test in splitter.split(np.zeros((len(target), 1)), target, groups):
        if len(train) + len(test) != len(target) or (folds[test] >= 0).any():
            splits = []
            break
        folds[test] = folds.max() + 1
        if folds.min() >= 0:
            splits.append(folds)
            folds = np.full(len(target), -1)
    if not splits or folds.max() >= 0:
        raise ValueError(
            f"cv must hold out each of the {len(target)} labelled rows exactly once a split, and "
            "train on the rest, as KFold does."
        )
    return splits


def hash_rows(X: Any) -> Array:
    """A number for each row that depends on its values alone."""
    if sparse.issparse(X):
        X = X @ np.sqrt(2.0 + np.arange(X.shape[1]))
    frame = pd.DataFrame(X)
    numeric = frame.select_dtypes(["number", "bool"])
    frame = numeric.astype(float) if numeric.shape[1] else frame.astype(str)
    return (pd.util.hash_pandas_object(frame, index=False).to_numpy() >> np.uint64(8)).astype(int)

"""A learner's out-of-fold fit to what the controls' terms leave."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.frozen import FrozenEstimator

from ..._columns import Roles, Table
from ..._numerics import Array, Matrix
from ..._warnings import collect_warnings
from ..learners.fold_model import FoldData, fit_fold
from ..learners.learner import Trainer
from ..learners.nested import reads_documents
from ..stage_input import StageInput

_STAND_IN = HistGradientBoostingRegressor(
    learning_rate=0.2, max_iter=30, max_leaf_nodes=8, early_stopping=False
)


def control_trainers(named: Any, own: Any, inputs: StageInput, columns: Array) -> list[Trainer]:
    """To try in turn: the `named` learner alone; or the first stage's `own`, then a stand-in."""
    alone = replace(inputs, roles=replace(inputs.roles, instruments=[]))
    found = []
    if named is not None:
        return [Trainer(named, alone)]
    if not (is_classifier(own) or isinstance(own, FrozenEstimator) or reads_documents(own)):
        with suppress(ValueError):
            found.append(Trainer(own, alone))
    numbers = Roles([], controls=list(range(columns.shape[1])))
    return [*found, Trainer(_STAND_IN, replace(inputs, table=Table.of(columns), roles=numbers))]


def learn_leftovers(
    trainers: list[Trainer],
    controls: Matrix,
    targets: list[FoldData],
    splits: list[Array],
    *,
    inputs: StageInput,
) -> list[Array]:
    """Each target's prediction from the controls, averaged over the splits."""
    tasks = [
        (target, (split, r, k))
        for target in targets
        for r, split in enumerate(splits)
        for k in range(split.max() + 1)
    ]

    def fits(trainer: Trainer) -> list[Array]:
        out = {id(target): np.zeros(target.generated.shape) for target in targets}
        results = inputs.settings.map(
            partial(_fit, trainer, controls), tasks, "Learning the controls"
        )
        for (target, (split, _, k)), values in zip(tasks, results, strict=True):
            out[id(target)][split == k] += values / len(splits)
        return list(out.values())

    # One that picks the instruments by name, or needs a bounded target, shows it only by failing.
    for trainer in trainers[:-1]:
        with suppress(Exception), collect_warnings():
            return fits(trainer)
    return fits(trainers[-1])


def _fit(
    trainer: Trainer, controls: Matrix, task: tuple[FoldData, tuple[Array, int, int]]
) -> Array:
    return fit_fold(trainer, controls, *task)[1]

"""Refits of a user's stage that leave no trace."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import clone

from ..._columns import Encoder, Named
from ..._numerics import Array
from ..functions import training_data
from ..learners.silence import silence
from ..stage_input import StageInput


class Refitter:
    """The stage's labelled rows, to fit copies of it to."""

    def __init__(self, stage: Any, encoder: Encoder, inputs: StageInput) -> None:
        self._stage = stage
        self._names = encoder.names
        data, self._options = training_data(
            stage.fit, encoder.dense(inputs.table), encoder.names, inputs
        )
        self.X = np.asarray(data[0])
        self.y = data[1]

    def fit(self, rows: Array, y: Array) -> Any:
        """A copy that is fitted to these rows of X and `y`."""
        copy = clone(self._stage)
        if copy is self._stage:
            raise TypeError("The stage is its own clone, so a refit would change it.")
        options = {name: values[rows] for name, values in self._options.items()}
        copy.fit(Named.of(self.X[rows], self._names), y[rows], **options)
        return copy


@contextmanager
def unnoticed() -> Iterator[None]:
    """With no warnings, and with the global generators put back, which a stage may draw from."""
    numpy_state = np.random.get_state()  # noqa: NPY002
    python_state = random.getstate()
    try:
        with silence(), np.errstate(all="ignore"):
            yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)

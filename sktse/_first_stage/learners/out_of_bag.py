"""A check of whether bootstrap draws describe a learner's errors."""

import numpy as np

from ..._columns import control_solver
from ..._numerics import Array
from ..._warnings import FirstStageWarning, warn
from ..stage_input import StageInput

# Least squares reaches this ratio of in-sample to held-out error with a column to every 4 rows.
_OVERFIT_RATIO = 0.55
_SLOPE_GAP = 0.03
_SLOPE_GAP_IN_ERRORS = 0.75


class OutOfBag:
    """Compares the attenuation that the draws imply with what held-out predictions show."""

    def __init__(self, inputs: StageInput, prediction: Array) -> None:
        self._rows = inputs.first
        self._names = inputs.generated_names
        table = inputs.table.take(self._rows)
        self._controls = control_solver(table, inputs.roles.controls, np.ones(table.n_rows))
        self._target = inputs.generated[self._rows]
        self._fitted = prediction[self._rows]
        self._signal = self._controls.residuals(self._fitted)
        self._total = np.zeros_like(self._target)
        self._times = np.zeros(len(self._target))
        self._agreement = self._energy = np.zeros(self._target.shape[1])

    def add(self, prediction: Array, counts: Array) -> None:
        prediction = prediction[self._rows]
        left_out = counts[self._rows] == 0
        self._total[left_out] += prediction[left_out]
        self._times += left_out
        signal = self._controls.residuals(prediction)
        self._agreement = self._agreement + (signal * self._signal).sum(axis=0)
        self._energy = self._energy + (signal**2).sum(axis=0)

    def report(self) -> None:
        seen = self._times[:, None] > 0
        held_out = np.where(seen, self._total / np.maximum(self._times, 1)[:, None], self._fitted)
        signal = self._controls.residuals(held_out)
        target = self._controls.residuals(self._target)
        with np.errstate(divide="ignore", invalid="ignore"):
            energy = (signal**2).sum(axis=0)
            slope = (signal * target).sum(axis=0) / energy
            error = np.sqrt(((signal * (target - slope * signal)) ** 2).sum(axis=0)) / energy
            implied = self._agreement / self._energy
            fit = [((self._target - p) ** 2).sum(axis=0) for p in (self._fitted, held_out)]
            ratio = fit[0] / fit[1]
        for j, name in enumerate(self._names):
            if ratio[j] < _OVERFIT_RATIO:
                fault = f"overfitting (its in-sample error is {ratio[j]:.0%} of the held-out one)"
            elif abs(slope[j] - implied[j]) > max(_SLOPE_GAP, _SLOPE_GAP_IN_ERRORS * error[j]):
                kind = "shrinkage" if slope[j] > implied[j] else "overfitting"
                fault = f"{kind} (held-out slope {slope[j]:.2f}; the draws imply {implied[j]:.2f})"
            else:
                continue
            warn(
                f"Out-of-bag predictions of {name!r} show {fault}. Bootstrap draws cannot correct "
                "that, so the interval may not cover. Use CrossFit(estimator) as first_stage.",
                FirstStageWarning,
            )

"""Tests of linear IV's instruments, which hold whether they are strong, weak or many."""

import numpy as np
from scipy import special

from ..._first_stage import equation_f
from ..._numerics import Array, generalised_eigenvectors, whitener
from .reduced_form import Blocks, ReducedForm
from .root import trace_of_product


def f_statistics(signals: Array, blocks: Blocks, first: int = 0) -> dict[str, Array]:
    """For the generated columns, whose coordinates are `signals` from the `first` on."""
    columns = range(first, signals.shape[1])
    found = {"first_stage_f": np.array([equation_f(signals[:, j], blocks[j, j]) for j in columns])}
    if whitener(signals[:, first:].T @ signals[:, first:])[1].all():
        found["effective_f"] = np.array([_effective_f(signals, blocks, j, first) for j in columns])
    return found


def _effective_f(signals: Array, blocks: Blocks, column: int, first: int) -> float:
    """Montiel Olea and Pflueger's F of one column, net of the other columns' predictions.

    Only the noise in the directions that those leave free is counted. With equal variances that is
    (k − m + 1) σ², which gives Sanderson and Windmeijer's conditional F.
    """
    others = [j for j in range(first, signals.shape[1]) if j != column]
    taken, triangle = np.linalg.qr(signals[:, others])
    netting = np.zeros(signals.shape[1])
    netting[column] = 1
    netting[others] = -np.linalg.solve(triangle, taken.T @ signals[:, column])
    covariance = blocks.combine(netting)
    noise = np.trace(covariance) - np.sum(taken * (covariance @ taken))
    return float(np.sum((signals @ netting) ** 2) / max(noise, 1e-300))


def overidentification(form: ReducedForm, df: float) -> dict[str, float]:
    """The corrected e'e, e = a − bθ, at the θ where it is least beside its noise.

    It is scaled to match a χ²'s mean and variance. With equal variances it is Cragg and Donald's.
    """
    if not (form.surplus and whitener(noise := form.null_blocks.traces)[1].all()):
        return {}
    gram = form.gram - form.traces + form.blocks.traces
    ratios, directions = generalised_eigenvectors(gram, noise)
    spread = form.null_blocks.combine(directions[:, 0])
    unit = np.linalg.qr(form.coordinates @ directions[:, 1:])[0]  # what θ can absorb
    mixed = spread @ unit
    inner = unit.T @ mixed
    mean = np.trace(spread) - np.trace(inner)
    square = trace_of_product(spread, spread) - 2 * np.sum(mixed**2) + np.sum(inner**2)
    if not (mean > 0 and square > 0):
        return dict.fromkeys(["overid_statistic", "overid_df", "overid_pvalue"], np.nan)
    statistic = max(ratios[0], 0) * mean / square
    count = mean**2 / square
    pvalue = (
        special.chdtrc(count, statistic)
        if np.isinf(df)
        else special.fdtrc(count, df * count, statistic / count)
    )
    return {
        "overid_statistic": float(statistic),
        "overid_df": float(count),
        "overid_pvalue": float(pvalue),
    }

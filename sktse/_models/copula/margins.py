"""GARCH margins as a first stage, which predicts each series' log probability transform."""

from functools import partial

import numpy as np
import pandas as pd

from ..._dependence import Term
from ..._first_stage import FirstStage, InfluenceSampler, StageFit, StageInput
from ..._numerics import Array, jacobian, parallel_map
from ..._second_stage import Problem
from .clayton import STEP, clayton_scores
from .garch import PARAMETERS, Margin, limit_spread, log_uniforms, natural

_BLOCK_VALUES = 2**20


class Margins(FirstStage):
    def __init__(self, limit_draws: bool) -> None:
        self.limit_draws = limit_draws

    def _learn_stage(self, inputs: StageInput) -> tuple[None, StageFit]:
        scales = inputs.generated.std(axis=0)
        dependence = inputs.dependence
        series = inputs.generated / scales
        self.fits_ = list(parallel_map(Margin.fit, list(series.T.copy()), inputs.settings.n_jobs))
        self.table_ = _describe_margins(self.fits_, scales, inputs.generated_names)
        self.influences_ = [margin.influence() for margin in self.fits_]
        free = np.concatenate([margin.free for margin in self.fits_])
        self.inflation_ = dependence.count_factor(len(series), len(free) + 1)
        parts = [(Term.of(self.inflation_ * np.hstack(self.influences_)), self._limited)]
        sampler = InfluenceSampler(_Transforms(series), free, parts, dependence)
        return None, StageFit(np.array([m.log_uniform(m.free) for m in self.fits_]).T, sampler)

    def stacked_scores(self, problem: Problem, params: Array) -> Term:
        """Each row's score, plus the effect on their sum of its pull on the margins."""
        scores = partial(clayton_scores, params[0])

        def total_at(j: int, free: Array) -> Array:
            moved = problem.prediction.T.copy()
            moved[j] = self.fits_[j].log_uniform(free)
            return scores(moved).sum()

        out = scores(problem.prediction.T)
        steps = np.full(len(PARAMETERS), STEP)
        for j, influence in enumerate(self.influences_):
            out = out + influence @ jacobian(partial(total_at, j), self.fits_[j].free, steps)
        return Term.of(self.inflation_ * (out - out.mean())[:, None])

    def _limited(self, errors: Array) -> Array:
        parts = np.split(errors, len(self.fits_))
        return np.vstack([limit_spread(part) for part in parts]) if self.limit_draws else errors


class _Transforms:
    def __init__(self, series: Array) -> None:
        self.series = series
        self.block_values = max(_BLOCK_VALUES // series.shape[1], 8 * len(series))

    def __call__(self, rows: slice, params: Array) -> list[Array]:
        free = params.reshape(-1, len(PARAMETERS), params.shape[1]).transpose(1, 0, 2)
        return log_uniforms(free, self.series)


def _describe_margins(margins: list[Margin], scales: Array, names: list[str]) -> pd.DataFrame:
    rows = [
        [
            *natural(margin.free) * [scale, 1, scale**2, 1, 1, 1],
            margin.loglikelihood - len(margin.y) * np.log(scale),
            " and ".join(margin.faults()),
        ]
        for margin, scale in zip(margins, scales, strict=True)
    ]
    return pd.DataFrame(rows, index=names, columns=[*PARAMETERS, "loglikelihood", "fault"])

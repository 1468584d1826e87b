"""The first stage that refits a learner on resampled rows."""

import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression

from ..._checks import MAX_DRAWS, check_integer
from ..._columns import take_rows
from ..._dependence import Term
from ..._glm import read_index_model
from ..._numerics import Array, Stream, stream
from ..draws.sampler import Draws, Sampler
from ..draws.tiles import TILE_VALUES
from ..first_stage import RegressorStage
from ..regression.glm import find_separations
from ..regression.ols import OLSSandwich
from ..stage_input import StageFit, StageInput
from ..stage_traits import StageTraits
from .learner import Learners, Trainer, check_learner, check_uncalibrated
from .nested import takes_nan, takes_sparse
from .out_of_bag import OutOfBag

_FEW_VALUES = 5000


class Bootstrap(RegressorStage):
    """Draws from refitting any regressor on resampled rows, or clusters.

    A row that serves both stages is resampled for both together. The draws show the learner's
    variance, but not its shrinkage or its fit to a row's own noise. When out-of-bag predictions
    reveal either, a `FirstStageWarning` says so: use `CrossFit` for such learners.

    Parameters
    ----------
    estimator : scikit-learn regressor or classifier
        It receives the instruments and controls as in `CrossFit`.
    n_resamples : int, default=None
        The number of refits, and so of draws. By default, `n_draws`.

    Attributes
    ----------
    estimators_ : list of estimators
        The fit on all the labelled rows, one for each generated column.

    See Also
    --------
    CrossFit : For learners that shrink or overfit, as most do.

    References
    ----------
    Efron (1979), *Bootstrap Methods: Another Look at the Jackknife*.
    """

    def __init__(self, estimator: Any, n_resamples: int | None = None) -> None:
        self.estimator = estimator
        self.n_resamples = n_resamples

    def _learn_stage(self, inputs: StageInput) -> tuple[Learners, StageFit]:
        estimator = self._checked_estimator(inputs)
        settings = inputs.settings
        n_resamples = settings.n_draws if self.n_resamples is None else self.n_resamples
        check_integer("n_resamples", n_resamples, 2, MAX_DRAWS)
        trainer = Trainer(estimator, inputs)
        raw = trainer.raw
        resampler = _Resampler(inputs)
        model = trainer(np.flatnonzero(inputs.first), inputs.generated[inputs.first], 0)
        self.estimators_ = model.fitted
        prediction = model.means(raw)
        refits: list[Learners | Array] = []
        if not inputs.is_alone:
            keep_models = _is_smaller(model, prediction)
            check = OutOfBag(inputs, prediction)
            work = partial(_resample, trainer, resampler, keep_models)
            for s, (learners, values) in enumerate(
                settings.map(work, range(n_resamples), "Bootstrap")
            ):
                check.add(values, resampler.counts(s))
                refits.append(learners or values[inputs.second])
            check.report()
        sampler = _BootstrapSampler(
            resampler, take_rows(raw, np.flatnonzero(inputs.second)), refits
        )
        index = read_index_model(estimator)
        can_separate = index and index.family.is_binary and not index.is_penalised
        separations = find_separations(index, inputs) if index and can_separate else []
        return model, StageFit(prediction, sampler, separations=separations)

    def _checked_estimator(self, inputs: StageInput) -> Any:
        estimator = self.estimator
        check_learner(estimator)
        inputs.refuse_absorb(self)
        inputs.dependence.check_resampling()
        if isinstance(estimator, FrozenEstimator):
            raise ValueError(
                "Bootstrap cannot refit a FrozenEstimator. Use CrossFit as first_stage."
            )
        check_uncalibrated("Bootstrap", estimator, inputs)
        if isinstance(estimator, LinearRegression) and read_index_model(estimator):
            # The same fit, without a rank cut-off that depends on the columns' units.
            return OLSSandwich(fit_intercept=estimator.fit_intercept)
        return estimator

    def _stage_traits(self) -> StageTraits:
        model = None
        with suppress(ValueError):  # a bad parameter is for `fit` to refuse
            model = read_index_model(self.estimator)
        return StageTraits(
            is_learner=model is None or model.is_penalised,
            takes_sparse=takes_sparse(self.estimator),
            takes_nan=takes_nan(self.estimator),
        )


class _Resampler:
    """Resamples units among those that serve the same stages, so each stage keeps its size."""

    def __init__(self, inputs: StageInput) -> None:
        self.seed = inputs.settings.seed
        self.labelled = inputs.first
        self.second = inputs.second
        self.target = inputs.generated
        self.units, self.n_units = inputs.dependence.units(inputs.table.n_rows)
        kind = sum(
            flag * (np.bincount(self.units, weights=rows) > 0)
            for flag, rows in ((1, self.labelled), (2, self.second))
        )
        self.strata = [np.flatnonzero(kind == value) for value in np.unique(kind)]

    def counts(self, resample: int) -> Array:
        rng = stream(self.seed, Stream.RESAMPLE, resample)
        chosen = np.concatenate([rng.choice(units, len(units)) for units in self.strata])
        return np.bincount(chosen, minlength=self.n_units)[self.units]


def _resample(
    trainer: Trainer, resampler: _Resampler, keep_models: bool, resample: int
) -> tuple[Learners | None, Array]:
    counts = resampler.counts(resample) * resampler.labelled
    rows = np.repeat(np.arange(len(counts)), counts)
    learners = trainer(rows, resampler.target[rows], resample + 1)
    try:
        return learners if keep_models else None, learners.means(trainer.raw)
    except ValueError as error:
        raise ValueError(
            f"Bootstrap resample {resample} could not predict every row: {error} If a category "
            "is rare, merge it, or use OLSSandwich or CrossFit as first_stage."
        ) from error


def _is_smaller(learners: Learners, prediction: Array) -> bool:
    """Whether to keep each refit as a model: a linear one is smaller than its predictions."""
    try:
        return len(pickle.dumps(learners)) < prediction.nbytes and prediction.size > _FEW_VALUES
    except (pickle.PicklingError, AttributeError, TypeError):
        return False


@dataclass
class _BootstrapSampler(Sampler):
    resampler: _Resampler
    raw: Any
    refits: list[Any]
    is_paired = False
    resamples_rows = True

    def draw(self, terms: Sequence[Term], n_draws: int, rng: np.random.Generator) -> Draws:
        noise = [np.empty((term.width, len(self.refits))) for term in terms]
        for s in range(len(self.refits)):
            extra = self.resampler.counts(s) - 1
            for sums, term in zip(noise, terms, strict=True):
                sums[:, s] = term.matrix.tdot(term.residual * extra)
        return _BootstrapDraws(self, [sums - sums.mean(axis=1, keepdims=True) for sums in noise])


class _BootstrapDraws(Draws):
    block_values = TILE_VALUES

    def __init__(self, sampler: _BootstrapSampler, noise: list[Array]) -> None:
        self.sampler = sampler
        self.noise = noise
        self.n_draws = len(sampler.refits)

    def block(self, draws: slice) -> Callable[[slice], list[Array]]:
        columns = [
            refit.means(self.sampler.raw) if isinstance(refit, Learners) else refit
            for refit in self.sampler.refits[draws]
        ]
        return lambda rows: list(np.stack(columns, axis=2).transpose(1, 0, 2))

    def counts(self, draws: slice) -> Array:
        resampler = self.sampler.resampler
        chosen = range(self.n_draws)[draws]
        return np.column_stack([resampler.counts(s)[resampler.second] for s in chosen])

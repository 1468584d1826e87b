"""The parts that a model is made of, and the first half of its fit."""

from dataclasses import dataclass

from .._columns import Encoder, Sample
from .._dependence import Dependence
from .._first_stage import FirstStage, StageInput
from .._inference import Stages
from .._numerics import Settings
from .._plug_ins import Layout, PlugIn
from .._second_stage import SecondStage


@dataclass(frozen=True)
class Model:
    """The stages are clones, which a fit may change."""

    first_stage: FirstStage
    plug_in: PlugIn
    second_stage: SecondStage
    dependence: Dependence

    def fit_first_stage(self, sample: Sample, settings: Settings) -> Stages:
        """The first stage has the last word on the rows: it leaves out those it fits exactly."""
        roles, index = sample.roles, self.second_stage._index_model
        intercept = index is not None and index.fit_intercept
        table = sample.table.take(sample.second)  # so that `predict` knows those rows' categories
        exogenous = Encoder.learn(table, roles.exogenous, absorb=roles.absorb, intercept=intercept)
        first = self.first_stage._fit_stage(StageInput.of(sample, settings, intercept))
        sample = sample if first.keep is None else sample.take(first.keep)
        layout = Layout.of(self.plug_in, exogenous, sample)
        return Stages(
            sample=sample, first=first, layout=layout, second=self.second_stage, settings=settings
        )

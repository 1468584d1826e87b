"""The parts that a model is made of, and the first half of its fit."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._checks import check_reported, describe
from .._columns import Encoder, Sample, refuse_generated_as_y
from .._dependence import Dependence
from .._first_stage import FirstStage, StageFit, StageInput, check_controls, describe_gaps
from .._glm import Family
from .._inference import Stages
from .._numerics import Matrix, Settings
from .._plug_ins import Declaration, Layout, PlugIn, check_plug_in
from .._second_stage import SecondStage
from .._solvers import least_squares
from .._warnings import FirstStageWarning, warn
from .sweeping import choose_swept

# Of what the controls leave of a column's variance, the share below which its fit is exact.
_EXACT_FIT = 1e-4
_CLOSE_FIT = 0.01  # of the whole variance; only a closer fit is worth the look


@dataclass(frozen=True)
class Model:
    """The stages are clones, which a fit may change."""

    first_stage: FirstStage
    plug_in: PlugIn
    second_stage: SecondStage
    dependence: Dependence
    debias: str = "auto"

    @property
    def takes_offset_off_y(self) -> bool:
        """Least squares does, so that none of its routes need know of a formula's offset."""
        index = self.second_stage._index_model
        return index is not None and index.family.is_linear

    def learned_family(self, sample: Sample) -> Family | None:
        """The second stage's family, if it can take learned controls."""
        return self._learned_family(sample, self._declaration(sample))

    def _declaration(self, sample: Sample) -> Declaration:
        return self.plug_in._declare(sample, wants_root=self.debias in ("root", "liml"))

    def _learned_family(self, sample: Sample, declaration: Declaration) -> Family | None:
        roles = sample.roles
        index = self.second_stage._index_model
        if index is None or self.debias == "labelled" or not (roles.controls and roles.instruments):
            return None
        is_predicted = len(roles.generated) > len(roles.estimates)
        return index.family if is_predicted and declaration.is_endogenous_regressor else None

    def fit_first_stage(self, sample: Sample, settings: Settings) -> Stages:
        """The first stage has the last word on the rows: it leaves out those it fits exactly."""
        roles = sample.roles
        index = self.second_stage._index_model
        intercept = index is not None and index.fit_intercept
        table = sample.table.take(sample.second)  # so that `predict` knows those rows' categories
        traits = self.first_stage._stage_traits()
        self.plug_in._adapt(sample)
        declaration = self._declaration(sample)
        swept: tuple[int, ...] = ()
        if index and not index.is_penalised and traits.can_sweep:
            is_exact = index.family.is_linear and self.debias in ("auto", "root")
            swept = choose_swept(sample, traits, declaration, is_exact)
        sample = replace(sample, swept=swept)
        exogenous = Encoder.learn(
            table,
            roles.exogenous,
            absorb=roles.absorb,
            intercept=intercept,
            sweep=bool(sample.swept),
        )
        names = [*sample.generated_names, *exogenous.names]
        check_reported(names, len(names) - exogenous.n_leading)
        if intercept and not roles.absorb:
            self.first_stage._keep_intercept()
        layout = Layout.of(self.plug_in, exogenous, sample, declaration)
        offset = [] if self.takes_offset_off_y else roles.offset
        layout = replace(layout, left_out=_left_out_levels(sample, exogenous), offset=offset)
        is_predicted = len(roles.generated) > len(roles.estimates)
        if self.plug_in.uses_generated and (not is_predicted or (roles.estimates and layout.sign)):
            raise ValueError(
                f"The plug-in reads the generated column's true values, and "
                f"{describe(self.first_stage)} has only estimates. Use plug_in='prediction', "
                "'offset' or Terms, or a PlugIn with uses_generated = False."
            )
        sample = replace(sample, by_instruments=bool(layout.varying) and is_predicted)
        at_risk = sample.by_instruments and self.debias != "labelled" and bool(roles.controls)
        family = self._learned_family(sample, declaration)
        # A second stage of the user's own may have an intercept, which is then no instrument.
        inputs = StageInput.of(sample, settings, intercept or index is None, family)
        first = self.first_stage._fit_stage(inputs)
        notes = {}
        if first.regressed is not None:
            notes["Missing controls"] = describe_gaps(sample.table, roles.controls)
            sample = sample.take(first.regressed)
        if (weightless := self.plug_in._weightless_rows(sample, first)).any():
            rest = replace(sample, second=sample.second & ~weightless)
            rest.dependence.take(rest.second).check_size()
            return self.fit_first_stage(rest, settings)
        if first.learned:
            exogenous = exogenous.with_learned(sample.table, first.learned.values)
            layout = replace(layout, exogenous=exogenous)
        exact = (
            None if first.keep is None else sample.take(~first.keep & sample.first & sample.second)
        )
        sample = sample if first.keep is None else sample.take(first.keep)
        if sample.by_instruments and traits.needs_labels:
            _check_reproduced(self.first_stage, sample, first)
        if index is not None and not declaration.has_offset:  # elsewhere y may be a stand-in
            refuse_generated_as_y(sample)
        if at_risk and not first.learned and traits.is_flexible:
            is_iv = bool(family and family.is_linear and (sample.first & sample.second).all())
            check_controls(sample, first.prediction, settings.seed, is_iv)
        check_plug_in(
            layout, declaration, sample, stage=self.first_stage, prediction=first.prediction
        )
        return Stages(
            sample=sample,
            first=first,
            layout=layout,
            second=self.second_stage,
            settings=settings,
            exact=exact,
            notes=notes,
        )


def _left_out_levels(sample: Sample, exogenous: Encoder) -> dict[int, pd.Index]:
    """Of each of the second stage's categories, the levels that only other rows have."""
    if sample.second.all():
        return {}
    found = {}
    for column, (known, _) in exogenous.levels.items():
        codes, levels = sample.table.categories(column)
        is_other = (sample.table.positions(column, known) < 0) & (codes >= 0)
        if is_other.any():
            found[column] = levels[np.unique(codes[is_other])]
    return found


def _check_reproduced(stage: FirstStage, sample: Sample, first: StageFit) -> None:
    """A flawless predictor of a partly observed column is no mistake."""
    table = sample.table
    roles = sample.roles
    target = sample.generated
    given = np.where(np.isin(sample.generated_encoder.sources, roles.estimates), np.inf, 0)
    left = given + ((target - first.prediction) ** 2).mean(axis=0)
    if not sample.first.all() or not (left <= _CLOSE_FIT * target.var(axis=0)).any():
        return
    encoder = Encoder.learn(table, roles.controls, absorb=roles.absorb, intercept=True)
    controls = encoder.transform(table)
    width = len(encoder.names) + (controls.effects.width if controls.effects else 0)
    # Each fold nets the controls out in its own way, which would blur an exact fit.
    if first.folds is not None and np.bincount(first.folds).min() > 2 * width + 2:
        both = Matrix.of(controls, first.prediction)
        errors = target.copy()
        for rows in (first.folds == fold for fold in np.unique(first.folds)):
            errors[rows] = least_squares(both.take(rows), sample.weights[rows]).residuals(
                target[rows]
            )
        left = errors.var(axis=0)
    beyond = least_squares(controls, sample.weights).residuals(target)
    for j in np.flatnonzero(left <= _EXACT_FIT * beyond.var(axis=0)):
        warn(
            f"The first stage {describe(stage)} predicts {sample.generated_names[j]!r} exactly, so "
            "the estimate treats it as exogenous. Check that no instrument or control is computed "
            "from it, and pass a learner that interpolates to CrossFit.",
            FirstStageWarning,
        )

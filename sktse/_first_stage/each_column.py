"""A different first stage for each generated column, all drawn together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, cast

import numpy as np

from .._checks import as_list, describe, listing
from .._columns import Columns, Encoder, Table
from .._dependence import Dependence, Term
from .._glm import LEAST_SQUARES, Family
from .._numerics import Array, Matrix, Stream, stream
from .._storage import record
from .._warnings import FirstStageWarning, warn
from .draws.parametric import InfluenceSampler
from .draws.sampler import Draws, Linearised, RowErrors, Sampler
from .first_stage import FirstStage
from .given_draws.estimated import Estimated
from .regression.design import Design, FittedIndex
from .stage_input import StageFit, StageInput
from .stage_traits import StageTraits

_CRITICAL = 2.8


@record("each column")
@dataclass(eq=False, repr=False)
class EachColumn(FirstStage):
    stages: list[FirstStage]

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return f"[{', '.join(map(describe, self.stages))}]"

    def __post_init__(self) -> None:
        self._stage_model = _SideBySide(self.stages)

    def _stage_traits(self) -> StageTraits:
        each = [stage._stage_traits() for stage in self.stages]
        return StageTraits(
            is_parametric=all(traits.is_parametric for traits in each),
            is_learner=any(traits.is_learner for traits in each),
            is_flexible=any(traits.is_flexible for traits in each),
            needs_labels=any(traits.needs_labels for traits in each),
            takes_nan=all(traits.takes_nan for traits in each),
        )

    def _generated_keys(self, requested: dict[str, Columns]) -> list[Any]:
        """One for each stage."""
        generated = requested["generated"]
        keys = [None] if generated is None else as_list(generated)
        has_parameters = any(stage._stage_traits().parameter_names for stage in self.stages)
        if len(keys) != len(self.stages) or has_parameters:
            raise ValueError(
                f"first_stage lists {len(self.stages)} stage(s) for {len(keys)} generated "
                "column(s). Give one for each, in their order; a Parameter stands alone."
            )
        return keys

    def _request(self, requested: dict[str, Columns]) -> dict[str, Columns]:
        keys = self._generated_keys(requested)
        each = [
            stage._request({**requested, "generated": key, "instruments": None})
            for stage, key in zip(self.stages, keys, strict=True)
        ]
        estimates = [key for roles in each for key in as_list(roles.get("estimates"))]
        stderr = [key for roles in each for key in as_list(roles.get("stderr"))]
        if len(estimates) != len(stderr):
            raise ValueError("In a list of first stages, each Estimated takes one stderr column.")
        if len(estimates) == len(keys):  # so there are no instruments
            requested = self.stages[0]._request(requested)
        return {**requested, "estimates": estimates, "stderr": stderr}

    def _fit_stage(self, inputs: StageInput) -> StageFit:
        keep = np.ones(len(inputs.first), dtype=bool)
        while True:  # a row that one stage leaves out is left out of all
            fits = self._fit_each(inputs.take(keep))
            if not (kept := [fit.keep for fit in fits if fit.keep is not None]):
                break
            keep[keep] = np.all(kept, axis=0)

        _check_estimates(inputs.take(keep), fits)

        def own_pull(net: bool) -> Array:
            return np.hstack([f.own_pull(net) if f.own_pull else 0 * f.prediction for f in fits])

        def coefficient_errors(errors: Array) -> list[Array]:
            ends = np.cumsum([fit.sampler.n_params for fit in fits])
            columns = []
            for fit, block in zip(fits, np.split(errors, ends[:-1]), strict=True):
                if fit.coefficient_errors is None:
                    columns += [block[:0]] * fit.prediction.shape[1]
                else:
                    columns += fit.coefficient_errors(block)
            return columns

        splits = [f.split_predictions or [f.prediction] for f in fits]
        sizes = [f.projection.solver.rank if f.projection else f.n_parameters for f in fits]
        return StageFit(
            np.hstack([fit.prediction for fit in fits]),
            _Together([fit.sampler for fit in fits], inputs.take(keep).dependence),
            keep=None if keep.all() else keep,
            own_pull=own_pull,
            n_parameters=max(cast(list[int], sizes)) if all(sizes) else None,
            split_predictions=[
                np.hstack([each[r % len(each)] for each in splits])
                for r in range(max(len(fit.split_predictions) for fit in fits))
            ],
            dropped_columns=[name for fit in fits for name in fit.dropped_columns],
            separations=[separation for fit in fits for separation in fit.separations],
            may_be_shrunk=any(fit.may_be_shrunk for fit in fits),
            equations=lambda: [equation for fit in fits for equation in fit.equations()],
            coefficient_errors=coefficient_errors,
            calibration=min(fit.calibration for fit in fits),
        )

    def _fit_each(self, inputs: StageInput) -> list[StageFit]:
        encoder = inputs.generated_encoder
        roles = inputs.roles
        rng = stream(inputs.settings.seed, Stream.FIRST_STAGE)
        seeds = rng.integers(2**31, size=len(self.stages)).tolist()
        unused = iter(zip(roles.estimates, roles.stderr, strict=True))
        fits = []
        for stage, column, seed in zip(self.stages, encoder.columns, seeds, strict=True):
            is_its = encoder.sources == column
            its_roles = replace(roles, estimates=[], stderr=[])
            if isinstance(stage, Estimated):
                estimate, stderr = next(unused)
                its_roles = replace(roles, estimates=[estimate], stderr=[stderr])
            alone = replace(
                inputs,
                generated=inputs.generated[:, is_its],
                generated_encoder=Encoder(np.array(encoder.names)[is_its].tolist()),
                roles=its_roles,
                settings=replace(inputs.settings, seed=seed),
                family=None,
            )
            fits.append(stage._fit_stage(alone))
            if fits[-1].sampler.resamples_rows:
                raise ValueError(
                    "Bootstrap cannot be drawn together with other first stages. Use CrossFit, or "
                    "one Bootstrap for all the generated columns."
                )
        return fits

    def _stage_result(self) -> Any:
        return self.stages

    def _keep_intercept(self, keep: bool = True) -> None:
        for stage in self.stages:
            stage._keep_intercept(keep)


@record("only stage")
@dataclass(eq=False, repr=False)
class OnlyStage(EachColumn):
    """A list of one, which is that stage in everything but `first_stage_`."""

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return describe(self.stages[0])

    def _stage_traits(self) -> StageTraits:
        return self.stages[0]._stage_traits()

    def _request(self, requested: dict[str, Columns]) -> dict[str, Columns]:
        self._generated_keys(requested)
        return self.stages[0]._request(requested)

    def _fit_stage(self, inputs: StageInput) -> StageFit:
        return self.stages[0]._fit_stage(inputs)

    def _least_squares_design(self, inputs: StageInput) -> Design | None:
        return self.stages[0]._least_squares_design(inputs)

    def _take_fit(
        self, design: Design, coefficients: Array, table: Table, family: Family = LEAST_SQUARES
    ) -> FittedIndex:
        return self.stages[0]._take_fit(design, coefficients, table, family)

    def _control_fills(self) -> dict[str, float]:
        return self.stages[0]._control_fills()


def _check_estimates(inputs: StageInput, fits: list[StageFit]) -> None:
    """An estimated column is no control of the other stages, which matters if it predicts them."""
    prediction = np.hstack([fit.prediction for fit in fits])
    widths = [fit.prediction.shape[1] for fit in fits]
    given = np.repeat([fit.sampler.row_errors() is not None for fit in fits], widths)
    if given.all() or not given.any():
        return
    residuals = (inputs.generated - prediction)[inputs.first][:, ~given]
    inputs = inputs.take(inputs.first)
    centred = inputs.generated - inputs.generated.mean(axis=0)
    names = np.array(inputs.generated_names)
    for name, column in zip(names[given].tolist(), centred.T[given], strict=True):
        term = Term(Matrix.of(residuals), inputs.weights * column)
        variance = np.diag(inputs.dependence.cross(term, term))
        moves = (term.residual @ residuals) ** 2 > _CRITICAL**2 * variance
        if moves.any():
            warn(
                f"{name!r} predicts {listing(names[~given][moves].tolist())}, whose first stage "
                "does not see it. So it is not held fixed, and if y depends on that "
                "column itself, both coefficients are biased. No correction for a noisy control "
                f"is offered: list {name!r} in controls, if its noise is small.",
                FirstStageWarning,
            )


@dataclass(frozen=True)
class _SideBySide:
    stages: list[FirstStage]

    def predict(self, table: Table) -> Array:
        return np.hstack([stage._stage_model.predict(table) for stage in self.stages])

    def slopes(self, table: Table) -> list[Matrix]:
        return [matrix for stage in self.stages for matrix in stage._stage_model.slopes(table)]


class _Together(Sampler):
    def __init__(self, samplers: list[Sampler], dependence: Dependence) -> None:
        self.samplers = samplers
        self.dependence = dependence
        self.assumes_independence = all(sampler.assumes_independence for sampler in samplers)
        self.is_paired = all(sampler.is_paired for sampler in samplers)

    def draw(self, terms: Sequence[Term], n_draws: int, rng: np.random.Generator) -> Draws:
        joint = {j: s for j, s in enumerate(self.samplers) if isinstance(s, InfluenceSampler)}
        each = {j: s.draw([], n_draws, rng) for j, s in enumerate(self.samplers) if j not in joint}
        n_draws = min((draws.n_draws for draws in each.values()), default=n_draws)
        scores = [term for sampler in joint.values() for term, _ in sampler.parts]
        sums = iter(self.dependence.draw([*scores, *terms], n_draws, rng))
        each |= {j: s.given(list(islice(sums, len(s.parts))), []) for j, s in joint.items()}
        return _EachDraws([each[j] for j in sorted(each)], n_draws, list(sums))

    def textbook(self) -> Sampler:
        return _Together([sampler.textbook() for sampler in self.samplers], self.dependence)

    def row_errors(self) -> list[RowErrors] | None:
        return _joined([sampler.row_errors() for sampler in self.samplers])

    def linearised(self) -> list[Linearised] | None:
        return _joined([sampler.linearised() for sampler in self.samplers])


def _joined(lists: list[Any]) -> list[Any] | None:
    return [item for items in lists for item in items] if all(lists) else None


class _EachDraws(Draws):
    def __init__(self, each: list[Draws], n_draws: int, noise: list[Array]) -> None:
        self.each = each
        self.n_draws = n_draws
        self.noise = noise
        self.block_values = min((d.block_values for d in each if d.block_values), default=None)

    def block(self, draws: slice) -> Callable[[slice], list[Array]]:
        blocks = [stage_draws.block(draws) for stage_draws in self.each]
        return lambda rows: [column for block in blocks for column in block(rows)]

    def errors(self) -> Array | None:
        each = [draws.errors() for draws in self.each]
        known = [errors[:, : self.n_draws] for errors in each if errors is not None]
        return np.vstack(known) if known else None

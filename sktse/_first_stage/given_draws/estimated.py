"""Columns that were estimated elsewhere, and come with standard errors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._columns import Columns, Table
from ..._dependence import Dependence, Term
from ..._numerics import Array, Matrix, Stream, stream
from ..._storage import record
from ..._warnings import FirstStageWarning, warn
from ..draws.sampler import Draws, RowErrors, Sampler
from ..draws.tiles import TILE_VALUES
from ..first_stage import FirstStage
from ..regression.projector import Projector
from ..stage_input import StageFit, StageInput
from ..stage_traits import StageTraits
from .alignment import parameter_names

# Rows that repeat an estimate are reported if they add this share to a variance, beyond chance.
_SHARED_VARIANCE = 0.15
_CHANCE = 2.5


class Estimated(FirstStage):
    """A first stage that was fitted elsewhere: value added, group means, betas, genetic effects.

    The generated columns hold the estimates, and `stderr` their standard errors. Their noise
    flattens a slope, and that is undone. Least squares gets the root of its corrected score, which
    leaves no bias. A GLM or a curve gets one correction step, and a warning if that is too little.
    There are no instruments, so columns with no role are controls.

    The estimates must be unbiased, not shrunk, and their errors independent of y's and of each
    other's. Where rows share one estimate, as a teacher's pupils do, pass `clusters`: within a
    cluster, equal estimates with equal standard errors are taken to be one.

    Parameters
    ----------
    stderr : column, list of columns, dict or Series
        One for each generated column, in their order or by their names. Zero marks a value that is
        exact.

    See Also
    --------
    Posterior : For draws in place of standard errors.
    Parameter : For one estimate that all rows share.

    References
    ----------
    Fuller (1987), *Measurement Error Models*.

    Examples
    --------
    >>> import numpy as np
    >>> from sktse import Estimated, SimulatedTwoStage
    >>> true, noise, error = np.random.default_rng(0).standard_normal((3, 20_000))
    >>> X = np.column_stack([true + noise, np.ones(20_000)])
    >>> model = SimulatedTwoStage(Estimated(stderr=1)).fit(X, 2 * true + error)
    >>> model.coef_.round(1), model.debiased_coef_.round(1)
    (array([1.]), array([2.]))
    """

    def __init__(self, stderr: Columns) -> None:
        self.stderr = stderr

    def _request(self, requested: dict[str, Columns]) -> dict[str, Columns]:
        if (instruments := requested["instruments"]) is not None and np.size(
            cast(Any, instruments)
        ):
            raise ValueError("Estimated takes no instruments. List those columns as controls.")
        own = {
            "estimates": requested["generated"],
            "stderr": self._in_order(requested["generated"]),
        }
        return {**requested, **own, "instruments": []}

    def _in_order(self, generated: Any) -> Columns:
        stderr: Any = self.stderr
        if isinstance(stderr, pd.Series) and parameter_names(stderr):
            stderr = stderr.to_dict()
        if not isinstance(stderr, Mapping):
            return self.stderr
        keys = [generated] if np.ndim(generated) == 0 else list(generated)
        if lost := [key for key in keys if key not in stderr]:
            raise ValueError(
                f"stderr is read by name, and has no column for {listing(lost)}; it has "
                f"{listing(list(stderr))}. Name the generated columns as generated does."
            )
        return [stderr[key] for key in keys]

    def _learn_stage(self, inputs: StageInput) -> tuple[Any, StageFit]:
        table = inputs.table
        roles = inputs.roles
        if len(roles.stderr) != len(roles.estimates):
            raise ValueError(
                f"Estimated needs a stderr column for each of {listing(inputs.generated_names)}; "
                f"got {self.stderr!r}."
            )
        if labels := [table.names[j] for j in roles.estimates if table.kind(j) != "number"]:
            raise ValueError(f"Estimated needs numbers in {listing(labels)}. Use pd.to_numeric.")
        model = _AsGiven(roles.estimates)
        units = inputs.dependence.units(table.n_rows)[0]
        prediction = model.predict(table)
        errors = []
        for name, values, j in zip(inputs.generated_names, prediction.T, roles.stderr, strict=True):
            if (negative := (stderr := table.values(j)) < 0).any():
                raise ValueError(
                    f"The standard errors {table.names[j]!r} are negative in "
                    f"{table.where(negative)}. Check that stderr names the right column."
                )
            same = _groups(values, stderr)
            groups = _groups(same, units)
            if groups.max() > same.max():
                _check_shared(inputs, name, same, groups)
            errors.append(RowErrors(stderr[inputs.second], _groups(groups[inputs.second])))
        sampler = _RowSampler(prediction[inputs.second], errors, inputs.dependence)
        return model, StageFit(prediction, sampler)

    def _stage_traits(self) -> StageTraits:
        return StageTraits(is_parametric=False, is_flexible=False, can_sweep=True)


@record("as given")
@dataclass(frozen=True)
class _AsGiven:
    columns: list[int]

    def predict(self, table: Table) -> Array:
        return Matrix.of(*table.numbers(self.columns)).toarray()

    def slopes(self, table: Table) -> list[Matrix]:
        """It has no coefficients."""
        return [Matrix.of(np.empty((table.n_rows, 0)))] * len(self.columns)


def _groups(*columns: Array) -> Array:
    codes = np.zeros(len(columns[0]), dtype=int)
    for column in columns:
        codes = pd.factorize(codes * len(codes) + pd.factorize(column)[0])[0]
    return codes


def _check_shared(inputs: StageInput, name: str, same: Array, groups: Array) -> None:
    """Rounding repeats values too, so only repeats whose scores move together count."""
    second = inputs.take(inputs.second)
    values = inputs.generated[inputs.second]
    same = same[inputs.second]
    groups = groups[inputs.second]
    controls = Projector.on_controls(second)
    own = controls.residuals(values)[:, inputs.generated_names.index(name)]
    left = controls.beside(Matrix.of(values)).residuals(second.y[:, None])[:, 0]
    scores = np.bincount(groups, second.weights * own * left)
    owners = np.zeros(len(scores), dtype=int)
    owners[groups] = same
    added, spread = (np.sum(np.bincount(owners, s) ** 2) - s @ s for s in (scores, scores**2))
    if added > max(_SHARED_VARIANCE * scores @ scores, _CHANCE * np.sqrt(2 * abs(spread))):
        warn(
            f"Rows share their estimates of {name!r} ({same.max() + 1:,} values in "
            f"{len(same):,} rows), and their errors move together, so the interval is too narrow. "
            "Pass clusters, naming the unit that each estimate is of.",
            FirstStageWarning,
        )


@dataclass
class _RowSampler(Sampler):
    centre: Array
    errors: list[RowErrors]
    dependence: Dependence
    assumes_independence = True

    def draw(self, terms: Sequence[Term], n_draws: int, rng: np.random.Generator) -> Draws:
        seed = int(rng.integers(2**31 - 1))
        return _RowDraws(self, seed, n_draws, self.dependence.draw(terms, n_draws, rng))

    def row_errors(self) -> list[RowErrors]:
        return self.errors


@dataclass
class _RowDraws(Draws):
    """Each pair has its own seed, so that none needs to be kept."""

    sampler: _RowSampler
    seed: int
    n_draws: int
    noise: list[Array]
    block_values = TILE_VALUES

    def block(self, draws: slice) -> Callable[[slice], list[Array]]:
        chosen = np.arange(self.n_draws)[draws]
        centre = self.sampler.centre
        pairs, places = np.unique(chosen // 2, return_inverse=True)
        streams = (stream(self.seed, Stream.FIRST_STAGE, pair) for pair in pairs.tolist())
        normals = np.stack([rng.standard_normal(centre.T.shape) for rng in streams], axis=2)
        values = [
            column[:, None] + stderr[:, None] * (own[groups][:, places] * (-1.0) ** chosen)
            for column, (stderr, groups), own in zip(
                centre.T, self.sampler.errors, normals, strict=True
            )
        ]
        return lambda rows: [column[rows] for column in values]

"""The levels of the matrix of models, each cell's data, and the rules that refuse a cell.

A new stage or plug-in joins by one line in `FIRST_STAGES`, `PLUG_INS` or `SECOND_STAGES`. The
`RULES` find a stage by its `TRAITS`, so only a new reason to refuse a cell needs a new rule.
"""

import warnings
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from itertools import chain, combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from helpers import LOGIT, POISSON
from matrix_stages import (
    Interaction,
    Learner,
    LinearBasis,
    LinearInfluence,
    PropensityByHand,
    by_hand,
    posterior,
    tobit,
)
from scipy import special
from sklearn.base import clone

from sktse import (
    Bootstrap,
    CrossFit,
    Estimated,
    GLMSandwich,
    OLSSandwich,
    Probit,
    PropensityWeights,
    SecondStage,
    SimulatedTwoStage,
    SplineBasis,
    Terms,
)

N_ROWS = 1200


class First(NamedTuple):
    stage: Any
    by_hand: Any = None  # the same stage, spelt another way
    is_binary: bool = False  # whether it needs a column of 0 and 1
    is_given: bool = False  # whether it was estimated on other data
    absorbs: bool = True  # whether it can absorb effects
    has_only_draws: bool = False  # then `conventional_stderr_` is their standard deviation
    # How near the textbook's sandwich is to refits. It leaves out a term that spare instruments
    # bring, and a learner's own variance. None if the estimate is not smooth in the weights.
    gap: float | None = 0.001


class Plug(NamedTuple):
    plug_in: Any
    columns: list[str]  # of the second stage, in order
    by_hand: Any = None
    is_binary: bool = False


class Second(NamedTuple):
    stage: Any  # or a function of the columns' names that makes it
    family: str  # of y

    @property
    def is_own(self):
        """Whether sktse knows it only by its scores."""
        is_custom = isinstance(self.stage, SecondStage) and not isinstance(self.stage, Probit)
        return is_custom or callable(self.stage)


FIRST_STAGES = {
    "ols": First(OLSSandwich(), by_hand=LinearBasis()),
    "spline": First(SplineBasis(2), gap=0.02),
    "probit": First(GLMSandwich("probit"), by_hand=Probit(), is_binary=True, gap=0.02),
    "own_first": First(LinearInfluence(), absorbs=False),
    "learner": First(CrossFit(Learner(), cv=2, controls="linear"), gap=0.08),
    "learned_controls": First(CrossFit(Learner(), cv=2), gap=None),
    "bootstrap": First(Bootstrap(Learner()), absorbs=False, has_only_draws=True, gap=0.12),
    "estimated": First(Estimated("stderr"), is_given=True, has_only_draws=True, gap=0.08),
    "posterior": First(posterior(), is_given=True, absorbs=False, has_only_draws=True, gap=0.08),
}
PLUG_INS = {
    "prediction": Plug("prediction", ["d", "w", "x"], Terms("d_prediction")),
    "instrument": Plug("instrument", ["d", "w", "x"]),
    "residual": Plug("residual", ["d", "w", "x", "v"], Terms("d + d_residual")),
    "mills": Plug("mills", ["w", "x", "mills"], Terms("inverse_mills"), is_binary=True),
    "offset": Plug("offset", ["w", "x"], Terms("offset(d_prediction)")),
    "propensity": Plug(PropensityWeights(), ["d", "w", "x"], PropensityByHand(), is_binary=True),
    "terms": Plug(Terms("d * d_residual"), ["d", "w", "x", "v", "dv"]),
    "own_plug_in": Plug(Interaction(), ["d", "w", "x", "dw"], Terms("d_prediction * w")),
}
SECOND_STAGES = {
    "linear": Second(None, "linear"),
    "poisson": Second(POISSON, "poisson"),
    "logit": Second(LOGIT, "logit"),
    "probit_second": Second(Probit(), "probit"),
    "m_estimator": Second(lambda names: by_hand("logit", names), "logit"),
    "gmm": Second(lambda names: by_hand("poisson", names, as_moments=True), "poisson"),
    "tobit": Second(tobit, "linear"),
}
BANDWIDTH = 3
SERIAL = {"cov_type": "HAC", "hac_kernel": "bartlett", "hac_bandwidth": BANDWIDTH}
DEPENDENCE = {
    "independent": {},
    "clusters": {"clusters": "firm"},
    "two_way": {"clusters": ["firm", "market"]},
    "series": SERIAL,
    "panel": SERIAL | {"clusters": "firm"},
}
FACTORS = {
    "first": list(FIRST_STAGES),
    "plug_in": list(PLUG_INS),
    "second": list(SECOND_STAGES),
    "dependence": list(DEPENDENCE),
    "weights": ["unweighted", "weighted"],
    "absorb": ["no_effects", "absorbed"],
    "missing": ["complete", "drop", "by_stage"],
}


def those(levels, test):
    return [name for name, level in levels.items() if test(level)]


# Each stands for all the levels that have it, wherever a level can be named.
TRAITS = {
    "no_regression": those(FIRST_STAGES, lambda first: not first.absorbs),
    "only_draws": those(FIRST_STAGES, lambda first: first.has_only_draws),
    "cross_fitted": those(FIRST_STAGES, lambda first: isinstance(first.stage, CrossFit)),
    "resampled": those(FIRST_STAGES, lambda first: isinstance(first.stage, Bootstrap)),
    "own_second": those(SECOND_STAGES, lambda second: second.is_own),
    "not_least_squares": those(SECOND_STAGES, lambda second: second.stage is not None),
    "binary_y": those(SECOND_STAGES, lambda second: second.family in ("logit", "probit")),
}


@cache
def parse_levels(text):
    groups = [
        frozenset(level for name in either.split("|") for level in TRAITS.get(name, [name]))
        for either in text.split()
    ]
    unknown = set().union(*groups).difference(*FACTORS.values())
    assert not unknown, f"{unknown} is no level of the matrix"
    return groups


class Cell(NamedTuple):
    """One level of each factor. No two factors have a level of the same name."""

    first: str
    plug_in: str
    second: str
    dependence: str
    weights: str
    absorb: str
    missing: str

    def __str__(self):
        return "-".join(self)

    def has(self, levels):
        """Whether it has all these levels or traits, where "a|b" stands for either."""
        return not any(either.isdisjoint(self) for either in parse_levels(levels))


class Rule(NamedTuple):
    reason: str
    levels: str  # as in `Cell.has`
    error: str  # a pattern that the ValueError matches


RULES = [
    Rule(
        "Only a linear model or a GLM absorbs effects",
        "own_second absorbed",
        "absorb needs a linear model or GLM",
    ),
    Rule(
        "Only a first stage that ends in a regression absorbs effects",
        "no_regression absorbed",
        "cannot absorb 'region'",
    ),
    Rule("An offset needs an index", "offset own_second", "has no index for an offset"),
    Rule(
        "The prediction is an instrument only in least squares",
        "instrument not_least_squares",
        "plug_in='instrument' ",
    ),
    Rule(
        "An instrument needs the observed column in every row",
        "instrument by_stage",
        "plug_in='instrument' ",
    ),
    Rule(
        "An instrument needs a first stage with a formula, fitted to these rows",
        "instrument only_draws",
        "plug_in='instrument' ",
    ),
    Rule("Resampling breaks a series", "resampled series|panel", "cannot follow cov_type='HAC'"),
    Rule("Resampling draws one kind of cluster", "resampled two_way", "one kind of cluster"),
    Rule(
        "A learner's bias would pass through propensity weights",
        "propensity cross_fitted|resampled",
        "PropensityWeights cannot use",
    ),
    Rule(
        "Selection needs a parametric model",
        "mills cross_fitted|estimated",
        "needs a parametric selection model",
    ),
    Rule(
        "Estimates come with no true values to take a residual from, or to weight",
        "estimated residual|propensity|terms",
        "has only estimates|needs a term from the first stage",
    ),
]


def broken_rules(cell):
    return rules_by_cell()[cell]


@cache
def rules_by_cell():
    """Every cell, with the rules that it breaks."""
    cells = [Cell(*levels) for levels in product(*FACTORS.values())]
    table = pd.DataFrame(cells).astype("category")
    broken = {cell: [] for cell in cells}
    for rule in RULES:
        holds = [table.isin(either).any(axis=1) for either in parse_levels(rule.levels)]
        for index in np.flatnonzero(np.all(holds, axis=0)):
            broken[cells[index]].append(rule)
    return broken


def cells_breaking(n_rules):
    return [cell for cell, rules in rules_by_cell().items() if len(rules) == n_rules]


def covering(cells, size=2, covered=()):
    """A few of `cells` that hold, with `covered`, each combination of `size` levels that any does.

    Each next cell is the first that adds the most combinations.
    """
    if not cells:
        return []
    numbers = {level: number for number, level in enumerate(chain(*FACTORS.values()))}
    levels = np.array([[numbers[level] for level in cell] for cell in [*cells, *covered]])
    factors = list(combinations(range(len(FACTORS)), size))
    held = levels[:, factors] @ len(numbers) ** np.arange(size)
    is_wanted = np.ones(len(numbers) ** size, dtype=bool)
    is_wanted[held[len(cells) :]] = False
    # Ties go to a cell at random, since the first in order would nearly always be the plainest.
    order = np.random.RandomState(0).permutation(len(cells))
    held = np.ascontiguousarray(held[order].T)
    chosen = []
    while (gains := is_wanted.take(held).sum(axis=0, dtype=np.int8)).any():
        chosen.append(cells[order[gains.argmax()]])
        is_wanted[held[:, gains.argmax()]] = False
    return sorted(chosen)


@cache
def fitted_cells():
    """They hold every pair of levels that can be fitted."""
    return covering(cells_breaking(0))


@cache
def refused_cells():
    """They hold every other pair, and each breaks as few rules as it can."""
    chosen = []
    for n_broken in (1, 2):
        chosen += covering(cells_breaking(n_broken), covered=fitted_cells() + chosen)
    return chosen


@cache
def sample(is_binary, family):
    """Rows with a strong instrument z, an endogenous d, unequal variances and shocks by firm."""
    rng = np.random.default_rng(0)
    z, w, x, chance, weight = rng.uniform(-1, 1, (5, N_ROWS))
    firm = np.arange(N_ROWS) // 8
    region = rng.integers(3, size=N_ROWS)
    shock = rng.standard_normal(firm.max() + 1)[firm]
    mean = 0.5 + 0.3 * z + 0.05 * w
    d = 1.0 * ((chance + 1) / 2 < mean) if is_binary else mean + 0.3 * chance
    index = 0.8 * (d - 0.5) + 0.3 * w - 0.2 * x + 0.1 * region + 0.6 * (d - mean) + 0.2 * shock
    outcomes = {
        "linear": index + 0.3 * (1 + 0.3 * z) * rng.standard_normal(N_ROWS),
        "poisson": rng.poisson(np.exp(1 + index)),
        "logit": rng.random(N_ROWS) < special.expit(index),
        "probit": rng.random(N_ROWS) < special.ndtr(index),
    }
    columns = {
        "y": outcomes[family].astype(float),
        "d": d,
        "z": z,
        "w": w,
        "x": x,
        "stderr": 0.02 + 0.01 * z,
        "weight": 1 + 0.6 * weight,
        "region": pd.Categorical(region),
        "firm": firm,  # or the period, in a panel
        "market": rng.integers(150, size=N_ROWS),
        "quarter": firm // 38,
        "eighth": firm // 19,
        "row": np.arange(N_ROWS),
    }
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class Spelling:
    """A model and its data, as a user would give them."""

    frame: pd.DataFrame
    options: dict[str, Any]
    is_weighted: bool
    has_effects: bool
    units: dict[str, float] = field(default_factory=dict)  # factors on columns, by name

    def but(self, **options):
        return replace(self, options=self.options | options)

    def on(self, frame):
        return replace(self, frame=frame)

    @property
    def X(self):
        return self.frame if self.options.get("formula") else self.frame.drop(columns="y")

    def fit(self):
        """The fitted model, and the warnings that it gave."""
        model = clone(SimulatedTwoStage(**self.options))
        y = None if self.options.get("formula") else self.frame["y"]
        weights = self.frame["weight"].to_numpy() if self.is_weighted else None
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            return model.fit(self.X, y, weights), seen


@lru_cache(maxsize=200)
def spell(cell, n_draws):
    first = FIRST_STAGES[cell.first]
    plug = PLUG_INS[cell.plug_in]
    second = SECOND_STAGES[cell.second]
    frame = sample(first.is_binary or plug.is_binary, second.family).copy()
    if cell.missing == "drop":
        frame.loc[frame["row"] % 11 == 0, "x"] = np.nan
    if cell.missing == "by_stage":
        frame.loc[frame["row"] % 5 == 0, "d"] = np.nan
        frame.loc[frame["row"] % 7 == 0, "y"] = np.nan
    if cell.plug_in == "mills":
        frame.loc[frame["d"] == 0, "y"] = np.nan
    options = {
        "first_stage": first.stage,
        "second_stage": second.stage(plug.columns) if callable(second.stage) else second.stage,
        "plug_in": plug.plug_in,
        "generated": "d",
        "instruments": None if cell.first == "estimated" else ["z"],
        "controls": ["w", "x"],
        "absorb": "region" if cell.absorb == "absorbed" else None,
        "missing": "raise" if cell.missing == "complete" else cell.missing,
        "n_draws": n_draws,
        "random_state": 0,
    }
    options |= DEPENDENCE[cell.dependence]
    return Spelling(frame, options, cell.has("weighted"), cell.has("absorbed"))

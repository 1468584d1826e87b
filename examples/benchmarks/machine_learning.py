"""Coverage with machine-learned first stages, grid searches and labelled subsamples."""

from functools import partial

import designs
import numpy as np
from hard_designs import LOGIT
from harness import Runner, brief, describe, warned
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import Lasso, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

from sktse import Bootstrap, CrossFit, FirstStage, SimulatedTwoStage, SplineBasis, first_stage_score
from sktse.datasets import make_design_c

LEARNERS = {
    "Lasso": Lasso(0.1),
    "10 neighbours": KNeighborsRegressor(10),
    "Tree": DecisionTreeRegressor(),
    "Forest": RandomForestRegressor(50),
    "Boosting": HistGradientBoostingRegressor(),
}
SLOW = ("Forest", "Boosting")


class Naive(FirstStage):
    """The usual practice: in-sample predictions, treated as known."""

    def __init__(self, estimator):
        self.estimator = estimator

    def fit(self, X, y):
        self.estimator_, self.params_ = clone(self.estimator).fit(np.asarray(X), y), np.zeros(1)
        return self

    def predict_draws(self, X, params):
        return self.estimator_.predict(np.asarray(X))[:, None] + params.T

    def sample_params(self, n_draws, rng):
        return np.zeros((n_draws, 1))


def compare(run, outcome, design, **settings):
    for name, learner in LEARNERS.items():
        data = f"{outcome} {name}"
        model = partial(SimulatedTwoStage, **settings)
        crossed = run(f"cross-fit {data}", design, model(learner), 500, data)
        naive = run(f"naive {data}", design, model(Naive(learner), n_draws=100), 200, data)
        resampled = run(
            f"bootstrap {data}", design, model(Bootstrap(learner, 40)),
            40 if name in SLOW else 200, data,
        )  # fmt: skip
        found = describe(crossed)
        yield {
            "Design": outcome,
            "Learner": name,
            "Naive": brief(naive, "normal"),
            "Bootstrap": brief(resampled),
            "It warns": warned(resampled, "FirstStageWarning"),
            "CrossFit": brief(crossed),
            "Its width": found["Median width"],
            "Warned": warned(crossed, "FirstStageWarning"),
        }


def linear(run):
    for outcome in ("latent", "endogenous"):
        yield from compare(run, outcome, partial(designs.nonlinear, outcome=outcome))


def glm(run):
    stages = {"poisson": PoissonRegressor(alpha=0), "logit": LOGIT}
    for outcome, stage in stages.items():
        design = partial(designs.nonlinear, outcome=outcome, n=1000, labelled=0.3)
        yield from compare(run, outcome, design, second_stage=stage, missing="by_stage")
    # Boosting's defaults overfit 240 training rows, and the logit feels it most.
    model = SimulatedTwoStage(HistGradientBoostingRegressor(max_depth=3), stage, missing="by_stage")
    study = run("cross-fit logit shallow boosting", design, model, 500, "logit Boosting")
    found = {"CrossFit": brief(study), "Its width": describe(study)["Median width"]}
    yield {
        "Design": "logit",
        "Learner": "Boosting, depth 3",
        **found,
        "Warned": warned(study, "FirstStageWarning"),
    }


def controls(run):
    cells = {
        "Ridge": (Ridge(), {}),
        "Lasso": (Lasso(0.02), {}),
        "Tree, depth 3": (DecisionTreeRegressor(max_depth=3), {}),
        "Penalised logit, binary d": (LogisticRegression(), {"binary": True, "slope": 1.0}),
        "Ridge, a useless instrument": (Ridge(), {"slope": 0.0}),
    }
    for name, (learner, options) in cells.items():
        model = SimulatedTwoStage(
            CrossFit(learner, controls="linear"), generated="d", instruments="z"
        )
        study = run(f"controls {name}", partial(designs.many_controls, **options), model, 500)
        yield {"Learner": name, **describe(study)}


def search(run):
    spline = SimulatedTwoStage(SplineBasis(), PoissonRegressor(alpha=0), missing="by_stage")
    cells = {
        "C, n = 1,000": (
            partial(make_design_c, 1000),
            spline,
            {"first_stage__n_knots": [5, 11, 21, 41, 81]},
        ),
        "Endogenous, a tree": (
            partial(designs.nonlinear, outcome="endogenous"),
            SimulatedTwoStage(DecisionTreeRegressor()),
            {"first_stage__max_depth": [2, 4, 6, None]},
        ),
    }
    for name, (design, model, grid) in cells.items():
        for label, scoring in (("score", None), ("first_stage_score", first_stage_score)):
            chooser = GridSearchCV(model, grid, scoring=scoring, cv=3)
            study = run(f"search {name} {label}", design, chooser, 500, name)
            yield {"Design": name, "Chosen by": f"`{label}`", **describe(study)}


def labelled(run):
    for label, leak in (("holds", 0.0), ("fails", 0.5)):
        design = partial(designs.annotated, leak=leak)
        for debias in ("auto", "labelled"):
            model = SimulatedTwoStage(controls="w", missing="by_stage", debias=debias)
            study = run(f"exclusion {label} {debias}", design, model, 1000, label)
            yield {
                "Exclusion": label,
                "`debias`": debias,
                **describe(study),
                "Warned": warned(study, "ExclusionWarning"),
            }


if __name__ == "__main__":
    tables = {
        "linear": linear,
        "glm": glm,
        "controls": controls,
        "search": search,
        "labelled": labelled,
    }
    Runner(__doc__, tables).main()

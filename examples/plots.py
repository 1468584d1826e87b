"""Draw the manual's figures into a folder."""

import argparse
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

from sktse import SimulatedTwoStage
from sktse.datasets import make_design_a, make_design_b
from sktse.plots import DistributionDisplay, IntervalDisplay, PathDisplay, StudyDisplay
from sktse.study import run_study

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--replications", type=int, default=1000)
options = parser.parse_args()

design = partial(make_design_b, 500, 89)
model = SimulatedTwoStage(second_stage=LinearRegression(fit_intercept=False))
study = run_study(design, model, options.replications, random_state=0)
replications, coverage = study.to_frame(), study.summary().loc["d", "coverage"]

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for ax, method, title in zip(
    axes, ("normal", "debiased"), ("2SLS, normal interval", "sktse"), strict=True
):
    shown = replications[replications["method"] == method].head(50)
    colours = np.where(shown["covers"], "C0", "C3")
    ax.vlines(shown["replication"], shown["lower"], shown["upper"], colors=colours)
    ax.scatter(shown["replication"], shown["estimate"], c=colours, s=10)
    ax.axhline(1, color="black", linewidth=1)
    ax.set(title=f"{title}: {coverage[method]:.0%} cover the truth", xticks=[])
figure.supxlabel(
    f"95% intervals in the first 50 of {options.replications:,} samples, each with 500 rows and 89 "
    "instruments. Red ones miss.",
    fontsize="medium",
)
figure.savefig(options.folder / "coverage.png", dpi=110)

figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
data = design(random_state=0)
fits = {
    debias: clone(model).set_params(debias=debias, random_state=0).fit(data.X, data.y)
    for debias in ("root", "mean", "median")
}
DistributionDisplay.from_estimator(fits["root"], kind="density", ax=axes[0, 0])
StudyDisplay.from_study(study, ax=axes[0, 1])
IntervalDisplay.from_estimators(fits, ax=axes[1, 0])
data = make_design_a(500, random_state=0)
PathDisplay.from_estimator(
    SimulatedTwoStage(DecisionTreeRegressor(), random_state=0),
    data.X,
    data.y,
    param_name="first_stage__max_depth",
    param_range=[1, 2, 4, 8, None],
    cv=3,
    ax=axes[1, 1],
)
figure.savefig(options.folder / "displays.png", dpi=90)

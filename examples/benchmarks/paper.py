"""Reproduce the bias and coverage tables of Houndetoungan and Maoude (2024) for designs A to C.

paper_figures.csv holds the published figures, each from 10,000 replications.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Runner
from sklearn.linear_model import LinearRegression, PoissonRegressor

from sktse import SimulatedTwoStage, SplineBasis
from sktse.datasets import make_design_a, make_design_b, make_design_c

SIZES = (250, 500, 1000, 2000)
PUBLISHED = pd.read_csv(Path(__file__).with_name("paper_figures.csv"), index_col=[0, 1, 2])
ROUNDING = 0.0005


def cell(name, n, **settings):
    """The design and the model of one of A, B2 (2√n instruments), B4 (4√n) and C."""
    if name == "C":
        stages = SplineBasis(21, bounds=(0, 10)), PoissonRegressor(alpha=0)
        return partial(make_design_c, n), SimulatedTwoStage(*stages, missing="by_stage", **settings)
    model = SimulatedTwoStage(second_stage=LinearRegression(fit_intercept=False), **settings)
    if name == "A":
        return partial(make_design_a, n), model
    return partial(make_design_b, n, round(int(name[1]) * np.sqrt(n))), model


def gaps(ours, theirs, n_replications):
    """Each figure's distance from the paper's, past rounding, in our Monte Carlo errors."""
    errors = {"bias": ours["sd"] / np.sqrt(n_replications)}
    for column in ("coverage", "coverage_lower", "coverage_upper"):
        share = min(theirs[column], 1 - ROUNDING)
        errors[column] = np.sqrt(share * (1 - share) / n_replications)
    return {k: max(abs(ours[k] - theirs[k]) - ROUNDING, 0) / error for k, error in errors.items()}


def compare(study, term, label, n):
    """A table row: ours, with the paper's in brackets."""
    ours, theirs = study.summary().loc[term], PUBLISHED.sort_index().loc[label, n]

    def pair(method, column, sign=""):
        return f"{ours.loc[method, column]:{sign}.3f} ({theirs.loc[method, column]:{sign}.3f})"

    worst = max(
        max(gaps(ours.loc[method], theirs.loc[method], study.n_replications).values())
        for method in theirs.index
    )
    return {
        "Design": label,
        "n": n,
        "Plug-in bias": pair("normal", "bias", "+"),
        "Debiased bias": pair("debiased", "bias", "+"),
        "Normal": pair("normal", "coverage"),
        "Simulated": pair("simulated", "coverage"),
        "Debiased": pair("debiased", "coverage"),
        "Debiased, lower": pair("debiased", "coverage_lower"),
        "Debiased, upper": pair("debiased", "coverage_upper"),
        "Largest gap": f"{worst:.1f}",
        "Failed": len(study.failures),
    }


def papers_setting(run, name, n):
    design, model = cell(name, n, cov_type="HC0", debias="mean")
    return run(f"paper {name} {n}", design, model, 2000, f"{name} {n}")


def paper(run):
    for name, term, label in (
        *((name, "d", name) for name in ("A", "B2", "B4")),
        ("C", "intercept", "C intercept"),
        ("C", "d", "C slope"),
    ):
        for n in SIZES:
            yield compare(papers_setting(run, name, n), term, label, n)


if __name__ == "__main__":
    Runner(__doc__, {"paper": paper}).main()

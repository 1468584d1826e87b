"""Weights, offsets, terms and estimated columns: coverage, and speed beside a bootstrap."""

import timeit
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import stress
import two_step_designs as designs
from harness import Runner, cached
from threadpoolctl import threadpool_limits

from sktse import GLMSandwich


class Named:
    """A design with some settings. Its name seeds its samples."""

    def __init__(self, name, design, count=1000, **settings):
        self.__name__, self.design, self.count = name, partial(design, **settings), count

    def __call__(self, rng):
        return self.design(rng)


DESIGNS = [
    Named("Weights, good overlap", designs.weights),
    Named("Weights, fair overlap", designs.weights, selection=1),
    Named("Weights, poor overlap", designs.weights, selection=1.5),
    Named("Weights, very poor overlap", designs.weights, selection=3),
    Named("The same, overlap weights", designs.weights, selection=3, estimand="overlap"),
    Named("Weights for the treated", designs.weights, selection=1, estimand="att"),
    Named("Weights, 40 covariates", designs.weights_with_many_covariates),
    Named("Weights, 40 treated or untreated clusters", designs.weights_for_treated_clusters),
    Named("Weights, a log-normal outcome", designs.weights_with_a_skewed_outcome),
    Named("Weighted logit", designs.weighted_logit),
    Named("Staggered adoption, 100 units", designs.staggered_adoption),
    Named("Staggered adoption, 40 units", designs.staggered_adoption, n_units=40),
    Named("Event study, a lead", designs.staggered_adoption, term="t-2"),
    Named("Event study, a lag", designs.staggered_adoption, term="t2"),
    Named("Residual outcome", designs.residual_outcome),
    Named("Interacted control function", designs.interacted_control_function),
    Named("Its interaction", designs.interacted_control_function, term="d:w"),
    Named("The same, F near 15", designs.interacted_control_function, strength=0.12),
    Named("Poisson with exposure", designs.poisson_with_exposure),
    *(
        Named(f"Reliability {share}", designs.estimated_regressor, reliability=share)
        for share in (0.5, 0.7, 0.9)
    ),
    Named("Reliability 0.7, by Posterior", designs.posterior_of_a_regressor, 500),
    Named("Reliability 0.7, logit", designs.estimated_regressor, 200, second_stage=designs.LOGIT),
    Named("A curve in an estimate", designs.curve_in_an_estimate, 100),
    Named("A shrunken posterior", designs.shrunken_posterior, 100),
    Named("An estimated control in IV", designs.estimated_control_beside_an_instrument, 100),
    Named("Value added", designs.value_added, 500),
    Named("A stage for each column", designs.a_stage_for_each),
    Named("A parameter", designs.estimated_parameter),
]


def coverage(run, designs=DESIGNS):
    for design in designs:
        replicate = partial(stress.replicate, design, compare=False)
        results = cached(run, design.__name__, replicate, design.count)
        (covers, widths), (errors, warned) = results[:, 0].T, results[:, -1].T
        yield {
            "Design": design.__name__,
            "Replications": len(covers),
            "Median error": f"{np.nanmedian(errors):+.3f}",
            "Coverage": f"{covers.mean():.3f}",
            "Median width": f"{np.nanmedian(widths):.3f}",
            "Warned": f"{np.nanmean(warned):.0%}",
            "Missed unwarned": f"{np.mean((covers == 0) & (warned == 0)):.1%}",
            "Failed": int(np.isnan(widths).sum()),
        }


# Each refits both stages to a resample, with statsmodels and no formulas.


def refit_weights(data):
    p = sm.Probit(data["d"], sm.add_constant(data.filter(like="x"))).fit(disp=0).predict()
    weights = np.where(data["d"], 1 / p, 1 / (1 - p))
    return sm.WLS(data["y"], sm.add_constant(data["d"]), weights).fit().params


def refit_offset(data):
    effects = pd.get_dummies(data[["unit", "period"]], dtype=float)
    first = sm.OLS(data["y"][~data["post"]], effects[~data["post"]]).fit()
    return sm.OLS(data["y"] - first.predict(effects), 1.0 * data["post"]).fit().params


def refit_terms(data):
    v = sm.OLS(data["d"], sm.add_constant(data[["z0", "w"]])).fit().resid
    columns = data[["d", "w"]].assign(dw=data["d"] * data["w"], v=v, dv=data["d"] * v)
    return sm.OLS(data["y"], sm.add_constant(columns)).fit().params


def refit_estimated(data):
    fit = sm.OLS(data["y"], sm.add_constant(data[["d", "w"]])).fit()
    noise = fit.normalized_cov_params.loc["d", "d"] * (data["stderr"] ** 2).sum()
    return fit.params["d"] / (1 - noise)


def speed(run):
    rng = np.random.default_rng(0)
    probit = designs.weights(rng, 5000, first_stage=GLMSandwich("probit"))
    for name, (model, X, y, *_), refit, size in (
        ("Probit weights, 5,000 rows", probit, refit_weights, 1),
        ("Staggered adoption, 100 units", designs.staggered_adoption(rng), refit_offset, 10),
        ("Terms, 3,000 rows", designs.interacted_control_function(rng, 3000), refit_terms, 1),
        ("Estimated, 1,000 rows", designs.estimated_regressor(rng, n=1000), refit_estimated, 1),
    ):

        def resample(data=X.assign(y=y), refit=refit, size=size):  # noqa: B008
            units = rng.integers(len(data) // size, size=len(data) // size)
            refit(data.iloc[(size * units[:, None] + np.arange(size)).ravel()])

        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            turns = [
                [timeit.timeit(work, number=count) / count for work, count in pair]
                for pair in [((partial(model.fit, X, y), 5), (resample, 100))] * 10
            ]
        ours, theirs = np.sum(turns, axis=0) * [0.1, 100]
        yield {
            "Work": name,
            "sktse": f"{ours:.3f} s",
            "1,000 refits": f"{theirs:.1f} s",
            "Times faster": f"{theirs / ours:.0f}",
        }


if __name__ == "__main__":
    Runner(__doc__, {"coverage": coverage, "speed": speed}).main()

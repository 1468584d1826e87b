"""Coverage of control functions, selection models, GMM, minimum distance, HAC and skewed draws."""

from functools import partial

import designs
from hard_designs import LOGIT
from harness import Runner, describe
from sklearn.linear_model import LinearRegression, PoissonRegressor

from sktse import GMM, MinimumDistance, Posterior, SimulatedTwoStage, SplineBasis

CELLS = {
    "Poisson control function": (
        partial(designs.control_function, outcome="poisson"),
        SimulatedTwoStage(second_stage=PoissonRegressor(alpha=0), plug_in="residual"),
    ),
    "Logit control function": (
        partial(designs.control_function, outcome="logit"),
        SimulatedTwoStage(second_stage=LOGIT, plug_in="residual"),
    ),
    "Heckman": (designs.selection, SimulatedTwoStage(plug_in="mills", controls="w")),
    "Over-identified GMM": (
        designs.exponential_mean,
        SimulatedTwoStage(
            second_stage=GMM(designs.exponential_moments, {"level": 0, "d": 0, "w": 0}),
            second_stage_only=["w", "q1", "q2"],
        ),
    ),
    "Minimum distance": (
        designs.choice_probabilities,
        SimulatedTwoStage(
            SplineBasis(8),
            MinimumDistance(designs.probability_gap, {"level": 0, "slope": 0}),
            second_stage_only="x",
        ),
    ),
    "AR(1) errors, HAC": (designs.autocorrelated, SimulatedTwoStage(cov_type="HAC")),
    "AR(1) errors, Bartlett": (
        designs.autocorrelated,
        SimulatedTwoStage(cov_type="HAC", hac_kernel="bartlett"),
    ),
    "AR(1) errors, ignored": (designs.autocorrelated, SimulatedTwoStage()),
}


def stages(run):
    for name, (design, model) in CELLS.items():
        study = run(name, design, model, 1000, name.partition(",")[0])
        for term in study.terms:
            yield {"Design": name, "Term": term, **describe(study, term)}


def skewed(run):
    adapters = {
        "Sampling distribution": Posterior(draws=designs.draws_of_maximum, reflect=False),
        "Posterior, reflected": Posterior(draws=designs.posterior_of_maximum, reflect=True),
        "Posterior, as it is": Posterior(draws=designs.posterior_of_maximum, reflect=False),
    }
    for name, adapter in adapters.items():
        model = SimulatedTwoStage(
            adapter, LinearRegression(fit_intercept=False), missing="by_stage"
        )
        study = run(f"skewed {name}", designs.skewed, model, 1000, "skewed")
        table = study.summary().loc["d"]
        yield {
            "Draws": name,
            "Distance of `cdf_`": f"{table.loc['simulated', 'wasserstein']:.3f}",
            "Distance of the normal": f"{table.loc['normal', 'wasserstein']:.3f}",
            **describe(study),
        }


if __name__ == "__main__":
    Runner(__doc__, {"stages": stages, "skewed": skewed}).main()

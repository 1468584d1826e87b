"""Coverage of the two ready models: peer effects on a synthetic network, and design D."""

import warnings
from functools import partial

import numpy as np
from harness import Runner, brief, cached
from paper import PUBLISHED, gaps

from sktse import CopulaGarch, PeerEffects
from sktse.datasets import make_design_d, make_school_network

REPLICATIONS = {250: 1000, 500: 1000, 1000: 200, 2000: 200}


def five_estimators(seed):
    """Rows of (estimate, lower, upper), with own-row leverage alone as a sixth."""
    data = make_school_network(random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = PeerEffects(11, random_state=seed).compare(data.X, data.y, **data.fit_params)
        own = PeerEffects(11, network_correction=False).fit(data.X, data.y, **data.fit_params)
    rows = table[["estimate", "lower", "upper"]].to_numpy()
    return np.vstack([rows, [own.debiased_coef_[0], *own.conf_int_[0]]]) - data.coef[0]


def peers(run):
    labels = ["OLS", "Classical IV", "Optimal IV", "Many-instrument IV", "Debiased (the default)"]
    labels.append("Debiased by own-row leverage alone")
    results = cached(run, "peers", five_estimators, 500).transpose(1, 2, 0)
    for label, (error, low, high) in zip(labels, results, strict=True):
        yield {
            "Estimator": label,
            "Bias": f"{error.mean():+.3f}",
            "RMSE": f"{np.sqrt(np.mean(error**2)):.3f}",
            "Coverage": f"{np.mean((low <= 0) & (high >= 0)):.3f}",
            "Median width": f"{np.median(high - low):.3f}",
        }


def copula(run):
    for n, count in REPLICATIONS.items():
        study = run(f"D {n}", partial(make_design_d, n), CopulaGarch(), count, f"D {n}")
        yield {
            "n": n,
            "Replications": study.n_replications,
            "Plug-in": brief(study, "normal"),
            "Default": brief(study),
            "A margin is doubtful": f"{study.warnings.get('FirstStageWarning', 0) / count:.0%}",
        }


def copula_paper(run):
    for n, count in REPLICATIONS.items():
        for label, debias, method in (
            ("Plug-in", "median", "normal"),
            ("Mean", "mean", "debiased"),
            ("Median", "median", "debiased"),
        ):
            model = CopulaGarch(500, debias=debias, limit_draws=False)
            study = run(f"D {n} {debias}", partial(make_design_d, n), model, count, f"D {n}")
            ours = study.summary().loc["theta", method]
            theirs = PUBLISHED.loc["D median" if label == "Median" else "D mean", n, method]
            gap = gaps({**ours, "sd": theirs["sd"]}, theirs, study.n_replications)
            yield {
                "n": n,
                "Correction": label,
                "Bias": f"{ours['bias']:+.3g} ({theirs['bias']:+.3f})",
                "Its gap": f"{gap['bias']:.2g}",
                "Median bias": f"{ours['median_bias']:+.3f}",
                "Coverage": f"{ours['coverage']:.3f} ({theirs['coverage']:.3f})",
                "Its gap ": f"{gap['coverage']:.1f}",
                "Failed": len(study.failures),
            }


if __name__ == "__main__":
    Runner(__doc__, {"peers": peers, "copula": copula, "copula_paper": copula_paper}).main()

"""Models made by a formula, `Terms` or labels, as a release stores them.

To store a release's sample, run this file with that release:

    python tests/stored_release.py tests/stored/release-<version>.gz
"""

import gzip
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge

import sktse
from sktse import (
    Estimated,
    Parameter,
    PredictionPowered,
    PropensityWeights,
    SimulatedTwoStage,
    Terms,
)

POISSON = PoissonRegressor(alpha=0)


def make_frame(n=300):
    rng = np.random.default_rng(0)
    z, z2, w, v, e = rng.standard_normal((5, n))
    frame = pd.DataFrame({"z": z, "z2": z2, "w": w, "x": rng.uniform(1, 4, n)})
    frame["g"] = np.array(["b", "a", "c"], dtype=object)[rng.integers(3, size=n)]
    frame["k"] = rng.integers(1, 4, n)
    frame["b"] = rng.random(n) < 0.4
    frame["odd name"] = rng.standard_normal(n)
    frame["firm"] = np.arange(n) % 30
    frame["d"] = 2 * z + z2 + w + v
    frame["y"] = frame.d + w + frame.k + v + e
    frame["count"] = rng.poisson(np.exp(0.2 * frame.d))
    frame["arm"] = np.where(z + 2 * v > 0, "treated", "control").astype(object)
    frame["holes"] = frame.x.mask(frame.index % 7 == 3)
    frame["label"] = (1.0 * frame.b).where(frame.index < 150)
    frame["guess"] = 1.0 * (frame.b ^ (rng.random(n) < 0.1))
    return frame.assign(se=rng.uniform(0.2, 0.4, n))


def by_formula(formula, *stages, **options):
    return SimulatedTwoStage(*stages, formula=formula, n_draws=40, random_state=0, **options)


def by_terms(terms, second_stage=None):
    options = {"plug_in": Terms(terms), "second_stage": second_stage}
    outcome = "y" if second_stage is None else "count"
    return by_formula(f"{outcome} ~ w | d ~ z + z2", **options)


def by_labels(formula):
    return PredictionPowered(
        formula=formula, predictions={"label": "guess"}, n_draws=40, random_state=0
    )


def make_cases():
    """Release 0.2 misread those that say so, and its stored models must stay as they were."""
    rho = Parameter(estimate={"rho": 0.5}, covariance=0.01)
    roles = {"n_draws": 40, "random_state": 0, "controls": ["w", "g"]}
    return {
        "plain": by_formula("y ~ w + g + C(k) | d ~ z"),
        "transforms": by_formula("y - w ~ x^2 + log(x):w + I(x > 2) + {w / x} | d ~ z + z^2"),
        "remembered": by_formula("scale(y) ~ bs(x, df=4) + poly(w, 2) + center(z2):g | d ~ z"),
        "products": by_formula("y ~ g*w + C(k):g + (x + b + z2)^2 | d + d:g ~ z + z:g"),
        "contrasts": by_formula(
            "y ~ C(k, contr.sum) + C(g, contr.treatment('b'))*w + C(x > 2) | d ~ z"
        ),
        "other contrasts": by_formula("y ~ C(k, contr.helmert) + C(g, contr.poly) | d ~ z"),
        "i": by_formula("y ~ i(k) + i(g, w) + i(k, b, ref=2) + i(g, ref='c') | d ~ z"),
        "no intercept": by_formula("y ~ 0 + g + w:C(k) + [d ~ z]"),
        "odd names": by_formula("y ~ `odd name` + exp(Q('odd name')):g | firm^b | d ~ z"),
        "second stage only": by_formula("y ~ w + x^2 | d ~ z", second_stage_only="I(x ** 2)"),
        "gaps": by_formula("y ~ log(holes) + holes:g | d ~ z", missing="drop"),
        "other rows": by_formula("y ~ I(x - x.mean()) | d ~ z"),
        "learner": by_formula("y ~ w + w:x + g | d ~ z + z2", Ridge()),
        "Poisson": by_formula("count ~ w + g | d ~ z", None, POISSON, plug_in="residual"),
        "logit": by_formula("b ~ w | d ~ z", None, LogisticRegression(C=np.inf)),
        "weights": by_formula("y ~ 1 | arm ~ z + g", plug_in=PropensityWeights("att")),
        "estimated": by_formula("y ~ w | d ~ 1", Estimated("se")),
        "misread power": by_formula("y ~ (x - 1)^2 + b*(w + w^2) | d ~ z"),
        "misread i": by_formula("y ~ 0 + i(k) + w:i(g) | d ~ z"),
        "misread gaps": by_formula("y ~ holes.fillna(0) | d ~ z", missing="drop"),
        "terms": by_terms("d * g + I(d**2) + d_residual * C(k) + log(x) + w:g + C(b)"),
        "terms, odd names": by_terms("d_prediction * `odd name` + sqrt(x):C(k):g"),
        "terms, offset": by_terms("d + d_residual + offset(log(x))", POISSON),
        "terms, roles": SimulatedTwoStage(
            generated="d", instruments="z", plug_in=Terms("d:g + d_residual + I(x > 2)"), **roles
        ),
        "terms, parameter": SimulatedTwoStage(rho, plug_in=Terms("I(d - rho * z)"), **roles),
        "labels": by_labels("y ~ label * g + x^2 + C(k)"),
        "labels, absorbed": by_labels("y ~ C(label) + scale(w) + i(k, x) | g"),
    }


def cases_since_0_3():
    """Those whose records release 0.2 could not make."""
    return {
        "merged levels": by_formula(
            "y ~ i(k, g, ref=1) + i(firm, w, bin={'a': range(20)}) | d ~ z"
        ),
        "logic": by_formula("y ~ I(b & g == 'a') + (x - 1)^2 + holes.fillna(0) | d ~ z"),
        "offset": by_formula("count ~ w + offset(log(x)) | d ~ z", None, POISSON),
        "terms, remembered": by_terms("d + d_residual * i(k, ref=2) + d:scale(x)"),
    }


def cases_since_0_4():
    logit = LogisticRegression(C=np.inf)
    clusters = {"clusters": ["firm", "k"]}
    return {
        "floors": by_formula("b ~ w + w^2 | d ~ z", None, logit, plug_in="residual", **clusters),
        "medians": by_formula("count ~ w + g | d ~ z", None, POISSON, debias="median"),
        "identities": by_formula("I(y) ~ b | y ~ w", plug_in="offset", second_stage_only="b"),
        "joint": sktse.JointFit(
            {"y": by_formula("y ~ w | d ~ z"), "labels": by_labels("y ~ label + w")}, by="k"
        ),
    }


def fit(model, frame):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(frame) if getattr(model, "formula", True) else model.fit(frame, frame["y"])


def report(model, frame):
    """Text and lists, which any version of NumPy and pandas opens."""
    calls = {
        "names": lambda: " ".join(model.coef_names_),
        "summary": lambda: str(model.summary()),
        "coef_": lambda: model.coef_.tolist(),
        "conf_int_": lambda: model.conf_int_.tolist(),
        "predict": lambda: model.predict(frame[:12]).tolist(),
        "structural": lambda: model.predict_structural(frame[:12]).tolist(),
        "score": lambda: model.score(frame, None if model.formula else frame["y"]),
        "effects": lambda: model.marginal_effects(frame).to_frame().to_numpy().tolist(),
        "covariance": lambda: model.covariance().to_numpy().tolist(),
        "conventional": lambda: model.covariance("conventional").to_numpy().tolist(),
        "contrast": lambda: model.contrast({"sum": np.sum}).to_frame().to_numpy().tolist(),
        "test": lambda: list(model.wald_test([*model.coef_names_[:1], model.coef_names_[-1]])),
    }
    out = {}
    for name, call in calls.items():
        try:
            out[name] = call()
        except (AttributeError, ValueError):
            continue  # not every model has every method, and the sample shows which
    return out


def store(path):
    frame, sample = make_frame(), {}
    cases = make_cases()
    if sktse.__version__ != "0.1.0":  # as release 0.2 called itself
        cases |= cases_since_0_3()
    if hasattr(sktse, "JointFit"):
        cases |= cases_since_0_4()
    for name, model in cases.items():
        fitted = fit(clone(model), frame)
        sample[name] = {"fitted": pickle.dumps(fitted), "results": report(fitted, frame)}
    with open(path, "wb") as file:
        file.write(gzip.compress(pickle.dumps(sample), mtime=0))


if __name__ == "__main__":
    store(sys.argv[1])

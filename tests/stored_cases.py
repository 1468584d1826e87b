"""A model of every kind, on public names alone, and everything that each one reports.

To store a format's sample, run this file with the release that writes it:

    python tests/stored_cases.py tests/stored/pickles-<format>.gz
"""

import gzip
import pickle
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import (
    BayesianRidge,
    GammaRegressor,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    TweedieRegressor,
)
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import sktse
from sktse import (
    GMM,
    Bootstrap,
    CopulaGarch,
    CrossFit,
    FirstStage,
    GLMSandwich,
    MEstimator,
    MinimumDistance,
    OLSSandwich,
    PeerEffects,
    Posterior,
    Probit,
    SecondStage,
    SimulatedTwoStage,
    SplineBasis,
)
from sktse.datasets import make_design_a, make_design_d, make_school_network
from sktse.plots import IntervalDisplay
from sktse.study import run_study

N = 240
POISSON, LOGIT = PoissonRegressor(alpha=0), LogisticRegression(C=np.inf)


def make_frame():
    rng, row = np.random.default_rng(0), np.arange(N)
    z0, z1, z2, w, x, v, u, e = rng.standard_normal((8, N))
    d = z0 + 0.6 * z1 + 0.4 * w + v
    y = 1 + d + w + 0.5 * v + e
    frame = pd.DataFrame({"d": d, "z0": z0, "z1": z1, "z2": z2, "w": w, "x": x, "y": y})
    return frame.assign(
        d2=z2 - 0.5 * z1 + u,
        b=1.0 * (d > 0),
        n=rng.poisson(np.exp(0.5 * z0)),
        partly=np.where(row % 2, d, np.nan),
        again=2 * w,
        noise=rng.standard_normal(N),
        g=row // 6,
        kind=pd.Categorical(np.array(["a", "b", "c"])[row % 3]),
        lonely=np.where(row < 2, -1 - row, row % 12),
        count=rng.poisson(np.exp(0.3 * d)),
        event=1.0 * (y + 2 * rng.standard_normal(N) > 1),
        cost=np.exp(0.2 * y),
        selected_y=np.where(d > 0, y, np.nan),
        other_y=np.where(row % 2, np.nan, y),
        weight=rng.uniform(0.5, 2, N),
    )


class Line(FirstStage):
    """Its helpers have names that a base class must leave to its subclasses."""

    def _design(self, X):
        return np.column_stack([np.ones(len(X)), X])

    def _fit(self, X, y):
        return np.linalg.lstsq(self._design(X), y, rcond=None)[0]

    def fit(self, X, y):
        self.params_, self._rows = self._fit(X, y), X[:3].copy()
        return self

    def predict_draws(self, X, params):
        return self._design(X) @ params.T


class JointLine(Line):
    def influence(self, X, y):
        design = self._design(X)
        return (y - design @ self.params_)[:, None] * design @ np.linalg.inv(design.T @ design)


class IndependentLine(Line):
    def sample_params(self, n_draws, rng):
        return self.params_ + 0.06 * rng.standard_normal((n_draws, len(self.params_)))


class Slopes(SecondStage):
    def fit(self, X, y):
        self.coef_, self.X_ = np.linalg.lstsq(X, y, rcond=None)[0], X
        return self

    def row_scores(self, params, X, y):
        return X * (y - X @ params)[:, None]

    def predict_at(self, params, X):
        return X @ params


def line(theta, X):
    return theta["level"] + theta["d"] * X["d"] + theta["w"] * X["w"]


def gap(theta, X, y):
    return y - line(theta, X)


def fit_of_line(theta, X, y):
    return -(gap(theta, X, y) ** 2)


def moments(theta, X, y):
    return gap(theta, X, y)[:, None] * np.column_stack([np.ones(len(y)), X, X["w"] ** 2])


def draw_line(X, y, n_draws, rng):
    return IndependentLine().fit(X, y).sample_params(n_draws, rng)


def from_first_instrument(X, params):
    return np.outer(X["z0"], params[:, 0])


def case(first_stage=None, second_stage=None, y="y", weighted=False, array=False, **settings):
    frame = make_frame()
    roles = {"generated": "d", "instruments": ["z0", "z1", "z2"], "controls": ["w"]}
    model = SimulatedTwoStage(first_stage, second_stage, 120, random_state=0, **roles | settings)
    X = frame[["d", "z0", "z1", "z2", "w"]].to_numpy() if array else frame
    return model, (X, frame[y], frame["weight"] if weighted else None), (X[:8],)


def alone(estimator, y="d"):
    frame = make_frame()
    X = frame[["z0", "z1", "w"]]
    return estimator, (X, frame[y]), (X[:8],)


def make_cases():
    """By name: an unfitted estimator, the arguments of `fit`, and those of `predict`."""
    frame, rng = make_frame(), np.random.default_rng(1)
    start = {"level": 0, "d": 0, "w": 0}
    frozen = FrozenEstimator(Ridge().fit(frame[["z0", "z1", "z2", "w"]][::7], frame["d"][::7]))
    by_row = frame["z0"].to_numpy() + 0.1 * rng.standard_normal((60, N))
    partly = {"generated": "partly", "missing": "by_stage"}
    network = make_school_network(300, 3, 3, random_state=0)
    people = network.X, network.y, network.adjacency, network.groups
    returns = make_design_d(300, 2, random_state=0).X
    return {
        "default": case(),
        "array": case(array=True, generated=0, instruments=None, controls=4),
        "no intercept": case(None, LinearRegression(fit_intercept=False)),
        "paper": case(cov_type="HC0", debias="mean"),
        "median": case(cov_type="HC1", debias="median"),
        "HC3": case(cov_type="HC3", weighted=True, confidence_level=0.9),
        "HAC": case(cov_type="HAC"),
        "Bartlett": case(None, POISSON, "count", cov_type="HAC", hac_kernel="bartlett"),
        "clusters": case(clusters="g"),
        "clustered Poisson": case(None, POISSON, "count", clusters="g", weighted=True),
        "absorb": case(absorb="lonely", controls=["w", "kind"]),
        "absorbed Poisson": case(None, POISSON, "count", absorb="lonely"),
        "redundant": case(controls=["w", "again"], instruments=["z0", "kind"]),
        "two columns": case(generated=["d", "d2"]),
        "weak": case(instruments="noise"),
        "second stage only": case(second_stage_only="x"),
        "two samples": case(y="other_y", **partly),
        "labelled": case(debias="labelled", **partly),
        "partly labelled": case(None, POISSON, "count", **partly),
        "drop": case(y="other_y", missing="drop"),
        "transformer": case(make_pipeline(PolynomialFeatures(), LinearRegression())),
        "spline": case(SplineBasis(3), instruments=["z0", "kind"]),
        "logit first": case(LOGIT, generated="b"),
        "probit first": case(Probit(), generated="b", clusters="g"),
        "Poisson first": case(GLMSandwich("poisson", transformer=StandardScaler()), generated="n"),
        "cross-fit": case(Ridge()),
        "cross-fit, repeated": case(CrossFit(Ridge(), 3, n_repeats=3), absorb="lonely"),
        "cross-fit, Poisson": case(CrossFit(Ridge(), 3, n_repeats=2), POISSON, "count"),
        "cross-fit, classifier": case(LogisticRegression(), generated="b", clusters="g"),
        "cross-fit, frozen": case(frozen),
        "bootstrap": case(Bootstrap(Ridge(), 40)),
        "bootstrap, clusters": case(Bootstrap(LinearRegression(), 40), clusters="g"),
        "Bayesian ridge": case(Posterior(BayesianRidge()), y="other_y", **partly),
        "Gaussian process": case(Posterior(GaussianProcessRegressor(alpha=1)), instruments="z0"),
        "posterior sampler": case(Posterior(draws=draw_line, reflect=True)),
        "posterior by row": case(Posterior(draws=by_row)),
        "posterior normal": case(
            Posterior(
                estimate=[0], covariance=[[0.01]], constrain=np.exp, function=from_first_instrument
            )
        ),
        "own first stage": case(JointLine(), POISSON, "count"),
        "own independent stage": case(IndependentLine()),
        "paper's Poisson": case(None, POISSON, "count", cov_type="HC0", debias="mean"),
        "ridge": case(None, Ridge(5)),
        "residual": case(plug_in="residual"),
        "residual, logit": case(None, LOGIT, "event", plug_in="residual"),
        "residual, probit": case(None, Probit(), "event", plug_in="residual"),
        "residual, gamma": case(None, GammaRegressor(alpha=0), "cost", plug_in="residual"),
        "Tweedie": case(None, TweedieRegressor(power=1.5, alpha=0), "count", debias="median"),
        "mills": case(y="selected_y", generated="b", plug_in="mills"),
        "M-estimator": case(None, MEstimator(fit_of_line, start, mean=line), weighted=True),
        "GMM": case(None, GMM(moments, start, mean=line), clusters="g"),
        "minimum distance": case(None, MinimumDistance(gap, start, mean=line), cov_type="HC1"),
        "own second stage": case(None, Slopes(), plug_in="residual"),
        "peer effects": (
            PeerEffects(3, n_draws=120, random_state=0),
            people,
            people[:1] + people[2:],
        ),
        "peer effects, own rows": (
            PeerEffects(contextual=False, debias="mean", n_draws=120, random_state=0),
            people[:3],
            (network.X, network.adjacency),
        ),
        "copula": (CopulaGarch(120, random_state=0), (returns,), None),
        "copula, mean": (
            CopulaGarch(120, debias="mean", limit_draws=False, random_state=0),
            (make_design_d(600, 3, random_state=1).X,),
            None,
        ),
        "OLSSandwich alone": alone(OLSSandwich()),
        "SplineBasis alone": alone(SplineBasis()),
        "GLMSandwich alone": alone(GLMSandwich("probit"), "b"),
        "CrossFit alone": alone(CrossFit(Ridge())),
        "Bootstrap alone": alone(Bootstrap(Ridge())),
        "Posterior alone": alone(Posterior(BayesianRidge())),
        "Probit alone": alone(Probit(), "b"),
    }


def report(model, new_rows=None):
    """Plain values for whatever a fitted object can say."""
    out = {}

    def add(name, call):
        try:
            out[name] = call()
        except (AttributeError, LookupError, ValueError, TypeError):
            return  # not every model has every method, and the sample shows which

    for name in (
        *("coef_", "intercept_", "debiased_coef_", "debiased_intercept_", "stderr_", "pvalues_"),
        *("conf_int_", "debias_", "social_multiplier_conf_int_", "n_features_in_"),
    ):
        add(name, partial(getattr, model, name))
    add("coef_names_", lambda: " ".join(model.coef_names_))
    for method in ("debiased", "simulated", "normal"):
        add(method, lambda method=method: model.conf_int(0.8, method))
    add("set", lambda: np.array(model.confidence_set()[model.coef_names_[0]]))
    add("function", lambda: model.function_conf_int(np.tanh))
    add("wald", lambda: np.array(model.wald_test(list(model.coef_names_), 0.5)))
    add("cdf", lambda: model.cdf_([-1.0, 2.0]))
    add("debiased cdf", lambda: model.debiased_cdf_.quantile([0.1, 0.7]))
    add("summary", lambda: str(model.summary()))
    add("margins", lambda: model.margins_.iloc[:, :7].to_numpy())
    add("predict", lambda: model.predict(*new_rows))
    add("structural", lambda: model.predict_structural(*new_rows))
    add("first stage", lambda: model.first_stage_.predict(new_rows[0][["z0", "z1", "z2", "w"]]))
    add("second stage", lambda: model.second_stage_.predict(np.eye(len(model.coef_))))
    for name, value in vars(getattr(model, "diagnostics_", report)).items():
        out[name] = " ".join(value) if isinstance(value, list) else value
    return {name: value for name, value in out.items() if value is not None}


def fit_and_report(model, arguments, new_rows):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        model.fit(*arguments)
    kinds = {w.category.__name__ for w in seen if issubclass(w.category, sktse.TwoStageWarning)}
    return report(model, new_rows) | {"warnings": " ".join(sorted(kinds))}


def fitted_elsewhere(joint):
    frame = make_frame()
    z, d, y = frame[["z0", "z1"]].to_numpy(), frame["d"].to_numpy(), frame["y"].to_numpy()
    first = JointLine().fit(z, d)

    def score(theta, gamma):
        p = first.predict_draws(z, gamma[None])
        return p * (y - p @ theta)[:, None]

    coef = np.linalg.lstsq(first.predict(z)[:, None], y, rcond=None)[0]
    draws = IndependentLine.sample_params(first, 120, np.random.default_rng(0))
    source = {"influence": first.influence(z, d)} if joint else {"draws": draws}
    return sktse.simulate_inference(
        coef, score, estimate=first.params_, clusters=frame["g"], n_draws=120, random_state=0,
        **source,
    )  # fmt: skip


def other_objects():
    """What else a user may have pickled."""
    model, arguments, _ = case()
    search = GridSearchCV(model, {"n_draws": [50]}, scoring=sktse.first_stage_score, cv=2)
    model.fit(*arguments)
    return {
        "summary": model.summary(),
        "cdf": model.cdf_,
        "diagnostics": model.diagnostics_,
        "wald": model.wald_test("w"),
        "search": search.fit(*arguments[:2]),
        "study": run_study(make_design_a, SimulatedTwoStage(n_draws=50), 2, random_state=0),
        "display": IntervalDisplay(model.summary().to_frame()),
        "public names": {
            name: getattr(module, name)
            for module in (sktse, sktse.datasets, sktse.plots, sktse.study)
            for name in module.__all__
            if callable(getattr(module, name))
        },
    }


def store(path):
    """Each model's pickle is kept as bytes, so that one which fails to open spares the others."""
    models = {}
    for name, (model, arguments, new_rows) in make_cases().items():
        unfitted, model = pickle.dumps(model), clone(model)
        results = fit_and_report(model, arguments, new_rows)
        models[name] = {"unfitted": unfitted, "fitted": pickle.dumps(model), "results": results}
    for name, joint in (("external, joint", True), ("external, independent", False)):
        result = fitted_elsewhere(joint)
        models[name] = {"fitted": pickle.dumps(result), "results": report(result)}
    sample = {"models": models, "others": pickle.dumps(other_objects())}
    with open(path, "wb") as file:
        file.write(gzip.compress(pickle.dumps(sample), mtime=0))


if __name__ == "__main__":
    import stored_cases  # so that the pickles name this module, not __main__

    stored_cases.store(sys.argv[1])

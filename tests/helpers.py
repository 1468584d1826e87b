import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from spread import assert_unit_spread, interval_scores

from sktse import SimulatedTwoStage

HAS_ALPHA = "alpha" in LogisticRegression().get_params()
NO_PENALTY = "alpha=0" if HAS_ALPHA else "C=np.inf"


def logit(alpha=0.0, **settings):
    """A logit with this penalty, in the installed scikit-learn's spelling."""
    if HAS_ALPHA:
        return LogisticRegression(alpha=alpha, **settings)
    return LogisticRegression(C=1 / alpha if alpha else np.inf, **settings)


POISSON = PoissonRegressor(alpha=0)
LOGIT = logit()


def iv_data(n=400, n_instruments=3, n_generated=1, seed=0, strength=1.0):
    """Columns d0.., z0.., w0, w1; every true coefficient is 1, and errors are heteroskedastic."""
    rng = np.random.default_rng(seed)
    z, w = rng.standard_normal((n, n_instruments)), rng.standard_normal((n, 2))
    v = rng.standard_normal((n, n_generated))
    slopes = strength * (np.eye(n_instruments, n_generated) + 0.3 / np.sqrt(n_instruments))
    d = z @ slopes + 0.3 * w[:, :1] + v
    noise = (0.6 * v[:, 0] + 0.8 * rng.standard_normal(n)) * (0.7 + 0.4 * np.abs(z[:, 0]))
    blocks = {"d": d, "z": z, "w": w}
    X = pd.DataFrame({f"{k}{j}": c for k, block in blocks.items() for j, c in enumerate(block.T)})
    return X, 1 + d.sum(axis=1) + w.sum(axis=1) + noise


def count_data(n=500, n_instruments=3, seed=0):
    X, _ = iv_data(n, n_instruments, seed=seed)
    rng = np.random.default_rng(seed + 1)
    return X, rng.poisson(np.exp(0.3 * X["d0"] + 0.2 * X["w0"])).astype(float)


def model(first_stage=None, second_stage=None, **settings):
    defaults = {"generated": "d0", "controls": ["w0", "w1"], "random_state": 0}
    return SimulatedTwoStage(first_stage, second_stage, **defaults | settings)


def columns(X, prefix):
    return [name for name in X.columns if name.startswith(prefix)]


def assert_same_fit(left, right, rtol=1e-7):
    for name in ("coef_", "debiased_coef_", "conf_int_", "stderr_"):
        np.testing.assert_allclose(
            getattr(left, name), getattr(right, name), rtol, 1e-10 + rtol / 100
        )


def assert_same_interval(own, built_in):
    """To 2% of its width: only a built-in second stage knows which columns are controls."""
    gaps = own.conf_int_[: len(built_in.coef_)] - built_in.conf_int_
    np.testing.assert_array_less(np.abs(gaps) / np.diff(built_in.conf_int_), 0.02)


def assert_covers(study, term=None, low=0.95, high=0.95):
    """Coverage within three Monte Carlo errors of a range, with no failed replication.

    Bounded intervals must also be centred, and as wide as the estimates' spread asks.
    """
    term = term or study.terms[0]
    margin = 3 * np.sqrt(0.95 * 0.05 / study.n_replications)
    assert not study.failures
    coverage = study.summary().loc[term, "debiased"]["coverage"]
    assert low - margin <= coverage <= high + margin
    rows = study.to_frame().query("term == @term and method == 'debiased'")
    rows = rows[np.isfinite(rows["upper"] - rows["lower"])]
    if len(rows) == study.n_replications:  # otherwise the bounded ones are a selected sample
        scores = interval_scores(rows["estimate"], rows["truth"], rows["lower"], rows["upper"])
        assert_unit_spread(scores, name=term)
        assert abs(scores.mean()) < 0.25 + 3 / np.sqrt(len(scores))


def plain_data(n=600):
    """y = 2 d + w + error, with 40 groups g and a binary b."""
    rng = np.random.default_rng(0)
    z, z2, w, u, e = rng.standard_normal((5, n))
    d = z + 0.5 * z2 + 0.5 * w + u
    X = pd.DataFrame({"d": d, "z": z, "z2": z2, "w": w, "g": rng.integers(40, size=n)})
    return X.assign(b=1 * (d > 0)), 2 * d + w + u + e


def plain(first_stage=None, second_stage=None, **settings):
    roles = {"generated": "d", "instruments": ["z", "z2"], "controls": "w", "n_draws": 200}
    return model(first_stage, second_stage, **roles | settings)


def assert_same_effects(found, recorded, rtol):
    """Before 0.4 an effect's error came from draws, here 40, and a few were far too large."""
    recorded = np.array(recorded)[: len(found)]  # a learned control is now left out
    np.testing.assert_allclose(np.array(found)[:, :2], recorded[:, :2], rtol, rtol / 100)
    np.testing.assert_allclose(np.median(np.array(found)[:, 2] / recorded[:, 2]), 1, atol=0.2)


def assert_reports(found, recorded, rtol=1e-6):
    for key, value in recorded.items():
        if isinstance(value, str):
            assert found[key] == value, key
        elif key == "effects" and "covariance" not in recorded:
            assert_same_effects(found[key], value, rtol)
        else:
            np.testing.assert_allclose(found[key], value, rtol, rtol / 100, err_msg=key)

"""Models whose first stage wraps a logit. Run under a release, this writes their stored sample."""

import gzip
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from sktse import SimulatedTwoStage


def make_data():
    z, w, u, e = np.random.default_rng(0).normal(size=(4, 200))
    X = pd.DataFrame({"d": 1 * (2 * z + w + u > 0), "z": z, "w": w})
    return X, X["d"] + u + e


def make_sample():
    X, y = make_data()
    stages = {
        "pipeline": make_pipeline(PolynomialFeatures(2), LogisticRegression(C=np.inf)),
        "frozen": FrozenEstimator(LogisticRegression(C=np.inf).fit(X[["z", "w"]], X["d"])),
        "search": GridSearchCV(LogisticRegression(), {"fit_intercept": [True, False]}, cv=2),
    }
    roles = {"generated": "d", "instruments": "z", "controls": "w"}
    sample = {}
    for name, stage in stages.items():
        fit = SimulatedTwoStage(stage, **roles, n_draws=50, random_state=0).fit(X, y)
        sample[name] = pickle.dumps(fit), fit.conf_int_.tolist(), fit.predict(X).tolist()
    return sample


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(gzip.compress(pickle.dumps(make_sample())))

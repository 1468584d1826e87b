"""The widest designs that fit under a cap of 4 GB, on Linux; and what a formula costs.

    python examples/benchmarks/limits.py --write

Each design runs in a fresh process, and narrows by a twentieth until it is not refused.
"""

import multiprocessing
import time
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from harness import Runner
from sklearn.linear_model import PoissonRegressor, Ridge

from sktse import PredictionPowered, SimulatedTwoStage, Terms

CAP = 4_000_000_000
ROWS = 100_000
LABELS = {"predictions": {"label": "guess"}}
POISSON = {"second_stage": PoissonRegressor(alpha=0), "plug_in": "residual"}
# Each one's rows, formula and options. k is the category that is narrowed.
DESIGNS = {
    "A category as a control": (30_000, "y ~ C(k) | d ~ z", {}),
    "The same, with clusters": (30_000, "y ~ C(k) | d ~ z", {"clusters": "firm"}),
    "The same, in a Poisson control function": (30_000, "count ~ C(k) | d ~ z", POISSON),
    "The same, with labels": (30_000, "y ~ label + C(k)", LABELS),
    "A category as an instrument": (ROWS, "y ~ w | d ~ z + C(k)", {}),
    "A slope for each level": (ROWS, "y ~ w:C(k) | d ~ z", {}),
    "The same, with a learner": (ROWS, "y ~ w:C(k) | d ~ z", {"first_stage": Ridge()}),
    "The same, in `Terms`": (ROWS, "y ~ 1 | d ~ z", {"plug_in": Terms("d_prediction + w:C(k)")}),
    "The same, beside labels": (ROWS, "y ~ label + w:C(k)", LABELS),
    "A label's slope for each level": (ROWS, "y ~ label:C(k)", LABELS),
    "A residual's slope for each level": (
        ROWS,
        "y ~ 1 | d ~ z",
        {"plug_in": Terms("d + d_residual:C(k)")},
    ),
}


def make(n_rows):
    rng = np.random.default_rng(0)
    z, w, v, e = rng.standard_normal((4, n_rows))
    data = pd.DataFrame({"z": z, "w": w, "d": z + v, "y": z + 2 * v + e, "guess": z + v + e})
    data["count"] = 1 + rng.poisson(np.exp(0.2 * data.d))
    data["firm"] = rng.integers(200, size=n_rows)
    data["label"] = data.d.mask(data.index >= n_rows // 2)
    return data


def widest(name):
    import resource

    warnings.simplefilter("ignore")
    n_rows, formula, options = DESIGNS[name]
    data = make(n_rows)
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    kind = PredictionPowered if options is LABELS else SimulatedTwoStage
    levels = min(14_000, n_rows // 6)
    while True:
        try:
            kind(formula=formula, random_state=0, **options).fit(data.assign(k=data.index % levels))
            result = "fits"
        except MemoryError:
            result = "**runs out of memory**"
        except ValueError as error:
            if "over the limit" not in str(error):
                raise
            levels = levels * 19 // 20
            continue
        return {"Design": name, "Rows": f"{n_rows:,}", "Levels": f"{levels:,}", "It": result}


def memory(run):
    for name in DESIGNS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            row = pool.submit(widest, name).result()
        print(row, flush=True)
        yield row


def best_time(work):
    return min(timeit.repeat(work, timer=time.process_time, number=1, repeat=5))


def effects(run):
    for n_rows, count, term in ((2000, 40, "{}"), (2000, 40, "log({})"), (100_000, 10, "log({})")):
        values = np.random.default_rng(1).uniform(1, 2, (n_rows, count))
        controls = pd.DataFrame(values).add_prefix("v")
        data = make(n_rows).join(controls)
        terms = " + ".join(map(term.format, controls))
        by_formula = SimulatedTwoStage(formula=f"y ~ {terms} | d ~ z").fit(data)
        by_roles = SimulatedTwoStage(generated="d", instruments="z", controls=list(controls))
        by_roles.fit(data, data.y)
        ours, theirs = (
            best_time(partial(m.marginal_effects, data)) for m in (by_formula, by_roles)
        )
        yield {
            "Controls": f"{count} of `{term.format('x')}`",
            "Rows": f"{n_rows:,}",
            "By formula, by roles": f"{ours:.3g} s, {theirs:.3g} s",
            "Ratio": f"{ours / theirs:.2f}",
        }


if __name__ == "__main__":
    Runner(__doc__, {"memory": memory, "effects": effects}).main()

"""Coverage, width and speed of PredictionPowered, on resamples of the politeness data."""

import time
import warnings
import zlib
from functools import partial
from itertools import product

import label_designs
import numpy as np
from hard_designs import LOGIT
from harness import Runner, cached
from label_designs import read
from sklearn.linear_model import LinearRegression

from sktse import PredictionPowered, TwoStageWarning

TASKS = ("regressor", "linear outcome", "logit outcome", "prevalence")
HALVED = dict(zip(TASKS, (2.1, 2.1, 8.6, 0.9), strict=True))  # about half a width, times √labels
COUNTS = (50, 200, 1000)
SCHEMES = ("at random", "by y", "by confidence", "useless")


def truth(data, task):
    if task == "regressor":
        return LinearRegression().fit(data[["polite", "hedge"]], data["length"]).coef_[0]
    if task == "prevalence":
        return data["polite"].mean()
    shares = data.groupby("hedge")["polite"].mean().to_numpy()
    return np.diff(shares if task == "linear outcome" else np.log(shares / (1 - shares)))[0]


def labelled(data, task, count, scheme, rng):
    """A resample of the table, with labels kept in about `count` rows."""
    rows = data.iloc[rng.integers(len(data), size=len(data))].reset_index(drop=True)
    y = rows["length" if task == "regressor" else "polite"]
    size = {"by y": 1 + 2 * (y > y.mean()), "by confidence": 1.4 - rows["confidence_gpt4o"]}
    if scheme in size:
        rows["chance"] = count * size[scheme] / size[scheme].sum()
        chosen = rng.uniform(size=len(rows)) < rows["chance"]
    else:
        chosen = np.arange(len(rows)) < count
    if scheme == "useless":
        rows["polite_gpt4o"] = rng.permutation(rows["polite_gpt4o"])
    return rows.assign(polite=rows["polite"].where(chosen))


def fit(rows, task):
    chance = ["chance"] * ("chance" in rows)
    model = PredictionPowered(labelling_probability=chance, n_draws=2)
    if task == "regressor":
        X = rows[["polite", "polite_gpt4o", "hedge", *chance]]
        return model.set_params(predictions={"polite": "polite_gpt4o"}).fit(X, rows["length"])
    stage = LOGIT if task == "logit outcome" else None
    X = rows[["polite_gpt4o", *["hedge"] * (task != "prevalence"), *chance]]
    return model.set_params(second_stage=stage, y_prediction="polite_gpt4o").fit(X, rows["polite"])


def ppi_interval(rows, task):
    import ppi_py

    known, y, guess = (
        rows["polite"].notna().to_numpy(),
        rows["polite"].to_numpy(),
        rows["polite_gpt4o"].to_numpy(float),
    )
    if task == "prevalence":
        return np.ravel(ppi_py.ppi_mean_ci(y[known], guess[known], guess[~known], alpha=0.05))
    X = np.column_stack([rows["hedge"], np.ones(len(rows))])
    method = ppi_py.ppi_ols_ci if task == "linear outcome" else ppi_py.ppi_logistic_ci
    ends = method(X[known], y[known], guess[known], X[~known], guess[~known], alpha=0.05, coord=0)
    return np.array(ends)[:, 0]


def replicate(path, task, count, scheme, seed):
    """Covers, warned, width, the labels' own width, and PPI++'s width and whether it covers."""
    data = read(path)
    rng = np.random.default_rng([zlib.crc32(f"{task} {count} {scheme}".encode()), seed])
    rows, target = labelled(data, task, count, scheme, rng), truth(data, task)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", TwoStageWarning)
        try:
            model = fit(rows, task)
        except ValueError:
            return [0, *[np.nan] * 5]  # a failure counts as a miss
        has_peer = scheme == "at random" and task != "regressor" and count >= 200
        (low, high), theirs = (
            model.conf_int_[0],
            ppi_interval(rows, task) if has_peer else [np.nan] * 2,
        )
    alone = np.ptp(model.labels_only_conf_int_[0])
    return [
        low <= target <= high,
        bool(seen),
        high - low,
        alone,
        np.ptp(theirs),
        theirs[0] <= target <= theirs[1],
    ]


def politeness(run):
    for task, count in product(TASKS, COUNTS):
        each = {
            scheme: cached(
                run,
                f"labels {task} {count} {scheme}",
                partial(replicate, run.options.politeness, task, count, scheme),
                1000,
            ).T
            for scheme in SCHEMES[: 3 if count == COUNTS[-1] else 4]
        }
        _, _, width, alone, peer, peer_covers = each["at random"]
        found = {"Predicted": task, "Labels": count}
        found |= {name.capitalize(): f"{own[0].mean():.3f}" for name, own in each.items()}
        found["Failed"] = sum(int(np.isnan(own[2]).sum()) for own in each.values())
        found["Most warned"] = f"{max(np.nanmean(own[1]) for own in each.values()):.1%}"
        found["Width / labels alone"] = f"{np.nanmedian(width / alone):.2f}"
        if not np.isnan(peer).all():
            found["Width / PPI++"] = f"{np.nanmedian(width) / np.nanmedian(peer):.3f}"
            found["PPI++ covers"] = f"{peer_covers.mean():.3f}"
        yield found


def hard_replicate(design, seed):
    """Covers, warned, and whether the labels alone cover."""
    model, X, y, term, target, _ = design(
        np.random.default_rng([zlib.crc32(design.__name__.encode()), seed])
    )
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", TwoStageWarning)
        try:
            model.set_params(n_draws=2).fit(X, y)
        except ValueError:
            return [0, np.nan, 0]
    j = list(model.coef_names_).index(term)
    ours, alone = (
        low <= target <= high for low, high in (model.conf_int_[j], model.labels_only_conf_int_[j])
    )
    return [ours, bool(seen), alone]


def hard(run):
    for design in label_designs.DESIGNS:
        covers, warned, alone = cached(
            run, design.__name__, partial(hard_replicate, design), 1000
        ).T
        yield {
            "Design": design.__name__.replace("_", " "),
            "Coverage": f"{covers.mean():.3f}",
            "Failed": int(np.isnan(warned).sum()),
            "Warned": f"{np.nanmean(warned):.0%}",
            "Missed unwarned": f"{np.mean((covers == 0) & (warned == 0)):.1%}",
            "Labels alone cover": f"{alone.mean():.3f}",
        }


def advised_width(path, task, pilot, seed):
    """The width that the advised labels give, over the one asked for."""
    data, rng = read(path), np.random.default_rng([pilot, seed])
    wanted = HALVED[task] / pilot**0.5
    with warnings.catch_warnings(action="ignore"):
        try:
            count = fit(labelled(data, task, pilot, "at random", rng), task).labels_needed(wanted)
        except ValueError:
            return np.nan
        return (
            np.ptp(fit(labelled(data, task, count, "at random", rng), task).conf_int_[0]) / wanted
        )


def advice(run):
    for task in TASKS:
        found = {"Predicted": task}
        for pilot in COUNTS[:2]:
            ratios = cached(
                run,
                f"advice {task} {pilot}",
                partial(advised_width, run.options.politeness, task, pilot),
                200,
            )
            found[f"From {pilot} labels"] = (
                f"{np.nanmedian(ratios):.2f} ({np.isnan(ratios).sum()} failed)"
            )
        yield found


def speed(run):
    """A million rows, 20 regressors and 1,000 labels; the best of five runs."""
    import ppi_py

    rng = np.random.default_rng(0)
    X, known = rng.normal(size=(10**6, 20)), np.arange(10**6) < 1000
    y = X.sum(axis=1) + rng.normal(size=10**6)
    noise, design = rng.normal(size=10**6), np.column_stack([X, np.ones(10**6)])
    for_y, for_x, guess = (
        np.column_stack([X, y + noise]),
        np.column_stack([X, X[:, 0] + noise]),
        y + noise,
    )
    for_x[~known, 0], some = np.nan, np.where(known, y, np.nan)
    parts = design[known], y[known], guess[known], design[~known], guess[~known]
    fits = {
        "`LinearRegression`": lambda: LinearRegression().fit(X, y),
        "A predicted outcome": lambda: PredictionPowered(y_prediction=20).fit(for_y, some),
        "A predicted regressor": lambda: PredictionPowered(predictions={0: 20}).fit(for_x, y),
        "ppi_py's PPI++": lambda: ppi_py.ppi_ols_ci(*parts, alpha=0.05),
    }
    times = dict.fromkeys(fits, np.inf)
    for _ in range(5):
        for name, work in fits.items():
            start = time.perf_counter()
            work()
            times[name] = min(times[name], time.perf_counter() - start)
    for name, seconds in times.items():
        yield {
            "Fit": name,
            "Seconds": f"{seconds:.2f}",
            "Ratio": f"{seconds / times['`LinearRegression`']:.2f}",
        }


if __name__ == "__main__":
    tables = {table.__name__: table for table in (politeness, hard, advice, speed)}
    Runner(__doc__, tables, politeness="the path of politeness.csv").main()

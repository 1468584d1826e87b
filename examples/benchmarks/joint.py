"""Coverage of simultaneous bands, of comparisons between fits, and of effects in calendar years."""

import warnings
import zlib
from functools import partial

import joint_designs
import numpy as np
from harness import Runner, cached

N_REPLICATIONS = 1000


def generator(name, seed):
    return np.random.default_rng([zlib.crc32(name.encode()), seed])


def covers(table, truth):
    return bool(((table["lower"] <= truth) & (truth <= table["upper"])).all())


def judge(design, seed):
    """Whether each statement is right. A fit that fails has them all wrong."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model, truth = design(generator(design.__name__, seed))
        except ValueError:
            return [0, 0, 0, 0, 0, 1]
    names = list(truth)
    values = np.array(list(truth.values()))
    gap = model.contrast({"gap": {names[0]: 1, names[1]: -1}}).to_frame()
    mean = model.contrast({"mean": dict.fromkeys(names, 1 / len(names))}).to_frame()
    return [
        covers(model.contrast(names).to_frame(), values),
        covers(model.contrast(names, simultaneous=True).to_frame(), values),
        covers(gap, values[0] - values[1]),
        covers(mean, values.mean()),
        model.wald_test([{names[0]: -1, n: 1} for n in names[1:]], values[1:] - values[0])[2]
        > 0.05,
        0,
    ]


def table(designs, run):
    for design in designs:
        found = cached(run, design.__name__, partial(judge, design), N_REPLICATIONS)
        columns = ["Pointwise", "Band", "Gap", "Mean", "Joint test"]
        shares = {name: f"{s:.3f}" for name, s in zip(columns, found.mean(axis=0), strict=False)}
        name = design.__name__.replace("_", " ").capitalize()
        yield {"Design": name, **shares, "Failed": int(found[:, -1].sum())}


def effect_of_a_year(n_years, seed):
    """Coverage with the years counted from 2019, and the change in width from counting from 0."""
    rng = generator("years", seed)
    frame = joint_designs.sample(rng, 500)
    since = rng.integers(n_years, size=len(frame))
    frame["y"] += 0.1 * since + 0.01 * since**2
    widths = []
    for year in (since, 2019 + since):
        data = frame.assign(year=year)
        model = joint_designs.linear("y ~ year + year^2 + w | d ~ z").fit(data)
        effect = model.marginal_effects(data).to_frame().loc[["year"]]
        widths.append(effect["upper"].item() - effect["lower"].item())
    return [covers(effect, 0.1 + 0.02 * since.mean()), abs(widths[1] / widths[0] - 1)]


def years(run):
    for n_years in (3, 20):
        found = cached(run, f"years-{n_years}", partial(effect_of_a_year, n_years), N_REPLICATIONS)
        yield {
            "Years from 2019": n_years,
            "Covers": f"{found[:, 0].mean():.3f}",
            "Largest change in width, from 0": f"{found[:, 1].max():.1%}",
        }


TABLES = {
    "bands": partial(table, joint_designs.BANDS),
    "fits": partial(table, joint_designs.JOINT_FITS),
    "years": years,
}

if __name__ == "__main__":
    Runner(__doc__, TABLES).main()

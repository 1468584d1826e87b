"""Coverage and width on hard designs, beside the narrowest textbook interval that covers."""

import warnings
import zlib
from functools import partial

import applied_designs
import hard_designs
import numpy as np
from hard_designs import build, shocks
from harness import Runner, cached
from sklearn.linear_model import LinearRegression
from textbook import METHODS, Textbook

from sktse import DataWarning, SimulatedTwoStage, TwoStageWarning

COVERS = 0.93


def fitted(design, seed):
    """A sample's case with its model fitted, or None if it is refused; and whether it warned."""
    case = design(np.random.default_rng([zlib.crc32(design.__name__.encode()), seed]))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", TwoStageWarning)
        warnings.simplefilter("ignore", DataWarning)
        try:
            model = case.model.set_params(random_state=seed, n_draws=400)
            model.fit(case.X, case.y, **case.fit_params or {})
        except ValueError:
            return None, False
    return case, bool(seen)


def replicate(design, seed, compare=True):
    """Rows of (covers, width): ours, the plug-in's and the textbook's. Then (error, warned)."""
    case, warned = fitted(design, seed)
    out = np.full((len(METHODS) + 3, 2), np.nan)
    if case is None:
        out[0, 0] = 0  # a failure counts as a miss
        return out
    model, X, y, term, truth, fit_params = case
    with warnings.catch_warnings(action="ignore"):
        j = list(model.coef_names_).index(term)
        covers = any(low <= truth <= high for low, high in model.confidence_set()[term])
        out[0] = covers, np.ptp(model.conf_int_[j])
        out[-1] = model.debiased_coef_[j] - truth, warned
        low, high = model.conf_int(method="normal")[j]
        out[1] = low <= truth <= high, high - low
        linear = isinstance(model, SimulatedTwoStage) and model.second_stage is None
        if (
            compare
            and linear
            and term == "d"
            and model.missing == "raise"
            and model.plug_in != "mills"
        ):
            weights = (fit_params or {}).get("sample_weight")
            out[2:-1] = Textbook(model, X, y, weights).intervals(truth)
    return out


def row(run, design):
    stage = getattr(design(np.random.default_rng(0)).model, "second_stage", None)
    count = 2000 if stage is None or isinstance(stage, LinearRegression) else 1000
    results = cached(run, design.__name__, partial(replicate, design), count)
    (covers, widths), (errors, warned) = results[:, 0].T, results[:, -1].T
    width, ran = np.nanmedian(widths), ~np.isnan(widths)
    coverage, others = results[ran, 1:-1, 0].mean(axis=0), np.median(results[ran, 1:-1, 1], axis=0)
    # The plug-in's sandwich stands in where nothing else applies. LIML needs equal effects.
    names = ("sandwich", *METHODS)
    fair = [np.isnan(coverage[1]), *(name != "LIML" for name in METHODS)]
    rivals = np.flatnonzero((coverage >= COVERS) & fair & np.isfinite(others))
    best = rivals[others[rivals].argmin()] if len(rivals) else None
    if "liml" in design.__name__:
        best = names.index("LIML")
    return {
        "Design": design.__name__.replace("_", " "),
        "Median error": f"{np.nanmedian(errors):+.3f}",
        "Coverage": f"{covers.mean():.3f}",
        "Warned": f"{np.nanmean(warned):.0%}",
        "Missed unwarned": f"{np.mean((covers == 0) & (warned == 0)):.1%}",
        "Failed": int((~ran).sum()),
        "Median width": f"{width:.3f}",
        "Textbook": "none covers" if best is None else f"{names[best]}, {coverage[best]:.3f}",
        "Ratio": "" if best is None else f"{width / others[best]:.2f}",
    }


def table(designs, run):
    return (row(run, design) for design in designs)


STRENGTHS = {"strong": (3, 300), "weak": (4, 4), "many": (50, 100)}  # instruments, concentration


def pvalues(strength, seed):
    """Of the over-identification, endogeneity and Wald tests: true nulls, then false ones."""
    rng, (count, concentration) = np.random.default_rng([seed, 1]), STRENGTHS[strength]
    z, w = rng.normal(size=(400, count)), rng.normal(size=(400, 20))
    v, u = shocks(rng, 400, 0.8) * np.sqrt((1 + z[:, 0] ** 2) / 2)
    d = (concentration / 400) ** 0.5 * z[:, 0] + v
    exogenous = d + (u - 0.8 * v) / 0.6
    found = []
    for y in (d + u, exogenous, d + u + 0.3 * z[:, 1] + 0.3 * w[:, 0]):
        model, X, *_ = build(y, d, z, w, n_draws=2, random_state=seed)
        with warnings.catch_warnings(action="ignore"):
            tests = model.fit(X, y).diagnostics_
        wald = model.wald_test([f"w{j}" for j in range(20)]).pvalue
        found.append([tests.overid_pvalue, tests.endogeneity_pvalue, wald])
    (overid, endogenous, wald), (_, null, _), (invalid, _, present) = found
    return [[overid, null, wald], [invalid, endogenous, present]]


def tests(run):
    for strength in STRENGTHS:
        results = cached(run, f"tests-{strength}", partial(pvalues, strength), 2000)
        rates = (results < 0.05).mean(axis=0).T
        cells = (f"{size:.3f}, {power:.2f}" for size, power in rates)
        names = ("Over-identification", "Endogeneity", "Wald")
        yield {"Instruments": strength, **dict(zip(names, cells, strict=True))}


if __name__ == "__main__":
    hard = partial(table, hard_designs.DESIGNS + hard_designs.LIMITS)
    applied = partial(table, applied_designs.DESIGNS)
    Runner(__doc__, {"hard": hard, "applied": applied, "tests": tests}).main()

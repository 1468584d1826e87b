"""Coverage of the defaults, beside the paper's setting, with many or weak instruments."""

from functools import partial

import designs
from harness import Runner, brief, describe
from paper import SIZES, cell, papers_setting
from sklearn.base import clone

from sktse import SimulatedTwoStage
from sktse.datasets import make_design_b


def row(label, default, paper, term=None):
    term = term or default.terms[0]
    theirs, ours = (study.summary().loc[term, "debiased"] for study in (paper, default))
    return {
        "Design": label,
        **describe(default, term),
        "Unbounded": f"{ours['unbounded']:.0%}",
        "Paper's setting": brief(paper, term=term),
        "Its width": f"{theirs['median_width']:.3f}",
    }


def both(run, name, design, model):
    other = clone(model).set_params(cov_type="HC0", debias="mean")
    return run(f"default {name}", design, model, 2000, name), run(
        f"paper {name}", design, other, 2000, name
    )


def defaults(run):
    for name, term in (("A", "d"), ("B2", "d"), ("B4", "d"), ("C", "intercept"), ("C", "d")):
        for n in SIZES:
            default = run(f"default {name} {n}", *cell(name, n), 2000, f"{name} {n}")
            label = f"{name}{'' if name != 'C' else ' slope' if term == 'd' else ' intercept'}"
            yield row(f"{label}, n = {n}", default, papers_setting(run, name, n), term)
    for factor in (2, 4):
        for n in SIZES:
            name = f"B{factor} with an intercept, n = {n}"
            design = partial(make_design_b, n, round(factor * n**0.5))
            yield row(name, *both(run, name, design, SimulatedTwoStage()))


def harder(run):
    cells = {
        "50 judges": (designs.judges, {}),
        "50 clusters": (designs.clustered, {"clusters": "group"}),
        "50 unequal clusters": (partial(designs.clustered, unequal=True), {"clusters": "group"}),
        "100 fixed effects": (designs.fixed_effects, {"absorb": "group"}),
        "Two endogenous": (designs.two_endogenous, {"generated": ["d1", "d2"], "controls": "w"}),
        "1 useful instrument of 20": (partial(designs.weak, slope=0.25), {}),
        "20 useless instruments": (designs.weak, {}),
    }
    for name, (design, roles) in cells.items():
        default, paper = both(run, name, design, SimulatedTwoStage(**roles))
        for term in default.terms:
            yield row(name + f": {term}" * (len(default.terms) > 1), default, paper, term)


if __name__ == "__main__":
    Runner(__doc__, {"defaults": defaults, "harder": harder}).main()

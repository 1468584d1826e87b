"""Random formulas, against the same columns computed by hand; and pyfixest's own spellings."""

import warnings
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from sktse import PredictionPowered, SimulatedTwoStage, Terms

N = 700


def make():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0.5, 2.5, (N, 3)), columns=["x", "w", "p q"])
    data["g"] = rng.choice(list("abc"), N)
    data["k"] = rng.integers(1, 4, N)
    data["b"] = rng.random(N) < 0.5
    data["holes"] = pd.Series(rng.uniform(1, 3, N)).mask(rng.random(N) < 0.3)
    data["z"], noise, error = rng.standard_normal((3, N))
    data["d"] = 2 * data.z + data.x * data.k + noise
    data["y"] = data.d + np.sin(3 * data.x * data.w) + data.k**2 + noise + error
    data["guess"] = data.d + rng.standard_normal(N)
    return data.assign(label=data.d.mask(data.index >= 600), t=2000 + data.index % 4)


DATA = make()
X, W, K, B, G, HOLES = (DATA[name].to_numpy() for name in ("x", "w", "k", "b", "g", "holes"))
NUMBERS = {"x": X, "w": W, "`p q`": DATA["p q"].to_numpy()}


def indicators(labels, *left_out):
    return [1.0 * (labels == level) for level in np.unique(labels) if level not in left_out]


# Each one's columns. A category has all its levels, as only the span is compared.
FACTORS = {
    "g": indicators(G),
    "C(k)": indicators(K),
    "factor(k)": indicators(K),
    "C(k, contr.sum)": indicators(K),
    "C(g, contr.helmert)": indicators(G),
    "C(x > 1.5)": indicators(X > 1.5),
    "b": [1.0 * B],
    "i(k)": indicators(K),
    "i(k, ref=2)": indicators(K, 2),
    "i(k, ref=c(1, 3))": indicators(K, 1, 3),
    "i(g, keep=['b', 'c'])": indicators(G, "a"),
    "i(k, bin={'low': [1, 2]})": indicators(K > 2),
    "i(k, w)": [own * W for own in indicators(K)],
    "i(k, g)": [a * b for a in indicators(K) for b in indicators(G)],
    "i(k - 1, b, ref=0)": [own * B for own in indicators(K, 1)],
    "I(b & k > 1)": [1.0 * (B & (K > 1))],
    "I(!b | (g == 'a'))": [1.0 * (~B | (G == "a"))],
    "I((x > 1) + (w > 1))": [1.0 * (X > 1) + (W > 1)],
    "(w >= 1.2)": [1.0 * (W >= 1.2)],
    "holes.fillna(0)": [np.nan_to_num(HOLES)],
    "is.na(holes)": [1.0 * np.isnan(HOLES)],
    "ifelse(holes.notna() & holes > 2, holes, 0)": [np.where(HOLES > 2, HOLES, 0)],
    "poly(x, 2, raw=TRUE)": [X, X**2],
    "scale(w)": [W - W.mean()],
}
EXPONENTS = {"2": 2, "(2)": 2, "3": 3, "0.5": 0.5, "(1/2)": 0.5, "-1": -1, "(-0.5)": -0.5, "w": W}


def pick(rng, options):
    return list(options)[rng.integers(len(options))]


def number(rng, depth):
    """A positive expression that needs no parentheses around it, and its values."""
    if depth == 0 or rng.random() < 0.25:
        name = pick(rng, NUMBERS)
        return name, NUMBERS[name]
    (left, a), (right, b) = number(rng, depth - 1), number(rng, depth - 1)
    exponent = pick(rng, EXPONENTS)
    power = EXPONENTS[exponent]
    hat = pick(rng, ["^", "**", " ^ "]) + exponent
    base = f"({left})" if "^" in left or "**" in left or rng.random() < 0.3 else left
    return pick(
        rng,
        [
            (f"sqrt({left})", np.sqrt(a)),
            (f"log1p({left} * {right})", np.log1p(a * b)),
            (f"I({left} + {right})", a + b),
            (f"{base}{hat}", a**power),
            (f"({left} + 1){hat}", (a + 1) ** power),
            (f"(2 * {left} + {right}){hat}", (2 * a + b) ** power),
            (f"({left} / {right}){hat}", (a / b) ** power),
            (f"({left} * {right}){hat}", (a * b) ** power),
            (f"({left} - w)^2", (a - W) ** 2),
        ],
    )


class Side(NamedTuple):
    text: str
    terms: set  # each a frozenset of factors' texts
    has_number: bool = False


def side(rng, depth, columns):
    """`columns` gathers each factor's values."""
    if depth == 0 or rng.random() < 0.15:
        if rng.random() < 0.5:
            text = pick(rng, FACTORS)
            columns[text] = FACTORS[text]
        else:
            text, values = number(rng, rng.integers(4))
            columns[text] = [values]
        return Side(text, {frozenset([text])}, "^" in text or "**" in text or text.startswith("("))
    left, right = (side(rng, depth - 1, columns) for _ in range(2))
    both = left.terms | right.terms
    products = {a | b for a in left.terms for b in right.terms}
    has_number = left.has_number or right.has_number
    kind = "sum" if left.terms == right.terms else pick(rng, ["sum", "sum", "*", ":", "/", "cross"])
    if kind == "sum" or (kind == "cross" and has_number):
        return Side(f"({left.text} + {right.text})", both, has_number)
    if kind == "cross":
        pairs = {a | b for a, b in combinations(both, 2)}
        return Side(f"({left.text} + {right.text})^2", both | pairs, True)
    nested = {reduce(frozenset.union, left.terms) | term for term in right.terms}
    terms = {"*": both | products, ":": products, "/": left.terms | nested}[kind]
    return Side(f"({left.text}{kind}{right.text})", terms, has_number)


def random_controls(seed):
    """A formula's side of depth three, and an orthonormal basis of its columns and a constant."""
    rng = np.random.default_rng(seed)
    while True:
        columns = {}
        with np.errstate(all="ignore"):
            drawn = side(rng, 3, columns)
        if sum(np.prod([len(columns[own]) for own in term]) for term in drawn.terms) > 60:
            continue
        # Two spellings of one column, such as x^2 and (x)**(2), would be one factor.
        lone = [own[0] for own in columns.values() if len(own) == 1]
        is_twice = any(np.allclose(a, b) for a, b in combinations(lone, 2))
        if is_twice or {"C(k)", "factor(k)"} <= set(columns):
            continue
        design = [np.ones(N)]
        for term in drawn.terms:
            each = (columns[own] for own in term)
            design += reduce(lambda some, more: [a * b for a in some for b in more], each)
        if not np.isfinite(design).all():
            continue
        design = np.array(design).T / np.maximum(np.linalg.norm(design, axis=1), 1e-300)
        sizes = linalg.svdvals(design[:600])
        # Where a column is nearly redundant, two correct programs may differ on keeping it.
        if not ((sizes > 1e-13) & (sizes < 1e-3)).any() and np.abs(design).max() < 0.7:
            return drawn.text, linalg.orth(design, 1e-10)


def residuals(basis, values):
    return values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]


def check_readers(seed):
    text, basis = random_controls(seed)
    z, d, y = (DATA[name].to_numpy() for name in "zdy")
    net = residuals(basis, z)
    roles = {"generated": "d", "instruments": "z", "controls": [], "n_draws": 20}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the redundant columns, which are dropped
        by_formula = SimulatedTwoStage(formula=f"y ~ {text} | d ~ z", n_draws=20).fit(DATA)
        terms = Terms(f"d_prediction + {text}")
        by_terms = SimulatedTwoStage(plug_in=terms, **roles).fit(DATA, y)
        labels = PredictionPowered(formula=f"y ~ label + {text}", predictions={"label": "guess"})
        labels.fit(DATA)
    design = np.column_stack([d - residuals(np.column_stack([basis, z]), d), basis])
    for model in (by_formula, by_terms):
        assert_allclose(model.coef_[0], net @ y / (net @ d), rtol=1e-7, err_msg=text)
        assert len(model.coef_) == basis.shape[1], text
        fitted = y - residuals(design, y)
        assert_allclose(model.predict(DATA[::-9]), fitted[::-9], atol=1e-6, err_msg=text)
    known = residuals(basis[:600], d[:600])
    assert_allclose(
        labels.labels_only_coef_[0], known @ y[:600] / (known @ d[:600]), 1e-7, err_msg=text
    )


@pytest.mark.parametrize("seed", range(40))
def test_a_random_formula_makes_the_columns_that_it_says(seed):
    check_readers(seed)


@pytest.mark.slow
def test_many_random_formulas():
    for seed in range(40, 2000):
        check_readers(seed)


PYFIXEST = [
    "i(k)",
    "i(g, ref='b')",
    "i(k, w)",
    "i(t, w, ref=2001)",
    "i(k, g)",
    "i(k, g, ref=1)",
    "i(k, g, ref2='c')",
    "i(k, g, ref=2, ref2='b')",
    "i(t, bin={'early': [2000, 2001], 'late': [2002, 2003]})",
    "i(t, w, bin={2000: [2000, 2001]}, ref=2003)",
    "i(g, bin={'ac': ['a', 'c']})",
    "i(t - 2002, ref=-1)",
    "i(b)",
    "i(day)",
    "w:i(k)",
    "w * i(g)",
    "C(k, contr.treatment(3)) + g",
    "C(k, contr.sum) * w",
    "g / x",
    "(x + w + b) ** 2",
    "I(b & (k > 1)) + np.log(x)",
    "holes.fillna(0) + holes.isna()",
    "poly(x, 2) + center(w):g",
]


@pytest.mark.parametrize("start", ["{} ", "0 + {} ", "{} | t2 "])
@pytest.mark.parametrize("terms", PYFIXEST)
def test_pyfixests_spellings_give_its_table(terms, start):
    pyfixest = pytest.importorskip("pyfixest", minversion="0.60")
    data = DATA.assign(t2=DATA.index % 7, day=pd.to_datetime(DATA.t, format="%Y"))
    formula = f"y ~ {start.format(terms)}| d ~ z"
    theirs = pyfixest.feols(formula, data, vcov="hetero").coef()
    model = SimulatedTwoStage(formula=formula, n_draws=20).fit(data)
    ours = model.summary("only").__maketables_coef_table__["b"]
    if start.startswith("0") and terms == "i(k, g)":
        # pyfixest forces the first cell to zero. Like fixest, we keep it.
        assert set(ours.index) > set(theirs.index)
        assert len(ours) == len(theirs) + 1
        return
    assert sorted(ours.index) == sorted(theirs.index)
    assert_allclose(ours[theirs.index], theirs, rtol=1e-6, atol=1e-8)

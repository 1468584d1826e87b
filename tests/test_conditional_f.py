"""The F statistics of several generated columns."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from sktse import SimulatedTwoStage

pytestmark = pytest.mark.filterwarnings("ignore::sktse.WeakIdentificationWarning")


@pytest.mark.parametrize("instruments", [["a"], ["a", "b"]])
def test_stacked_subgroups_have_the_statistics_that_they_have_apart(instruments):
    a, b, w, v, e = np.random.default_rng(0).normal(size=(5, 900))
    group = np.arange(900) % 3
    d = 0.3 * a + 0.1 * group * b + w + v * (1 + group + np.abs(a))
    frame = pd.DataFrame({"y": d + v + e, "d": d, "a": a, "b": b, "w": w, "group": group})
    by_group = " + ".join(f"{name}:C(group)" for name in instruments)
    stacked = SimulatedTwoStage(
        formula=f"y ~ w * C(group) | d:C(group) ~ {by_group}", n_draws=50
    ).fit(frame)
    formula = f"y ~ w | d ~ {' + '.join(instruments)}"
    apart = [
        SimulatedTwoStage(formula=formula, n_draws=50).fit(rows)
        for _, rows in frame.groupby("group")
    ]
    for name in ("first_stage_f", "effective_f"):
        expected = [getattr(fit.diagnostics_, name)[0] for fit in apart]
        assert_allclose(getattr(stacked.diagnostics_, name), expected, rtol=1e-6)
    for f in stacked.diagnostics_.first_stage_f:
        assert f"{f:.4g} for d" in " ".join(str(stacked.first_stage_summary()).split())


def test_with_equal_variances_it_is_sanderson_and_windmeijers():
    rng = np.random.default_rng(0)
    n, k = 20_000, 4
    Z = rng.normal(size=(n, k))
    errors = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], n)
    D = Z @ np.array([[0.1, 0.1], [0.1, 0.12], [0, 0.05], [0.03, 0]]) + errors
    X = pd.DataFrame(np.hstack([D, Z]), columns=["d0", "d1", "z0", "z1", "z2", "z3"])
    fit = SimulatedTwoStage(generated=["d0", "d1"], n_draws=50).fit(
        X, D.sum(axis=1) + rng.normal(size=n)
    )

    D, Z = D - D.mean(axis=0), Z - Z.mean(axis=0)
    expected = []
    for column, other in (D.T, D.T[::-1]):
        predicted = sm.OLS(other, Z).fit().fittedvalues
        netted = column - other * (predicted @ column) / (predicted @ other)
        expected.append(sm.OLS(netted, Z).fit().fvalue * k / (k - 1))
    assert_allclose(fit.diagnostics_.effective_f, expected, rtol=0.02)
    assert (fit.diagnostics_.first_stage_f > 2 * fit.diagnostics_.effective_f).all()

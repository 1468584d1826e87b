"""Small seeded versions of examples/benchmarks/stress.py; `-m slow` runs more of each."""

import applied_designs
import hard_designs
import numpy as np
import panels
import pytest
import stress
import two_steps
from scipy import stats
from spread import assert_unit_spread, interval_scores

from sktse import FewClustersWarning, SecondStageWarning

FULL = pytest.param(1000, marks=pytest.mark.slow)


def assert_rate_at_most(events, rate, name=""):
    assert np.sum(events) <= stats.binom.ppf(0.999, len(events), rate), name


def check(design, count):
    """The design covers or warns. Returns the scores of its samples that did not warn.

    They have shape (n_samples, 2): each error over `stderr_`, and over what the interval implies.
    """
    misses = []
    scores = []
    n_refused = 0
    for seed in range(count):
        case, warned = stress.fitted(design, seed)
        if case is None:
            n_refused += 1
            misses.append(True)
            continue
        model = case.model
        covers = any(low <= case.truth <= high for low, high in model.confidence_set()[case.term])
        misses.append(not (covers or warned))
        j = list(model.coef_names_).index(case.term)
        if not warned and np.isfinite(model.conf_int_[j]).all():
            estimate = model.debiased_coef_[j]
            by_interval = interval_scores(estimate, case.truth, *model.conf_int_[j])
            scores.append([(estimate - case.truth) / model.stderr_[j], by_interval])
    assert n_refused <= count // 1000, design.__name__  # ten events are now and then separated
    assert_rate_at_most(misses, 0.05, design.__name__)
    return np.reshape(scores, (-1, 2))


# Designs, samples of each, and the range of the pooled spread by stderr_ and by the interval. With
# few degrees of freedom, errors over stderr_ are t and not normal. Weak instruments get wide sets.
TABLES = {
    "two steps": (two_steps.DESIGNS, 10, (0.95, 1.05), (0.95, 1.05)),
    "panels": (panels.DESIGNS, 16, (1.0, 1.25), (0.95, 1.1)),
    "hard": (hard_designs.DESIGNS, 28, (0.95, 1.1), (0.8, 0.95)),
}


@pytest.mark.parametrize("table", TABLES)
def test_errors_and_intervals_match_the_spread_over_a_tables_designs(table):
    """A design alone has too few samples to show an error that is a third too small."""
    designs, count, by_stderr, by_interval = TABLES[table]
    scores = [check(design, count) for design in designs]
    for design, found in zip(designs, scores, strict=True):
        if len(found) >= 20:
            assert_unit_spread(found[:, 1], low=0, high=1.05, name=design.__name__)
    pooled = np.vstack(scores)
    assert_unit_spread(pooled[:, 0], *by_stderr, name="stderr_")
    assert_unit_spread(pooled[:, 1], *by_interval, name="conf_int_")


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    hard_designs.DESIGNS + two_steps.DESIGNS + panels.DESIGNS + applied_designs.DESIGNS,
    ids=lambda design: design.__name__,
)
def test_a_design_covers_or_warns(design):
    check(design, 1000)


def test_a_small_sample_with_unequal_variances_covers():
    assert_unit_spread(check(applied_designs.sixty_countries, 300)[:, 1])


@pytest.mark.parametrize("count", [40, FULL])
@pytest.mark.parametrize("strength", ["weak", "many"])
def test_tests_keep_their_size(strength, count):
    rejected = np.array([stress.pvalues(strength, seed) for seed in range(count)]) < 0.05
    for test in rejected[:, 0].T:
        assert_rate_at_most(test, 0.05)
    assert strength == "weak" or (rejected[:, 1].mean(axis=0) > 0.4).all()


def test_overidentification_keeps_its_size_with_persistent_instruments():
    cases = map(hard_designs.eight_persistent_instruments, map(np.random.default_rng, range(100)))
    fits = (case.model.set_params(n_draws=2).fit(case.X, case.y) for case in cases)
    assert_rate_at_most([fit.diagnostics_.overid_pvalue < 0.05 for fit in fits], 0.04)


@pytest.mark.parametrize(
    ("design", "category", "message"),
    [
        (hard_designs.very_persistent_series, FewClustersWarning, "so persistent"),
        (hard_designs.control_in_two_clusters, FewClustersWarning, "'w0' rest on a handful"),
        (lambda rng: hard_designs.logit_with_ten_events(rng, -6), SecondStageWarning, "event"),
    ],
)
def test_where_nothing_covers_a_warning_says_why(design, category, message):
    model, X, y, *_ = design(np.random.default_rng(0))
    with pytest.warns(category, match=message):
        model.fit(X, y)

"""Every pair of stage, plug-in, dependence, weights, effects and gaps: refused by a rule, or right.

`matrix.py` holds the levels and the rules. To be right is to agree with refits at nudged weights,
and with the same model spelt in other ways.
"""

from functools import lru_cache
from itertools import combinations, product

import numpy as np
import pytest
from matrix import (
    FACTORS,
    FIRST_STAGES,
    PLUG_INS,
    RULES,
    TRAITS,
    broken_rules,
    cells_breaking,
    covering,
    fitted_cells,
    refused_cells,
    spell,
)
from matrix_nudges import nudged_covariance
from matrix_spellings import RESPELLINGS, disagreements, outputs
from scipy import stats

SHRUNK = 0.85  # intervals and errors that are scaled by this must fail


def pairs_in(cells):
    return {pair for cell in cells for pair in combinations(cell, 2)}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def test_every_pair_that_can_be_fitted_is_in_a_cell_that_is():
    allowed = cells_breaking(0)
    assert not any(map(broken_rules, fitted_cells()))
    assert pairs_in(fitted_cells()) == pairs_in(allowed)


def test_every_other_pair_is_in_a_refused_cell():
    every = {pair for two in combinations(FACTORS.values(), 2) for pair in product(*two)}
    assert pairs_in(fitted_cells() + refused_cells()) == every


def test_no_two_levels_or_traits_share_a_name():
    assert len(set(TRAITS).union(*FACTORS.values())) == sum(map(len, [TRAITS, *FACTORS.values()]))


@pytest.mark.parametrize("cell", refused_cells(), ids=str)
def test_a_cell_is_refused_by_its_rule(cell):
    with pytest.raises(ValueError, match="|".join(rule.error for rule in broken_rules(cell))):
        spell(cell, n_draws=2).fit()


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule.reason)
def test_a_rule_refuses_each_of_its_levels_with_no_other_rule_broken(rule):
    cells = [cell for cell in cells_breaking(1) if broken_rules(cell) == [rule]]
    assert cells
    for cell in covering(cells, size=1):
        with pytest.raises(ValueError, match=rule.error):
            spell(cell, n_draws=2).fit()


def more_cells():
    """With the default cells, they hold every first stage with every plug-in and second stage."""
    allowed = cells_breaking(0)
    shuffled = np.random.RandomState(0).permutation(len(allowed))
    one_of_each = {allowed[index][:3]: allowed[index] for index in shuffled}
    seen = {cell[:3] for cell in fitted_cells()}
    return sorted(cell for stages, cell in one_of_each.items() if stages not in seen)


def least_squares_cells():
    """Least squares has a route for nearly each plug-in, which no pair of levels need reach."""
    levels = "ols|probit linear clusters weighted no_effects complete|by_stage"
    return [cell for cell in cells_breaking(0) if cell.has(levels)]


DEFAULT_CELLS = sorted({*fitted_cells(), *least_squares_cells()})
CELLS = [*DEFAULT_CELLS, *(slow(cell) for cell in more_cells() if cell not in DEFAULT_CELLS)]


def is_smooth(cell):
    return FIRST_STAGES[cell.first].gap is not None


@pytest.mark.parametrize(
    "cell",
    [*filter(is_smooth, fitted_cells()), *map(slow, filter(is_smooth, more_cells()))],
    ids=str,
)
def test_the_conventional_error_is_that_of_refits_at_nudged_weights(cell):
    """With few clusters or periods, so that it takes few refits."""
    first = FIRST_STAGES[cell.first]
    spelling = spell(cell, n_draws=500 if first.has_only_draws else 2)
    spelling = spelling.but(clusters="quarter" if first.gap < 0.05 else "eighth")
    model, _ = spelling.fit()
    # Draws are corrected for the clusters' leverage.
    expected = nudged_covariance(spelling, model.coef_, 8 / 7 if first.has_only_draws else 1)
    np.testing.assert_allclose(model.conventional_stderr_, np.sqrt(np.diag(expected)), first.gap)
    found = model.covariance("conventional").loc[model.coef_names_, model.coef_names_].to_numpy()
    scales = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(found / scales, expected / scales, atol=2 * first.gap)


def has_exact_sandwich(cell):
    return FIRST_STAGES[cell.first].gap == 0.001


@pytest.mark.slow
@pytest.mark.parametrize("cell", list(filter(has_exact_sandwich, fitted_cells())), ids=str)
def test_the_conventional_error_is_that_of_nudging_each_row_or_cluster(cell):
    spelling = spell(cell, n_draws=2)
    spelling = spelling.on(spelling.frame[::3])
    model, _ = spelling.fit()
    expected = nudged_covariance(spelling, model.coef_)
    np.testing.assert_allclose(model.conventional_stderr_, np.sqrt(np.diag(expected)), 0.001)


@pytest.mark.parametrize("cell", CELLS, ids=str)
def test_the_error_and_the_interval_are_as_wide_as_the_conventional_ones(cell):
    """The instrument is strong and the clusters are many, so all three are nearly the same.

    A coefficient's error may be larger: with two-way clusters it is at least either way's, and in a
    binary model at least the model's own.
    """
    model, _ = spell(cell, n_draws=1000).fit()
    ratios = model.stderr_ / model.conventional_stderr_
    least = 0.97
    assert least < ratios.min() < least / SHRUNK
    assert ratios.max() < (1.4 if cell.has("two_way") or cell.has("own_second binary_y") else 1.25)
    widths = np.diff(model.conf_int_)[:, 0] / (2 * stats.norm.ppf(0.975) * model.stderr_)
    least = 0.94
    assert least < widths.mean() < least / SHRUNK
    np.testing.assert_allclose(widths, 1.01, atol=0.12)


def plain(cell):
    """A bootstrap's draws are slow, and are the same in each spelling, so it needs fewer."""
    return spell(cell, n_draws=150 if cell.has("bootstrap") else 500)


def respelt(cell, name):
    respelling = RESPELLINGS[name]
    return respelling.rewrite(cell, plain(cell)) if cell.has(respelling.levels) else None


def n_terms(cell):
    return len(PLUG_INS[cell.plug_in].columns)


@lru_cache(maxsize=1)
def plain_outputs(cell):
    return outputs(plain(cell), n_terms(cell))


def compare(cell, name):
    try:
        found = outputs(respelt(cell, name), n_terms(cell))
    except ValueError as error:
        return {"refused": str(error)}
    return disagreements(cell, name, plain_outputs(cell), found)


def comparisons():
    """By default each spelling meets each level that it can; the slow run tries it on each cell."""
    listed = []
    shared = covering(fitted_cells(), size=1)  # each is fitted once, for all its spellings
    for name, respelling in RESPELLINGS.items():
        cells = [cell for cell in fitted_cells() if respelt(cell, name)]
        if len(cells) < 5:  # it is for few models, so it needs cells of its own
            allowed = cells_breaking(0)
            cells = covering([cell for cell in allowed if cell.has(respelling.levels)])
        default = [cell for cell in shared if cell in cells]
        default += covering(cells, size=1, covered=default)
        listed += [(cell, name, cell in default) for cell in cells]
    return [
        (cell, name) if is_default else slow(cell, name)
        for cell, name, is_default in sorted(listed)
    ]


@pytest.mark.parametrize(("cell", "name"), comparisons(), ids=str)
def test_a_cell_agrees_with_another_spelling(cell, name):
    differences = compare(cell, name)
    assert not differences, str(differences)

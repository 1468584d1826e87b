"""Disagreements between spellings that are known, and not yet mended.

Each has a cell that must still show it, so that whoever mends one is told to delete it here.
"""

from typing import NamedTuple


class Fault(NamedTuple):
    reason: str
    spelling: str
    levels: str  # the cells in which it is excused, as in `Cell.has`
    outputs: str  # a pattern for the outputs that it excuses
    example: str  # a cell that shows it


ANY = "weighted|unweighted"
FAULTS = [
    Fault(
        "A learner's marginal effects hang on the order of the columns",
        "formula",
        "learner",
        "^effects",
        "learner-offset-logit-panel-weighted-no_effects-by_stage",
    ),
    Fault(
        "Under a stage of one's own, the first stage's F changes with a shift",
        "shifted",
        "m_estimator|gmm",
        "_f$",
        "ols-prediction-m_estimator-independent-unweighted-no_effects-complete",
    ),
    Fault(
        "Under a stage of one's own, the first stage's F counts the intercept",
        "second_stage_by_hand",
        ANY,
        "_f$",
        "ols-prediction-poisson-independent-unweighted-no_effects-complete",
    ),
    Fault(
        "Least squares by hand does not get the root",
        "second_stage_by_hand",
        "linear",
        "^debias_",
        "posterior-residual-linear-independent-unweighted-no_effects-complete",
    ),
]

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
]

"""Finds a control or an instrument that is made from an endogenous column."""

from .._checks import listing
from .._warnings import DataWarning, warn
from .expressions import column_of, reads_in_own_row, tree
from .grammar import Term, by_degree, term_label


def warn_of_endogenous(endogenous: list[Term], exogenous: dict[str, list[Term]]) -> None:
    """An endogenous term has a column that makes it so, which no exogenous term may hold.

    In `d:w ~ z:w` that is d. A lag of it is another row's value, and may well be exogenous.
    """
    holders: dict[str, str] = {}  # the first exogenous term that holds each column
    declared = set()  # columns that are exogenous terms by themselves
    for role, terms in exogenous.items():
        for term in terms:
            for name in sorted(reads_in_own_row(*term)):
                holders.setdefault(name, f"{role} {term_label(term)!r}")
            declared |= {column_of(tree(term[0]))} if len(term) == 1 else set()
    for term in by_degree(endogenous):
        columns = reads_in_own_row(*term)
        if not columns or not columns <= set(holders):
            continue
        suspects = sorted(columns - declared or columns)
        made = ", and its ".join(f"{holders[name]} is made from {name!r}" for name in suspects)
        which = ", which is" if len(suspects) == 1 else f". One of {listing(suspects)} is"
        warn(
            f"The formula's {made}{which} endogenous, so that term is too. Leave it out, or move "
            "it beside the endogenous terms, with an instrument of its own, as in "
            "'d + d:w ~ z + z:w'.",
            DataWarning,
        )
        return

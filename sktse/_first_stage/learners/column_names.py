"""Names for a learner's columns, where it refuses those that they have."""

from collections.abc import Iterator

_XGBOOST = {"[": "(", "]": ")", "<": "lt"}
_LIGHTGBM = {"[": "(", "]": ")", "{": "(", "}": ")", '"': "'", ":": "*", ",": ";", "\n": " "}


def spellings_of(names: list[str]) -> Iterator[list[str]]:
    """Lists of distinct names for the same columns, starting with the one that changes least."""
    tried = []
    for changes in ({}, _XGBOOST, _LIGHTGBM, _XGBOOST | _LIGHTGBM):
        # LightGBM reads a space as an underscore.
        spelt = _respelt(names, changes, space="_" if ":" in changes else " ")
        if spelt not in tried:
            tried.append(spelt)
            yield spelt


def _respelt(names: list[str], changes: dict[str, str], space: str) -> list[str]:
    """Where two would be alike, a changed or later one gets a number."""
    table = str.maketrans(changes)
    spelt = [name.translate(table) for name in names]
    taken = set()
    reserved = {name.replace(" ", space) for name in spelt}
    for j in sorted(range(len(names)), key=lambda j: spelt[j] != names[j]):
        stem = spelt[j]
        number = 1
        while (key := spelt[j].replace(" ", space)) in taken or (number > 1 and key in reserved):
            number += 1
            spelt[j] = f"{stem}_{number}"
        taken.add(key)
    return spelt

"""Opens the `Terms` that release 0.2 stored, whose factors were text with names in backticks."""

from typing import Any

from scipy import sparse

from .._formula import (
    Memory,
    Piece,
    Product,
    Recipe,
    Recoding,
    column_code,
    column_of,
    read_expression,
    scan,
    tree,
)


def upgrade_terms(state: dict[str, Any]) -> None:
    """Change a fitted one's attributes in place."""
    places = state["_places"]
    columns = {j: name for name, j in places.items()}
    recipes: list[Recipe] = []
    indicators: dict[str, Piece] = {}
    variables = dict.fromkeys(places)

    def code(text: str) -> str:
        return read_expression(scan(text), places)

    def piece(text: str) -> Piece:
        name = column_of(tree(code(text))) or text
        return indicators.get(name) or Piece(code(text), [name], sparse.eye_array(1, format="csc"))

    for encoder in state.pop("_indicators"):
        ((j, (levels, _)),) = encoder.levels.items()
        identity = sparse.eye_array(len(levels), format="csc")
        whole = Piece(f"C({column_code(columns[j])})", encoder.names, identity, levels)
        recipes.append(Product([whole]))
        indicators |= {name: whole.select([k]) for k, name in enumerate(encoder.names)}
        variables[columns[j]] = levels
    for name, factors in state.pop("_still").items():
        is_category = factors[0].startswith("C(")
        recipes.append(
            Recoding(code(name), name) if is_category else Product([*map(piece, factors)])
        )
    state["_moving"] = {name: [*map(code, factors)] for name, factors in state["_moving"].items()}
    state["_offsets"] = [*map(code, state["_offsets"])]
    state |= {"_recipes": recipes, "_memory": Memory(), "_variables": variables}
    state |= {"_fixed_to_rows": [], "_table_names": {}}

"""The parts of a factor that stay fixed while some of its columns move, as a draw does."""

import ast
from collections.abc import Callable, Collection, Iterator

from .evaluation import CannotEvaluate
from .expressions import column_code, column_of, function_of, label, reads, substitute, tree
from .vocabulary import is_elementwise


def fixed_parts(code: str, moving: Collection[str]) -> list[str]:
    """The largest expressions within it that read columns, but no `moving` one."""

    def within(node: ast.AST) -> Iterator[str]:
        columns = reads(ast.unparse(node)) if _is_operand(node) else None
        if columns and not set(columns) & set(moving):
            yield ast.unparse(node)
        elif column_of(node) is None and not isinstance(node, ast.Lambda):
            for child in ast.iter_child_nodes(node):
                yield from within(child)

    return list(within(tree(code)))


def with_fixed_parts(
    code: str, drawn: Collection[str], observed: Collection[str], keep: Callable[[str], None]
) -> str:
    """The code as elementwise work on columns, so that it can be done on arrays of draws.

    Each part that reads no `drawn` column is passed to `keep`, to become a column under its label.
    The `observed` columns are at hand in each draw, so elementwise work on them stays.
    """

    def as_column(node: ast.expr) -> ast.expr | None:
        part = ast.unparse(node)
        columns = set(reads(part)) if _is_operand(node) else set()
        if not columns or column_of(node) is not None:
            return node if columns else None
        is_drawn = bool(columns & set(drawn))
        is_choice = function_of(node) in ("where", "ifelse")  # which may pass over gaps
        if _is_elementwise(node) and (is_drawn or (columns & set(observed) and not is_choice)):
            return None
        if is_drawn:
            raise CannotEvaluate(
                part,
                "what the first stage gives is drawn again and again, so it can only go through "
                "arithmetic, logic and functions of one row's numbers. For a curve, write powers.",
            )
        keep(part)
        return tree(column_code(label(part)))

    return substitute(code, as_column)


def raw_powers(code: str) -> list[str] | None:
    """The columns of `poly(x, degree, raw=True)`, which unlike its other form learns nothing."""
    node = tree(code)
    if not (isinstance(node, ast.Call) and function_of(node) == "poly"):
        return None
    given: dict[str | None, ast.expr] = dict(zip(("x", "degree", "raw"), node.args, strict=False))
    given |= {keyword.arg: keyword.value for keyword in node.keywords}
    match given:
        case {"x": base, "degree": ast.Constant(int(degree)), "raw": ast.Constant(True)}:
            return [f"({ast.unparse(base)}) ** {power}" for power in range(1, degree + 1)]
    return None


def _is_operand(node: ast.AST) -> bool:
    """Whether it may be a column of values, as a list of them or a slice is not."""
    return isinstance(node, ast.expr) and not isinstance(node, ast.List | ast.Tuple | ast.Slice)


def _is_elementwise(node: ast.expr) -> bool:
    if isinstance(node, ast.Call):
        return is_elementwise(node)
    is_text = any(isinstance(getattr(own, "value", 0), str) for own in ast.iter_child_nodes(node))
    return isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare) and not is_text

"""A factor's *code*: its Python expression, in one spelling, with each column as `Q('name')`.

So no column's name can run as code, or hide a function, as one called C or I would.
"""

import ast
import keyword
from collections.abc import Callable, Collection, Iterator
from functools import lru_cache

from .lexemes import CLOSERS, Lexeme, Lexemes, spelt, unreadable

_MODULES = ("np", "contr")
_CONSTANTS = {
    "TRUE": "True",
    "FALSE": "False",
    "Inf": "np.inf",
    "inf": "np.inf",
    "NA": "np.nan",
    **{name: name for name in ("bool", "float", "int", "str")},
    **{name: name for name in ("Diff", "Helmert", "Poly", "Sum", "Treatment")},
}
_FUNCTIONS = {"factor": "C", "as.factor": "C", "is.na": "isna", "as.numeric": "I"}
# As in R, logic binds more loosely than a comparison. Python's & and | bind more tightly.
_OPERATORS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_LAGS = ("lag", "shift")


def read_expression(lexemes: Lexemes, known: Collection[str], as_is: bool = False) -> str:
    """The code, inside `I(...)` if it is to stand `as_is`. `known` are the columns' names."""
    text = _python(lexemes, known, set(), is_arithmetic=as_is)
    try:
        node = ast.parse(f"({text})", mode="eval").body
    except (SyntaxError, ValueError):
        advice = "It is not an expression. Put an odd name in backticks."
        raise unreadable(spelt(lexemes), advice) from None
    code = ast.unparse(_Elementwise().visit(node))
    return f"I({code})" if as_is else code


def column_code(name: str) -> str:
    return f"Q({name!r})"


@lru_cache(maxsize=4096)
def tree(code: str) -> ast.expr:
    """It is shared, so change only a copy."""
    return ast.parse(code, mode="eval").body


def column_of(node: ast.AST) -> str | None:
    """The column's name, if the node is nothing more."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], [] | [ast.keyword("quoted")]):
            return name
    return None


def function_of(node: ast.AST) -> str:
    """The name of the function or method that the node calls, if any."""
    match node:
        case ast.Call(ast.Name(name) | ast.Attribute(_, name)):
            return name
    return ""


def reads(*codes: str) -> list[str]:
    """The columns that they are made of, each once."""
    return list(dict.fromkeys(name for code in codes for name in _reads(code)))


def reads_in_own_row(*codes: str) -> set[str]:
    """The same, but for lags."""
    return {name for code in codes for name in _columns(tree(code), _LAGS)}


@lru_cache(maxsize=4096)
def label(code: str) -> str:
    """As formulaic would name it."""
    if (name := column_of(tree(code))) is not None:
        return name

    def named(node: ast.expr) -> ast.expr | None:
        if (name := column_of(node)) is None:
            return None
        is_plain = name.replace(".", "_").isidentifier() and not getattr(node, "keywords", ())
        return ast.Name(name if is_plain else f"`{name}`")

    return substitute(code, named)


def substitute(code: str, replacement: Callable[[ast.expr], ast.expr | None]) -> str:
    """With each outermost node that has a `replacement` replaced."""

    class Substitution(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            new = replacement(node) if isinstance(node, ast.expr) else None
            return self.generic_visit(node) if new is None else new

    return ast.unparse(Substitution().visit(ast.parse(code, mode="eval").body))


@lru_cache(maxsize=4096)
def _reads(code: str) -> tuple[str, ...]:
    return tuple(_columns(tree(code), ()))


def _columns(node: ast.AST, skipped: Collection[str]) -> Iterator[str]:
    if (name := column_of(node)) is not None:
        yield name
    elif function_of(node) not in skipped:
        for child in ast.iter_child_nodes(node):
            yield from _columns(child, skipped)


def _python(lexemes: Lexemes, known: Collection[str], bound: set[str], is_arithmetic: bool) -> str:
    """`bound` are a lambda's arguments. Outside any call, arithmetic reads `a:b` as a product."""
    lexemes = _with_memberships(lexemes)
    words = []
    is_binding = False
    for j, lexeme in enumerate(lexemes):
        if lexeme.kind in CLOSERS:
            is_group = lexeme.kind == "(" and (j == 0 or lexemes[j - 1].kind == "operator")
            inner = _python(lexeme.parts, known, bound, is_arithmetic and is_group)
            words.append(f"{lexeme.kind}{inner}{CLOSERS[lexeme.kind]}")
        elif lexeme.kind == "column":
            words.append(column_code(lexeme.text))
        elif lexeme.kind == "quoted":
            words.append(f"Q({lexeme.text!r}, quoted=True)")
        elif lexeme.kind == "name":
            bound = bound | {lexeme.text} if is_binding else bound
            is_binding = is_binding or (lexeme.text == "lambda" and "lambda" not in known)
            is_bound = lexeme.text.partition(".")[0] in bound
            words.append(lexeme.text if is_bound else _word(lexeme.text, lexemes[j + 1 :], known))
        elif lexeme.is_operator(":"):
            is_binding = False
            words.append("*" if is_arithmetic else ":")
        else:
            words.append(_OPERATORS.get(lexeme.text, lexeme.text))
    return " ".join(words)


def _with_memberships(lexemes: Lexemes) -> Lexemes:
    """With parentheses around R's `a %in% b`, which binds more tightly than any sign but ^."""
    places = [j for j, lexeme in enumerate(lexemes) if lexeme.is_operator("%in%")]
    if not places:
        return lexemes
    is_sign = [own.kind == "operator" and not own.is_operator("^", "**") for own in lexemes]
    signs = [j for j, own in enumerate(is_sign) if own]
    middle = places[0]
    start = max((j + 1 for j in signs if j < middle), default=0)
    end = min((j for j in signs if j > middle), default=len(lexemes))
    parts = (*lexemes[start:middle], Lexeme("operator", "in", "in"), *lexemes[middle + 1 : end])
    return _with_memberships([*lexemes[:start], Lexeme("(", "", "", parts), *lexemes[end:]])


def _word(word: str, rest: Lexemes, known: Collection[str]) -> str:
    """A name that is nothing else is taken for a column, for the caller to refuse."""
    following = rest[0] if rest else Lexeme("", "", "")
    is_called = following.kind == "("
    if following.is_operator("="):
        return word
    if is_called and word in _FUNCTIONS:
        return _FUNCTIONS[word]
    if word in known and not is_called:
        return column_code(word)
    head, _, tail = word.partition(".")
    if keyword.iskeyword(word) or (tail and head in _MODULES):
        return word
    owner = word
    while owner := owner.rpartition(".")[0]:
        if owner in known:
            return column_code(owner) + word.removeprefix(owner)
    if is_called:
        return word
    if head == "i" and tail in known:  # fixest's mark of a category, as in i(k, i.year)
        return f"C({column_code(tail)})"
    return _CONSTANTS.get(word, column_code(word))


class _Elementwise(ast.NodeTransformer):
    """Spells logic as &, | and ~, once its precedence is settled."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        out, *others = map(self.visit, node.values)
        for other in others:
            out = ast.BinOp(out, sign, other)
        return out

    def visit_Not(self, node: ast.Not) -> ast.Invert:
        return ast.Invert()

"""One side of a formula as terms, by formulaic's parser with some tokens and operators of ours.

A power, and a comparison in parentheses, are arithmetic. What Wilkinson's rules would drop without
a word is refused.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from .._checks import MAX_COLUMNS, listing
from .._warnings import DataWarning, warn
from .expressions import function_of, label, read_expression, reads, tree
from .lexemes import Lexeme, Lexemes, spelt, split, unreadable, unwrapped

Term = tuple[str, ...]  # its factors' codes
INTERCEPT: Term = ()

_SIGNS = ("+", "-")
_POWERS = ("^", "**")
_WILKINSON = (*_SIGNS, *_POWERS, "*", "/", ":", "%in%")
_NOTHING = "None"  # the term that a side with no intercept starts from
_ARITHMETIC = "For arithmetic, write I(...)."


class _Unreadable(Exception):
    """Its text is the advice."""


@dataclass(frozen=True)
class _Operand:
    """A name or a bracket with its calls and attributes, or a power of those."""

    lexemes: tuple[Lexeme, ...]
    is_power: bool = False

    @property
    def number(self) -> str:
        inner = unwrapped(self.lexemes)
        return inner[0].text if len(inner) == 1 and inner[0].kind == "number" else ""

    @property
    def group(self) -> Lexemes | None:
        """What is inside, if it is a pair of parentheses."""
        first, *others = self.lexemes
        return first.parts if first.kind == "(" and not others else None


def import_formulaic(user: str = "A formula") -> Any:
    try:
        import formulaic
    except ImportError as error:
        raise ImportError(f"{user} needs formulaic: pip install formulaic.") from error
    return formulaic


def read_terms(lexemes: Lexemes, known: Collection[str], intercept: bool) -> list[Term]:
    """In the order typed. There is an `intercept` unless it is removed, or else if it is added."""
    formulaic = import_formulaic()
    token = formulaic.parser.types.Token
    parser = _parser()
    try:
        start = token("1", kind="value") if intercept else token(_NOTHING, kind="python")
        tokens = [start, *(token(text, kind=kind) for text, kind in _tokens(lexemes, known, True))]
        found = parser.get_terms_from_ast(
            parser.get_ast_from_tokens(tokens, context={}), context={}
        )
        terms = [_codes(term) for term in found.root if term.factors[0].expr != _NOTHING]
        return _checked(terms)
    except _Unreadable as error:
        raise unreadable(spelt(lexemes), str(error)) from None
    except formulaic.errors.FormulaicError:
        advice = "A term or an operator is missing. Put an odd name in backticks, and arithmetic in"
        raise unreadable(spelt(lexemes), f"{advice} I(...).") from None


def read_outcome(lexemes: Lexemes, known: Collection[str]) -> str:
    """The code of one expression."""
    inner = unwrapped(lexemes)
    if len(inner) == 1 and inner[0].kind == "{":
        return read_expression(inner[0].parts, known)
    return read_expression(inner, known, as_is=len(_operands(inner)) > 1)


def is_sum_of_terms(lexemes: Lexemes) -> bool:
    """Whether it joins several terms by + alone, and holds no number outside a call."""
    parts = split(lexemes, "+")
    is_sum = len(parts) > 1 and all(parts) and len(split(lexemes, "-")) == 1
    return is_sum and _is_wilkinson(lexemes) and not _holds_number(lexemes)


def by_degree(terms: list[Term]) -> list[Term]:
    """In formulaic's order, which is that of `coef_`."""
    return sorted(terms, key=lambda term: sum(bool(reads(code)) for code in term))


def term_label(term: Term) -> str:
    return ":".join(map(label, term)) or "1"


def is_among(term: Term, others: Collection[Term]) -> bool:
    return any(set(term) == set(other) for other in others)


def split_offsets(terms: list[Term]) -> tuple[list[Term], list[str]]:
    """The other terms, and the codes of the `offset(...)` terms."""
    offsets = [term[0] for term in terms if is_offset(term)]
    return [term for term in terms if not is_offset(term)], offsets


def is_offset(term: Term) -> bool:
    return any(function_of(tree(code)) == "offset" for code in term)


def _tokens(
    lexemes: Lexemes, known: Collection[str], is_outermost: bool
) -> Iterator[tuple[str, str]]:
    """Each one's text and kind. The outermost start with a sign, as they follow a first term."""
    items = _with_powers(_operands(lexemes))
    signs = ["+"] * is_outermost
    for j, item in enumerate(items):
        if isinstance(item, Lexeme) and item.is_operator(*_SIGNS):
            signs.append(item.text)
            continue
        is_zero = isinstance(item, _Operand) and item.number == "0" and bool(signs or j == 0)
        if signs or is_zero:
            yield "-" if (signs.count("-") + is_zero) % 2 else "+", "operator"
        signs = []
        if isinstance(item, Lexeme):
            yield _operator(item), "operator"
        elif item.number:
            _check_number(item, [*items[max(j - 1, 0) : j], *items[j + 1 : j + 2]])
            yield "1" if is_zero else item.number, "value"
        elif item.group is not None and _is_wilkinson(item.group):
            yield "(", "context"
            yield from _tokens(item.group, known, False)
            yield ")", "context"
        else:
            yield _code(item, known), "python"
    if signs and items:
        raise _Unreadable("A term is missing after the last sign.")


def _operator(lexeme: Lexeme) -> str:
    if lexeme.text == ".":
        raise _Unreadable("A dot does not stand for the other columns here. List them.")
    if lexeme.text not in _WILKINSON:
        raise _Unreadable(
            f"{lexeme.text!r} does not join terms. Put a comparison or other arithmetic in I(...)."
        )
    return lexeme.text.strip("%")


def _check_number(number: _Operand, neighbours: list[Lexeme | _Operand]) -> None:
    symbols = {item.text for item in neighbours if isinstance(item, Lexeme)}
    if symbols & {"*", "/"} and not symbols & set(_POWERS):
        raise _Unreadable(f"* and / join terms, and {number.number} is a number. {_ARITHMETIC}")


def _code(operand: _Operand, known: Collection[str]) -> str:
    first, *others = operand.lexemes
    if first.kind == "{" and not others:
        return read_expression(first.parts, known)
    if first.kind in ("string", "[", "attribute"):
        raise _Unreadable(f"{first.text} is no term. Put an odd name in backticks.")
    if operand.group is not None:
        return read_expression(operand.group, known, as_is=True)
    return read_expression(operand.lexemes, known, as_is=operand.is_power)


def _operands(lexemes: Lexemes) -> list[Lexeme | _Operand]:
    """The operators, and what lies between them."""
    items: list[Lexeme | _Operand] = []
    for lexeme in lexemes:
        last = items[-1] if items else None
        if lexeme.kind == "operator":
            items.append(lexeme)
        elif isinstance(last, _Operand) and lexeme.kind in ("(", "[", "attribute"):
            items[-1] = _Operand((*last.lexemes, lexeme))
        else:
            items.append(_Operand((lexeme,)))
    return items


def _with_powers(items: list[Lexeme | _Operand]) -> list[Lexeme | _Operand]:
    """With each power as one operand, from the right. A crossing is left to the parser."""
    items = list(items)
    for j in reversed(range(len(items))):
        sign = items[j]
        if not (isinstance(sign, Lexeme) and sign.is_operator(*_POWERS)):
            continue
        end = j + 1
        signs = []
        while end < len(items) and isinstance(own := items[end], Lexeme) and own.text in _SIGNS:
            signs.append(own)
            end += 1
        base = items[j - 1] if j else None
        exponent = items[end] if end < len(items) else None
        if not (isinstance(base, _Operand) and isinstance(exponent, _Operand)):
            raise _Unreadable("A power needs a base and an exponent.")
        is_count = not signs and exponent.number.isdigit() and int(exponent.number) > 0
        # In x^(a + b)^2 the sum is an exponent, so it is no crossing.
        in_exponent = _ends_in_power(items[: j - 1])
        if not (is_count and is_sum_of_terms(unwrapped(base.lexemes)) and not in_exponent):
            power = _Operand((*base.lexemes, sign, *signs, *exponent.lexemes), is_power=True)
            items[j - 1 : end + 1] = [power]
    return items


def _ends_in_power(items: list[Lexeme | _Operand]) -> bool:
    for item in reversed(items):
        if not (isinstance(item, Lexeme) and item.is_operator(*_SIGNS)):
            return isinstance(item, Lexeme) and item.is_operator(*_POWERS)
    return False


def _is_wilkinson(lexemes: Lexemes) -> bool:
    """Whether all its operators join terms. Before a list of values, %in% does not."""
    for lexeme, rest in ((lexeme, lexemes[j + 1 :]) for j, lexeme in enumerate(lexemes)):
        if lexeme.is_operator("%in%") and spelt(rest).startswith(("c(", "[")):
            return False
        if lexeme.kind == "operator" and lexeme.text not in (*_WILKINSON, "."):
            return False
    is_word = [
        lexeme.kind == "name" and lexeme.text in ("and", "or", "not", "in") for lexeme in lexemes
    ]
    return len(lexemes) == 1 or not any(is_word)


def _holds_number(lexemes: Lexemes) -> bool:
    operands = [item for item in _operands(lexemes) if isinstance(item, _Operand)]
    return any(item.number or _holds_number(item.group or ()) for item in operands)


def _codes(term: Any) -> Term:
    return tuple(factor.expr for factor in term.factors if factor.expr != "1")


def _checked(terms: list[Term]) -> list[Term]:
    """Each once. A number may only scale a term, as in 2:x."""
    distinct: dict[frozenset[str], Term] = {}
    for term in terms:
        distinct.setdefault(frozenset(term), term)
        if term and not reads(*term):
            raise _Unreadable(f"{term_label(term)} reads no column, so it is no term.")
        if len(term) > 1 and is_offset(term):
            raise _Unreadable("offset(...) must be a term by itself.")
    return list(distinct.values())


@cache
def _parser() -> Any:
    formulaic = import_formulaic()
    types = formulaic.parser.types
    usual = formulaic.parser.DefaultOperatorResolver().operators
    joins = {own.symbol: own for own in usual if own.arity == 2}
    product = partial(_product, joins[":"].to_terms)

    def changed(symbol: str, to_terms: Callable[..., Any], **options: Any) -> Any:
        own = joins[symbol]
        options |= {"precedence": own.precedence, "associativity": own.associativity}
        return types.Operator(symbol, arity=2, to_terms=to_terms, **options)

    def is_nested(context: list[Any]) -> bool:
        return any(isinstance(item, types.Token) for item in context)

    class Resolver(types.OperatorResolver):  # type: ignore[name-defined]
        @property
        def operators(self) -> list[Any]:
            return [
                *(own for own in usual if own.symbol in ("+", "/", "in")),
                *(changed(s, partial(_product, joins[s].to_terms)) for s in ("*", ":")),
                *(changed(s, partial(_crossing, product)) for s in _POWERS),
                changed("-", partial(_removal, True), accepts_context=is_nested),
                changed("-", partial(_removal, False), accepts_context=lambda c: not is_nested(c)),
            ]

    return types.FormulaParser(operator_resolver=Resolver())


def _product(join: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    if len(left) == 1 and list(left) == list(right):
        name = term_label(_codes(next(iter(left))))
        raise _Unreadable(f"{name} times itself would be {name}. For its square, write ^2.")
    out = join(left, right) if len(left) * len(right) <= 20 * MAX_COLUMNS else None
    if out is None or len(out) > MAX_COLUMNS:
        raise _Unreadable(f"Its terms are over the limit of {MAX_COLUMNS:,}. Cross fewer columns.")
    return out


def _crossing(product: Callable[[Any, Any], Any], terms: Any, exponent: Any) -> Any:
    """All products of up to so many terms. One at a time, so that a limit is met early."""
    out = terms
    for _ in range(min(int(str(next(iter(exponent)))), len(terms)) - 1):
        out = product(out, terms)
    return out


def _removal(is_nested: bool, left: Any, right: Any) -> Any:
    absent = [term_label(_codes(term)) for term in right if term not in left]
    advice = (
        f"A minus sign removes a term, and there is no {listing(absent)} to remove. {_ARITHMETIC}"
    )
    # From a larger set, such as (a + b)^2, it is enough that some of them are there.
    if len(absent) == len(right):
        if is_nested:
            raise _Unreadable(advice)
        if absent != ["1"]:
            warn(f"In the formula: {advice}", DataWarning)
    return left - right

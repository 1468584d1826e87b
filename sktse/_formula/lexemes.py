"""A formula's words, numbers and operators, nested by their brackets.

formulaic's tokeniser loses its place at a bracket in a string, as in `ref='(0, 10]'`, and splits
chained methods and numbers such as 1e-3. So its parser is fed from these.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

_LEXEME = re.compile(
    r"""\s*(?:
        (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
        | `(?P<column>[^`]*)`
        | (?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
        | (?P<name>[^\W\d][\w.]*)
        | (?P<attribute>\.[^\W\d][\w.]*)
        | (?P<opener>[(\[{])
        | (?P<closer>[)\]}])
        | (?P<operator>\*\*|//|%in%|[<>=!]=|&&|\|\||[-+*/^:~|&!<>=%,@.])
    )""",
    re.VERBOSE,
)
CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Lexeme:
    """`kind` is a group of `_LEXEME`, "quoted", or the bracket that opens its `parts`."""

    kind: str
    text: str
    typed: str  # with its quotes, its parts and the spaces before it
    parts: tuple["Lexeme", ...] = ()

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.text in symbols


Lexemes = Sequence[Lexeme]


def scan(text: str) -> list[Lexeme]:
    """The outermost lexemes."""
    text = text.strip()
    found: list[Lexeme] = []
    opened: list[tuple[re.Match[str], list[Lexeme]]] = []
    position = 0
    while position < len(text):
        match = _LEXEME.match(text, position)
        if match is None:
            raise unreadable(text[position:].strip(), "Put an odd name in backticks.")
        kind = str(match.lastgroup)
        position = match.end()
        if kind == "opener":
            opened.append((match, found))
            found = []
        elif kind != "closer":
            found.append(Lexeme(kind, match[kind], match[0]))
        elif opened and CLOSERS[opened[-1][0]["opener"]] == match[kind]:
            start, outer = opened.pop()
            typed = text[start.start() : position]
            outer.append(Lexeme(start["opener"], typed.strip(), typed, tuple(found)))
            found = outer
        else:
            raise unreadable(text[:position], f"Nothing opens its last {match[kind]!r}.")
    if opened:
        raise unreadable(text[opened[-1][0].start() :].strip(), "Its bracket is never closed.")
    return found


def split(lexemes: Lexemes, *symbols: str) -> list[list[Lexeme]]:
    """The runs between these operators, outside any brackets."""
    runs: list[list[Lexeme]] = [[]]
    for lexeme in lexemes:
        if lexeme.is_operator(*symbols):
            runs.append([])
        else:
            runs[-1].append(lexeme)
    return runs


def unwrapped(lexemes: Lexemes) -> Lexemes:
    """Without parentheses around the whole."""
    while len(lexemes) == 1 and lexemes[0].kind == "(":
        lexemes = lexemes[0].parts
    return lexemes


def keeping_backticks(lexemes: Lexemes, is_in_call: bool = False) -> list[Lexeme]:
    """So that a call's name shows the backticks that were typed in it, needed or not."""
    out = []
    for j, lexeme in enumerate(lexemes):
        is_call = is_in_call or lexeme.kind == "{" or (j > 0 and lexemes[j - 1].kind == "name")
        kind = "quoted" if is_in_call and lexeme.kind == "column" else lexeme.kind
        out.append(
            replace(lexeme, kind=kind, parts=tuple(keeping_backticks(lexeme.parts, is_call)))
        )
    return out


def words(lexemes: Lexemes) -> set[str]:
    """The names in them, at any depth."""
    own = {lexeme.text for lexeme in lexemes if lexeme.kind in ("name", "column")}
    return own.union(*(words(lexeme.parts) for lexeme in lexemes))


def spelt(lexemes: Lexemes) -> str:
    """As they were typed."""
    return "".join(lexeme.typed for lexeme in lexemes).strip()


def unreadable(text: str, advice: str) -> ValueError:
    return ValueError(f"formula cannot be read at {text!r}. {advice}")

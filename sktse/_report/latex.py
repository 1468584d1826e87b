"""Text that pdflatex can set, for our own tables and for those of maketables."""

import copy
import unicodedata
from typing import Any

_TEXT = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}
_MATHS = {
    "≥": r"\geq",
    "≤": r"\leq",
    "≠": r"\neq",
    "≈": r"\approx",
    "×": r"\times",
    "±": r"\pm",
    "−": "-",
    "∞": r"\infty",
    "√": r"\surd",
    "′": "'",
    "∆": r"\Delta",
    "µ": r"\mu",
}
# LaTeX has no command for a Greek letter that looks like a Latin one.
_LOOKALIKES = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))


def escape(text: str) -> str:
    return "".join(map(_escaped, text))


def _escaped(character: str) -> str:
    kind, _, code = unicodedata.decomposition(character).partition(" ")
    words = unicodedata.name(character, "").split()
    if character in _MATHS:
        return f"${_MATHS[character]}$"
    if kind in ("<super>", "<sub>") and " " not in code:
        return rf"\text{kind[1:-1]}script{{{_escaped(chr(int(code, 16)))}}}"
    if words[:1] == ["GREEK"] and words[2:3] == ["LETTER"] and len(words) == 4:
        name = words[3].lower().replace("lamda", "lambda")
        return _LOOKALIKES.get(character) or rf"$\{name if words[1] == 'SMALL' else name.title()}$"
    return _TEXT.get(character, character)


def latex_table(table: Any, **options: Any) -> str:
    """A table of maketables as LaTeX, with its names escaped.

    maketables writes names as they are, so `log_gdp` or `share_%` would stop pdflatex. If your
    labels hold LaTeX of their own, call `table.make("tex")` instead.

    Parameters
    ----------
    table : maketables.ETable
        Of any packages' models. It is not changed.
    **options
        For its `make`, such as `tex_style`.

    Returns
    -------
    str
        It needs the packages that maketables does: booktabs, makecell, tabularx and threeparttable.
    """
    if not (hasattr(table, "df") and hasattr(table, "make")):
        raise TypeError(
            f"table must be a maketables.ETable; got {type(table).__name__}. For one model, use "
            "summary().to_latex()."
        )

    def lines(cell: Any) -> Any:
        return "\n".join(map(escape, cell.split("\n"))) if isinstance(cell, str) else cell

    out = copy.copy(table)
    out.df = table.df.astype(object).map(lines).rename(index=lines, columns=lines)
    out.notes = lines(table.notes)
    out.caption = lines(table.caption)
    return str(out.make(type="tex", **options))

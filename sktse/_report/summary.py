"""A table of estimates, as text, HTML, LaTeX or a data frame."""

import html
import textwrap
from typing import Any

import pandas as pd

from .._checks import listing
from .._storage import Stored
from .latex import escape
from .tabled import Column, Tabled

_HEADINGS = {
    "coef": "Plug-in",
    "debiased_coef": "Debiased",
    "stderr": "Std. err.",
    "pvalue": "p-value",
}


class Summary(Tabled, Stored):
    """A table that prints as text, shows in a notebook, and is a column for maketables' `ETable`.

    `summary()`, `contrast()`, `marginal_effects()` and `first_stage_summary()` return one. Of a
    first stage's, `table["educ"]` is one equation, by its outcome's name; `ETable` takes the first
    by default.
    """

    _stored = ("_title", "_frame", "_header", "_facts", "_notes", "_columns")
    _columns: tuple[Column, ...] | list[Column] = ()  # for maketables: one for each equation

    def __init__(
        self,
        title: str,
        frame: pd.DataFrame,
        level: float,
        *,
        facts: dict[str, str],
        notes: dict[str, str],
        columns: list[Column],
        headings: dict[str, str] | None = None,
    ) -> None:
        self._title = title
        self._frame = frame
        self._facts = facts
        self._notes = notes
        ends = {end: f"{100 * level:g}% {end}" for end in ("lower", "upper")}
        known = _HEADINGS | ends | (headings or {})
        self._header = ["", *(known[name] for name in frame.columns)]
        self._columns = columns

    def __getitem__(self, outcome: str) -> "Summary":
        known = [column.outcome for column in self._columns if self._frame.index.nlevels > 1]
        if outcome not in known:
            raise KeyError(f"{outcome!r} is not among the equations here: {listing(known)}.")
        out = Summary.__new__(Summary)
        vars(out).update(
            vars(self),
            _frame=self._frame.loc[outcome],
            _title=f"{self._title}: {outcome}",
            _columns=[self._columns[known.index(outcome)]],
        )
        return out

    def to_frame(self) -> pd.DataFrame:
        """The numbers.

        Returns
        -------
        DataFrame
            One row a term: coef, debiased_coef, stderr, lower, upper and pvalue. `debiased_coef`
            is NaN where the interval is unbounded. `PredictionPowered` adds labels_only and
            effective_labels. A first stage's is indexed by equation and term.
        """
        return self._frame.copy()

    def to_latex(self) -> str:
        """The table for a paper.

        Returns
        -------
        str
            A `tabular` that needs no package.
        """

        def number(cell: str) -> str:
            if not cell:
                return ""
            mantissa, _, exponent = cell.replace("inf", r"\infty").partition("e")
            return f"${mantissa}" + (rf"\times10^{{{int(exponent)}}}$" if exponent else "$")

        count = len(self._frame.columns)
        span = rf"\multicolumn{{{count + 1}}}{{p{{0.6\linewidth}}}}"
        rows = [
            [escape(name).replace("  ", r"\quad ", 1), *map(number, cells)]
            for name, *cells in self._cells()
        ]
        notes = [
            rf"{span}{{\footnotesize {escape(f'{k}: {v}')}}} \\"
            for k, v in (self._facts | self._notes).items()
        ]
        header, *body = (
            " & ".join(row) + r" \\" for row in [list(map(escape, self._header)), *rows]
        )
        parts = [
            rf"\begin{{tabular}}{{l{'r' * count}}}",
            r"\hline",
            header,
            r"\hline",
            *body,
            r"\hline",
        ]
        return "\n".join([*parts, *notes, r"\end{tabular}"]) + "\n"

    def __repr__(self) -> str:
        rows = [self._header, *self._cells()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
        ]
        width = max(len(table[0]), 78)
        indent = max(map(len, self._facts | self._notes), default=0) + 2

        def lines(pairs: dict[str, str]) -> list[str]:
            return [
                textwrap.fill(
                    value, width, initial_indent=key.ljust(indent), subsequent_indent=" " * indent
                )
                for key, value in pairs.items()
            ]

        rule = "-" * width
        parts = [self._title, "=" * width, *lines(self._facts), rule, *table, rule]
        return "\n".join([*parts, *lines(self._notes)])

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str = "td", style: str = "") -> str:
            # MathJax would read a pair of dollar signs as a formula.
            texts = [html.escape(cell).replace("$", "<span>$</span>") for cell in cells]
            rest = "".join(f"<{tag}{style}>{text}</{tag}>" for text in texts[1:])
            first = texts[0].replace("  ", "&emsp;", 1)
            return f'<tr><th style="text-align:left">{first}</th>{rest}</tr>'

        def pairs(items: dict[str, str]) -> str:
            left = ' style="text-align:left"'
            return (
                f"<table>{''.join(row(list(item), style=left) for item in items.items())}</table>"
            )

        body = "".join(map(row, self._cells()))
        table = f"<thead>{row(self._header, 'th')}</thead><tbody>{body}</tbody>"
        table = f'<table style="white-space:nowrap">{table}</table>'
        table = f'<div style="overflow-x:auto">{table}</div>'
        title = f"<strong>{html.escape(self._title)}</strong>"
        return f"<div>{title}{pairs(self._facts)}{table}{pairs(self._notes)}</div>"

    def _cells(self) -> list[list[str]]:
        def cell(name: str, value: float) -> str:
            if name == "pvalue":
                return f"{value:.3f}".replace("nan", "-")
            return f"{value:#.4g}".replace(".e", "e").rstrip(".").replace("nan", "-")

        frame = self._frame
        out = list[list[str]]()
        titles = iter(column.title for column in self._columns)
        last: Any = None
        for key, row in zip(frame.index, frame.to_numpy(), strict=True):
            if frame.index.nlevels > 1 and key[0] != last:
                last = key[0]
                out.append([next(titles), *[""] * len(row)])
            name = f"  {key[1]}" if frame.index.nlevels > 1 else str(key)
            out.append([name, *map(cell, frame.columns, row)])
        return out

    def _table_column(self) -> Column:
        if not self._columns:
            raise ValueError("This summary was stored by an older sktse. Make it from its model.")
        return self._columns[0]

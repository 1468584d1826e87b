"""A fit's summary, as text, HTML, LaTeX or a data frame."""

import html
import textwrap
from typing import Self

import numpy as np
import pandas as pd

from .._checks import listing
from .._inference import Diagnostics, Estimates
from .._numerics import Array
from .._storage import Stored

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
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


class Summary(Stored):
    """What `summary()` returns. It prints as text, and shows as a table in a notebook."""

    _stored = ("_title", "_frame", "_header", "_facts", "_notes")

    def __init__(
        self,
        title: str,
        estimates: Estimates,
        level: float,
        facts: dict[str, str],
        found: Diagnostics,
    ) -> None:
        tail = (1 - level) / 2
        self._title = title
        self._frame = pd.DataFrame(
            {
                "coef": estimates.plug_in,
                "debiased_coef": estimates.debiased,
                "stderr": estimates.stderr(level),
                "lower": estimates.bound(tail, "debiased"),
                "upper": estimates.bound(1 - tail, "debiased"),
                "pvalue": estimates.pvalues(level),
            },
            index=pd.Index(estimates.names, name="term"),
        )
        ends = [f"{100 * level:g}% {end}" for end in ("lower", "upper")]
        self._header = ["", "Plug-in", "Debiased", "Std. err.", *ends, "p-value"]
        self._facts = _row_counts(found) | facts
        self._notes = _tests(found) | _simulation(estimates, found)
        unbounded = ~np.isfinite(self._frame[["lower", "upper"]].to_numpy()).all(axis=1)
        self._frame.loc[unbounded, "debiased_coef"] = np.nan  # it is as wild as its interval
        if unbounded.any():
            j = int(unbounded.argmax())
            pieces = [
                f"({low:.4g}, {high:.4g})" for low, high in estimates.confidence_sets(level)[j]
            ]
            self._notes["Weak identification"] = (
                f"the set for {estimates.names[j]} is {' and '.join(pieces)}"
            )

    def _with_labels(self, labels_only: Array, effective: Array) -> Self:
        self._frame.insert(1, "labels_only", labels_only)
        self._frame.insert(len(self._frame.columns) - 1, "effective_labels", effective)
        self._header[1:3] = "Naive", "Labels only", "Combined"
        self._header.insert(-1, "Eff. labels")
        del self._notes["Draws"]
        return self

    def to_frame(self) -> pd.DataFrame:
        """One row a term: coef, debiased_coef, stderr, lower, upper and pvalue.

        `debiased_coef` is NaN where the interval is unbounded. `PredictionPowered` adds
        labels_only and effective_labels.
        """
        return self._frame.copy()

    def to_latex(self) -> str:
        """A `tabular` that needs no package."""

        def escape(text: str) -> str:
            return "".join(_LATEX.get(character, character) for character in text)

        def number(cell: str) -> str:
            mantissa, _, exponent = cell.replace("inf", r"\infty").partition("e")
            return f"${mantissa}" + (rf"\times10^{{{int(exponent)}}}$" if exponent else "$")

        count = len(self._frame.columns)
        span = rf"\multicolumn{{{count + 1}}}{{p{{0.9\linewidth}}}}"
        rows = [[escape(name), *map(number, cells)] for name, *cells in self._cells()]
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
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]
        width = max(len(table[0]), 78)
        indent = max(map(len, self._facts | self._notes)) + 2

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
            return f'<tr><th style="text-align:left">{texts[0]}</th>{rest}</tr>'

        def pairs(items: dict[str, str]) -> str:
            left = ' style="text-align:left"'
            return (
                f"<table>{''.join(row(list(item), style=left) for item in items.items())}</table>"
            )

        body = "".join(map(row, self._cells()))
        table = f"<table><thead>{row(self._header, 'th')}</thead><tbody>{body}</tbody></table>"
        title = f"<strong>{html.escape(self._title)}</strong>"
        return f"<div>{title}{pairs(self._facts)}{table}{pairs(self._notes)}</div>"

    def _cells(self) -> list[list[str]]:
        return [
            [
                str(name),
                *(
                    f"{value:#.4g}".replace(".e", "e").rstrip(".").replace("nan", "-")
                    for value in row[:-1]
                ),
                f"{row[-1]:.3f}",
            ]
            for name, row in zip(self._frame.index, self._frame.to_numpy(), strict=True)
        ]


def _row_counts(diagnostics: Diagnostics) -> dict[str, str]:
    counts = {"first": diagnostics.n_rows_first_stage, "second": diagnostics.n_rows_second_stage}
    known = [f"{count:,} in the {stage} stage" for stage, count in counts.items() if count]
    return {"Rows": ", ".join(known)}


def _tests(found: Diagnostics) -> dict[str, str]:
    notes = {}
    if found.first_stage_f is not None:
        values = [f"{f:.4g}" if np.isfinite(f) else "not estimable" for f in found.first_stage_f]
        notes["First-stage F"] = f"{', '.join(values)} (robust)"
    if found.effective_f is not None:
        notes["Effective F"] = ", ".join(f"{f:.4g}" for f in found.effective_f)
    if found.strength is not None:
        notes["Strength"] = f"{found.strength:.3g} (under about 3 is weak)"
    if found.reliability is not None:
        notes["Reliability"] = ", ".join(f"{share:.3f}" for share in found.reliability)
    if found.instrument_share is not None:
        shares = ", ".join(f"{share:.0%}" for share in found.instrument_share)
        notes["Due to instruments"] = (
            f"{shares} of the first stage's fit beyond a line in the controls. The rest is the "
            "controls' nonlinear effect, and is taken out"
        )
    if found.overid_pvalue is not None:
        notes["Over-identification"] = (
            f"chi2({found.overid_df:.3g}) = {found.overid_statistic:.4g}, "
            f"p = {found.overid_pvalue:.3f}"
        )
    if found.endogeneity_pvalue is not None:
        notes["Endogeneity test"] = (
            f"chi2 = {found.endogeneity_statistic:.4g}, p = {found.endogeneity_pvalue:.3f}"
        )
    if found.exclusion_pvalue is not None:
        notes["Exclusion test"] = (
            f"chi2 = {found.exclusion_statistic:.4g}, p = {found.exclusion_pvalue:.3f}"
        )
    if found.sampling_pvalue is not None:
        notes["Random labelling"] = f"p = {found.sampling_pvalue:.3f}"
    if found.leverage_error is not None:
        notes["Leverage"] = f"estimated, to about {found.leverage_error:.1g} in a row"
    if found.n_leverage_one:
        notes["Dropped rows"] = f"{found.n_leverage_one:,} of leverage one"
    if found.dropped_columns:
        notes["Dropped columns"] = f"{listing(found.dropped_columns, 4)}, as redundant"
    return notes


def _simulation(estimates: Estimates, found: Diagnostics) -> dict[str, str]:
    name = estimates.names[0]
    notes = {"Draws": f"{len(estimates.errors):,} used, {found.n_invalid_draws:,} invalid"}
    if (
        estimates.n_coefficients
        and found.monte_carlo_error is not None
        and found.interval_monte_carlo_error is not None
    ):
        centre, ends = found.monte_carlo_error[0], found.interval_monte_carlo_error[0]
        notes["Monte Carlo error"] = (
            f"for {name}, {centre:.2g} in the estimate and {ends:.2g} in the interval's ends"
            if centre or ends
            else "none: the estimate and interval are in closed form"
        )
    if found.split_error is not None:
        notes["Split error"] = f"{found.split_error[0]:.2g} for {name}, counted in its interval"
    if np.isfinite(estimates.df[0]):
        notes["Degrees of freedom"] = f"{estimates.df[0]:.1f} for {name}"
    return notes

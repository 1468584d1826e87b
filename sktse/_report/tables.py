"""The tables of a fit: its estimates, its first stage, and functions of the estimates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from .._first_stage import Equation
from .._inference import Diagnostics, Estimates, Inferred, t_bound, t_cdf
from .._numerics import Array
from .notes import row_counts, simulation_notes, test_notes
from .particulars import Particulars
from .summary import Summary
from .tabled import Column

Frames = Callable[[float], pd.DataFrame]  # at a confidence level


def estimates_frame(names: list[str], found: Inferred) -> pd.DataFrame:
    columns = {
        "coef": found.plug_in,
        # Where the interval is unbounded, the estimate is as wild.
        "debiased_coef": np.where(np.isfinite(found.upper - found.lower), found.debiased, np.nan),
        "stderr": found.stderr,
        "lower": found.lower,
        "upper": found.upper,
        "pvalue": found.pvalue,
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="term"))


def _t_frame(
    names: list[str], values: Array, stderr: Array, *, df: float | Array, level: float
) -> pd.DataFrame:
    columns = {
        "coef": values,
        "stderr": stderr,
        "lower": t_bound(values, stderr, df, (1 - level) / 2),
        "upper": t_bound(values, stderr, df, (1 + level) / 2),
        "pvalue": 2 * t_cdf(-np.abs(values) / np.maximum(stderr, 1e-300), df),
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="term"))


@dataclass(frozen=True, kw_only=True)
class Report:
    title: str
    estimates: Estimates
    level: float
    facts: dict[str, str]
    found: Diagnostics
    particulars: Particulars | None  # older releases kept none
    beside: dict[str, Array]  # more columns, for labels

    def kept(self) -> Particulars:
        if self.particulars is None:
            raise ValueError(
                "This model was stored by an older sktse, which kept no conventional errors or "
                "first-stage table. Fit it again."
            )
        return self.particulars

    def summary(self, conventional: bool | str) -> Summary:
        if not isinstance(conventional, bool | np.bool_) and conventional != "only":
            raise ValueError(f"conventional must be True, False or 'only'; got {conventional!r}.")
        estimates = self.estimates
        level = self.level
        facts = row_counts(self.found) | self.facts
        notes = test_notes(self.found)
        if conventional == "only":
            return self._conventional_summary(facts, notes)
        frame = self._debiased(level)
        headings = {}
        notes |= simulation_notes(estimates, self.found) | self._weakness(frame)
        if self.beside:
            frame.insert(1, "labels_only", self.beside["labels_only"])
            frame.insert(len(frame.columns) - 1, "effective_labels", self.beside["effective"])
            headings = {"coef": "Naive", "labels_only": "Labels only", "debiased_coef": "Combined"}
            headings["effective_labels"] = "Eff. labels"
            del notes["Draws"]
        if conventional:
            usual = self._conventional(level)
            notes["Conventional"] = self.kept().kind
            for j, name in enumerate(["stderr", "lower", "upper"], 1):
                frame.insert(j, f"conventional_{name}", usual[name])
                headings[f"conventional_{name}"] = f"Conv. {name.replace('stderr', 'err.')}"
        columns = [self._column(self._debiased)]
        return Summary(
            self.title, frame, level, facts=facts, notes=notes, columns=columns, headings=headings
        )

    def _conventional_summary(self, facts: dict[str, str], notes: dict[str, str]) -> Summary:
        facts = {k: v for k, v in facts.items() if k != "Debiasing"} | {
            "Inference": "conventional, which ignores bias and weak identification",
            "Covariance": self.kept().kind,
        }
        frame = self._conventional(self.level)
        column = self._column(self._conventional)
        column.statistics["se_type"] = "conventional"
        return Summary(self.title, frame, self.level, facts=facts, notes=notes, columns=[column])

    def first_stage(self) -> Summary:
        kept = self.kept()
        found = self.found
        if not kept.equations:
            raise ValueError(
                f"The first stage ({self.facts.get('First stage')}) has draws but no coefficients "
                "to print. See first_stage_ and diagnostics_."
            )
        robust = iter(() if found.first_stage_f is None else found.first_stage_f)
        frames = {}
        columns = []
        statistics = []
        for equation in kept.equations:
            name = kept.outcome if equation.is_reduced_form else equation.outcome
            known = np.nan if equation.is_reduced_form else next(robust, np.nan)
            statistics.append(known if np.isnan(equation.f) else equation.f)
            frame_at = partial(_equation_frame, equation, kept.equations_df)
            frames[name] = frame_at(self.level)
            column = self._column(frame_at)
            counts = {"N": found.n_rows_first_stage, "fstat_1st": statistics[-1]}
            if equation.is_reduced_form:
                counts["fstat_1st"] = np.nan
            title = f"{name} (reduced form)" if equation.is_reduced_form else name
            columns.append(
                replace(column, outcome=name, title=title, statistics=column.statistics | counts)
            )
        facts = {"Rows": f"{found.n_rows_first_stage:,}", "Model": self.facts["First stage"]}
        facts["Covariance"] = self.facts["Covariance"]
        notes = {}
        if each := [f"{f:.4g} for {n}" for n, f in zip(frames, statistics, strict=True) if f >= 0]:
            notes["Instruments' F"] = ", ".join(each)
        notes |= {k: v for k, v in test_notes(found).items() if k in ("Effective F", "Strength")}
        if count := max(equation.n_left_out for equation in kept.equations):
            notes["Not shown"] = f"{count:,} more terms; first_stage_.coef_ has them all"
        return Summary(
            "First stage",
            pd.concat(frames, names=["equation"]),
            self.level,
            facts=facts,
            notes=notes,
            columns=columns,
            headings={"coef": "Coef."},
        )

    def derived(self, title: str, frame_at: Frames, notes: dict[str, str]) -> Summary:
        """A table of functions of the estimates."""
        stages = {k: v for k, v in self.facts.items() if k.endswith("stage") or k == "Model"}
        frame_at = cache(frame_at)
        return Summary(
            title,
            frame_at(self.level),
            self.level,
            facts=stages,
            notes=notes,
            columns=[self._column(frame_at)],
        )

    def _debiased(self, level: float) -> pd.DataFrame:
        return estimates_frame(self.estimates.names, Inferred.of(self.estimates, level))

    def _conventional(self, level: float) -> pd.DataFrame:
        kept = self.kept()
        names = self.estimates.names
        return _t_frame(names, self.estimates.plug_in, kept.stderr, df=kept.df, level=level)

    def _weakness(self, frame: pd.DataFrame) -> dict[str, str]:
        unbounded = ~np.isfinite(frame[["lower", "upper"]].to_numpy()).all(axis=1)
        if not unbounded.any():
            return {}
        j = int(unbounded.argmax())
        pieces = [f"({a:.4g}, {b:.4g})" for a, b in self.estimates.confidence_sets(self.level)[j]]
        return {"Weak identification": f"the set for {frame.index[j]} is {' and '.join(pieces)}"}

    def _column(self, frame_at: Frames) -> Column:
        frame = frame_at(0.95)
        kept = self.particulars
        found = self.found
        estimate = frame.get("debiased_coef", frame["coef"]).fillna(frame["coef"])
        table = frame[["stderr", "pvalue", "lower", "upper"]]
        table = table.set_axis(["se", "p", "ci95l", "ci95u"], axis=1).assign(b=estimate)
        statistics: dict[str, Any] = {
            "N": self.estimates.n_rows,
            "se_type": self.facts.get("Covariance"),
            "n_clusters": (kept and kept.n_clusters) or None,
        }
        if found.first_stage_f is not None:
            statistics["fstat_1st"] = float(np.min(found.first_stage_f))
        if kept is None:
            return Column(table, "y", statistics=statistics)
        renamed = table.rename(index=kept.table_names)
        table = renamed if renamed.index.is_unique else table
        return Column(table, kept.outcome, kept.absorbed, statistics)


def _equation_frame(equation: Equation, df: float, level: float) -> pd.DataFrame:
    return _t_frame(equation.names, equation.values, equation.stderr, df=df, level=level)

"""What a study found."""

from collections import Counter

import numpy as np
import pandas as pd
from scipy import special, stats

from .._checks import check_choice
from .._numerics import Array
from .._report import METHODS
from .._storage import Stored
from ._replication import QUANTILES, Record


class StudyResult(Stored):
    """The replications of `run_study`.

    Attributes
    ----------
    n_replications : int
        Failed ones included.
    level : float
        The intervals' confidence level.
    terms : list of str
        The coefficients whose true values the design gave.
    failures : dict of int to str
        Each failed replication's error.
    warnings : dict of str to int
        The number of replications that raised each kind of warning.
    """

    _stored = ("_records",)

    def __init__(self, records: list[Record], level: float) -> None:
        self._records = records
        self.n_replications = len(records)
        self.level = level
        self.terms = list(dict.fromkeys(name for record in records for name in record["terms"]))
        self.failures = {r["replication"]: r["error"] for r in records if r["error"] is not None}
        self.warnings = dict(Counter(name for record in records for name in record["warnings"]))

    def to_frame(self) -> pd.DataFrame:
        """One row for each replication that ran, term and method.

        Returns
        -------
        DataFrame
            `seed` reproduces the data. `lower` and `upper` are the two-sided interval's ends, and
            `covers` refers to the exact set, which under weak instruments may be two rays.
        """
        rows = []
        for record in self._records:
            for name, term in record["terms"].items():
                for method, (low, high, at_least, at_most) in term["bounds"].items():
                    truth = term["truth"]
                    debiased = method == "debiased"
                    rows.append(
                        {
                            "replication": record["replication"],
                            "seed": record["seed"],
                            "term": name,
                            "method": method,
                            "truth": truth,
                            "estimate": term["debiased" if debiased else "plug_in"],
                            "lower": low,
                            "upper": high,
                            "covers": term["in_set"] if debiased else low <= truth <= high,
                            "covers_lower": truth <= at_most,
                            "covers_upper": truth >= at_least,
                        }
                    )
        return pd.DataFrame(rows)

    def summary(self) -> pd.DataFrame:
        """One row for each term and `conf_int` method.

        "debiased" rows describe `debiased_coef_`, and the others `coef_`. `coverage_lower` is of
        (−∞, q], and `coverage_upper` of [q, ∞). A failed replication counts as not covering, and
        is left out of the other columns. A column ending in `_mcse` is a Monte Carlo standard
        error. `wasserstein` is the L1 distance between the two samples of `distributions`.

        Returns
        -------
        DataFrame
            Indexed by term and method.
        """
        rows = {}
        total = self.n_replications
        for (name, method), part in self.to_frame().groupby(["term", "method"], sort=False):
            errors = part["estimate"] - part["truth"]
            widths = part["upper"] - part["lower"]
            row = {"bias": errors.mean(), "bias_mcse": errors.sem(), "median_bias": errors.median()}
            row |= {"sd": errors.std(), "rmse": np.sqrt((errors**2).mean())}
            row["mae"] = errors.abs().mean()
            for side in ("", "_lower", "_upper"):
                row[f"coverage{side}"] = share = part[f"covers{side}"].sum() / total
                row[f"coverage{side}_mcse"] = np.sqrt(share * (1 - share) / total)
            row |= {"median_width": widths.median(), "unbounded": np.isinf(widths).mean()}
            row["wasserstein"] = stats.wasserstein_distance(*self.distributions(name, method))
            rows[name, method] = row | {"n_failed": len(self.failures)}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["term", "method"])

    def distributions(self, term: str, method: str = "simulated") -> tuple[Array, Array]:
        """Two samples: the true √n (estimate − truth), and the average of its estimated laws.

        Parameters
        ----------
        term : str
            One of `terms`.
        method : {"simulated", "debiased", "normal"}, default="simulated"
            As in `conf_int`.

        Returns
        -------
        tuple of ndarray
            The true sample, and the estimated one.
        """
        check_choice("term", term, self.terms)
        check_choice("method", method, METHODS)
        found = [record["terms"][term] for record in self._records if term in record["terms"]]
        key = "debiased" if method == "debiased" else "plug_in"
        actual = np.array([np.sqrt(t["n"]) * (t[key] - t["truth"]) for t in found])
        if method == "normal":
            spreads = [np.sqrt(t["n"]) * t["sd"] for t in found]
            return actual, np.outer(spreads, special.ndtri(QUANTILES)).ravel()
        return actual, np.ravel([t["quantiles"][method] for t in found])

    def __repr__(self) -> str:
        return f"StudyResult(n_replications={self.n_replications}, n_failed={len(self.failures)})"

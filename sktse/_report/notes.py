"""The lines above and below a fit's table."""

import numpy as np

from .._checks import listing
from .._inference import Diagnostics, Estimates


def row_counts(diagnostics: Diagnostics) -> dict[str, str]:
    counts = {"first": diagnostics.n_rows_first_stage, "second": diagnostics.n_rows_second_stage}
    known = [f"{count:,} in the {stage} stage" for stage, count in counts.items() if count]
    return {"Rows": ", ".join(known)}


def test_notes(found: Diagnostics) -> dict[str, str]:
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


def simulation_notes(estimates: Estimates, found: Diagnostics) -> dict[str, str]:
    name = estimates.names[0]
    notes = {"Draws": f"{len(estimates.errors):,} used, {found.n_invalid_draws:,} invalid"}
    if (
        estimates.n_coefficients
        and found.monte_carlo_error is not None
        and found.interval_monte_carlo_error is not None
    ):
        centre = found.monte_carlo_error[0]
        ends = found.interval_monte_carlo_error[0]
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

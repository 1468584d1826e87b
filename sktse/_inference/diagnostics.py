"""The checks that a fit reports."""

from dataclasses import dataclass, field

from .._numerics import Array
from .._storage import Stored


@dataclass(frozen=True)
class Diagnostics(Stored):
    """Checks on a fit. One that does not apply to the model is None.

    Attributes
    ----------
    first_stage_f : ndarray of shape (n_generated,)
        The robust F statistic of the excluded instruments in each column's own equation, for a
        least-squares first stage. Instruments that cannot move the column, such as another
        subgroup's, are not counted. With several generated columns, judge by `effective_f`.
    effective_f : ndarray of shape (n_generated,)
        Montiel Olea and Pflueger's effective F. With several generated columns, each one's is
        conditional on the others, and with equal variances it is Sanderson and Windmeijer's.
    strength : float
        The first stage's signal, net of the noise it fitted, over that estimate's standard error.
        It is valid with many instruments. A coefficient that hangs on the first stage has a
        bounded default interval only if this exceeds the critical value (1.96 at 95%).
    instrument_share : ndarray of shape (n_generated,)
        With learned controls: of what the first stage explains beyond a line in the controls, the
        share that is due to the instruments. The rest is the controls' nonlinear effect.
    reliability : ndarray
        For least squares on `Estimated` columns: of each one's variation beyond the controls, the
        share that is not noise.
    overid_statistic, overid_df, overid_pvalue : float
        For linear IV, a χ² test that the instruments agree, whether they are weak or many.
    endogeneity_statistic, endogeneity_pvalue : float
        For linear IV and control functions, the Durbin-Wu-Hausman χ² test that the generated
        columns are exogenous.
    exclusion_statistic, exclusion_pvalue : float
        With a labelled subsample, a χ² test of the two-stage fit against the labelled rows alone.
    sampling_pvalue : float
        For `PredictionPowered`, a test that the labelled rows have the means of all rows.
    monte_carlo_error : ndarray of shape (n_coefficients,)
        How far `debiased_coef_` typically moves with the seed of the draws.
    interval_monte_carlo_error : ndarray of shape (n_coefficients,)
        The same, for the ends of a 95% interval.
    split_error : ndarray of shape (n_coefficients,)
        With repeated cross-fitting, the part of `stderr_` due to the choice of splits.
    leverage_error : float
        Where several large factors are absorbed, their leverage is estimated: its typical error in
        a row. A standard error's relative error is at most about half of it.
    n_invalid_draws : int
        Draws that overflowed or left the parameter space.
    n_rows_first_stage, n_rows_second_stage : int
        The rows that each stage used.
    n_leverage_one : int
        Rows dropped because the first stage fits them exactly, or only from such rows.
    dropped_columns : list of str
        Columns dropped as redundant.
    """

    first_stage_f: Array | None = None
    strength: float | None = None
    overid_statistic: float | None = None
    overid_df: float | None = None
    overid_pvalue: float | None = None
    exclusion_statistic: float | None = None
    exclusion_pvalue: float | None = None
    monte_carlo_error: Array | None = None
    interval_monte_carlo_error: Array | None = None
    split_error: Array | None = None
    n_invalid_draws: int = 0
    n_rows_first_stage: int | None = None
    n_rows_second_stage: int | None = None
    n_leverage_one: int = 0
    dropped_columns: list[str] = field(default_factory=list)
    effective_f: Array | None = None
    endogeneity_statistic: float | None = None
    endogeneity_pvalue: float | None = None
    instrument_share: Array | None = None
    sampling_pvalue: float | None = None
    reliability: Array | None = None
    leverage_error: float | None = None

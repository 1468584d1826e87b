"""The least-squares first stage."""

from typing import Any

from ..first_stage import RegressorStage
from ..learners.nested import removes_nan, takes_sparse
from ..stage_input import StageInput
from ..stage_traits import StageTraits
from .design import Design


class OLSSandwich(RegressorStage):
    """Least squares, with coefficients drawn from their robust normal distribution.

    Parameters
    ----------
    fit_intercept : bool, default=True
        Whether it has an intercept. Before a second stage that has one, it always does.
    transformer : scikit-learn transformer, default=None
        Applied to the instruments and controls first. It is fitted without the target. The
        controls also enter linearly, whatever it does with them.

    Attributes
    ----------
    coef_ : ndarray of shape (n_terms,) or (n_generated, n_terms)
        The controls' coefficients, then the instruments'. A redundant column gets zero.
    intercept_ : float or ndarray of shape (n_generated,)
        Zero if there is none.
    coef_names_ : ndarray of str
        A name for each term.

    See Also
    --------
    SplineBasis : For smooth curves.
    GLMSandwich : For a binary or count column.

    References
    ----------
    MacKinnon and White (1985), *Some Heteroskedasticity-Consistent Covariance Matrix Estimators
    with Improved Finite Sample Properties*.

    Examples
    --------
    >>> from sktse import OLSSandwich
    >>> OLSSandwich().fit([[0], [1], [2], [3]], [1, 3, 4, 8]).coef_.round(1)
    array([2.2])
    """

    def __init__(self, *, fit_intercept: bool = True, transformer: Any = None) -> None:
        self.fit_intercept = fit_intercept
        self.transformer = transformer

    def _least_squares_design(self, inputs: StageInput) -> Design:
        return Design.of(inputs, self.fit_intercept).expanded(inputs, self.transformer)

    def _stage_traits(self) -> StageTraits:
        return StageTraits(
            is_flexible=self.transformer is not None,
            can_sweep=True,
            takes_sparse=takes_sparse(self.transformer),
            takes_nan=removes_nan(self.transformer),
        )

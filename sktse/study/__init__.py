"""Monte Carlo studies: check an estimator's bias and coverage on a design of your own."""

from ._result import StudyResult
from ._runner import load_study, run_study

__all__ = ["StudyResult", "load_study", "run_study"]

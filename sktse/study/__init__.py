"""Monte Carlo studies: check an estimator's bias and coverage on a design of your own."""

from .._storage import publish
from ._runner import load_study, run_study
from ._study_result import StudyResult

__all__ = ["StudyResult", "load_study", "run_study"]
publish(globals())

"""Results as people read them: attributes, methods and the summary."""

from .results import METHODS, Results, WaldTest, final_model
from .summary import Summary

"""The routes from fitted stages to estimates, intervals and diagnostics."""

from .diagnostics import Diagnostics
from .intervals.estimates import Estimates, Intervals
from .intervals.simulated_cdf import SimulatedCDF, t_quantile
from .intervals.t_intervals import StudentEstimates
from .learned_controls import learned_effect
from .routes import DEBIAS_METHODS, infer
from .simulation.log_route import infer_in_logs
from .simulation.simulator import Simulator
from .stages import Solution, Stages
from .trust import check_solution

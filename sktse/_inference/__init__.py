"""From fitted stages to estimates, intervals and diagnostics.

A route gives a `Linearisation` and a `Refinement`, and `finish` makes the rest from those.
"""

from .anchoring import PartialFit, ThreeFits
from .diagnostics import Diagnostics
from .finish import finish
from .functions.bands import pointwise_level
from .functions.combinations import Combination, Inferred, Marginal, infer_marginals, marginal_of
from .functions.hypotheses import joint_test
from .functions.joining import JoinedFits
from .functions.joint_distribution import JointDistribution
from .functions.nonlinear import FunctionOfEstimates
from .intervals.estimates import Estimates, Intervals, wald_pvalue
from .intervals.simulated_cdf import SimulatedCDF, t_bound, t_cdf, t_quantile
from .learner_variance import learned_effect
from .linear_iv.linear_route import (
    check_identified,
    reported_by,
    solve_linear_iv,
    with_reduced_form,
)
from .linear_iv.reduced_form import Blocks, RowForm
from .linear_iv.same_rows import leave_out_weights
from .linearisation import Influence, Linearisation, SummedInfluence, linearise
from .refinements import StudentInterval
from .routes import DEBIAS_METHODS, infer
from .simulation.log_route import infer_in_logs
from .simulation.simulator import Simulator
from .solution import RouteResult, Solution
from .stages import Stages

"""Choose a spline's complexity by cross-validation, and see how the estimate depends on it."""

from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV

from sktse import (
    SimulatedTwoStage,
    SplineBasis,
    first_stage_path,
    first_stage_score,
)
from sktse.datasets import make_design_c

data = make_design_c(2000, random_state=0)
# Here d is a noisy sign of a latent probability, so debias is the two-stage one.
model = SimulatedTwoStage(
    SplineBasis(), PoissonRegressor(alpha=0), missing="by_stage", debias="mean", random_state=0
)
knots = [11, 21, 41, 81]
search = GridSearchCV(model, {"first_stage__n_knots": knots}, scoring=first_stage_score)
print(search.fit(data.X, data.y).best_estimator_.summary())

path = first_stage_path(model, data.X, data.y, param_name="first_stage__n_knots", param_range=knots)
print(f"\nThe true coefficient is 2.\n{path[path['term'] == 'd'].round(3)}")

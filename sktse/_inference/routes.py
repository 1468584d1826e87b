"""The routes to inference, in order.

A fit takes the first that serves its `debias`, and whose conditions all hold.
docs/method.md has the same table, and a test keeps the two alike.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from . import conditions as c
from .conditions import Condition
from .linear_iv.as_instrument import infer_with_instrument, invert_with_model_as_instrument
from .linear_iv.control_function import invert_control_function
from .linear_iv.linear_route import infer_linear_iv
from .linear_iv.noisy_columns import invert_with_noisy_columns
from .linear_iv.other_rows import invert_on_other_rows
from .linear_offset import infer_with_offset
from .simulation.labelled_route import debias_by_labels
from .simulation.simulated_route import infer_by_simulation
from .solution import RouteResult
from .stages import Stages
from .weighted import infer_with_weights


@dataclass(frozen=True)
class Route:
    name: str
    debias: tuple[str, ...]  # the values that it serves
    conditions: tuple[Condition, ...]
    run: Callable[[Stages, str], RouteResult]
    takes_instrument: bool = False  # whether `plug_in="instrument"` may take it

    def unmet(self, stages: Stages) -> list[Condition]:
        return [condition for condition in self.conditions if not condition.holds(stages)]

    def needs(self, stages: Stages) -> str:
        """Its unmet conditions, for an error."""
        return "; and ".join(condition.words for condition in self.unmet(stages)).replace("`", "")


_LINEAR = (c.LEAST_SQUARES, c.BY_INSTRUMENTS)
_ROOT = ("auto", "root")

ROUTES = (
    Route(
        "linear IV",
        (*_ROOT, "liml", "mean", "median"),
        (*_LINEAR, c.PREDICTION, c.SAME_ROWS_AND_CONTROLS),
        infer_linear_iv,
        takes_instrument=True,
    ),
    Route(
        "instrument",
        (*_ROOT, "mean", "median"),
        (*_LINEAR, c.INSTRUMENT, c.OBSERVED, c.FITTED_FIRST_STAGE),
        infer_with_instrument,
        takes_instrument=True,
    ),
    Route(
        "control function",
        (*_ROOT, "liml"),
        (*_LINEAR, c.RESIDUAL, c.SAME_ROWS_AND_CONTROLS),
        invert_control_function,
    ),
    Route(
        "nonlinear first stage",
        _ROOT,
        (*_LINEAR, c.PREDICTION, c.OBSERVED, c.NONLINEAR_FIRST_STAGE, c.NO_SECOND_STAGE_ONLY),
        invert_with_model_as_instrument,
    ),
    Route(
        "other rows or columns",
        _ROOT,
        (*_LINEAR, c.PREDICTION_OR_RESIDUAL, c.KNOWN_INFLUENCE),
        invert_on_other_rows,
    ),
    Route(
        "estimated columns",
        _ROOT,
        (c.LEAST_SQUARES, c.KNOWN_ROW_ERRORS, c.MOVING_COLUMNS, c.LINEAR_TERMS),
        invert_with_noisy_columns,
    ),
    Route(
        "offset",
        _ROOT,
        (c.LEAST_SQUARES, c.LEAST_SQUARES_FIRST, c.OFFSET_ALONE, c.LINEAR_TERMS),
        infer_with_offset,
    ),
    Route(
        "independent draws",
        _ROOT,
        (c.LEAST_SQUARES, c.INDEPENDENT_DRAWS, c.LINEAR_TERMS),
        infer_by_simulation,
    ),
    Route("weights", ("auto", "none"), (c.WEIGHTS_ALONE, c.KNOWN_INFLUENCE), infer_with_weights),
    Route(
        "labelled subsample",
        ("labelled",),
        (c.PREDICTION, c.PARTLY_OBSERVED, c.NOT_RESAMPLED),
        debias_by_labels,
        takes_instrument=True,
    ),
    Route("simulation", ("auto", "mean", "median"), (), infer_by_simulation),
)
_INSTRUMENT_ROUTE = next(route for route in ROUTES if c.INSTRUMENT in route.conditions)

DEBIAS_METHODS = ("auto", "mean", "median", "root", "labelled", "liml", "none")
_PURPOSES = {
    "root": "is for linear IV and the like",
    "liml": "is for linear IV",
    "labelled": "needs a labelled subsample",
    "none": "is for a first stage that only weights the rows",
}


def infer(stages: Stages, debias: str) -> RouteResult:
    """Take the fit's route. Where there is a root, "auto" means that."""
    route = choose_route(stages, debias)
    is_automatic = debias == "auto"
    result = route.run(stages, "root" if is_automatic and "root" in route.debias else debias)
    fit = replace(result.fit, positions=stages.positions)
    return replace(result, fit=fit, route=route.name, is_automatic=is_automatic)


def choose_route(stages: Stages, debias: str) -> Route:
    _check_classical(stages)
    routes = [route for route in ROUTES if debias in route.debias]
    is_instrument = c.INSTRUMENT.holds(stages)
    for route in routes:
        if is_instrument and not route.takes_instrument:
            continue
        if all(condition.holds(stages) for condition in route.conditions):
            return route
    if is_instrument and debias in _INSTRUMENT_ROUTE.debias:
        remedy = "Use plug_in='prediction' or 'residual'"
        if _INSTRUMENT_ROUTE.unmet(stages) == [c.FITTED_FIRST_STAGE]:
            remedy = "Use CrossFit as the first stage"
        raise ValueError(f"plug_in='instrument' needs {_INSTRUMENT_ROUTE.needs(stages)}. {remedy}.")
    others = [route for route in routes if route is not _INSTRUMENT_ROUTE]
    nearest = min(others, key=lambda route: len(route.unmet(stages)))
    raise ValueError(
        f"debias={debias!r} {_PURPOSES[debias]}. The nearest route, {nearest.name!r}, needs "
        f"{nearest.needs(stages)}. Use debias='auto'."
    )


def _check_classical(stages: Stages) -> None:
    if not stages.sample.dependence.is_classical:
        return
    is_iv = c.SAME_ROWS_AND_CONTROLS.holds(stages) or c.INSTRUMENT.holds(stages)
    if not (is_iv and c.LEAST_SQUARES.holds(stages) and c.PREDICTION_OR_RESIDUAL.holds(stages)):
        raise ValueError(
            "cov_type='classical' is for linear IV: least squares in both stages, on the same rows "
            "and controls. For other models, 'HC0' gives the textbook's robust errors."
        )

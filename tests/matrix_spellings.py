"""Other ways to write a cell of the matrix, and the outputs in which they must agree."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
from matrix import FACTORS, FIRST_STAGES, PLUG_INS, SECOND_STAGES
from matrix_stages import by_hand

ANY = "|".join(FACTORS["weights"])


def shifted(cell, spelling):
    """A control on the scale of calendar years."""
    frame = spelling.frame.assign(x=2020 + 2 * spelling.frame["x"])
    return replace(spelling, frame=frame, units={"x": 2})


def rescaled(cell, spelling):
    """The instrument and the weights in other units."""
    if FIRST_STAGES[cell.first].is_given:
        return None
    frame = spelling.frame
    return spelling.on(frame.assign(z=5e4 + 1e4 * frame["z"], weight=100 * frame["weight"]))


def formula(cell, spelling):
    if spelling.options["instruments"] is None:
        return None
    effects = "| region" if cell.absorb == "absorbed" else ""
    roles = {"generated": 0, "instruments": None, "controls": None, "absorb": None}
    return spelling.but(formula=f"y ~ w + x {effects} | d ~ z", **roles)


def indicators(cell, spelling):
    return spelling.but(absorb=None, controls=["w", "x", "region"])


def first_stage_by_hand(cell, spelling):
    stage = FIRST_STAGES[cell.first].by_hand
    return None if stage is None else spelling.but(first_stage=stage)


def plug_in_by_hand(cell, spelling):
    plug_in = PLUG_INS[cell.plug_in].by_hand
    return None if plug_in is None else spelling.but(plug_in=plug_in)


def second_stage_by_hand(cell, spelling):
    second = SECOND_STAGES[cell.second]
    if cell.has("own_second|absorbed|offset|instrument"):
        return None
    if cell.has("learned_controls"):  # which only a built-in stage takes
        return None
    return spelling.but(second_stage=by_hand(second.family, PLUG_INS[cell.plug_in].columns))


def list_of_one(cell, spelling):
    return spelling.but(first_stage=[spelling.options["first_stage"]])


def control_function(cell, spelling):
    return spelling.but(plug_in="residual")


def dropped_by_hand(cell, spelling):
    frame = spelling.frame.dropna(subset="x")
    return spelling.on(frame).but(missing="raise")


def equal_weights(cell, spelling):
    return replace(spelling, frame=spelling.frame.assign(weight=3.0), is_weighted=True)


def clusters_of_one_row(cell, spelling):
    return spelling.but(clusters="row")


class Respelling(NamedTuple):
    rewrite: Callable  # gives None if the cell has no such spelling
    levels: str = ANY  # the cells that it is for, as in `Cell.has`
    redraws: str = "two_way|learned_controls"  # those in which it may draw other random numbers


RESPELLINGS = {
    "shifted": Respelling(shifted),
    "rescaled": Respelling(rescaled),
    "formula": Respelling(formula),
    "indicators": Respelling(indicators, "absorbed", "two_way|cross_fitted"),
    "first_stage_by_hand": Respelling(first_stage_by_hand),
    "plug_in_by_hand": Respelling(plug_in_by_hand),
    "second_stage_by_hand": Respelling(second_stage_by_hand, redraws=ANY),
    "list_of_one": Respelling(list_of_one, redraws="two_way|cross_fitted|posterior"),
    "control_function": Respelling(
        control_function, "ols|spline prediction linear complete|drop", ANY
    ),
    "dropped_by_hand": Respelling(dropped_by_hand, "drop"),
    "equal_weights": Respelling(equal_weights, "unweighted"),
    "clusters_of_one_row": Respelling(clusters_of_one_row, "independent|series", ANY),
}


class Output(NamedTuple):
    values: np.ndarray  # the last axis runs over coefficients or effects
    stderr: np.ndarray  # of each of those: the unit in which two spellings' gap is measured
    slack: float  # the gap that other random numbers may make, at 500 draws


EXACT = 0.02
REHASHED = 0.06
ESTIMATE = 0.2
ERROR = 0.08
COVARIANCE = 0.12
END = 0.4
# Of a statistic, or of 1 if that is larger.
EXACT_STATISTIC = 0.001
REDRAWN_STATISTIC = 0.2


def outputs(spelling, n_terms):
    """All that a fit reports of its first `n_terms` terms, in the columns' original units."""
    model, seen = spelling.fit()
    names = [name for name in model.coef_names_ if not name.startswith("region")][:n_terms]
    kept = [list(model.coef_names_).index(name) for name in names]
    units = np.array([spelling.units.get(name, 1) for name in names])
    stderr = model.stderr_[kept] * units

    def of_terms(values, slack):
        return Output(np.asarray(values)[..., kept] * units, stderr, slack)

    found = {
        "coef_": of_terms(model.coef_, 0),
        "debiased_coef_": of_terms(model.debiased_coef_, ESTIMATE),
        "stderr_": of_terms(model.stderr_, ERROR),
        "conventional_stderr_": of_terms(model.conventional_stderr_, ERROR),
        "function_conf_int": of_terms(model.function_conf_int(np.asarray).T, END),
        "debias_": model.debias_,
        "warnings": sorted({warning.category.__name__ for warning in seen}),
    }
    for method in ("debiased", "simulated", "normal", "conventional"):
        found[f"conf_int({method})"] = of_terms(model.conf_int(method=method).T, END)
    found |= joint_outputs(model, names, units, stderr)
    diagnostics = asdict(model.diagnostics_)
    found |= {name: value for name, value in diagnostics.items() if "monte_carlo" not in name}
    is_linear = spelling.options["second_stage"] is None
    if is_linear or not spelling.has_effects:  # a GLM's would hang on the effects' errors
        found |= marginal_effects(model, spelling)
    return found


def joint_outputs(model, names, units, stderr):
    """The covariances, and contrasts of the first two terms."""
    found = {}
    for method in ("debiased", "conventional"):
        covariance = model.covariance(method).loc[names, names].to_numpy() * np.outer(units, units)
        # A variance moves by twice the share that an error does.
        found[f"covariance({method})"] = Output(
            covariance, 2 * np.outer(stderr, stderr), COVARIANCE
        )
    first, second = names[:2]
    contrasts = {
        "gap": {first: units[0], second: -units[1]},
        "curve": lambda coef: np.exp(units[0] * coef[first]) + units[1] * coef[second],
    }
    table = model.contrast(contrasts).to_frame()
    return found | table_outputs("sums", table[:1]) | table_outputs("curves", table[1:])


def marginal_effects(model, spelling):
    """There are none for a stage of one's own that gives no mean."""
    try:
        table = model.marginal_effects(spelling.X.dropna(subset=["d", "x"])).to_frame()
    except NotImplementedError as error:
        if "needs the mean of y" not in str(error):
            raise
        return {}
    table = table.loc[[name for name in ("d", "w", "x") if name in table.index]]
    table = table.mul([spelling.units.get(name, 1) for name in table.index], axis=0)
    return table_outputs("effects", table)


def table_outputs(name, table):
    stderr = table["stderr"].to_numpy()
    return {
        f"{name}' estimates": Output(table["debiased_coef"].to_numpy(), stderr, ESTIMATE),
        f"{name}' errors": Output(stderr, stderr, ERROR),
        f"{name}' intervals": Output(table[["lower", "upper"]].to_numpy().T, stderr, END),
    }


def disagreements(cell, name, expected, found):
    """How each output that differs does so, by the output's name."""
    is_redrawn = cell.has(RESPELLINGS[name].redraws)
    # A learner's other folds move the estimate, and everything with it.
    refolded = 0.4 * (is_redrawn and cell.has("cross_fitted"))
    # Which fold's learner predicts a given row goes by a hash of its values, as they are spelt.
    is_rehashed = name in ("formula", "shifted", "rescaled") and cell.has("cross_fitted")
    compared = expected.keys() & found.keys()
    if name == "second_stage_by_hand" and cell.has("linear"):
        compared -= {"debias_"}  # no objective says that it is least squares, so it gets no root
    differences = {}
    for output in compared:
        left = expected[output]
        right = found[output]
        if isinstance(left, Output):
            gap = np.max(np.abs(left.values - right.values) / left.stderr)
            slack = left.slack + refolded * (left.slack not in (ERROR, COVARIANCE))
            # A curve's interval is from joint draws, which change with the number of coefficients.
            is_curve = name == "indicators" and output == "curves' intervals"
            exact = REHASHED if is_rehashed and output.startswith("effects") else EXACT
            if not gap <= max(exact, slack * (is_redrawn or is_curve)):
                differences[output] = f"{gap:.3g} standard errors apart"
        elif not _is_same(output, left, right, is_redrawn):
            differences[output] = f"{left} and {right}"
    return differences


def _is_same(output, left, right, is_redrawn):
    if left is None or right is None:
        return left is right
    if is_redrawn and output == "warnings":  # whether a draw is invalid is down to chance
        return {*left, "SimulationWarning"} == {*right, "SimulationWarning"}
    if isinstance(left, str | list):
        return left == right
    if is_redrawn and (output.endswith("pvalue") or output == "n_invalid_draws"):
        return True  # a p-value's statistic is compared
    if output.startswith("n_"):
        return left == right
    slack = REDRAWN_STATISTIC if is_redrawn else EXACT_STATISTIC
    return np.allclose(left, right, rtol=slack, atol=slack)

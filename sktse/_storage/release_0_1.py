"""Opens release 0.1's pickles, which have no version and name private modules and classes.

Their private objects are unpickled as bags of attributes, which `upgrade` turns into format 2. It
writes records by their tags, so no later renaming can affect it.
"""

import sys
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import numpy as np

_PATHS = {
    "_columns.encoding": "Encoder",
    "_columns.named": "Named",
    "_columns.roles": "Roles",
    "_external": "TwoStageResult simulate_inference",
    "_first_stage.bootstrap": "Bootstrap",
    "_first_stage.cross_fit": "CrossFit",
    "_first_stage.custom": "FirstStage",
    "_first_stage.design": "Design Transformed",
    "_first_stage.fold_model": "FoldModel",
    "_first_stage.glm": "GLMSandwich",
    "_first_stage.ols": "OLSSandwich",
    "_first_stage.posterior": "Posterior",
    "_first_stage.spline": "SplineBasis _Spline",
    "_inference.distribution": "SimulatedCDF",
    "_inference.estimates": "Diagnostics Estimates",
    "_inference.inversion": "ScoreInversion",
    "_inference.log_normal": "LogNormalEstimates",
    "_models.copula_garch": "CopulaGarch",
    "_models.peer_effects": "PeerEffects",
    "_numerics.families": "Logit NormalBinary Tweedie",
    "_numerics.glm": "IndexModel",
    "_prediction": "Predictor",
    "_report.results": "WaldTest",
    "_report.summary": "Summary",
    "_second_stage.choose": "SecondStageSpec",
    "_second_stage.custom": "SecondStage",
    "_second_stage.gmm": "GMM",
    "_second_stage.layout": "Layout",
    "_second_stage.m_estimator": "MEstimator",
    "_second_stage.minimum_distance": "MinimumDistance",
    "_second_stage.probit": "Probit",
    "study._result": "StudyResult",
}
# The other paths of 0.1 still exist. Move one only after adding it here.

Old = dict[str, Any]


def restore_old_paths() -> None:
    """Let `pickle` find every class where 0.1 had it."""
    root = sys.modules["sktse"]
    for path, names in _PATHS.items():
        module = sys.modules.setdefault(f"sktse.{path}", ModuleType(f"sktse.{path}"))
        for name in names.split():
            public = getattr(root, name, None) or getattr(root.study, name, None)
            vars(module).setdefault(name, public or type(name, (), {}))
    _restore_loss_module()


def _restore_loss_module() -> None:
    """Up to 0.2 a pickle held a GLM's compiled loss, whose module scikit-learn 1.6 calls `_loss`.

    The loss need only be found: the estimator around it is made anew as it opens.
    """
    compiled = sys.modules.get("sklearn._loss._loss")
    if compiled and "_loss" not in sys.modules and find_spec("_loss") is None:
        sys.modules["_loss"] = compiled


def upgrade(instance: Any, state: Old) -> Old:
    """The state in format 2. The instance's parts, being unpickled first, are upgraded already."""
    kinds = {cls.__name__ for cls in type(instance).__mro__ if cls.__module__.startswith("sktse")}
    private: list[Any] = []
    if "_estimates" in state:
        private = _results(state)
    elif "FirstStage" in kinds:
        private = _first_stage(instance, state, kinds)
    elif kinds & {"MEstimator", "GMM", "MinimumDistance"}:
        private = _pop(state, "_names _scales _combination _root")
    elif "Summary" in kinds:
        private = _pop(state, "_title _frame _header _facts _notes")
    elif "StudyResult" in kinds:
        private = _pop(state, "_records")
    present = {j: value for j, value in enumerate(private) if value is not None}
    return state | {"sktse_format": 2, "sktse_state": present}


def _pop(state: Old, names: str) -> list[Any]:
    return [state.pop(name, None) for name in names.split()]


def _get(old: Any, names: str) -> list[Any]:
    return [vars(old)[name] for name in names.split()]


def _record(tag: str, *fields: Any) -> Old:
    return {"record": tag, "fields": list(fields)}


def _results(state: Old) -> list[Any]:
    names = "_estimates _level _facts _predictor _model _encoder"
    old, level, facts, predictor, model, encoder = _pop(state, names)
    if not hasattr(old, "diagnostics"):  # a subclass stored its attributes as they are
        return [old, level, facts, predictor, encoder]
    fields = _get(old, "names has_intercept n_rows plug_in debiased errors debiased_errors df")
    fields += [old.strength, old.joint_pairs, None, ""]
    if old.inversion is not None:
        inversion = _record("inversion", *_get(old.inversion, "root blocks"))
        estimates = _record("inverted estimates", *fields, inversion)
    elif hasattr(old, "log_stderr"):
        estimates = _record("log-normal estimates", *fields, old.log_stderr)
    else:
        estimates = _record("estimates", *fields)
    if model is not None:  # PeerEffects held a SimulatedTwoStage
        return [estimates, level, facts, model.__getstate__()["sktse_state"][3], _encoder(encoder)]
    return [estimates, level, facts, predictor and _predictor(predictor)]


def _predictor(old: Any) -> Old:
    roles = _get(old.roles, "generated instruments controls second_stage_only absorb clusters")
    layout = vars(old.layout)
    model = old.spec.model
    second = old.second_stage
    plug_in = layout["plug_in"]
    names = layout["names"]
    varying = names[: layout["n_varying"]]
    fixed = names[-len(varying) :] if plug_in == "residual" else []
    encoders = _encoder(old.generated), _encoder(layout["encoder"], layout["_absorbs"])
    parts = _record(plug_in), *encoders, varying, fixed, plug_in == "prediction"
    if model is not None:
        settings = _get(model, "fit_intercept ridge ridge_per_row")
        model = _record("index model", _family(model.family), *settings)
        second = _record("scikit-learn model", old.spec.estimator, model)
    stages = old.first_stage, _record("layout", *parts), second
    rest = old.plug_in, old.debiased, old.missing
    return _record("predictor", _record("roles", *roles), *stages, *rest)


def _first_stage(instance: Any, state: Old, kinds: set[str]) -> list[Any]:
    if "RegressorStage" not in kinds:  # the user's own, whose other private names are theirs
        if "_n_generated" not in state or "params_" not in state:
            return []
        encoder, count = _pop(state, "_encoder _n_generated")
        params = np.asarray(state["params_"], dtype=float)
        return [_record("function", instance.predict_draws, _encoder(encoder), count, params)]
    names = "_design _coefficients _family _features _splits _encoder _n_generated _by_row"
    design, coefficients, family, features, splits, encoder, count, by_row = _pop(state, names)
    if "n_features_in_" not in state:
        return []
    if splits is not None:
        folds = [[_fold(fold) for fold in split] for split in splits]
        return [
            _record("cross-fitted", _design(design), coefficients, _record("feed", features), folds)
        ]
    if design is not None:
        extra = [] if family is None else [_family(family)]
        return [_record("fitted index", _design(design), coefficients, *extra)]
    if "estimators_" in state or "estimator_" in state:
        return [_record("learners", state.get("estimators_") or [state["estimator_"]])]
    if by_row:
        return [_record("values by row")]
    return [_record("function", state["function"], _encoder(encoder), count, state["params_"])]


def _fold(old: Any) -> Old:
    return _record("fold", _record("learners", old.learners), old.offset, old.loadings)


def _design(old: Any) -> Old:
    expansions = [_expansion(expansion) for expansion in old.expansions]
    return _record("design", _encoder(old.controls), old.adds_constant, expansions, old.overlaps)


def _expansion(old: Any) -> Old:
    if type(old).__name__ == "Transformed":
        return _record("transformed", old.transformer, _record("feed", old._columns), old.names)
    if type(old).__name__ == "Encoder":
        return _encoder(old)
    knots = old._low + old._spacing * np.arange(len(old._knots) - 2 * old._degree)
    name = old.names[0].rpartition(" (spline ")[0]
    return _record("spline", old._column, name, knots, old._degree)


def _encoder(old: Any, absorbs: bool = False) -> Old:
    fields = _get(old, "names _columns _levels intercept has_constant n_leading")
    return _record("encoder", *fields, absorbs)


def _family(old: Any) -> Old:
    if type(old).__name__ == "Tweedie":
        return _record("tweedie", old.power, old.log_link)
    return _record("logit" if type(old).__name__ == "Logit" else "probit")

"""A study's file: a header line, then one line of JSON a replication."""

import inspect
import json
import math
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

from .._glm import former_defaults
from ._replication import Record, fingerprint

FORMAT_VERSION = 2  # format 1 wrote Infinity, which is not JSON, and had no checksum of the data
_IGNORED = ("n_jobs", "verbose")


def study_settings(
    design: Callable[..., Any], estimator: Any, version: int = FORMAT_VERSION
) -> dict[str, str]:
    """What must not change when a study resumes, as far as it can be read off."""
    found = {"estimator": estimator, **estimator.get_params(deep=True), "design": design}
    while isinstance(design, partial):
        found |= {
            f"design argument {k}": v
            for k, v in (*enumerate(design.args), *design.keywords.items())
        }
        found["design"] = design = design.func
    return {
        k: _label(v, version) for k, v in found.items() if k.rpartition("__")[2] not in _IGNORED
    }


def library_defaults(estimator: Any) -> dict[str, str]:
    """The settings of its scikit-learn parts that are defaults, with their labels under 1.6."""
    settings = estimator.get_params(deep=True)
    out = {}
    for key, value in settings.items():
        path, _, name = key.rpartition("__")
        part = settings.get(path)
        if type(part).__module__.startswith("sklearn.") and _is_default(part, name, value):
            out[key] = _label(former_defaults(part).get(name, value), 1)
    return out


def _label(value: Any, version: int) -> str:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(_label(item, version) for item in value)}]"
    if isinstance(value, dict):
        return _label(sorted((str(k), _label(item, version)) for k, item in value.items()), version)
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    name = getattr(value, "__name__", type(value).__name__)
    if version == 1 or isinstance(value, type):
        return name
    if hasattr(value, "split"):  # a splitter, whose settings `get_params` does not reach
        return name + _label(vars(value), version)
    if hasattr(value, "get_params"):  # as in a grid. Defaults are left out, as libraries add some.
        changed = {
            k: v for k, v in value.get_params(deep=False).items() if not _is_default(value, k, v)
        }
        if type(value) is LogisticRegression and "alpha" in changed:  # as it was spelt before 1.10
            alpha = changed.pop("alpha")
            changed["C"] = 1 / alpha if alpha else math.inf
        return name + _label(changed, version)
    if isinstance(value, partial):
        return _label([value.func, value.args, value.keywords], version)
    if isinstance(value, np.random.RandomState):
        return f"{name}({fingerprint(value.get_state(legacy=False))})"
    if hasattr(value, "kwds"):  # a distribution of SciPy's
        return _label([value.dist.name, value.args, value.kwds], version)
    if name == "<lambda>":
        return _label([value.__code__.co_names, value.__code__.co_consts], version)
    return name if " at 0x" in repr(value) else repr(value)


def _is_default(estimator: Any, name: str, value: Any) -> bool:
    parameter = inspect.signature(type(estimator)).parameters.get(name)
    defaults = [] if parameter is None else [parameter.default]
    # Release 0.2 wrote penalty="l2" as a change under scikit-learn 1.8 and 1.9.
    if name in former_defaults(estimator) and name != "penalty":
        defaults.append(former_defaults(estimator)[name])
    return name in _IGNORED or repr(value) in map(repr, defaults)


def _convert(value: Any, kind: type, function: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _convert(item, kind, function) for key, item in value.items()}
    if isinstance(value, list):
        return [_convert(item, kind, function) for item in value]
    return function(value) if isinstance(value, kind) else value


def read(path: Path) -> tuple[dict[str, Any], list[Record]]:
    """The header and the records. A last line cut short by an interruption is ignored."""
    try:
        header, *records = map(json.loads, path.read_bytes().split(b"\n")[:-1])
        version = header["sktse_study"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a study's checkpoint. Choose another path.") from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}, which needs a newer sktse. Upgrade it.")
    return header, [record | {"terms": _convert(record["terms"], str, float)} for record in records]


def check_resumable(
    path: Path, saved: dict[str, Any], current: dict[str, Any], defaults: dict[str, str]
) -> None:
    """`defaults` are from `library_defaults`. One that scikit-learn has respelt is no change."""
    pairs = [(key, saved[key], current[key]) for key in ("seed", "level")]
    before = saved["settings"]
    now = current["settings"]
    # An estimator's settings that only one side has come from another version of a library.
    names = [name for name in now | before if name in now and name in before]
    if saved["sktse_study"] == 1:
        names = [name for name in names if before[name] != defaults.get(name)]
    else:  # a part's own label lists all of its settings that were not defaults
        names = [name for name in names if name not in defaults]
    pairs += [(name, before[name], now[name]) for name in reversed(names)]  # the innermost first
    if saved["sktse_study"] == 1:  # which has no checksum to say whether an argument matters
        added = [name for name in now.keys() ^ before.keys() if name.startswith("design argument")]
        pairs += [(name, before.get(name, "unset"), now.get(name, "unset")) for name in added]
    for name, old, new in pairs:
        if old != new:
            raise ValueError(
                f"{path} holds a study with {name} = {old}, not {new}. Restore that setting, or "
                "give this study a checkpoint of its own."
            )


def check_design(path: Path, design: Callable[..., Any], records: list[Record]) -> None:
    """Draw one saved sample again. A design that ignores its seed cannot be checked."""
    for record in [record for record in records if "data" in record][:1]:
        found = fingerprint(design(random_state=record["seed"]))
        if found != record["data"] and found == fingerprint(design(random_state=record["seed"])):
            raise ValueError(
                f"{path} holds a study of another design: this one gives other data for the same "
                "seed. Restore the design, or give this study a checkpoint of its own."
            )


def prepare(path: Path, header: dict[str, Any], records: list[Record]) -> None:
    """Write the file anew, in the current format and without any line that was cut short."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.resolve().with_name(f"{path.name}.{os.getpid()}.draft")
    append(draft, {"sktse_study": FORMAT_VERSION, **header}, *records)
    draft.replace(path.resolve())


def append(path: Path, *records: Record) -> None:
    """JSON has no infinity or NaN, so they are written as text."""
    plain = _convert([*records], float, lambda value: value if math.isfinite(value) else str(value))
    with path.open("a", encoding="utf-8", newline="\n") as file:
        file.writelines(json.dumps(record, allow_nan=False) + "\n" for record in plain)

"""A study's file: a header line, then one line of JSON a replication."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ._replication import Record

FORMAT_VERSION = 1
_IGNORED = ("n_jobs", "verbose")


def study_settings(design: Callable[..., Any], estimator: Any) -> dict[str, str]:
    """What must not change when a study resumes, as far as it can be read off."""
    found = {"estimator": estimator, **estimator.get_params(deep=True), "design": design}
    while isinstance(design, partial):
        found |= {
            f"design argument {k}": v
            for k, v in (*enumerate(design.args), *design.keywords.items())
        }
        found["design"] = design = design.func
    return {k: _label(v) for k, v in found.items() if k.rpartition("__")[2] not in _IGNORED}


def _label(value: Any) -> str:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_label, value))}]"
    if isinstance(value, dict):
        return _label(sorted((str(key), _label(item)) for key, item in value.items()))
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)


def read(path: Path) -> tuple[dict[str, Any], list[Record]]:
    """The header and the records. A last line cut short by an interruption is ignored."""
    try:
        header, *records = map(json.loads, path.read_bytes().split(b"\n")[:-1])
        version = header["sktse_study"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not a study's checkpoint. Choose another path.") from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}, which needs a newer sktse. Upgrade it.")
    return header, records


def check_resumable(path: Path, saved: dict[str, Any], current: dict[str, Any]) -> None:
    # Settings that only one side has come from another version of a library, and are let pass.
    pairs = [(key, saved[key], current[key]) for key in ("seed", "level")]
    pairs += [(k, v, current["settings"].get(k, v)) for k, v in saved["settings"].items()]
    for name, before, now in pairs:
        if before != now:
            raise ValueError(
                f"{path} holds a study with {name} = {before}, not {now}. Restore that setting, "
                "or give this study a checkpoint of its own."
            )


def prepare(path: Path, header: dict[str, Any]) -> None:
    """Ready the file for appending."""
    if path.exists() and path.stat().st_size:
        with path.open("rb+") as file:
            file.truncate(file.read().rfind(b"\n") + 1)
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
        append(path, {"sktse_study": FORMAT_VERSION, **header})


def append(path: Path, record: Record) -> None:
    with path.open("a", encoding="utf-8", newline="\n") as file:
        file.write(json.dumps(record) + "\n")

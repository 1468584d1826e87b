"""Print pip constraints that hold each requirement of pyproject.toml at its lower bound."""

import re
import tomllib
from pathlib import Path

pyproject = Path(__file__).resolve().parents[1] / "pyproject.toml"
project = tomllib.loads(pyproject.read_text("utf-8"))["project"]
for group in [project["dependencies"], *project["optional-dependencies"].values()]:
    for requirement in group:
        if bound := re.match(r"([\w.-]+)(?:\[.*\])?\s*>=\s*([\d.]+)", requirement):
            print(f"{bound[1]}=={bound[2]}")

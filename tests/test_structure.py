import ast
from pathlib import Path

import sktse

PACKAGE = Path(sktse.__file__).parent
LAYERS = [
    "_warnings", "_checks", "_numerics", "_columns", "_first_stage", "_second_stage", "_inference",
    "_report", "_prediction", "_two_stage", "_external", "_selection", "_models", "datasets",
    "study", "plots", "__init__",
]  # fmt: skip


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                assert LAYERS.index(node.module.split(".")[0]) < LAYERS.index(parts[0]), path

import ast
import inspect
from collections import Counter
from pathlib import Path

import pytest

import sktse

PACKAGE = Path(sktse.__file__).parent
LAYERS = [
    "_warnings", "_memory", "_checks", "_storage", "_numerics", "_solvers", "_dependence", "_glm",
    "_columns", "_formula", "_first_stage", "_plug_ins", "_second_stage", "_inference", "_report",
    "_pipeline", "_partitions", "_two_stage", "_labels", "_joint", "_external",
    "_selection", "_models", "datasets", "study", "plots", "__init__",
]  # fmt: skip
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}
CONTRACTS = ("_solvers", "_dependence", "_first_stage", "_plug_ins", "_second_stage")


def nodes(kind):
    return [(p, n) for p, tree in TREES.items() for n in ast.walk(tree) if isinstance(n, kind)]


def imported_layers(parts, tree):
    for node in ast.walk(tree):
        targets = []
        if isinstance(node, ast.Import):
            targets = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = ["sktse", *parts[: len(parts) - node.level]] if node.level else []
            start += node.module.split(".") if node.module else []
            targets = [[*start, alias.name] for alias in node.names]
        for package, *rest in targets:
            if package == "sktse":
                yield rest[0] if rest and rest[0] in LAYERS else "__init__"


def test_imports_point_one_way():
    for parts, tree in TREES.items():
        for layer in imported_layers(parts, tree):
            assert LAYERS.index(layer) <= LAYERS.index(parts[0]), (parts, layer)


@pytest.mark.parametrize(
    ("source", "layer"),
    [
        ("import sktse._report.results", "_report"),
        ("from sktse._report import Results", "_report"),
        ("from sktse import study", "study"),
        ("from ... import _report", "_report"),
        ("from ... import Probit", "__init__"),
        ("def late():\n    import sktse", "__init__"),
        ("from .. import choose", "_first_stage"),
    ],
)
def test_the_layering_sees_every_form_of_import(source, layer):
    assert list(imported_layers(("_first_stage", "draws", "tiles"), ast.parse(source))) == [layer]


def test_no_two_files_or_classes_share_a_name():
    files = [parts[-1].lstrip("_") for parts in TREES if parts[-1] != "__init__"]
    classes = [node.name.lstrip("_") for _, node in nodes(ast.ClassDef)]
    assert [name for names in (files, classes) for name, n in Counter(names).items() if n > 1] == []


def test_only_a_contracts_own_folder_asks_which_class_it_has():
    home = {node.name: parts[0] for parts, node in nodes(ast.ClassDef) if parts[0] in CONTRACTS}
    for parts, call in nodes(ast.Call):
        if getattr(call.func, "id", None) in ("isinstance", "issubclass"):
            names = [n.id for n in ast.walk(call.args[1]) if isinstance(n, ast.Name)]
            assert all(home.get(name, parts[0]) == parts[0] for name in names), (parts, names)


def test_only_their_own_folders_test_plug_ins_and_covariances_by_name():
    home = dict.fromkeys(["prediction", "residual", "mills"], "_plug_ins")
    home |= dict.fromkeys(["HC0", "HC1", "HC2", "HC3", "HAC"], "_dependence")
    for parts, test in nodes((ast.Compare, ast.MatchValue, ast.Subscript)):
        texts = [n.value for n in ast.walk(test) if isinstance(n, ast.Constant)]
        if parts[-1] != "release_0_1":  # whose pickles hold the strings
            assert all(home.get(text, parts[0]) == parts[0] for text in texts), (parts, texts)


def test_long_calls_use_keywords():
    own = {node.name for _, node in nodes((ast.ClassDef, ast.FunctionDef))}
    for parts, call in nodes(ast.Call):
        name = getattr(call.func, "id", None) or getattr(call.func, "attr", None)
        if name in own and parts[0] != "_storage":  # a stored record's fields go by position
            assert len(call.args) <= 4, (parts, name)


PUBLIC = [
    getattr(module, name)
    for module in (sktse, sktse.datasets, sktse.plots, sktse.study)
    for name in module.__all__
    if callable(getattr(module, name))
]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_the_reference_can_be_read_from_the_source(public):
    if hasattr(public, "get_params"):
        assert "See Also\n" in public.__doc__
        assert "References\n" in public.__doc__
    members = inspect.getmembers(public, inspect.isroutine) if inspect.isclass(public) else []
    for function in [f for name, f in members if name[0] != "_"] if members else [public]:
        code = getattr(inspect.unwrap(function), "__code__", None)
        if code and PACKAGE in Path(code.co_filename).parents:
            parameters = set(inspect.signature(function).parameters) - {"self"}
            listed = function.__doc__.partition("Parameters\n")[2]
            assert all(name in listed for name in parameters), function
            assert "Returns\n" in function.__doc__, function

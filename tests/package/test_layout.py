"""The layout that docs/development.md describes."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter

from support import ROOT

PACKAGE = ROOT / "nmsgarment"
SOURCES = {path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in sorted(PACKAGE.rglob("*.py"))}
MANUAL = (ROOT / "docs/development.md").read_text("utf-8")
LAYERS = re.findall(r"^\| `(\w+)` \|", MANUAL.partition("## Layout")[2].partition("\n## ")[0], re.MULTILINE)
WRITE_REPORTS = {"angles/outputs.py", "study/saving/outputs.py", "experiments/compare.py", "experiments/cohort.py"}
WRITE_REPORTS |= {"experiments/cohort_results.py"}


def imported(tree):
    """The package's modules and names, also those that are imported inside functions."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return {name.removeprefix("nmsgarment.") for name in names if name.startswith("nmsgarment.")} - {"__version__"}


def test_every_module_has_a_layer():
    assert {path.parts[0].removesuffix(".py") for path in SOURCES} == {*LAYERS, "__init__", "__main__"}
    assert {path.name for path in SOURCES if len(path.parts) == 1} == {
        "__init__.py",
        "__main__.py",
        "errors.py",
        "notes.py",
    }


def test_imports_point_up_the_layers_only():
    for path, tree in SOURCES.items():
        if (layer := path.parts[0].removesuffix(".py")) in LAYERS:
            assert {name.partition(".")[0] for name in imported(tree)} <= set(LAYERS[: LAYERS.index(layer) + 1]), path


def test_no_modules_import_each_other():
    modules = {".".join(path.with_suffix("").parts).removesuffix(".__init__"): tree for path, tree in SOURCES.items()}
    graph = {}
    for module, tree in modules.items():
        used = {name if name in modules else name.rpartition(".")[0] for name in imported(tree)}
        graph[module] = (used & modules.keys()) - {module}
    assert sum(map(len, graph.values())) > 1000
    TopologicalSorter(graph).prepare()  # raises an error that lists a circle


def test_no_two_classes_have_one_name():
    names = Counter(node.name for tree in SOURCES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_folders_of_a_study_import_one_way_too():
    order = [
        "config",
        "recordings",
        "stages",
        "screening",
        "session",
        "fitting",
        "prediction",
        "causal",
        "saving",
        "run",
    ]
    for path, tree in SOURCES.items():
        if path.parts[0] == "study" and path.parts[1] != "__init__.py":
            used = {name.split(".")[1] for name in imported(tree) if name.startswith("study.")}
            assert used <= set(order[: order.index(path.parts[1].removesuffix(".py")) + 1]), path


def test_nothing_that_computes_imports_the_report():
    users = {path for path, tree in SOURCES.items() if any(name.startswith("report.") for name in imported(tree))}
    assert {path.as_posix() for path in users if path.parts[0] not in ("report", "cli")} == WRITE_REPORTS


def test_few_places_reach_into_another_objects_private_attributes():
    reaches = [
        f"{path}:{node.lineno}"
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and re.match("_[^_]", node.attr)
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert len(reaches) <= 10, reaches


def test_the_manual_names_modules_and_functions_that_exist():
    named = re.findall(r"`(?!tests/)([\w/]+\.py)(?::([\w.]+))?`", MANUAL)
    assert len(named) > 10
    for file, name in named:
        tree = SOURCES[(PACKAGE / file).relative_to(PACKAGE)]
        assert set(filter(None, name.split("."))) <= {getattr(node, "name", "") for node in ast.walk(tree)}, file

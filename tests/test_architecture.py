"""Imports go down the floors and never in a circle, and the library keeps quiet."""

import ast
import functools
import importlib
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

from tightlink._cli import COMMANDS, main

ROOT = Path(__file__).parents[1]
FLOORS = ("_tightlink", "probing", "selection", "overlay", "tightlink")
#: Libraries that would show a piece to be on the wrong floor.
FORBIDDEN = {
    "probing": {"networkx", "cryptography", "ssl", "h11"},
    "selection": {"socket", "cryptography", "ssl", "h11"},
}
#: Who may use each part of what `probing` shows its siblings.
CALLERS = {
    "probing._internal.core": ("selection.",),
    "probing._internal.driver": (
        "selection._inquiry",
        "selection._map",
        "selection._monitor",
        "selection._planning",
        "selection._survey",
    ),
    "probing._internal.transport": ("overlay._hosting", "overlay._network"),
    "probing._internal.trains": ("overlay._hosting", "overlay._network", "overlay._peer"),
    "probing._internal.emulation": ("overlay.testbed", "tightlink._demo"),
}
#: `python -m overlay` is a released way to run the command.
UPWARD = {("overlay.__main__", "tightlink._cli")}


@functools.cache
def modules(package):
    paths = sorted((ROOT / package).rglob("*.py"))
    names = (".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths)
    return {
        name.removesuffix(".__init__"): ast.parse(path.read_text())
        for name, path in zip(names, paths, strict=True)
    }


def imports(package):
    """(importer, imported module), counting imports inside functions and those for type checkers."""
    ours = {name for floor in FLOORS for name in modules(floor)}
    for module, tree in modules(package).items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                yield from ((module, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    submodule = f"{node.module}.{alias.name}"
                    yield module, submodule if submodule in ours else node.module


def top(module):
    return module.partition(".")[0]


@pytest.mark.parametrize("floor", FLOORS)
def test_imports_go_down(floor):
    banned = {*FLOORS[FLOORS.index(floor) + 1 :], "benchmarks", "demos", "tests", *FORBIDDEN.get(floor, ())}
    found = set(imports(floor))
    assert found
    assert {(user, used) for user, used in found if top(used) in banned} - UPWARD == set()


@pytest.mark.parametrize("floor", FLOORS[2:])
def test_a_lower_floor_is_used_by_its_public_names_or_its_internal_module(floor):
    below = FLOORS[1 : FLOORS.index(floor)]
    private = {(user, used) for user, used in imports(floor) if top(used) in below and "._" in used}
    allowed = {(user, used) for user, used in private if user.startswith(CALLERS.get(used, ()))}
    assert {(user, used) for user, used in private - allowed if used != f"{top(used)}._internal"} == set()


@pytest.mark.parametrize("package", ["demos", "benchmarks"])
def test_examples_and_benchmarks_import_nothing_private(package):
    ours = {(user, used) for user, used in imports(package) if top(used) in FLOORS}
    assert {(user, used) for user, used in ours if used.startswith("_") or "._" in used} == set()


def test_there_is_no_import_circle():
    graph = nx.DiGraph(edge for floor in FLOORS for edge in imports(floor))
    assert [group for group in nx.strongly_connected_components(graph) if len(group) > 1] == []


@pytest.mark.parametrize(
    "name",
    ["tightlink", "overlay", "probing", "overlay._internal", "selection._internal"],
)
def test_names_that_load_late_are_those_that_type_checkers_see(name):
    module = importlib.import_module(name)
    (block,) = (node for node in modules(top(name))[name].body if isinstance(node, ast.If))
    seen = {}
    exec(compile(ast.Module(block.body, []), name, "exec"), {}, seen)
    assert seen
    assert {each: getattr(module, each) for each in seen} == seen
    with pytest.raises(AttributeError, match="no_such_name"):
        module.no_such_name  # noqa: B018


@pytest.mark.parametrize("floor", FLOORS)
def test_the_library_neither_prints_nor_sets_up_logging_nor_has_globals(floor):
    loud = ("print", "logging.basicConfig", "warnings.warn")
    promised = {("selection._topology", "warnings.warn")}  # of a name that the caller has mistyped
    faults = [
        f"{module}:{node.lineno}"
        for module, tree in modules(floor).items()
        if not {"_cli", "testbed"} & set(module.split("."))  # the testbed's children answer by printing
        for node in ast.walk(tree)
        if isinstance(node, ast.Global)
        or (
            isinstance(node, ast.Call)
            and ast.unparse(node.func) in loud
            and (module, ast.unparse(node.func)) not in promised
        )
    ]
    assert faults == []


def loaded_by(code):
    argv = [sys.executable, "-c", f"import sys; {code}; print(*sys.modules)"]
    return set(subprocess.check_output(argv, text=True).split())


def test_help_loads_no_heavy_library():
    loaded = loaded_by("import tightlink._cli; tightlink._cli.build_parsers()")
    assert not {"trio", "numpy", "networkx", "rich", "cryptography", "h11"} & loaded


def test_a_download_does_not_wait_for_the_libraries_that_probing_needs():
    assert not {"numpy", "networkx", "cryptography"} & loaded_by("from tightlink import download")


@pytest.mark.parametrize("command", COMMANDS)
def test_each_commands_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"tightlink {command}" in capsys.readouterr().out.partition("example:")[2]

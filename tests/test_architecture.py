"""Imports go one way, and the library keeps quiet."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

from overlay._cli import COMMANDS, main

ROOT = Path(__file__).parents[1]
FORBIDDEN = {
    "_tightlink": {"overlay", "probing", "selection", "demos"},
    "probing": {"overlay", "selection", "demos", "networkx", "cryptography", "ssl"},
    "selection": {"overlay", "probing", "demos", "trio", "socket", "time", "datetime"},
    "overlay": {"demos", "tests"},
}


def nodes(package):
    for path in sorted((ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            yield path.relative_to(ROOT), node


def imports(node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    return [node.module or ""] if isinstance(node, ast.ImportFrom) else []


@pytest.mark.parametrize("package", FORBIDDEN)
def test_imports_go_one_way(package):
    found = [(str(path), name) for path, node in nodes(package) for name in imports(node)]
    assert found
    assert [(path, name) for path, name in found if name.partition(".")[0] in FORBIDDEN[package]] == []


def test_only_the_command_imports_the_command():
    users = {
        path for path, node in nodes("overlay") for name in imports(node) if name.startswith("overlay._cli")
    }
    assert {str(path) for path in users if "_cli" not in path.parts} == {"overlay/__main__.py"}


@pytest.mark.parametrize("package", FORBIDDEN)
def test_the_library_neither_prints_nor_sets_up_logging_nor_has_globals(package):
    loud = ("print", "logging.basicConfig", "warnings.warn")
    faults = [
        f"{path}:{node.lineno}"
        for path, node in nodes(package)
        if isinstance(node, ast.Global) or (isinstance(node, ast.Call) and ast.unparse(node.func) in loud)
        if not {"_cli", "testbed"}
        & set(path.parts)  # the testbed's child processes answer on standard output
    ]
    assert faults == []


def test_help_loads_no_heavy_library():
    code = "import sys, overlay._cli; overlay._cli.build_parsers(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"trio", "numpy", "networkx", "rich", "cryptography", "httpx2"} & set(loaded)


@pytest.mark.parametrize("command", COMMANDS)
def test_each_commands_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"tightlink {command}" in capsys.readouterr().out.partition("example:")[2]

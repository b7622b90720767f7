"""The manual's code runs, its commands parse and its links lead somewhere."""

import ast
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from docs import build_api
from tightlink._cli import build_parsers, parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name(page):
    return str(page.relative_to(ROOT))


def blocks(page, language):
    """Each block's code, and whether it is marked as needing real hosts."""
    pattern = rf"(<!-- not run -->\s*)?^```{language}\n(.*?)^```"
    return [
        (code, bool(mark)) for mark, code in re.findall(pattern, page.read_text(), re.DOTALL | re.MULTILINE)
    ]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name)
def test_python_blocks(page, tmp_path):
    """A page's blocks run as one program, in order. Each step of the tutorial runs alone."""
    for code, _ in blocks(page, "python"):
        compile(code, name(page), "exec", flags=ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
    runnable = [code for code, skipped in blocks(page, "python") if not skipped]
    for code in runnable if page.name == "tutorial.md" else ["\n".join(runnable)]:
        (program := tmp_path / "page.py").write_text(code)
        result = subprocess.run(
            [sys.executable, program], cwd=tmp_path, capture_output=True, text=True, timeout=300
        )
        assert result.returncode == 0, result.stderr


def test_commands_parse():
    lines = [
        line
        for page in PAGES
        for code, _ in blocks(page, "(?:sh|console)")
        for line in re.findall(
            r"(?:^|\$ |/bin/)tightlink ([^&|>\n]*)", code.replace("\\\n", ""), re.MULTILINE
        )
    ]
    assert len(lines) > 10
    for line in lines:
        parse(shlex.split(line, comments=True))


def test_the_command_reference_has_every_option():
    reference = (ROOT / "docs" / "commands.md").read_text()
    for command, parser in build_parsers()[1].items():
        assert f"## `{command}" in reference
        options = {action.option_strings[0] for action in parser._actions if action.option_strings} - {"-h"}
        assert {option for option in options if not re.search(rf"[`\[ ]{option}\b", reference)} == set()


def test_the_api_reference_is_built_from_todays_docstrings():
    assert build_api.PAGE.read_text() == build_api.build(), "run `python -m docs.build_api`"


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings], anchor

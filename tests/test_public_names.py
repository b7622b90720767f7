"""The public surface is a promise. Lines may be added to public-names.txt; none may go, once released.

`python -m tests.test_public_names` prints the present list.
"""

import dataclasses
import importlib
import inspect
from pathlib import Path

import pytest

import overlay
from tightlink._cli import build_parsers

MODULES = (
    "overlay",
    "overlay.aio",
    "overlay.blocking",
    "overlay.testbed",
    "overlay.testbed.scenarios",
    "probing",
    "probing.response",
    "selection",
    "tightlink",
)
PINNED = Path(__file__).with_name("public-names.txt")


def arguments(function):
    """One line for the positional arguments, and one for each keyword, so that a new keyword only adds a line."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name not in ("self", "cls")]
    yield f"({', '.join(p.name for p in parameters if p.kind != p.KEYWORD_ONLY)})"
    yield from (f"({p.name}=)" for p in parameters if p.kind == p.KEYWORD_ONLY)


def describe(name, thing):
    if inspect.isfunction(thing) or inspect.ismethod(thing):
        yield from (name + call for call in arguments(thing))
        return
    yield name
    if inspect.isclass(thing) and thing.__module__ != "builtins":
        fields = (
            [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        for member in dict.fromkeys([*fields, *vars(thing)]):
            if not member.startswith("_"):
                yield from describe(f"{name}.{member}", getattr(thing, member, None))


def public_names():
    lines = []
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            described = describe(f"{module.__name__}.{name}", getattr(module, name))
            # `tightlink` only gathers names that are described where they live.
            lines += [f"tightlink.{name}"] if module.__name__ == "tightlink" else described
    for command, parser in build_parsers()[1].items():
        lines += [
            f"tightlink {command} {flag}" for action in parser._actions for flag in action.option_strings
        ]
    return sorted(lines)


def test_the_public_names_are_the_pinned_ones():
    assert public_names() == PINNED.read_text().splitlines()


@pytest.mark.parametrize("module", MODULES)
def test_every_public_exception_is_of_one_family(module):
    module = importlib.import_module(module)
    things = [getattr(module, name) for name in module.__all__]
    errors = [thing for thing in things if inspect.isclass(thing) and issubclass(thing, BaseException)]
    assert [error for error in errors if not issubclass(error, overlay.TightlinkError)] == []


if __name__ == "__main__":
    print(*public_names(), sep="\n")

"""Builds api.md from the docstrings: python -m docs.build_api"""

import ast
import dataclasses
import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("api.md")
#: A name is described once, under the first of these that has it.
MODULES = ("tightlink", "selection", "overlay", "overlay.kademlia", "probing", "probing.response")
#: Users make these themselves. Other classes are dataclasses, or come only from a call.
_MADE_BY_USERS = ("Topology", "Simulator")
_HEAD = """# Python API

Built from the docstrings by `python -m docs.build_api`. Names that start with `_` may change; these will not.
All are typed, and `help()` shows the types. `tightlink.blocking` and `tightlink.aio` have
[the same calls without trio](embedding.md#other-event-loops), and `overlay.testbed` has [its own page](testbed.md).
One round of `probing.Network.probe` may have up to 20,000 packets from each sender, of 64 to 1,500 bytes, within 8 s.
"""


def _prose(thing: Any) -> str:
    """Its own docstring, and not one that it inherits or that `dataclass` makes up."""
    text = inspect.cleandoc(thing.__doc__ or "")
    return "" if text.startswith(f"{getattr(thing, '__name__', '')}(") else text


def _call(name: str, function: Any) -> str:
    signature = inspect.signature(function)
    parameters = [
        p.replace(
            annotation=p.empty,
            default=p.default if len(repr(p.default)) < 24 or p.default is p.empty else ...,
        )
        for p in signature.parameters.values()
        if p.name not in ("self", "cls")
    ]
    text = name + str(inspect.Signature(parameters)).replace("Ellipsis", "...")
    returns = str(signature.return_annotation)
    if inspect.isasyncgenfunction(inspect.unwrap(function)) or "AsyncContextManager" in returns:
        return f"async with {text}"
    return f"await {text}" if inspect.iscoroutinefunction(function) else text


def _fields(cls: type) -> Iterator[tuple[str, str]]:
    """Each field of a dataclass, with the `#:` comment above it."""
    source = inspect.getsource(cls)
    (definition,) = ast.parse(source).body
    assert isinstance(definition, ast.ClassDef)
    for node in definition.body:
        if isinstance(node, ast.AnnAssign) and not (name := ast.unparse(node.target)).startswith("_"):
            above = "".join(source.splitlines(keepends=True)[: node.lineno - 1])
            comment = re.search(r"(?: *#: .*\n)*\Z", above)
            yield name, " ".join(comment[0].replace("#:", "").split()) if comment else ""


def _members(cls: type) -> Iterator[str]:
    if dataclasses.is_dataclass(cls):
        names: list[str] = []
        lines: list[tuple[list[str], str]] = []
        for name, comment in _fields(cls):
            if comment or not lines or lines[-1][1]:
                lines.append((names := [], comment))
            names.append(f"`{name}`")
        yield from (f"- {', '.join(names)}{': ' * bool(comment)}{comment}" for names, comment in lines)
    for name, member in vars(cls).items():
        if not name.startswith("_") and (isinstance(member, property) or inspect.isroutine(member)):
            member = getattr(cls, name)
            head = name if isinstance(member, property) else _call(name, member)
            text = re.sub(r"\n(?=.)", "\n  ", re.sub(r"\n\n(?!- )", "\n", _prose(member)))
            yield f"- `{head}`{': ' * bool(text)}{text}"


def build() -> str:
    parts, seen = [_HEAD.strip()], set()
    for module in map(importlib.import_module, MODULES):
        parts += [f"## `{module.__name__}`", _prose(module).partition("\n\n")[0]]
        things = [(name, getattr(module, name)) for name in module.__all__]
        for name, thing in sorted(things, key=lambda pair: not inspect.isfunction(pair[1])):
            if thing not in seen and (inspect.isfunction(thing) or inspect.isclass(thing)):
                seen.add(thing)
                parts.append(f"### `{name}`")
                if inspect.isfunction(thing):
                    parts += [f"`{_call(name, thing)}`", _prose(thing)]
                else:
                    made = inspect.isfunction(vars(thing).get("__init__")) and name in _MADE_BY_USERS
                    parts += [
                        f"`{_call(name, thing)}`" if made else "",
                        _prose(thing),
                        "\n".join(_members(thing)),
                    ]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(build())

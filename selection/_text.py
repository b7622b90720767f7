"""Pieces of text for people."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from _tightlink.text import printable


@dataclass
class Row:
    label: str
    detail: str = ""
    below: list["Row"] = field(default_factory=list)


def draw_rows(root: Row) -> str:
    """An indented tree, with the details in a column of their own."""
    lines: list[tuple[str, str]] = []
    pending = [(root, "", "")]
    while pending:
        row, branch, indent = pending.pop()
        lines.append((branch + row.label, row.detail))
        for place, inner in enumerate(reversed(row.below)):
            pending.append(
                (inner, indent + ("├─ " if place else "└─ "), indent + ("│  " if place else "   "))
            )
    width = max((len(label) for label, detail in lines if detail), default=0)
    return "\n".join(f"{label:{width}}  {detail}".rstrip() for label, detail in lines)


def list_names(names: Sequence[str], limit: int = 4) -> str:
    """Such as "a, b and c" or "a, b, c and 7 more"."""
    shown = [printable(name) for name in names[:limit]]
    if len(names) > limit:
        shown[-1] = f"{len(names) - limit + 1} more"
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))

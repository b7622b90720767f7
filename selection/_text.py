"""Small pieces of text that several outputs share: indented trees, lists of names, and why TCP is slow on a path."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from _tightlink.text import format_rate, format_share, printable
from probing._internal import Path, usable_bps

#: TCP that gets more than this part of the room on a path is not held back by anything worth naming. Nearer to 1, the
#: error of the two rates would be named as a cause.
_HELD_BACK = 0.8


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


def tcp_cause(path: Path) -> str | None:
    """Why TCP gets other than the room that a probe finds, such as "loses 0.5% over 100 ms". None if it does not."""
    if path.policed:
        return f"is policed to {format_rate(path.capacity_bps)}"
    room_bps = usable_bps(path)
    if path.throughput_bps is None or room_bps is None:
        return None
    if path.available_bps is not None and _HELD_BACK * path.throughput_bps > path.available_bps:
        return "is shared with other flows that give way"
    if path.throughput_bps >= _HELD_BACK * room_bps:
        return None
    over = f" over {path.rtt_s * 1e3:.0f} ms" if path.rtt_s else ""
    if (
        path.window_bytes
        and path.rtt_s
        and path.throughput_bps > _HELD_BACK * 8 * path.window_bytes / path.rtt_s
    ):
        return f"holds only {path.window_bytes / 1e3:,.0f} KB in flight{over}"
    return f"loses {format_share(path.loss)}{over}" if path.loss else "slows TCP"

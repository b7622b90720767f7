"""Arranges a topology as trees, one for each host that it was seen from. The terminal and the plot draw these.

The routes to or from one host form a tree, so its shared links nest, with the peers as leaves. A link that fits in no
such tree is *loose*, and is listed in a note below them.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from _tightlink.text import format_rate, printable
from probing._internal import SELF, Bottleneck, End, Flow, Path, common_end
from probing._internal.core import Model
from selection._consistency import contradictions
from selection._text import Row, draw_rows, list_names


@dataclass(eq=False)
class Branch:
    """A shared link with what is behind it, or a peer with its path."""

    record: Path | Bottleneck | None
    peer: str | None = None
    inner: list["Branch"] = field(default_factory=list)

    @property
    def rate_bps(self) -> float | None:
        return self.record.rate_bps() if self.record else None


@dataclass
class View:
    hub: str
    towards_hub: bool
    root: Branch

    @property
    def title(self) -> str:
        return f"{'to' if self.towards_hub else 'from'} {printable(self.hub)}"


def views(model: Model) -> tuple[list[View], list[Bottleneck]]:
    """The trees, and the links that fit in none of them."""
    links_at: dict[End, list[Bottleneck]] = {}
    loose: list[Bottleneck] = []
    for link in model.links.values():
        end = common_end(link.flows)
        (links_at.setdefault(end, []) if end else loose).append(link)
    flows_at: dict[End, set[Flow]] = {
        end: {flow for link in links for flow in link.flows} for end, links in links_at.items()
    }
    placed = {flow for flows in flows_at.values() for flow in flows}
    popular = Counter(end for flow in model.flows for end in enumerate(flow))
    for flow in set(model.flows) - placed:
        end = max(enumerate(flow), key=lambda end: (end in links_at, popular[end], end[1] == SELF))
        flows_at.setdefault(end, set()).add(flow)

    found = []
    for side, hub in sorted(flows_at, key=lambda end: (end[1] != SELF, end[1], -end[0])):
        root = Branch(None)
        home = dict.fromkeys(sorted(flows_at[side, hub]), root)
        branches = [root]
        for link in sorted(links_at.get((side, hub), []), key=lambda link: (-len(link.flows), not link.sure)):
            outer, *others = {home[flow] for flow in link.flows}
            if others:
                loose.append(link)
                continue
            branches.append(Branch(link))
            outer.inner.append(branches[-1])
            home.update(dict.fromkeys(link.flows, branches[-1]))
        for flow, branch in home.items():
            branch.inner.append(Branch(model.paths.get(flow), flow[1 - side]))
        for branch in branches:
            branch.inner.sort(key=lambda inner: math.inf if inner.rate_bps is None else -inner.rate_bps)
        found.append(View(hub, side == 1, root))
    return found, loose


def describe_rates(record: Path | Bottleneck | None) -> str:
    """Such as "18.0 Mb/s free of 30.0 Mb/s"."""
    if isinstance(record, Path) and record.rate_bps() is None and record.available_high_bps is not None:
        return f"at most {format_rate(record.available_high_bps)}"
    if record is None or record.rate_bps() is None:
        return "rate unknown"
    text = format_rate(record.rate_bps(), lower_bound=record.lower_bound)
    if record.share_bps is not None and record.share_bps > (record.available_bps or 0.0):
        text += " for a new flow"
    elif record.available_bps is not None:
        text += " free"
    else:
        return f"{text} capacity"
    return text if record.capacity_bps is None else f"{text} of {format_rate(record.capacity_bps)}"


def link_label(link: Bottleneck) -> str:
    return ("shared link" if len(link.flows) > 1 else "link") + ("" if link.sure else " (unsure)")


def notes(model: Model, loose: list[Bottleneck]) -> list[str]:
    """What the trees cannot show."""
    lines = []
    for link in loose:
        flows = list_names([f"{source} → {target}" for source, target in sorted(link.flows)], 6)
        lines.append(f"{link_label(link)} of {flows}: {describe_rates(link)}")
    return lines + [f"contradiction: {found.reason}" for found in contradictions(model)]


def to_text(model: Model, chosen: Collection[str], names: Mapping[str, str]) -> str:
    found, loose = views(model)
    blocks = []
    for view in found:
        top = Row(view.title)
        pending = [(view.root, top)]
        for branch, row in pending:
            for inner in branch.inner:
                label = link_label(inner.record) if isinstance(inner.record, Bottleneck) else inner.peer
                label = names.get(label or "", label) if inner.peer else label
                detail = describe_rates(inner.record) + ("  (chosen)" if inner.peer in chosen else "")
                row.below.append(Row(printable(label), detail))
                pending.append((inner, row.below[-1]))
        blocks.append(draw_rows(top))
    blocks.append("\n".join(notes(model, loose)))
    return "\n\n".join(filter(None, blocks)) or "no paths"

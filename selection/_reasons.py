"""Writes the `reason` of a choice: a few sentences that name the shared links, loss or policers behind it.

A good choice often passes over a peer that looks fast alone, so the sentences say what the obvious choice would give.
"""

from collections.abc import Iterable, Sequence

from _tightlink.text import format_rate, printable
from probing._internal import By, Flow, Path, is_stall_warning
from selection._sharing import Limits
from selection._text import list_names, tcp_cause
from selection._topology import Topology

#: More links or paths than this would bury the choice itself.
_MOST_NAMED = 3


def explain_servers(
    limits: Limits, chosen: list[int], full: list[int], lower_bound: bool, enough: float, *, fewest: bool
) -> list[str]:
    """The total, what the obvious choice would give if that is under `enough` of it, and the links that bind."""

    def names(servers: Iterable[int]) -> str:
        return list_names([limits.flows[server][0] for server in servers])

    total_bps = sum(limits.share(chosen))
    total = format_rate(total_bps, lower_bound=lower_bound)
    lines = [f"{names(chosen)} give {total} together." if chosen[1:] else f"{names(chosen)} gives {total}."]
    everyone = range(len(limits.flows))
    if fewest and len(chosen) < len(everyone):
        lines.append(f"All {len(everyone)} would give {format_rate(sum(limits.share(everyone)))}.")
    fastest = sorted(everyone, key=lambda server: -limits.alone_bps[server])[: len(chosen)]
    if (fastest_bps := sum(limits.share(fastest))) < enough * total_bps:
        lines.append(f"The fastest alone, {names(fastest)}, would give only {format_rate(fastest_bps)}.")
    for number in sorted(full, key=lambda link: -limits.link_bps[link])[:_MOST_NAMED]:
        if len(behind := [server for server in everyone if number in limits.crossed[server]]) > 1:
            link = limits.links[number]
            share = f"{names(behind)} {'share' if link.sure else 'may share'} a link"
            if limits.competitors[number]:
                lines.append(f"{share} of {format_rate(link.capacity_bps)} with other TCP flows.")
            else:
                rate = format_rate(limits.link_bps[number], lower_bound=link.lower_bound)
                lines.append(
                    f"{share} {'policed to' if link.policed else 'of'} {rate}, which this choice fills."
                )
    return lines


def explain_paths(topology: Topology, limits: Limits, chosen: Sequence[int], by: By) -> list[str]:
    """What holds servers back: first those that were passed over, since they may look like the better choice."""
    paths = [topology.path(*flow) for flow in limits.flows]
    causes: dict[str, list[Path]] = {}
    for server in sorted(range(len(paths)), key=lambda server: (server in chosen, -_room_bps(paths[server]))):
        if (path := paths[server]) and (cause := _cause(path, by)):
            causes.setdefault(cause, []).append(path)
    return [
        f"The path from {list_names([path.source for path in alike])} {cause}."
        for cause, alike in list(causes.items())[:_MOST_NAMED]
    ]


def explain_edges(topology: Topology, edges: Iterable[Flow], by: By) -> list[str]:
    """What holds back some edges that a tree uses or avoids."""
    paths = [path for edge in dict.fromkeys(edges) if (path := topology.path(*edge))]
    return [
        f"The path from {printable(path.source)} to {printable(path.target)} {cause}."
        for path in paths
        if (cause := _cause(path, by))
    ][:_MOST_NAMED]


def explain_doubt(topology: Topology) -> list[str]:
    stalled = any(map(is_stall_warning, topology.warnings))
    return ["Hosts stalled while this was measured, so a close call may be wrong."] if stalled else []


def _room_bps(path: Path | None) -> float:
    return (path and path.rate_bps()) or 0.0


def _cause(path: Path, by: By) -> str | None:
    cause = tcp_cause(path) if by == "throughput" or path.policed else None
    if cause and not path.policed:
        return f"{cause}, so one connection gets {format_rate(path.throughput_bps)}"
    return cause

"""The topology that a scenario really has, against which an estimate is judged.

A path's rates are those of its slowest link. A link that several flows cross is listed only if it can hold them
back, since no measurement could find one that cannot.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Literal, Protocol

from probing import Link
from selection import Bottleneck, Path, Topology

Flow = tuple[str, str]

_ROUNDING = 1 + 1e-9  # flows that only just fill a link are not held back by it


class _Scenario(Protocol):
    def link(self, u: str, v: str) -> Link | None: ...
    def route(self, source: str, target: str) -> list[str]: ...
    def path_links(self, source: str, target: str) -> list[Link]: ...


def true_topology(
    scenario: _Scenario, flows: Sequence[Flow], by: Literal["available", "capacity"]
) -> Topology:
    def rate_bps(links: Sequence[Link], by: str = by) -> float:
        return min(link.available_bps if by == "available" else link.sustained_bps for link in links)

    paths = []
    alone_bps = {}
    crossing: defaultdict[tuple[str, str], set[Flow]] = defaultdict(set)
    for flow in dict.fromkeys(flows):
        source, target = flow
        links = scenario.path_links(source, target)
        rtt_s = sum(link.delay_s for link in links + scenario.path_links(target, source))
        capacity_bps, available_bps = rate_bps(links, "capacity"), rate_bps(links, "available")
        paths.append(Path(source, target, capacity_bps, available_bps, rtt_s=rtt_s, method="truth"))
        alone_bps[flow] = rate_bps(links)
        for edge in pairwise(scenario.route(source, target)):
            crossing[edge].add(flow)

    # Links in series that carry the same flows cannot be told apart, and are one bottleneck.
    segments: defaultdict[frozenset[Flow], list[Link]] = defaultdict(list)
    for edge, users in crossing.items():
        if len(users) > 1 and (link := scenario.link(*edge)):
            segments[frozenset(users)].append(link)
    limits_bps = {users: rate_bps(links) for users, links in segments.items()}
    bottlenecks = [
        Bottleneck(users, rate_bps(links, "capacity"), rate_bps(links, "available"), method="truth")
        for users, links in segments.items()
        if not limits_bps[users] or _demand_bps(users, alone_bps, limits_bps) > limits_bps[users] * _ROUNDING
    ]
    return Topology(paths, bottlenecks)


def _demand_bps(
    flows: frozenset[Flow], alone_bps: Mapping[Flow, float], limits_bps: Mapping[frozenset[Flow], float]
) -> float:
    """The most that `flows` could carry together if their own segment were not there.

    Exact where the segments nest, as they do for one sender or one receiver. Elsewhere segments that
    straddle others are left out, so the figure may be too high: a link that can bind is never missed.
    """
    group = {flow: frozenset([flow]) for flow in flows}
    total_bps = {members: alone_bps[flow] for flow, members in group.items()}
    others = [(users & flows, limit_bps) for users, limit_bps in limits_bps.items() if users != flows]
    for users, limit_bps in sorted(others, key=lambda other: len(other[0])):
        parts = Counter(group[flow] for flow in users)
        if parts and all(count == len(part) for part, count in parts.items()):
            total_bps[users] = min(limit_bps, sum(total_bps.pop(part) for part in parts))
            group.update(dict.fromkeys(users, users))
    return sum(total_bps.values())

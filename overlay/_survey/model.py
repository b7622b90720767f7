"""What a survey believes so far, and the loads that would fit it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from probing._joint_rates import cross_noise, expected_shortfall
from selection import Bottleneck, Flow, Path

#: Known limits are loaded to this part of their rate, so that a queue means a limit that is not known.
FILL = 0.97
#: Rates this close are one rate: about twice the error of a shared link's available bandwidth.
NEAR = 0.9


def usable_bps(record: Path | Bottleneck) -> float:
    """The rate at which to load it. Even a full link must carry something, or nothing is learnt of it."""
    return max(record.available_bps or 0.0, 0.15 * (record.capacity_bps or 0.0), 20_000.0)


@dataclass(frozen=True)
class Branch:
    """One flow, or all the flows behind a link, as the next link towards the hub sees them."""

    flows: frozenset[Flow]
    rate_bps: float


class Model:
    """Paths and shared links. With one hub the links nest: two are disjoint, or one holds the other."""

    def __init__(self, paths: Iterable[Path] = (), links: Iterable[Bottleneck] = ()) -> None:
        self.paths = {path.flow: path for path in paths}
        self.links = {link.flows: link for link in links}
        #: Links whose queue was seen to delay a sentinel. Of the others nothing is assumed.
        self.fifo: set[frozenset[Flow]] = set()

    def fastest_first(self, flows: Iterable[Flow]) -> list[Flow]:
        return sorted(flows, key=lambda flow: (-usable_bps(self.paths[flow]), flow))

    def fill(
        self, flows: Iterable[Flow], total_bps: float = math.inf, *, beyond: Iterable[frozenset[Flow]] = ()
    ) -> dict[Flow, float]:
        """Rates up to `total_bps` that overload nothing but the links `beyond`. Earlier flows are served first."""
        room_bps = {flows: FILL * usable_bps(link) for flows, link in self.links.items()}
        for members in beyond:
            room_bps.pop(members, None)
        rates_bps: dict[Flow, float] = {}
        for flow in flows:
            alone_bps = FILL * usable_bps(self.paths[flow])
            crossed = [members for members in room_bps if flow in members]
            rate_bps = min(alone_bps, total_bps, *(room_bps[members] for members in crossed))
            if rate_bps < 0.05 * min(alone_bps, sum(rates_bps.values())):  # crumbs show nothing
                continue
            rates_bps[flow] = rate_bps
            total_bps -= rate_bps
            for members in crossed:
                room_bps[members] -= rate_bps
            if total_bps <= 0:
                break
        return rates_bps

    def surprise(self, flow: Flow, offered_bps: float, shortfall: float, duration_s: float) -> float:
        """By how many standard deviations a flow fell short of what its own path would deliver."""
        path = self.paths[flow]
        capacity_bps = max(path.capacity_bps or 0.0, usable_bps(path))
        available_bps = path.available_bps or 0.0
        expected = expected_shortfall(capacity_bps, available_bps, offered_bps)
        # Cross traffic moves a flow only as far as the flow keeps its link busy. The floor is timer jitter.
        busy = min(1.0, (offered_bps + capacity_bps - available_bps) / capacity_bps)
        noise = math.hypot(cross_noise(capacity_bps, available_bps, duration_s) * busy**2, 0.015)
        return (shortfall - expected) / noise

    # The tree

    def around(self, flows: frozenset[Flow]) -> list[frozenset[Flow]]:
        """The links that hold all of these flows, the innermost first."""
        return sorted((members for members in self.links if flows <= members), key=len)

    def nests(self, flows: frozenset[Flow]) -> bool:
        return all(flows.isdisjoint(other) or flows <= other or flows >= other for other in self.links)

    def branches(self, flows: Iterable[Flow]) -> list[Branch]:
        """Split flows into the largest links that lie strictly within them, and the flows left over."""
        whole = frozenset(flows)
        left = set(whole)
        branches = []
        for members in sorted(self.links, key=len, reverse=True):
            if members <= left and members != whole:
                left -= members
                branches.append(Branch(members, usable_bps(self.links[members])))
        branches += [Branch(frozenset([flow]), usable_bps(self.paths[flow])) for flow in left]
        return sorted(branches, key=lambda branch: (-branch.rate_bps, min(branch.flows)))

    def demand_bps(self, flows: frozenset[Flow]) -> float:
        """The most that the flows of a link could offer it."""
        return sum(branch.rate_bps for branch in self.branches(flows))

    def add(self, link: Bottleneck, *, fifo: bool) -> frozenset[Flow]:
        """Put a link in the tree, mending any overlap that a tree cannot have. Returns the flows it ends up with."""
        rate_bps = usable_bps(link)
        for other in sorted(self.links.values(), key=lambda other: len(other.flows)):
            if link.flows.isdisjoint(other.flows):
                continue
            both = link.flows | other.flows
            nested = both in (link.flows, other.flows)
            if NEAR < rate_bps / usable_bps(other) < 1 / NEAR or link.flows == other.flows:
                self.remove(other.flows)
                link = replace(link, flows=both)
            elif rate_bps > usable_bps(other):
                link = (
                    link if link.flows < other.flows else replace(link, flows=both, sure=link.sure and nested)
                )
            elif not nested:
                self.remove(other.flows)
                self.links[both] = replace(other, flows=both, sure=False)
        self.links[link.flows] = link
        (self.fifo.add if fifo else self.fifo.discard)(link.flows)
        return link.flows

    def regroup(self, members: frozenset[Flow], flows: frozenset[Flow]) -> None:
        """Change who is behind a link."""
        link, fifo = self.links[members], members in self.fifo
        self.remove(members)
        twin = self.links.get(flows)
        if len(flows) > 1 and (twin is None or usable_bps(link) < usable_bps(twin)):
            self.links[flows] = replace(link, flows=flows)
            (self.fifo.add if fifo else self.fifo.discard)(flows)

    def remove(self, members: frozenset[Flow]) -> None:
        del self.links[members]
        self.fifo.discard(members)

    def forget(self, flow: Flow) -> None:
        self.paths.pop(flow, None)
        for members in self.around(frozenset([flow])):
            self.regroup(members, members - {flow})

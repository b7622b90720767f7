"""What a survey believes so far, and the loads that would fit it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from probing._joint import Reading
from probing._joint_rates import cross_noise, expected_shortfall
from selection import Bottleneck, Flow, Path

Flows = frozenset[Flow]

#: Rates this close are one rate: about twice the error of a shared link's available bandwidth.
NEAR = 0.95


def usable_bps(record: Path | Bottleneck) -> float:
    """The rate at which to load it. Even a full link must carry something, or nothing is learnt of it."""
    return max(record.available_bps or 0.0, 0.15 * (record.capacity_bps or 0.0), 20_000.0)


def room_bps(record: Path | Bottleneck) -> float:
    """What may be sent across it with no queue growing, though its available bandwidth is a little off."""
    free_bps = usable_bps(record)
    return max(0.985 * free_bps - 0.12 * max(0.0, (record.capacity_bps or 0.0) - free_bps), 0.8 * free_bps)


@dataclass(frozen=True)
class Branch:
    """One flow, or all the flows behind a link, as the next link towards the hub sees them."""

    flows: Flows
    rate_bps: float


class Model:
    """Paths and shared links. With one hub the links nest: two are disjoint, or one holds the other."""

    def __init__(self, paths: Iterable[Path] = (), links: Iterable[Bottleneck] = ()) -> None:
        self.paths = {path.flow: path for path in paths}
        self.links = {link.flows: link for link in links}

    def fastest_first(self, flows: Iterable[Flow]) -> list[Flow]:
        return sorted(flows, key=lambda flow: (-usable_bps(self.paths[flow]), flow))

    def record(self, flows: Flows) -> Path | Bottleneck:
        return self.links[flows] if flows in self.links else self.paths[min(flows)]

    def fill(
        self, flows: Iterable[Flow], total_bps: float = math.inf, *, beyond: Iterable[Flows] = ()
    ) -> dict[Flow, float]:
        """Rates up to `total_bps` that overload nothing but the links `beyond`. Earlier flows are served first."""
        spare_bps = {flows: usable_bps(link) for flows, link in self.links.items()}
        for members in beyond:
            spare_bps.pop(members, None)
        rates_bps: dict[Flow, float] = {}
        for flow in flows:
            alone_bps = usable_bps(self.paths[flow])
            crossed = [members for members in spare_bps if flow in members]
            rate_bps = min(alone_bps, total_bps, *(spare_bps[members] for members in crossed))
            if rate_bps < 0.08 * min(alone_bps, sum(rates_bps.values())):  # crumbs show nothing
                continue
            rates_bps[flow] = rate_bps
            total_bps -= rate_bps
            for members in crossed:
                spare_bps[members] -= rate_bps
            if total_bps <= 0:
                break
        return rates_bps

    def surprise(self, flow: Flow, reading: Reading) -> float:
        """By how many standard deviations a flow fell short of what its own path would deliver."""
        path, offered_bps, duration_s = self.paths[flow], reading.offered_bps, reading.duration_s
        capacity_bps = max(path.capacity_bps or 0.0, usable_bps(path))
        available_bps = path.available_bps or 0.0
        expected = expected_shortfall(capacity_bps, available_bps, offered_bps)
        # Cross traffic moves a flow only as far as the flow keeps its link busy. The floor is timer jitter.
        busy = min(1.0, (offered_bps + capacity_bps - available_bps) / capacity_bps)
        noise = math.hypot(cross_noise(capacity_bps, available_bps, duration_s) * busy**2, 0.015)
        return (reading.shortfall - expected) / noise

    # The tree

    def around(self, flows: Flows) -> list[Flows]:
        """The links that hold all of these flows, the innermost first."""
        return sorted((members for members in self.links if flows <= members), key=len)

    def nests(self, flows: Flows) -> bool:
        return not any(_straddles(flows, other) for other in self.links)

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

    def demand_bps(self, flows: Flows) -> float:
        """The most that the flows of a link could offer it."""
        return sum(branch.rate_bps for branch in self.branches(flows))

    def add(self, link: Bottleneck) -> Flows:
        """Put a link in the tree, mending any overlap that a tree cannot have. Returns the flows it ends up with."""
        while rivals := [other for other in self.links.values() if _straddles(link.flows, other.flows)]:
            other = min(rivals, key=lambda other: len(other.flows))
            both, ratio = link.flows | other.flows, usable_bps(link) / usable_bps(other)
            # The faster of two links that share a flow is the outer, and so has all the flows of the slower.
            if ratio <= 1 / NEAR:
                del self.links[other.flows]
            if ratio < NEAR:
                self.add(replace(other, flows=both, sure=False))
            else:
                link = replace(link, flows=both, sure=False)
        self.links[link.flows] = link
        return link.flows

    def forget(self, flow: Flow) -> None:
        del self.paths[flow]
        for members in self.around(frozenset([flow])):
            link, rest = self.links.pop(members), members - {flow}
            if len(rest) > 1 and (rest not in self.links or usable_bps(link) < usable_bps(self.links[rest])):
                self.links[rest] = replace(link, flows=rest)


def _straddles(flows: Flows, other: Flows) -> bool:
    return not (flows.isdisjoint(other) or flows <= other or flows >= other)

"""What a survey believes so far, and the loads that would fit it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from probing._joint import Reading
from probing._joint_rates import cross_noise, expected_shortfall
from probing._records import Bottleneck, Flow, Path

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

    def fill(self, flows: Flows, total_bps: float) -> dict[Flow, float]:
        """Rates of up to `total_bps` in all, on as few of the flows as will do, that overload nothing within them.

        Links around all of the flows are no limit. Where there is a choice, nothing within is loaded to the brim.
        """
        for part in (0.85, 1.0):
            spare_bps = {m: part * usable_bps(link) for m, link in self.links.items() if not flows <= m}
            rates_bps: dict[Flow, float] = {}
            left_bps = total_bps
            for flow in self.fastest_first(flows):
                crossed = [members for members in spare_bps if flow in members]
                alone_bps = part * usable_bps(self.paths[flow])
                rate_bps = min(alone_bps, left_bps, *(spare_bps[members] for members in crossed))
                if rate_bps <= 0.05 * min(alone_bps, total_bps):  # crumbs show nothing
                    continue
                rates_bps[flow] = rate_bps
                left_bps -= rate_bps
                for members in crossed:
                    spare_bps[members] -= rate_bps
                if left_bps < 0.02 * total_bps:
                    return rates_bps
        return rates_bps

    def is_idle(self, flow: Flow) -> bool:
        """Whether its path and the links around it were all found free of cross traffic."""
        records = map(self.record, [frozenset([flow]), *self.around(frozenset([flow]))])
        return all(usable_bps(record) > NEAR * (record.capacity_bps or math.inf) for record in records)

    def noise_bps(self, flows: Iterable[Flow], duration_s: float) -> float:
        """How far cross traffic on their paths moves what these flows get, when they take all that they can."""
        paths = [self.paths[flow] for flow in flows]
        rates_bps = [
            (max(path.capacity_bps or 0.0, usable_bps(path)), path.available_bps or 0.0) for path in paths
        ]
        return max(capacity * cross_noise(capacity, free, duration_s) for capacity, free in rates_bps)

    def surprise(self, flow: Flow, reading: Reading) -> float:
        """By how many standard deviations a flow fell short of what its own path would deliver."""
        path, offered_bps, duration_s = self.paths[flow], reading.offered_bps, reading.duration_s
        capacity_bps = max(path.capacity_bps or 0.0, usable_bps(path))
        available_bps = path.available_bps or 0.0
        expected = expected_shortfall(capacity_bps, available_bps, offered_bps)
        # Cross traffic moves a flow only as far as the flow keeps its link busy. The floor is timer jitter.
        busy = min(1.0, (offered_bps + capacity_bps - available_bps) / capacity_bps)
        noise = math.hypot(
            cross_noise(capacity_bps, available_bps, duration_s) * busy**2, reading.blur, 0.015
        )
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

    def units(self, flows: Iterable[Flow], rate_bps: float) -> list[Flows]:
        """Groups that are wholly behind a link of this rate or not at all: single flows, and slower links."""
        units = []
        for branch in self.branches(flows):
            whole = len(branch.flows) == 1 or branch.rate_bps < rate_bps
            units += [branch.flows] if whole else self.units(branch.flows, rate_bps)
        return units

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

"""Random trees for the cartouche's benchmark, and how far a survey from their hub agrees with them."""

import statistics
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise

from overlay.testbed import Scenario
from selection import Bottleneck

Peers = frozenset[str]

HEADER = ["Precision", "Recall", "Links that flows cannot fill", "Capacity within 10% / bound / wrong"]
#: A capacity counts as right within this part of the truth.
_TOLERANCE = 0.1


def shared_segments(scenario: Scenario) -> dict[Peers, tuple[float, float]]:
    """For each set of peers with links of its own: the capacity of those, and of the links before them."""
    hub, *peers = scenario.hosts
    crossing = defaultdict(set)
    for peer in peers:
        for edge in pairwise(scenario.route(hub, peer)):
            crossing[edge].add(peer)
    rates_bps: dict[Peers, float] = {}
    for edge, users in crossing.items():
        if len(users) > 1 and (link := scenario.link(*edge)):
            rates_bps[frozenset(users)] = min(link.sustained_bps, rates_bps.get(frozenset(users), 1e18))
    return {
        users: (rate_bps, min((rates_bps[outer] for outer in rates_bps if outer > users), default=1e18))
        for users, rate_bps in rates_bps.items()
    }


@dataclass
class Tally:
    """A link counts only with exactly the right peers behind it."""

    claimed: int = 0
    real: int = 0
    #: Whether each was found: the links that can hold flows back, and the others that narrow their paths.
    binding: list[bool] = field(default_factory=list)
    unfilled: list[bool] = field(default_factory=list)
    #: "right", "bound" or "wrong", for each real link that was found.
    capacities: list[str] = field(default_factory=list)

    @property
    def precision(self) -> float:
        return self.real / self.claimed if self.claimed else 1.0

    @property
    def recall(self) -> float:
        return statistics.mean(self.binding or [1.0])

    def add(self, links: Iterable[Bottleneck], scenario: Scenario) -> None:
        hub, *peers = scenario.hosts
        found = {_targets(link): link for link in links if len(link.flows) > 1}
        segments = shared_segments(scenario)
        binding = set(map(_targets, scenario.truth((hub, peer) for peer in peers).bottlenecks))
        self.claimed += len(found)
        for users, (rate_bps, before_bps) in segments.items():
            if users in binding:
                self.binding.append(users in found)
            elif rate_bps < before_bps:
                self.unfilled.append(users in found)
            if link := found.get(users):
                self.real += 1
                ratio = (link.capacity_bps or 0.0) / rate_bps
                if ratio > 1 + _TOLERANCE or (ratio < 1 - _TOLERANCE and not link.lower_bound):
                    self.capacities.append("wrong")
                else:
                    self.capacities.append("bound" if link.lower_bound else "right")

    def cells(self) -> list[str]:
        return [
            f"{self.precision:.1%} of {self.claimed}",
            f"{self.recall:.1%} of {len(self.binding)}",
            f"{sum(self.unfilled)} of {len(self.unfilled)}",
            " / ".join(str(self.capacities.count(kind)) for kind in ("right", "bound", "wrong")),
        ]


def _targets(link: Bottleneck) -> Peers:
    return frozenset(target for _, target in link.flows)

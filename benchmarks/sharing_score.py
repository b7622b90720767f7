"""How far a surveyed topology agrees with the true one."""

import math
import statistics
from dataclasses import dataclass, field

from overlay.testbed import Scenario
from selection import Bottleneck, Topology

HEADER = ["Links with exactly the right flows", "Precision", "Recall", "Capacity error", "Available error"]


def true_topology(scenario: Scenario, direction: str) -> Topology:
    hub, *peers = scenario.hosts
    flows = [(peer, hub) if direction == "down" else (hub, peer) for peer in peers]
    return scenario.truth(flows, rename={hub: "self"})


@dataclass
class Score:
    """Counts of claims that "these two flows share this link", one for every pair behind every link.

    Found and true links are matched one to one, so a link that everybody shares earns nothing for the links
    nested within it, and a link with no match has all of its pairs wrong.
    """

    right: int = 0
    claimed: int = 0
    true: int = 0
    links: int = 0
    exact_links: int = 0
    #: For each true link. One that was not found counts as 100% wrong.
    capacity_errors: list[float] = field(default_factory=list)
    available_errors: list[float] = field(default_factory=list)

    @property
    def precision(self) -> float:
        return self.right / self.claimed if self.claimed else 1.0

    @property
    def recall(self) -> float:
        return self.right / self.true if self.true else 1.0

    def cells(self) -> list[str]:
        """The columns of `HEADER`. Errors are medians."""
        errors = [statistics.median(each or [0.0]) for each in (self.capacity_errors, self.available_errors)]
        return [
            f"{self.exact_links} of {self.links}",
            *(f"{x:.1%}" for x in (self.precision, self.recall, *errors)),
        ]

    def add(self, found: Topology, truth: Topology) -> None:
        self.claimed += sum(_pairs(len(link.flows)) for link in found.bottlenecks)
        matches = _match(found, truth)
        for link in truth.bottlenecks:
            match = matches.get(link)
            self.true += _pairs(len(link.flows))
            self.links += 1
            if match is not None:
                self.right += _pairs(len(link.flows & match.flows))
                self.exact_links += match.flows == link.flows
            self.capacity_errors.append(_error(match.capacity_bps if match else None, link.capacity_bps))
            self.available_errors.append(_error(match.available_bps if match else None, link.available_bps))


def _match(found: Topology, truth: Topology) -> dict[Bottleneck, Bottleneck]:
    """Pair off true and found links, those with the most alike sets of flows first."""
    options = [(t, f) for t in truth.bottlenecks for f in found.bottlenecks if len(t.flows & f.flows) > 1]
    options.sort(key=lambda pair: -len(pair[0].flows & pair[1].flows) / len(pair[0].flows | pair[1].flows))
    matches: dict[Bottleneck, Bottleneck] = {}
    for true_link, found_link in options:
        if true_link not in matches and found_link not in matches.values():
            matches[true_link] = found_link
    return matches


def _pairs(count: int) -> int:
    return math.comb(count, 2)


def _error(found_bps: float | None, true_bps: float | None) -> float:
    return abs(found_bps / true_bps - 1) if found_bps and true_bps else 1.0

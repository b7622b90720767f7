"""Max-min fair sharing: the one rule by which every rate is predicted.

Flows that share a link get equal parts of it, except that none gets more than its own path allows, and what such a flow
leaves goes to the others. The choosers ask this of thousands of sets of flows, so `Limits` first turns a topology into
lists of numbers.

Invariant: no flow is given more than its rate alone, and no link more than its `total_bps`.
"""

import heapq
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

from probing._internal import Bottleneck, By, Flow, Path, check_by

#: Rates within this part of each other are equal. It is far above rounding error, and far below what is measured.
SAME = 1e-9


@dataclass(frozen=True)
class Limits:
    """Some flows of a topology, as plain numbers. Flows and links are known by their index."""

    flows: list[Flow]
    alone_bps: list[float]  # by flow: its rate with no other flow running
    crossed: list[list[int]]  # by flow: the links that it crosses
    links: list[Bottleneck]
    link_bps: list[float]  # by link: what it gives one flow
    competitors: list[float]  # by link: other people's TCP flows that give way there, or 0

    @classmethod
    def of(
        cls, paths: Mapping[Flow, Path], bottlenecks: Iterable[Bottleneck], flows: Iterable[Flow], by: By
    ) -> "Limits":
        """Flows with no known rate, of their own or on a link that they cross, are left out."""
        check_by(by)
        wanted = {flow: number for number, flow in enumerate(dict.fromkeys(flows))}
        rates = [path.rate_bps(by) if (path := paths.get(flow)) else None for flow in wanted]
        alone = [math.inf if rate is None else rate for rate in rates]
        crossed: list[list[int]] = [[] for _ in wanted]
        links: list[Bottleneck] = []
        link_bps: list[float] = []
        for link in bottlenecks:
            rate = link.rate_bps(by)
            members = [number for number in map(wanted.get, link.flows) if number is not None]
            if rate is None or not members:
                continue
            if link.lower_bound:  # a link is at least as fast as any path through it
                rate = max([rate, *(paths[flow].rate_bps(by) or 0.0 for flow in link.flows if flow in paths)])
            index = len(links)
            for number in members:
                crossed[number].append(index)
                if rate < alone[number]:
                    alone[number] = rate
            links.append(link)
            link_bps.append(rate)
        known = [rate < math.inf for rate in alone]
        return cls(
            list(compress(wanted, known)),
            list(compress(alone, known)),
            list(compress(crossed, known)),
            links,
            link_bps,
            [_competing_flows(link) if by == "throughput" else 0.0 for link in links],
        )

    def total_bps(self, link: int, count: int) -> float:
        """What a link gives `count` flows together. Among TCP flows that give way, each wins an equal part."""
        rate_bps, others = self.link_bps[link], self.competitors[link]
        return rate_bps * count * (1 + others) / (count + others) if others else rate_bps

    def full_links(self, rates_bps: Mapping[int, float]) -> list[int]:
        """The links that flows at these rates fill."""
        loads_bps: dict[int, list[float]] = {}
        for flow, rate_bps in rates_bps.items():
            for link in self.crossed[flow]:
                loads_bps.setdefault(link, []).append(rate_bps)
        return [
            link
            for link, load in loads_bps.items()
            if sum(load) >= self.total_bps(link, len(load)) * (1 - SAME)
        ]

    def share(self, running: Sequence[int], feeds: Sequence[Sequence[int]] | None = None) -> list[float]:
        """The rate of each of the `running` flows, by progressive filling (Bertsekas and Gallager).

        All rates rise together, and a flow stops rising when its path or one of its links is full.
        `feeds[i]` lists the places in `running` of flows that relay what flow `running[i]` brings.
        They stop with it, and what they leave of a link is free for the others.
        """
        members = self._members(running)
        rising = {link: len(places) for link, places in members.items()}
        left_bps = {link: self.total_bps(link, count) for link, count in rising.items()}
        # Events are (rate, link), or (rate, ~place) for a flow's own path.
        events = [(self.alone_bps[flow], ~place) for place, flow in enumerate(running)]
        events += [(left_bps[link] / count, link) for link, count in rising.items() if count > 1]
        heapq.heapify(events)
        rates = [-1.0] * len(running)
        while events:
            level, what = heapq.heappop(events)
            if what < 0:
                stopped = [~what]
            elif not rising[what]:
                continue
            elif (later := left_bps[what] / rising[what]) > level:  # some of its flows have stopped lower
                heapq.heappush(events, (later, what))
                continue
            else:
                stopped = members[what]
            for place in stopped:  # grows as we go
                if rates[place] < 0:
                    rates[place] = level
                    for link in self.crossed[running[place]]:
                        rising[link] -= 1
                        left_bps[link] -= level
                    if feeds:
                        stopped += feeds[place]
        return rates

    def _members(self, running: Sequence[int]) -> dict[int, list[int]]:
        """For each link in use, the places in `running` of the flows that cross it."""
        members: dict[int, list[int]] = {}
        for place, flow in enumerate(running):
            for link in self.crossed[flow]:
                members.setdefault(link, []).append(place)
        return members


def _competing_flows(link: Bottleneck) -> float:
    """The number of flows among which one more gets the link's `throughput_bps`."""
    won_bps, capacity_bps = link.throughput_bps, link.capacity_bps
    if not won_bps or not capacity_bps or won_bps <= (link.available_bps or 0.0):
        return 0.0
    return max(capacity_bps / won_bps - 1, 0.0)

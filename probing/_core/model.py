"""The one structure that holds paths and shared links, and the arithmetic of loads that would fit it.

The fit writes a `Model`, and questions read it to plan their next loads. To test one link, a load has to fill that link
and nothing behind it, so `branches` splits flows by the links that they cross, and `fill` spreads a rate over them.

Invariant: there is at most one path for a flow, and one link for a set of flows.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from probing._core.rounds import Round, renamed
from probing._records import Bottleneck, Flow, Path
from probing._records import Flows as Flows
from probing._records import straddles as straddles

Rates = Mapping[Flow, float]

#: Even a full link must be loaded with something, or nothing is learnt of it: this part of its capacity, and this
#: rate, at which the longest load still holds a dozen of the smallest packets.
_LEAST_PART, LEAST_BPS = 0.15, 20_000.0
#: Cross traffic seldom leaves less than this part of what a burst reached.
_BOUND_PART = 0.5
#: Twice the error of an available bandwidth: these parts of the rate itself, and of the cross traffic.
_TIMING_ERROR, _CROSS_ERROR = 0.015, 0.12
#: However busy a link is, a load must come this near its rate to find anything behind it.
_LEAST_ROOM = 0.8
#: Where there is a choice of flows, none is loaded beyond this part of its rate. An error in that rate could otherwise
#: fill the flow's own path, which would pass for the link under test.
_COMFORTABLE = 0.85
#: A flow that could add less than this part of its own rate shows nothing.
_CRUMB = 0.05


def load_bps(record: Path | Bottleneck) -> float:
    """The rate at which to load it. Never 0."""
    if isinstance(record, Path) and record.available_bps is None and record.capacity_bps is None:
        return max(record.share_bps or _BOUND_PART * (record.available_high_bps or 0.0), LEAST_BPS)
    if record.available_bps is None:
        return max(record.capacity_bps or 0.0, LEAST_BPS)
    return max(record.available_bps, _LEAST_PART * (record.capacity_bps or 0.0), LEAST_BPS)


def capacity_bps(record: Path | Bottleneck) -> float:
    """Its capacity, or the least that this can be."""
    return max(record.capacity_bps or 0.0, load_bps(record))


def room_bps(record: Path | Bottleneck) -> float:
    """What may be sent across it with no queue growing, though its available bandwidth is a little off."""
    free_bps = load_bps(record)
    error_bps = _TIMING_ERROR * free_bps + _CROSS_ERROR * (capacity_bps(record) - free_bps)
    return max(free_bps - error_bps, _LEAST_ROOM * free_bps)


@dataclass(frozen=True)
class Branch:
    """One flow, or all the flows behind a link, as the next link towards the hub sees them."""

    flows: Flows
    rate_bps: float


class Model:
    """Paths by flow, and links by their flows. A `selection.Topology` is one of these with its queries.

    The routes from one host, or to one, form a tree, so there the links nest: two are disjoint, or one holds
    the other. The fit keeps that so, and `branches` and the loads rely on it. Links of flows with no end in
    common need not nest, and are put in `links` as they are.
    """

    def __init__(self, paths: Iterable[Path] = (), links: Iterable[Bottleneck] = ()) -> None:
        self.paths = {path.flow: path for path in paths}
        self.links = {link.flows: link for link in links}
        #: The evidence behind the records, the oldest first.
        self.rounds: list[Round] = []

    @property
    def flows(self) -> tuple[Flow, ...]:
        """Every flow that has a path or crosses a link."""
        pathless = {flow for flows in self.links for flow in flows if flow not in self.paths}
        return (*self.paths, *sorted(pathless))

    def records(self) -> Iterator[Path | Bottleneck]:
        yield from self.paths.values()
        yield from self.links.values()

    def record(self, flows: Flows) -> Path | Bottleneck:
        """The link of these flows, or the path of this one."""
        return self.paths[min(flows)] if len(flows) == 1 else self.links[flows]

    def put(self, record: Path | Bottleneck) -> None:
        if isinstance(record, Path):
            self.paths[record.flow] = record
        else:
            self.links[record.flows] = record

    def forget(self, flows: Iterable[Flow]) -> None:
        """Drop these paths, and their place in each link. Of two links that become one, the tighter stays."""
        gone = set(flows)
        for flow in gone:
            self.paths.pop(flow, None)
        for members in [members for members in self.links if not gone.isdisjoint(members)]:
            link, rest = self.links.pop(members), members - gone
            if len(rest) > 1 or not rest <= self.paths.keys():  # a lone flow's path says the same
                twin = self.links.get(rest)
                if twin is None or _rate_or_inf(link) < _rate_or_inf(twin):
                    self.put(replace(link, flows=rest))
        self.rounds = renamed(self.rounds, dict.fromkeys(gone))

    def overrule(self, flows: Flows) -> None:
        """Drop the rounds of these flows, whose records somebody has set by hand."""
        self.rounds = [each for each in self.rounds if flows.isdisjoint(each.subjects)]

    # The tree

    def around(self, flows: Iterable[Flow]) -> list[Flows]:
        """The links that hold all of these flows, the innermost first."""
        inside = frozenset(flows)
        return sorted((members for members in self.links if inside <= members), key=len)

    def nests(self, flows: Flows) -> bool:
        return not any(straddles(flows, other) for other in self.links)

    def branches(self, flows: Iterable[Flow]) -> list[Branch]:
        """Split flows into the largest links that lie strictly within them, and the flows left over."""
        whole = frozenset(flows)
        left = set(whole)
        branches = []
        for members in sorted(self.links, key=len, reverse=True):
            if members <= left and members != whole:
                left -= members
                branches.append(Branch(members, load_bps(self.links[members])))
        branches += [Branch(frozenset([flow]), load_bps(self.paths[flow])) for flow in left]
        return sorted(branches, key=lambda branch: (-branch.rate_bps, min(branch.flows)))

    def demand_bps(self, flows: Flows) -> float:
        """The most that the flows of a link could offer it."""
        return sum(
            min(b.rate_bps, self.demand_bps(b.flows)) if b.flows != flows else b.rate_bps
            for b in self.branches(flows)
        )

    # Loads

    def fastest_first(self, flows: Iterable[Flow]) -> list[Flow]:
        return sorted(flows, key=lambda flow: (-load_bps(self.paths[flow]), flow))

    def fill(self, flows: Flows, total_bps: float, within: Flows | None = None) -> dict[Flow, float]:
        """Rates of up to `total_bps` in all, on as few of the flows as will do, that overload nothing within them.

        Links around all of the flows, or around all that they are `within`, are no limit.
        """
        inner = [
            members
            for members in self.links
            if not (within or flows) <= members and not flows.isdisjoint(members)
        ]
        for part in (_COMFORTABLE, 1.0):
            spare_bps = {members: part * load_bps(self.links[members]) for members in inner}
            rates_bps: dict[Flow, float] = {}
            left_bps = total_bps
            for flow in self.fastest_first(flows):
                crossed = [members for members in inner if flow in members]
                alone_bps = part * load_bps(self.paths[flow])
                rate_bps = min(alone_bps, left_bps, *(spare_bps[members] for members in crossed))
                if rate_bps <= _CRUMB * min(alone_bps, total_bps):
                    continue
                rates_bps[flow] = rate_bps
                left_bps -= rate_bps
                for members in crossed:
                    spare_bps[members] -= rate_bps
                if left_bps < _TIMING_ERROR * total_bps:
                    return rates_bps
        return rates_bps


def _rate_or_inf(link: Bottleneck) -> float:
    rate_bps = link.rate_bps("available")
    return math.inf if rate_bps is None else rate_bps

"""The most that any way of relaying can give every receiver, and the rate on each edge that gives it.

By Edmonds' branching theorem (1973), edges with given rates hold trees that together carry R to everybody exactly
if the maximum flow from the source to each receiver is at least R. So the best R is a linear programme: the
topology's links bound sums of edges from above, and every cut bounds a sum from below. There are too many cuts to
write down, so those that a solution violates are added until none is.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

from _tightlink.errors import UsageError
from probing._internal import SELF, By, Flow
from selection._sharing import Limits
from selection._topology import Topology

#: Shares of the rate below this are the solver's rounding.
_NEGLIGIBLE = 1e-6
#: Flows are found in whole units of this share of the largest rate, since floats can keep them from ending.
_UNIT = 1e-9

#: What each parent can still carry to each child.
_Graph = defaultdict[str, dict[str, float]]


@dataclass(frozen=True)
class DistributionPlan:
    #: No way of sending and relaying gives every reached receiver more. IP-layer bits.
    upper_bound_bps: float
    #: What each (parent, child) carries at that rate. Each receiver's add up to the bound.
    rates_bps: Mapping[Flow, float]
    #: Receivers left out, because no known path leads to them.
    unreached: list[str]

    def to_dict(self) -> dict[str, Any]:
        return {
            "upper_bound_bps": self.upper_bound_bps,
            "rates_bps": [[*flow, rate_bps] for flow, rate_bps in self.rates_bps.items()],
            "unreached": list(self.unreached),
        }


def plan_distribution(
    topology: Topology,
    *,
    source: str = SELF,
    by: By = "throughput",
    among: Iterable[str] | None = None,
    leaves: Collection[str] = (),
) -> DistributionPlan:
    """The highest rate at which every receiver can get a file that is split over any number of trees.

    `pick_tree` gives the best single tree, in which the leaves' uplinks do nothing. The arguments are as there.
    Of the plans that reach the bound, this one loads the links least, so a piece crosses a thin link once.

    >>> from selection import Bottleneck, Path
    >>> flows = [("self", "a"), ("self", "b"), ("a", "b"), ("b", "a")]
    >>> uplink = Bottleneck(frozenset(flows[:2]), 20e6)
    >>> topology = Topology([Path(*flow, 20e6 if flow[0] == "self" else 5e6) for flow in flows], [uplink])
    >>> round(plan_distribution(topology).upper_bound_bps)
    15000000
    """
    if isinstance(among, str):
        raise UsageError("among must be a list of names, not one name")
    if among is None:
        among = [host for host in chain.from_iterable(topology.flows) if host not in topology.failures]
    receivers = [name for name in dict.fromkeys(among) if name != source]
    children = set(receivers)
    parents = children - set(leaves) | {source}
    limits = topology._limits((f for f in topology.flows if f[0] in parents and f[1] in children), by)
    reached = _search(_graph(zip(limits.flows, limits.alone_bps, strict=True)), source).keys() - {source}
    unreached = [name for name in receivers if name not in reached]
    if not reached:
        return DistributionPlan(0.0, {}, unreached)
    bound_bps, rates_bps = _solve(limits, source, [name for name in receivers if name in reached])
    return DistributionPlan(bound_bps, rates_bps, unreached)


def _solve(limits: Limits, source: str, receivers: list[str]) -> tuple[float, dict[Flow, float]]:
    """The bound, and the rate of each edge that carries any of it."""
    programme = _Programme(limits, source, receivers)
    best = programme.highest_bound()
    shares, scale_bps = programme.lightest_shares(best), programme.scale_bps
    rates_bps = {flow: shares[n] * scale_bps for n, flow in enumerate(limits.flows)}
    return best * scale_bps, {f: bps for f, bps in rates_bps.items() if bps > _NEGLIGIBLE * best * scale_bps}


class _Programme:
    """The linear programme. Column n is flow n's rate and the last is the bound, all as shares of `scale_bps`."""

    def __init__(self, limits: Limits, source: str, receivers: list[str]) -> None:
        import highspy

        self.scale_bps = max(limits.alone_bps)
        self._limits = limits
        self._source = source
        self._receivers = receivers
        self._bound_column = len(limits.flows)
        #: The cuts that have a row, each as the receivers on its far side.
        self._cuts: set[frozenset[str]] = set()
        self._solver = highspy.Highs()  # type: ignore[no-untyped-call]
        self._solver.setOptionValue("output_flag", False)
        self._add_columns()
        for link, link_bps in enumerate(limits.link_bps):
            crossing = [n for n, links in enumerate(limits.crossed) if link in links]
            self._solver.addRow(
                0.0, link_bps / self.scale_bps, len(crossing), crossing, [1.0] * len(crossing)
            )
        for name in receivers:
            self._require_inflow({name}, most_excess=0.0)

    def highest_bound(self) -> float:
        self._solver.changeColCost(self._bound_column, -1.0)
        return self._optimum()[self._bound_column]

    def lightest_shares(self, bound: float) -> list[float]:
        """Of the solutions that reach `bound`, the one that uses least of the links, each counted by its rate."""
        limits, scale_bps = self._limits, self.scale_bps
        self._solver.changeColBounds(self._bound_column, bound * (1 - _UNIT), bound)
        for n, links in enumerate(limits.crossed):
            self._solver.changeColCost(n, sum(scale_bps / (limits.link_bps[i] or scale_bps) for i in links))
        return self._optimum()

    def _add_columns(self) -> None:
        hosts = {self._source, *self._receivers}
        for flow, alone_bps in zip(self._limits.flows, self._limits.alone_bps, strict=True):
            self._solver.addVar(0.0, alone_bps / self.scale_bps if hosts.issuperset(flow) else 0.0)
        self._solver.addVar(0.0, math.inf)

    def _require_inflow(self, side: Collection[str], *, most_excess: float) -> None:
        """The edges into `side` must together carry the bound, and at most this much more."""
        into = [
            n for n, (parent, child) in enumerate(self._limits.flows) if child in side and parent not in side
        ]
        weights = [1.0] * len(into) + [-1.0]
        self._solver.addRow(0.0, most_excess, len(weights), [*into, self._bound_column], weights)

    def _optimum(self) -> list[float]:
        """Solve, add a row for each cut that the solution violates, and repeat until there is no new one."""
        while True:
            self._solver.run()
            shares: list[float] = self._solver.getSolution().col_value
            by_flow = dict(zip(self._limits.flows, shares, strict=False))
            new = _thin_cuts(by_flow, shares[self._bound_column], self._source, self._receivers) - self._cuts
            if not new:
                return shares
            self._cuts |= new
            for side in new:
                self._require_inflow(side, most_excess=math.inf)


def _thin_cuts(
    shares: Mapping[Flow, float], bound: float, source: str, receivers: list[str]
) -> set[frozenset[str]]:
    """Sets of receivers into which less than `bound` flows."""
    units = [(flow, round(share / _UNIT)) for flow, share in shares.items()]
    needed = bound * (1 - _NEGLIGIBLE) / _UNIT
    sides = (_cut_below(_graph(units), source, name, needed) for name in receivers)
    return {frozenset(receivers) - near for near in sides if near}


def _cut_below(room: _Graph, source: str, target: str, needed: float) -> set[str]:
    """The source's side of a cut of less than `needed`, or nothing if there is none (Edmonds and Karp, 1972).

    networkx has this too, but takes longer to import than `send` takes to plan and shake hands.
    """
    while needed > 0:
        before = _search(room, source)
        if target not in before:
            return set(before)
        route, host = [], target
        while host != source:
            route.append((before[host], host))
            host = before[host]
        added = min(room[u][v] for u, v in route)
        for u, v in route:
            room[u][v] -= added
            room[v][u] = room[v].get(u, 0) + added
        needed -= added
    return set()


def _graph(edges: Iterable[tuple[Flow, float]]) -> _Graph:
    graph: _Graph = defaultdict(dict)
    for (parent, child), room in edges:
        if room > 0:
            graph[parent][child] = room
    return graph


def _search(room: _Graph, source: str) -> dict[str, str]:
    """The hosts that edges with room lead to, each with the host before it on a shortest route."""
    before, queue = {source: source}, [source]
    for host in queue:  # grows as we go
        for other, left in room[host].items():
            if left > 0 and other not in before:
                before[other] = host
                queue.append(other)
    return before

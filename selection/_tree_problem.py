"""The choice of a distribution tree, in a form that is quick to search.

A search tries thousands of trees, so hosts, edges and links are numbers here. `Problem` gives the rates that any tree
would deliver, and grows a tree greedily for rates that are asked of it.
"""

import heapq
import math
from collections.abc import Mapping, Sequence

from selection._sharing import Limits

#: Far above rounding error and far below any measured difference.
SLACK = 1e-9


class Problem:
    """Hosts and edges by number. Host 0 is the source, and a tree is a list of edges, parents first."""

    def __init__(self, limits: Limits, hosts: Mapping[str, int], max_children: int) -> None:
        self.limits = limits
        self.max_children = max_children
        self.parent = [hosts[source] for source, _ in limits.flows]
        self.child = [hosts[target] for _, target in limits.flows]
        self.leaving: list[list[int]] = [[] for _ in hosts]
        #: By host: its edge from each possible parent.
        self.entering: list[dict[int, int]] = [{} for _ in hosts]
        for edge, (parent, child) in enumerate(zip(self.parent, self.child, strict=True)):
            self.leaving[parent].append(edge)
            self.entering[child][parent] = edge
        #: By host: the most that any tree could bring it; -1 if no path leads there.
        self.ceiling_bps = self._widest_paths()
        self.receivers = [host for host in range(1, len(hosts)) if self.ceiling_bps[host] >= 0]
        #: Steps of about a microsecond. A search that counts them needs no clock, and is repeatable.
        self.work = 0

    def _widest_paths(self) -> list[float]:
        widest = [-1.0] * len(self.leaving)
        pending = [(-math.inf, 0)]
        offered = list(widest)
        while pending:
            negated, host = heapq.heappop(pending)
            if widest[host] < 0:
                widest[host] = -negated
                for edge in self.leaving[host]:
                    rate = min(widest[host], self.limits.alone_bps[edge])
                    if rate > offered[self.child[edge]]:
                        offered[self.child[edge]] = rate
                        heapq.heappush(pending, (-rate, self.child[edge]))
        return widest

    def rates(self, tree: Sequence[int]) -> list[float]:
        self.work += 5 * len(tree)
        below: list[list[int]] = [[] for _ in self.leaving]
        for place, edge in enumerate(tree):
            below[self.parent[edge]].append(place)
        return self.limits.share(tree, [below[self.child[edge]] for edge in tree])

    def depths(self, tree: Sequence[int]) -> dict[int, int]:
        depth = {0: 0}
        for edge in tree:
            depth[self.child[edge]] = depth[self.parent[edge]] + 1
        return depth

    def from_parents(self, parents: Mapping[int, int]) -> list[int] | None:
        """The tree with this parent for each child. None if it has a loop or too many children somewhere."""
        self.work += len(parents)
        children: dict[int, list[int]] = {}
        for child, parent in parents.items():
            children.setdefault(parent, []).append(child)
        order = [0]
        for host in order:
            below = children.get(host, ())
            if len(below) > self.max_children:
                return None
            order += below
        if len(order) <= len(parents):
            return None
        return [self.entering[host][parents[host]] for host in order[1:]]

    def grow(self, order: Sequence[int], wanted_bps: Mapping[int, float], depth_cost: float) -> list[int]:
        """Hang the hosts, as far as possible in this order, wherever they can get the rate that they want.

        Each takes the edge that uses the least of what is left on its links, as in online routing, with
        `depth_cost` added for each level. Hosts that fit nowhere are left out.
        """
        growth = _Growth(self, order, wanted_bps, depth_cost)
        while (edge := growth.next_edge()) is not None:
            growth.add(edge)
        return growth.tree


class _Growth:
    """A tree while `Problem.grow` builds it, with what is left of each link and of each host's fan-out."""

    def __init__(
        self, problem: Problem, order: Sequence[int], wanted_bps: Mapping[int, float], depth_cost: float
    ) -> None:
        self._problem, self._wanted_bps, self._depth_cost = problem, wanted_bps, depth_cost
        self.tree: list[int] = []
        self._left_bps = list(problem.limits.link_bps)
        self._depth = {0: 0}
        #: How many more children each host may have. One that may have none is left out.
        self._room = {0: problem.max_children}
        self._placed = [0]
        #: For each host that is waiting, how many of the placed hosts it has tried as its parent.
        self._tried = dict.fromkeys(order, 0)

    def next_edge(self) -> int | None:
        """The cheapest edge to the first waiting host that fits anywhere."""
        for host, tried in self._tried.items():
            # Links only fill up, so a parent that did not fit once never will.
            parents, self._tried[host] = self._placed[tried:], len(self._placed)
            self._problem.work += 1 + len(parents) // 2
            if (edge := self._cheapest_edge(host, parents)) is not None:
                return edge
        return None

    def add(self, edge: int) -> None:
        problem = self._problem
        parent, host = problem.parent[edge], problem.child[edge]
        for link in problem.limits.crossed[edge]:
            self._left_bps[link] = max(0.0, self._left_bps[link] - self._wanted_bps[host])
        self._room[parent] -= 1
        if not self._room[parent]:
            del self._room[parent]
        del self._tried[host]
        self._depth[host], self._room[host] = self._depth[parent] + 1, problem.max_children
        self._placed.append(host)
        self.tree.append(edge)

    def _cheapest_edge(self, host: int, parents: list[int]) -> int | None:
        limits, entering, left_bps = self._problem.limits, self._problem.entering[host], self._left_bps
        need_bps = self._wanted_bps[host] * (1 - SLACK)
        best, best_cost = None, math.inf
        for parent in parents:
            edge = entering.get(parent)
            if edge is None or parent not in self._room or limits.alone_bps[edge] < need_bps:
                continue
            if parent and self._wanted_bps[parent] < need_bps:
                continue
            cost = self._depth_cost * self._depth[parent]
            for link in limits.crossed[edge]:
                if left_bps[link] < need_bps:
                    break
                cost += need_bps / (left_bps[link] or 1.0)
            else:
                if cost < best_cost:
                    best, best_cost = edge, cost
        return best

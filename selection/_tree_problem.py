"""A distribution tree as numbers: what any tree is worth, and how to grow one for given rates."""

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
        alone_bps, crossed = self.limits.alone_bps, self.limits.crossed
        left_bps = list(self.limits.link_bps)
        depth = {0: 0}
        room = {0: self.max_children}  # only hosts that have some
        tried: dict[int, int] = dict.fromkeys(order, 0)  # by waiting host: how many of `placed` it has tried
        placed = [0]
        tree: list[int] = []

        def cheapest_edge(host: int) -> int | None:
            need_bps = wanted_bps[host] * (1 - SLACK)
            best, best_cost = None, math.inf
            entering = self.entering[host]
            # Links only fill up, so a parent that did not fit once never will.
            parents, tried[host] = placed[tried[host] :], len(placed)
            self.work += 1 + len(parents) // 2
            for parent in parents:
                edge = entering.get(parent)
                if edge is None or parent not in room or alone_bps[edge] < need_bps:
                    continue
                if parent and wanted_bps[parent] < need_bps:
                    continue
                cost = depth_cost * depth[parent]
                for link in crossed[edge]:
                    if left_bps[link] < need_bps:
                        break
                    cost += need_bps / (left_bps[link] or 1.0)
                else:
                    if cost < best_cost:
                        best, best_cost = edge, cost
            return best

        while found := next(((h, e) for h in tried if (e := cheapest_edge(h)) is not None), None):
            host, edge = found
            parent = self.parent[edge]
            for link in crossed[edge]:
                left_bps[link] = max(0.0, left_bps[link] - wanted_bps[host])
            room[parent] -= 1
            if not room[parent]:
                del room[parent]
            del tried[host]
            depth[host], room[host] = depth[parent] + 1, self.max_children
            placed.append(host)
            tree.append(edge)
        return tree

"""Looks for the links that the model lacks, by loads that the model says must fit."""

import math
from collections import Counter
from collections.abc import Callable
from itertools import combinations

from overlay._survey.links import LinkFinder
from overlay._survey.model import FILL, NEAR, Branch, Model, usable_bps
from overlay._survey.prober import Prober, duration_s
from selection import Bottleneck, Flow

#: Packets of the fastest branch in a round. A link that it shares carries at least as many.
_PACKETS = 130
_BYTES_PER_PEER = 1_500_000


class Search:
    def __init__(
        self,
        prober: Prober,
        model: Model,
        *,
        unplaced: set[Flow],
        changed: set[Flow],
        stale: Callable[[Bottleneck], bool],
    ) -> None:
        self._prober = prober
        self._model = model
        self._finder = LinkFinder(prober, model)
        self._new = unplaced | changed
        self._unplaced = unplaced
        self._stale = stale
        self._budget_bytes = _BYTES_PER_PEER * max(len(self._new), 2)
        self._visited: set[frozenset[Flow]] = set()
        self._met: Counter[frozenset[frozenset[Flow]]] = Counter()
        self._rounds: Counter[frozenset[Flow]] = Counter()

    async def run(self) -> None:
        """Search the top, then within each link, a round at a time so that all of them share the budget."""
        await self._revisit(frozenset(self._model.paths))
        self._unplaced = set()
        busy = True
        while busy:
            busy = False
            everything = frozenset(self._model.paths)
            for node in dict.fromkeys([everything, *sorted(self._model.links, key=len, reverse=True)]):
                if node == everything or node in self._model.links:
                    busy |= await self._step(node)

    async def _revisit(self, node: frozenset[Flow]) -> None:
        """Walk down the known links, refreshing the stale ones and sorting the new flows into them."""
        model = self._model
        inner = [node] if node in model.links and node not in self._visited else []
        waiting = self._unplaced & node
        for members in inner or [b.flows for b in model.branches(node) if len(b.flows) > 1]:
            link = model.links.get(members)
            if link is None:
                continue
            rate_bps = usable_bps(link)
            candidates = [f for f in waiting - members if NEAR * usable_bps(model.paths[f]) < 1.2 * rate_bps]
            if members not in self._visited and (candidates or self._stale(link)):
                found = await self._finder.revisit(link, candidates, gauge=self._stale(link))
                if found or self._stale(link):
                    model.remove(members)
                if found:
                    members = model.add(found[0], fifo=found[1])
                elif self._stale(link):
                    self._new |= members
                    members |= waiting
            self._visited.add(members)
            await self._revisit(members)
            waiting -= members if members in model.links else set()

    async def _step(self, node: frozenset[Flow]) -> bool:
        model = self._model
        room_bps = FILL * usable_bps(model.links[node]) if node in model.links else math.inf
        # Nothing can bind between a link and a branch that fills it alone.
        branches = [branch for branch in model.branches(node) if branch.rate_bps < NEAR * room_bps]
        if len(branches) < 2 or self._rounds[node] >= 3 * len(node):
            return False
        if node in model.links and self._prober.meter.spent_bytes > self._budget_bytes:
            return False
        group = self._next_group(branches, room_bps, self._rounds[node])
        if not group:
            return False
        self._rounds[node] += 1
        rates_bps: dict[Flow, float] = {}
        scale = min(1.0, room_bps / sum(FILL * branch.rate_bps for branch in group))
        for branch in group:
            rates_bps |= model.fill(model.fastest_first(branch.flows), scale * FILL * branch.rate_bps)
        load_s = duration_s(max(branch.rate_bps for branch in group), _PACKETS)
        readings = await self._prober.load(rates_bps, load_s)
        suspects = self._finder.suspects(rates_bps, readings, load_s)
        if suspects and (found := await self._finder.blame(suspects, rates_bps, readings, node)):
            link, fifo = found
            model.add(link, fifo=fifo)
            self._prune()
        elif len(suspects) < 2:
            self._met.update(frozenset([a.flows, b.flows]) for a, b in combinations(group, 2))
        return True

    def _next_group(self, branches: list[Branch], room_bps: float, rounds: int) -> list[Branch]:
        """Branches that fill the room, with as many as can be that have not been loaded together."""

        def strangers(a: Branch, b: Branch) -> bool:
            fresh = not (self._new.isdisjoint(a.flows) and self._new.isdisjoint(b.flows))
            return a is not b and fresh and not self._met[frozenset([a.flows, b.flows])]

        first = max(branches, key=lambda a: sum(strangers(a, b) for b in branches))
        if not any(strangers(first, b) for b in branches):
            return []
        group, rest = [first], [branch for branch in branches if branch is not first]
        # With no known limit the load doubles from round to round, which bounds the overload.
        most = 3 << rounds if room_bps == math.inf else len(branches)
        while rest and len(group) < most and sum(branch.rate_bps for branch in group) < room_bps:
            best = max(rest, key=lambda b: sum(strangers(a, b) for a in group))
            group.append(best)
            rest.remove(best)
        return group

    def _prune(self) -> None:
        """Drop the links that cannot bind, now that more is known of what lies behind them."""
        for members in sorted(self._model.links, key=len):
            if self._model.demand_bps(members) < usable_bps(self._model.links[members]):
                self._model.remove(members)

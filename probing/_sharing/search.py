"""Looks for the links that the model lacks, by loads that the model says must fit."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace

import trio

from probing._records import Bottleneck, Flow
from probing._sharing.links import Found, LinkFinder
from probing._sharing.model import SAME_RATE, Branch, Flows, Model, load_bps, room_bps
from probing._sharing.paths import SentinelDelays
from probing._sharing.prober import MOST_SENTINELS, Prober, delivered_bps, duration_s
from probing._sharing.review import expel_strays, holds_up, settle, sharpen

#: Packets of the fastest branch in a round. A link that it shares carries at least as many.
_PACKETS = 120
#: No round starts beyond this, so that a link found by the last one can be measured within 2 MB a peer.
#: Second looks stop sooner.
_BYTES_PER_PEER, _SECOND_LOOK_BYTES_PER_PEER = 1_600_000, 1_300_000
#: A network with more binding links than this for each peer costs more: each one pays for finding the next.
_USUAL_LINKS, _BYTES_PER_LINK = 0.25, 2_500_000
_USUAL_PEERS = 12
#: About what one host can send or take in, and within the packets that a round may have.
_MOST_BPS = 2e9


class Search:
    """`run` may be called again after a host has died and been taken out of the model."""

    def __init__(
        self,
        prober: Prober,
        model: Model,
        *,
        unplaced: set[Flow],
        changed: set[Flow],
        heard: Mapping[Flow, SentinelDelays],
        stale: Callable[[Bottleneck], bool],
    ) -> None:
        self._prober = prober
        self._model = model
        self._finder = LinkFinder(prober, model)
        self._unplaced = unplaced
        self._new = unplaced | changed
        self._heard = {flow: echo.crowd for flow, echo in heard.items() if echo.crowd}
        self._stirred = {flow: echo.stirred for flow, echo in heard.items()}
        self._stale = stale
        self._peers = max(len(self._new), 3)
        # A new peer passes about log n links on the way to its place.
        self._shares = self._peers * max(1.0, math.log(max(len(model.paths), 1), _USUAL_PEERS))
        self._visited: set[Flows] = set()
        #: Links that were known before, were filled by one flow alone, or have passed a second test.
        self._trusted: set[Flows] = set()
        self._fifo: set[Flows] = set()
        self._done: set[Flows] = set()
        #: How often two branches have come through a load together.
        self._met: defaultdict[Flows, Counter[Flows]] = defaultdict(Counter)
        self._rounds: Counter[Flows] = Counter()
        self._unfinished: set[Flows] = set()
        self._excused: set[Flow] = set()
        self._passed_bps = 0.0
        self._links_before = len(model.links)

    @property
    def cut_short(self) -> bool:
        """Whether some branches were never loaded together, for want of bytes or rounds."""
        return not self._unfinished.isdisjoint(self._nodes())

    async def run(self) -> None:
        await self._descend(frozenset(self._model.paths))
        self._unplaced = set()
        await self._adopt_heard()
        await self._explore(1, _BYTES_PER_PEER * self._shares)
        spare_bytes = _SECOND_LOOK_BYTES_PER_PEER * self._shares
        await sharpen(
            self._prober, self._model, self._new, most_bps=self._passed_bps, until_bytes=spare_bytes
        )
        await self._cross_examine()
        await self._explore(2, spare_bytes)
        await self._cross_examine()
        await settle(self._model)

    async def _explore(self, looks: int, until_bytes: float) -> None:
        """A round for each node in turn, the outermost first, so that all of them share the budget."""
        self._done = set()
        while nodes := [node for node in self._nodes() if node not in self._done]:
            for node in nodes:
                await trio.lowlevel.checkpoint()
                # The outermost links matter most, so the search for them may overdraw.
                needed = looks == 1 and node not in self._model.links
                found = (looks == 1) * max(
                    0.0, len(self._model.links) - self._links_before - _USUAL_LINKS * self._peers
                )
                paid = self._prober.meter.spent_bytes < (1.5 if needed else 1) * (
                    until_bytes + found * _BYTES_PER_LINK * self._shares / self._peers
                )
                if not await self._look(node, looks, paid=paid):
                    self._done.add(node)

    async def _cross_examine(self) -> None:
        """Put new links to a second test. Where one fails, look again for what was really there."""
        model = self._model
        for last_chance in (False, True):
            refuted = False
            for members in sorted(model.links.keys() - self._trusted, key=lambda m: (len(m), min(m))):
                fifo = members in self._fifo
                members = await expel_strays(self._prober, model, members)
                if members in model.links and await holds_up(self._prober, model, members, fifo=fifo):
                    self._trusted.add(members)
                else:
                    model.links.pop(members, None)
                    refuted = True
            if last_chance or not refuted:
                return
            await self._explore(1, _BYTES_PER_PEER * self._shares)

    def _is_idle(self, flow: Flow) -> bool:
        records = [self._model.paths[flow], *map(self._model.record, self._model.around([flow]))]
        return all(load_bps(record) > SAME_RATE * (record.capacity_bps or math.inf) for record in records)

    def _nodes(self) -> list[Flows]:
        links = sorted(self._model.links, key=len, reverse=True)
        return list(dict.fromkeys([frozenset(self._model.paths), *links]))

    # What is known already

    async def _descend(self, node: Flows) -> None:
        """Walk down the known links, refreshing the stale ones and sorting the new flows into them."""
        model = self._model
        waiting = self._unplaced & node
        first_time = node in model.links and node not in self._visited
        for members in [node] if first_time else [b.flows for b in model.branches(node) if len(b.flows) > 1]:
            await trio.lowlevel.checkpoint()
            link = model.links.get(members)
            if link is None:
                continue
            candidates = self._slow_enough(waiting - members, link)
            stale = self._stale(link)
            if members not in self._visited and (candidates or stale):
                found = await self._finder.revisit(link, candidates, gauge=stale)
                if found or stale:
                    del model.links[members]
                if found:
                    members = model.add(found.link)
                if (stale and members != link.flows) or not found:
                    self._new |= link.flows
            self._visited.add(members)
            self._trusted.add(members)
            await self._descend(members)
            waiting -= members

    def _slow_enough(self, flows: set[Flow], link: Bottleneck) -> list[Flow]:
        """A flow that is clearly faster alone than a link is not behind it."""
        return sorted(flow for flow in flows if load_bps(self._model.paths[flow]) < 1.3 * load_bps(link))

    async def _adopt_heard(self) -> None:
        """Add the links that single flows filled while their paths were measured, the outermost first."""
        model = self._model
        groups: defaultdict[Flows, list[Flow]] = defaultdict(list)
        for flow, crowd in self._heard.items():
            if flow in model.paths and len(members := crowd.flows.intersection(model.paths)) > 1:
                groups[members].append(flow)
        for members, fillers in sorted(groups.items(), key=lambda g: -load_bps(model.paths[g[1][0]])):
            paths = [model.paths[flow] for flow in fillers]
            link = Bottleneck(
                members,
                sorted(path.capacity_bps or 0.0 for path in paths)[len(paths) // 2],
                sum(path.available_bps or 0.0 for path in paths) / len(paths),
                share_bps=paths[0].share_bps,
                sure=any(self._heard[flow].sure for flow in fillers),
                method="joint",
                measured_at=paths[0].measured_at,
            )
            around = model.around(frozenset(fillers[:1]))
            node = around[0] if around else frozenset(model.paths)
            if len(model.paths) <= MOST_SENTINELS + 1:
                if members not in model.links:
                    self._trusted.add(await self._add(Found(link, fifo=True)))
            elif not around or load_bps(link) < 0.85 * load_bps(model.links[node]):
                # Only some of the flows were listening.
                candidates = self._slow_enough(set(node - members), link)
                if found := await self._finder.revisit(link, candidates, gauge=True):
                    await self._add(found)
            for flow in fillers:
                model.paths[flow] = replace(model.paths[flow], available_bps=link.available_bps)
                del self._heard[flow]

    # New links

    async def _look(self, node: Flows, looks: int, *, paid: bool) -> bool:
        """Load some of the branches behind a link together. False if there is nothing more to try, or to spend."""
        model = self._model
        if looks == 1:
            self._unfinished.discard(node)
        top = node not in model.links
        if top and node != model.paths.keys():
            return False
        limit_bps = _MOST_BPS if top else room_bps(model.links[node])
        # Nothing can bind between a link and a branch that fills it alone.
        branches = [
            branch for branch in model.branches(node) if top or branch.rate_bps < SAME_RATE * limit_bps
        ]
        if len(branches) < 2:
            return False
        # With no known limit the load is at most twice what has passed, or three branches.
        wanted_bps = max(2 * self._passed_bps, sum(b.rate_bps for b in branches[:3])) if top else math.inf
        group = await self._next_group(branches, min(limit_bps, wanted_bps), looks)
        if not group:
            return False
        if not paid or self._rounds[node] >= looks * (2 * len(branches) + 4):
            if looks == 1:
                self._unfinished.add(node)
            return False
        self._rounds[node] += 1
        shares_bps, group = _fit(group, limit_bps)
        rates_bps: dict[Flow, float] = {}
        for flows, rate_bps in shares_bps.items():
            rates_bps |= model.fill(flows, rate_bps)
        load_s = duration_s(max(branch.rate_bps for branch in group), _PACKETS * looks)
        readings = await self._prober.load(rates_bps, load_s)
        suspects = self._finder.suspects(rates_bps, readings)
        if suspects and (found := await self._finder.blame(suspects, rates_bps, readings, sorted(node))):
            members = await self._add(found)
            self._done -= {node, *model.around(members)}
        elif suspects and readings[suspects[0]].shortfall > 0.15 and suspects[0] not in self._excused:
            self._excused.add(suspects[0])  # the others' links may have been hidden by it, so they go again
        else:
            self._passed_bps = max(self._passed_bps, delivered_bps(readings, rates_bps))
            clean = all(abs(readings[flow].shortfall) < 0.015 for flow in rates_bps)
            # A second look is for new combinations, or against cross traffic. A pair on idle paths needs neither.
            final = len(group) == len(branches) or (len(group) == 2 and all(map(self._is_idle, rates_bps)))
            for branch in group:
                for _ in range(2 if clean and final else 1):
                    self._met[branch.flows].update(other.flows for other in group)
        return True

    async def _next_group(self, branches: list[Branch], limit_bps: float, looks: int) -> list[Branch]:
        """Branches that fill the room, with as many pairs as can be that have not met `looks` times."""
        everyone = {branch.flows for branch in branches}
        fresh = {flows for flows in everyone if not self._new.isdisjoint(flows)}
        stirred = {flows: set().union(*(self._stirred.get(flow, ()) for flow in flows)) for flows in everyone}
        # How much each pair that is still to be tried is worth.
        worth: dict[Flows, dict[Flows, float]] = {}
        for a in branches:
            met = self._met[a.flows]
            others = (b for b in branches if b is not a and (a.flows in fresh or b.flows in fresh))
            worth[a.flows] = {b.flows: _promise(a, b, stirred) for b in others if met[b.flows] < looks}
            await trio.lowlevel.checkpoint()
        best = max(branches, key=lambda a: (max(worth[a.flows].values(), default=0), len(worth[a.flows])))
        if not worth[best.flows]:
            return []
        gain = dict.fromkeys(everyone, 0.0)
        group, rest, total_bps = [], list(branches), 0.0
        while True:
            group.append(best)
            rest.remove(best)
            total_bps += best.rate_bps
            if not rest or (total_bps >= limit_bps and len(group) > 1):
                return group
            # Among equals, the branch least often seen with the group, so that new threes and fours form.
            for flows in everyone:
                gain[flows] += worth[best.flows].get(flows, 0.0) - 0.01 * self._met[best.flows][flows]
            best = max(rest, key=lambda branch: gain[branch.flows])
            await trio.lowlevel.checkpoint()

    async def _add(self, found: Found) -> Flows:
        """Add a link. If it is at odds with the others, measure it again before believing it."""
        model, link = self._model, found.link
        if not model.nests(link.flows) or (found.fifo and not link.sure):
            rivals = set().union(*(other for other in model.links if other & link.flows))
            candidates = self._slow_enough((rivals or set(model.paths)) - link.flows, link)
            found = await self._finder.revisit(link, candidates, gauge=True) or found
        members = model.add(found.link)
        (self._fifo.add if found.fifo else self._fifo.discard)(members)
        return members


def _fit(group: list[Branch], limit_bps: float) -> tuple[dict[Flows, float], list[Branch]]:
    """Rates within the limit, and the branches among which any link would show at those rates.

    Slowing all of them alike would let two that share a link pass, so the last takes what the others leave.
    """
    scale = min(1.0, limit_bps / sum(branch.rate_bps for branch in group))
    if len(group) == 2 or scale > SAME_RATE:
        return {branch.flows: scale * branch.rate_bps for branch in group}, group
    *others, last = group
    rates_bps = {branch.flows: branch.rate_bps for branch in others}
    left_bps = limit_bps - sum(rates_bps.values())
    return rates_bps | ({last.flows: left_bps} if left_bps > 0.05 * limit_bps else {}), others


def _promise(a: Branch, b: Branch, stirred: Mapping[Flows, set[Flow]]) -> float:
    """Pairs likely to share a link go first: one stirred the other's sentinel, or they are equally fast."""
    if not (stirred[a.flows].isdisjoint(b.flows) and stirred[b.flows].isdisjoint(a.flows)):
        return 6.0
    return 3.0 if 0.9 < a.rate_bps / b.rate_bps < 1 / 0.9 else 1.0

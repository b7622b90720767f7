"""Finds a good distribution tree among n hosts without measuring all n² edges.

1. Send a burst to each peer and back, and load several paths at once to see what the source's uplink carries.
2. Find the sites, in about log₂ n waves of bursts between peers.
3. Guess the other edges from the sites, and pick the tree that looks best.
4. Load that tree at its predicted rates. Where it falls short, the fit learns of a slow path or a shared link.
5. Repeat from 3 while another tree promises clearly more.
6. Find what TCP gets on the best tree. If that disappoints, go on from 3 with more time.

Invariant: there is a tree to return whenever the time runs out, though it may not have been loaded.
"""

import functools
import math
import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import trio

from probing import Network
from probing._internal import SELF, By, Flow, Path, check_by, check_count, check_number
from probing._internal.core import WHOLE, Sample
from selection._planning.edges import Edges
from selection._planning.sites import ASSUMED, Sites
from selection._survey import FRESH_S, check_names
from selection._topology import Topology
from selection._tree import TOLERANCE, TreeChoice, pick_tree

#: The `method` of a path that has had no more than a burst, or a load that it carried with room to spare.
_BURST_ONLY = "glance"
#: This many flows load the source's uplink together. The source is given no more children than it was seen to feed,
#: so fewer would make trees deeper, and more would send more at links that are not known yet.
_UPLINK_FLOWS = 8
#: Another tree is tried only if it promises this factor over the best so far, for the slowest receiver or for the
#: mean. The first is about a probe's error. The second is larger because the slowest receiver matters most.
_WORTH_SLOWEST, _WORTH_MEAN = 1.05, 1.15
#: The default time limit. The first bursts to all peers show how slow, far and many they are; finding the
#: sites takes about four times as long, and each tree that is tried twice as long.
_BASE_S, _SWEEPS = 3.0, 14
#: After TCP has disappointed on the best tree, there is this much more time, which is enough for three more trees.
_RETRY_SWEEPS = 6
#: Guessed trees times peers is kept to about this. With many peers some guess is always wrong, and picking one tree
#: takes a second, so the search would otherwise run to its time limit.
_GUESSED_EDGES = 400
#: After these parts of the time, no more sites are sought and no more untried edges are used. The rest is kept so
#: that at least one tree gets loaded.
_SEEKING_SITES, _GUESSING = 0.5, 0.8


async def plan_tree(
    network: Network,
    peers: Iterable[str],
    *,
    source: str = SELF,
    max_children: int | None = None,
    known: Topology | None = None,
    by: By = "throughput",
    leaves: Collection[str] = (),
    max_time_s: float | None = None,
    max_age_s: float = FRESH_S,
) -> Topology:
    """Measure what it takes to choose a tree: `pick_tree` on the result gives one that was tried under load.

    What `known` says of these hosts is reused unless it is older than `max_age_s`; `known` is not changed.
    `leaves` get no children. Peers that cannot be probed go to the result's `failures`. After `max_time_s`
    no further step begins, and the result gives the best tree so far, perhaps untried. One path to each
    peer is probed in any case.
    """
    names = check_names(peers, source)
    check_count("max_children", max_children)
    check_by(by)
    if max_time_s is not None:
        max_time_s = check_number("max_time_s", min(max_time_s, 1e18))
    oldest = time.time() - check_number("max_age_s", min(max_age_s, 1e18))
    probes = Edges(network, source, names, _fresh(known or Topology(), {source, *names}, oldest))
    topology = await _Planner(probes, max_children, by, set(leaves)).run(max_time_s)
    topology.failures = dict(probes.failures)
    return probes.inquiry.charged(topology)


def _fresh(known: Topology, hosts: set[str], oldest: float) -> Topology:
    fresh = Topology(known.paths, (link for link in known.bottlenecks if link.method != ASSUMED))
    for link in fresh.bottlenecks:
        if (link.measured_at or 0.0) <= oldest:
            fresh.remove_bottleneck(link)
    stale = [path.flow for path in known.paths if (path.measured_at or 0.0) <= oldest]
    # A path that failed is tried again: the peer may be back.
    stale += [path.flow for path in known.paths if path.rate_bps() is None and not path.available_high_bps]
    # A sender that was too busy to fill a path says little of its rate.
    stale += [path.flow for path in known.paths if path.lower_bound]
    fresh.remove_flows([*stale, *(flow for flow in fresh.flows if not hosts.issuperset(flow))])
    for path in fresh.paths:
        if path.method == _BURST_ONLY:
            fresh.add_path(replace(path, available_bps=None, available_low_bps=None))
    return fresh


@dataclass(frozen=True)
class _Trial:
    """A tree that was loaded."""

    edges: list[Flow]
    #: What each receiver gets, going by that load.
    rates_bps: list[float]
    load: Mapping[Flow, Sample]

    @property
    def held(self) -> bool:
        return all(carried.shortfall <= WHOLE for carried in self.load.values())


def _beats(rates_bps: Collection[float], others_bps: Collection[float], slowest: float, mean: float) -> bool:
    """Whether a tree reaches more receivers, or is faster by one of these factors."""
    if len(rates_bps) != len(others_bps) or not rates_bps:
        return len(rates_bps) > len(others_bps)
    if min(rates_bps) > slowest * min(others_bps):
        return True
    return min(rates_bps) >= (1 - TOLERANCE) * min(others_bps) and sum(rates_bps) > mean * sum(others_bps)


class _Planner:
    def __init__(self, probes: Edges, max_children: int | None, by: By, leaves: set[str]) -> None:
        self._probes = probes
        self._max_children = max_children
        self._by: By = by
        self._leaves = leaves
        self._until_s = math.inf
        #: Each stage sends O(n) probes this many times at most.
        self._steps = math.ceil(math.log2(len(probes.peers) + 1))

    def _in_time(self, part: float = 1.0) -> bool:
        return self._probes.inquiry.elapsed_s < part * self._until_s

    async def run(self, max_time_s: float | None) -> Topology:
        probes = self._probes
        flows = await probes.connect((probes.source, peer) for peer in probes.peers)
        connected_s = probes.inquiry.elapsed_s  # waiting for a dead peer takes no time from the others
        await probes.bound(flows)
        swept_s = probes.inquiry.elapsed_s - connected_s
        self._until_s = connected_s + _BASE_S + _SWEEPS * swept_s if max_time_s is None else max_time_s
        if len(probes.peers) > 1:
            await self._find_sites()
        best = await self._search(await self._try_known())
        # Until TCP has been tried on it, an edge counts at its available bandwidth, which TCP seldom exceeds.
        for _ in range(self._steps + 1 if self._by == "throughput" else 0):
            began_s = probes.inquiry.elapsed_s
            if best is None or (max_time_s is not None and not self._in_time()):
                break
            loads_bps = await self._rates_bps(best.edges)
            await probes.find_tcp(loads_bps, _BASE_S if max_time_s is None else self._until_s - began_s)
            rates_bps = list((await self._rates_bps(best.edges)).values())
            if not _beats(best.rates_bps, rates_bps, _WORTH_SLOWEST, _WORTH_MEAN):
                break
            if max_time_s is None:
                self._until_s = probes.inquiry.elapsed_s + _BASE_S + _RETRY_SWEEPS * swept_s
            best = await self._search(replace(best, rates_bps=rates_bps))
        if best and all(map(probes.usable, best.edges)):
            return await self._result(best.edges, best.load)
        return await self._result(await self._untried_tree(), {})

    async def _try_known(self) -> _Trial | None:
        """The best tree of edges whose loss and policers are known goes first, so another has to beat it."""
        edges = [path.flow for path in self._probes.topology.paths if path.policed is not None]
        if len(edges) < len(self._probes.peers) or not self._in_time():
            return None
        tree = await self._best_tree(_only(await self._model(guess=False), edges))
        return None if tree.unreached else await self._try(tree)

    async def _search(self, best: _Trial | None) -> _Trial | None:
        """Try the trees that promise more than the best so far."""
        probes = self._probes
        guesses = min(4 * self._steps, max(4, _GUESSED_EDGES // max(1, len(probes.peers))))
        for step in range(2 * guesses):
            if not self._in_time():
                break
            # Late on, trees are made of known edges only, so that one gets loaded.
            guess = step < guesses and self._in_time(_GUESSING)
            tree = await self._pick(guess=guess)
            if best and not all(map(probes.usable, best.edges)):
                best = None
            if best and not _beats(tree.predicted_bps.values(), best.rates_bps, _WORTH_SLOWEST, _WORTH_MEAN):
                break
            if trial := await self._try(tree):
                # A tree that held is surer than one whose rates were worked out from a shortfall.
                margin = 1 - TOLERANCE if trial.held else 1.0
                if best is None or _beats(trial.rates_bps, best.rates_bps, margin, margin):
                    best = trial
        return best

    async def _untried_tree(self) -> list[Flow]:
        """The best of known edges. If a fan-out limit leaves receivers out, edges are found for them."""
        tree = await self._pick(guess=False)
        for _ in range(self._steps):
            if not tree.unreached:
                break
            await self._probes.bound((await self._pick(guess=True)).edges)
            tree = await self._pick(guess=False)
        return tree.edges

    async def _sites(self) -> Sites:
        probes = self._probes
        known, speeds_bps = probes.topology, probes.speeds_bps()
        return await trio.to_thread.run_sync(
            Sites,
            probes.source,
            probes.peers,
            self._leaves,
            known,
            speeds_bps,
            probes.uplink_bps,
            probes.loads_bps,
        )

    async def _model(self, *, guess: bool) -> Topology:
        return await trio.to_thread.run_sync(
            functools.partial((await self._sites()).model, self._by, guess=guess)
        )

    async def _best_tree(self, topology: Topology) -> TreeChoice:
        choose = functools.partial(
            pick_tree,
            topology,
            source=self._probes.source,
            max_children=self._max_children,
            by=self._by,
            among=self._probes.peers,
        )
        return await trio.to_thread.run_sync(choose)

    async def _pick(self, *, guess: bool) -> TreeChoice:
        return await self._best_tree(await self._model(guess=guess))

    async def _find_sites(self) -> None:
        probes, source = self._probes, self._probes.source
        if self._in_time(_SEEKING_SITES):
            await probes.bound((p, source) for p in probes.peers if p not in self._leaves)
        loaded = await self._load_uplink((await self._sites()).entrances())
        for _ in range(self._steps):
            sites = await self._sites()
            if not self._in_time(_SEEKING_SITES) or not (
                flows := await trio.to_thread.run_sync(sites.next_tries)
            ):
                break
            await probes.bound(flows)
        # The first load may have spent most of its flows on one site's link.
        if len(entrances := (await self._sites()).entrances()) > 1 and not loaded.issuperset(entrances):
            await self._load_uplink(entrances)

    async def _load_uplink(self, peers: list[str]) -> set[str]:
        count = min(len(peers), _UPLINK_FLOWS) if self._in_time() else 0
        peers = [peers[number * len(peers) // count] for number in range(count)]
        await self._probes.load_uplink(peers)
        return set(peers)

    async def _rates_bps(self, edges: list[Flow]) -> dict[Flow, float]:
        """The rates of these edges, in a model of them alone."""
        model = await trio.to_thread.run_sync(_only, await self._model(guess=False), edges)
        tree = await self._best_tree(model)
        return {edge: tree.predicted_bps[edge[1]] for edge in tree.edges}

    async def _try(self, tree: TreeChoice) -> _Trial | None:
        """Load the tree and learn from it. None if it proved worse than it looked even before that."""
        probes = self._probes
        await probes.bound(tree.edges)
        if self._by == "capacity":
            await self._measure(tree.edges)
        rates_bps = await self._rates_bps(tree.edges)
        if _beats(tree.predicted_bps.values(), rates_bps.values(), _WORTH_SLOWEST, _WORTH_SLOWEST):
            return None
        if (load := await probes.load_tree(rates_bps)) is None:
            return None
        rates_bps = await self._rates_bps(tree.edges)
        if len(rates_bps) < len(tree.edges):
            return None
        # Whatever the cause, no receiver gets more than came through to it and to those above it.
        got_bps = {probes.source: math.inf}
        for edge, rate_bps in rates_bps.items():
            short = edge in load and load[edge].shortfall > WHOLE
            got_bps[edge[1]] = min(
                got_bps[edge[0]], rate_bps, load[edge].delivered_bps if short else math.inf
            )
        return _Trial(tree.edges, [got_bps[child] for _, child in tree.edges], load)

    async def _measure(self, edges: Iterable[Flow]) -> None:
        """Measure properly those that have only had a burst."""
        if self._in_time():
            await self._probes.measure(edge for edge in edges if not self._probes.measured(edge))

    async def _result(self, edges: list[Flow], load: Mapping[Flow, Sample]) -> Topology:
        """All that was learnt, in a form that leads `pick_tree` to this tree.

        Other bursts keep only their upper bound, so that no choice rests on them.
        """
        probes, model = self._probes, await self._model(guess=False)
        for edge, carried in load.items():
            if (path := model.path(*edge)) and not probes.measured(edge):
                rate_bps = path.available_bps or 0.0
                if carried.shortfall > WHOLE:
                    rate_bps = min(rate_bps, carried.delivered_bps)
                low_bps = min(rate_bps, carried.delivered_bps)
                model.add_path(
                    replace(path, available_bps=rate_bps, available_low_bps=low_bps, method=_BURST_ONLY)
                )
        # The source's own paths show what relaying gains.
        sound = [flow for flow in model.flows if probes.measured(flow) or flow[0] == probes.source]
        result = _only(model, [*edges, *sound])
        if set((await self._best_tree(result)).edges) != set(edges):
            result = _only(model, edges)
        for path in probes.topology.paths:
            if result.path(*path.flow) is None:
                result.add_path(_as_bound(path) if path.target != probes.source else path)
        return result


def _only(topology: Topology, flows: Iterable[Flow]) -> Topology:
    part = topology.copy()
    part.remove_flows(set(topology.flows).difference(flows))
    return part


def _as_bound(path: Path) -> Path:
    if (rate_bps := path.rate_bps()) is None:
        return path
    return Path(*path.flow, available_high_bps=rate_bps, method=_BURST_ONLY, measured_at=path.measured_at)

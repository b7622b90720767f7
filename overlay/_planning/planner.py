"""Look around, pick the tree that looks best, load it, and learn from where it falls short."""

import functools
import math
import time
from collections.abc import Collection, Iterable
from dataclasses import replace

import trio

from _tightlink.errors import UsageError
from overlay._planning.scout import ASSUMED, GLANCE, Scout
from overlay._planning.sites import Sites
from overlay._survey.prober import Readings
from probing._seam import Network
from selection import Flow, Path, Topology, TreeChoice, pick_tree
from selection._model import SELF, By, check_by, check_count, check_flow, check_number
from selection._tree import TOLERANCE

#: Flows that load the source's uplink together. It is given no more children than it was seen to feed.
_UPLINK_FLOWS = 8
_UPLINK_PACKETS = 80
#: A load that loses less than this has come through whole, as far as timing can tell.
_WHOLE = 0.03
#: The default time limit: a fixed part, a part for each peer, and round trips for about as many rounds.
_BASE_S, _PER_PEER_S, _ROUND_TRIPS = 4.0, 0.25, 60
#: The part of the time that may go on looking for sites.
_LOOKING = 0.5


async def plan_tree(
    network: Network,
    peers: Iterable[str],
    *,
    source: str = SELF,
    max_children: int | None = None,
    known: Topology | None = None,
    by: By = "available",
    leaves: Collection[str] = (),
    max_time_s: float | None = None,
    max_age_s: float = 300.0,
) -> Topology:
    """Measure what it takes to choose a tree: `pick_tree` on the result gives one that was tried under load.

    What `known` says of these hosts is reused unless it is older than `max_age_s`; `known` is not changed.
    `leaves` get no children. Peers that cannot be probed go to the result's `failures`. After `max_time_s`
    no further step begins, and the result gives the best tree so far, perhaps untried. Each peer's path
    from the source is looked at in any case.
    """
    if isinstance(peers, str):
        raise UsageError("peers must be a list of names, not one name")
    names = [check_flow((source, peer))[1] for peer in dict.fromkeys(peers)]
    check_count("max_children", max_children)
    check_by(by)
    if max_time_s is not None:
        max_time_s = check_number("max_time_s", min(max_time_s, 1e18))
    oldest = time.time() - check_number("max_age_s", min(max_age_s, 1e18))
    scout = Scout(network, source, names, _fresh(known or Topology(), {source, *names}, oldest))
    topology = await _Planner(scout, max_children, by, set(leaves)).run(max_time_s)
    topology.failures = dict(scout.topology.failures)
    topology.probe_bytes, topology.elapsed_s = scout.meter.spent_bytes, scout.meter.elapsed_s
    return topology


def _fresh(known: Topology, hosts: set[str], oldest: float) -> Topology:
    fresh = Topology(known.paths, (link for link in known.bottlenecks if link.method != ASSUMED))
    for link in fresh.bottlenecks:
        if (link.measured_at or 0.0) <= oldest:
            fresh.remove_bottleneck(link)
    stale = [path.flow for path in known.paths if (path.measured_at or 0.0) <= oldest]
    # A path that failed is tried again: the peer may be back.
    stale += [path.flow for path in known.paths if path.rate_bps() is None and not path.available_high_bps]
    fresh.remove_flows([*stale, *(flow for flow in fresh.flows if not hosts.issuperset(flow))])
    for path in fresh.paths:
        if path.method == GLANCE:
            fresh.add_path(replace(path, available_bps=None, available_low_bps=None))
    return fresh


class _Planner:
    def __init__(self, scout: Scout, max_children: int | None, by: By, leaves: set[str]) -> None:
        self._scout = scout
        self._max_children = max_children
        self._by: By = by
        self._leaves = leaves
        self._until_s = math.inf
        #: Each stage sends O(n) probes this many times at most.
        self._steps = math.ceil(math.log2(len(scout.peers) + 1))

    def _in_time(self, part: float = 1.0) -> bool:
        return self._scout.meter.elapsed_s < part * self._until_s

    async def run(self, max_time_s: float | None) -> Topology:
        scout = self._scout
        flows = await scout.connect((scout.source, peer) for peer in scout.peers)
        if max_time_s is None:  # from now on, so that waiting for a dead peer takes no time from the others
            rtt_s = max([(await scout.meter.route(*flow)).rtt_s for flow in flows], default=0.0)
            max_time_s = scout.meter.elapsed_s + _BASE_S + _PER_PEER_S * len(flows) + _ROUND_TRIPS * rtt_s
        self._until_s = max_time_s
        await scout.glance(dict.fromkeys(flows), math.inf)
        if len(scout.peers) > 1:
            await self._find_sites()

        for step in range(6 * self._steps):
            if not self._in_time():
                break
            model, tree = await self._pick(guess=step < 4 * self._steps)
            if (readings := await self._try(model, tree)) is not None:
                return await self._result(tree, readings)
        return await self._result((await self._pick(guess=False))[1], {})

    async def _sites(self) -> Sites:
        scout = self._scout
        known, speeds_bps = scout.topology, scout.speeds_bps()
        return await trio.to_thread.run_sync(
            Sites, scout.source, scout.peers, self._leaves, known, speeds_bps, scout.uplink_bps
        )

    async def _model(self, *, guess: bool) -> Topology:
        return await trio.to_thread.run_sync(
            functools.partial((await self._sites()).model, self._by, guess=guess)
        )

    async def _best_tree(self, topology: Topology) -> TreeChoice:
        choose = functools.partial(
            pick_tree,
            topology,
            source=self._scout.source,
            max_children=self._max_children,
            by=self._by,
            among=self._scout.peers,
        )
        return await trio.to_thread.run_sync(choose)

    async def _pick(self, *, guess: bool) -> tuple[Topology, TreeChoice]:
        model = await self._model(guess=guess)
        return model, await self._best_tree(model)

    async def _find_sites(self) -> None:
        scout, source, until_s = self._scout, self._scout.source, _LOOKING * self._until_s
        await scout.glance(dict.fromkeys((p, source) for p in scout.peers if p not in self._leaves), until_s)
        loaded = await self._load_uplink((await self._sites()).entrances())
        for _ in range(self._steps):
            sites = await self._sites()
            if not self._in_time(_LOOKING) or not (flows := await trio.to_thread.run_sync(sites.next_tries)):
                break
            await scout.glance({flow: sites.guess_bps(*flow) for flow in flows}, until_s)
        # The first load may have spent most of its flows on one site's link.
        if len(entrances := (await self._sites()).entrances()) > 1 and not loaded.issuperset(entrances):
            await self._load_uplink(entrances)

    async def _load_uplink(self, peers: list[str]) -> set[str]:
        scout, speeds_bps = self._scout, self._scout.speeds_bps()
        if not self._in_time():
            return set()
        count = min(len(peers), _UPLINK_FLOWS)
        peers = [peers[number * len(peers) // count] for number in range(count)]
        rates_bps = {(scout.source, peer): speeds_bps.get((scout.source, peer), 0.0) for peer in peers}
        readings = await scout.load(rates_bps, _UPLINK_PACKETS) or {}
        scout.uplink_bps = max(scout.uplink_bps, sum(each.delivered_bps for each in readings.values()))
        return set(peers)

    async def _try(self, model: Topology, tree: TreeChoice) -> Readings | None:
        """What the edges carried, if the tree holds. Otherwise something was learnt, and it is None."""
        scout = self._scout
        if untried := [edge for edge in tree.edges if scout.topology.path(*edge) is None]:
            await scout.glance(
                {e: getattr(model.path(*e), "available_bps", None) for e in untried}, self._until_s
            )
        if self._by == "capacity":
            await self._measure(tree.edges)
        model = await self._model(guess=False)
        now = await self._best_tree(_only(model, tree.edges))
        if any(
            now.predicted_bps.get(p, -1) < (1 - TOLERANCE) * rate for p, rate in tree.predicted_bps.items()
        ):
            return None

        rates_bps = {edge: now.predicted_bps[edge[1]] for edge in tree.edges}
        readings = await scout.load(rates_bps)
        if readings is None:
            return None
        # Where the receiving host dropped packets, a shortfall says nothing of the network.
        short = [
            e for e, each in readings.items() if each.shortfall > _WHOLE and not each.arrivals.host_drops
        ]
        if not short or not self._in_time():
            return readings if not short else None
        # A glance is optimistic, so the likeliest cause is cross traffic on the edge itself.
        short.sort(key=lambda edge: -readings[edge].shortfall)
        if await self._measure(short):
            return None
        return None if await scout.find_collision(model, rates_bps) else readings

    async def _measure(self, edges: Iterable[Flow]) -> bool:
        """Measure properly those that were only glanced at, and say whether there were any."""
        due = [edge for edge in edges if not self._scout.measured(edge)]
        for edge in due:
            if self._in_time():
                await self._scout.measure(edge)
        return bool(due)

    async def _result(self, tree: TreeChoice, readings: Readings) -> Topology:
        """All that was learnt, in a form that leads `pick_tree` to this tree.

        Other glances keep only their upper bound, so that no choice rests on them.
        """
        scout, model = self._scout, await self._model(guess=False)
        for edge, reading in readings.items():
            if (path := model.path(*edge)) and path.method == GLANCE:
                carried_bps = min(reading.delivered_bps, path.available_bps or 0.0)
                model.add_path(replace(path, available_low_bps=carried_bps))
        # The source's own paths show what relaying gains.
        sound = [flow for flow in model.flows if scout.measured(flow) or flow[0] == scout.source]
        result = _only(model, [*tree.edges, *sound])
        if set((await self._best_tree(result)).edges) != set(tree.edges):
            result = _only(model, tree.edges)
        for path in scout.topology.paths:
            if result.path(*path.flow) is None:
                result.add_path(_as_bound(path) if path.target != scout.source else path)
        return result


def _only(topology: Topology, flows: Iterable[Flow]) -> Topology:
    part = topology.copy()
    part.remove_flows(set(topology.flows).difference(flows))
    return part


def _as_bound(path: Path) -> Path:
    if (rate_bps := path.rate_bps()) is None:
        return path
    return Path(*path.flow, available_high_bps=rate_bps, method=GLANCE, measured_at=path.measured_at)

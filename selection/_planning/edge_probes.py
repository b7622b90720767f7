"""Sends the planner's probes, and keeps what they found."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace

from probing import HostError, Network
from probing._internal import (
    BURST,
    LONGEST_LOAD_S,
    WHOLE,
    Flow,
    FlowRate,
    Found,
    LinkFinder,
    Path,
    Prober,
    Readings,
    bound_paths,
    duration_s,
    measure_paths,
    with_throughput,
)
from selection._throughput import PEER_BYTES
from selection._throughput_search import ThroughputSearch
from selection._topology import Topology

#: What a busy host can pace and receive. A faster flow is loaded at this rate only.
_FASTEST_LOAD_BPS = 400e6
#: A load stays this far under its rate, which is about the error of a burst.
_FILL = 0.97
#: A load lasts until an overload of this part has emptied the buckets.
_OVERLOAD_SEEN = 0.08
#: Packets of the slowest flow in a load: enough to show a shortfall of 3%, and to measure an uplink to 10%.
_TREE_PACKETS, _UPLINK_PACKETS = 300, 80
#: A stall looks like a full link, so of two loads the worse counts for at most this many times the better.
_WORSE = 1.5


class EdgeProbes:
    """A peer that is dead, or that the source cannot reach, leaves the topology for its `failures`.

    Two live hosts that cannot reach each other get a path of unknown rate.
    """

    def __init__(self, network: Network, source: str, peers: list[str], known: Topology) -> None:
        self.source = source
        #: A path that has only had a burst has nothing but `available_high_bps`.
        self.topology = known
        #: The most that the source was seen to send to several peers at once.
        self.uplink_bps = 0.0
        #: What bursts reached, on paths that were then measured properly too.
        self._burst_bps: dict[Flow, float] = {}
        self._peers = peers
        self.prober = Prober(network)

    @property
    def peers(self) -> list[str]:
        """Those that are still alive."""
        return [peer for peer in self._peers if peer not in self.topology.failures]

    def speeds_bps(self) -> dict[Flow, float]:
        """What a burst reached or would reach on each path that was tried; 0 where nothing gets through."""
        return {
            p.flow: self._burst_bps.get(p.flow) or p.rate_bps("capacity") or p.available_high_bps or 0.0
            for p in self.topology.paths
        }

    def measured(self, flow: Flow) -> bool:
        path = self.topology.path(*flow)
        return path is not None and path.method != BURST

    def usable(self, flow: Flow) -> bool:
        path = self.topology.path(*flow)
        blocked = path is not None and path.method != BURST and path.rate_bps() is None
        return not blocked and self.topology.failures.keys().isdisjoint(flow)

    async def connect(self, flows: Iterable[Flow]) -> list[Flow]:
        """Returns those that can be probed."""
        ready = await self.prober.connect(filter(self.usable, flows))
        self._note_failures()
        return list(filter(self.usable, ready))

    async def bound(self, flows: Iterable[Flow]) -> None:
        """Send a burst on each of these flows that has not been tried."""
        flows = await self.connect(flow for flow in flows if self.topology.path(*flow) is None)
        await bound_paths(self.prober, self.topology._model, flows)
        for path in filter(None, (self.topology.path(*flow) for flow in flows)):
            self._burst_bps[path.flow] = path.available_high_bps or 0.0
        # A policer may drop a burst and let a paced load pass.
        await self.measure(flow for flow in flows if self.topology.path(*flow) is None)

    async def measure(self, flows: Iterable[Flow]) -> None:
        await measure_paths(self.prober, self.topology._model, await self.connect(flows))
        self._note_failures()

    async def load_uplink(self, peers: list[str]) -> None:
        """Send to these peers at once, to see how much the source can send at least."""
        speeds_bps = self.speeds_bps()
        flows = [(self.source, peer) for peer in peers]
        readings = await self._load({flow: speeds_bps.get(flow, 0.0) for flow in flows}, _UPLINK_PACKETS)
        self.uplink_bps = max(self.uplink_bps, sum(each.delivered_bps for each in (readings or {}).values()))

    async def load_tree(self, rates_bps: Mapping[Flow, float]) -> dict[Flow, FlowRate] | None:
        """What each edge carries when all send at once. None if a host or a path failed."""
        load: dict[Flow, FlowRate] = {}
        for _ in range(2):
            if (readings := await self._load(rates_bps, _TREE_PACKETS)) is None:
                return None
            for flow, reading in readings.items():
                # The receiver's own drops say nothing of the network.
                shortfall = 0.0 if reading.arrivals.host_drops else max(0.0, reading.shortfall)
                if flow in load:
                    low, high = sorted((shortfall, load[flow].shortfall))
                    shortfall = min((low + high) / 2, _WORSE * low)
                load[flow] = replace(reading, delivered_bps=reading.offered_bps * (1 - shortfall))
            if all(rate.shortfall <= WHOLE for rate in load.values()):
                break
        return load

    async def find_collision(self, edges: Topology, rates_bps: Mapping[Flow, float]) -> None:
        """Load a tree of these `edges` once more, and if it falls short, find and note the cause."""
        rates_bps = {flow: min(rate, _FASTEST_LOAD_BPS) for flow, rate in rates_bps.items() if rate > 0}
        model = Topology(edges.paths, self.topology.bottlenecks)._model
        model.forget(set(model.flows) - rates_bps.keys())
        try:
            cause = await LinkFinder(self.prober, model).check(rates_bps)
        except HostError as error:
            return self._note_failures(error)
        if isinstance(cause, Found):
            self.topology.add_bottleneck(cause.link)
        elif cause:
            self.topology.add_path(replace(cause, method="load"))

    async def find_tcp(self, edges: Topology, max_time_s: float) -> None:
        """Find the loss, policers and other people's TCP on these edges, and so what a connection gets there."""
        flows = await self.connect(path.flow for path in edges.paths if path.loss is None)
        after = edges.copy()
        search = ThroughputSearch(self.prober.network, after, flows, lambda _: flows)
        try:
            await search.run(PEER_BYTES * len(flows), max_time_s)
        except HostError as error:
            return self._note_failures(error)
        for flow in flows:
            old, new = edges.path(*flow), after.path(*flow)
            if old and new and new.loss is not None:
                if (
                    not new.policed and new.share_bps is None
                ):  # its load may have exceeded what the tree sends
                    new = with_throughput(replace(new, available_bps=old.available_bps))
                self.topology.add_path(replace(new, method="load"))
        for link in after.bottlenecks:
            if link.policed or link.throughput_bps:
                self.topology.add_bottleneck(link)

    async def _load(self, rates_bps: Mapping[Flow, float], packets: int) -> Readings | None:
        rates_bps = {
            flow: min(_FILL * rate, _FASTEST_LOAD_BPS) for flow, rate in rates_bps.items() if rate > 0
        }
        if len(await self.connect(rates_bps)) < len(rates_bps):
            return None
        if not rates_bps:
            return {}
        # A shaper hides an overload for as long as its tokens make up the difference.
        slowest_bps = min(rates_bps.values())
        hidden_s = 8 * max(self.prober.bucket_bytes.values(), default=0) / (_OVERLOAD_SEEN * slowest_bps)
        load_s = max(duration_s(slowest_bps, packets), min(hidden_s, LONGEST_LOAD_S))
        try:
            return await self.prober.load(rates_bps, load_s, exact=True)
        except HostError as error:
            self._note_failures(error)
            return None

    def _note_failures(self, error: HostError | None = None) -> None:
        if error:
            self.prober.give_up(error)
        for flow, failure in self.prober.failures.items():
            if not self.usable(flow):
                continue
            self._burst_bps.pop(flow, None)
            if failure.other and flow[0] != self.source:
                self.topology.remove_flows([flow])
                self.topology.add_path(Path(*flow, method="unreachable", measured_at=time.time()))
            elif (peer := flow[1] if failure.other else failure.host) == self.source:
                raise failure
            else:
                self.topology.remove_peer(peer)
                self.topology.failures[peer] = failure.reason

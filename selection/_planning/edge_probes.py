"""Sends the planner's probes, and keeps what they found."""

import math
import time
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from probing import HostError, Network
from probing._internal import (
    SMALL_BUCKET_BYTES,
    Bottleneck,
    Burst,
    Flow,
    Path,
    Prober,
    Readings,
    duration_s,
    send_bursts,
)
from selection._planning.shortfall import WHOLE, Carried
from selection._survey import _record_failure, check_together, measure_flows
from selection._topology import Topology

#: The `method` of a path that was only glanced at, and of a link that was inferred and not seen to bind.
BURST, ASSUMED = "send_bursts", "assumed"

#: The first burst is given the time that it would need at this rate. It has a round to itself anyway.
_FIRST_BPS = 10e6
#: A burst this fast may have run on a shaper's tokens, and one that is long enough to tell takes only 10 ms.
_SUSPECT_BPS = 140e6
#: What a busy host can pace and receive. A faster flow is loaded at this rate only.
_FASTEST_LOAD_BPS = 400e6
#: A load stays this far under its rate, which is about the error of a send_bursts.
_FILL = 0.97
#: A load lasts until an overload of this part has emptied the buckets, but no longer than this.
_OVERLOAD_SEEN, _LONGEST_LOAD_S = 0.08, 0.5
#: Packets of the slowest flow in a load: enough to show a shortfall of 3%, and to gauge an uplink to 10%.
_TREE_PACKETS, _UPLINK_PACKETS = 300, 80


class EdgeProbes:
    def __init__(self, network: Network, source: str, peers: list[str], known: Topology) -> None:
        self.source = source
        #: Proper measurements and failures. A send_bursts is a path with nothing but `available_high_bps`.
        self.topology = known
        #: The most that the source was seen to send to several peers at once.
        self.uplink_bps = 0.0
        #: What bursts reached, on paths that were then measured properly too.
        self._glanced_bps: dict[Flow, float] = {}
        #: The largest shaper's bucket seen. Where there is one there are usually more.
        self._bucket_bytes = 0
        self._peers = peers
        self._prober = Prober(network)
        self.meter = self._prober.meter

    @property
    def peers(self) -> list[str]:
        """Those that are still alive."""
        return [peer for peer in self._peers if peer not in self.topology.failures]

    def speeds_bps(self) -> dict[Flow, float]:
        """What a burst reached or would reach on each path that was tried; 0 where nothing gets through."""
        return {
            path.flow: self._glanced_bps.get(path.flow)
            or path.rate_bps("capacity")
            or path.available_high_bps
            or 0.0
            for path in self.topology.paths
        }

    def measured(self, flow: Flow) -> bool:
        path = self.topology.path(*flow)
        return path is not None and path.method != BURST

    async def connect(self, flows: Iterable[Flow]) -> list[Flow]:
        """Returns those that can be probed."""
        flows = list(flows)
        for flow, error in (
            await self._prober.connect(f for f in flows if f not in self._prober.routes)
        ).items():
            self._fail([flow], error)
        return [flow for flow in flows if flow in self._prober.routes and self.usable(flow)]

    async def send_bursts(self, expected_bps: Mapping[Flow, float | None], until_s: float) -> None:
        """Burst at those of these flows that have not been tried. None is "like the ones before it"."""
        flows = await self.connect(flow for flow in expected_bps if self.topology.path(*flow) is None)
        flows.sort(key=lambda flow: self._prober.routes[flow].rtt_s)
        waiting = deque(Burst(flow, expected_bps[flow] or 0.0) for flow in flows)
        seen_bps: list[float] = []
        shallow: list[Burst] = []
        again: set[tuple[Flow, bool]] = set()
        while self.meter.elapsed_s < until_s:
            if self._bucket_bytes > SMALL_BUCKET_BYTES:  # then no short burst can be trusted
                waiting = deque(replace(look, deep=True) for look in (*waiting, *shallow))
                shallow.clear()
            waiting = deque(look for look in waiting if self.usable(look.flow))
            if not waiting:
                return
            # With no idea of the rates, rounds start small: bursts that pile up would overflow a queue.
            batch = list(waiting)[: None if waiting[0].expected_bps else 1 + 3 * len(seen_bps)]
            usual_bps = sorted(seen_bps)[len(seen_bps) // 8] if seen_bps else _FIRST_BPS
            batch = [replace(look, expected_bps=look.expected_bps or usual_bps) for look in batch]
            try:
                glances = await send_bursts(self.meter, batch)
            except HostError as error:
                self._fail([look.flow for look in batch], error)
                continue
            for look, seen in zip(batch, glances, strict=False):
                waiting.popleft()
                if seen.rate_bps is not None:
                    seen_bps.append(min(seen.rate_bps, math.inf if look.deep else _SUSPECT_BPS))
                    self._note(look, seen.rate_bps, seen.bucket_bytes)
                suspect = (seen.rate_bps or 0.0) > _SUSPECT_BPS or seen.bucket_bytes > SMALL_BUCKET_BYTES
                if suspect and not look.deep:
                    waiting.append(Burst(look.flow, min(look.expected_bps, _SUSPECT_BPS), deep=True))
                elif (seen.crowded or seen.rate_bps is None) and (look.flow, look.deep) not in again:
                    again.add((look.flow, look.deep))
                    slower_bps = min(look.expected_bps, seen.rate_bps or look.expected_bps / 2)
                    waiting.append(replace(look, expected_bps=slower_bps))
                elif seen.rate_bps is None:  # a policer may drop a burst and let a paced load pass
                    await self.measure(look.flow)
                elif not look.deep:
                    shallow.append(look)

    def _note(self, look: Burst, rate_bps: float, bucket_bytes: int) -> None:
        flow = look.flow
        rtt_s = self._prober.routes[flow].rtt_s
        path = Path(*flow, available_high_bps=rate_bps, rtt_s=rtt_s, method=BURST, measured_at=time.time())
        self.topology.add_path(path)
        self._glanced_bps[flow] = rate_bps
        self._prober.bucket_bytes[flow] = bucket_bytes
        if look.deep:
            self._bucket_bytes = max(self._bucket_bytes, bucket_bytes)

    async def measure(self, flow: Flow) -> None:
        if self.usable(flow):
            await measure_flows(self.meter, self.topology, [flow])
        if not self.usable(flow):
            self._glanced_bps.pop(flow, None)
        if self.source in self.topology.failures:
            raise HostError(self.source, self.topology.failures[self.source])

    async def load_uplink(self, peers: list[str]) -> None:
        """Send to these peers at once, to see how much the source can send at least."""
        speeds_bps = self.speeds_bps()
        flows = [(self.source, peer) for peer in peers]
        readings = await self._load({flow: speeds_bps.get(flow, 0.0) for flow in flows}, _UPLINK_PACKETS)
        self.uplink_bps = max(self.uplink_bps, sum(each.delivered_bps for each in (readings or {}).values()))

    async def load_tree(self, rates_bps: Mapping[Flow, float]) -> dict[Flow, Carried] | None:
        """What each edge carries when all send at once. None if a host or a path failed.

        A stall anywhere looks like a full link, so a shortfall counts only as far as it comes twice.
        """
        load: dict[Flow, Carried] = {}
        for _ in range(2):
            if (readings := await self._load(rates_bps, _TREE_PACKETS)) is None:
                return None
            for flow, reading in readings.items():
                # The receiver's own drops say nothing of the network.
                shortfall = 0.0 if reading.arrivals.host_drops else max(0.0, reading.shortfall)
                if flow in load:
                    low, high = sorted((shortfall, load[flow].shortfall))
                    shortfall = min((low + high) / 2, 1.5 * low)
                load[flow] = Carried(float(reading.offered_bps), float(shortfall))
            if all(carried.shortfall <= WHOLE for carried in load.values()):
                break
        return load

    async def _load(self, rates_bps: Mapping[Flow, float], packets: int) -> Readings | None:
        rates_bps = {
            flow: min(_FILL * rate, _FASTEST_LOAD_BPS) for flow, rate in rates_bps.items() if rate > 0
        }
        if len(await self.connect(rates_bps)) < len(rates_bps):
            return None
        if not rates_bps:
            return {}
        # Flows may reach a link that they share up to one delay apart.
        apart_s = max(self._prober.routes[flow].rtt_s for flow in rates_bps) / 2
        # A shaper hides an overload for as long as its tokens make up the difference.
        slowest_bps = min(rates_bps.values())
        hidden_s = 8 * self._bucket_bytes / (_OVERLOAD_SEEN * slowest_bps)
        load_s = max(duration_s(slowest_bps, packets), min(max(4 * apart_s, hidden_s), _LONGEST_LOAD_S))
        self._prober.shortest_s = (
            load_s  # the prober's cap on a round's bytes suits one link, not a whole tree
        )
        try:
            return await self._prober.load(rates_bps, load_s)
        except HostError as error:
            self._fail(rates_bps, error)
            return None

    async def find_collision(self, model: Topology, rates_bps: Mapping[Flow, float]) -> bool:
        """Whether the tree with these rates falls short again. If it does, the cause has been noted."""
        paths = [path for flow in rates_bps if (path := model.path(*flow))]
        # A link of one flow holds an edge to its rate in the tree, which its parent may cap.
        caps = [Bottleneck(frozenset([f]), min(rate, _FASTEST_LOAD_BPS)) for f, rate in rates_bps.items()]
        trial = Topology(paths, [*self.topology.bottlenecks, *caps])
        before = {*trial.paths, *trial.bottlenecks}
        if await check_together(self.meter, trial, rates_bps):
            return False
        for peer, reason in trial.failures.items():
            self._fail([(self.source, peer)], HostError(peer, reason))
        for path in trial.paths:
            if path not in before:
                self.topology.add_path(replace(path, method=path.method.replace(BURST, "load")))
                if path.rate_bps() is None:
                    self._glanced_bps.pop(path.flow, None)
        for link in trial.bottlenecks:
            if link not in before and len(link.flows) > 1:
                self.topology.add_bottleneck(link)
        return True

    def usable(self, flow: Flow) -> bool:
        path = self.topology.path(*flow)
        blocked = path is not None and path.method != BURST and path.rate_bps() is None
        return not blocked and self.topology.failures.keys().isdisjoint(flow)

    def _fail(self, flows: Collection[Flow], error: HostError) -> None:
        ends = {error.host, error.other or error.host}
        flow = next((flow for flow in flows if ends.issubset(flow)), None)
        if flow is None:
            raise error
        if flow[1] == self.source and error.other:  # the way back is of no use to the tree, so the peer stays
            self.topology.add_path(Path(*flow, method="unreachable", measured_at=time.time()))
        else:
            _record_failure(self.topology, flow, error, self.source)
        self._glanced_bps.pop(flow, None)

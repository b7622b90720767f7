"""Sends the planner's probes, on edges between any two hosts.

The rounds go to the fit. Beside it, this module keeps what the fit has no place for: which peers are dead, which
pairs cannot reach each other, and what the source's uplink and whole trees were seen to carry.
"""

import math
import time
from collections.abc import Iterable, Mapping

from probing import Network
from probing._internal import Flow, Path
from probing._internal.core import WHOLE, Round, Sample, burst_bps
from probing._internal.driver import Load
from selection._inquiry.links import measure_links
from selection._inquiry.loop import Inquiry, Question
from selection._inquiry.paths import DRAIN, FASTEST_UDP_BPS, bound, measure
from selection._inquiry.tcp import MOST_FLOWS, confirming
from selection._topology import Topology

#: A load is sent at this part of its expected rate. The margin is about the error of a burst.
_FILL = 0.97
#: Packets in a load: enough to show a shortfall of 3%, and to measure an uplink to 10%.
_TREE_PACKETS, _UPLINK_PACKETS = 300, 120
_UNREACHABLE = "unreachable"


class Edges:
    """A peer that is dead, or that the source cannot reach, leaves the topology for its `failures`.

    Two live hosts that cannot reach each other get a path of unknown rate.
    """

    def __init__(self, network: Network, source: str, peers: list[str], known: Topology) -> None:
        self.source = source
        self.inquiry = Inquiry(network, known._model)
        self.failures: dict[str, str] = {}
        #: The most that the source was seen to send to several peers at once.
        self.uplink_bps = 0.0
        #: The rates of each tree that came through whole.
        self.loads_bps: list[Mapping[Flow, float]] = []
        self._peers = peers
        self._unreachable: dict[Flow, Path] = {}

    @property
    def peers(self) -> list[str]:
        """Those that are still alive."""
        return [peer for peer in self._peers if peer not in self.failures]

    @property
    def topology(self) -> Topology:
        """A path that has only had a burst has nothing but `available_high_bps`."""
        model = self.inquiry.model
        tried = (
            path for path in model.paths.values() if path.available_high_bps or path.rate_bps() is not None
        )
        return Topology([*tried, *self._unreachable.values()], model.links.values())

    def speeds_bps(self) -> dict[Flow, float]:
        """What a burst reached or would reach on each path that was tried; 0 where nothing gets through."""
        speeds = {path.flow: (burst_bps(self.inquiry.fit, path.flow), path) for path in self.topology.paths}
        return {
            flow: speed_bps
            if speed_bps < math.inf
            else path.rate_bps("capacity") or path.available_high_bps or 0.0
            for flow, (speed_bps, path) in speeds.items()
        }

    def measured(self, flow: Flow) -> bool:
        path = self.inquiry.model.paths.get(flow)
        return path is not None and is_measured(path)

    def usable(self, flow: Flow) -> bool:
        return flow not in self._unreachable and self.failures.keys().isdisjoint(flow)

    async def connect(self, flows: Iterable[Flow]) -> list[Flow]:
        """Returns those that can be probed."""
        ready = await self.inquiry.connect(filter(self.usable, flows))
        self._note_failures()
        return list(filter(self.usable, ready))

    async def bound(self, flows: Iterable[Flow]) -> None:
        """Send a burst on each of these flows that has not been tried."""
        known = self.topology
        flows = await self.connect(flow for flow in flows if known.path(*flow) is None)
        await self._ask(bound(self.inquiry, flows))
        known = self.topology  # a policer may drop a burst and let a paced load pass
        await self.measure(flow for flow in flows if known.path(*flow) is None)

    async def measure(self, flows: Iterable[Flow]) -> None:
        await self._ask(measure(self.inquiry, await self.connect(flows)))

    async def load_uplink(self, peers: list[str]) -> None:
        """Send to these peers at once, to see how much the source can send at least.

        The fit is not told: an overload many times over, of links that are not known yet, would only confuse it.
        """
        speeds_bps = self.speeds_bps()
        rates_bps = {(self.source, peer): speeds_bps.get((self.source, peer), 0.0) for peer in peers}
        for load in await self._load(rates_bps, _UPLINK_PACKETS):
            self.uplink_bps = max(self.uplink_bps, sum(each.delivered_bps for each in load.samples.values()))

    async def load_tree(self, rates_bps: Mapping[Flow, float]) -> dict[Flow, Sample] | None:
        """What each edge carries when all send at once. None if a host or a path failed.

        Where it falls short, more loads tell the fit whether a path or a shared link is the cause.
        """
        await self.inquiry.add(rounds := await self._load(rates_bps, _TREE_PACKETS))
        load = dict(rounds[0].samples) if rounds else {}
        if short := [flow for flow, each in load.items() if each.shortfall > 2 * WHOLE]:
            await self._ask(self._locate_shortfall(short, list(load)))
        elif load:
            self.loads_bps.append({flow: each.delivered_bps / _FILL for flow, each in load.items()})
        return load if all(map(self.usable, rates_bps)) else None

    async def find_tcp(self, rates_bps: Mapping[Flow, float], max_time_s: float) -> None:
        """Find the loss, policers and other people's TCP on these edges, and so what a connection gets there."""
        inquiry, flows = self.inquiry, await self.connect(rates_bps)

        def question() -> Question:
            for start in range(0, len(flows), MOST_FLOWS):
                group = flows[start : start + MOST_FLOWS]
                while plans := confirming(inquiry, {flow: rates_bps[flow] for flow in inquiry.alive(group)}):
                    yield plans

        inquiry.until_s = inquiry.elapsed_s + max_time_s
        await self._ask(question())
        inquiry.until_s = math.inf

    async def _load(self, rates_bps: Mapping[Flow, float], packets: int) -> list[Round]:
        rates_bps = {flow: min(_FILL * rate, FASTEST_UDP_BPS) for flow, rate in rates_bps.items() if rate > 0}
        if not rates_bps or len(await self.connect(rates_bps)) < len(rates_bps):
            return []
        rounds = await self.inquiry.send([Load(rates_bps, (), packets, DRAIN)])
        self.inquiry.forget_failed()
        self._note_failures()
        return rounds if all(map(self.usable, rates_bps)) else []

    def _locate_shortfall(self, short: list[Flow], flows: list[Flow]) -> Question:
        yield from measure(self.inquiry, short, flows, capacity=False)
        yield from measure_links(self.inquiry, flows, short)

    async def _ask(self, question: Question) -> None:
        await self.inquiry.answer(question)
        self._note_failures()

    def _note_failures(self) -> None:
        inquiry = self.inquiry
        for flow, failure in list(inquiry.failures.items()):
            if not self.usable(flow):
                continue
            if failure.other and flow[0] != self.source:
                self._unreachable[flow] = Path(*flow, method=_UNREACHABLE, measured_at=time.time())
            elif (peer := flow[1] if failure.other else failure.host) == self.source:
                raise failure
            else:
                self.failures[peer] = failure.reason
                inquiry.forget([other for other in inquiry.model.paths if peer in other])
                self._unreachable = {f: path for f, path in self._unreachable.items() if peer not in f}


def is_measured(path: Path) -> bool:
    """Whether its rate is known, and not only bounded."""
    return path.rate_bps() is not None and not (path.lower_bound and path.available_high_bps)

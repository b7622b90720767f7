"""Sends the survey's rounds, and keeps count of what they cost."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from _tightlink.tasks import open_nursery
from probing._budget import Budget, Meter
from probing._errors import HostError
from probing._joint import Load, Reading
from probing._joint_rates import PACKET_BITS
from probing._loads import send_load
from probing._network import Network, Route
from probing._records import Flow

Rates = Mapping[Flow, float]
Readings = dict[Flow, Reading]

#: A shorter load drowns in the few ms by which senders are out of step. A longer one makes slow links dear.
_SHORTEST_S, _LONGEST_S = 0.03, 0.3
#: A token bucket up to this size empties within the head of a load, which no rate counts.
SMALL_BUCKET_BYTES = 9_000
#: These add up to 4 Mb/s over the shortest load.
MOST_SENTINELS = 24
_JITTER_S = 0.0005
#: A round for the sake of a slow flow is cut short at this size, when fast ones are loaded with it.
_MOST_BYTES = 750_000


def duration_s(rate_bps: float, packets: int) -> float:
    """How long a load must last to put this many packets on a link of this rate."""
    return min(max(packets * PACKET_BITS / max(rate_bps, 1.0), _SHORTEST_S), _LONGEST_S)


class Prober:
    def __init__(self, network: Network) -> None:
        self.meter = Meter(network, Budget(math.inf, 2**62))
        self.routes: dict[Flow, Route] = {}
        self.bucket_bytes: dict[Flow, int] = {}
        #: Raised where the flows may reach a link at different times.
        self.shortest_s = 0.0

    async def connect(self, flows: Iterable[Flow]) -> dict[Flow, HostError]:
        """Make the flows ready, all at once so that dead hosts cost one time-out. Returns those that failed."""
        errors: dict[Flow, HostError] = {}

        async def connect(flow: Flow) -> None:
            try:
                self.routes[flow] = await self.meter.route(*flow)
            except HostError as error:
                errors[flow] = error

        flows = list(flows)
        async with open_nursery() as nursery:
            for flow in flows:
                nursery.start_soon(connect, flow)
        return {flow: errors[flow] for flow in flows if flow in errors}

    async def load(self, rates_bps: Rates, duration_s: float, sentinels: Collection[Flow] = ()) -> Readings:
        """One round, or one for each `MOST_SENTINELS`."""
        duration_s = min(duration_s, max(8 * _MOST_BYTES / sum(rates_bps.values()), _SHORTEST_S))
        duration_s = max(duration_s, self.shortest_s)
        shaped = max(rates_bps, key=lambda flow: self.bucket_bytes.get(flow, 0))
        bucket_bytes = self.bucket_bytes.get(shaped, 0)
        primer = {shaped: bucket_bytes} if bucket_bytes > SMALL_BUCKET_BYTES else {}
        listeners = [flow for flow in dict.fromkeys(sentinels) if flow not in rates_bps]
        readings = await self._round(Load(rates_bps, duration_s, listeners[:MOST_SENTINELS], primer))
        first_s = max(readings[flow].rise_s for flow in rates_bps)
        for start in range(MOST_SENTINELS, len(listeners), MOST_SENTINELS):
            load = Load(rates_bps, duration_s, listeners[start : start + MOST_SENTINELS], primer)
            more = await self._round(load)
            # Cross traffic makes each round's queue a little different.
            scale = (first_s + _JITTER_S) / (max(more[flow].rise_s for flow in rates_bps) + _JITTER_S)
            readings |= {
                flow: replace(more[flow], rise_s=more[flow].rise_s * scale) for flow in load.sentinels
            }
        return readings

    async def _round(self, load: Load) -> Readings:
        readings = await send_load(self.meter, load, self.routes)
        for source, target in load.rates_bps:
            if readings[source, target].delivered_bps == 0:
                raise HostError(source, f"no probes get through from {source} to {target}", target)
        return readings


def offered_bps(readings: Readings, flows: Iterable[Flow]) -> float:
    return sum(readings[flow].offered_bps for flow in flows)


def delivered_bps(readings: Readings, flows: Iterable[Flow]) -> float:
    return sum(readings[flow].delivered_bps for flow in flows)

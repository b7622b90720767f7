"""Sends the UDP loads of a survey, a plan or a monitor, and keeps count of what they cost and of what failed.

A question gives only rates. How long a load lasts, whether a burst must first empty a shaper's bucket, and how many
sentinels one load can carry are settled here.

Invariant: a flow that has been connected is in `routes` or in `failures`, and never in both.
"""

import math
from collections.abc import Awaitable, Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import trio

from _tightlink.errors import TightlinkError
from _tightlink.tasks import gather
from probing._budget import Budget, Meter
from probing._core.model import LEAST_BPS, Rates
from probing._driver.slots import Slots
from probing._errors import HostError
from probing._joint import Load, Reading
from probing._joint_rates import JITTER_S, PACKET_BITS
from probing._loads import send_load
from probing._network import Network
from probing._records import Flow

Readings = dict[Flow, Reading]
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

#: No limit on time or bytes. The size is a whole number, so one that no run can reach stands for infinity.
UNLIMITED = Budget(math.inf, 2**62)
#: A shorter load drowns in the few ms by which senders are out of step. A longer one makes slow links dear.
_SHORTEST_S, _LONGEST_S = 0.03, 0.3
#: A token bucket up to this size empties within the head of a load, which no rate counts.
SMALL_BUCKET_BYTES = 9_000
#: These add up to 4 Mb/s over the shortest load. A longer load takes as many more as it is longer.
MOST_SENTINELS = 24
#: A load that is long for the sake of a slow flow is dear when fast ones are in it. It is cut short at this size,
#: which is 500 packets, or at ten packets a flow if that is more.
_MOST_BYTES, _MOST_BYTES_A_FLOW = 750_000, 15_000
#: Flows with no end in common reach a link in the middle of their paths up to one delay apart. So that they mostly
#: overlap there, their load lasts this many delays, up to this limit.
_DELAYS_A_LOAD, _LONGEST_APART_S = 4, 0.5


def duration_s(rate_bps: float, packets: float, *, alone: bool = False) -> float:
    """How long a load must last to put this many packets on a link of this rate. One `alone` is in step with nobody."""
    return min(max(packets * PACKET_BITS / max(rate_bps, 1.0), _SHORTEST_S / (3 if alone else 1)), _LONGEST_S)


class Prober:
    """One visit to the network. A flow is in `routes` while it can be probed, and in `failures` after that."""

    def __init__(self, network: Network, budget: Budget = UNLIMITED) -> None:
        self.meter = Meter(network, budget)
        #: What estimators are given, so that they share rounds when they run `together`.
        self.network = Slots(self.meter)
        self.routes = self.network.routes
        self.failures: dict[Flow, HostError] = {}
        self.bucket_bytes: dict[Flow, int] = {}

    async def connect(self, flows: Iterable[Flow], within_s: float = math.inf) -> list[Flow]:
        """Make the flows ready, all at once so that dead hosts cost one time-out. Returns those that are."""

        async def connect(flow: Flow) -> HostError | None:
            try:
                with trio.move_on_after(within_s):
                    await self.network.route(*flow)
                    return None
            except HostError as error:
                return error
            return HostError(flow[0], "did not answer within the time limit", flow[1])

        flows = list(flows)
        new = [flow for flow in flows if flow not in self.routes and flow not in self.failures]
        errors = zip(new, await gather(connect, new), strict=True)
        self.failures |= {flow: error for flow, error in errors if error}
        return [flow for flow in flows if flow in self.routes]

    def give_up(self, error: HostError) -> None:
        """Move the flows that an error is about to `failures`. Raises it if it is about none."""
        known = [*self.routes, *self.failures]
        ends = {error.host, error.other or error.host}
        flows = [flow for flow in known if flow == (error.host, error.other)]
        if not (flows := flows or [flow for flow in known if ends.issubset(flow)]):
            raise error
        for flow in sorted(flows):
            self.routes.pop(flow, None)
            self.failures.setdefault(flow, error)

    async def together(
        self,
        job: Callable[[_Item], Awaitable[_Result]],
        items: Sequence[_Item],
        lanes: Sequence[Hashable] | None = None,
    ) -> list[_Result]:
        """Run `job` on each item, in shared rounds. The first error is raised when all have finished."""
        results = []
        for result in await self.network.together([partial(job, item) for item in items], lanes):
            if isinstance(result, TightlinkError):
                raise result
            results.append(result)
        return results

    async def each(self, job: Callable[[Flow], Awaitable[None]], flows: Iterable[Flow]) -> None:
        """As `together`, for flows that may fail. One that only another's failure stopped is tried again."""
        waiting = list(flows)
        while waiting := [flow for flow in waiting if flow in self.routes]:
            results = await self.network.together([partial(job, flow) for flow in waiting])
            before = len(self.failures)
            for error in filter(None, results):
                if not isinstance(error, HostError):
                    raise error
                self.give_up(error)
            retry = len(self.failures) > before
            waiting = [flow for flow, error in zip(waiting, results, strict=True) if error and retry]

    async def load(
        self,
        rates_bps: Rates,
        load_s: float,
        sentinels: Collection[Flow] = (),
        *,
        overload: float = 1.0,
    ) -> Readings:
        """Send at these rates, which may be `overload` times too much. A dear load is cut short."""
        # A flow behind a full link is predicted nothing, and its few packets would never all be due.
        rates_bps = {flow: max(rate_bps, LEAST_BPS) for flow, rate_bps in rates_bps.items()}
        most_bytes = max(_MOST_BYTES, _MOST_BYTES_A_FLOW * len(rates_bps))
        load_s = min(load_s, max(8 * most_bytes / sum(rates_bps.values()), _SHORTEST_S))
        if all(len({flow[end] for flow in rates_bps}) > 1 for end in (0, 1)):
            apart_s = max(self.routes[flow].rtt_s for flow in rates_bps) / 2
            load_s = max(load_s, min(_DELAYS_A_LOAD * apart_s, _LONGEST_APART_S))
        shaped = max(rates_bps, key=lambda flow: self.bucket_bytes.get(flow, 0))
        bucket_bytes = self.bucket_bytes.get(shaped, 0)
        primer = {shaped: bucket_bytes} if bucket_bytes > SMALL_BUCKET_BYTES else {}

        async def send(listening: list[Flow]) -> Readings:
            self.network.expect_overload(overload)
            readings = await send_load(
                self.meter, Load(rates_bps, load_s, listening, primer), self.routes, self.network
            )
            for source, target in rates_bps:
                reading = readings[source, target]
                if not (
                    reading.delivered_bps
                    or reading.arrivals.host_drops
                    or self.routes[source, target].tcp_loads
                ):
                    raise HostError(source, f"no probes get through from {source} to {target}", target)
            return readings

        listening = [
            flow for flow in dict.fromkeys(sentinels) if flow not in rates_bps and flow in self.routes
        ]
        size = int(MOST_SENTINELS * max(1.0, load_s / _SHORTEST_S))
        if len(listening) <= size:
            return await send(listening)
        batches = [listening[start : start + size] for start in range(0, len(listening), size)]
        readings, *others = await self.together(send, batches)
        first_s = max(readings[flow].rise_s for flow in rates_bps)
        for batch, more in zip(batches[1:], others, strict=True):
            # Cross traffic makes each load's queue a little different.
            scale = (first_s + JITTER_S) / (max(more[flow].rise_s for flow in rates_bps) + JITTER_S)
            readings |= {flow: replace(more[flow], rise_s=more[flow].rise_s * scale) for flow in batch}
        return readings

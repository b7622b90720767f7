"""What the papers' methods share: a path of known capacity, and even trains across it.

The papers' links had no token buckets. On a shaped path each train here follows an untimed burst that empties the
bucket, or it would pass at the speed of the wire.
"""

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

import numpy as np

from probing._budget import BudgetError, Meter
from probing._capacity import measure_capacity
from probing._delivery import UnusableRound, read_delivery
from probing._estimate import PathEstimate
from probing._network import MAX_ROUND_PACKETS, MAX_ROUND_S, Arrivals, Floats, Network, Train
from probing._stalls import find_stalls

#: A train that loses this much has overloaded the path. Random loss is seldom above a few percent.
_HEAVY_LOSS = 0.1
#: A stall of this part of a train's length spoils it. That is half of IGI's tolerance.
_STALL = 0.05
#: Cross traffic can make a train take about this many times its own length.
_DRAIN = 2
#: Trains fill this part of the time, which leaves the rest for their queues to drain.
_LOAD = 1 / 3
#: We count on this part of a shaper's rate being free to refill its bucket.
_LEAST_SPARE = 0.25


@dataclass(frozen=True, eq=False)
class Timed:
    """The timed packets of one train. NaN is a lost packet."""

    sent_s: Floats
    arrived_s: Floats
    #: How long a host stood still during it.
    stall_s: float = 0.0

    @property
    def overloaded(self) -> bool:
        return bool(np.isnan(self.arrived_s).mean() > _HEAVY_LOSS)

    @property
    def stalled(self) -> bool:
        """Whether a host paused for long enough to let the queue drain, or to pass for an overload."""
        return self.stall_s > _STALL * float(np.ptp(self.sent_s))

    def gaps_s(self) -> tuple[Floats, Floats]:
        """Input and output gaps, without those next to a packet that was lost or overtaken."""
        earliest_later_s = np.fmin.accumulate(self.arrived_s[::-1])[::-1]
        in_order = self.arrived_s <= earliest_later_s
        valid = in_order[1:] & in_order[:-1]
        return np.diff(self.sent_s)[valid], np.diff(self.arrived_s)[valid]


@dataclass(frozen=True)
class Prober:
    meter: Meter
    source: str
    target: str
    mtu_bytes: int
    capacity_bps: float
    #: The asymptotic dispersion rate: that of a burst. It lies between the available bandwidth and the capacity.
    adr_bps: float
    bucket_bytes: int

    @property
    def refill_s(self) -> float:
        return 8 * self.bucket_bytes / (_LEAST_SPARE * self.capacity_bps)

    async def send(
        self, rate_bps: float, count: int, size_bytes: int, *, trains: int = 1, load: float = _LOAD
    ) -> list[Timed]:
        """One round of up to `trains` trains, as many as a round and the budget can take, and then a rest.

        They start at random, so that on average the path is probed for the share `load` of the time.
        Raises `BudgetError` if there is no room for one, or `UnusableRound`.
        """
        meter = self.meter
        top_bps = meter.budget.rate_bps
        lead = math.ceil(self.bucket_bytes / size_bytes)  # untimed packets that empty a shaper's bucket
        steps_s = (
            np.repeat([0, 1 / top_bps, 1 / min(rate_bps, top_bps)], [1, lead, count - 1]) * 8 * size_bytes
        )
        busy_s = max(float(steps_s.sum()), 8 * size_bytes * len(steps_s) / self.adr_bps)
        if busy_s > MAX_ROUND_S or len(steps_s) > MAX_ROUND_PACKETS:
            raise BudgetError("the path is too slow for this method's trains")
        if _DRAIN * busy_s + meter.overhead_s > meter.left_s:
            raise BudgetError(f"the budget of {meter.budget.time_s:g} s is spent")
        rest_s = max(busy_s, self.refill_s)
        spare_s = max(busy_s / load - busy_s - rest_s, 0.0)
        waits_s = busy_s + rest_s + np.random.default_rng(meter.rounds).exponential(spare_s, trains)
        starts_s = waits_s.cumsum() - waits_s[0]
        in_time = np.sum(starts_s + busy_s < min(MAX_ROUND_S, meter.left_s - meter.overhead_s - rest_s))
        in_bytes = min(meter.left_bytes // size_bytes, MAX_ROUND_PACKETS) // len(steps_s)
        offset_s = np.add.outer(starts_s[: max(1, min(int(in_time), in_bytes))], steps_s.cumsum())
        if offset_s.size < 3:  # a lone pair, which is too little to check
            raise BudgetError("the budget is spent")
        train = Train(self.source, self.target, offset_s.ravel(), np.full(offset_s.size, size_bytes))
        started_s = meter.now()
        (result,) = await meter.probe([train])
        _check(result, meter.now() - started_s)
        await meter.sleep(rest_s)
        (stalls,) = find_stalls([result])
        sent_s, arrived_s, lost_s = (
            times.reshape(offset_s.shape)[:, lead:]
            for times in (
                result.sent_s,
                stalls.arrived_s,
                stalls.sender_s + stalls.receiver_s * stalls.mistimed,
            )
        )
        return [Timed(*row) for row in zip(sent_s, arrived_s, lost_s[:, 1:].sum(axis=1), strict=True)]

    async def send_all(self, rate_bps: float, count: int, size_bytes: int, trains: int) -> list[Timed]:
        """As `send`, in as many rounds as it takes."""
        sent: list[Timed] = []
        while len(sent) < trains:
            sent += await self.send(rate_bps, count, size_bytes, trains=max(trains - len(sent), 2))
        return sent[:trains]


def _check(result: Arrivals, round_s: float) -> None:
    read_delivery(result, round_s)
    if result.host_drops > _HEAVY_LOSS * len(result.train):
        raise UnusableRound("the receiving host dropped the probes")


async def estimate(
    network: Network,
    source: str,
    target: str,
    meter: Meter,
    method: str,
    search: Callable[[Prober], Awaitable[PathEstimate]],
) -> PathEstimate:
    """Measure the capacity, as every method needs to, and search only if this host can fill the path."""
    capacity = await measure_capacity(network, source, target, meter)
    if capacity.rate_bps is None:
        return PathEstimate(method=method, warnings=(f"could not tell, because {capacity.failure}",))
    known = PathEstimate(method=method, capacity_bps=capacity.rate_bps)
    if capacity.lower_bound:
        warning = "the probes could not be sent fast enough to fill the path"
        return replace(known, available_bps=capacity.burst_bps, lower_bound=True, warnings=(warning,))
    mtu_bytes = (await meter.route(source, target)).mtu_bytes
    prober = Prober(
        meter, source, target, mtu_bytes, capacity.rate_bps, capacity.burst_bps, capacity.bucket_bytes
    )
    await meter.sleep(prober.refill_s)
    try:
        found = await search(prober)
    except (BudgetError, UnusableRound) as error:
        return replace(known, warnings=(f"could not tell, because {error}",))
    return replace(found, capacity_bps=capacity.rate_bps)


def cut_short(error: Exception) -> str:
    return f"this is the best answer so far, and may be far out, because {error}"

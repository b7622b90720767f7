"""Cheap estimates of single paths: a few hundred KB each, since a survey needs many."""

import time
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass

from probing._budget import Budget, BudgetError, Meter
from probing._capacity import measure_capacity
from probing._errors import HostError
from probing._joint import primer_queue_s
from probing._joint_rates import available_bps, cross_noise
from probing._records import Flow, Path
from probing._sharing.prober import SMALL_BUCKET_BYTES, Prober, duration_s
from probing._sharing.shared_queue import SharedQueue, by_delay, queued

#: The capacity probe takes about a third of this.
_CAPACITY_BUDGET = Budget(time_s=3.0, size_bytes=600_000)
#: With 40% cross traffic, loads of this many packets leave an error of about 5% of the capacity.
_PACKETS = 110
#: Enough for a queue that sentinels notice: a fifth of the load's length, 6 ms or more.
_OVERLOAD = 1.2
#: A load that loses less than this has come through whole, as far as timing can tell.
_WHOLE = 0.03

#: Sends one load of about the given rate, and returns the rates offered and delivered.
Offer = Callable[[float], Awaitable[tuple[float, float]]]


@dataclass(frozen=True)
class SentinelDelays:
    """What the sentinels noticed while one flow overloaded its path."""

    #: Those behind the path's tightest link, if that was its only queue.
    crowd: SharedQueue | None
    #: All those that met any queue.
    stirred: frozenset[Flow]


async def measure_alone(
    prober: Prober, flow: Flow, sentinels: Collection[Flow]
) -> tuple[Path, SentinelDelays]:
    source, target = flow
    meter = Meter(prober.meter, _CAPACITY_BUDGET)
    rtt_s = prober.routes[flow].rtt_s
    try:
        capacity = await measure_capacity(meter, source, target, meter)
    except BudgetError as error:
        raise HostError(source, f"the path from {source} to {target} is too slow to probe", target) from error
    if capacity.rate_bps is None:
        raise HostError(source, f"too few probes get through from {source} to {target}", target)
    prober.bucket_bytes[flow] = capacity.bucket_bytes
    capacity_bps = capacity.rate_bps
    for _ in range(3):
        load_s, rates_bps = duration_s(capacity_bps, _PACKETS), {flow: _OVERLOAD * capacity_bps}
        readings = await prober.load(rates_bps, load_s, sentinels)
        offered_bps, delivered_bps = readings[flow].offered_bps, readings[flow].delivered_bps
        lower_bound = is_whole(delivered_bps, offered_bps)
        queued_bytes = int(primer_queue_s(readings[flow].arrivals) * delivered_bps / 8)
        if queued_bytes > SMALL_BUCKET_BYTES:  # the bucket is smaller than it seemed, or not there
            prober.bucket_bytes[flow] -= queued_bytes + SMALL_BUCKET_BYTES // 2
            continue
        if not lower_bound or capacity.lower_bound or offered_bps < 0.9 * rates_bps[flow]:
            break
        capacity_bps = 1.25 * delivered_bps  # the bursts read too low, and the sender has more to give
    capacity_bps = delivered_bps if lower_bound else max(capacity_bps, delivered_bps)

    async def offer(rate_bps: float) -> tuple[float, float]:
        reading = (await prober.load({flow: rate_bps}, load_s))[flow]
        return reading.offered_bps, reading.delivered_bps

    crowd = by_delay(rates_bps, readings)
    if crowd and sorted(readings[other].rise_s for other in crowd.flows)[-2] < 0.8 * readings[flow].rise_s:
        crowd = None  # part of the queue was the flow's own, so the path's rates are not the link's
    if is_whole(delivered_bps, capacity_bps):  # no cross traffic
        free_bps = delivered_bps
    else:
        free_bps = await close_in(offer, capacity_bps, offered_bps, delivered_bps)
    # 1.645 standard deviations make a 90% interval; the floor is timer jitter.
    error_bps = capacity_bps * max(1.645 * cross_noise(capacity_bps, free_bps, load_s), _WHOLE)
    path = Path(
        source,
        target,
        capacity_bps,
        free_bps,
        share_bps=share_bps(capacity_bps, free_bps, delivered_bps),
        available_low_bps=max(0.0, free_bps - error_bps),
        available_high_bps=None if lower_bound else min(capacity_bps, free_bps + error_bps),
        lower_bound=lower_bound,
        rtt_s=rtt_s,
        method="load",
        measured_at=time.time(),
    )
    return path, SentinelDelays(crowd, frozenset(other for other in sentinels if queued(readings[other])))


def is_whole(part_bps: float, whole_bps: float) -> bool:
    return part_bps > (1 - _WHOLE) * whole_bps


async def close_in(offer: Offer, capacity_bps: float, offered_bps: float, delivered_bps: float) -> float:
    """The available bandwidth, starting from one overload.

    What an overload delivers lies between the available bandwidth and the capacity. Offering that in turn
    comes close to the knee, where the answer depends little on the capacity or on the kind of queue.
    """
    far_bps = available_bps(capacity_bps, offered_bps, delivered_bps)
    first_bps, rate_bps = delivered_bps, 1.05 * delivered_bps
    for _ in range(3):
        offered_bps, delivered_bps = await offer(rate_bps)
        near_bps = available_bps(capacity_bps, offered_bps, delivered_bps)
        if near_bps < 0.65 * offered_bps:
            rate_bps = 1.05 * delivered_bps
        elif delivered_bps > 0.99 * rate_bps and 1.15 * rate_bps < capacity_bps:
            rate_bps *= 1.15  # no queue formed, so something else held the first load back
        else:
            break
    # A fair queue delivers the same at any overload. Take the kind of queue that explains both loads better.
    fifo_misfit_bps, fair_misfit_bps = (
        abs(far_bps - near_bps) * near_bps / capacity_bps,
        abs(first_bps - delivered_bps),
    )
    if min(fifo_misfit_bps, fair_misfit_bps) > 0.1 * capacity_bps:
        return near_bps
    return (far_bps + near_bps) / 2 if fifo_misfit_bps < fair_misfit_bps else (first_bps + delivered_bps) / 2


def share_bps(capacity_bps: float, free_bps: float, delivered_bps: float) -> float | None:
    """On a link that others have filled, half of what a full load forced through stands in for a TCP flow's share."""
    return delivered_bps / 2 if free_bps < 0.1 * capacity_bps else None

"""A first look at many paths in one round: one short burst on each, in turn.

A burst arrives at a rate between the available bandwidth and the capacity (Dovrolis et al.'s asymptotic
dispersion rate), and its undisturbed gaps show the capacity itself. So a send_bursts is an optimistic estimate,
at a tenth of the cost of a proper one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import trio

from probing._capacity import LARGEST_BUCKET_BYTES, read_burst
from probing._delivery import Delivery, UnusableRound, read_delivery
from probing._network import Network, Train

#: Enough to empty a bucket of a few packets and leave 20 gaps, and few enough for most queues.
_BURST_BYTES = 39_000
#: A bucket refills while a slower link before it feeds it the burst.
_DEEP_BYTES = 2 * LARGEST_BUCKET_BYTES
#: A burst has this much longer than it should need, and then the few ms by which senders are out of step.
_MARGIN, _GUARD_S = 1.25, 0.004
#: Gaps shorter than this may be a clump from one interrupt, or a shaper's tokens at wire speed.
_CLUMP_S = 40e-6
#: Rounds stay short, so that a caller can stop in time.
_ROUND_S = 1.0


@dataclass(frozen=True)
class Burst:
    flow: tuple[str, str]
    #: Decides how long the next burst waits.
    expected_bps: float
    #: Long enough to empty a shaper's bucket.
    deep: bool = False


@dataclass(frozen=True)
class BurstRate:
    #: None if too little arrived.
    rate_bps: float | None
    bucket_bytes: int = 0
    #: It overlapped another burst, which may have slowed it.
    crowded: bool = False


async def send_bursts(network: Network, looks: Sequence[Burst]) -> list[BurstRate]:
    """One round, with as many of the first `looks` as fit: at least one."""
    trains: list[Train] = []
    start_s = delay_s = 0.0
    for look in looks:
        route = await network.route(*look.flow)
        # A burst with less far to go could catch up with the one before it.
        start_s += max(0.0, delay_s - route.rtt_s / 2)
        delay_s = route.rtt_s / 2
        if start_s > _ROUND_S:
            break
        count = (_DEEP_BYTES if look.deep else _BURST_BYTES) // route.mtu_bytes or 1
        train = Train.paced(
            *look.flow,
            rate_bps=math.inf,
            count=count,
            size_bytes=route.mtu_bytes,
            start_s=start_s,
        )
        trains.append(train)
        start_s += _MARGIN * 8 * train.total_bytes / look.expected_bps + _GUARD_S

    began_s = network.now()
    arrivals = await network.probe(trains)
    round_s = network.now() - began_s
    glances = []
    busy_until_s = 0.0
    for each, next_s in zip(arrivals, [*(train.offset_s[0] for train in trains[1:]), math.inf], strict=True):
        await trio.lowlevel.checkpoint()
        start_s = float(each.train.offset_s[0])
        try:
            delivery = read_delivery(each, round_s)
        except UnusableRound:
            glances.append(BurstRate(None, crowded=start_s < busy_until_s))
            continue
        end_s = start_s + float(delivery.arrived_s[-1])
        crowded = start_s < busy_until_s or end_s > next_s
        seen, regular_bps = read_burst(delivery).capacity, _regular_bps(delivery)
        if regular_bps > 1.1 * seen.burst_bps:  # a stall, which can pass for the end of a bucket
            glances.append(BurstRate(regular_bps, 0, crowded))
        else:
            glances.append(BurstRate(seen.burst_bps, seen.bucket_bytes, crowded))
        busy_until_s = max(busy_until_s, end_s)
    return glances


def _regular_bps(delivery: Delivery) -> float:
    """The rate at which most of the last packets arrived, which no stall moves. 0 if they do not agree."""
    gaps_s = np.diff(delivery.arrived_s)[-25:]
    gaps_s = gaps_s[gaps_s > _CLUMP_S]
    if len(gaps_s) < 10:
        return 0.0
    regular_s = gaps_s[np.abs(gaps_s / np.median(gaps_s) - 1) < 0.15]
    return 8 * float(delivery.size_bytes[-1] / regular_s.mean()) if 2 * len(regular_s) >= len(gaps_s) else 0.0

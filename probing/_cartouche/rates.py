"""Rates from single bursts: of the pivot's path, of what it shares with a sentinel, and of several paths at once.

Any one burst can be spoilt by cross traffic, so `combine` trusts a capacity once two readings agree on it.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from probing._budget import Meter
from probing._capacity import Capacity, read_burst
from probing._cartouche.shapes import send_in_order
from probing._delivery import UnusableRound, read_delivery, steady_rate
from probing._gaps import two_sizes
from probing._network import MIN_PACKET_BYTES, Arrivals

#: Gaps must agree to 4% to make a mode, which then leaves 5 µs for the errors of timers and timestamps.
_MIN_GAP_S = 130e-6
#: A marker gap is this many times the least that Corollary 1 allows, which leaves room for cross traffic on the
#: sentinel's own links.
_ABOVE_FLOOR = 2.0
#: More magnifiers between two markers would widen the gap, but cost more bytes and let more cross traffic into it.
_MAX_DIMENSION = 16
#: Four runs of six gaps for each of the two packet sizes.
_LEAST_GAPS = 48
#: Two readings this close are of one link.
AGREE = 0.97


def read_capacity(arrivals: Arrivals, round_s: float) -> Capacity | None:
    try:
        return read_burst(read_delivery(arrivals, round_s)).capacity
    except UnusableRound:
        return None


def combine(readings: Sequence[Capacity]) -> tuple[Capacity, bool]:
    """The capacity that the readings support best, and whether more of them would be of no use.

    It is a lower bound where no burst had a mode.
    """
    burst_bps = statistics.median(each.burst_bps for each in readings)
    rates_bps = [each.rate_bps for each in readings if each.sharp and each.rate_bps]
    if not rates_bps:
        even = len(readings) > 1 and all(_agree(each.burst_bps, burst_bps) for each in readings)
        return Capacity(burst_bps, lower_bound=True, burst_bps=burst_bps), even
    # Later links make modes at higher rates, so of two with equal support the lower is the link's.
    agreeing = max(([r for r in rates_bps if _agree(r, rate)] for rate in sorted(rates_bps)), key=len)
    rate_bps = statistics.mean(agreeing)
    return Capacity(rate_bps, burst_bps=burst_bps, sharp=True), len(agreeing) > 1 or _agree(
        rate_bps, burst_bps
    )


def _agree(one_bps: float, other_bps: float) -> bool:
    return min(one_bps, other_bps) >= AGREE * max(one_bps, other_bps)


async def read_shared(
    meter: Meter,
    source: str,
    pivot: str,
    sentinel: str,
    *,
    magnifiers: int,
    mtu_bytes: int,
    expected_bps: float,
    sentinel_bps: float,
) -> Capacity | None:
    """One chain of cartouches, each of whose closing markers opens the next, read as a burst of its gaps' bytes.

    The first of them are the lead-in. Reading a burst finds where that ends.
    """
    least_gap_s = max(_MIN_GAP_S, _ABOVE_FLOOR * 8 * MIN_PACKET_BYTES / sentinel_bps)
    dimension = min(math.ceil(least_gap_s * expected_bps / 8 / mtu_bytes), _MAX_DIMENSION)
    magnifier_bytes = two_sizes(max(magnifiers // dimension, _LEAST_GAPS), mtu_bytes)
    sizes = np.c_[
        np.repeat(magnifier_bytes[:, None], dimension, 1), np.full_like(magnifier_bytes, MIN_PACKET_BYTES)
    ]
    target_of = np.tile([*[0] * dimension, 1], len(sizes))
    started_s = meter.now()
    _, markers = await send_in_order(
        meter, source, [pivot, sentinel], target_of, sizes.ravel(), np.zeros(sizes.size)
    )
    as_burst = replace(markers, train=replace(markers.train, size_bytes=sizes.sum(axis=1)))
    return read_capacity(as_burst, meter.now() - started_s)


async def read_together(
    meter: Meter, source: str, targets: Sequence[str], packets: int, mtu_bytes: int
) -> dict[str, float]:
    """The rates of one burst dealt out to the targets in turn, `packets` to each."""
    target_of = np.tile(np.arange(len(targets)), packets)
    started_s = meter.now()
    results = await send_in_order(
        meter, source, targets, target_of, np.full(len(target_of), mtu_bytes), np.zeros(len(target_of))
    )
    try:
        deliveries = [read_delivery(each, meter.now() - started_s) for each in results]
    except UnusableRound:
        return {}
    return {
        target: steady_rate(each.arrived_s, 8 * np.cumsum(each.size_bytes, dtype=np.float64))
        for target, each in zip(targets, deliveries, strict=True)
    }

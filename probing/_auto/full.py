"""Recognising a link that bulk TCP keeps full.

Such flows make way for the probes, so the busy periods show bandwidth to spare where there is none. Two
things give them away: the link is never idle, and yet it carries half its capacity in probes when asked.

A link that is never idle lets markers out only between full packets, so they arrive whole numbers of packets
apart. That sign is lost under interrupt moderation, behind cross traffic on later links, among packets of mixed
sizes, and at hundreds of Mb/s.
"""

import math

import numpy as np

from probing._auto.fit import Fit
from probing._auto.shape import uneven_gaps
from probing._budget import Meter
from probing._delivery import deliver
from probing._network import MAX_ROUND_PACKETS, MIN_PACKET_BYTES, Floats, Train

#: The undisturbed link is sampled with this many markers, this many packet times apart.
_MARKERS, _SPACING = 64, 4
#: Coherence above the first figure is worth such a sample, and above the second it confirms that the link is never
#: idle. A link that is 85% busy gives 0.7.
SUSPICIOUS, _NEVER_IDLE = 0.75, 0.88
#: Probes push against the other flows for this long. TCP makes way within a few of its round trips, which include up
#: to 100 ms in a full queue.
_PUSH_S = 0.6
#: The others made way if this part of the push got through. Traffic that does not yield, on a link that is three
#: quarters full, lets 0.8 through.
_CARRIED = 0.9


def coherence(arrived_s: Floats, capacity_bps: float, mtu_bytes: int) -> float:
    """From 0 to 1, how nearly the markers arrived whole numbers of full packets apart.

    They do so only if the link sends such packets without a pause. The others' MTU may not be ours.
    """
    if len(arrived_s) < 6:
        return 0.0
    packet_s = 8 * np.linspace(0.94 * mtu_bytes, 1.06 * max(mtu_bytes, 1500), 100) / capacity_bps
    gap_s = np.diff(arrived_s) - 8 * MIN_PACKET_BYTES / capacity_bps
    return float(np.cos(2 * math.pi * gap_s / packet_s[:, None]).mean(axis=1).max())


async def never_idle(
    meter: Meter, source: str, target: str, capacity_bps: float, mtu_bytes: int, fit: Fit
) -> bool | None:
    """Whether the link works without a pause, and not because a queue of our making is still draining.

    None if the budget does not allow the test.
    """
    packet_s = 8 * mtu_bytes / capacity_bps
    length_s = min(_MARKERS * _SPACING * packet_s, (meter.left_s - 1.25 * meter.overhead_s) / 4)
    count = min(_MARKERS, int(length_s / packet_s))
    if count < 10:
        return None
    offset_s = np.cumsum(uneven_gaps(count)) * length_s / count
    train = Train(source, target, offset_s, np.full(count, MIN_PACKET_BYTES, dtype=np.int64))
    if not meter.fits([train]):
        return None
    delivery = await deliver(meter, train)
    falling = -np.polyfit(delivery.sent_s, delivery.queued_s, 1)[0]
    draining = falling > max(0.03, 0.4 * fit.available_bps / capacity_bps)
    return not draining and coherence(delivery.arrived_s, capacity_bps, mtu_bytes) > _NEVER_IDLE


async def makes_way(
    meter: Meter, source: str, target: str, capacity_bps: float, mtu_bytes: int
) -> bool | None:
    """Whether the link comes to carry probes at half its capacity. None if the budget does not allow the test."""
    rate_bps = capacity_bps / 2
    # If nothing makes way, the push takes half as long again to pass.
    spare_s = (meter.left_s - 1.5 * meter.overhead_s) / 2.2
    length_s = min(_PUSH_S, spare_s, 0.8 * 8 * meter.left_bytes / rate_bps)
    count = int(length_s * rate_bps / 8 / mtu_bytes)
    if length_s < _PUSH_S * 2 / 3 or not 12 <= count <= MAX_ROUND_PACKETS:
        return None
    train = Train.paced(source, target, rate_bps=rate_bps, count=count, size_bytes=mtu_bytes)
    if not meter.fits([train]):
        return None
    delivery = await deliver(meter, train)
    half = len(delivery.index) // 2
    arrived = (len(delivery.index) - 1 - half) / (delivery.index[-1] - delivery.index[half])
    return bool(arrived * np.ptp(delivery.sent_s[half:]) > _CARRIED * np.ptp(delivery.arrived_s[half:]))

"""Competing TCP: a link that it keeps full, and what a new connection would win there.

Small packets that cross such a link show two things. They leave it a whole number of full packets apart,
since it never pauses, which gives its capacity. And their delay climbs as the flows widen their windows,
which gives the number of flows: each adds about half a packet to the queue in each round trip.

A full link with no steady climb is taken to carry BBR.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from probing._delivery import Delivery
from probing._network import MIN_PACKET_BYTES, Floats
from probing._records import Flow
from probing._throughput.tcp import PACKET_BYTES, is_bbr

#: Long enough to average over bursts, and short beside the second or so between two back-offs.
_WINDOW_S = 0.06
#: The trickle's own first round trips raise the queue a little.
_SETTLE_S = 0.1
#: With fewer windows than this holds, no climb is beyond chance.
LEAST_WATCH_S = 0.45
#: Twice what two quartz clocks drift apart at worst.
_LEAST_GROWTH = 4e-4
#: A random queue's windows go up and down alike. With these odds against, they were not a random queue's.
_CHANCE = 0.01
#: In a steady climb, three windows in four gain this part of the usual gain.
_STEADY = 0.2
#: The mean cosine of the gaps' phase. Random traffic that fills 80% of a link gives about 0.6.
_IN_STEP = 0.65
#: TCP answers a delayed acknowledgement with two packets at once, and no probe gets between them. Then the gaps
#: show half the capacity, which bursts exceed by more than this.
_IN_PAIRS = 1.15
#: Beyond these, a packet's time is lost in the timestamps' noise, or a trickle is too short to show it.
_FASTEST_BPS, _SLOWEST_BPS = 400e6, 1e6
#: The rates to try put this many packets into a long gap at most, in steps of this part of a packet.
_MOST_GAP_PACKETS, _STEPS_PER_PACKET = 60, 40
#: Gaps to try each packet time on.
_LEAST_GAPS, _MOST_GAPS = 30, 300
#: Two trickles' views of one link agree within these factors.
_SAME_CAPACITY, _SAME_GROWTH = 1.02, 1.8
#: Packets that CUBIC adds to its window in a round trip, at least (RFC 9438, section 4.3). Reno adds 1.
_CUBIC_ALPHA = 0.53
#: Over a whole cycle its curve adds this × window ^ (2/3) packets a second (from section 4.2 there).
_CUBIC_GROWTH = 0.33
#: The survey's own loads have just made the flows back off, and CUBIC's curve starts at three times its mean
#: slope. A second or two later the mean is about this part of what is seen.
_AFTER_BACK_OFF = 0.7
#: The other flows' round trip, which cannot be seen: a usual one, with a full queue.
_USUAL_RTT_S = 0.07
#: A new connection's part of a link, by (it is BBR, the others are). From real transfers against one and three
#: flows, with queues of 25 to 100 ms: 0.74 to 0.93, 0 to 0.45, and 0.03 to 0.52.
_PART = {(True, False): 0.8, (False, True): 0.15, (True, True): 0.33}


@dataclass(frozen=True)
class FullLink:
    #: None if the packets' spacing did not show it.
    capacity_bps: float | None
    #: Seconds of queue gained each second. None if there was no steady climb, as among BBR flows.
    growth: float | None


def find_full_link(delivery: Delivery, least_bps: float, burst_bps: float) -> FullLink | None:
    """What a trickle shows of a link that is never idle. The path carries `least_bps`, and bursts at `burst_bps`."""
    capacity_bps = _spacing_bps(delivery)
    if capacity_bps is not None and capacity_bps < least_bps:
        capacity_bps = None  # the slots of a cable or radio link, which are longer than its packets
    elif capacity_bps is not None and burst_bps > _IN_PAIRS * capacity_bps:
        capacity_bps *= 2
    steps = np.diff(_window_delays_s(delivery)) / _WINDOW_S
    climbing, growth = int((steps > 0).sum()), float(np.median(steps)) if len(steps) else 0.0
    odds = sum(math.comb(len(steps), count) for count in range(climbing, len(steps) + 1)) / 2 ** len(steps)
    # Once the spacing has shown a full link, a plain majority of rising windows is enough.
    climbs = growth > _LEAST_GROWTH and odds < (0.25 if capacity_bps else _CHANCE)
    steps = steps[steps > -2 * growth]  # without the back-offs
    # BBR's probing lifts the queue for a round trip and then lets it rest.
    if climbs and np.quantile(steps, 0.25) > _STEADY * growth:
        return FullLink(capacity_bps, float(np.median(steps)))
    return FullLink(capacity_bps, None) if capacity_bps else None


def group_full_links(seen: Mapping[Flow, FullLink]) -> dict[frozenset[Flow], FullLink]:
    """Flows that saw the same capacity and the same climb at the same time saw the same link."""

    def near(ours: float | None, theirs: float | None, factor: float) -> bool:
        return ours is None or theirs is None or max(ours, theirs) < factor * min(ours, theirs)

    def same(a: FullLink, b: FullLink) -> bool:
        compared = (a.capacity_bps and b.capacity_bps) or (a.growth and b.growth)
        alike = near(a.capacity_bps, b.capacity_bps, _SAME_CAPACITY) and near(
            a.growth, b.growth, _SAME_GROWTH
        )
        return bool(compared) and alike

    groups: list[list[Flow]] = []
    for flow, link in seen.items():
        group = next((group for group in groups if all(same(link, seen[other]) for other in group)), None)
        if group is None:
            groups.append(group := [])
        group.append(flow)
    return {
        frozenset(group): FullLink(
            _median(seen[flow].capacity_bps for flow in group), _median(seen[flow].growth for flow in group)
        )
        for group in groups
    }


def _median(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def won_share_bps(
    capacity_bps: float, growth: float | None, rtt_s: float, congestion_control: str | None
) -> float:
    """What one more connection wins. Flows that back off together end up in the ratio in which they grow."""
    if part := _PART.get((is_bbr(congestion_control), growth is None)):
        return part * capacity_bps
    packets_per_s = capacity_bps / 8 / PACKET_BYTES
    theirs_per_s = _AFTER_BACK_OFF * (growth or 0.0) * packets_per_s
    part = 0.5
    for _ in range(4):  # CUBIC's growth depends on the window that it ends up with
        curve = _CUBIC_GROWTH * _USUAL_RTT_S * math.pow(part * packets_per_s * _USUAL_RTT_S, 2 / 3)
        ours_per_s = (1.0 if congestion_control == "reno" else max(_CUBIC_ALPHA, curve)) / max(rtt_s, 0.001)
        part = min(ours_per_s / (ours_per_s + theirs_per_s), 0.5)  # there is one of them at least
    return part * capacity_bps


def _window_delays_s(delivery: Delivery) -> Floats:
    edges = np.searchsorted(delivery.sent_s, np.arange(_SETTLE_S, delivery.sent_s[-1], _WINDOW_S))
    windows = np.split(delivery.queued_s, edges)[1:-1]
    return np.array([np.median(window) for window in windows if len(window)])


def _spacing_bps(delivery: Delivery) -> float | None:
    """The slowest link whose full packets the gaps are multiples of. Twice its rate would fit them too."""
    gaps_s = np.diff(delivery.arrived_s)
    sent_gaps_s = np.diff(delivery.sent_s)
    chosen = np.flatnonzero(np.diff(delivery.index) == 1)
    chosen = chosen[:: max(1, len(chosen) // _MOST_GAPS)]
    if len(chosen) < _LEAST_GAPS:
        return None
    gaps_s, sent_gaps_s = gaps_s[chosen], sent_gaps_s[chosen]
    # From one rate to the next, a long gap's phase moves by a small part of a packet.
    long_s = max(float(np.quantile(gaps_s, 0.8)), 1e-6)
    rates_bps = np.arange(
        _SLOWEST_BPS,
        min(_FASTEST_BPS, 8 * PACKET_BYTES * _MOST_GAP_PACKETS / long_s),
        8 * PACKET_BYTES / _STEPS_PER_PACKET / long_s,
    )
    if not len(rates_bps):
        return None

    def in_step(gaps_s: Floats) -> Floats:
        bits = gaps_s.astype(np.float32) * rates_bps[:, None].astype(np.float32) - 8 * MIN_PACKET_BYTES
        apart = bits > 8 * PACKET_BYTES / 5  # packets that arrive in a clump are in step with any link
        total = np.sum(np.cos(bits * (2 * math.pi / 8 / PACKET_BYTES)), axis=1, dtype=np.float64, where=apart)
        return np.asarray(total / np.maximum(apart.sum(axis=1), _LEAST_GAPS))

    scores = in_step(gaps_s)
    # What was in step as it left, as a sleeping sender's clumps are, says nothing of a link.
    gains = (scores - np.maximum(in_step(sent_gaps_s), 0)) > _IN_STEP / 2
    good = np.flatnonzero((scores > _IN_STEP) & gains)
    if not len(good):
        return None
    peak = np.flatnonzero(rates_bps < 1.5 * rates_bps[good[0]])[good[0] :]
    return float(rates_bps[peak[np.argmax(scores[peak])]])

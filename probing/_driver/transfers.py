"""Sending one TCP round within a budget, and reading it.

A transfer short enough for a probe's budget is mostly slow start, so only its end is read, and only as a lower bound
if the sender was still opening its window there.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from probing._budget import BudgetError, Meter
from probing._core.rounds import UNDATED, Round, Sample
from probing._driver.plans import Transfer
from probing._network import Bools, Route
from probing._records import Flow
from probing._tcp_load import MAX_LOAD_S, TcpLoad, TcpTrace
from probing._throughput.loss import LossCount
from probing._throughput.tcp import PACKET_BYTES, is_bbr

#: A connection may send this many times what was expected of it, before its size ends the round. With less, a path
#: that is faster than expected would end it in slow start, and with more a wrong guess is dear.
_HEADROOM = 4.0
#: Of the time that a round should have, a budget must leave this part, or it would be all slow start.
_LEAST_PART = 0.6
#: A rate is read over this long, so many round trips, or so many packets, whichever is the most. Acknowledgements come
#: in clumps, a window at a time, so a shorter reading is noisy, and a longer one costs bytes.
_WINDOW_S, _WINDOW_TRIPS, _WINDOW_PACKETS = 0.15, 2.5, 12
#: TCP's initial window (RFC 6928).
_FIRST_WINDOW_PACKETS = 10
#: Slow start gains 1.5 to 2 times in a round trip, and congestion avoidance a few percent.
_RISING = 1.2
#: A round trip this much above the shortest has met a queue: HyStart++'s least threshold (RFC 9406), and a part of it.
_QUEUE_S, _QUEUE_PART = 0.004, 0.06
#: A sender that its window or its pacing holds back uses at least this part of what they allow.
_USED = 0.75
#: Random loss is seldom above this, while a policer that slow start runs into drops more.
_HEAVY_LOSS = 0.08


class Losses(NamedTuple):
    """What one connection had to send again."""

    #: The times that it began to, with no queue in the way, out of the packets that it sent with none.
    random: LossCount
    share: float

    @property
    def heavy(self) -> bool:
        return self.share > _HEAVY_LOSS


async def send_transfer(
    meter: Meter, routes: Mapping[Flow, Route], plan: Transfer, losses: dict[Flow, Losses]
) -> list[Round]:
    """Near flows start later than far ones, so that all are past slow start for the same last stretch.

    What each connection lost is put in `losses`. The round is `UNDATED`.
    """
    rates_bps = {flow: max(rate, 1e4) for flow, rate in plan.rates_bps.items() if flow in routes}
    if not rates_bps:
        return []
    watch_s = plan.patience * max(_window_s(routes[flow], rate_bps) for flow, rate_bps in rates_bps.items())
    starting_s = {flow: _slow_start_s(routes[flow], rate_bps) for flow, rate_bps in rates_bps.items()}
    wanted_s = min(max(starting_s.values()) + watch_s, MAX_LOAD_S)
    duration_s = min(wanted_s, meter.left_s - 2.5 * max(routes[flow].rtt_s for flow in rates_bps) - 0.02)
    expected_bytes = sum(rates_bps.values()) * (duration_s - max(starting_s.values()) / 2) / 8
    if not all(routes[flow].udp for flow in rates_bps):
        # The rates are only guesses, and a lower bound is better than nothing.
        expected_bytes, wanted_s = 100 * PACKET_BYTES * len(rates_bps), watch_s
    if duration_s < _LEAST_PART * wanted_s or meter.left_bytes < _LEAST_PART * expected_bytes:
        raise BudgetError("the budget has no room for a TCP load")
    most_bps, loads = meter.budget.rate_bps / len(rates_bps), []
    for flow, rate_bps in rates_bps.items():
        start_s = max(0.0, duration_s - watch_s - 1.5 * starting_s[flow])
        # A low expected rate may be that of a policer for UDP alone, so it does not lower the limit on size.
        hoped_bytes = _HEADROOM * max(rate_bps, Transfer.DEFAULT_BPS) * (duration_s - start_s) / 8
        size_bytes = min(hoped_bytes, meter.left_bytes * rate_bps / sum(rates_bps.values()))
        loads.append(TcpLoad(flow, start_s, max(1, int(size_bytes)), most_bps))
    traces = dict(zip(rates_bps, await meter.transfer(loads, duration_s), strict=True))
    ran = {flow: trace for flow, trace in traces.items() if trace and len(trace.time_s) > 1}
    end_s = min((float(trace.time_s[-1]) for trace in ran.values()), default=0.0)
    began_s = max((float(trace.time_s[0]) for trace in ran.values()), default=math.inf)
    start_s = max(end_s - watch_s, (began_s + end_s) / 2 if plan.patience == 1 else began_s)
    samples: dict[Flow, Sample] = {}
    for flow, trace in ran.items():
        if sample := _read(trace, routes[flow], start_s, end_s, most_bps):
            samples[flow], losses[flow] = sample, _losses(trace)
    return [Round("tcp", UNDATED, end_s - start_s, samples, "tcp")] if samples else []


def _window_s(route: Route, rate_bps: float) -> float:
    return max(_WINDOW_S, _WINDOW_TRIPS * route.rtt_s, 8 * PACKET_BYTES * _WINDOW_PACKETS / rate_bps)


def _slow_start_s(route: Route, rate_bps: float) -> float:
    """The time in which the window doubles up to this rate, or a host's buffers grow to it."""
    windows = rate_bps * route.rtt_s / 8 / PACKET_BYTES / _FIRST_WINDOW_PACKETS
    return _WINDOW_S + route.rtt_s * math.log2(1 + windows)


def _read(trace: TcpTrace, route: Route, start_s: float, end_s: float, most_bps: float) -> Sample | None:
    """What a connection got between these times, given that it was paced to `most_bps`. None if it got nothing."""
    first, middle, last = np.interp(
        [start_s, (start_s + end_s) / 2, end_s], trace.time_s, trace.delivered_bytes
    )
    if last <= first or end_s <= start_s:
        return None
    rate_bps, during = float(8 * (last - first) / (end_s - start_s)), trace.time_s >= start_s
    queued, lost = bool(_queued(trace)[during].any()), bool(trace.retransmitted_packets[-1])
    # A sender that backs off on loss has found no limit until it meets a queue, a loss or its buffers.
    # The queue of its own interface is too short to see, but leaves it with more window than it uses.
    spare = np.median((_USED * trace.window_bytes - rate_bps * trace.rtt_s / 8)[during]) > 0
    searching = not (
        queued or lost or spare or trace.window_limited > 0.5 or is_bbr(route.congestion_control)
    )
    rising = last - middle > _RISING * (middle - first) + 2 * PACKET_BYTES and not lost
    held = searching or bool(rising) or rate_bps > _USED * most_bps
    return Sample(rate_bps, held=held, error=float(PACKET_BYTES / (last - first)), rtt_s=route.rtt_s)


def _losses(trace: TcpTrace) -> Losses:
    """A queue that overflows, or CoDel, delays packets first. A policer and random loss do not."""
    queued = _queued(trace)
    trips = max(2, int(2 * trace.least_rtt_s / max(float(np.median(np.diff(trace.time_s))), 1e-4)))
    calm = np.convolve(queued, np.ones(2 * trips + 1))[trips : trips + len(queued)][1:] == 0
    resent = np.diff(trace.retransmitted_packets) > 0
    began = resent & ~np.append(False, resent[:-1])
    random = LossCount(
        int((began & calm).sum()), int(np.diff(trace.delivered_bytes)[calm].sum() / PACKET_BYTES)
    )
    return Losses(random, 1 - float(trace.delivered_bytes[-1]) / max(trace.sent_bytes, 1.0))


def _queued(trace: TcpTrace) -> Bools:
    return np.asarray(trace.rtt_s > (1 + _QUEUE_PART) * trace.least_rtt_s + _QUEUE_S)

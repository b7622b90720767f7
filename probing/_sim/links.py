"""One simulated link: its cross traffic, its queue, and what it remembers from round to round.

Other traffic is simulated only from a short warm-up before a round's first packet. The time before that passes as
a fluid, so a drained bucket or a full queue is still there for the next round.
"""

import math
import random

import numpy as np

from probing._link import MAX_HOLD_S, OVERTAKEN_BY, Link, check_link, is_stepped
from probing._network import Floats, Ints
from probing._sim import queues
from probing._sim.competing import CompetingFlows
from probing._sim.stepped import SteppedQueue
from probing._sim.traffic import TrafficSource

# An M/D/1 queue forgets its start in about 1 / (1 - load)² service times. We allow several times that.
_WARM_UP_FACTOR = 8
#: Near full load that formula grows without bound, and this caps what a round costs to compute.
_MAX_WARM_UP_PACKETS = 2000
#: This keeps the formula finite on a full link.
_MIN_IDLE_SHARE = 0.01
#: On/off sources warm up for this many more of their cycles.
_WARM_UP_CYCLES = 3
#: Ten of the longest round trips, in which competing flows recover from earlier probes.
_TCP_WARM_UP_S = 2.0
#: When every link was last empty. An overloaded one has filled since.
_LONG_AGO_S = -1e3
#: The gap between packets that a link hands over at once, as a frame's are.
_BACK_TO_BACK_S = 1e-6
#: The number of the cross traffic in a fair queue. The probes' flows count from 0.
_CROSS_FLOW = -1


class SimLink:
    """`carry` works on the state that the last round left, and only `end_round` moves that state on."""

    def __init__(self, link: Link, rng: np.random.Generator) -> None:
        check_link(link)
        self.link = link
        self._rng = rng
        self._byte_s = 8 / link.capacity_bps
        self._limit_s = link.queue_limit_bytes * self._byte_s
        self._credit_s = link.bucket_bytes * self._byte_s
        self._traffic = None
        self._load = self._warm_up_s = 0.0
        if (cross := link.cross) and cross.rate_bps > 0:
            self._traffic = TrafficSource(cross, rng)
            self._load = cross.rate_bps / link.capacity_bps
            packets = min(_WARM_UP_FACTOR / max(1 - self._load, _MIN_IDLE_SHARE) ** 2, _MAX_WARM_UP_PACKETS)
            self._warm_up_s = packets * cross.size_bytes * self._byte_s
            if cross.pattern in ("pareto", "trace"):
                self._warm_up_s += _WARM_UP_CYCLES * (cross.on_s + cross.off_s)
        self._stepped: tuple[SteppedQueue, CompetingFlows | None] | None = None
        if is_stepped(link):
            flows = None
            if link.tcp and link.tcp.count:
                flows = CompetingFlows(link, link.tcp, _LONG_AGO_S, random.Random(rng.random()))
                self._warm_up_s = max(self._warm_up_s, _TCP_WARM_UP_S)
            self._stepped = SteppedQueue(link, _LONG_AGO_S), flows
        self._next_stepped = self._stepped
        # How far the link has been simulated, and when the work taken in by then is paid for.
        self._state = self._next_state = (_LONG_AGO_S, _LONG_AGO_S)
        self._cross: tuple[float, float, Floats, Ints] | None = None
        self._dice: Floats | None = None
        self._jitter_s: Floats | None = None
        self._luck: float | None = None

    def carry(self, arrive_s: Floats, size_bytes: Ints, flow: Ints) -> Floats:
        """When each packet reaches the far end. NaN, in and out, is a lost packet.

        Until `end_round`, another call meets the same cross traffic and the same luck.
        """
        link = self.link
        out_s = np.full(len(arrive_s), np.nan)
        live = np.flatnonzero(~np.isnan(arrive_s) & (size_bytes <= link.mtu_bytes))
        if not len(live):
            return out_s
        live = live[np.argsort(arrive_s[live], kind="stable")]
        out_s[live] = self._queue(arrive_s[live], size_bytes[live], flow[live])
        if link.loss or link.reorder:
            if self._dice is None:
                self._dice = self._rng.random((2, len(arrive_s)))
            out_s[self._dice[0] < link.loss] = np.nan
        live = live[~np.isnan(out_s[live])]
        if link.slot_s or link.jitter_s or link.frame_packets:
            self._hand_over(out_s, live[np.argsort(out_s[live], kind="stable")])
        out_s += link.delay_s
        if link.reorder and self._dice is not None:
            held = np.flatnonzero(self._dice[1, live] < link.reorder)
            passed_s = out_s[live[np.minimum(held + OVERTAKEN_BY, len(live) - 1)]]
            own_s = out_s[live[held]]
            out_s[live[held]] = np.clip(passed_s, own_s, own_s + MAX_HOLD_S) + _BACK_TO_BACK_S
        return out_s

    def end_round(self) -> None:
        self._state, self._stepped = self._next_state, self._next_stepped
        self._cross = self._dice = self._jitter_s = self._luck = None

    def _hand_over(self, out_s: Floats, order: Ints) -> None:
        """Add slots and jitter to `out_s`, keeping the packets in `order`."""
        link, times_s = self.link, out_s[order]
        if link.slot_s:
            times_s = np.ceil(times_s / link.slot_s) * link.slot_s
        if link.jitter_s:
            if self._jitter_s is None:
                self._jitter_s = self._rng.exponential(link.jitter_s, len(out_s))
            times_s = times_s + self._jitter_s[order]
        out_s[order] = queues.finish_times(times_s, np.full(len(order), _BACK_TO_BACK_S))

    def _queue(self, arrive_s: Floats, size_bytes: Ints, flow: Ints) -> Floats:
        known_until_s, busy_s = self._state
        last_s = end_s = float(arrive_s[-1])
        start_s = self._start_s(float(arrive_s[0]))
        probes: Ints | slice = slice(None)
        if self._traffic:
            if self.link.fair:  # later packets can go ahead of ours
                end_s += min(float(size_bytes.sum()) * self._byte_s, self._limit_s * len(np.unique(flow))) * 2
            start_s, cross_s, cross_bytes = self._cross_traffic(self._traffic, start_s, end_s)
            # The time that we skip is passed as a fluid, which keeps a drained bucket or a full queue.
            busy_s += self._load * (start_s - known_until_s)
            busy_s = min(busy_s, start_s + self._credit_s + (0 if self.link.fair else self._limit_s))
            places = np.searchsorted(cross_s, arrive_s)
            probes = places + np.arange(len(places))
            arrive_s = np.insert(cross_s, places, arrive_s)
            size_bytes = np.insert(cross_bytes, places, size_bytes)
            flow = np.insert(np.full(len(cross_s), _CROSS_FLOW), places, flow) if self.link.fair else flow
        if self._stepped:
            self._next_state = (last_s, busy_s)
            return self._step(*self._stepped, start_s, arrive_s, size_bytes)[probes]
        work_s = size_bytes.astype(np.float64) * self._byte_s
        if self.link.fair and flow.min() != flow.max():
            paid_s = queues.fair(arrive_s, work_s, flow, busy_s, self._limit_s, self._credit_s)
        else:
            paid_s = queues.fifo(arrive_s, work_s, busy_s, self._limit_s, self._credit_s)
        self._next_state = (last_s, float(np.fmax.reduce(paid_s[arrive_s <= last_s], initial=busy_s)))
        return np.maximum(arrive_s[probes], paid_s[probes] - self._credit_s)

    def _step(
        self, queue: SteppedQueue, flows: CompetingFlows | None, start_s: float, arrive_s: Floats, sizes: Ints
    ) -> Floats:
        if self._luck is None:
            self._luck = self._rng.random()
        rng = random.Random(self._luck)
        queue, flows = self._next_stepped = queue.copy(), flows and flows.copy()
        known_until_s = min(self._state[0], start_s)
        if flows:
            queue.postpone(start_s - known_until_s)
            flows.postpone(start_s - known_until_s)
        else:
            queue.pass_as_fluid(known_until_s, start_s, self._load * self.link.capacity_bps)
        departures = []
        for now_s, size_bytes in zip(arrive_s.tolist(), sizes.tolist(), strict=True):
            if flows:
                flows.run(now_s, queue, rng)
            departures.append(queue.offer(now_s, size_bytes, rng))
        return np.array([departure.time_s if departure else math.nan for departure in departures])

    def _start_s(self, first_s: float) -> float:
        """From when other traffic is simulated, for a round whose first packet comes at `first_s`."""
        return min(first_s, max(self._state[0], first_s - self._warm_up_s))

    def _cross_traffic(
        self, traffic: TrafficSource, start_s: float, end_s: float
    ) -> tuple[float, Floats, Ints]:
        if self._cross is None:
            self._cross = (start_s, end_s, *traffic.window(start_s, end_s))
        start_s, made_until_s, times_s, sizes = self._cross
        if end_s > made_until_s:
            more_s, more = traffic.window(made_until_s, end_s)
            times_s, sizes = np.concatenate([times_s, more_s]), np.concatenate([sizes, more])
            self._cross = (start_s, end_s, times_s, sizes)
        return start_s, times_s, sizes

"""A FIFO link followed packet by packet, for what has no closed form: a policer, CoDel, frames, a rate trace.

overlay/testbed/_emulator.c does the same for the kernel testbed, in real time. Change the two together.
"""

import copy
import math
import random
from bisect import bisect_left, bisect_right
from dataclasses import dataclass

from probing._link import CODEL_INTERVAL_S, CODEL_TARGET_S, FRAME_WAIT_S, Link, trace_steps

#: For this many intervals CoDel resumes at its last drop rate (RFC 8289, section 5.5).
_CODEL_MEMORY = 16
#: Rounding must not drop a packet that just fits.
_ROUNDING = 1 + 1e-6


class _RateTrace:
    """Turns time into the work done by then, in seconds at the mean rate, and back."""

    def __init__(self, link: Link) -> None:
        self._times_s, self._work_s = trace_steps(link)

    def work_by(self, time_s: float) -> float:
        return self._convert(time_s, self._times_s, self._work_s)

    def time_of(self, work_s: float) -> float:
        return self._convert(work_s, self._work_s, self._times_s)

    @staticmethod
    def _convert(value: float, known: list[float], wanted: list[float]) -> float:
        lap, within = divmod(value, known[-1])
        # Steps of no rate make `known` stand still, and such a step is never chosen.
        end = min(bisect_right(known, within), bisect_left(known, known[-1]))
        part = (within - known[end - 1]) / (known[end] - known[end - 1])
        return lap * known[-1] + wanted[end - 1] + part * (wanted[end] - wanted[end - 1])


@dataclass
class _Codel:
    """RFC 8289. `dropping` is true only while every packet for an interval has waited above the target."""

    target_s: float
    drop_from_s: float = math.inf
    next_drop_s: float = -math.inf
    dropping: bool = False
    count: int = 0
    first_count: int = 0

    def drops(self, now_s: float, waited_s: float) -> bool:
        if waited_s < self.target_s:
            self.drop_from_s, self.dropping = math.inf, False
            return False
        self.drop_from_s = min(self.drop_from_s, now_s + CODEL_INTERVAL_S)
        if now_s < (self.next_drop_s if self.dropping else self.drop_from_s):
            return False
        if self.dropping:
            self.count += 1
        else:
            recent = now_s - self.next_drop_s < _CODEL_MEMORY * CODEL_INTERVAL_S
            self.count = self.first_count = max(1, self.count - self.first_count) if recent else 1
            self.dropping, self.next_drop_s = True, now_s
        self.next_drop_s += CODEL_INTERVAL_S / math.sqrt(self.count)
        return True


@dataclass
class Departure:
    """When a packet leaves. The packets of a frame share one, which grows later as more of them join."""

    time_s: float


class SteppedQueue:
    """Packets must be offered in order of time. `free_s` is when all that were taken in are paid for."""

    def __init__(self, link: Link, start_s: float) -> None:
        self._link = link
        self._byte_s = 8 / link.capacity_bps
        self._credit_s = link.bucket_bytes * self._byte_s
        self._room_s = (link.queue_limit_bytes * self._byte_s + self._credit_s) * _ROUNDING
        self._trace = _RateTrace(link) if link.rate_trace else None
        # On a slow link one packet's time exceeds the target, and CoDel never drops the last packet.
        self._codel = _Codel(max(CODEL_TARGET_S, link.mtu_bytes * self._byte_s)) if link.codel else None
        self._tokens_bytes = float(link.policer_bucket_bytes)
        self._frame, self._frame_packets = Departure(start_s), 0
        self.free_s = self._refilled_s = self._frame_starts_s = start_s

    def copy(self) -> "SteppedQueue":
        other = copy.copy(self)
        other._codel, other._frame = copy.copy(self._codel), copy.copy(self._frame)
        return other

    def pass_as_fluid(self, from_s: float, until_s: float, rate_bps: float) -> None:
        """Let time go by with a steady load, which keeps a drained bucket or a full queue."""
        if policer_bps := self._link.policer_bps:
            self._refill(from_s, policer_bps)
            self._refill(until_s, policer_bps - rate_bps)
            rate_bps = min(rate_bps, policer_bps)
        busy_s = self.free_s + rate_bps / self._link.capacity_bps * (until_s - from_s)
        self.free_s = min(busy_s, max(self.free_s, until_s + self._room_s))

    def postpone(self, by_s: float) -> None:
        """Let time go by with everything standing still."""
        self.free_s += by_s
        self._refilled_s += by_s
        if self._codel:
            self._codel.drop_from_s += by_s
            self._codel.next_drop_s += by_s

    def offer(self, now_s: float, size_bytes: int, rng: random.Random) -> Departure | None:
        """None if the packet is dropped."""
        link, trace = self._link, self._trace
        if link.policer_bps:
            self._refill(now_s, link.policer_bps)
            if self._tokens_bytes < size_bytes:
                return None
            self._tokens_bytes -= size_bytes
        work_s = size_bytes * self._byte_s
        start_s = max(now_s, self.free_s)
        ahead_s = trace.work_by(start_s) - trace.work_by(now_s) if trace else start_s - now_s
        if ahead_s + work_s > self._room_s:
            return None
        served_s = max(now_s, start_s - self._credit_s)
        if self._codel and self._codel.drops(served_s, served_s - now_s):
            return None
        if not link.frame_packets:
            self._frame = Departure(now_s)
        elif now_s >= self._frame_starts_s or self._frame_packets >= link.frame_packets:
            start_s = self._frame_starts_s = start_s + rng.uniform(*FRAME_WAIT_S)
            self._frame, self._frame_packets = Departure(now_s), 0
        self._frame_packets += 1
        self.free_s = trace.time_of(trace.work_by(start_s) + work_s) if trace else start_s + work_s
        self._frame.time_s = max(now_s, self.free_s - self._credit_s)
        return self._frame

    def _refill(self, now_s: float, rate_bps: float) -> None:
        tokens_bytes = self._tokens_bytes + max(0.0, now_s - self._refilled_s) * rate_bps / 8
        self._tokens_bytes = min(max(tokens_bytes, 0.0), self._link.policer_bucket_bytes)
        self._refilled_s = max(now_s, self._refilled_s)

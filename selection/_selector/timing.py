"""From the byte counts of a client's connections to rounds.

A request is mostly round trips and slow start until it is long, so only the part in which its rate had stopped
rising says what the path gives. A short request makes one round when it ends, with whatever ran beside it as
background. Connections that last are cut into slices, and each slice is one round of them all.

Invariants:
- A byte is evidence of its own flow's rate once at most.
- A rate that was still rising, or that the client itself held back, is only a lower bound.
- Memory is bounded for each open connection, and an ended one is dropped once no open one overlaps it.
"""

import math
from bisect import bisect_left
from collections import deque
from typing import NamedTuple

from probing._internal import IP_PER_PAYLOAD, Flow
from probing._internal.core import Sample

#: The shortest time over which sums of TCP rates were steady to 5% on the kernel testbed.
SLICE_S = 0.25
#: A reader's wake-ups, and the packets that wait behind a lost one, move a byte's time by about this much.
_TIMING_S = 0.008
#: Slow start gains 1.5 to 2 times in a round trip, and congestion avoidance a few percent.
_RISING = 1.25
#: CUBIC crawls for seconds after an early loss, on the kernel testbed at no less than this part of the path's rate.
_CRAWL = 1 / 6
#: The relative error given to a rate that could not be told from its request's round trips. It is wide so that any
#: rate from a steady stretch outweighs it.
_WHOLE_REQUEST = 0.15
#: RFC 6928's initial window.
FIRST_FLIGHT_BYTES = 14_600
#: A connection keeps this many reports, and this many ended connections are kept as background for later rounds. They
#: bound the memory and the work of a round. Half of the reports still cover a second, or four slices.
_MOST_POINTS, _MOST_ENDED = 256, 64
#: IP-layer bits for each byte of payload.
BITS = 8 * IP_PER_PAYLOAD


class Connection:
    """The bytes of one request, or of one long connection, over time."""

    def __init__(self, flow: Flow, began_s: float, *, lasting: bool = False) -> None:
        self.flow = flow
        self.began_s = began_s
        self.lasting = lasting
        self.times_s: list[float] = []
        self.totals: list[int] = []
        self.total_bytes = 0
        #: Until when the client itself was known to hold it back.
        self.held_until_s = -math.inf
        #: A rate somewhat under this is put down to its own young window, and is only a lower bound.
        self.excused_bps = 0.0
        #: The rate of its last slice, and how many slices in a row have not been rising.
        self.slice_bps = 0.0
        self.steady_slices = 0
        self._report_s = began_s

    def add(self, now_s: float, size_bytes: int) -> None:
        """What waited behind a lost packet is read all at once, and as one report it is spread over the wait."""
        self.total_bytes += size_bytes
        times_s = self.times_s
        if len(times_s) > 1 and now_s - self._report_s < _TIMING_S:
            times_s[-1], self.totals[-1] = now_s, self.total_bytes
            return
        self._report_s = now_s
        times_s.append(now_s)
        self.totals.append(self.total_bytes)
        if len(times_s) > _MOST_POINTS:
            del times_s[1 : _MOST_POINTS // 2], self.totals[1 : _MOST_POINTS // 2]

    @property
    def reported_whole(self) -> bool:
        """Whether a body of many flights came in one report, which says nothing of when its first byte did."""
        return len(self.totals) == 1 and self.total_bytes > 16 * FIRST_FLIGHT_BYTES

    def overhead_s(self, now_s: float, rate_bps: float, *, warm: bool) -> float:
        """What a request on a warm connection takes beside its bytes, if the path has this rate."""
        first_s, last_s = ((self.times_s or [now_s])[place] - self.began_s for place in (0, -1))
        first_bytes = self.totals[0] if self.totals else 0
        sending_s = BITS * first_bytes / max(rate_bps, 1.0)
        if not warm:
            waited_s = max(first_s / 2, first_s - sending_s / 2)
            return 0.0 if self.reported_whole else waited_s / round_trips(first_bytes)
        if self.total_bytes * 8 < rate_bps * first_s:  # so short that the rest is round trips too
            return last_s - BITS * self.total_bytes / rate_bps
        return first_s - sending_s

    def excuses(self, rate_bps: float) -> bool:
        return _CRAWL * self.excused_bps < rate_bps < self.excused_bps

    def bytes_at(self, time_s: float) -> float:
        """Bytes arrive evenly between two reports."""
        times_s, totals = self.times_s, self.totals
        after = bisect_left(times_s, time_s)
        if after in (0, len(times_s)):
            return totals[-1] if after else totals[0] if totals else 0
        part = (time_s - times_s[after - 1]) / (times_s[after] - times_s[after - 1])
        return totals[after - 1] + part * (totals[after] - totals[after - 1])

    def rate_bps(self, start_s: float, end_s: float) -> float:
        return BITS * (self.bytes_at(end_s) - self.bytes_at(start_s)) / (end_s - start_s)

    def flowing_s(self, start_s: float, end_s: float) -> float:
        """For how much of this time it was between its first byte and its last."""
        return max(0.0, min(end_s, self.times_s[-1]) - max(start_s, self.times_s[0])) if self.times_s else 0.0


class Span(NamedTuple):
    """A round, less its kind and its place on the calendar."""

    duration_s: float
    samples: dict[Flow, Sample]


class Timing:
    def __init__(self, now_s: float) -> None:
        self.open: dict[Connection, None] = {}
        self.sliced_s = now_s
        self._ended: deque[Connection] = deque(maxlen=_MOST_ENDED)

    def close(self, connection: Connection) -> None:
        self.open.pop(connection, None)
        if len(connection.times_s) > 1:
            self._ended.append(connection)

    def of_request(self, connection: Connection) -> Span | None:
        """The round of a request that has ended, unless slices have told its rate."""
        if connection.steady_slices or not connection.total_bytes:
            return None
        end_s = connection.times_s[-1]
        if (steady := _steady_start_s(connection)) is not None:
            start_s, held = steady
            error = _TIMING_S / (end_s - start_s)
            sample = Sample(connection.rate_bps(start_s, end_s), held=held, error=error)
        elif end_s > connection.began_s:
            # One report for a large body says as much as a client's own stopwatch. A small one is all round trips.
            start_s, held = connection.began_s, not connection.reported_whole
            sample = Sample(
                BITS * connection.total_bytes / (end_s - start_s), held=held, error=_WHOLE_REQUEST
            )
        else:
            return None
        return self._span(start_s, end_s, {connection: sample})

    def slice(self, now_s: float) -> Span | None:
        """The round of the connections that have flowed since the last slice. It ends with their last reports."""
        start_s = self.sliced_s
        flowing = [c for c in self.open if c.times_s and (c.lasting or c.times_s[0] < start_s - SLICE_S)]
        end_s = min(
            (c.times_s[-1] for c in flowing if c.times_s[-1] > start_s + SLICE_S * 0.75), default=None
        )
        if end_s is None:  # all are silent, which says no more of the network than of the client
            self.sliced_s = now_s if now_s > start_s + 4 * SLICE_S or not flowing else start_s
            return None
        self.sliced_s, subjects = end_s, {}
        for connection in flowing:
            rate_bps, whole = connection.rate_bps(start_s, end_s), connection.times_s[0] <= start_s
            # One that is waiting for a lost packet has more to report, unless it has been silent for long.
            silent_s = end_s - connection.times_s[-1]
            if silent_s <= 0 or (not connection.lasting and silent_s > 4 * SLICE_S):
                held = not whole or rate_bps > _RISING * (
                    connection.slice_bps or _before_bps(connection, start_s)
                )
                subjects[connection] = Sample(rate_bps, held=held, error=_TIMING_S / (end_s - start_s))
                connection.steady_slices += not held
                connection.slice_bps = rate_bps
        return self._span(start_s, end_s, subjects)

    def _span(self, start_s: float, end_s: float, subjects: dict[Connection, Sample]) -> Span:
        """Each flow's connections are one sample, which is held if any of its subjects is."""
        duration_s, samples = end_s - start_s, dict[Flow, Sample]()
        parts: dict[Flow, list[tuple[float, float]]] = {}
        for other in (*self.open, *self._ended):
            if other not in subjects and (flowing_s := other.flowing_s(start_s, end_s)):
                parts.setdefault(other.flow, []).append(
                    (other.rate_bps(start_s, end_s), flowing_s / duration_s)
                )
        for connection, sample in subjects.items():
            parts.setdefault(connection.flow, []).append((sample.delivered_bps, 1.0))
        for flow, each in parts.items():
            own = [(c, sample) for c, sample in subjects.items() if c.flow == flow]
            samples[flow] = Sample(
                sum(rate_bps for rate_bps, _ in each),
                held=any(
                    sample.held or c.held_until_s > start_s or c.excuses(sample.delivered_bps)
                    for c, sample in own
                ),
                background=not own,
                connections=max(1.0, sum(part for _, part in each)),
                error=max((sample.error for _, sample in own), default=_TIMING_S / duration_s),
            )
        return Span(duration_s, samples)


def _before_bps(connection: Connection, start_s: float) -> float:
    return connection.rate_bps(start_s - SLICE_S, start_s)


def _steady_start_s(connection: Connection) -> tuple[float, bool] | None:
    """From when a request's rate had stopped rising, and whether it never did. None if it was too short to tell."""
    times_s, totals = connection.times_s, connection.totals
    end_s = times_s[-1]

    def time_s(part: float) -> float:
        return times_s[max(0, bisect_left(totals, part * totals[-1]) - 1)]

    if end_s - time_s(0.5) < 3 * _TIMING_S:
        return None
    for part in (0.0, 0.25, 0.5):
        start_s = time_s(part)
        middle_s = (start_s + end_s) / 2
        if connection.rate_bps(middle_s, end_s) < _RISING * connection.rate_bps(start_s, middle_s):
            return start_s, False
    return start_s, True


def round_trips(size_bytes: float) -> float:
    """What a new connection takes to bring this much: a handshake, the request, and slow start."""
    return 1 + max(1, math.ceil(math.log2(1 + size_bytes / FIRST_FLIGHT_BYTES)))

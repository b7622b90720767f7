"""Which bytes each connection asks for next, so that none idles and all finish together. There is no I/O here.

Each request is a lease on a range. Requests last about two seconds and shrink towards the end, and the next is sent
before the last has ended. When no byte is free, an idle connection takes over the tail of the slowest.

Invariants:
- Each missing byte is accepted once, from whichever connection delivers it first.
- A lease answers for the bytes from its `position` to its `end`. Another connection may take over its tail
  by lowering `end`. The server goes on to `asked_end` all the same, so taking over is a race and never a loss.
- A missing byte that no lease answers for is free.
"""

import math
from collections import deque
from dataclasses import dataclass, field

from overlay._spans import Spans

#: The size of a request before the connection's rate is known. It is five round trips of slow start.
_FIRST_BYTES = 1 << 19
#: The smallest request. Below this a request's own cost outweighs what a finer division of the end could save.
_LEAST_BYTES = 1 << 15
#: Less than this, about three packets, is not worth a request or worth leaving to another connection.
_SLIVER_BYTES = 1 << 12
#: The longest request where the next can be sent before it ends. A longer one would adapt late to a new rate.
_PIPELINED_S = 2.0
#: Elsewhere each request idles for a round trip, so it may last this many, which wastes 1%.
_LONGEST_ROUND_TRIPS = 100
#: A request is at most this many times what its connection has fetched, since an early rate may be a shaper's burst.
_GROWTH = 8
#: A request takes this much of its connection's fair part of what is left, so that later ones can mend a wrong rate.
_SHARE = 0.6
#: Rates are averaged over this time, which is a little over TCP's shortest retransmission timeout.
_MEMORY_S = 0.25
#: An answer is not late before this, since a full queue of 100 ms delays even a healthy one.
_GRACE_S = 0.15
#: The next request must leave this early, because queues lengthen the trip and slow start doubles the rate.
_AHEAD_ROUND_TRIPS = 4
#: The most requests that wait behind the present one. All of them are lost if the connection has to close.
_MAX_AHEAD = 3
#: A new connection costs a round trip each for TCP, TLS and the request.
_SETUP_ROUND_TRIPS = 3


@dataclass(eq=False)
class Lease:
    start: int
    end: int
    asked_end: int
    position: int

    @property
    def left(self) -> int:
        return max(0, self.end - self.position)


@dataclass(eq=False)
class Pipeline:
    """The requests of one connection, in order."""

    latency_s: float
    #: Whether requests can be sent ahead, and whether the server wants them few.
    sends_ahead: bool = False
    few_requests: bool = False
    leases: deque[Lease] = field(default_factory=deque)
    has_asked: bool = False
    fetched_bytes: int = 0
    _busy_since_s: float = 0.0
    _last_rate: float = 0.0  # when it last ran out of work
    _recent_bytes: float = 0.0
    _updated_s: float = 0.0

    @property
    def queued_bytes(self) -> int:
        return sum(lease.left for lease in self.leases)

    @property
    def _memory_s(self) -> float:
        return _MEMORY_S + 2 * self.latency_s  # a lost packet holds everything back for two round trips

    def _faded(self, now_s: float) -> float:
        return self._recent_bytes and self._recent_bytes * math.exp(
            (self._updated_s - now_s) / self._memory_s
        )

    def is_young(self, now_s: float) -> bool:
        return now_s - self._busy_since_s < _GRACE_S + (1 + _SETUP_ROUND_TRIPS) * self.latency_s

    def rate(self, now_s: float) -> float:
        """Bytes a second, weighted towards the present. 0 if it is unknown."""
        if not self.leases:
            return self._last_rate
        age_s = max(now_s - self._busy_since_s - self.latency_s, self.latency_s, 1e-3)
        rate = self._faded(now_s) / (self._memory_s * -math.expm1(-age_s / self._memory_s))
        return max(rate, self._last_rate) if self.is_young(now_s) else rate


class Schedule:
    def __init__(self, missing: Spans) -> None:
        self.missing = missing
        self._pipelines: list[Pipeline] = []  # those with leases

    def add(self, pipeline: Pipeline, start: int, end: int, now_s: float) -> Lease:
        if not pipeline.leases:
            pipeline._busy_since_s, pipeline._recent_bytes = now_s, 0.0
            self._pipelines.append(pipeline)
        pipeline.has_asked = True
        pipeline.leases.append(Lease(start, end, end, start))
        return pipeline.leases[-1]

    def accept(self, pipeline: Pipeline, size: int, now_s: float) -> list[tuple[int, int]]:
        """The first lease has read `size` bytes. Returns those that nobody had delivered."""
        lease = pipeline.leases[0]
        fresh = self.missing.within(lease.position, lease.position + size)
        self.missing.remove(lease.position, lease.position + size)
        lease.position += size
        pipeline.fetched_bytes += size
        pipeline._recent_bytes, pipeline._updated_s = pipeline._faded(now_s) + size, now_s
        return fresh

    def release(self, pipeline: Pipeline, now_s: float) -> None:
        """The first lease is over, finished or not."""
        if len(pipeline.leases) == 1:
            pipeline._last_rate = pipeline.rate(now_s)
            self._pipelines.remove(pipeline)
        if pipeline.leases.popleft().left:  # whoever was asked for those bytes first answers for them again
            for lease in (lease for other in self._pipelines for lease in other.leases):
                at = max(lease.end, lease.position)
                for start, end in self._free().within(at, lease.asked_end)[:1]:
                    lease.end = end if start == at else lease.end

    def is_worth_reading(self, pipeline: Pipeline, now_s: float) -> bool:
        """False if what comes next has arrived already, and passing over it costs more than a new connection."""
        lease = pipeline.leases[0]
        if self.missing.touches(lease.position, lease.position + 1):
            return True
        wanted = self.missing.within(lease.position, lease.asked_end)
        useless = (wanted[0][0] if wanted else lease.asked_end) - lease.position
        return useless <= _LEAST_BYTES + pipeline.rate(now_s) * pipeline.latency_s * _SETUP_ROUND_TRIPS

    def wants_more(self, pipeline: Pipeline, now_s: float) -> bool:
        """Whether it is time to send the next request, before the present ones end."""
        last = pipeline.leases[-1]
        ahead_s = _GRACE_S + _AHEAD_ROUND_TRIPS * pipeline.latency_s
        unbroken = last.end == last.asked_end and len(pipeline.leases) <= _MAX_AHEAD
        return unbroken and pipeline.queued_bytes < pipeline.rate(now_s) * ahead_s

    def is_worth_connecting(self, pipeline: Pipeline, now_s: float) -> bool:
        """Whether a new connection for a pipeline that has none would add rate.

        It would not if its last was slower than all the others are now, or if they will have finished before it
        is through its handshake and slow start.
        """
        rates = {other: other.rate(now_s) for other in self._pipelines}
        if not rates:
            return True
        if pipeline.has_asked and pipeline.rate(now_s) < min(rates.values()):
            return False
        slowest_s = max(other.queued_bytes / (rate + 1) for other, rate in rates.items())
        left_s = max(slowest_s, self.missing.size / (sum(rates.values()) + 1))
        return left_s > _GRACE_S + 2 * _SETUP_ROUND_TRIPS * pipeline.latency_s

    def claim(self, pipeline: Pipeline, now_s: float) -> Lease | None:
        """None if the connection cannot help just now."""
        rates = {other: other.rate(now_s) for other in (*self._pipelines, pipeline)}
        known = [rate for rate in rates.values() if rate]
        usual = sum(known) / len(known) if known else 0.0
        size = self._size(pipeline, rates)
        if free := self._free():
            if size < _SLIVER_BYTES and pipeline.leases:
                return None
            start, end = next(iter(free))
            end = end if end - start <= size + _LEAST_BYTES else start + max(int(size), _LEAST_BYTES)
            return self.add(pipeline, start, end, now_s)
        for other, rate in rates.items():
            if not rate and (other is pipeline or other.is_young(now_s)):
                rates[other] = usual
        span = self._take_over(pipeline, rates, max(size, _LEAST_BYTES), now_s)
        return span and self.add(pipeline, *span, now_s)

    def _free(self) -> Spans:
        free = Spans(self.missing)
        for pipeline in self._pipelines:
            for lease in pipeline.leases:
                free.remove(lease.position, lease.end)
        return free

    def _size(self, pipeline: Pipeline, rates: dict[Pipeline, float]) -> float:
        left, rate = self.missing.size, rates[pipeline]
        if pipeline.few_requests:
            return left / len(rates) if not rate else left * rate / sum(rates.values())
        if not rate:
            return min(_FIRST_BYTES, left / (len(rates) + 3))
        left_s = left / sum(rates.values())
        fair = rate * left_s - pipeline.queued_bytes
        # Near the end, one more request would cost more than it could mend.
        short = left_s < _GRACE_S + (2 if pipeline.sends_ahead else 8) * pipeline.latency_s
        longest_s = max(
            _PIPELINED_S, 0 if pipeline.sends_ahead else _LONGEST_ROUND_TRIPS * pipeline.latency_s
        )
        trusted = max(_FIRST_BYTES, _GROWTH * pipeline.fetched_bytes)
        return min(fair if short else _SHARE * fair, rate * longest_s, trusted)

    def _take_over(
        self, pipeline: Pipeline, rates: dict[Pipeline, float], most: float, now_s: float
    ) -> tuple[int, int] | None:
        """The tail of what would finish last, cut so that both parts end together."""
        others = [other for other in self._pipelines if other is not pipeline and other.queued_bytes]
        ours = rates[pipeline]
        if not others:
            return None
        slowest = max(others, key=lambda other: other.queued_bytes / (rates[other] + 1))
        theirs, lease = rates[slowest], next(each for each in reversed(slowest.leases) if each.left)
        if not ours:  # nothing has arrived anywhere, so only a connection that is overdue is raced
            ours = 0.0 if slowest.is_young(now_s) else 1.0
        delay_s = max(
            pipeline.queued_bytes / (ours + 1), pipeline.latency_s * (1 if pipeline.fetched_bytes else 2)
        )
        taken = int(
            min((slowest.queued_bytes - theirs * delay_s) * ours / (ours + theirs + 1e-9), most, lease.left)
        )
        if taken > 0 and lease.left - taken < _SLIVER_BYTES:
            taken = lease.left
        # It costs the other its connection and what it has in flight, so it must save more than a round trip.
        if taken <= theirs * (slowest.latency_s + _GRACE_S / 4):
            return None
        lease.end -= taken
        wanted = self.missing.within(lease.end, lease.end + taken)
        return (wanted[0][0], wanted[-1][1]) if wanted else None

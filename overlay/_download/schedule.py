"""Which bytes each mirror fetches next, so that all finish together. No I/O; time is an argument."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from overlay._spans import Spans

_FIRST_BYTES = 1 << 20  # before the mirror's rate is known
_LEAST_BYTES = 1 << 15
_LONGEST_S = 4.0  # each request idles for a round trip: 2.5% of this at 100 ms
_GROWTH = 8  # a rate seen over a short request may be a shaper's burst
_SHARE = 0.7  # of a mirror's fair part of what is left, so that later requests can mend a wrong rate
_MEMORY_S = 0.25  # a little over TCP's shortest retransmission timeout
_BENCH_S = 0.5  # doubled, the time before a mirror that lost a whole lease may take from another
_GRACE_S = 0.15  # a full queue of 100 ms delays the first byte of a healthy answer


@dataclass(eq=False)
class Lease:
    """One mirror's claim on the bytes from `position` to `end`. Another mirror may lower `end`."""

    url: str
    start: int
    end: int
    started_s: float
    latency_s: float
    position: int = 0
    revoke: Callable[[], None] = lambda: None  # called when nothing is left of it
    _recent_bytes: float = 0.0
    _updated_s: float = 0.0

    def advance(self, size: int, now_s: float) -> None:
        self._recent_bytes = self._faded(now_s) + size
        self._updated_s = now_s
        self.position += size

    def _faded(self, now_s: float) -> float:
        return self._recent_bytes and self._recent_bytes * math.exp((self._updated_s - now_s) / _MEMORY_S)

    def rate(self, now_s: float) -> float:
        """Bytes a second, weighted towards the present."""
        age_s = max(now_s - self.started_s, 1e-4)
        return self._faded(now_s) / (_MEMORY_S * -math.expm1(-age_s / _MEMORY_S))


class Schedule:
    def __init__(self, missing: Spans) -> None:
        self._free = missing
        self._leases: list[Lease] = []
        self._rates: dict[str, float] = {}  # bytes a second, over each mirror's last lease
        self._limits: dict[str, int] = {}
        self._robberies: Counter[str] = Counter()
        self._benched_until: dict[str, float] = {}

    @property
    def finished(self) -> bool:
        return not self._free and not self._leases

    def claim(self, url: str, latency_s: float, now_s: float) -> Lease | None:
        """None if the mirror cannot help just now."""
        span = self._take_free(url, latency_s, now_s) if self._free else self._steal(url, latency_s, now_s)
        if span is None:
            return None
        self._leases.append(Lease(url, *span, now_s, latency_s, position=span[0]))
        return self._leases[-1]

    def release(self, lease: Lease, now_s: float) -> None:
        self._leases.remove(lease)
        self._free.add(lease.position, lease.end)
        fetched = lease.position - lease.start
        self._rates[lease.url] = fetched / max(now_s - lease.started_s, 1e-4)
        self._limits[lease.url] = max(_FIRST_BYTES, _GROWTH * fetched)

    def _rate_of(self, lease: Lease, now_s: float) -> float:
        if self._is_young(lease, now_s):
            return max(lease.rate(now_s), self._rates.get(lease.url, 0.0))
        return lease.rate(now_s)

    def _is_young(self, lease: Lease, now_s: float) -> bool:
        return now_s - lease.started_s < _GRACE_S + 3 * lease.latency_s

    def _take_free(self, url: str, latency_s: float, now_s: float) -> tuple[int, int]:
        left = self._free.size + sum(lease.end - lease.position for lease in self._leases)
        if rate := self._rates.get(url):
            left_s = left / (rate + sum(self._rate_of(lease, now_s) for lease in self._leases))
            short = left_s < 0.1 + 8 * latency_s  # one more request would cost more than it could mend
            size = min(rate * min(left_s if short else _SHARE * left_s, _LONGEST_S), self._limits[url])
        else:
            size = min(_FIRST_BYTES, left / (len(self._leases) + 4))
        start, end = next(iter(self._free))
        if end - start > size + 2 * _LEAST_BYTES:
            end = start + max(int(size), _LEAST_BYTES)
        self._free.remove(start, end)
        return start, end

    def _steal(self, url: str, latency_s: float, now_s: float) -> tuple[int, int] | None:
        """Take the tail of the lease that would finish last, cut so that both parts end together."""
        rates = {lease: self._rate_of(lease, now_s) for lease in self._leases if lease.position < lease.end}
        rates = {lease: rate for lease, rate in rates.items() if rate or not self._is_young(lease, now_s)}
        if not rates or now_s < self._benched_until.get(url, now_s):
            return None
        victim = max(rates, key=lambda lease: (lease.end - lease.position) / (rates[lease] + 1))
        left, theirs = victim.end - victim.position, rates[victim]
        ours = self._rates.get(url) or theirs or 1.0
        delay_s = 2 * latency_s + 0.02
        taken = int((left - theirs * delay_s) * ours / (ours + theirs))
        alone_s = left / (theirs + 1e-9)
        if left - taken < _LEAST_BYTES // 8 and alone_s > 2 * (delay_s + left / ours):
            taken = left  # it has all but stopped
        elif taken <= 0 or (taken < _LEAST_BYTES // 2 and alone_s < 4 * delay_s):
            return None
        end, victim.end = victim.end, victim.end - taken
        if victim.end == victim.position:
            # The wait doubles, or two mirrors that are both slow to answer would rob each other for ever.
            self._robberies[victim.url] += 1
            self._benched_until[victim.url] = now_s + _BENCH_S * 2 ** min(self._robberies[victim.url], 8)
            victim.revoke()
        return victim.end, end

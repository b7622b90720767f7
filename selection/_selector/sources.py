"""What is expected of each source now, in the plain numbers that a choice needs within microseconds.

The fit is the authority. This is a cache of it, with what the fit does not hold: the time that a request takes
beside its bytes, failures, and the load that open requests put on each link. Whatever has a rate that requests can
use up is a `Room`: a source's own line, a shared link, or a site.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from probing._internal import Flow
from probing._internal.core import STEADY_S, Estimate
from selection._selector.timing import round_trips

#: A source that fails is left alone for the first time, and twice as long after each further failure in a row, up to
#: the second. So a passing fault costs a second, and a dead source costs one failed request a minute.
_FIRST_RETRY_S, _LAST_RETRY_S = 1.0, 60.0
#: A fall that has only just begun is expected to last this long: about as long as CUBIC crawls.
_TROUBLE_S = 5.0
#: The weight of the newest request in the running means of sizes and of failures. With more, one failure would lose a
#: good source its place; with less, a source that fails often would keep it.
NEWEST = 0.3
#: Linux starts slowly again after this long idle, plus a round trip (RFC 5681, section 4.1).
_WARM_S = 0.2
#: The assumed chance that two sources with one round trip share a link. It is high because a collision slows both
#: requests, and under 1 so that they are sometimes tried together.
SITE_SHARES = 0.85
#: A rate that is only "at least" is taken to be no less than this part of the truth. Without such a cap, every lower
#: bound would promise enough to be worth a trial.
_LEAST_PART = 0.4
#: The assumed chance that a source is much faster than it seemed, with and without a reason to think that it was held
#: back. Higher values would buy more repeated trials, and lower ones would let one bad sample stand.
_LIKELY, _UNLIKELY = 0.3, 0.05


@dataclass(eq=False)
class Room:
    """A link, or a source's own line, with what the open requests are expected to take of it."""

    rate_bps: float
    #: The chance that it also binds a source that has not been seen behind it.
    reach: float = 0.0
    load_bps: float = 0.0
    users: int = 0


@dataclass(eq=False)
class Site(Room):
    """Sources with one round trip, which may share a link. Its rate is the most that they have given."""

    rtt_s: float = 0.0
    #: The rate to which one of them has lately fallen, and when. The others may have fallen with it.
    fallen_bps: float = math.inf
    fell_s: float = -math.inf
    seen_s: float = -math.inf


@dataclass(eq=False)
class Source:
    name: str
    flow: Flow
    #: What one connection gets alone, and the most that it may. 0 until it has been seen.
    rate_bps: float = 0.0
    high_bps: float = 0.0
    #: The chance that it is near that most.
    doubt: float = 0.0
    #: The best rate that it has been believed to have, to which it may return.
    peak_bps: float = 0.0
    #: The time that a request on a warm connection takes beside its bytes, which is about a round trip.
    overhead_s: float = 0.0
    #: The round trip, from the first bytes on new connections.
    rtt_s: float | None = None
    overheads_s: deque[float] = field(default_factory=lambda: deque(maxlen=4))
    seen_s: float = -math.inf
    #: When it last fell well below its peak.
    fell_s: float = -math.inf
    #: Trials since its doubt was last resolved. Each makes its hope less likely.
    trials: int = 0
    #: Its own line, which all its connections share, and the links that it shares with others.
    line: Room = field(default_factory=lambda: Room(0.0))
    links: list[Room] = field(default_factory=list)
    site: Site = field(default_factory=lambda: Site(0.0))
    #: Connections that have just ended a request, and when the last did.
    idle: int = 0
    idle_s: float = -math.inf
    #: Whether its last request was excused a low rate, since it may have had a new connection.
    excused: bool = False
    failure: str | None = None
    failures: int = 0
    failing: float = 0.0
    retry_s: float = -math.inf

    def believe(self, estimate: Estimate, now_s: float, *, beside_kin: bool) -> None:
        """`beside_kin` says that it has only been seen while another source of its round trip was sending."""
        self.doubt = _LIKELY if estimate.lower_bound or beside_kin else _UNLIKELY
        rate_bps, self.site.seen_s = estimate.rate_bps, max(self.site.seen_s, self.seen_s)
        if estimate.lower_bound:  # the rounds that showed more may only have left the log
            rate_bps = max(rate_bps, min(self.rate_bps, estimate.high_bps))
        if rate_bps < self.peak_bps / 2 <= self.rate_bps:
            self.fell_s = now_s
        elif rate_bps >= self.peak_bps / 2:
            self.fell_s = -math.inf
        latest_bps = estimate.latest.samples[self.flow].delivered_bps
        if rate_bps < self.peak_bps / 3 <= self.rate_bps and not estimate.lower_bound:
            self.site.fallen_bps, self.site.fell_s = rate_bps, now_s
        elif self.seen_s > self.site.fell_s and latest_bps > 2 * self.site.fallen_bps:
            self.site.fallen_bps, self.site.fell_s = math.inf, -math.inf
        self.rate_bps, self.peak_bps = rate_bps, max(self.peak_bps, estimate.low_bps)
        self.high_bps = min(estimate.high_bps, rate_bps / _LEAST_PART)

    @property
    def expected_bps(self) -> float:
        """Its rate, allowing for a fall at its site since it was last seen."""
        site = self.site
        if self.seen_s < site.fell_s and 0 < site.fallen_bps < self.rate_bps:
            return 1 / (SITE_SHARES / site.fallen_bps + (1 - SITE_SHARES) / self.rate_bps)
        return self.rate_bps

    def is_warm(self, now_s: float) -> bool:
        return self.idle > 0 and now_s < self.idle_s + _WARM_S + self.overhead_s

    def note_overhead(self, overhead_s: float, *, warm: bool) -> None:
        """The least of the last few counts, since a request that seemed warm may have needed a new connection."""
        if not warm and self.rtt_s is None:
            self.rtt_s = overhead_s
        if warm or not self.overheads_s or overhead_s > 2 * self.overhead_s:
            self.overheads_s.extend([self.overhead_s] * (not self.overheads_s and self.overhead_s > 0))
            self.overheads_s.append(max(0.0, overhead_s))
            self.overhead_s = min(self.overheads_s)

    def gives_bps(self, size_bits: float, rate_bps: float | None = None) -> float:
        """What requests of this size get one after another, with their round trips and failures."""
        rate_bps = self.expected_bps if rate_bps is None else rate_bps
        return (1 - self.failing) * size_bits / (self.overhead_s + size_bits / rate_bps) if rate_bps else 0.0

    def start_s(self, size_bits: float) -> float:
        """What a new connection loses beside a warm one: it starts slowly until its window fills the path."""
        return self.overhead_s * (round_trips(min(size_bits, self.rate_bps * self.overhead_s) / 8) - 1)

    def cold_s(self, size_bits: float) -> float:
        """The time of one request on a new connection."""
        return size_bits / self.expected_bps + self.overhead_s + self.start_s(size_bits)

    def chance_of_change(self, now_s: float) -> float:
        """Since it was last seen. Trouble that has lasted a short time is likely to end in about as short a time."""
        seen_s = max(self.seen_s, self.site.seen_s) if self.site.fell_s > -math.inf else self.seen_s
        steady_s = min(STEADY_S, max(seen_s - self.fell_s, 0.0) + _TROUBLE_S)
        return -math.expm1((seen_s - now_s) / steady_s)

    def fail(self, reason: str, now_s: float) -> None:
        """Requests that were open together fail together, and count as one failure in a row."""
        self.failure, self.failing = reason, self.failing + NEWEST * (1 - self.failing)
        if now_s >= self.retry_s:
            self.retry_s = now_s + min(_FIRST_RETRY_S * 2.0**self.failures, _LAST_RETRY_S)
            self.failures = min(self.failures + 1, 30)

    def succeed(self) -> None:
        # One success after a back-off says that an outage is over, which halves what is held against it.
        self.failing *= (1 - NEWEST) / (2 if self.failures else 1)
        self.failure, self.failures, self.retry_s = None, 0, -math.inf


def occupy(rooms: Iterable[Room], rate_bps: float, users: int) -> None:
    """Add a request's load to these rooms, or with -1 `users` take it off."""
    for room in rooms:
        room.users += users
        room.load_bps = room.load_bps + users * rate_bps if room.users else 0.0

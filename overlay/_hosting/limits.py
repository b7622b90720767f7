"""How much a peer does for one address, and for everybody together.

A peer sends traffic on request, so without a budget one client could use up its link. Guests and members have
a `Ledger` each, and so no number of guests can spend what is meant for members.
"""

import dataclasses
import ipaddress
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from _tightlink.errors import UsageError
from overlay._wire.connection import Refused

#: Allowances of bytes and time refill evenly over this long. A longer window would let more be spent at once,
#: and would shut a client out for longer afterwards.
WINDOW_S = 600.0
#: A round may exceed `rate_bps` by this much, since capacity probes are short bursts at the wire's speed.
BURST_BYTES = 8_000_000
#: Bounds the memory that a stream of new addresses can take. An address that is forgotten starts afresh, but
#: the budget for everybody still holds.
_TRACKED_ADDRESSES = 4096
_EVERYBODY = "*"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Limits:
    """Budgets for one class of client, which `open_peer` takes as `guest_limits` or `member_limits`.

    Bytes and seconds refill evenly over ten minutes, and an IPv6 /64 counts as one address. The defaults are for
    guests. Unless `member_limits` is given, members have 640 connections (256 from one address), 10 Gb/s, 60 GB
    (20 GB for one address), 1,200 s of turns and 60 s of idling.
    """

    #: How many may be open at once.
    connections: int = 128
    connections_per_address: int = 16
    #: The mean rate of one round, beyond a burst of 8 MB. Rounds take turns, so this is also the total.
    rate_bps: float = 1e9
    #: The probes and timestamps that are sent, and the TCP loads in either direction. A load is charged its
    #: limit beforehand, and is refunded what it did not move.
    size_bytes: float = 3e9
    #: A default measurement's TCP load lasts a few tenths of a second, or longer on a long path. At 1 Gb/s that
    #: is some 40 MB, so this allows about 15 of them.
    size_bytes_per_address: float = 600e6
    #: How long one address may have the turn, and so keep others waiting.
    turn_s_per_address: float = 400.0
    #: A connection that completes no request for this long is closed.
    idle_s: float = 20.0

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if not value > 0:
                raise UsageError(f"{name} must be above 0, not {value!r}")


#: Members are trusted, so these are meant to stop only a program that has run away.
MEMBER_LIMITS = Limits(
    connections=640,  # with guests and handshakes, inside the usual limit of 1,024 open files
    connections_per_address=256,
    rate_bps=10e9,
    size_bytes=60e9,
    size_bytes_per_address=20e9,
    turn_s_per_address=2 * WINDOW_S,
    idle_s=60.0,
)


def address_key(ip: str) -> str:
    """Who counts as one address. An IPv6 host can choose freely within its /64."""
    return str(ipaddress.ip_network(f"{ip.partition('%')[0]}/64", strict=False)) if ":" in ip else ip


class _Buckets:
    """Token buckets by name, kept as the time at which each will be full again."""

    def __init__(self, size: float) -> None:
        self._size = size
        self._full_at_s: dict[str, float] = {}

    def has(self, name: str, amount: float, now_s: float) -> bool:
        return self._after(name, amount, now_s) <= now_s + WINDOW_S

    def take(self, name: str, amount: float, now_s: float) -> None:
        full_at_s = self._after(name, amount, now_s)
        self._full_at_s.pop(name, None)
        self._full_at_s[name] = full_at_s
        if len(self._full_at_s) > _TRACKED_ADDRESSES:  # the total still holds for one that is forgotten
            del self._full_at_s[next(iter(self._full_at_s))]

    def _after(self, name: str, amount: float, now_s: float) -> float:
        return max(self._full_at_s.get(name, now_s), now_s) + WINDOW_S * amount / self._size


class Ledger:
    """What one class of client has used of its `Limits`."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self._connections: Counter[str] = Counter()
        self._bytes = _Buckets(limits.size_bytes_per_address)
        self._all_bytes = _Buckets(limits.size_bytes)
        self._turn_s = _Buckets(limits.turn_s_per_address)

    @contextmanager
    def connection(self, address: str) -> Iterator[None]:
        if self._connections[address] >= self.limits.connections_per_address:
            raise Refused("budget", "has too many connections from this address")
        if self._connections.total() >= self.limits.connections:
            raise Refused("budget", "has too many connections")
        self._connections[address] += 1
        try:
            yield
        finally:
            self._connections -= Counter([address])

    def charge_round(self, address: str, size_bytes: int, duration_s: float, now_s: float) -> None:
        if size_bytes > BURST_BYTES + self.limits.rate_bps / 8 * duration_s:
            raise Refused("budget", "does not send that fast")
        if not self._bytes.has(address, size_bytes, now_s):
            raise Refused("budget", "has used up its probing budget for this address; try in a few minutes")
        if not self._all_bytes.has(_EVERYBODY, size_bytes, now_s):
            raise Refused("budget", "has used up its probing budget; try in a few minutes")
        self._bytes.take(address, size_bytes, now_s)
        self._all_bytes.take(_EVERYBODY, size_bytes, now_s)

    def refund(self, address: str, size_bytes: int, now_s: float) -> None:
        """A TCP load is charged its limit beforehand, and seldom reaches it."""
        self._bytes.take(address, -size_bytes, now_s)
        self._all_bytes.take(_EVERYBODY, -size_bytes, now_s)

    def check_time(self, address: str, now_s: float) -> None:
        if not self._turn_s.has(address, 0.0, now_s):
            raise Refused("budget", "has used up its probing time for this address; try in a few minutes")

    def charge_time(self, address: str, duration_s: float, now_s: float) -> None:
        self._turn_s.take(address, duration_s, now_s)

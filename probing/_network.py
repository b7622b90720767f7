"""The one interface that every probing method is written against: peers and the simulator implement it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

#: The smallest probe, at the IP layer: IPv6 (40), UDP (8) and our own header (16).
MIN_PACKET_BYTES = 64
#: The most packets that one call of `Network.probe` may ask of one sender. This is part of the protocol, and peers
#: refuse more.
MAX_ROUND_PACKETS = 20_000
#: The latest offset that a packet may have in a round, which peers enforce in the same way.
MAX_ROUND_S = 8.0


@dataclass(frozen=True, eq=False)
class Train:
    """Packets from one host to another.

    `offset_s` is when each should leave, counted from the start of the round, and never decreases.
    Packets that are due together leave back to back, as fast as the host can send. Trains of one
    sender are merged by offset, so nanosecond steps fix the order of a burst to several targets.
    """

    source: str
    target: str
    offset_s: Floats
    size_bytes: Ints  # at the IP layer
    hop_limit: Ints | None = None  # a packet with limit h crosses h links and no more; 0 is no limit
    #: After a stall, send at once what is overdue. Otherwise a round's only sender delays all the rest.
    catch_up: bool = False

    @classmethod
    def paced(
        cls, source: str, target: str, *, rate_bps: float, count: int, size_bytes: int, start_s: float = 0.0
    ) -> "Train":
        """Equal packets at an even rate. An infinite rate sends them back to back."""
        offset_s = start_s + np.arange(count, dtype=np.float64) * (8 * size_bytes / rate_bps)
        return cls(source, target, offset_s, np.full(count, size_bytes, dtype=np.int64))

    def __len__(self) -> int:
        return len(self.offset_s)

    @property
    def total_bytes(self) -> int:
        return int(self.size_bytes.sum())


@dataclass(frozen=True, eq=False)
class Arrivals:
    """What became of a train, packet by packet.

    `sent_s` is on the sender's clock, taken before the sender's own queue, and `arrived_s` is on the
    receiver's. The clocks differ by an unknown offset and skew, but within a round all the times that one
    host reports are on one clock. `arrived_s` is NaN for a lost packet.
    """

    train: Train
    sent_s: Floats
    arrived_s: Floats
    #: Packets that the receiving socket dropped during the round. If any, loss says nothing of the path.
    host_drops: int = 0
    #: False when a host lacks kernel timestamps or a pacing process, so that single gaps mean little.
    precise: bool = True
    #: How long after its time the sender began the round. 0 if it was free to start when it could.
    late_s: float = 0.0
    #: The share of its time that the receiving host knows that it has lately lost to stalls.
    receiver_stalled: float = 0.0


@dataclass(frozen=True)
class Route:
    """What is known of a path before any train is sent."""

    rtt_s: float
    mtu_bytes: int
    #: The source's TCP, such as "cubic" or "bbr", if it says.
    congestion_control: str | None = field(default=None, kw_only=True)
    #: The most that the hosts' buffers let one TCP connection keep in flight, if they say.
    window_bytes: int | None = field(default=None, kw_only=True)
    #: The round trip of a full packet both ways, if that was timed.
    full_rtt_s: float | None = field(default=None, kw_only=True)
    #: Whether trains get through, and whether both hosts can run a TCP load. One of the two is true.
    udp: bool = field(default=True, kw_only=True)
    tcp_loads: bool = field(default=False, kw_only=True)


class Network(Protocol):
    """Hosts that send and time packets on request.

    `route` and `probe` raise `HostError` when a host is dead, refuses, or reports nonsense. The other
    hosts stay usable.
    """

    def now(self) -> float:
        """Seconds on a clock that stands still while other clients have their turn."""

    async def sleep(self, duration_s: float) -> None: ...

    async def route(self, source: str, target: str) -> Route:
        """Make the path ready for trains. Only the first call for a pair of hosts costs anything."""

    async def probe(self, trains: Sequence[Train]) -> list[Arrivals]:
        """One round: send all the trains against a common start, and wait until they have drained.

        It costs the trains' own time and about one round trip. Senders are in step to a few ms,
        and a round with several senders, or one that is to `catch_up`, is paced less finely.
        """

"""The scheduler's records of each host, and of each edge from a supplier to a receiver.

Sets of pieces are integers, as `pieces` explains. An edge's speed starts as a guess from its round trip or from a
saved topology, and what the edge really carries soon replaces that.
"""

import math
from dataclasses import dataclass, field

#: Measurements fade with this time constant: several round trips under load, and a tenth of a short transfer.
MEMORY_S = 1.5
#: What a piece is taken to need, beyond two round trips, on an edge that has not carried one yet. Without it, untried
#: edges on short paths would seem nearer than measured ones; with much more, they would hardly be tried.
_UNMEASURED_S = 0.05


class Rate:
    """Bytes over the time that they took, with old samples fading."""

    def __init__(self) -> None:
        self._size_bytes = self._duration_s = 0.0
        self._sampled_at = -math.inf

    def add(self, size_bytes: float, duration_s: float, now: float) -> None:
        kept = math.exp((self._sampled_at - now) / MEMORY_S)
        self._size_bytes = kept * self._size_bytes + size_bytes
        self._duration_s = kept * self._duration_s + duration_s
        self._sampled_at = now

    def seconds_for(self, size_bytes: int) -> float | None:
        if not self._duration_s:
            return None
        return size_bytes * self._duration_s / max(self._size_bytes, 1.0)


@dataclass(eq=False)
class Host:
    name: str
    #: The pieces that it has, that it still needs, and those of the latter that some edge has been ordered to bring.
    held: int
    missing: int
    awaited: int = 0
    #: The round trip between the source and this host, queues included.
    control_rtt_s: float = 0.0
    inbound: dict[str, "Edge"] = field(default_factory=dict)
    outbound: dict[str, "Edge"] = field(default_factory=dict)
    #: The edge that brings each awaited piece.
    bringing: dict[int, "Edge"] = field(default_factory=dict)
    #: Whether others can fetch from it, so that its copies make a piece less rare.
    relays: bool = True
    intake: Rate = field(default_factory=Rate)
    last_arrival_at: float = math.inf


@dataclass(eq=False)
class Edge:
    parent: Host
    child: Host
    #: With no queue, and as it is now.
    min_rtt_s: float
    rtt_s: float
    #: How long one piece keeps it busy.
    piece_s: float
    #: Since when it has had a piece to bring and has brought none.
    waiting_since: float = math.inf
    #: The pieces ordered over it that have not arrived.
    queued: int = 0
    speed: Rate = field(default_factory=Rate)
    carried_bytes: int = 0
    #: Whether `piece_s` is from `speed`, and no longer a guess.
    measured: bool = False
    #: When bytes were last seen to cross it.
    alive_at: float = -math.inf

    @property
    def ready(self) -> int:
        """The queued pieces that the parent has. It sends the others when they reach it."""
        return self.queued & self.parent.held

    @property
    def cost_s(self) -> float:
        """From asking for one piece to having it. One number, so that no two edges can each defer to the other."""
        return self.min_rtt_s + self.piece_s


def unmeasured_piece_s(rtt_s: float) -> float:
    """A new connection's first piece takes two rounds of slow start."""
    return 2 * rtt_s + _UNMEASURED_S

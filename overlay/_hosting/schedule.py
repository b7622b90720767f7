"""The packets that one host sends in one round, and their form in a `send` request.

`tokens` lists the paths that are used. Four more fields are bytes, with one big-endian entry for each of 1 to
20,000 packets, in sending order:

- `channel` (2 bytes) is an index into `tokens`.
- `offset_s` (8 bytes, a double) is the time after the start. It is 0 to 8 s, and never decreases.
- `size` (2 bytes) is 64 to 1,500, counting the IP header.
- `hop_limit` (1 byte) is IPv4's TTL or IPv6's hop limit. 0 stands for the system's default.
"""

from dataclasses import dataclass

import numpy as np

from overlay._wire.frames import Message, ProtocolError
from probing._internal.trains import MAX_ROUND_PACKETS, MAX_ROUND_S, MIN_PACKET_BYTES, Floats, Ints
from probing._internal.transport import TOKEN_BYTES

#: Ethernet's MTU (RFC 894). Few paths across the Internet carry more.
MAX_PACKET_BYTES = 1500
#: A time on the wire is an IEEE 754 double.
TIMESTAMP_BYTES = 8


@dataclass(frozen=True, eq=False)
class Schedule:
    """In sending order. Each packet's `channel` is an index into `tokens`."""

    tokens: list[bytes]
    channel: Ints
    offset_s: Floats
    size_bytes: Ints
    hop_limit: Ints

    def fault(self) -> str | None:
        """Why no peer would send this, if there is a reason."""
        count = len(self.offset_s)
        if not 0 < count <= MAX_ROUND_PACKETS:
            return f"a round has 1 to {MAX_ROUND_PACKETS:,} packets from each sender"
        if any(len(column) != count for column in (self.channel, self.size_bytes, self.hop_limit)):
            return "the columns of a round differ in length"
        within = np.all((self.offset_s >= 0) & (self.offset_s <= MAX_ROUND_S))
        if not within or np.any(np.diff(self.offset_s) < 0):
            return f"a round's packets leave in order, within {MAX_ROUND_S:g} s"
        if self.size_bytes.min() < MIN_PACKET_BYTES or self.size_bytes.max() > MAX_PACKET_BYTES:
            return f"a packet has {MIN_PACKET_BYTES} to {MAX_PACKET_BYTES} bytes"
        if self.hop_limit.min() < 0 or self.hop_limit.max() > 255:
            return "a hop limit is 0 to 255"
        if self.channel.max() >= len(self.tokens):
            return "a packet names no channel"
        return None

    def to_fields(self) -> dict[str, object]:
        return {
            "tokens": self.tokens,
            "channel": self.channel.astype(">u2").tobytes(),
            "offset_s": pack_times(self.offset_s),
            "size": self.size_bytes.astype(">u2").tobytes(),
            "hop_limit": self.hop_limit.astype("u1").tobytes(),
        }

    @classmethod
    def from_message(cls, request: Message) -> "Schedule":
        hop_limit = np.frombuffer(request.blob("hop_limit"), "u1").astype(np.int64)
        count = len(hop_limit)
        schedule = cls(
            request.items("tokens", bytes),
            np.frombuffer(request.blob("channel", 2 * count), ">u2").astype(np.int64),
            unpack_times(request.blob("offset_s"), count),
            np.frombuffer(request.blob("size", 2 * count), ">u2").astype(np.int64),
            hop_limit,
        )
        if any(len(token) != TOKEN_BYTES for token in schedule.tokens):
            raise ProtocolError("sent a token of the wrong length")
        if fault := schedule.fault():
            raise ProtocolError(f"broke the rule that {fault}")
        return schedule


def pack_times(times_s: Floats) -> bytes:
    return times_s.astype(">f8").tobytes()


def unpack_times(data: bytes, count: int) -> Floats:
    if len(data) != TIMESTAMP_BYTES * count:
        raise ProtocolError("sent the wrong number of timestamps")
    return np.frombuffer(data, ">f8").astype(np.float64)

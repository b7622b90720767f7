"""What a host's own TCP will do: its congestion control, and how much its buffers let it keep in flight.

A client needs these to predict throughput, so the replies to `ping`, `accept` and `dial` carry them. Each is left
out where it is unknown. `congestion_control` is a name such as "cubic". `send_window_bytes` and
`receive_window_bytes` are 2,048 to 2**30. `loads` is true if the peer answers `load`, as one on Linux does, and a
client sends that request to no other peer.
"""

import contextlib
import functools
import platform
import re
import socket
from dataclasses import dataclass
from pathlib import Path

import trio

from overlay._hosting.loads import SUPPORTED
from overlay._wire.frames import Message

#: Linux counts its own bookkeeping against a buffer's limit. These parts of each are left for data.
_SEND_PART, _OLD_RECEIVE_PART = 0.75, 0.5
#: From Linux 6.6 the receiver's part is what it finds in the packets themselves (`scaling_ratio`). This is a full
#: segment in the usual buffer of 2,304 bytes, and a card that merges segments leaves more.
_RECEIVE_PART = 1448 / 2304
_NAME_BYTES = 16  # TCP_CA_NAME_MAX
_LEAST_WINDOW_BYTES, _MOST_WINDOW_BYTES = 2048, 1 << 30  # RFC 7323 allows no more


@dataclass(frozen=True)
class TcpSettings:
    """None is "unknown", as it is for a peer that does not say and on systems other than Linux."""

    congestion_control: str | None = None
    send_window_bytes: int | None = None
    receive_window_bytes: int | None = None
    #: Whether it answers `load`.
    loads: bool = False

    @classmethod
    def of(cls, sock: trio.socket.SocketType) -> "TcpSettings":
        """From a connection and not from the system's default, which a route to that peer may override."""
        name = None
        with contextlib.suppress(OSError, AttributeError):
            name = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, _NAME_BYTES).rstrip(b"\0")
        return cls(
            name.decode("ascii", "replace") if name else None,
            _window_bytes("tcp_wmem", _SEND_PART),
            _window_bytes("tcp_rmem", _RECEIVE_PART if _linux_version() >= (6, 6) else _OLD_RECEIVE_PART),
            SUPPORTED,
        )

    def to_fields(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if value is not None}

    @classmethod
    def from_message(cls, reply: Message) -> "TcpSettings":
        name = reply.text("congestion_control", default="")
        send, receive = (
            reply.integer(key, _LEAST_WINDOW_BYTES, _MOST_WINDOW_BYTES) if key in reply else None
            for key in ("send_window_bytes", "receive_window_bytes")
        )
        plain = re.fullmatch(rf"[\w-]{{1,{_NAME_BYTES}}}", name, re.ASCII)
        return cls(name if plain else None, send, receive, reply.flag("loads"))


def _linux_version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", platform.release())[:2]))


@functools.cache
def _window_bytes(setting: str, part: float) -> int | None:
    try:
        limit_bytes = int(Path("/proc/sys/net/ipv4", setting).read_text().split()[2])
    except (OSError, ValueError, IndexError):
        return None
    return min(max(int(part * limit_bytes), _LEAST_WINDOW_BYTES), _MOST_WINDOW_BYTES)

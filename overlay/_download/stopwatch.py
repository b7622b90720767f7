"""Mirrors' rates over a short time.

What we read is a poor measure of a fifth of a second: after a lost packet TCP holds back everything behind
it, then hands it over at once, and a 39 Mb/s link reads as 50. Linux counts packets as they arrive.
"""

import socket
import struct
import sys
from collections.abc import Sequence
from typing import NamedTuple

import trio

from overlay._download.mirror import Mirror

_IP_PER_PAYLOAD = 1500 / 1448  # a topology counts IP-layer bits
# From struct tcp_info, as of Linux 5.4: rcv_mss, bytes_received, data_segs_in and rcv_ooopack.
_TCP_INFO = struct.Struct("20x I 104x Q 16x I 68x I")


class _Arrivals(NamedTuple):
    packet_bytes: int
    in_order_bytes: int
    packets: int
    out_of_order_packets: int


def _arrivals(mirror: Mirror) -> _Arrivals | None:
    if sys.platform != "linux" or mirror.socket is None:
        return None
    try:
        info = mirror.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        return _Arrivals(*_TCP_INFO.unpack(info))
    except (OSError, struct.error):  # closed, or an older kernel
        return None


class Stopwatch:
    def __init__(self, mirrors: Sequence[Mirror]) -> None:
        self.started_s = trio.current_time()
        self._starts = {m: (m.received_bytes, m.socket, _arrivals(m)) for m in mirrors}

    def rates_bps(self) -> dict[str, float]:
        """Since the stopwatch was made, by URL."""
        scale = 8 * _IP_PER_PAYLOAD / max(trio.current_time() - self.started_s, 1e-3)
        return {mirror.url: self._bytes(mirror) * scale for mirror in self._starts}

    def _bytes(self, mirror: Mirror) -> int:
        received_bytes, connection, before = self._starts[mirror]
        after = _arrivals(mirror) if mirror.socket is connection else None
        if before is None or after is None:
            return mirror.received_bytes - received_bytes
        if not after.out_of_order_packets:  # then this is exact, while not every packet is full
            return after.in_order_bytes - before.in_order_bytes
        return (after.packets - before.packets) % 2**32 * after.packet_bytes

"""What the kernel knows of a connection that we receive on."""

import socket
import struct
import sys

import trio

# From struct tcp_info, as of Linux 5.4: rcv_mss, last_data_recv, rcv_rtt, bytes_received, min_rtt,
# data_segs_in and rcv_ooopack.
_TCP_INFO = struct.Struct("20x I 28x I 36x I 32x Q 12x I I 68x I")


class TcpInfo:
    """Counts bytes as they reach the host.

    What we read is a poor measure of a fifth of a second: after a lost packet TCP holds back everything behind
    it and then hands it over at once, so that a 39 Mb/s link reads as 50. The kernel counts only in-order
    bytes. It counts all segments, but one that a device has merged is `max(1, gso_segs)` of them (tcp_segs_in),
    and not every driver fills that in. So segments only stand in for the bytes behind a hole until it closes,
    and the total is always the kernel's count of bytes.
    """

    def __init__(self, connection: trio.socket.SocketType) -> None:
        #: In-order bytes. Where the kernel does not say, the reader keeps it up.
        self.in_order_bytes = 0
        self.out_of_order_packets = 0
        self.round_trip_s = 0.0  # the shortest
        self.recent_trip_s = 0.0  # from the timestamps on data, so it includes the queue on the way here
        self.silent_s = 0.0
        self._socket = connection
        self._held_bytes = 0
        self._segments = 0
        self._kernel_bytes = 0

    @property
    def arrived_bytes(self) -> int:
        return self.in_order_bytes + self._held_bytes

    def poll(self) -> None:
        if sys.platform != "linux":
            return
        try:
            info = _TCP_INFO.unpack(
                self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            )
        except (OSError, struct.error):  # closed, or an older kernel
            return
        segment_bytes, silent_ms, round_trip_us, in_order, shortest_us, segments, out_of_order = info
        released = in_order - self._kernel_bytes
        if released and out_of_order == self.out_of_order_packets:
            self._held_bytes = 0
        elif out_of_order != self.out_of_order_packets:
            arrived = (segments - self._segments) % 2**32 * segment_bytes
            self._held_bytes = max(0, self._held_bytes + arrived - released)
        self.in_order_bytes = self._kernel_bytes = in_order
        self._segments, self.out_of_order_packets = segments, out_of_order
        self.round_trip_s, self.silent_s = shortest_us / 1e6, silent_ms / 1e3
        self.recent_trip_s = round_trip_us / 1e6

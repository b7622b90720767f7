"""Socket options for connections that carry chunks."""

import contextlib
import socket
import struct

import trio

#: Above this round trip the host's own choice stands, since BBR is the better one on long and lossy paths.
_SHORT_PATH_S = 0.01
#: The longest that data is left in the socket, should the rest of a chunk be slow to come.
_GATHER_S = 0.05
_UNSENT_BYTES = 1 << 19
_MIN_RTT = struct.Struct("=148xI")  # tcpi_min_rtt of Linux's struct tcp_info, in µs


def prepare_to_send(sock: trio.socket.SocketType) -> None:
    with contextlib.suppress(OSError, AttributeError):
        # trio's 16 KiB suits messages, and would wake the sender many times for each chunk.
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
    _suit_two_way_load(sock)


def _suit_two_way_load(sock: trio.socket.SocketType) -> None:
    """On a short path, use a loss-based algorithm in place of BBR.

    A relay's link is full in both directions, so acknowledgements queue behind data. BBR keeps in flight only
    about twice what the empty path holds, which on a short path is too little to cover that wait: on the testbed
    such an edge ran at 68% of its link's rate with BBR, and at 92% with CUBIC or Reno.
    """
    with contextlib.suppress(OSError, AttributeError, struct.error):
        if not sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).startswith(b"bbr"):
            return
        (min_rtt_us,) = _MIN_RTT.unpack(sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _MIN_RTT.size))
        if min_rtt_us < _SHORT_PATH_S * 1e6:
            try:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
            except OSError:  # only Reno is always allowed to ordinary users
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")


async def gather(sock: trio.socket.SocketType, size_bytes: int) -> None:
    """Sleep until the socket holds this much, or for a moment at most.

    A reader that wakes for every other packet spends several times the CPU of one that wakes once for a chunk.
    """
    with_tls_bytes = size_bytes + size_bytes // 128
    with contextlib.suppress(OSError, trio.ClosedResourceError):  # the next read will say what is wrong
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, with_tls_bytes)
        with trio.move_on_after(_GATHER_S):
            await trio.lowlevel.wait_readable(sock)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 1)

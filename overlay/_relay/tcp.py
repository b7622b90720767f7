"""Socket options and kernel counters of the connections that carry data.

A write returns when the data is buffered, so it says little about an edge's rate. Linux's TCP_INFO says what was
acknowledged and for how long the connection was busy. Where an option or a counter is missing, it is done without.
"""

import contextlib
import socket
import struct
import sys
from typing import NamedTuple

from overlay._wire.connection import Connection

#: Above this round trip the host's own choice stands, since BBR is the better one on long and lossy paths.
_SHORT_PATH_S = 0.01
#: A round trip this far above the least shows a standing queue: more than Wi-Fi, cable slots or delayed
#: acknowledgements add, and less than a full buffer does.
_QUEUE_S, _QUEUE_SHARE = 0.012, 0.25
#: Of Linux's struct tcp_info: tcpi_rtt, tcpi_total_retrans, tcpi_bytes_acked, tcpi_min_rtt and tcpi_busy_time.
_TCP_INFO = struct.Struct("=68xI28xI16xQ20xI16xQ")


class Counters(NamedTuple):
    """All zero where the system keeps none."""

    rtt_s: float = 0.0
    retransmitted: int = 0
    acked_bytes: int = 0
    min_rtt_s: float = 0.0
    #: For how long data has been waiting or in flight.
    busy_s: float = 0.0


def counters(connection: Connection) -> Counters:
    if sys.platform != "linux":  # FreeBSD has the option too, with another layout
        return Counters()
    try:
        info = connection._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        rtt_us, retransmitted, acked_bytes, min_rtt_us, busy_us = _TCP_INFO.unpack(info)
    except (OSError, AttributeError, struct.error):
        return Counters()
    return Counters(rtt_us / 1e6, retransmitted, acked_bytes, min(min_rtt_us, rtt_us) / 1e6, busy_us / 1e6)


def _uses_bbr(connection: Connection) -> bool:
    with contextlib.suppress(OSError, AttributeError):
        return connection._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).startswith(b"bbr")
    return False


def loss_sets_rate(connection: Connection) -> bool:
    """Of a busy connection that loses packets: whether it backs off though no queue on its path is full."""
    now = counters(connection)
    queue_s = now.rtt_s - now.min_rtt_s
    long_and_clear = now.min_rtt_s > _SHORT_PATH_S and queue_s < max(_QUEUE_S, _QUEUE_SHARE * now.min_rtt_s)
    return long_and_clear and not _uses_bbr(connection)


def prepare_to_send(connection: Connection, chunk_bytes: int) -> None:
    """Let one chunk wait in the socket, and on a short path use a loss-based algorithm in place of BBR.

    Less would wake the sender many times for a chunk, and more could not be given to another connection.

    A relay's link is full in both directions, so acknowledgements queue behind data. BBR keeps in flight only
    about twice what the empty path holds, which on a short path is too little to cover that wait: on the testbed
    such an edge ran at 68% of its link's rate with BBR, and at 92% with CUBIC or Reno.
    """
    sock = connection._socket
    with contextlib.suppress(OSError, AttributeError):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, chunk_bytes)
        if _uses_bbr(connection) and counters(connection).min_rtt_s < _SHORT_PATH_S:
            try:
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
            except OSError:  # only Reno is always allowed to ordinary users
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")


def acknowledge(connection: Connection) -> None:
    """Acknowledge at once. Delaying that for a piece's last segment would make a fast edge seem slow."""
    with contextlib.suppress(OSError, AttributeError):
        connection._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

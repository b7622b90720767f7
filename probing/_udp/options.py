"""Every socket option that differs between systems. Each is optional, and the caller learns what it got."""

import contextlib
import socket
import struct
import sys
from typing import NamedTuple

LINUX = sys.platform == "linux"

#: From Linux's asm-generic/socket.h. Python 3.11's socket module lacks these and the options below.
_SO_TIMESTAMPNS, _SO_MEMINFO = 35, 55
#: From linux/in.h.
_IP_PKTINFO, _IP_MTU_DISCOVER, _IP_RECVERR = 8, 10, 11
#: From linux/in6.h.
_IPV6_MTU_DISCOVER, _IPV6_RECVERR = 23, 25
#: Never fragment, and ignore the cached path MTU, since we find it ourselves.
_PMTUDISC_PROBE = 3

#: It holds 20 ms of full packets at 1 Gb/s. Linux silently cuts it to the system's limit, and macOS and FreeBSD
#: refuse it, which would leave their default: on FreeBSD a send buffer of six packets.
BUFFER_BYTES = 4 << 20
#: Below Linux's default of 208 KB, a burst may overflow the buffer and pass for loss on the path.
_MIN_BUFFER_BYTES = 200_000

Ancillary = list[tuple[int, int, bytes]]


class Features(NamedTuple):
    timestamps: bool
    no_fragments: bool
    #: The receive buffer holds a burst, or the system says how much it has dropped.
    no_silent_drops: bool = True


def configure(sock: socket.socket) -> Features:
    def enable(level: int, option: int, value: int = 1) -> bool:
        try:
            sock.setsockopt(level, option, value)
        except OSError:
            return False
        return True

    sock.setblocking(False)
    for buffer in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        size_bytes = BUFFER_BYTES
        while size_bytes > sock.getsockopt(socket.SOL_SOCKET, buffer):
            if enable(socket.SOL_SOCKET, buffer, size_bytes):
                break
            size_bytes //= 2
    roomy = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) >= _MIN_BUFFER_BYTES
    no_silent_drops = roomy or _drop_count(sock) is not None
    if sock.family == socket.AF_INET6:
        enable(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY)
    if not LINUX:
        return Features(timestamps=False, no_fragments=False, no_silent_drops=no_silent_drops)
    if sock.family == socket.AF_INET6:
        enable(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO)
        enable(socket.IPPROTO_IPV6, _IPV6_RECVERR)
        no_fragments = enable(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE)
    else:
        enable(socket.IPPROTO_IP, _IP_PKTINFO)
        enable(socket.IPPROTO_IP, _IP_RECVERR)  # or a drop in this host's own queue would pass for success
        no_fragments = enable(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_PROBE)
    return Features(enable(socket.SOL_SOCKET, _SO_TIMESTAMPNS), no_fragments, no_silent_drops)


def discard_errors(sock: socket.socket) -> None:
    """With IP_RECVERR, ICMP errors queue up on the socket, take its room and keep it readable until they are read."""
    with contextlib.suppress(OSError):
        for _ in range(256 if LINUX else 0):
            sock.recv(1, socket.MSG_ERRQUEUE)


def overhead_bytes(family: int) -> int:
    """The IP and UDP headers."""
    return 48 if family == socket.AF_INET6 else 28


def dropped(sock: socket.socket) -> int:
    """How many datagrams the socket has had no room for, or 0 where the system does not tell."""
    return _drop_count(sock) or 0


def _drop_count(sock: socket.socket) -> int | None:
    try:
        memory = sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36) if LINUX else b""
        return int(struct.unpack("9I", memory)[8])
    except (OSError, struct.error):
        return None


def timestamp_ns(ancillary: Ancillary) -> int | None:
    """The wall-clock time at which the kernel took the datagram in."""
    for level, kind, data in ancillary:
        if (level, kind) == (socket.SOL_SOCKET, _SO_TIMESTAMPNS):
            seconds, nanoseconds = struct.unpack("@ll", data)
            return int(seconds * 1_000_000_000 + nanoseconds)
    return None


def reply_ancillary(ancillary: Ancillary) -> Ancillary:
    """What makes a reply leave from the address that the datagram came to.

    A host with several addresses would otherwise pick one by its routes, and the dialler's NAT or firewall
    would drop the reply. The interface is left to the routes.
    """
    for level, kind, data in ancillary:
        if (level, kind) == (socket.IPPROTO_IP, _IP_PKTINFO):
            return [(level, kind, bytes(4) + data[4:8] + bytes(4))]
        if (level, kind) == (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO):
            return [(level, kind, data[:16] + bytes(4))]
    return []

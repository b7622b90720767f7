"""Whether this system lets each packet have a hop limit of its own.

The control message is standard for IPv6 (RFC 3542), but for IPv4 it is Linux's. A system that ignored it would
send a segment's magnifiers along the whole path, and the answer would be confident and about the wrong links.
"""

import functools
import socket
import sys

from probing._udp import options
from probing._udp.pace import hop_limit_message

#: No system's default.
_TEST_LIMIT = 7
#: Linux's number for IP_RECVTTL, and that of macOS and FreeBSD (24 and 65); Python has the name from 3.14.
_IP_RECVTTL = {"linux": 12, "darwin": 24}.get(sys.platform, 65)
#: Loopback delivers within the call that sends, or just after it.
_WAIT_S = 0.1


@functools.cache
def honours_hop_limits(family: int) -> bool:
    """Found by sending one datagram to ourselves and reading the limit that it came with."""
    ipv6 = family == socket.AF_INET6
    with socket.socket(family, socket.SOCK_DGRAM) as sock:
        try:
            sock.bind(("::1" if ipv6 else "127.0.0.1", 0))
            sock.connect(sock.getsockname())
        except OSError:  # no loopback, as in a bare namespace, so the manual has to do
            return options.LINUX
        try:
            if ipv6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)
            else:
                sock.setsockopt(socket.IPPROTO_IP, _IP_RECVTTL, 1)
            sock.settimeout(_WAIT_S)
            sock.sendmsg([b"?"], [hop_limit_message(family, _TEST_LIMIT)])
            ancillary = sock.recvmsg(1, socket.CMSG_SPACE(4))[1]
        except OSError:
            return False
    # It is an int on Linux and one byte on the BSDs.
    return any(int.from_bytes(data, sys.byteorder) == _TEST_LIMIT for _, _, data in ancillary)

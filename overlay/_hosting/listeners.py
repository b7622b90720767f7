"""Listening sockets, and the way in for a new connection.

A peer takes TCP and UDP on one port number, so that its owner has only one number to open and to announce.
Until a connection has said hello it belongs to no budget, so `PendingHandshakes` bounds those separately.
"""

import errno
import os
import socket
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import trio

from _tightlink.errors import PeerError
from overlay._wire.address import Address
from probing._internal.transport import Port, SocketAddress

#: What the usual limit of 1,024 open files leaves after 640 members and 128 guests, with as many to spare.
_HANDSHAKES = 128
#: Half of them: many members may dial at once from behind one NAT, but one address must not take every place.
_HANDSHAKES_PER_ADDRESS = 64
#: A free TCP port is seldom taken for UDP, so this many failures in a row mean that something else is wrong.
_FREE_PORT_TRIES = 8
_NO_SUCH_FAMILY = (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL)

Listener = tuple[trio.socket.SocketType, Port]


async def open_listeners(address: Address) -> list[Listener]:
    """TCP and UDP on one port number, for each address family that `address` covers."""
    try:
        found = await trio.socket.getaddrinfo(
            address.host or None, address.port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )
    except (OSError, UnicodeError):
        raise PeerError(f"cannot listen on {address}: the name does not resolve") from None
    by_family: dict[int, SocketAddress] = {family: where for family, _, _, _, where in reversed(found)}
    tries = 0
    while True:
        try:
            return await _bind(dict(sorted(by_family.items())), address.port)
        except OSError as error:
            tries += 1  # a port that was free for TCP may be taken for UDP
            if address.port or error.errno != errno.EADDRINUSE or tries == _FREE_PORT_TRIES:
                raise PeerError(
                    f"cannot listen on {address}: {os.strerror(error.errno or 0).lower()}"
                ) from None


async def _bind(by_family: dict[int, SocketAddress], port: int) -> list[Listener]:
    listeners: list[Listener] = []
    with ExitStack() as on_failure:
        for number, (family, where) in enumerate(by_family.items(), 1):
            try:
                with ExitStack() as unfinished:
                    tcp = unfinished.enter_context(trio.socket.socket(family))
                    tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                    if family == socket.AF_INET6:
                        tcp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
                    await tcp.bind((where[0], port, *where[2:]))
                    tcp.listen(socket.SOMAXCONN)
                    udp = Port(family, tcp.getsockname())
                    on_failure.push(unfinished.pop_all())
            except OSError as error:
                if error.errno in _NO_SUCH_FAMILY and (listeners or number < len(by_family)):
                    continue
                raise
            on_failure.callback(udp.close)
            port = tcp.getsockname()[1]
            listeners.append((tcp, udp))
        on_failure.pop_all()
    return listeners


async def accept_for_ever(
    listener: trio.socket.SocketType, serve: Callable[[trio.socket.SocketType, str], Awaitable[None]]
) -> None:
    async def serve_and_close(sock: trio.socket.SocketType, ip: str) -> None:
        with sock, suppress(PeerError):
            await serve(sock, ip)

    async with trio.open_nursery() as nursery:
        while True:
            try:
                sock, where = await listener.accept()
            except OSError:  # out of open files, or the client has gone already
                await trio.sleep(0.05)
            else:
                nursery.start_soon(serve_and_close, sock, where[0])


class PendingHandshakes:
    """Connections that have not yet said who they are.

    When it is full, the oldest one from the busiest address has to go. Refusing the newest would let
    anybody lock members out by holding a few idle connections.
    """

    def __init__(self) -> None:
        self._waiting: dict[trio.CancelScope, str] = {}

    @contextmanager
    def seat(self, address: str) -> Iterator[None]:
        with trio.CancelScope() as scope:
            self._waiting[scope] = address
            busiest, count = Counter(self._waiting.values()).most_common(1)[0]
            if count > _HANDSHAKES_PER_ADDRESS or len(self._waiting) > _HANDSHAKES:
                oldest = next(other for other, where in self._waiting.items() if where == busiest)
                del self._waiting[oldest]
                oldest.cancel()
            try:
                yield
            finally:
                self._waiting.pop(scope, None)
        if scope.cancelled_caught:
            raise PeerError("had to make room for a newer connection")

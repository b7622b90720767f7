"""How a command finds the peer that `serve` runs on the same host, whatever address that listens on.

On Linux the peer listens on the first free one of the abstract Unix stream sockets `tightlink-serve-0` to
`tightlink-serve-7`. Such a socket vanishes with the process and belongs to the network namespace. The peer sends
each caller its address as UTF-8 text, with no frame, and closes. The caller then asks at that address for `members`.
The answer has no version, so another form of it would need other socket names.

Any user could take a name first. So the answer is used only if it is an address of this host, and what listens there
must still prove that it has the key.
"""

import contextlib
import ipaddress
import socket

import trio

from _tightlink.errors import UsageError
from _tightlink.forks import close_in_forked_child
from overlay._node import Node
from overlay._wire.address import DEFAULT_PORT, Address, parse_address

#: One for each peer on the host. They may belong to different overlays.
_NAMES = [f"\0tightlink-serve-{slot}" for slot in range(8)]


def reachable_here(listening: Address) -> Address:
    """A numeric address at which this host can reach its own listener."""
    try:
        ip = ipaddress.ip_address(listening.host)
    except ValueError:  # every address, or a name
        return Address("127.0.0.1", listening.port)
    return (
        Address("::1" if ip.version == 6 else "127.0.0.1", listening.port) if ip.is_unspecified else listening
    )


def advertise(node: Node) -> None:
    if node.address is None:
        return
    for name in _NAMES:
        listener = socket.socket(socket.AF_UNIX)
        try:
            listener.bind(name)
            listener.listen()
        except OSError:  # taken, or not Linux
            listener.close()
        else:
            node.nursery.start_soon(_answer, trio.socket.from_stdlib_socket(listener), node.address)
            return


async def _answer(listener: trio.socket.SocketType, listening: Address) -> None:
    close_in_forked_child(listener)
    with listener:
        while True:
            try:
                with (await listener.accept())[0] as caller:
                    await caller.send(str(reachable_here(listening)).encode())
            except OSError:
                await trio.sleep(0.1)  # perhaps out of descriptors


async def local_peers() -> list[Address]:
    """Where peers of this host may listen, the likeliest first."""
    found = []
    for name in _NAMES:
        with contextlib.suppress(OSError, UsageError, UnicodeError), trio.move_on_after(1):
            with trio.socket.socket(socket.AF_UNIX) as sock:
                await sock.connect(name)
                address = parse_address((await sock.recv(100)).decode())
            family, kind, _, _, where = socket.getaddrinfo(
                address.host, 0, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST
            )[0]
            with socket.socket(family, kind) as test:
                test.bind(where)  # works for this host's addresses only
            found.append(address)
    return sorted(found, key=lambda a: a.port != DEFAULT_PORT) or [Address("127.0.0.1", DEFAULT_PORT)]

"""From an address or an accepted socket to a `Connection` whose other side is known.

After TLS, the dialler sends a `hello` with the protocol's version and its id, and the listener answers with its
own. An id is 16 random bytes, and lasts as long as the peer runs. Only members are told the listener's `name`.
The dialler allows 5 s for all of this.

The dialler limits TCP segments to 1,220 bytes, so that a tunnel which drops ICMP cannot stall the connection,
unless probes have shown that the path carries full packets.
"""

import contextlib
import errno
import ipaddress
import itertools
import os
import socket
import ssl
from collections.abc import Callable

import trio

from _tightlink.errors import PeerError
from overlay._wire.address import Address
from overlay._wire.connection import ID_BYTES, MAX_NAME, VERSION, Connection, ConnectionLost, Refused
from overlay._wire.frames import MAX_FRAME_BYTES, ProtocolError
from overlay._wire.tls import Identity
from overlay._wire.tls_stream import TlsStream

#: For the name, TCP, TLS and the hello together. It covers SYNs resent after 1 and 3 s.
HANDSHAKE_TIMEOUT_S = 5.0
_NEXT_ADDRESS_S = 0.25  # RFC 8305's connection attempt delay
#: IPv6's smallest MTU of 1,280 bytes (RFC 8200), less the headers of IPv6 and TCP.
_SEGMENT_BYTES = 1220
#: Of one name. The last of this many is dialled after 1.75 s, and so still has most of the timeout.
_MAX_ADDRESSES = 8


async def dial(address: Address, identity: Identity, my_id: bytes, *, full_mtu: bool = False) -> Connection:
    """Try each of the host's addresses, a moment apart, and keep the first that gets through the hello.

    `full_mtu` is for a path that probes have shown to carry full packets.
    """
    connections: list[Connection] = []
    errors: list[PeerError] = []

    async def attempt(target: Address, failed: trio.Event) -> None:
        try:
            connections.append(await _dial_one(target, identity, my_id, full_mtu))
            race.cancel_scope.cancel()
        except PeerError as error:
            errors.append(error)
            failed.set()

    silence = "the name was not resolved in time; check the spelling"
    try:
        with trio.move_on_after(HANDSHAKE_TIMEOUT_S):
            targets = await _resolve(address)
            silence = f"no answer on TCP port {address.port}; the host is down or a firewall blocks the port"
            async with trio.open_nursery() as race:
                for target in targets:
                    failed = trio.Event()
                    race.start_soon(attempt, target, failed)
                    with trio.move_on_after(0 if "%" in target.host else _NEXT_ADDRESS_S):
                        await failed.wait()
        if connections:
            winner = connections.pop(0)
            others = [
                t for t in targets if winner.address and (":" in t.host) != (":" in winner.address.host)
            ]
            winner.other_address = others[0] if others else None
            return winner
    finally:
        for spare in connections:
            spare.close()
    # What a peer said on one address tells more than silence on another.
    raise min(errors, key=lambda error: isinstance(error, ConnectionLost), default=ConnectionLost(silence))


def _on_every_link(address: Address) -> list[Address]:
    """A link-local address that has no zone, with the zone of each interface on which it could be."""
    try:
        if not ipaddress.IPv6Address(address.host).is_link_local or "%" in address.host:
            return []
        interfaces = socket.if_nameindex()
    except (ValueError, OSError):
        return []
    targets = []
    for index, _ in interfaces:
        with contextlib.suppress(OSError), socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as test:
            test.connect((*address, 0, index))  # sends nothing, and fails where there is no route
            targets.append(Address(f"{address.host}%{index}", address.port))
    return targets


async def _resolve(address: Address) -> list[Address]:
    if targets := _on_every_link(address):
        return targets
    try:
        found = await trio.socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise ConnectionLost("unknown host: the name does not resolve; check the spelling") from None
    by_family: dict[int, list[Address]] = {}
    for found_family, _, _, _, where in found:
        scope = f"%{where[3]}" if len(where) == 4 and where[3] else ""
        by_family.setdefault(found_family, []).append(Address(f"{where[0]}{scope}", address.port))
    interleaved = itertools.chain.from_iterable(itertools.zip_longest(*by_family.values()))
    return [target for target in interleaved if target][:_MAX_ADDRESSES]


async def _dial_one(target: Address, identity: Identity, my_id: bytes, full_mtu: bool) -> Connection:
    with contextlib.ExitStack() as on_failure:
        try:
            sock = on_failure.enter_context(
                trio.socket.socket(socket.AF_INET6 if ":" in target.host else socket.AF_INET)
            )
            if not full_mtu:
                # The SYN carries the limit, so it holds both ways.
                with contextlib.suppress(OSError, AttributeError):
                    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, _SEGMENT_BYTES)
            await sock.connect(target)
            stream = TlsStream(sock, identity.client_context, server_side=False)
            connection = Connection(stream)
        except OSError as error:
            if error.errno == errno.ECONNREFUSED:
                reason = f"connection refused on TCP port {target.port}; is `tightlink serve` running there?"
                raise ConnectionLost(reason) from None
            raise ConnectionLost(f"cannot connect: {os.strerror(error.errno or 0).lower()}") from None
        try:
            await stream.shake_hands(identity.handshake_lock)
        except OSError as error:
            raise _explain_tls(error, target) from None
        reply = await connection.call("hello", version=VERSION, id=my_id)
        if (version := reply.integer("version")) != VERSION:
            raise ProtocolError(f"speaks protocol version {version}, and this release speaks {VERSION}")
        connection.address = target
        connection.member = identity.member
        connection.peer_id = reply.blob("id", ID_BYTES)
        connection.peer_name = reply.text("name", MAX_NAME, default="")
        connection.frame_limit_bytes = MAX_FRAME_BYTES
        on_failure.pop_all()
        return connection


def _explain_tls(cause: OSError, target: Address) -> PeerError:
    if isinstance(cause, ssl.SSLCertVerificationError):
        return Refused("key", "wrong key: the peer has another key, or none (then go without --key-file)")
    if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError | ssl.SSLSyscallError):
        return ProtocolError(f"what answers on TCP port {target.port} is not a tightlink peer")
    return ConnectionLost("hung up at once: it has too many connections, or is not a tightlink peer")


async def accept(
    sock: trio.socket.SocketType,
    identity: Identity,
    my_id: bytes,
    *,
    admit: Callable[[bool], object],
    name: str | None = None,
) -> Connection:
    """The listening side of `dial`. The caller closes `sock`, whatever happens.

    `admit` is told whether the other side is a member, and may raise `Refused`. Only members learn our `name`.
    """
    with trio.move_on_after(HANDSHAKE_TIMEOUT_S):
        try:
            stream = TlsStream(sock, identity.server_context, server_side=True)
            connection = Connection(stream)
            await stream.shake_hands(identity.handshake_lock)
        except OSError as error:
            raise ConnectionLost("failed the TLS handshake") from error
        connection.member = stream.peer_has_certificate
        hello = await connection.receive()
        try:
            if hello.text("op") != "hello":
                raise Refused("protocol", "expects a hello first")
            if (version := hello.integer("version")) != VERSION:
                raise Refused("version", f"speaks protocol version {VERSION}, not {version}")
            admit(connection.member)
        except Refused as refusal:
            await connection.send(refusal.to_reply())
            raise
        connection.peer_id = hello.blob("id", ID_BYTES)
        connection.frame_limit_bytes = MAX_FRAME_BYTES
        await connection.send({"version": VERSION, "id": my_id, "name": name if connection.member else None})
        return connection
    raise ConnectionLost("was too slow to say hello")

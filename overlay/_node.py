"""A running peer's connections: it dials, listens and routes each request to whatever answers it.

A new connection is either a TCP load, which its first byte shows, or TLS. Probing requests go to the connection's
`Agent`, and all others to the `handlers` that the member list and the relay have registered.

Invariants:
- A guest reaches only its agent.
- No request, however bad, ends more than its own connection.
- A connection has 5 s to send its first byte, and 5 s more to say hello.
"""

import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager, suppress
from functools import cached_property
from typing import TYPE_CHECKING

import trio

from _tightlink.errors import PeerError
from _tightlink.forks import close_in_forked_child
from _tightlink.log import log
from _tightlink.tasks import open_nursery
from overlay._counters import Counters
from overlay._hosting.limits import MEMBER_LIMITS, Ledger, Limits, address_key
from overlay._hosting.listeners import PendingHandshakes, accept_for_ever, open_listeners
from overlay._hosting.loads import MAGIC
from overlay._hosting.tcp_settings import TcpSettings
from overlay._wire import handshake
from overlay._wire.address import Address, parse_address
from overlay._wire.connection import ID_BYTES, Connection, ConnectionLost, Refused
from overlay._wire.frames import Message, ProtocolError
from overlay._wire.tls import Identity

if TYPE_CHECKING:
    from overlay._hosting.agent import Agent
    from overlay._hosting.endpoint import Endpoint

#: The largest `send` request has 20,000 packets at 13 bytes each, and this is little more.
_GUEST_FRAME_BYTES = 288 << 10

#: Answers a member's request. It returns None after taking the connection over, which is then closed.
Handler = Callable[[Connection, Message], Awaitable[Mapping[str, object] | None]]


class Node:
    def __init__(
        self, nursery: trio.Nursery, identity: Identity, guest_limits: Limits | None, member_limits: Limits
    ) -> None:
        self.nursery = nursery
        self.identity = identity
        self.id = secrets.token_bytes(ID_BYTES)
        self.counters = Counters()
        #: Where it listens. An empty host is every address.
        self.address: Address | None = None
        self.handlers: dict[str, Handler] = {
            "measured": self.counters.on_measured,
            "rates": self.counters.on_rates,
        }
        #: What this host calls itself.
        self.name: str | None = None
        #: The address, or the `nat-` name, of the member that goes by a name. Any other text is its own answer.
        self.resolve: Callable[[str], str] = str
        #: How probing reaches a host by name.
        self.connect: Callable[[str], Awaitable[Connection]] = self.dial
        self._members = Ledger(member_limits)
        self._guests = Ledger(guest_limits) if guest_limits else None
        self._handshakes = PendingHandshakes()

    @cached_property
    def endpoint(self) -> "Endpoint":
        """Made at first use: all that serves probes loads with it, and a host that only sends files does without."""
        import overlay._hosting.agent

        return overlay._hosting.endpoint.Endpoint(self.nursery)

    async def dial(self, peer: str | Address, *, full_mtu: bool = False) -> Connection:
        if isinstance(peer, str) and (found := self.resolve(peer)) != peer:
            return await (
                self.connect(found) if found.startswith("nat-") else self.dial(found, full_mtu=full_mtu)
            )
        address = parse_address(peer) if isinstance(peer, str) else peer
        return await handshake.dial(address, self.identity, self.id, full_mtu=full_mtu)

    def _ledger(self, member: bool) -> Ledger:
        ledger = self._members if member else self._guests
        if ledger is None:
            raise Refused("guests", "serves members only; give the overlay's key with --key-file")
        return ledger

    @contextmanager
    def _noting_refusal(self, ip: str) -> Iterator[None]:
        try:
            yield
        except (Refused, ProtocolError) as error:
            self.counters.refusals[error.code if isinstance(error, Refused) else "protocol"] += 1
            log.info("refused %s: %s", ip, error)
            raise

    async def _admit(self, sock: trio.socket.SocketType, ip: str) -> None:
        address = address_key(ip)
        with ExitStack() as stack:
            with self._handshakes.seat(address), self._noting_refusal(ip):
                if await self._took_load(sock):
                    return
                connection = await handshake.accept(
                    sock,
                    self.identity,
                    self.id,
                    admit=lambda member: stack.enter_context(self._ledger(member).connection(address)),
                    name=self.name,
                )
            if not connection.member:
                connection.frame_limit_bytes = _GUEST_FRAME_BYTES
            await self.serve_connection(connection)

    async def _took_load(self, sock: trio.socket.SocketType) -> bool:
        """Hand over a connection that opens as a TCP load does. One that is silent or breaks is done with too."""
        with trio.move_on_after(handshake.HANDSHAKE_TIMEOUT_S), suppress(OSError):
            if await sock.recv(1, socket.MSG_PEEK) != MAGIC[:1]:
                return False
            await self.endpoint.arrivals.admit(sock)
        return True

    async def serve_connection(self, connection: Connection) -> None:
        """Answer requests until the other side leaves, idles or breaks the protocol. Then close it."""
        from overlay._hosting.agent import Agent, Client

        ledger = self._ledger(connection.member)
        tcp = TcpSettings.of(connection._socket)
        agent = Agent(
            self.endpoint, Client(address_key(connection.remote_ip), connection.member, ledger, tcp)
        )
        with connection, closing(agent), suppress(PeerError, trio.TooSlowError):
            while True:
                with trio.fail_after(ledger.limits.idle_s):
                    request = await connection.receive()
                try:
                    with self._noting_refusal(connection.remote_ip):
                        reply = await self._answer(connection, agent, request)
                except Refused as refusal:
                    reply = refusal.to_reply()
                except ProtocolError as error:
                    reply = Refused("protocol", f"says that this host {error}").to_reply()
                except PeerError:
                    raise
                except Exception:  # a fault of ours must not let one request end the peer for everybody
                    log.exception("a request failed")
                    return
                if reply is None:
                    return
                with trio.fail_after(ledger.limits.idle_s):
                    await connection.send(reply)

    async def _answer(
        self, connection: Connection, agent: "Agent", request: Message
    ) -> Mapping[str, object] | None:
        op = request.text("op")
        log.debug("%s asks for %r", connection.remote_ip, op)
        if op in agent.operations:
            reply = None
            async with open_nursery() as nursery:
                nursery.start_soon(_cancel_if_gone, connection, nursery.cancel_scope)
                reply = await agent.handle(request)
                nursery.cancel_scope.cancel()
            return reply
        if not connection.member:
            raise Refused("guests", "lets guests measure, and nothing else")
        if op not in self.handlers:
            raise Refused("op", "does not offer that")
        return await self.handlers[op](connection, request)


async def _cancel_if_gone(connection: Connection, request: trio.CancelScope) -> None:
    """A client that leaves ends its train. Raising would too, but ties the frames into a cycle that outlives it."""
    try:
        await connection.wait_readable()
    except ConnectionLost:
        request.cancel()


@asynccontextmanager
async def open_node(
    secret: bytes | None = None,
    listen: Address | None = None,
    *,
    guest_limits: Limits | None = None,
    member_limits: Limits = MEMBER_LIMITS,
) -> AsyncIterator[Node]:
    """With no `guest_limits`, guests are refused."""
    identity = await trio.to_thread.run_sync(Identity, secret)
    node = None
    try:
        with ExitStack() as sockets:
            async with open_nursery() as nursery:
                node = Node(nursery, identity, guest_limits, member_limits)
                for tcp, udp in await open_listeners(listen) if listen else []:
                    close_in_forked_child(sockets.enter_context(tcp))
                    node.endpoint.listen(udp)
                    node.address = listen and Address(listen.host, tcp.getsockname()[1])
                    nursery.start_soon(accept_for_ever, tcp, node._admit)
                yield node
                nursery.cancel_scope.cancel()
    finally:
        if node and "endpoint" in vars(node):
            await node.endpoint.aclose()

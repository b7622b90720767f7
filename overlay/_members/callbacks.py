"""Reaching a member that cannot be dialled, as when it is behind NAT.

Such a member keeps a link to another, its `via`. We send the `via` a `call_back` with our port and a random token,
and it passes a `call` with our apparent IP address down the link. The member then dials us and sends `called_back`
with the token, and from there on we make the requests.

If we cannot be dialled either, we send the `via` a `forward`. The member then dials the `via`, which copies the
frames between us.
"""

import contextlib
import secrets
from collections.abc import Awaitable, Callable, Mapping

import trio

from _tightlink.errors import PeerError
from overlay._members.links import Link
from overlay._members.roster import Roster, is_loopback, plain_ip, read_address
from overlay._node import Node
from overlay._wire.address import Address
from overlay._wire.connection import ID_BYTES, Connection, ConnectionLost, Refused
from overlay._wire.frames import Message

#: Fixed by the wire format. 128 random bits cannot be guessed, and do not repeat.
_TOKEN_BYTES = 16
#: A message to the member and its handshake with us take five round trips; this allows 500 ms for each.
_CALL_BACK_S = 2.5


class CallBacks:
    def __init__(self, node: Node, roster: Roster, link_to: Callable[[bytes], Link | None]) -> None:
        self._node = node
        self._roster = roster
        self._link_to = link_to
        self._expected: dict[bytes, trio.MemorySendChannel[Connection]] = {}
        self._undiallable: set[bytes] = set()  # members that have failed to dial us
        node.handlers.update(call_back=self._on_call_back, called_back=self._on_called_back)
        node.handlers.update(forward=self._on_forward)

    async def connect(self, member_id: bytes) -> Connection:
        if self._link_to(member_id):
            return await self._call_neighbour(member_id)
        via = self._roster.others.get(self._roster.others[member_id].via or b"")
        if via is None or via.address is None:
            raise ConnectionLost("is behind NAT, and no member is in touch with it")
        with contextlib.ExitStack() as unless_forwarding:
            try:
                connection = unless_forwarding.enter_context(await self._node.dial(via.address))
            except PeerError as error:
                raise ConnectionLost(f"is behind NAT, and is reached through {via.name}: {error}") from None
            if self._node.address and member_id not in self._undiallable:
                port = self._node.address.port

                async def ask(token: bytes) -> None:
                    await connection.call("call_back", member=member_id, port=port, token=token)

                if direct := await self._expect(ask):
                    return direct
                self._undiallable = {member_id} | (self._undiallable & self._roster.others.keys())
            await connection.call("forward", member=member_id)
            connection.address, connection.peer_id = None, member_id
            unless_forwarding.pop_all()
            return connection

    async def _expect(self, ask: Callable[[bytes], Awaitable[None]]) -> Connection | None:
        token = secrets.token_bytes(_TOKEN_BYTES)
        self._expected[token], arrivals = trio.open_memory_channel[Connection](1)
        try:
            await ask(token)
            with trio.move_on_after(_CALL_BACK_S):
                return await arrivals.receive()
            return None
        finally:
            self._expected.pop(token, None)
            with contextlib.suppress(trio.WouldBlock):
                arrivals.receive_nowait().close()

    async def _call_neighbour(self, member_id: bytes) -> Connection:
        async def ask(token: bytes) -> None:
            self._ask(member_id, None, token)

        connection = await self._expect(ask)
        if connection is None:
            raise Refused("unreachable", "is behind NAT and did not call back")
        return connection

    def _ask(self, member_id: bytes, address: Address | None, token: bytes) -> None:
        link = self._link_to(member_id)
        if link is None:
            raise Refused("unreachable", "is behind NAT, and no member is in touch with it")
        link.ask_to_call({"address": address and str(address), "token": token})

    async def _on_call_back(self, connection: Connection, request: Message) -> Mapping[str, object]:
        host = plain_ip(connection.remote_ip)
        if is_loopback(host) and self._roster.me.address:  # the asker shares our host
            host = self._roster.me.address.host
        address = Address(host, request.integer("port", 1, 65535))
        self._ask(request.blob("member", ID_BYTES), address, request.blob("token", _TOKEN_BYTES))
        return {}

    def on_call(self, link: Link, message: Message) -> None:
        """We are the one who is asked to call."""
        address = read_address(message, "address") if "address" in message else link.connection.address
        if address is not None:
            self._node.nursery.start_soon(self._call, address, message.blob("token", _TOKEN_BYTES))

    async def _call(self, address: Address, token: bytes) -> None:
        with contextlib.suppress(PeerError), await self._node.dial(address) as connection:
            await connection.send({"op": "called_back", "token": token})
            await self._node.serve_connection(connection)

    async def _on_called_back(self, connection: Connection, request: Message) -> None:
        if waiter := self._expected.pop(request.blob("token", _TOKEN_BYTES), None):
            waiter.send_nowait(connection)
            await connection.wait_closed()

    async def _on_forward(self, connection: Connection, request: Message) -> None:
        async def carry(source: Connection, target: Connection) -> None:
            with contextlib.suppress(PeerError):
                while True:
                    await target.send((await source.receive()).fields)
            nursery.cancel_scope.cancel()

        with await self._call_neighbour(request.blob("member", ID_BYTES)) as far:
            await connection.send({})
            async with trio.open_nursery() as nursery:
                nursery.start_soon(carry, connection, far)
                nursery.start_soon(carry, far, connection)

"""Learning the address at which others can dial this member, and following it when it changes.

A host cannot tell by itself how others reach it, so an address is *proven* in one of two ways:

- A member with no proven address takes the `dialled` field of a request that comes from another host.
- A joiner that listens and has no proven address sends its `port` with `link`, and as `bound` its address if it
  listens on only one. The other side dials both the joiner's apparent IP address at `port` and `bound`, for up to
  2.5 s. It replies with the one at which the hello gave the joiner's id, or with nil.

Whenever a link breaks, the member has its address checked in the second way, every 3 s until it has an answer, and
closes the connection after the reply. It sends its proven address as `claimed`, which is dialled too and preferred.
Three replies of nil make it a member behind NAT.

Invariants:
- An address is published as proven only once another host has reached this very peer there.
- A proven address is kept while it works, so a host with several keeps one name.
- A move breaks every link, and nothing else need show: the host's own address stays the same when its router's
  changes. So each broken link is reason to have the address dialled again.
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import trio

from _tightlink.errors import PeerError
from _tightlink.log import log
from overlay._members import local
from overlay._members.roster import Record, Roster, is_loopback, plain_ip, read_address
from overlay._node import Node
from overlay._wire.address import Address
from overlay._wire.connection import Connection
from overlay._wire.frames import Message

#: Time for a TLS handshake over a slow path. A NAT's silence delays joining by this much.
DIAL_BACK_S = 2.5
#: One failed dial may be the other host's fault, and giving an address up changes the member's name.
_FAILURES_TO_GIVE_UP = 3


class OwnAddress:
    def __init__(self, node: Node, roster: Roster, spread: Callable[[list[Record]], None]) -> None:
        self._node = node
        self._roster = roster
        self._spread = spread
        self._proven = False
        self._checks_left = 0

    @property
    def in_doubt(self) -> bool:
        return self._checks_left > 0

    def doubt(self) -> None:
        if self._node.address:
            self._checks_left = _FAILURES_TO_GIVE_UP if self._proven else 1

    def reached_at(self, connection: Connection, request: Message) -> None:
        """Take note of the address that the other side says it dialled."""
        if not (self._proven or same_host(connection)):
            self._publish(read_address(request, "dialled"))

    async def ask_for_link(self, connection: Connection) -> None:
        """Send the `link` request, which also has our address dialled unless that is beyond doubt."""
        check: dict[str, Any] = {}
        if self._node.address and (self.in_doubt or not self._proven) and not same_host(connection):
            check["port"] = self._node.address.port
            if not is_loopback((bound := local.reachable_here(self._node.address)).host):
                check["bound"] = str(bound)
            if self._proven:
                check["claimed"] = str(self._roster.me.address)
        reply = await connection.call("link", dialled=str(connection.address), **check)
        if "address" in reply:
            self._publish(read_address(reply, "address"))
        elif check and (self.in_doubt or not self._proven):
            self._checks_left = max(0, self._checks_left - 1)
            if not (self._proven and self.in_doubt):
                self._proven = False
                self._spread(
                    self._roster.update_me(address=None, via=self._roster.me.via or connection.peer_id)
                )

    async def check_with(self, address: Address) -> None:
        """Have a member dial us. Every release does that for a `link` request, which we then abandon."""
        with contextlib.suppress(PeerError), await self._node.dial(address) as connection:
            if connection.peer_id != self._node.id:
                await self.ask_for_link(connection)

    def _publish(self, address: Address) -> None:
        if not is_loopback(address.host):
            if address != self._roster.me.address:
                log.info("this member is reached at %s", address)
            self._proven, self._checks_left = True, 0
            self._spread(self._roster.update_me(address=address, via=None))


async def dial_back(node: Node, connection: Connection, request: Message) -> Mapping[str, object]:
    """The other side of `ask_for_link`: the reply, with the address at which the asker answered."""
    if "port" not in request:
        return {"address": None}
    seen = Address(plain_ip(connection.remote_ip), request.integer("port", 1, 65535))
    named = {key: read_address(request, key) for key in ("bound", "claimed") if key in request}
    answered: list[Address] = []

    async def attempt(address: Address) -> None:
        with contextlib.suppress(PeerError), await node.dial(address) as back:
            if back.peer_id == connection.peer_id:
                answered.append(address)
                if named.get("claimed", address) == address:
                    nursery.cancel_scope.cancel()

    with trio.move_on_after(DIAL_BACK_S):
        async with trio.open_nursery() as nursery:
            for address in {seen, *named.values()}:
                nursery.start_soon(attempt, address)
    best = min(answered, key=lambda address: address != named.get("claimed"), default=None)
    return {"address": best and str(best)}


def same_host(connection: Connection) -> bool:
    return is_loopback(connection.remote_ip) or connection.remote_ip == connection.local_ip

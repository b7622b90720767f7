"""A receiver's place in a tree: it takes chunks in order from the one parent that the source names, and relays them.

Invariant: one connection at a time may append to the log, that of the highest `turn` so far.
"""

import contextlib
import functools
from collections.abc import AsyncIterator

import trio

from _tightlink.errors import PeerError
from overlay._members.roster import read_address
from overlay._relay.chunks import CorruptChunk, Log, feed_child, receive_chunks
from overlay._relay.session import Session
from overlay._wire.address import Address
from overlay._wire.connection import Connection, Refused
from overlay._wire.frames import Message


class TreeMember:
    def __init__(self, session: Session, log: Log) -> None:
        self._session = session
        self._log = log
        self._fault: dict[str, object] | None = None
        self._turn = 0
        self._intake = trio.CancelScope()
        self._intake_lock = trio.Lock()
        session.orders["parent"] = self._on_parent
        session.requests.update(feed=self._on_feed, fetch=self._on_fetch)
        session.progress = self.progress
        session.enter("receiving")

    def progress(self) -> dict[str, object]:
        return {"chunks": self._log.count, "bytes": self._log.size_bytes, "fault": self._fault}

    def _on_parent(self, order: Message) -> None:
        address = read_address(order, "address") if "address" in order else None
        self._session.start(
            functools.partial(self._fetch, order.integer("turn"), address, order.flag("full_mtu"))
        )

    async def _fetch(self, turn: int, address: Address | None, full_mtu: bool) -> None:
        node = self._session.node
        with contextlib.suppress(Refused):  # a later order has overtaken this one
            async with self._sole_writer(turn):
                if address is not None:
                    with await node.dial(address, full_mtu=full_mtu) as connection:
                        await connection.call("fetch", transfer=self._session.transfer, start=self._log.count)
                        await receive_chunks(self._log, connection, self._session.count_received)

    async def _on_feed(self, connection: Connection, request: Message) -> None:
        async with self._sole_writer(request.integer("turn")):
            await connection.send({"start": self._log.count})
            await receive_chunks(self._log, connection, self._session.count_received)

    async def _on_fetch(self, connection: Connection, request: Message) -> None:
        index = request.integer("start")
        with self._session.guest_task():
            await connection.send({})
            await feed_child(self._log, connection, index, self._session.outlet)

    @contextlib.asynccontextmanager
    async def _sole_writer(self, turn: int) -> AsyncIterator[None]:
        """The right to append, taken from the last parent. What goes wrong is told to the source."""
        if turn <= self._turn:
            raise Refused("turn", "has a newer parent")
        self._turn = turn
        self._intake.cancel()
        with self._session.guest_task() as self._intake:
            # Shielded because a context manager must yield. The last holder has been cancelled, so it is brief.
            with trio.CancelScope(shield=True):
                await self._intake_lock.acquire()
            try:
                yield
            except PeerError as error:
                self._fault = {"turn": turn, "corrupt": isinstance(error, CorruptChunk), "reason": str(error)}
                self._session.report_soon()
            finally:
                self._intake_lock.release()

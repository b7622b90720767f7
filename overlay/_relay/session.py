"""One transfer at a receiver: its reports to the source, and its changes of parent."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator

import trio

from _tightlink.errors import FileError, PeerError, TightlinkError
from overlay._members.roster import read_address
from overlay._node import Node
from overlay._relay import chunks
from overlay._relay.chunks import CorruptChunk, Log, Signal
from overlay._relay.streams import IncomingStream
from overlay._wire.address import Address
from overlay._wire.connection import Connection, ConnectionLost, Refused

#: The source speaks every few seconds. Until this has passed, a vanished one keeps its file's name busy.
SOURCE_SILENCE_S = 20.0
_LAST_WORD_S = 2.0  # for the source to read why we failed, and hang up

Work = Callable[[], Awaitable[None]]


class Session:
    """One transfer. It lasts as long as the source's connection, since children may still need our copy."""

    def __init__(self, node: Node, control: Connection, transfer: bytes, report_s: float) -> None:
        self.log: Log | None = None
        self.stream: IncomingStream | None = None
        self.failure: str | None = None
        self._node = node
        self._control = control
        self._transfer = transfer
        self._report_s = report_s
        self._state = "checking"
        self._over = False
        self._fault: dict[str, object] | None = None
        self._urgent = trio.Event()
        self._keep: int | None = None
        self._changed = Signal()
        self._turn = 0
        self._intake = trio.CancelScope()
        self._intake_lock = trio.Lock()
        self._scope = trio.CancelScope()
        self._guests: set[trio.CancelScope] = set()

    async def run(self, work: Work) -> str | None:
        """Returns why the transfer failed here, if it did."""
        async with trio.open_nursery() as reporting:
            # A failure must not cancel the reports: a send cut short breaks TLS, and the reason would be lost.
            reporting.start_soon(self._guarded, self._report)
            try:
                with self._scope:
                    async with trio.open_nursery() as nursery:
                        nursery.start_soon(self._guarded, lambda: self._obey(nursery))
                        nursery.start_soon(self._guarded, lambda: self._finish(work))
            finally:
                # The file is closed next, so no other connection's task may still be using it.
                self.log = None
                for scope in self._guests:
                    scope.cancel()
                with trio.CancelScope(shield=True):
                    await self._changed.until(lambda: not self._guests)
            self._over = True
            self._urgent.set()
            reporting.cancel_scope.deadline = trio.current_time() + _LAST_WORD_S
        return None if self._state == "done" else self.failure

    async def _guarded(self, work: Work) -> None:
        try:
            await work()
        except ConnectionLost:
            self._fail("the sender went away")
        except TightlinkError as error:
            self._fail(str(error))

    def _fail(self, reason: str) -> None:
        self.failure = self.failure or reason
        self._scope.cancel()

    async def _finish(self, work: Work) -> None:
        await work()
        self.enter("done")

    def enter(self, state: str) -> None:
        self._state = state
        self._urgent.set()

    def open(self, log: Log) -> None:
        self.log = log
        self.enter("receiving")

    async def agree(self, marks: list[dict[str, object]]) -> int:
        """How many chunks of our partial file the source finds right."""
        if marks:
            await self._control.send({"op": "have", "marks": marks})
            await self._changed.until(lambda: self._keep is not None)
        return self._keep or 0

    async def _report(self) -> None:
        while not self._over:
            self._urgent = trio.Event()
            log, stream, state = self.log, self.stream, self._state
            taken = stream._taken if stream else 0
            progress = {"chunks": log.count, "bytes": log.size_bytes, "taken": taken} if log else {}
            await self._control.send({"op": "progress", "state": state, "fault": self._fault, **progress})
            if stream and state == "done":
                stream._end(None)
            with trio.move_on_after(self._report_s):
                async with trio.open_nursery() as waiting:
                    if stream:
                        waiting.start_soon(self._watch_reader, stream, taken)
                    await self._urgent.wait()
                    waiting.cancel_scope.cancel()
        await self._control.send({"op": "failed", "reason": self.failure})
        while True:  # closing with data unread would reset the connection, and the reason might be lost
            await self._control.receive()

    async def _watch_reader(self, stream: IncomingStream, reported: int) -> None:
        """Open the source's window well before it shuts."""
        await stream._log.changed.until(lambda: stream._taken - reported >= chunks.WINDOW_CHUNKS // 4)
        self._urgent.set()

    async def _obey(self, nursery: trio.Nursery) -> None:
        while True:
            with trio.move_on_after(SOURCE_SILENCE_S) as timer:
                order = await self._control.receive()
            if timer.cancelled_caught:
                raise ConnectionLost("fell silent")
            op = order.text("op")
            if op == "keep":
                self._keep = order.integer("chunks")
                self._changed.notify()
            elif op == "parent" and self.log is not None:
                address = read_address(order, "address") if "address" in order else None
                nursery.start_soon(self._fetch, order.integer("turn"), address, order.flag("full_mtu"))

    async def _fetch(self, turn: int, address: Address | None, full_mtu: bool) -> None:
        with contextlib.suppress(Refused):  # a later order has overtaken this one
            async with self.intake(turn) as log:
                if address is not None:
                    with await self._node.dial(address, full_mtu=full_mtu) as connection:
                        await connection.call("fetch", transfer=self._transfer, start=log.count)
                        await chunks.receive_chunks(log, connection)

    @contextlib.contextmanager
    def guest_task(self) -> Iterator[trio.CancelScope]:
        """For work on the log by a task that the session does not own. It ends with the session."""
        with trio.CancelScope() as scope:
            self._guests.add(scope)
            try:
                yield scope
            except FileError as error:
                self._fail(str(error))
            finally:
                self._guests.remove(scope)
                self._changed.notify()

    @contextlib.asynccontextmanager
    async def intake(self, turn: int) -> AsyncIterator[Log]:
        """The sole right to append, taken from the last parent. What goes wrong is told to the source."""
        log = self.log
        if turn <= self._turn or log is None:
            raise Refused("turn", "has a newer parent")
        self._turn = turn
        self._intake.cancel()
        with self.guest_task() as self._intake:
            # Shielded because a context manager must yield. The last holder has been cancelled, so it is brief.
            with trio.CancelScope(shield=True):
                await self._intake_lock.acquire()
            try:
                yield log
            except PeerError as error:
                self._fault = {"turn": turn, "corrupt": isinstance(error, CorruptChunk), "reason": str(error)}
                self._urgent.set()
            finally:
                self._intake_lock.release()

"""Sending chunks in order, to each receiver from one parent.

Release 0.1 takes and sends files in no other way. For streams, and for payloads of more than 2**20 pieces, it is the
only form that any release knows. Nothing here plans or repairs: the source's side is a `Mesh` with fixed parents,
and this module gives its edges the messages of this form. In a mixed overlay the older receivers form a tree of
their own, beside the others' mesh or tree.

These messages travel on the control connection:

- `have`, from a receiver with a partial file, has `marks`: up to 256 of `{chunks, digest}`. Each says that the
  file's first `chunks` chunks hash to `digest`. The source answers with `keep`, whose `chunks` is the largest mark
  that is right, or 0. The receiver drops the rest.
- `parent`, from the source, has `turn`, `address` and `full_mtu`. The receiver fetches from that address, or pauses
  if it is nil. The source names parents once nobody is checking, or 3 s after the first receiver was ready.
- `progress` also has `chunks`, `taken` and `fault`. `chunks` counts those that are checked and stored, and `taken`
  those of a stream that the application has read. `fault` is nil or the latest `{turn, corrupt, reason}`: the
  connection to that turn's parent failed, and `corrupt` is set if a chunk was wrong.

Each edge is one more connection. The source opens one to its child with `feed` (`transfer`, `turn`), whose reply has
`start`. A child opens one to a relay with `fetch` (`transfer`, `start`), whose reply is empty. `turn` is at least 1,
and rises with each change of parent. A higher turn ends the connection of a lower one, and a lower one is refused.

The parent then sends `{data, digest}` for each chunk from number `start`, counted from 0, as soon as it has it. The
child sends nothing, and closes the connection when it has the last chunk. `digest` is the SHA-256 of all bytes from
the beginning to the end of this chunk. The source computes it, relays pass it on unchanged, and every receiver
checks it before storing the chunk. This catches faults, but not a member that lies. Against that, a file is still
checked with the offer's `sha256`, and a stream is not.

A stream's chunks have 1 to 65,536 bytes, and an empty chunk ends it. Every peer keeps the last 256. The source sends
chunk n only when every remaining receiver has reported `taken` above n - 256, so any parent has what a child needs.

Invariant: at a receiver, one connection at a time may append to the log, that of the highest `turn` so far.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import AsyncIterator, Callable, Collection

import trio

from _tightlink.errors import PeerError
from _tightlink.tasks import open_nursery
from overlay._members.roster import read_address
from overlay._relay import tcp
from overlay._relay.chunks import (
    DIGEST_BYTES,
    MAX_CHUNK_BYTES,
    MIN_CHUNK_BYTES,
    CorruptChunk,
    Log,
    Outlet,
    until_hung_up,
)
from overlay._relay.files import FileLog
from overlay._relay.mesh import Edge, Mesh
from overlay._relay.remote import Remote
from overlay._relay.session import Session
from overlay._relay.tree import Tree
from overlay._wire.address import Address
from overlay._wire.connection import Connection, Refused
from overlay._wire.frames import Message
from selection import Flow
from selection._internal import PATIENCE_S

#: A partial file is compared with the source at this many places, so little that is right is fetched again.
_MAX_MARKS = 256
#: Progress shows only chunk by chunk, so a slow edge is given the time of this many, and longer after each failure.
_PATIENCE_CHUNKS, _BACKOFF = 4, 1.5
#: The rate that an unmeasured edge is taken to have at least. With a higher one a slow edge would be taken for
#: stalled, and with a lower one a dead edge would be kept for longer.
_SLOWEST_BPS = 200e3


async def _feed_child(log: Log, connection: Connection, index: int, outlet: Outlet) -> None:
    """Send from chunk `index` on, each as soon as the log has it."""

    def ready() -> bool:
        return index < log.count

    async def send() -> None:
        nonlocal index
        while True:
            await log.changed.until(ready)
            chunk = await log.read(index)
            await outlet.take(len(chunk.data))
            await connection.send({"digest": chunk.digest, "data": chunk.data})
            index += 1

    tcp.prepare_to_send(connection, MAX_CHUNK_BYTES)
    await until_hung_up(connection, send)


async def _receive_chunks(log: Log, connection: Connection, count: Callable[[int], None]) -> None:
    while not log.complete:
        message = await connection.receive()
        count(len(data := message.blob("data")))
        await log.append(data, message.blob("digest", DIGEST_BYTES))


# At the source


@dataclasses.dataclass
class _Place:
    """How far a receiver has come."""

    counted_bytes: int
    chunks: int = 0
    #: Of a stream, the chunks that its application has read.
    taken: int = 0
    #: Since when it has been owed data by its parent and has got none.
    starved_since: float = math.inf


class InOrderMesh(Mesh):
    def __init__(self, nursery: trio.Nursery, transfer: bytes, tree: Tree, log: Log, outlet: Outlet) -> None:
        super().__init__(nursery, transfer, tree)
        self._log = log
        self._outlet = outlet
        self._places: dict[Remote, _Place] = {}

    def taken(self, remote: Remote) -> int:
        return place.taken if (place := self._places.get(remote)) else 0

    async def hold(self, remote: Remote, wanted: int, on_start: Callable[[Remote], None]) -> None:
        async with open_nursery() as nursery:
            nursery.start_soon(self._check_partial_file, remote)
            await remote.changed.until(lambda: remote.takes_data)
            self._places[remote] = _Place(remote.size_bytes)
            on_start(remote)
            await self._keep(remote)

    async def _check_partial_file(self, remote: Remote) -> None:
        log, message = self._log, await remote.expect("have")
        marks = {m.integer("chunks", 1): m.blob("digest", DIGEST_BYTES) for m in message.messages("marks")}
        with remote.waiting_for_us():
            await log.changed.until(lambda: log.complete or log.count >= max(marks, default=0))
        right = (n for n, digest in marks.items() if isinstance(log, FileLog) and log.digest(n) == digest)
        remote.order("keep", chunks=max(right, default=0))

    def _on_progress(self, remote: Remote, message: Message) -> None:
        place, edge = self._places[remote], next(iter(self._edges[remote.number].values()), None)
        chunks = message.integer("chunks", 0, self._log.count, default=0)
        if chunks > place.chunks:
            self._on_data(remote, edge, max(remote.size_bytes - place.counted_bytes, 0))
            place.starved_since, place.counted_bytes = math.inf, remote.size_bytes
        place.chunks, place.taken = chunks, message.integer("taken", 0, chunks, default=0)
        # The latest fault is in every report, so one of an earlier turn is of an earlier parent.
        if edge and "fault" in message and (fault := message.message("fault")).integer("turn") == edge.turn:
            self._on_fault(edge, fault)
        if place.taken:
            remote.changed.notify()

    def _stalled(self, now: float) -> Collection[Flow]:
        stalled = set()
        for child in self.hungry():
            for edge in self._edges[child.number].values():
                place, there = (
                    self._places[child],
                    self._places[edge.parent].chunks if edge.parent else self._log.count,
                )
                owed = edge.turn and child.responsive and place.chunks < there
                place.starved_since = min(place.starved_since, now) if owed else math.inf
                if now - place.starved_since > self._patience_s(edge):
                    stalled.add(edge.flow)
        return stalled

    def _patience_s(self, edge: Edge) -> float:
        cap_bps = edge.parent.max_rate_bps if edge.parent else self._outlet.limit.rate_bps
        rate_bps = min(self.predicted_bps.get(edge.child.name) or _SLOWEST_BPS, cap_bps / len(self._members))
        chunk_bytes = self._log.chunk_bytes if isinstance(self._log, FileLog) else MIN_CHUNK_BYTES
        return max(PATIENCE_S, _PATIENCE_CHUNKS * 8 * chunk_bytes / rate_bps) * _BACKOFF**edge.failures

    def _disconnect(self, edge: Edge) -> None:
        self._places[edge.child].starved_since = math.inf
        super()._disconnect(edge)

    def _order_to_fetch(self, edge: Edge, address: Address) -> None:
        edge.child.order("parent", turn=edge.turn, address=str(address), full_mtu=edge.full_mtu)

    async def _feed(self, edge: Edge, turn: int) -> None:
        with await edge.child.data_connection(full_mtu=False) as connection:
            reply = await connection.call("feed", transfer=self._transfer, turn=turn)
            await _feed_child(self._log, connection, reply.integer("start"), self._outlet)


# At a receiver


async def resume(session: Session, log: FileLog, length: int) -> None:
    """Start `log` from as much of the first `length` bytes of its file as the source finds right."""
    kept = 0
    await session.run_steps(log.scan(length))
    if log.count:
        counts = range(log.count, 0, -log.count // _MAX_MARKS)
        session.tell("have", marks=[{"chunks": n, "digest": log.digest(n)} for n in counts])
        kept = (await session.expect("keep")).integer("chunks")
    if kept < log.count:
        await session.run_steps(log.scan(kept * log.chunk_bytes))


class InOrderMember:
    """It takes chunks from the one parent that the source names, and relays them."""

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
                        await _receive_chunks(self._log, connection, self._session.count_received)

    async def _on_feed(self, connection: Connection, request: Message) -> None:
        async with self._sole_writer(request.integer("turn")):
            await connection.send({"start": self._log.count})
            await _receive_chunks(self._log, connection, self._session.count_received)

    async def _on_fetch(self, connection: Connection, request: Message) -> None:
        index = request.integer("start")
        with self._session.outside_task():
            await connection.send({})
            await _feed_child(self._log, connection, index, self._session.outlet)

    @contextlib.asynccontextmanager
    async def _sole_writer(self, turn: int) -> AsyncIterator[None]:
        """The right to append, taken from the last parent. What goes wrong is told to the source."""
        if turn <= self._turn:
            raise Refused("turn", "has a newer parent")
        self._turn = turn
        self._intake.cancel()
        with self._session.outside_task() as self._intake:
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

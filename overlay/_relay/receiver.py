"""A member's side of a transfer: take what is offered, from the parent that the source names, and relay it."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

import trio

from _tightlink.errors import FileError, UsageError
from _tightlink.files import StrPath
from _tightlink.text import printable
from overlay._members.roster import plain_ip
from overlay._node import Node
from overlay._partial import Busy
from overlay._relay import chunks
from overlay._relay.chunks import StreamLog
from overlay._relay.files import IncomingFile, Offer, has_copy, name_problem
from overlay._relay.session import Session, Work
from overlay._relay.streams import IncomingStream
from overlay._wire.connection import Connection, Refused
from overlay._wire.frames import Message

#: Large enough for disk images and model weights. The free space is checked as well.
MAX_FILE_BYTES = 100 * 10**9
TRANSFER_ID_BYTES = 16
#: A partial file is compared with the source at this many places, so little that is right is fetched again.
MAX_MARKS = 256
_MAX_TRANSFERS = 16
_MAX_STREAMS = 4  # each may hold 16 MiB
_BUSY_TRIES = 15  # 0.2 s apart: a killed sender's connection may take a moment to be seen closed


class Receiver:
    def __init__(
        self,
        node: Node,
        directory: StrPath | None,
        max_file_bytes: float = MAX_FILE_BYTES,
        *,
        streams: bool = False,
        on_event: Callable[[str], None] | None = None,
    ) -> None:
        self._node = node
        self._directory = None if directory is None else _usable_directory(directory)
        self._max_file_bytes = max_file_bytes
        self._streams = streams
        self._on_event = on_event or (lambda _: None)
        self._sessions: dict[bytes, Session] = {}
        self._incoming, self._to_accept = trio.open_memory_channel[IncomingStream](_MAX_STREAMS)
        node.handlers.update(offer=self._on_offer, feed=self._on_feed, fetch=self._on_fetch)

    async def accept_stream(self) -> IncomingStream:
        if not self._streams:
            raise UsageError("this peer accepts no streams; open it with streams=True")
        return await self._to_accept.receive()

    async def _on_offer(self, connection: Connection, request: Message) -> None:
        transfer = request.blob("transfer", TRANSFER_ID_BYTES)
        if transfer in self._sessions:
            raise Refused("twice", "is the same peer as another receiver")
        if len(self._sessions) >= _MAX_TRANSFERS:
            raise Refused("busy", f"is busy with {_MAX_TRANSFERS} other transfers")
        name = request.text("name")
        session = Session(self._node, connection, transfer, request.number("report_s", 0.05, 10))
        with contextlib.ExitStack() as cleanup:
            if request.flag("stream"):
                work = self._take_stream(session, name, cleanup)
            else:
                work = self._take_file(session, self._read_offer(name, request), cleanup)
            self._sessions[transfer] = session
            cleanup.callback(self._sessions.pop, transfer)
            await connection.send({})
            failure = await session.run(work)
        what = f"{printable(name)} from {plain_ip(connection.remote_ip)}"
        self._on_event(f"did not receive {what}: {failure}" if failure else f"received {what}")

    def _read_offer(self, name: str, request: Message) -> Offer:
        if self._directory is None:
            raise Refused("no_files", "accepts no files; run `tightlink serve` there with --dir")
        if problem := name_problem(name):
            raise Refused("name", f"refuses the name, which {problem}")
        size_bytes = request.integer("size")
        if size_bytes > self._max_file_bytes:
            limit = f"{self._max_file_bytes:,.0f}"
            raise Refused("size", f"accepts files of up to {limit} bytes; raise --max-size there")
        chunk_bytes = request.integer("chunk", chunks.MIN_CHUNK_BYTES, chunks.MAX_CHUNK_BYTES)
        sha256 = request.blob("sha256", chunks.DIGEST_BYTES)
        return Offer(name, size_bytes, chunk_bytes, sha256, request.flag("overwrite"))

    def _take_file(self, session: Session, offer: Offer, cleanup: contextlib.ExitStack) -> Work:
        async def work() -> None:
            assert self._directory is not None
            if await has_copy(self._directory, offer):
                return
            partial = await _open_partial(self._directory, offer)
            cleanup.callback(partial.close)
            await partial.resume()
            step = -(-partial.count // MAX_MARKS) or 1
            marks = [{"chunks": n, "digest": partial.digest(n)} for n in range(partial.count, 0, -step)]
            await partial.keep(await session.agree(marks))
            session.open(partial)
            await partial.changed.until(lambda: partial.complete)
            session.enter("verifying")
            await partial.publish()

        return work

    def _take_stream(self, session: Session, name: str, cleanup: contextlib.ExitStack) -> Work:
        if not self._streams:
            raise Refused("no_streams", "accepts no streams")
        log = StreamLog()
        stream = IncomingStream(name, log)
        if sum(other.stream is not None for other in self._sessions.values()) >= _MAX_STREAMS:
            raise Refused("busy", f"is busy with {_MAX_STREAMS} other streams")
        try:
            self._incoming.send_nowait(stream)
        except trio.WouldBlock:
            raise Refused("busy", "has streams that its application has not accepted yet") from None
        session.stream = stream
        cleanup.callback(lambda: stream._end(session.failure or "this peer is closing"))

        async def work() -> None:
            session.open(log)
            await stream._consumed()

        return work

    def _session(self, request: Message) -> Session:
        session = self._sessions.get(request.blob("transfer", TRANSFER_ID_BYTES))
        if session is None or session.log is None:
            raise Refused("transfer", "is no longer in the transfer")
        return session

    async def _on_feed(self, connection: Connection, request: Message) -> None:
        session, turn = self._session(request), request.integer("turn")
        async with session.intake(turn) as log:
            await connection.send({"start": log.count})
            await chunks.receive_chunks(log, connection)

    async def _on_fetch(self, connection: Connection, request: Message) -> None:
        session, index = self._session(request), request.integer("start")
        assert session.log is not None
        log = session.log
        with session.guest_task():
            await connection.send({})
            await chunks.feed_child(log, connection, index)


async def _open_partial(directory: Path, offer: Offer) -> IncomingFile:
    for _ in range(_BUSY_TRIES):
        with contextlib.suppress(Busy):
            return IncomingFile(directory, offer)
        await trio.sleep(0.2)
    return IncomingFile(directory, offer)


def _usable_directory(directory: StrPath) -> Path:
    path = Path(directory).absolute()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"cannot use {os.fspath(directory)} as a directory: {error.strerror}") from None
    if not os.access(path, os.W_OK | os.X_OK):
        raise FileError(f"cannot write in {os.fspath(directory)}: permission denied")
    return path

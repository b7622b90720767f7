"""A member's side of transfers: which offers it takes, and which transfer each data connection belongs to.

The finer rules of an offer are these:

- `transfer` is 16 random bytes, the same for all receivers, and `report_s` is from 0.05 to 10.
- A stream's offer has none of the fields that describe a file. A folder's has `listing_bytes` in their place.
- `chunk` is the bytes in each chunk but the last, from 65,536 to 524,288. `piece` is from 32,768 to 524,288, and
  there are at most 2**20 pieces. Without `piece` and `number` the payload comes in order.
- `mode`, `mtime_ns` (signed, 64 bits) and `data_bytes` (the size without holes) are optional.
- A source that is still hashing sends nil as `sha256`, and later sends `hashed`. Release 0.1 answers nil with the
  error `protocol`, and is asked again when the hash is known.

In the reply, `pieces` is a flag that release 0.1 does not set, and `everywhere` says that this peer listens on every
address. An offer is refused with `no_files` or `no_streams` if the peer takes none, with `name` or `size` if that is
not allowed, with `busy` at 16 transfers or 4 streams, and with `twice` if the peer is in that transfer already.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path

import trio

from _tightlink.errors import FileError, UsageError
from _tightlink.files import StrPath
from _tightlink.log import log
from _tightlink.text import printable
from overlay._counters import RateKey
from overlay._members.roster import plain_ip
from overlay._node import Node
from overlay._relay.chunks import WINDOW_CHUNKS, Outlet, StreamLog
from overlay._relay.in_order import InOrderMember
from overlay._relay.incoming import Cut, Incoming, size_problem
from overlay._relay.listing import name_problem, offered_name
from overlay._relay.session import Session, Work
from overlay._relay.streams import IncomingStream
from overlay._wire.connection import Connection, Refused
from overlay._wire.frames import Message

#: Large enough for disk images and model weights. The free space is checked as well.
MAX_FILE_BYTES = 100 * 10**9
#: Fixed by the wire format. 128 random bits cannot be guessed, and do not repeat.
TRANSFER_ID_BYTES = 16
#: With a few dozen connections each, these stay inside the usual limit of 1,024 open files.
_MAX_TRANSFERS = 16
#: Each stream may hold 16 MiB of chunks, so this bounds their memory at 64 MiB.
_MAX_STREAMS = 4
#: The wire format's range for `report_s`.
_REPORT_RANGE_S = (0.05, 10.0)
#: A stream's reader is reported after this many chunks, which opens the source's window well before it shuts.
_REPORTED_CHUNKS = WINDOW_CHUNKS // 4


class Receiver:
    def __init__(
        self,
        node: Node,
        directory: StrPath | None,
        max_file_bytes: float = MAX_FILE_BYTES,
        *,
        streams: bool = False,
        on_event: Callable[[str], None] | None = None,
        max_rate_bps: float | None = None,
    ) -> None:
        self._node = node
        self._outlet = Outlet(node.counters, max_rate_bps)
        self._max_rate_bps = max_rate_bps
        self._directory = None if directory is None else _usable_directory(directory)
        self._max_file_bytes = max_file_bytes
        self._streams = streams
        self._open_streams = 0
        self._on_event = on_event or (lambda _: None)
        self._sessions: dict[bytes, Session] = {}
        self._incoming, self._to_accept = trio.open_memory_channel[IncomingStream](_MAX_STREAMS)
        node.handlers["offer"] = self._on_offer
        node.handlers.update(dict.fromkeys(("feed", "fetch", "push", "pull"), self._on_data_connection))

    async def accept_stream(self) -> IncomingStream:
        if not self._streams:
            raise UsageError("this peer accepts no streams; open it with streams=True")
        return await self._to_accept.receive()

    async def _on_data_connection(self, connection: Connection, request: Message) -> None:
        session = self._sessions.get(request.blob("transfer", TRANSFER_ID_BYTES))
        if session is None or request.text("op") not in session.requests:
            raise Refused("transfer", "is no longer in the transfer")
        await session.requests[request.text("op")](connection, request)

    async def _on_offer(self, connection: Connection, request: Message) -> None:
        node, transfer = self._node, request.blob("transfer", TRANSFER_ID_BYTES)
        if transfer in self._sessions:
            raise Refused("twice", "is the same peer as another receiver")
        if len(self._sessions) >= _MAX_TRANSFERS:
            raise Refused("busy", f"is busy with {_MAX_TRANSFERS} other transfers")
        name, sender = offered_name(request), plain_ip(connection.remote_ip)
        session = Session(
            node, connection, transfer, request.number("report_s", *_REPORT_RANGE_S), self._outlet
        )
        with contextlib.ExitStack() as cleanup:
            take = self._take_stream if request.flag("stream") else self._take_files
            work = take(session, request, cleanup)
            self._sessions[transfer] = session
            cleanup.callback(self._sessions.pop, transfer)
            everywhere = node.address is not None and node.address.host in ("", "0.0.0.0", "::")
            await connection.send(
                {"pieces": True, "max_rate_bps": self._max_rate_bps, "everywhere": everywhere}
            )
            log.info("receiving %s from %s", printable(name), sender)
            failure = await self._run_counted(session, work, sender)
        what = f"{printable(name)} from {sender}"
        log.info(event := f"did not receive {what}: {failure}" if failure else f"received {what}")
        self._on_event(event)

    async def _run_counted(self, session: Session, work: Work, sender: str) -> str | None:
        counters = self._node.counters

        async def timed() -> None:
            began = trio.current_time()
            await work()
            if session.received_bytes:
                rate_bps = 8 * session.received_bytes / (trio.current_time() - began)
                counters.note_rate(RateKey(sender, "down", "transfer"), rate_bps)

        counters.transfers_running += 1
        try:
            failure = await session.run(timed)
        finally:
            counters.transfers_running -= 1
        counters.transfers["failed" if failure else "done"] += 1
        return failure

    def _take_files(self, session: Session, offer: Message, cleanup: contextlib.ExitStack) -> Work:
        if self._directory is None:
            raise Refused("no_files", "accepts no files; run `tightlink serve` there with --dir")
        if problem := name_problem(os.fsencode(offered_name(offer))):
            raise Refused("name", f"refuses the name, which {problem}")
        incoming = Incoming(session, self._directory, offer, cleanup)
        if "listing_bytes" in offer:
            return functools.partial(incoming.receive_folder, self._max_file_bytes)
        if problem := size_problem(offer.integer("size"), self._max_file_bytes):
            raise Refused("size", problem)
        return functools.partial(incoming.receive_file, Cut.from_message(offer, offer.integer("size")))

    def _take_stream(self, session: Session, offer: Message, cleanup: contextlib.ExitStack) -> Work:
        if not self._streams:
            raise Refused("no_streams", "accepts no streams")
        if self._open_streams >= _MAX_STREAMS:
            raise Refused("busy", f"is busy with {_MAX_STREAMS} other streams")
        chunks = StreamLog()
        stream = IncomingStream(offer.text("name"), chunks)
        try:
            self._incoming.send_nowait(stream)
        except trio.WouldBlock:
            raise Refused("busy", "has streams that its application has not accepted yet") from None
        self._open_streams += 1

        @cleanup.callback
        def end() -> None:
            self._open_streams -= 1
            stream._end(session.failure or "this peer is closing")

        async def report_reader() -> None:
            while True:
                due = stream._taken + _REPORTED_CHUNKS
                await chunks.changed.until(lambda: stream._taken >= due)  # noqa: B023
                session.report_now()

        async def confirm() -> None:
            await session.reported.until(lambda: session.reported_state == "done")
            stream._end(None)

        async def work() -> None:
            member = InOrderMember(session, chunks)
            session.progress = lambda: member.progress() | {"taken": stream._taken}
            session.start(report_reader)
            session.start(confirm)
            await stream._consumed()

        return work


def _usable_directory(directory: StrPath) -> Path:
    path = Path(directory).absolute()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"cannot use {os.fspath(directory)} as a directory: {error.strerror}") from None
    if not os.access(path, os.W_OK | os.X_OK):
        raise FileError(f"cannot write in {os.fspath(directory)}: permission denied")
    return path

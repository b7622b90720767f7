"""Chunks, and the logs that hold them on their way through a peer.

A chunk's digest is the SHA-256 of everything from the first byte to the end of that chunk. So no list of hashes
has to travel ahead of the data, a stream of unknown length is checked like a file, and the last digest is the
file's own. Relays pass on the source's digests, so what goes bad on a relay's disk is caught by its children.
"""

import abc
import contextlib
import hashlib
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import trio

from _tightlink.errors import FileError, PeerError, TightlinkError
from overlay._relay import tcp
from overlay._wire.connection import Connection

DIGEST_BYTES = 32
#: Each hop delays the data by one chunk's time, 17 ms at 30 Mb/s. Below this size Python's cost dominates.
MIN_CHUNK_BYTES = 1 << 16
#: Half a frame. A peer keeps 32 bytes for each chunk: 6 MB for a file of 100 GB.
MAX_CHUNK_BYTES = 1 << 19
#: How many chunks of a stream every peer keeps (16 MiB at most), and so how far the slowest may fall behind.
WINDOW_CHUNKS = 256


class CorruptChunk(PeerError):
    """A chunk does not match its digest."""


class Chunk(NamedTuple):
    data: bytes
    digest: bytes


def chunk_bytes_for(size_bytes: int) -> int:
    """At most a 256th of the file, which is then what a hop adds to its time. Larger chunks cost less CPU."""
    wanted = 1 << (max(size_bytes - 1, 0) // 512).bit_length()
    return min(max(wanted, MIN_CHUNK_BYTES), MAX_CHUNK_BYTES)


class Signal:
    """Wakes whoever waits for something to change."""

    def __init__(self) -> None:
        self._lot = trio.lowlevel.ParkingLot()

    def notify(self) -> None:
        self._lot.unpark_all()

    async def until(self, condition: Callable[[], object]) -> None:
        await trio.lowlevel.checkpoint()
        while not condition():
            await self._lot.park()


class Log(abc.ABC):
    """Checked chunks in order. One task appends, and each reader goes at its own pace."""

    def __init__(self) -> None:
        self.count = 0
        self.size_bytes = 0
        self.changed = Signal()
        self._hash = hashlib.sha256()

    @property
    def sha256(self) -> bytes:
        """Of everything so far."""
        return self._hash.digest()

    @property
    def batch_bytes(self) -> int:
        """How much is worth waiting for before the next read. Nothing, where delay matters more than CPU."""
        return 0

    @property
    @abc.abstractmethod
    def complete(self) -> bool: ...

    @abc.abstractmethod
    async def read(self, index: int) -> Chunk:
        """A chunk below `count`."""

    @abc.abstractmethod
    async def _store(self, chunk: Chunk) -> None:
        """Keep chunk number `count`. If cancelled, keep nothing."""

    async def append(self, data: bytes, digest: bytes | None = None) -> None:
        """Only the source has no digest to check against."""
        extended = self._hash.copy()
        extended.update(data)
        if digest is not None and extended.digest() != digest:
            raise CorruptChunk(f"sent a corrupt chunk at byte {self.size_bytes:,}")
        await self._store(Chunk(data, extended.digest()))
        self._hash = extended
        self.count += 1
        self.size_bytes += len(data)
        self.changed.notify()


class StreamLog(Log):
    """The latest chunks of a stream, in memory. An empty chunk ends it."""

    def __init__(self) -> None:
        super().__init__()
        self._window: deque[Chunk] = deque(maxlen=WINDOW_CHUNKS)

    @property
    def complete(self) -> bool:
        return bool(self._window) and not self._window[-1].data

    async def read(self, index: int) -> Chunk:
        if self.count - index > len(self._window):
            raise PeerError("fell too far behind the stream")
        return self._window[index - self.count]

    async def _store(self, chunk: Chunk) -> None:
        if len(chunk.data) > MIN_CHUNK_BYTES:
            raise CorruptChunk("sent a chunk that is too large")
        self._window.append(chunk)


async def _send_chunks(log: Log, connection: Connection, index: int) -> None:
    """Send from `index` on, each chunk as soon as the log has it, and return after the last."""

    def ready() -> bool:
        return index < log.count or log.complete

    while True:
        await log.changed.until(ready)
        if index >= log.count:
            return
        chunk = await log.read(index)
        await connection.send({"data": chunk.data, "digest": chunk.digest})
        index += 1


async def feed_child(log: Log, connection: Connection, index: int) -> None:
    """Until the child hangs up. It does so when it has everything, or has another parent."""

    async def watch() -> None:
        with contextlib.suppress(PeerError):
            await connection.wait_readable()
        nursery.cancel_scope.cancel()

    tcp.prepare_to_send(connection._socket)
    failure = None
    async with trio.open_nursery() as nursery:
        nursery.start_soon(watch)
        try:
            await _send_chunks(log, connection, index)
        except TightlinkError as error:
            failure = error
            nursery.cancel_scope.cancel()
    if isinstance(failure, FileError):
        raise failure


async def receive_chunks(log: Log, connection: Connection) -> None:
    while not log.complete:
        if batch_bytes := log.batch_bytes:
            await tcp.gather(connection._socket, batch_bytes)
        message = await connection.receive()
        await log.append(message.blob("data"), message.blob("digest", DIGEST_BYTES))

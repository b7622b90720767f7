"""Data that travels in order, from one parent: chunks, and the logs that hold them on their way through a peer.

A chunk's digest is the SHA-256 of everything from the first byte to the end of that chunk. So no list of hashes
has to travel ahead of the data, a stream of unknown length is checked like a file, and the last digest is the
file's own. Relays pass on the source's digests, so what goes bad on a relay's disk is caught by its children.
"""

import abc
import contextlib
import hashlib
from collections import deque
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import trio

from _tightlink.errors import PeerError
from _tightlink.tasks import open_nursery
from overlay._counters import Counters
from overlay._rate_limit import RateLimit
from overlay._wire.connection import Connection

#: The length of a SHA-256.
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
    data: bytes | bytearray
    digest: bytes


class Signal:
    """Wakes whoever waits for something to change."""

    def __init__(self) -> None:
        self._waiting: dict[trio.lowlevel.Task, Callable[[], object]] = {}

    def notify(self) -> None:
        """Conditions are tried here, since waking a task only to find its own false costs twenty times as much."""
        for task, condition in list(self._waiting.items()):
            try:
                met = condition()
            except Exception:  # the task tries it again, and so gets the error
                met = True
            if met:
                del self._waiting[task]
                trio.lowlevel.reschedule(task)

    async def until(self, condition: Callable[[], object]) -> None:
        def abort(_: object) -> trio.lowlevel.Abort:
            del self._waiting[task]
            return trio.lowlevel.Abort.SUCCEEDED

        task = trio.lowlevel.current_task()
        if condition():
            await trio.lowlevel.checkpoint()
        while not condition():
            self._waiting[task] = condition
            await trio.lowlevel.wait_task_rescheduled(abort)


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
    @abc.abstractmethod
    def complete(self) -> bool: ...

    @abc.abstractmethod
    async def read(self, index: int) -> Chunk:
        """A chunk below `count`."""

    @abc.abstractmethod
    async def append(self, data: bytes, digest: bytes | None = None) -> None:
        """Check and keep chunk number `count`. Only the source has no digest to check against."""

    def _extended(self, data: bytes, digest: bytes | None) -> "hashlib._Hash":
        extended = self._hash.copy()
        extended.update(data)
        if digest is not None and extended.digest() != digest:
            raise CorruptChunk(f"sent a corrupt chunk at byte {self.size_bytes:,}")
        return extended

    def _advance(self, extended: "hashlib._Hash", size_bytes: int) -> None:
        self._hash = extended
        self.count += 1
        self.size_bytes += size_bytes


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

    async def append(self, data: bytes, digest: bytes | None = None) -> None:
        if len(data) > MIN_CHUNK_BYTES:
            raise CorruptChunk("sent a chunk that is too large")
        self._advance(self._extended(data, digest), len(data))
        self._window.append(Chunk(data, self.sha256))
        self.changed.notify()


class Outlet:
    """All data that a host sends passes here, to be paced and counted."""

    def __init__(self, counters: Counters, max_rate_bps: float | None) -> None:
        self.limit = RateLimit(max_rate_bps)
        self._counters = counters

    async def take(self, size_bytes: int) -> None:
        await self.limit.take(size_bytes)
        self._counters.transfer_bytes["sent"] += size_bytes


async def until_hung_up(connection: Connection, send: Callable[[], Awaitable[None]]) -> None:
    """Send until the child hangs up, as it does when it has all or has another parent. Raises only `FileError`."""

    async def watch() -> None:
        with contextlib.suppress(PeerError):
            await connection.wait_readable()
        nursery.cancel_scope.cancel()

    with contextlib.suppress(PeerError):
        async with open_nursery() as nursery:
            nursery.start_soon(watch)
            await send()

"""A payload on a disk, seen as a log of chunks for the receivers that get it in order.

Invariant: the log's first `count` chunks are in the file, and the digest of each is known.
"""

import hashlib
from collections.abc import Callable

import trio

from overlay._relay.blocking import Steps
from overlay._relay.chunks import DIGEST_BYTES, Chunk, CorruptChunk, Log
from overlay._relay.contents import Contents, FileContents


class Digests:
    """One for each chunk or piece, in 32 bytes where an object would take three times that."""

    def __init__(self, count: int) -> None:
        self._bytes = bytearray(count * DIGEST_BYTES)

    def __getitem__(self, index: int) -> bytes:
        return bytes(self._bytes[index * DIGEST_BYTES : (index + 1) * DIGEST_BYTES])

    def __setitem__(self, index: int, digest: bytes) -> None:
        self._bytes[index * DIGEST_BYTES : (index + 1) * DIGEST_BYTES] = digest


class FileLog(Log):
    """Chunks stay on disk and only their digests in memory. Children are fed from the page cache."""

    def __init__(self, contents: Contents, chunk_bytes: int, *, sparse: bool = False) -> None:
        super().__init__()
        self.contents = contents
        self.chunk_bytes = chunk_bytes
        self._sparse = sparse
        self._digests = Digests(-(-contents.size_bytes // chunk_bytes))

    @property
    def complete(self) -> bool:
        return self.size_bytes == self.contents.size_bytes

    def digest(self, count: int) -> bytes:
        """Of the first `count` chunks."""
        return self._digests[count - 1]

    async def read(self, index: int) -> Chunk:
        return Chunk(
            await self.contents.read(index * self.chunk_bytes, self.chunk_bytes), self._digests[index]
        )

    async def append(self, data: bytes, digest: bytes | None = None) -> None:
        def check_and_write() -> "hashlib._Hash":
            assert isinstance(self.contents, FileContents)
            extended = self._extended(data, digest)
            self.contents.write_blocking(self.size_bytes, data, sparse=self._sparse)
            return extended

        if len(data) != min(self.chunk_bytes, self.contents.size_bytes - self.size_bytes):
            raise CorruptChunk(f"sent a chunk of the wrong size at byte {self.size_bytes:,}")
        self._record(await trio.to_thread.run_sync(check_and_write), len(data))
        self.changed.notify()

    def _record(self, extended: "hashlib._Hash", size_bytes: int) -> None:
        self._digests[self.count] = extended.digest()  # first, since the event loop may read during a scan
        self._advance(extended, size_bytes)

    def scan(self, length: int, each: Callable[[bytes], None] = lambda _: None) -> Steps:
        """Start again from the whole chunks in the first `length` bytes, and show each to `each`."""
        self.count = self.size_bytes = 0
        self._hash = hashlib.sha256()
        while (
            not self.complete and min(self.size_bytes + self.chunk_bytes, self.contents.size_bytes) <= length
        ):
            data = self.contents.read_blocking(self.size_bytes, self.chunk_bytes)
            each(data)
            self._record(self._extended(data, None), len(data))
            yield

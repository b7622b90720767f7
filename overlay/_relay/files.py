"""Files as logs: the one that is sent, and the partial one that a receiver fills."""

import contextlib
import hashlib
import os
import stat
from dataclasses import dataclass
from pathlib import Path

import trio

from _tightlink.errors import FileError
from _tightlink.files import StrPath
from _tightlink.text import printable
from overlay._partial import NAME_BYTES, RESERVED_PREFIX, PartialFile, explained, open_regular
from overlay._relay.chunks import DIGEST_BYTES, Chunk, CorruptChunk, Log, chunk_bytes_for

_SCAN_BYTES = 1 << 24  # hashed in one visit to a thread: some tens of ms, so cancelling is prompt


def name_problem(name: str) -> str | None:
    """Why `name` cannot be a file directly inside a receiver's directory, if it cannot."""
    if name in ("", ".", "..") or "/" in name or "\\" in name:
        return "is not a plain file name"
    if any(c < " " or "\x7f" <= c <= "\x9f" or "\ud800" <= c <= "\udfff" for c in name):
        return "has control characters, or is not UTF-8"
    if len(name.encode()) > NAME_BYTES:
        return f"is longer than {NAME_BYTES} bytes"
    if name.casefold().startswith(RESERVED_PREFIX):
        return f"starts with {RESERVED_PREFIX}, which is kept for partial files"
    return None


@dataclass(frozen=True)
class Offer:
    name: str
    size_bytes: int
    chunk_bytes: int
    sha256: bytes
    overwrite: bool = False


class FileLog(Log):
    """Chunks stay on disk and only their digests in memory. Children are fed from the page cache."""

    def __init__(self, descriptor: int, name: str, total_bytes: int, chunk_bytes: int) -> None:
        super().__init__()
        self.name = name
        self.total_bytes = total_bytes
        self.chunk_bytes = chunk_bytes
        self._descriptor = descriptor
        self._digests = bytearray()

    @property
    def complete(self) -> bool:
        return self.size_bytes == self.total_bytes

    @property
    def batch_bytes(self) -> int:
        return self.chunk_bytes if self.total_bytes - self.size_bytes > 2 * self.chunk_bytes else 0

    def digest(self, count: int) -> bytes:
        """Of the first `count` chunks."""
        return bytes(self._digests[(count - 1) * DIGEST_BYTES : count * DIGEST_BYTES])

    def _length(self, index: int) -> int:
        return min(self.chunk_bytes, self.total_bytes - index * self.chunk_bytes)

    def _read(self, index: int) -> bytes:
        with explained(f"read {self.name}"):
            return os.pread(self._descriptor, self._length(index), index * self.chunk_bytes)

    async def read(self, index: int) -> Chunk:
        data = self._read_cached(index) or await trio.to_thread.run_sync(self._read, index)
        return Chunk(data, self.digest(index + 1))

    def _read_cached(self, index: int) -> bytes | None:
        """A visit to a thread costs more than the copy, and is needed only when the disk is."""
        buffer = bytearray(self._length(index))
        with contextlib.suppress(OSError, AttributeError, NotImplementedError):
            if os.preadv(self._descriptor, [buffer], index * self.chunk_bytes, os.RWF_NOWAIT) == len(buffer):
                return bytes(buffer)
        return None

    async def _store(self, chunk: Chunk) -> None:
        raise CorruptChunk("sent a chunk of a file that is only read here")

    async def scan(self, max_chunks: int | None = None) -> None:
        """Start again from the whole chunks that are on disk."""
        self.count = self.size_bytes = 0
        self._hash = hashlib.sha256()
        self._digests.clear()

        def some() -> bool:
            for _ in range(_SCAN_BYTES // self.chunk_bytes):
                if self.complete or self.count == max_chunks:
                    return False
                data = self._read(self.count)
                if len(data) < self._length(self.count):
                    return False
                self._hash.update(data)
                self._digests += self._hash.digest()
                self.count += 1
                self.size_bytes += len(data)
            return True

        while await trio.to_thread.run_sync(some):
            pass

    async def holds(self, sha256: bytes) -> bool:
        """Whether the disk has these bytes now, whatever was written to it. Readers are not disturbed."""
        again = FileLog(self._descriptor, self.name, self.total_bytes, self.chunk_bytes)
        await again.scan()
        return os.fstat(self._descriptor).st_size == self.total_bytes and again.sha256 == sha256

    def close(self) -> None:
        os.close(self._descriptor)


class SourceFile(FileLog):
    """The file to send. Call `scan` before anything is read."""

    def __init__(self, path: StrPath) -> None:
        with explained(f"read {os.fspath(path)}"):
            descriptor = open_regular(path, os.O_RDONLY)
        self._status = os.fstat(descriptor)
        size_bytes = self._status.st_size
        super().__init__(descriptor, Path(path).name, size_bytes, chunk_bytes_for(size_bytes))

    def modified(self) -> bool:
        now = os.fstat(self._descriptor)
        return (now.st_size, now.st_mtime_ns) != (self._status.st_size, self._status.st_mtime_ns)


class IncomingFile(FileLog):
    """A file on its way into a directory.

    What an earlier transfer left is not believed: the sender says how much of it is right. So no write needs
    a sync, and a newer file of the same name takes the place of an abandoned one.
    """

    def __init__(self, directory: Path, offer: Offer) -> None:
        self._offer = offer
        self._partial = PartialFile(
            directory / offer.name, overwrite=offer.overwrite, hidden=True, label=offer.name
        )
        self._partial.open()
        super().__init__(self._partial.descriptor, offer.name, offer.size_bytes, offer.chunk_bytes)

    async def resume(self) -> None:
        """Take up what an earlier transfer left, if the rest will fit."""
        self._partial.check_room(self.total_bytes)
        self._partial.record = {
            "name": self.name,
            "size_bytes": self.total_bytes,
            "sha256": self._offer.sha256.hex(),
        }
        await self._partial.save(spans=False)
        await self.scan()

    async def keep(self, count: int) -> None:
        """Drop all but the first `count` chunks."""
        if count < self.count:
            await self.scan(count)
        await self._partial.truncate(self.size_bytes, spans=False)

    async def _store(self, chunk: Chunk) -> None:
        if len(chunk.data) != self._length(self.count):
            raise CorruptChunk(f"sent a chunk of the wrong size at byte {self.size_bytes:,}")
        await self._partial.write(self.size_bytes, chunk.data)
        self._digests += chunk.digest

    async def publish(self) -> None:
        """Read the file back, and only then give it its name."""
        if not await self.holds(self._offer.sha256):
            raise FileError(f"its copy of {printable(self.name)} is corrupt when read back from the disk")
        await trio.to_thread.run_sync(self._partial.publish)

    def close(self) -> None:
        self._partial.close(keep=os.fstat(self._descriptor).st_size > 0)


async def has_copy(directory: Path, offer: Offer) -> bool:
    """Whether the directory has the offered file already. Raises if something else is in its way."""
    target = directory / offer.name
    with explained(f"read {offer.name}"):
        try:
            status = target.lstat()
        except FileNotFoundError:
            return False
        if stat.S_ISDIR(status.st_mode):
            raise FileError(f"has a directory named {printable(offer.name)}")
        if stat.S_ISREG(status.st_mode) and status.st_size == offer.size_bytes:
            descriptor = open_regular(target, os.O_RDONLY | os.O_NOFOLLOW)
            with contextlib.closing(
                FileLog(descriptor, offer.name, status.st_size, offer.chunk_bytes)
            ) as copy:
                if await copy.holds(offer.sha256):
                    return True
    if not offer.overwrite:
        raise FileError(
            f"already has a different {printable(offer.name)}; send with --overwrite to replace it"
        )
    return False

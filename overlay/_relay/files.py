"""Files as logs: the one that is sent, and the partial one that a receiver fills."""

import contextlib
import errno
import fcntl
import hashlib
import json
import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import trio

from _tightlink.errors import FileError
from _tightlink.files import StrPath, read_bytes, write_atomically
from _tightlink.text import printable
from overlay._relay.chunks import DIGEST_BYTES, Chunk, CorruptChunk, Log, chunk_bytes_for

PARTIAL_VERSION = 1
#: Every name that a receiver makes for itself starts so, and no name that is sent may.
RESERVED_PREFIX = ".tightlink"
_NAME_BYTES = 255  # NAME_MAX
_SCAN_BYTES = 1 << 24  # hashed in one visit to a thread: some tens of ms, so cancelling is prompt


class Busy(FileError):
    """Another transfer is writing a file of the same name."""


def name_problem(name: str) -> str | None:
    """Why `name` cannot be a file directly inside a receiver's directory, if it cannot."""
    if name in ("", ".", "..") or "/" in name or "\\" in name:
        return "is not a plain file name"
    if any(c < " " or "\x7f" <= c <= "\x9f" or "\ud800" <= c <= "\udfff" for c in name):
        return "has control characters, or is not UTF-8"
    if len(name.encode()) > _NAME_BYTES:
        return f"is longer than {_NAME_BYTES} bytes"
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


@contextlib.contextmanager
def _explained(action: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "the disk is full" if error.errno == errno.ENOSPC else error.strerror
        raise FileError(f"cannot {printable(action)}: {cause}") from None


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
        with _explained(f"read {self.name}"):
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
        if len(chunk.data) != self._length(self.count):
            raise CorruptChunk(f"sent a chunk of the wrong size at byte {self.size_bytes:,}")
        await trio.to_thread.run_sync(self._write, chunk.data)
        self._digests += chunk.digest

    def _write(self, data: bytes) -> None:
        written = 0
        with _explained(f"write {self.name}"):
            while written < len(data):
                written += os.pwrite(self._descriptor, data[written:], self.size_bytes + written)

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


def _open_regular(path: StrPath, flags: int) -> int:
    descriptor = os.open(path, flags | os.O_NONBLOCK, 0o666)  # opening a FIFO would wait for ever
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise OSError(errno.EINVAL, "it is not a regular file")
    return descriptor


class SourceFile(FileLog):
    """The file to send. Call `scan` before anything is read."""

    def __init__(self, path: StrPath) -> None:
        with _explained(f"read {os.fspath(path)}"):
            descriptor = _open_regular(path, os.O_RDONLY)
        self._status = os.fstat(descriptor)
        size_bytes = self._status.st_size
        super().__init__(descriptor, Path(path).name, size_bytes, chunk_bytes_for(size_bytes))

    def modified(self) -> bool:
        now = os.fstat(self._descriptor)
        return (now.st_size, now.st_mtime_ns) != (self._status.st_size, self._status.st_mtime_ns)


class PartialFile(FileLog):
    """A file on its way into a directory.

    `.tightlink-KEY.part` is its first bytes and `.tightlink-KEY.json` has the format's version. Neither is
    believed: the sender says how much of it is right. So no write needs an fsync, and KEY comes from the name
    alone, which lets a newer file of that name take the place of an abandoned one.
    """

    def __init__(self, directory: Path, offer: Offer) -> None:
        self._offer = offer
        self._target = directory / offer.name
        key = hashlib.sha256(offer.name.encode()).hexdigest()[:32]
        self._part = directory / f"{RESERVED_PREFIX}-{key}.part"
        self._note = self._part.with_suffix(".json")
        self._in_place = False
        with _explained(f"write {offer.name}"):
            with contextlib.suppress(FileNotFoundError):
                if self._part.lstat().st_nlink > 1:  # a crash left it as a second name of the finished file
                    self._part.unlink()
            descriptor = _open_regular(self._part, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW)
        super().__init__(descriptor, offer.name, offer.size_bytes, offer.chunk_bytes)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have given the file its final name between our open and our lock.
            locked = os.path.samestat(os.fstat(descriptor), self._part.lstat())
        except OSError:
            locked = False
        if not locked:
            os.close(descriptor)
            raise Busy(f"is already receiving {printable(offer.name)}")

    async def resume(self) -> None:
        """Take up what an earlier transfer left, if the rest will fit."""
        await trio.to_thread.run_sync(self._prepare)
        await self.scan()

    def _prepare(self) -> None:
        try:
            version = json.loads(read_bytes(self._note, 1 << 16))["version"]
        except (FileError, ValueError, KeyError, TypeError, RecursionError):
            version = None  # missing or damaged, and the data is checked in any case
        if isinstance(version, int) and version > PARTIAL_VERSION:
            self._in_place = True  # not ours to tidy up
            raise FileError(f"{self._note.name} is a version {version} partial file; upgrade tightlink there")
        with _explained(f"write {self.name}"):
            disk = os.fstatvfs(self._descriptor)
            needed_bytes = self.total_bytes - os.fstat(self._descriptor).st_size
        free_bytes = disk.f_bavail * disk.f_frsize
        if disk.f_blocks and needed_bytes > free_bytes:
            raise FileError(
                f"the disk is full: {needed_bytes:,} bytes are needed and {free_bytes:,} are free"
            )
        note = {
            "version": PARTIAL_VERSION,
            "name": self.name,
            "size_bytes": self.total_bytes,
            "sha256": self._offer.sha256.hex(),
        }
        write_atomically(self._note, json.dumps(note).encode() + b"\n")

    async def keep(self, count: int) -> None:
        """Drop all but the first `count` chunks."""
        if count < self.count:
            await self.scan(count)
        with _explained(f"write {self.name}"):
            await trio.to_thread.run_sync(os.ftruncate, self._descriptor, self.size_bytes)

    async def publish(self) -> None:
        """Read the file back, and only then give it its name."""
        if not await self.holds(self._offer.sha256):
            raise FileError(f"its copy of {printable(self.name)} is corrupt when read back from the disk")
        await trio.to_thread.run_sync(self._rename)

    def _rename(self) -> None:
        with _explained(f"write {self.name}"):
            os.fsync(self._descriptor)
            if self._offer.overwrite:
                os.replace(self._part, self._target)
            else:
                _rename_unless_taken(self._part, self._target)
            self._in_place = True
            self._note.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # not every file system can sync a directory
            folder = os.open(self._target.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            if not self._in_place and os.fstat(self._descriptor).st_size == 0:
                self._part.unlink()
                self._note.unlink()
        super().close()


def _rename_unless_taken(source: Path, target: Path) -> None:
    try:
        os.link(source, target)  # unlike rename, it fails if the name has been taken meanwhile
    except OSError:
        if os.path.lexists(target):
            raise _taken(target.name) from None
        os.rename(source, target)  # FAT and some network file systems have no hard links
    else:
        source.unlink(missing_ok=True)


def _taken(name: str) -> FileError:
    return FileError(f"already has a different {printable(name)}; send with --overwrite to replace it")


async def has_copy(directory: Path, offer: Offer) -> bool:
    """Whether the directory has the offered file already. Raises if something else is in its way."""
    target = directory / offer.name
    with _explained(f"read {offer.name}"):
        try:
            status = target.lstat()
        except FileNotFoundError:
            return False
        if stat.S_ISDIR(status.st_mode):
            raise FileError(f"has a directory named {printable(offer.name)}")
        if stat.S_ISREG(status.st_mode) and status.st_size == offer.size_bytes:
            descriptor = _open_regular(target, os.O_RDONLY | os.O_NOFOLLOW)
            with contextlib.closing(
                FileLog(descriptor, offer.name, status.st_size, offer.chunk_bytes)
            ) as copy:
                if await copy.holds(offer.sha256):
                    return True
    if not offer.overwrite:
        raise _taken(offer.name)
    return False

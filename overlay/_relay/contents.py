"""Reading and writing a payload's bytes at any offset, whether they are one file or many put end to end.

Pieces arrive in any order, so a file may have holes and may be shorter than it will be. Methods whose names end in
`_blocking` wait for the disk.
"""

import abc
import contextlib
import hashlib
import os
import threading

import trio

from _tightlink.system import read_at, write_at
from overlay._partial import explained
from overlay._relay.blocking import Steps

#: How much is read or copied at a time. Less would cost more system calls, and more would delay cancelling.
BLOCK_BYTES = 1 << 20
#: The smallest hole that common file systems make.
_HOLE_BYTES = 4096
_ZEROS = bytes(BLOCK_BYTES)


class Contents(abc.ABC):
    size_bytes: int

    @abc.abstractmethod
    def read_blocking(self, offset: int, size: int) -> bytes:
        """Fewer bytes than `size` only at the end."""

    async def read(self, offset: int, size: int) -> bytes | bytearray:
        return await trio.to_thread.run_sync(self.read_blocking, offset, size)

    def hash_into(self, digest: "hashlib._Hash") -> Steps:
        for offset in range(0, self.size_bytes, BLOCK_BYTES):
            digest.update(self.read_blocking(offset, BLOCK_BYTES))
            yield


class FileContents(Contents):
    """An open file that is, or will be, this long. What lies beyond its end so far reads as zeros."""

    def __init__(self, descriptor: int, size_bytes: int, name: str) -> None:
        self.descriptor = descriptor
        self.size_bytes = size_bytes
        self.name = name

    def read_blocking(self, offset: int, size: int) -> bytes:
        size = min(size, self.size_bytes - offset)
        with explained(f"read {self.name}"):
            return read_at(self.descriptor, size, offset).ljust(size, b"\0")

    async def read(self, offset: int, size: int) -> bytes | bytearray:
        # A visit to a thread costs more than the copy, and is needed only when the disk is.
        buffer = bytearray(min(size, self.size_bytes - offset))
        with contextlib.suppress(OSError, AttributeError, NotImplementedError):
            if os.preadv(self.descriptor, [buffer], offset, os.RWF_NOWAIT) == len(buffer):
                return buffer
        return await super().read(offset, size)

    def write_blocking(self, offset: int, data: bytes, *, sparse: bool = False) -> None:
        """With `sparse`, blocks of zeros are left out, so the file must have nothing there yet."""
        view = memoryview(data)
        with explained(f"write {self.name}"):
            for start, end in _data_runs(data) if sparse else [(0, len(data))]:
                write_at(self.descriptor, view[start:end], offset + start)

    def set_length(self, length: int) -> None:
        with explained(f"write {self.name}"):
            os.ftruncate(self.descriptor, length)

    def length(self) -> int:
        return os.fstat(self.descriptor).st_size


class IncomingFile(FileContents):
    """A partial file, of which nothing written since the last good sync outlives a sync that fails.

    Linux reports a failed write-back once, and keeps the pages in its cache as if they were on the disk. So they
    would read back right, now or in the next transfer, and a second sync would succeed.
    """

    def __init__(self, descriptor: int, size_bytes: int, name: str) -> None:
        super().__init__(descriptor, size_bytes, name)
        #: The lowest offset that may not be on the disk. What an earlier transfer left may not be.
        self._unsynced_from = 0
        self._failure: OSError | None = None
        self._marking = threading.Lock()

    def _check(self) -> None:
        if self._failure:
            with explained(f"write {self.name}"):
                raise self._failure

    def _mark(self, offset: int) -> None:
        with self._marking:
            self._unsynced_from = min(self._unsynced_from, offset)

    def read_blocking(self, offset: int, size: int) -> bytes:
        data = super().read_blocking(offset, size)
        self._check()
        return data

    def write_blocking(self, offset: int, data: bytes, *, sparse: bool = False) -> None:
        self._check()
        self._mark(offset)
        try:
            super().write_blocking(offset, data, sparse=sparse)
        finally:
            self._mark(offset)  # a sync that began meanwhile may have missed it

    def sync(self) -> None:
        self._check()
        with self._marking:
            syncing_from, self._unsynced_from = self._unsynced_from, self.size_bytes
        try:
            os.fsync(self.descriptor)
        except OSError as error:
            self._failure = error
            self._discard_from(min(syncing_from, self._unsynced_from))
        self._check()

    def _discard_from(self, offset: int) -> None:
        with contextlib.suppress(OSError):
            os.ftruncate(self.descriptor, min(offset, self.length()))
        # In case that failed too, drop the cached pages, so that readers see what the disk really has.
        with contextlib.suppress(OSError, AttributeError):
            os.posix_fadvise(self.descriptor, offset, 0, os.POSIX_FADV_DONTNEED)


def is_zeros(data: bytes) -> bool:
    return _ZEROS.startswith(data)


def _data_runs(data: bytes) -> list[tuple[int, int]]:
    runs: list[tuple[int, int]] = []
    hole = _ZEROS[:_HOLE_BYTES]
    for start in () if is_zeros(data) else range(0, len(data), _HOLE_BYTES):
        if not data.startswith(hole, start):
            first = runs.pop()[0] if runs and runs[-1][1] == start else start
            runs.append((first, min(start + _HOLE_BYTES, len(data))))
    return runs

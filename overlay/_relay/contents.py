"""Bytes on a disk, read and written at any offset."""

import abc
import contextlib
import hashlib
import os

import trio

from _tightlink.system import read_at, write_at
from overlay._partial import explained
from overlay._relay.blocking import Steps

#: How much is read or copied at a time.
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

    def sync(self) -> None:
        with explained(f"write {self.name}"):
            os.fsync(self.descriptor)

    def length(self) -> int:
        return os.fstat(self.descriptor).st_size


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

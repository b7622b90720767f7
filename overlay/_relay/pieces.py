"""A payload on a disk as pieces that come and go in any order.

Each piece has its own SHA-256, which the source makes and relays pass on. `PieceStore.put` checks a piece against it
before writing. Since a relay could alter both, the source also sends each receiver a *seal*: the SHA-256 of the
digests of all that receiver's pieces, in order. It must match what the receiver reads back from its disk.

A piece of zeros is never sent: the source names it, and the receiver makes it, as a hole if the file has holes.

On the wire, *digests* are records of a four-byte big-endian number and a SHA-256. They are sent in one or more
messages, of which the final one has `last`. A *bitmap* has bit n % 8 of byte n // 8 set for item n, counting from
the lowest bit.
"""

import functools
import hashlib
import math
import struct
import time
from collections.abc import Iterable, Iterator

import trio

from overlay._relay.blocking import Steps, run_steps
from overlay._relay.chunks import Chunk, CorruptChunk, Signal
from overlay._relay.contents import Contents, FileContents, is_zeros
from overlay._relay.files import Digests, FileLog
from overlay._wire.frames import ProtocolError
from selection._internal import SMALL_PIECE_BYTES, each, set_of

#: A number and its digest, as a receiver reports a piece or a file that it has.
_RECORD = struct.Struct(">I32s")
#: At 36 bytes each these make 288 KiB, which is well inside a frame of 1 MiB.
_RECORDS_IN_MESSAGE = 8192
#: A write that takes longer than a busy host's time slice has waited for the disk. For fifty times as long after it,
#: writes are kept off the event loop.
_SLOW_WRITE_S, _DISTRUST_S = 0.02, 1.0


def pack_digests(digests: dict[int, bytes]) -> Iterator[dict[str, object]]:
    """The fields of one or more messages."""
    items = list(digests.items())
    for start in range(0, len(items) or 1, _RECORDS_IN_MESSAGE):
        batch = items[start : start + _RECORDS_IN_MESSAGE]
        yield {
            "digests": b"".join(_RECORD.pack(*item) for item in batch),
            "last": len(items) == start + len(batch),
        }


def unpack_digests(data: bytes, count: int) -> dict[int, bytes]:
    digests = {} if len(data) % _RECORD.size else dict(_RECORD.iter_unpack(data))
    if len(digests) * _RECORD.size != len(data) or max(digests, default=-1) >= count:
        raise ProtocolError("sent a list of digests that is damaged")
    return digests


@functools.lru_cache(maxsize=8)
def _zeros_digest(size: int) -> bytes:
    return hashlib.sha256(bytes(size)).digest()


def _digest(data: bytes) -> bytes:
    return _zeros_digest(len(data)) if is_zeros(data) else hashlib.sha256(data).digest()


class _Pieces:
    def __init__(self, contents: Contents, piece_bytes: int) -> None:
        self.contents = contents
        self.piece_bytes = piece_bytes
        self.count = -(-contents.size_bytes // piece_bytes)
        self.digests = Digests(self.count)

    def length(self, piece: int) -> int:
        return min(self.piece_bytes, self.contents.size_bytes - piece * self.piece_bytes)

    def size_of(self, pieces: int) -> int:
        short = self.piece_bytes - self.length(self.count - 1) if pieces.bit_length() == self.count > 0 else 0
        return pieces.bit_count() * self.piece_bytes - short

    async def read_piece(self, piece: int) -> Chunk:
        return Chunk(
            await self.contents.read(piece * self.piece_bytes, self.piece_bytes), self.digests[piece]
        )


class Payload(_Pieces):
    """What the source sends. One pass over it makes the digests of both forms, and sending follows behind."""

    def __init__(self, contents: Contents, piece_bytes: int, chunk_bytes: int) -> None:
        super().__init__(contents, piece_bytes)
        self.log = FileLog(contents, chunk_bytes)
        #: How many pieces the pass has reached, and which of those are zeros.
        self.hashed = 0
        self.zeros: list[int] = []

    def has(self, piece: int) -> bool:
        return piece < self.hashed

    async def hash(self) -> None:
        """`log.changed` tells of its progress."""
        await run_steps(self.log.scan(self.contents.size_bytes, self._hash_pieces), self.log.changed.notify)

    def _hash_pieces(self, chunk: bytes) -> None:
        for start in range(0, len(chunk), self.piece_bytes):
            data = chunk[start : start + self.piece_bytes]
            self.digests[self.hashed] = _digest(data)
            if is_zeros(data):
                self.zeros.append(self.hashed)
            self.hashed += 1

    def seal(self, pieces: int) -> bytes:
        """One digest for these pieces. Relays pass on each piece's, so this is what catches one that lies."""
        return hashlib.sha256(b"".join(self.digests[piece] for piece in each(pieces))).digest()


class PieceStore(_Pieces):
    """A receiver's copy. What an earlier transfer left is not believed, so no write needs a sync or a record."""

    def __init__(self, file: FileContents, piece_bytes: int, wanted: int, *, sparse: bool) -> None:
        super().__init__(file, piece_bytes)
        self.missing = self.wanted = wanted
        self.changed = Signal()
        self._file = file
        self._sparse = sparse
        #: Pieces with data from an earlier transfer, where a hole cannot be had by not writing.
        self._used = 0
        self._slow_at = -math.inf

    @property
    def size_bytes(self) -> int:
        return self.size_of(self.wanted ^ self.missing)

    @property
    def shortest_missing_bytes(self) -> int:
        return self.length(self.count - 1) if self.missing.bit_length() == self.count else self.piece_bytes

    @property
    def is_quick(self) -> bool:
        """Whether a piece is checked and written in less time than a visit to a thread would cost."""
        return self.piece_bytes <= SMALL_PIECE_BYTES and time.monotonic() > self._slow_at + _DISTRUST_S

    def has(self, piece: int) -> bool:
        return bool(self.wanted >> piece & 1 and not self.missing >> piece & 1)

    def scan(self, found: dict[int, bytes]) -> Steps:
        """Put in `found` the digest of each wanted piece that has any data."""
        length = self._file.length()
        for piece in each(self.wanted):
            if piece * self.piece_bytes >= length:
                break
            data = self._file.read_blocking(piece * self.piece_bytes, self.piece_bytes)
            if not is_zeros(data):
                found[piece] = self.digests[piece] = _digest(data)
            yield
        self._used = set_of(found)

    def keep(self, pieces: int) -> None:
        self.missing &= ~(pieces & self._used)

    async def put(self, piece: int, digest: bytes, data: bytes) -> None:
        def check_and_write() -> None:
            if len(data) != self.length(piece) or hashlib.sha256(data).digest() != digest:
                raise CorruptChunk(f"sent a corrupt chunk at byte {piece * self.piece_bytes:,}")
            began = time.monotonic()
            self._write(piece, data)
            if (now := time.monotonic()) - began > _SLOW_WRITE_S:
                self._slow_at = now

        if self.missing >> piece & 1:
            check_and_write() if self.is_quick else await trio.to_thread.run_sync(check_and_write)
            self.digests[piece] = digest
            self.missing &= ~(1 << piece)
            self.changed.notify()

    async def put_zeros(self, pieces: Iterable[int]) -> None:
        def write() -> Steps:
            for piece in each(missing & self._used if self._sparse else missing):
                self._write(piece, bytes(self.length(piece)))
                yield

        missing = set_of(pieces) & self.missing
        await run_steps(write())
        self.missing &= ~missing
        self.changed.notify()

    def _write(self, piece: int, data: bytes) -> None:
        sparse = self._sparse and not self._used >> piece & 1
        self._file.write_blocking(piece * self.piece_bytes, data, sparse=sparse)

    def read_back(self, seal: "hashlib._Hash") -> Steps:
        """Make of what the disk has now what `Payload.seal` makes at the source."""
        for piece in each(self.wanted):
            seal.update(_digest(self._file.read_blocking(piece * self.piece_bytes, self.piece_bytes)))
            yield

"""Receiving a file or a folder, from the offer until it has its final name.

Either arrives as one payload in one hidden partial file, which only this user can read. That is filled in pieces or
in order, read back, and then renamed or unpacked. docs/overlay.md gives the partial file's format.

Invariants:
- A file gets its name only after it has been read back, matched with the source's SHA-256 and synced.
- One transfer at a time holds the lock on a name's partial file. A second waits, and then finds the file there.
- Nothing that an earlier transfer left is kept unless the source has found its digest right.
"""

import contextlib
import dataclasses
import hashlib
import os
import stat
from collections.abc import Awaitable, Callable
from pathlib import Path

import trio

from _tightlink.errors import FileError, PeerError
from _tightlink.tasks import open_nursery
from _tightlink.text import printable
from overlay._partial import Busy, PartialFile, explained, open_regular
from overlay._relay import in_order, metadata
from overlay._relay.blocking import Steps
from overlay._relay.chunks import DIGEST_BYTES, MAX_CHUNK_BYTES, MIN_CHUNK_BYTES, Signal
from overlay._relay.contents import FileContents, IncomingFile
from overlay._relay.files import FileLog
from overlay._relay.listing import (
    MAX_LISTING_BYTES,
    PERMISSION_BITS,
    Entry,
    offered_name,
    parse_listing,
    path_of,
)
from overlay._relay.mesh_member import MeshMember
from overlay._relay.pieces import PieceStore, pack_digests
from overlay._relay.session import Session
from overlay._relay.unpack import Unpacker, folder_in_the_way, in_the_way
from overlay._relay.walk import Packing
from overlay._wire.frames import Message, ProtocolError
from selection._internal import MAX_PIECE_BYTES, MAX_PIECES, MIN_PIECE_BYTES, each, from_bitmap, set_of, span

#: How often to check whether another transfer of the same name has ended. A check costs a visit to a thread, and the
#: wait adds to the transfer's time.
_BUSY_POLL_S = 0.1
#: Data is synced as it comes, in at least this much, so that little is left to wait for at the end.
_SYNC_BYTES = 4 << 20
#: The mode of a partial file: only its owner may read or write it.
_PRIVATE = 0o600


@dataclasses.dataclass(frozen=True)
class Cut:
    """How a payload travels: as pieces to a host with this `number`, or else as chunks in order."""

    size_bytes: int
    chunk_bytes: int
    piece_bytes: int | None
    number: int

    @classmethod
    def from_message(cls, message: Message, size_bytes: int) -> "Cut":
        chunk_bytes = message.integer("chunk", MIN_CHUNK_BYTES, MAX_CHUNK_BYTES)
        if "piece" not in message:
            return cls(size_bytes, chunk_bytes, None, 0)
        piece_bytes = message.integer(
            "piece", max(MIN_PIECE_BYTES, size_bytes // MAX_PIECES), MAX_PIECE_BYTES
        )
        return cls(size_bytes, chunk_bytes, piece_bytes, message.integer("number", 1))


def size_problem(size_bytes: int, max_file_bytes: float) -> str | None:
    too_large = size_bytes > max_file_bytes
    return (
        f"accepts files of up to {max_file_bytes:,.0f} bytes; raise --max-size there" if too_large else None
    )


class Incoming:
    def __init__(
        self, session: Session, directory: Path, offer: Message, cleanup: contextlib.ExitStack
    ) -> None:
        self._session = session
        self._offer = offer
        self._name = offered_name(offer)
        self._overwrite = offer.flag("overwrite")
        self._target = directory / self._name
        self._partial = PartialFile(self._target, overwrite=self._overwrite, hidden=True, label=self._name)
        self._partial.mode = _PRIVATE
        self._cleanup = cleanup
        self._sha256 = offer.blob("sha256", DIGEST_BYTES) if "sha256" in offer else None

    # One file

    async def receive_file(self, cut: Cut) -> None:
        offer, partial = self._offer, self._partial
        mode = offer.integer("mode") & PERMISSION_BITS if "mode" in offer else None
        mtime_ns = offer.integer("mtime_ns", -(2**63)) if "mtime_ns" in offer else None
        data_bytes = offer.integer("data_bytes", 0, cut.size_bytes, default=cut.size_bytes)
        # The lock comes first, since whoever held it may have brought this very file.
        file = await self._lock(cut.size_bytes)
        if await self._has_copy(cut.size_bytes, mode, mtime_ns):
            partial.close(keep=file.length() > 0)
            return
        partial.check_room(data_bytes)
        await self._fill(file, cut, None, sparse=data_bytes < cut.size_bytes)

        def publish() -> None:
            with explained(f"write {self._name}"):
                scratch = partial.data_path.with_suffix(".mode")
                wanted = metadata.default_mode(scratch) if mode is None else mode
            allowed = metadata.mode_in_place_of(
                file.descriptor, wanted, self._old(), os.fsencode(self._target)
            )
            metadata.set_metadata(file.descriptor, allowed, mtime_ns)
            partial.publish()

        await trio.to_thread.run_sync(publish)

    def _old(self) -> os.stat_result | None:
        with explained(f"read {self._name}"), contextlib.suppress(FileNotFoundError):
            return self._target.lstat()
        return None

    async def _has_copy(self, size_bytes: int, mode: int | None, mtime_ns: int | None) -> bool:
        """Whether the directory has the offered file already. Raises if something else is in its way."""
        old = self._old()
        if old and stat.S_ISDIR(old.st_mode):
            raise folder_in_the_way(self._name)
        if old and stat.S_ISREG(old.st_mode) and old.st_size == size_bytes:
            with explained(f"read {self._name}"):
                descriptor = open_regular(self._target, os.O_RDONLY | os.O_NOFOLLOW)
            try:
                digest = hashlib.sha256()
                await self._session.run_steps(
                    FileContents(descriptor, size_bytes, self._name).hash_into(digest)
                )
                if digest.digest() == await self._whole_digest():
                    if mode is not None:
                        metadata.update_metadata(descriptor, mode, mtime_ns)
                    return True
            finally:
                os.close(descriptor)
        if old and not self._overwrite:
            raise in_the_way(self._name)
        return False

    async def _whole_digest(self) -> bytes:
        self._sha256 = self._sha256 or (await self._session.expect("hashed")).blob("sha256", DIGEST_BYTES)
        return self._sha256

    # Folders

    async def receive_folder(self, max_file_bytes: float) -> None:
        session = self._session
        entries = await self._read_listing(max_file_bytes)
        unpacker = Unpacker(self._partial.data_path.with_suffix(".new"), entries, overwrite=self._overwrite)
        await session.run_steps(unpacker.compare())
        for fields in pack_digests(unpacker.digests):
            session.tell("files", **fields)
        order = await session.expect("contents")
        needed, packed = (from_bitmap(order.blob(key)) for key in ("needed", "packed"))
        if needed & ~packed or packed.bit_length() > len(entries):
            raise ProtocolError("was promised files that are not in the transfer")
        for index in each(needed & set_of(unpacker.digests)):
            unpacker.check_replaceable(index)
        unpacker.digests.clear()
        packing = Packing(entries, list(each(packed)))
        cut = Cut.from_message(order, packing.size_bytes)

        file = await self._lock(cut.size_bytes)
        data_bytes = sum(entries[index].data_bytes for index in each(needed if cut.piece_bytes else packed))
        files = set(each(needed))
        self._partial.check_room(data_bytes + unpacker.check_room(files))  # once packed, and once unpacked
        wanted = set_of(packing.pieces_of(each(needed), cut.piece_bytes)) if cut.piece_bytes else None
        if needed:
            await self._fill(file, cut, wanted, sparse=True)
        try:
            await session.run_steps(unpacker.unpack(file, packing, files))
        except BaseException:
            with trio.CancelScope(shield=True), contextlib.suppress(FileError):
                await session.run_steps(unpacker.clear_up())
            raise
        await trio.to_thread.run_sync(lambda: self._partial.close(keep=False))

    async def _read_listing(self, max_file_bytes: float) -> list[Entry]:
        data, entries = bytearray(), []

        def parse() -> Steps:
            for entry in parse_listing(bytes(data)):
                entries.append(entry)
                if problem := size_problem(entry.size_bytes, max_file_bytes):
                    raise PeerError(f"{problem}, for {printable(path_of(entries, len(entries) - 1))}")
                yield

        while len(data) < self._offer.integer("listing_bytes", 1, MAX_LISTING_BYTES):
            data += (await self._session.expect("listing")).blob("data")
            self._session.step()
        await self._session.run_steps(parse())
        return entries

    # The payload

    async def _lock(self, size_bytes: int) -> IncomingFile:
        """Open the partial file, after any other transfer of the same name. What is returned outlives its name."""
        partial, seen = self._partial, None
        self._cleanup.callback(
            lambda: partial.close(keep=partial.descriptor >= 0 and os.fstat(partial.descriptor).st_size > 0)
        )
        while partial.descriptor < 0:
            try:
                await trio.to_thread.run_sync(partial.open)
            except Busy:
                with contextlib.suppress(OSError):
                    if seen != (seen := partial.data_path.stat().st_mtime_ns):
                        self._session.step()  # the other transfer is getting on, so we are not stuck
                await trio.sleep(_BUSY_POLL_S)
        with explained(f"write {self._name}"):
            descriptor = os.dup(partial.descriptor)
        self._cleanup.callback(os.close, descriptor)
        metadata.set_metadata(descriptor, _PRIVATE, None)  # an older release made it as any other file
        return IncomingFile(descriptor, size_bytes, self._name)

    async def _fill(self, file: IncomingFile, cut: Cut, wanted: int | None, *, sparse: bool) -> None:
        """Return when the disk is known to hold the payload, or the `wanted` pieces of it."""
        self._partial.record = {"name": self._name, "size_bytes": cut.size_bytes}
        await self._partial.save(spans=False)
        if cut.piece_bytes is None:
            await self._fill_in_order(file, FileLog(file, cut.chunk_bytes, sparse=sparse))
        else:
            wanted = span(0, -(-cut.size_bytes // cut.piece_bytes)) if wanted is None else wanted
            await self._fill_in_pieces(
                file, PieceStore(file, cut.piece_bytes, wanted, sparse=sparse), cut.number
            )

    async def _fill_in_order(self, file: IncomingFile, log: FileLog) -> None:
        await in_order.resume(self._session, log, file.length())
        await trio.to_thread.run_sync(file.set_length, log.size_bytes)
        in_order.InOrderMember(self._session, log)
        await _sync_until(file, log.changed, lambda: log.size_bytes, file.size_bytes)
        await self._verify(file, file.hash_into, self._whole_digest)

    async def _fill_in_pieces(self, file: IncomingFile, store: PieceStore, number: int) -> None:
        async def seal() -> bytes:
            return (await session.expect("seal")).blob("sha256", DIGEST_BYTES)

        session, found = self._session, dict[int, bytes]()
        await session.run_steps(store.scan(found))
        for fields in pack_digests(found):
            session.tell("found", **fields)
        if found:
            store.keep(from_bitmap((await session.expect("keep")).blob("pieces")))
        MeshMember(session, store, number)
        await _sync_until(file, store.changed, lambda: store.size_bytes, store.size_of(store.wanted))
        await self._verify(file, store.read_back, seal)

    async def _verify(
        self,
        file: IncomingFile,
        read_back: Callable[["hashlib._Hash"], Steps],
        expected: Callable[[], Awaitable[bytes]],
    ) -> None:
        """All was right when it came. This finds what has gone wrong here since, while the last of it is synced."""
        self._session.enter("verifying")
        digest = hashlib.sha256()
        if file.length() != file.size_bytes:
            await trio.to_thread.run_sync(file.set_length, file.size_bytes)
        async with open_nursery() as nursery:
            nursery.start_soon(trio.to_thread.run_sync, file.sync)
            await self._session.run_steps(read_back(digest))
        if digest.digest() != await expected():
            raise FileError(f"its copy of {printable(self._name)} is corrupt when read back from the disk")


async def _sync_until(
    file: IncomingFile, changed: Signal, size_bytes: Callable[[], int], total_bytes: int
) -> None:
    """Return when the file is full."""

    async def sync() -> None:
        while True:
            due_bytes = size_bytes() + _SYNC_BYTES
            await changed.until(lambda: size_bytes() >= due_bytes)  # noqa: B023
            await trio.to_thread.run_sync(file.sync)

    async with open_nursery() as nursery:
        nursery.start_soon(sync)
        await changed.until(lambda: size_bytes() == total_bytes)
        nursery.cancel_scope.cancel()

"""Turning what a sender was given into one payload, and agreeing with each receiver on the part that it gets.

A single file is its own payload. Folders and several paths are described by a listing first, and their payload is
the files that any receiver lacks, put end to end. An open file, such as a pipe, is first copied to a temporary one.
"""

import abc
import contextlib
import hashlib
import os
import stat
import tempfile
from collections.abc import AsyncIterator, Collection, Sequence
from typing import BinaryIO

import trio

from _tightlink.errors import FileError, PeerError, UsageError
from _tightlink.files import StrPath
from _tightlink.system import data_bytes
from _tightlink.text import printable
from overlay._partial import explained, open_regular
from overlay._relay.blocking import run_steps
from overlay._relay.chunks import MIN_CHUNK_BYTES, Signal
from overlay._relay.contents import BLOCK_BYTES, Contents, FileContents
from overlay._relay.listing import PERMISSION_BITS, Kind, encode_listing, mtime_ns, name_problem
from overlay._relay.pieces import Payload
from overlay._relay.remote import Remote
from overlay._relay.walk import PackedFiles, Packing, Walk, changed_error
from selection._internal import MAX_PIECES, each, piece_bytes_for, set_of, span, to_bitmap

#: A listing travels in parts of this size, between which other orders can pass.
_LISTING_PART_BYTES = 1 << 16


class Outgoing(abc.ABC):
    """Call `prepare` once. `payload` exists when `cut` has returned."""

    payload: Payload
    #: Whether receivers that know how take it in pieces. It is settled when the payload is cut.
    in_pieces = True

    def __init__(self, name: str, size_bytes: int) -> None:
        self.name = name
        self.size_bytes = size_bytes
        self.warnings: list[str] = []
        self.hashed = trio.Event()
        self._is_cut = trio.Event()

    @property
    @abc.abstractmethod
    def sha256(self) -> bytes: ...

    @abc.abstractmethod
    async def prepare(self, remotes: Collection[Remote], changed: Signal) -> None:
        """Make the payload and hash it."""

    @abc.abstractmethod
    async def offer(self, remote: Remote) -> dict[str, object]: ...

    @abc.abstractmethod
    async def agree(self, remote: Remote) -> int:
        """Settle what this receiver is to get, and return those pieces."""

    @abc.abstractmethod
    async def wait_for_older_release(self) -> None:
        """Return when `offer` has all that a peer of release 0.1 needs, or raise."""

    async def cut(self) -> Payload:
        await self._is_cut.wait()
        return self.payload

    def _cut(self, contents: Contents, receivers: int) -> None:
        piece_bytes = piece_bytes_for(contents.size_bytes, receivers)
        self.payload = Payload(contents, piece_bytes, max(piece_bytes, MIN_CHUNK_BYTES))
        self.in_pieces = self.payload.count <= MAX_PIECES
        self._is_cut.set()

    def _cut_fields(self, remote: Remote) -> dict[str, object]:
        in_pieces = {"piece": self.payload.piece_bytes, "number": remote.number} if self.in_pieces else {}
        return {"chunk": self.payload.log.chunk_bytes, **in_pieces}


class OutgoingFile(Outgoing):
    def __init__(self, name: str, descriptor: int, *, with_metadata: bool) -> None:
        self._status = os.fstat(descriptor)
        super().__init__(name, self._status.st_size)
        self._file = FileContents(descriptor, self.size_bytes, name)
        self._metadata = {"data_bytes": data_bytes(self._status)}
        if with_metadata:
            self._metadata |= {
                "mode": self._status.st_mode & PERMISSION_BITS,
                "mtime_ns": mtime_ns(self._status),
            }

    @property
    def sha256(self) -> bytes:
        return self.payload.log.sha256

    async def prepare(self, remotes: Collection[Remote], changed: Signal) -> None:
        self._cut(self._file, len(remotes))
        await self.payload.hash()
        now = os.fstat(self._file.descriptor)
        if (now.st_size, now.st_mtime_ns) != (self._status.st_size, self._status.st_mtime_ns):
            raise changed_error(self.name)
        self.hashed.set()

    async def offer(self, remote: Remote) -> dict[str, object]:
        await self.cut()
        sha256 = self.sha256 if self.hashed.is_set() else None
        return {"size": self.size_bytes, "sha256": sha256, **self._metadata, **self._cut_fields(remote)}

    async def agree(self, remote: Remote) -> int:
        return span(0, self.payload.count)

    async def wait_for_older_release(self) -> None:
        await self.hashed.wait()


class OutgoingFolder(Outgoing):
    """The payload has the files that any receiver needs, and each receiver gets the pieces that hold its own."""

    def __init__(self, name: str, walk: Walk, listing: bytes) -> None:
        super().__init__(name, sum(entry.size_bytes for entry in walk.entries))
        self.warnings = walk.warnings
        self._walk = walk
        self._listing = listing
        self._files = set_of(index for index, entry in enumerate(walk.entries) if entry.kind is Kind.FILE)
        self._needed: dict[Remote, int] = {}
        self._packed = 0
        self._comparing = trio.Lock()  # one at a time, so that each of our files is hashed once

    @property
    def sha256(self) -> bytes:
        return hashlib.sha256(self._listing).digest()

    async def prepare(self, remotes: Collection[Remote], changed: Signal) -> None:
        await changed.until(lambda: all(remote.settled or remote in self._needed for remote in remotes))
        for needed in self._needed.values():
            self._packed |= needed
        self._packing = Packing(self._walk.entries, list(each(self._packed)))
        self._cut(PackedFiles(self._walk, self._packing), len(remotes))
        await self.payload.hash()
        self.hashed.set()

    async def offer(self, remote: Remote) -> dict[str, object]:
        return {"listing_bytes": len(self._listing)}

    async def agree(self, remote: Remote) -> int:
        for start in range(0, len(self._listing), _LISTING_PART_BYTES):
            remote.order("listing", data=self._listing[start : start + _LISTING_PART_BYTES])
        same: list[int] = []
        async for digests in remote.expect_digests("files", len(self._walk.entries)):
            with remote.waiting_for_us():
                async with self._comparing:
                    files = {
                        i: digest for i, digest in digests.items() if self._walk.entries[i].kind is Kind.FILE
                    }
                    await run_steps(self._walk.compare(files, same))
        needed = self._needed[remote] = self._files & ~set_of(same)
        remote.changed.notify()
        with remote.waiting_for_us():
            payload = await self.cut()
        if needed & ~self._packed:
            raise PeerError("lost some of its files while the sender was away; send again")
        remote.order(
            "contents", needed=to_bitmap(needed), packed=to_bitmap(self._packed), **self._cut_fields(remote)
        )
        return set_of(self._packing.pieces_of(each(needed), payload.piece_bytes))

    async def wait_for_older_release(self) -> None:
        raise PeerError("runs a release that takes only single files; upgrade tightlink there")


def named_paths(paths: Sequence[StrPath], name: str | None) -> dict[str, str]:
    """The path for each name under which something will arrive. `name` replaces that of the first."""
    named: dict[str, str] = {}
    for path in (os.fspath(path) for path in paths):
        with explained(f"read {path}"):
            status = os.stat(path)
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
            raise FileError(f"cannot read {printable(path)}: it is not a regular file or a folder")
        its_name = checked_name(os.path.basename(os.path.abspath(path)) if named or name is None else name)
        if its_name in named and not os.path.samefile(named[its_name], path):
            raise UsageError(
                f"{printable(named[its_name])} and {printable(path)} would arrive under one name"
            )
        named[its_name] = path
    return named


def checked_name(name: str) -> str:
    try:
        problem = name_problem(os.fsencode(name))
    except UnicodeError:
        problem = "has characters that no file here can have"
    if problem:
        raise UsageError(f"cannot send {printable(name)}: the name {problem}")
    return name


@contextlib.asynccontextmanager
async def open_outgoing(
    first: StrPath | BinaryIO, also: Sequence[StrPath], name: str | None
) -> AsyncIterator[Outgoing]:
    if not isinstance(first, str | os.PathLike):
        if name is None or also or not hasattr(first, "read"):
            raise UsageError("give a path, or else a binary file with a `name` and no other paths")
        checked_name(name)
        with contextlib.ExitStack() as stack:
            with explained("keep the input in a temporary file"):
                spool = stack.enter_context(tempfile.TemporaryFile(prefix="tightlink-"))
            await _copy_input(first, FileContents(spool.fileno(), 0, "the input to a temporary file"))
            yield OutgoingFile(name, spool.fileno(), with_metadata=False)
        return
    named = named_paths([first, *also], name)
    name, path = next(iter(named.items()))
    if len(named) == 1 and not await trio.Path(path).is_dir():
        with explained(f"read {path}"):
            descriptor = open_regular(path, os.O_RDONLY)
        try:
            yield OutgoingFile(name, descriptor, with_metadata=True)
        finally:
            os.close(descriptor)
    else:
        walk = Walk()
        await run_steps(walk.scan({os.fsencode(key): os.fsencode(path) for key, path in named.items()}))
        yield OutgoingFolder(name, walk, await trio.to_thread.run_sync(encode_listing, walk.entries))


async def _copy_input(source: BinaryIO, spool: FileContents) -> None:
    """Receivers check their room, and pieces are cut, by the size. So a pipe is read to its end first."""
    while True:
        with explained("read the input"):  # a pipe may stay silent for ever, so that read must be abandonable
            data = await trio.to_thread.run_sync(source.read, BLOCK_BYTES, abandon_on_cancel=True)
        if not isinstance(data, bytes):
            raise UsageError("the file must be open for reading bytes, in blocking mode")
        if not data:
            return
        await trio.to_thread.run_sync(spool.write_blocking, spool.size_bytes, data)
        spool.size_bytes += len(data)

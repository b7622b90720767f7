"""A file that is still arriving, by download or from a peer. docs/download.md gives the stored formats.

A transfer may be cut off at any moment, even by a loss of power. The user must then not find half a file under the
real name, and the next run must be able to trust what it resumes. So the bytes go to a data file of another name,
and a record beside it says which of them are safely on the disk.

Invariants:
- The target's name appears only in `publish`, on bytes that are synced to the disk.
- A record's `done` names only bytes that were synced before it was written.
- After a failed sync nothing that was written since the last good one is believed. Linux reports the failure
  once and may keep the lost pages in its cache, so neither a second sync nor reading them back proves anything.
- The data file is locked from `open` to `close`, if the file system has locks. A killed process frees it.
- What a newer release left is never touched.
"""

import contextlib
import errno
import hashlib
import json
import os
import shutil
import stat
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import trio

from _tightlink import system
from _tightlink.errors import FileError
from _tightlink.files import StrPath, read_bytes, write_atomically
from _tightlink.text import printable
from overlay._spans import Spans

#: The version of the record's format, which is stored in it.
VERSION = 1
#: The names of hidden partial files start so.
RESERVED_PREFIX = ".tightlink"
#: The longest name of a file on the usual file systems, which is Linux's NAME_MAX.
NAME_BYTES = 255
#: A record of this size has room for over half a million spans.
_RECORD_LIMIT_BYTES = 16_000_000
#: A visit to a thread takes longer than a write to the page cache: a quarter of a fast download's time. So after
#: this many writes in a row that were this quick, they are made on the event loop, until one is not.
_TRUSTED_WRITES, _QUICK_WRITE_S = 16, 0.004


class Busy(FileError):
    """Another transfer is writing a file of the same name."""


@contextlib.contextmanager
def explained(action: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "the disk is full" if error.errno == errno.ENOSPC else error.strerror
        raise FileError(f"cannot {printable(action)}: {cause}") from None


def open_regular(path: StrPath, flags: int, mode: int = 0o666) -> int:
    # Without NO_WAIT, opening a FIFO would wait for ever.
    descriptor = os.open(path, flags | system.BINARY | system.NO_WAIT, mode)
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise OSError(errno.EINVAL, "it is not a regular file")
    return descriptor


def _sync_or_empty(descriptor: int) -> None:
    """Sync a file that has no record of what was synced before, and that a later run would take up as it is."""
    try:
        os.fsync(descriptor)
    except OSError:
        with contextlib.suppress(OSError):
            os.ftruncate(descriptor, 0)
        raise


class PartialFile:
    """A data file, written in any order, and a JSON record of what it holds.

    A download keeps the two where its user sees them. A receiver hides them, and so does a download whose
    name leaves no room for a suffix. Messages call the file `label`.
    """

    def __init__(self, target: Path, *, overwrite: bool, hidden: bool, label: str | None = None) -> None:
        self.target = target
        self.descriptor = -1
        #: The permissions that `open` gives a new data file, less the umask.
        self.mode = 0o666
        self.done = Spans()
        #: `size_bytes`, and whatever tells the owner which file this is. None if nothing could be resumed.
        self.record: dict[str, Any] | None = None
        #: Whether `open` found a record that it could not use.
        self.damaged = False
        self._overwrite = overwrite
        self._label = label or str(target)
        name, suffixes = target.name, (".tightlink-part", ".tightlink-state")
        if hidden or len(os.fsencode(name + suffixes[1])) > NAME_BYTES:
            name = f"{RESERVED_PREFIX}-{hashlib.sha256(os.fsencode(name)).hexdigest()[:32]}"
            suffixes = (".part", ".json")
        self.data_path, self._record_path = (target.parent / (name + suffix) for suffix in suffixes)
        self.published = False
        self._quick_writes = 0
        self._saved = b""
        self._saving = trio.Lock()
        self._synced: Spans | None = None  # what the stored record names; None if it has no spans
        self._sync_error: OSError | None = None

    def _writing(self) -> contextlib.AbstractContextManager[None]:
        return explained(f"write {self._label}")

    def open(self) -> None:
        """Lock the data file and read what an earlier run left. Blocks."""
        with self._writing(), contextlib.ExitStack() as undo:
            with contextlib.suppress(FileNotFoundError):
                if self.data_path.lstat().st_nlink > 1:  # killed inside `publish`: it is the target too
                    self.data_path.unlink()
            descriptor = open_regular(self.data_path, os.O_RDWR | os.O_CREAT | system.NO_FOLLOW, self.mode)
            undo.callback(os.close, descriptor)
            if not _lock(descriptor, self.data_path):
                raise Busy(f"another transfer is writing {printable(self._label)}")
            if os.path.lexists(self._record_path):
                self._read_record(os.fstat(descriptor).st_size)
            undo.pop_all()
        self.descriptor = descriptor

    def _read_record(self, length: int) -> None:
        self.damaged = True
        with contextlib.suppress(ValueError, KeyError, TypeError, RecursionError):
            record = json.loads(read_bytes(self._record_path, _RECORD_LIMIT_BYTES))
            if record["version"] > VERSION:
                raise FileError(
                    f"{printable(self._record_path.name)} is of version {printable(record['version'], 9)}, "
                    "from a newer tightlink; upgrade, or delete it to start again"
                )
            # A record with no spans is of a file that was written in order.
            has_spans = "done" in record
            spans = record.pop("done", [(0, length)] if length else [])
            if type(record["size_bytes"]) is int and all(
                type(start) is type(end) is int and 0 <= start < end <= min(length, record["size_bytes"])
                for start, end in spans
            ):
                self.record, self.done, self.damaged = record, Spans(spans), False
                self._synced = Spans(spans) if has_spans else None

    @property
    def is_blank(self) -> bool:
        """Whether nothing has been stored, in this run or an earlier one."""
        with self._writing():
            return not (os.fstat(self.descriptor).st_size or os.path.lexists(self._record_path))

    def check_target(self) -> None:
        """Raise if something that may not be replaced has the target's name."""
        if os.path.lexists(self.target):
            if not self._overwrite:
                raise FileError(f"{printable(self._label)} exists; use --overwrite to replace it")
            if not (self.target.is_file() or self.target.is_symlink()):
                raise FileError(f"{printable(self._label)} is not a regular file")

    def check_room(self, size_bytes: int) -> None:
        """Raise unless a file of this size will fit, in place of what is here."""
        with self._writing():
            disk, used = shutil.disk_usage(self.data_path.parent), os.fstat(self.descriptor)
        needed = size_bytes - system.data_bytes(used)
        if disk.total and needed > disk.free:  # some network file systems say that they have no blocks
            raise FileError(f"the disk is full: {needed:,} bytes are needed and {disk.free:,} are free")

    async def truncate(self, length: int, *, spans: bool = True) -> None:
        """Drop everything from `length` on, or add a hole up to there."""
        self.done.remove(length, 1 << 63)
        await self.save(spans=spans)  # first, or a crash would leave the record claiming zeros
        with self._writing():
            await trio.to_thread.run_sync(os.ftruncate, self.descriptor, length)

    async def write(self, offset: int, data: bytes | memoryview) -> None:
        def timed_write() -> None:
            started_s = time.perf_counter()
            system.write_at(self.descriptor, data, offset)
            quick = time.perf_counter() - started_s < _QUICK_WRITE_S
            self._quick_writes = self._quick_writes + 1 if quick else 0

        with self._writing():
            if self._quick_writes < _TRUSTED_WRITES:
                await trio.to_thread.run_sync(timed_write)
            else:
                await trio.lowlevel.checkpoint_if_cancelled()
                timed_write()
        self.done.add(offset, offset + len(data))

    def read(self, offset: int, size: int) -> bytes:
        """Blocks, so call it in a thread."""
        with explained(f"read {self._label}"):
            data = system.read_at(self.descriptor, size, offset)
        if len(data) < size:
            raise FileError(f"another program cut {printable(self.data_path.name)} short")
        return data

    async def save(self, *, spans: bool = True) -> None:
        """Store `record` and `done`. An owner that checks all it resumes needs no `spans`, and so no sync."""

        def store(text: bytes, done: Spans | None) -> None:
            if not text:
                self._record_path.unlink(missing_ok=True)
            else:
                if done is not None:
                    self._sync(done)
                write_atomically(self._record_path, text)
            self._synced = done if text else None

        async with self._saving:
            done = Spans(self.done) if spans else None
            text = self._record_text(done)
            if not text or text != self._saved:
                with self._writing():
                    await trio.to_thread.run_sync(store, text, done)
                self._saved = text

    def _record_text(self, done: Spans | None) -> bytes:
        whole = {**(self.record or {}), "version": VERSION} | ({} if done is None else {"done": list(done)})
        return json.dumps(whole).encode() if self.record else b""

    def _sync(self, done: Spans) -> None:
        """Once it has failed it always fails, so that no later record names the bytes that may be lost."""
        if self._sync_error:
            raise self._sync_error
        try:
            (_sync_or_empty if self._synced is None else os.fsync)(self.descriptor)
        except OSError as error:
            self._sync_error = error
            if any(done.within(*span) != [span] for span in self._synced or ()):
                self._record_path.unlink(missing_ok=True)  # it names bytes that were disbelieved since
            raise

    def publish(self, *, sync_name: bool = True) -> None:
        """Give the finished file its name. Blocks. Without `sync_name` the caller must `sync_folder` later."""
        with self._writing():
            self._sync(self.done)
            if not system.OPEN_FILES_MOVE:
                self.close(keep=True)
            if not self._overwrite:
                with contextlib.suppress(OSError):  # FAT and some network file systems have no links
                    os.link(self.data_path, self.target)  # unlike rename, it fails if the name is taken
                    self.published = True
            if self.published:
                self.data_path.unlink(missing_ok=True)
            else:
                self.check_target()
                os.replace(self.data_path, self.target)
                self.published = True
            self._record_path.unlink(missing_ok=True)
        if sync_name:
            sync_folder(self.target.parent)

    def close(self, *, keep: bool) -> None:
        """Without `keep`, an unfinished file leaves nothing behind."""
        if self.descriptor < 0:
            return
        descriptor, self.descriptor = self.descriptor, -1
        with contextlib.ExitStack() as stack:
            stack.callback(os.close, descriptor)
            if not system.OPEN_FILES_MOVE:
                stack.close()
            if not (keep or self.published):
                with contextlib.suppress(OSError):
                    self._record_path.unlink(missing_ok=True)
                    self.data_path.unlink()


def sync_folder(path: Path) -> None:
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:  # not all systems can
        stack.callback(os.close, folder := os.open(path, os.O_RDONLY))
        os.fsync(folder)


def _lock(descriptor: int, path: Path) -> bool:
    try:  # the last holder may have renamed the file between our open and our lock
        return system.try_lock(descriptor) and os.path.samestat(os.fstat(descriptor), path.lstat())
    except FileNotFoundError:
        return False

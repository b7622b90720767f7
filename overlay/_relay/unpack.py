"""A folder at its receiver: what is there already, and putting the rest in place. All of it blocks.

Invariants:
- Every name is used relative to a descriptor of its folder, which was opened without following links. So nothing
  outside the directory is read or written, whatever links are there or appear meanwhile.
- A file gets its name only when all of it is synced. Until then it is in a staging folder that only we can read.
"""

import contextlib
import ctypes
import hashlib
import os
import shutil
import stat
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path

from _tightlink.errors import FileError
from _tightlink.text import printable
from overlay._partial import explained
from overlay._relay.blocking import Steps
from overlay._relay.contents import BLOCK_BYTES, Contents, FileContents
from overlay._relay.listing import Entry, Kind, path_of
from overlay._relay.metadata import mode_in_place_of, set_metadata, update_metadata
from overlay._relay.walk import Packing

#: Up to this many files are synced one by one. More are synced with their whole file system, which is quicker
#: unless other programs have much unwritten.
_SYNCED_SINGLY = 32
_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_FILE = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK  # opening a FIFO would wait for ever


def in_the_way(name: str) -> FileError:
    return FileError(f"already has a different {printable(name)}; send with --overwrite to replace it")


def folder_in_the_way(name: str) -> FileError:
    return FileError(f"has a directory named {printable(name)}")


class Unpacker:
    def __init__(self, directory: Path, entries: Sequence[Entry], *, overwrite: bool) -> None:
        #: The digest of each file that is there with the right size.
        self.digests: dict[int, bytes] = {}
        self._directory = directory
        self._entries = entries
        self._overwrite = overwrite

    def compare(self) -> Steps:
        """Fill `digests`, and raise if something that may not be replaced is in the way. Nothing is written."""

        def enter(parent: int, index: int) -> int | None:
            old = self._existing(parent, index)
            if old and stat.S_ISDIR(old.st_mode):
                return os.open(self._entries[index].name, _FOLDER, dir_fd=parent)
            if old:
                self.check_replaceable(index)
            return None

        def visit(parent: int, index: int) -> Steps:
            entry, old = self._entries[index], self._existing(parent, index)
            if old and entry.kind is Kind.FILE and _may_be(entry, old):
                digest = hashlib.sha256()
                with contextlib.suppress(PermissionError), _opened(entry.name, _FILE, parent) as descriptor:
                    yield from self._contents(descriptor, index).hash_into(digest)
                self.digests[index] = digest.digest()
            elif old and not _is_link(entry, old, parent):
                self.check_replaceable(index)

        return self._walk("read", enter, visit)

    def check_replaceable(self, index: int) -> None:
        if not self._overwrite:
            raise in_the_way(path_of(self._entries, index))

    def unpack(self, payload: Contents, packing: Packing, needed: Collection[int], staging: Path) -> Steps:
        """Whoever calls this holds the lock on `payload`, and so on `staging`."""
        singly = len(needed) <= _SYNCED_SINGLY
        escaping: list[int] = []

        def stage(parent: int, index: int) -> Steps:
            if index in needed:
                entry, flags = self._entries[index], os.O_RDWR | os.O_CREAT | os.O_EXCL
                with _opened(b"%d" % index, flags, staged) as descriptor:
                    yield from _copy(
                        payload, packing.extent(index)[0], self._contents(descriptor, index), entry
                    )
                    old, old_path = (
                        self._existing(parent, index),
                        b"/proc/self/fd/%d/%s" % (parent, entry.name),
                    )
                    set_metadata(
                        descriptor, mode_in_place_of(descriptor, entry.mode, old, old_path), entry.mtime_ns
                    )
                    if singly:
                        os.fsync(descriptor)

        def place(parent: int, index: int) -> Steps:
            entry = self._entries[index]
            if index in needed:
                yield from self._name_file(staged, parent, index)
            elif entry.kind is Kind.FILE:
                with _opened(entry.name, _FILE, parent) as descriptor:
                    update_metadata(descriptor, entry.mode, entry.mtime_ns)
            elif not self._make_link(staged, parent, index):
                escaping.append(index)

        def leave(descriptor: int, index: int) -> None:
            update_metadata(descriptor, self._entries[index].mode, self._entries[index].mtime_ns)
            if singly and len(self._entries) <= _SYNCED_SINGLY:
                os.fsync(descriptor)

        with explained(f"write in {self._directory.name}"):
            shutil.rmtree(staging, ignore_errors=True)  # what a crash left
            staging.mkdir(0o700)
            with _opened(os.fsencode(staging), _FOLDER, None) as staged:
                yield from self._walk("write", self._make_folder, stage)
                if not singly:
                    _sync_file_system(staged)
                yield from self._walk("write", self._make_folder, place, leave)
                if len(self._entries) > _SYNCED_SINGLY:
                    _sync_file_system(staged)
            staging.rmdir()
            with (
                _opened(os.fsencode(self._directory), os.O_RDONLY, None) as top,
                contextlib.suppress(OSError),
            ):
                os.fsync(top)
        if escaping:
            name = printable(path_of(self._entries, escaping[0]))
            raise FileError(
                f"left out the link {name}, which would lead outside its directory through one there"
            )

    def _walk(
        self,
        action: str,
        enter: Callable[[int, int], int | None],
        visit: Callable[[int, int], Steps],
        leave: Callable[[int, int], None] = lambda *_: None,
    ) -> Steps:
        """Each function takes a folder's descriptor and an entry's index. `enter` gives None to skip a folder."""
        stack: list[tuple[int, int]] = []
        index = 0

        def rise_to(depth: int) -> None:
            while len(stack) > depth + 1:
                leave(*stack[-1])
                os.close(stack.pop()[0])

        try:
            stack.append((os.open(self._directory, os.O_RDONLY | os.O_DIRECTORY), -1))
            for index, entry in enumerate(self._entries):
                if entry.depth >= len(stack):
                    continue
                rise_to(entry.depth)
                if entry.kind is not Kind.FOLDER:
                    yield from visit(stack[-1][0], index)
                elif (descriptor := enter(stack[-1][0], index)) is not None:
                    stack.append((descriptor, index))
                yield
            rise_to(0)
        except OSError:
            with explained(f"{action} {path_of(self._entries, index)}"):
                raise
        finally:
            for descriptor, _ in stack:
                os.close(descriptor)

    def _contents(self, descriptor: int, index: int) -> FileContents:
        entry = self._entries[index]
        return FileContents(descriptor, entry.size_bytes, os.fsdecode(entry.name))

    def _existing(self, parent: int, index: int) -> os.stat_result | None:
        entry = self._entries[index]
        try:
            status = os.lstat(entry.name, dir_fd=parent)
        except FileNotFoundError:
            return None
        if stat.S_ISDIR(status.st_mode) and entry.kind is not Kind.FOLDER:
            raise folder_in_the_way(path_of(self._entries, index))
        return status

    def _make_folder(self, parent: int, index: int) -> int:
        entry, old = self._entries[index], self._existing(parent, index)
        if old and not stat.S_ISDIR(old.st_mode):
            self.check_replaceable(index)
            os.unlink(entry.name, dir_fd=parent)
            old = None
        if old is None:
            with contextlib.suppress(FileExistsError):  # another transfer has it too
                os.mkdir(entry.name, entry.mode | stat.S_IRWXU, dir_fd=parent)
        descriptor = os.open(entry.name, _FOLDER, dir_fd=parent)
        # It has its final mode from the start, since a run after a crash could not widen it. We must write in it.
        now = stat.S_IMODE(os.fstat(descriptor).st_mode)
        if (mode := (now if old else entry.mode | now & stat.S_ISGID) | stat.S_IRWXU) != now:
            set_metadata(descriptor, mode, None)
        return descriptor

    def _name_file(self, staged: int, parent: int, index: int) -> Steps:
        source, name = b"%d" % index, self._entries[index].name
        if not self._overwrite:
            try:  # unlike rename, link fails if the name has been taken meanwhile
                os.link(source, name, src_dir_fd=staged, dst_dir_fd=parent)
            except OSError:  # or FAT, and some network file systems, have no links
                if old := self._existing(parent, index):
                    yield from self._check_same(staged, parent, index, old)
            else:
                os.unlink(source, dir_fd=staged)
                return
        os.rename(source, name, src_dir_fd=staged, dst_dir_fd=parent)

    def _check_same(self, staged: int, parent: int, index: int, old: os.stat_result) -> Steps:
        """Another sender of the same folder may have been quicker."""
        entry, ours, theirs = self._entries[index], hashlib.sha256(), hashlib.sha256(b"different")
        if _may_be(entry, old):
            theirs = hashlib.sha256()
            for name, folder, digest in ((b"%d" % index, staged, ours), (entry.name, parent, theirs)):
                with _opened(name, _FILE, folder) as descriptor:
                    yield from self._contents(descriptor, index).hash_into(digest)
        if ours.digest() != theirs.digest():
            raise in_the_way(path_of(self._entries, index))

    def _make_link(self, staged: int, parent: int, index: int) -> bool:
        """False if a link that was there before would take this one outside."""
        entry, old = self._entries[index], self._existing(parent, index)
        if old and _is_link(entry, old, parent):
            return True
        leads_to = os.path.realpath(b"/proc/self/fd/%d/%s" % (parent, entry.target))
        if not Path(os.fsdecode(leads_to)).is_relative_to(self._directory.resolve()):
            return False
        if old:
            self.check_replaceable(index)
        os.symlink(entry.target, b"link", dir_fd=staged)
        with contextlib.suppress(OSError, OverflowError):
            os.utime(b"link", ns=(entry.mtime_ns, entry.mtime_ns), dir_fd=staged, follow_symlinks=False)
        os.rename(b"link", entry.name, src_dir_fd=staged, dst_dir_fd=parent)
        return True


def _may_be(entry: Entry, old: os.stat_result) -> bool:
    return stat.S_ISREG(old.st_mode) and old.st_size == entry.size_bytes


def _is_link(entry: Entry, old: os.stat_result, parent: int) -> bool:
    return stat.S_ISLNK(old.st_mode) and os.readlink(entry.name, dir_fd=parent) == entry.target


@contextlib.contextmanager
def _opened(name: bytes, flags: int, folder: int | None) -> Iterator[int]:
    descriptor = os.open(name, flags, 0o600, dir_fd=folder)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _copy(payload: Contents, start: int, file: FileContents, entry: Entry) -> Steps:
    sparse = entry.data_bytes < entry.size_bytes
    for offset in range(0, entry.size_bytes, BLOCK_BYTES):
        data = payload.read_blocking(start + offset, min(BLOCK_BYTES, entry.size_bytes - offset))
        file.write_blocking(offset, data, sparse=sparse)
        yield
    if sparse:
        file.set_length(entry.size_bytes)


def _sync_file_system(descriptor: int) -> None:
    syncfs = getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)
    if syncfs is None:
        os.sync()
    elif syncfs(descriptor):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

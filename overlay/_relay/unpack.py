"""Putting a received folder in place: finding what is there already, and writing the rest. Every call here blocks.

`Unpacker.compare` runs before the transfer, so that the source sends only what differs. `Unpacker.unpack` runs after
it, and walks the listing twice: once to stage each new file beside its place, and once to give each its name.

Invariants:
- Every name is used relative to a descriptor of its folder, which was opened without following links. So nothing
  outside the directory is read or written, whatever links are there or appear meanwhile.
- Nothing is replaced until every file is staged and synced, and every name that must give way is known to be able to.
"""

import contextlib
import errno
import hashlib
import os
import stat
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from _tightlink.errors import FileError
from _tightlink.text import printable
from overlay._partial import explained
from overlay._relay.blocking import Steps
from overlay._relay.contents import BLOCK_BYTES, Contents, FileContents
from overlay._relay.listing import Entry, Kind, path_of
from overlay._relay.metadata import mode_in_place_of, set_metadata, update_metadata
from overlay._relay.staging import FOLDER, Staging, opened
from overlay._relay.walk import Packing

#: Up to this many files are synced one by one. More are synced with their whole file system, which is quicker
#: unless other programs have much unwritten.
_SYNCED_SINGLY = 32
_FILE = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK  # opening a FIFO would wait for ever
#: Stands for the receiver's directory, where an entry's index is expected.
_TOP = -1


def in_the_way(name: str) -> FileError:
    return FileError(f"already has a different {printable(name)}; send with --overwrite to replace it")


def folder_in_the_way(name: str) -> FileError:
    return FileError(f"has a directory named {printable(name)}")


class Unpacker:
    def __init__(self, staging: Path, entries: Sequence[Entry], *, overwrite: bool) -> None:
        """`staging` is a path in the receiver's directory, whose name the staging folders get."""
        #: The digest of each file that is there with the right size.
        self.digests: dict[int, bytes] = {}
        self._directory = staging.parent
        self._entries = entries
        self._overwrite = overwrite
        name, taken = os.fsencode(staging.name), {entry.name for entry in entries}
        while name in taken:  # the sender was once a receiver, and crashed
            name += b"_"
        self._staging = Staging(name)
        #: The device of each folder that is there, and the bytes that are free on each device.
        self._devices: dict[int, int] = {}
        self._free_bytes: dict[int, float] = {}
        #: The links and folders that wait in a staging folder, and the links that may not be made.
        self._staged: set[int] = set()
        self._escaping: list[int] = []
        #: The names of the folders that a walk is in.
        self._within: list[bytes] = []

    def compare(self) -> Steps:
        """Fill `digests`, and raise if something that may not be replaced is in the way. Nothing is written."""

        def enter(parent: int, index: int) -> int | None:
            old = self._existing(parent, index)
            if old and stat.S_ISDIR(old.st_mode):
                return os.open(self._entries[index].name, FOLDER, dir_fd=parent)
            if old:
                self.check_replaceable(index)
            return None

        def visit(parent: int, index: int) -> Steps:
            entry, old = self._entries[index], self._existing(parent, index)
            if old and entry.kind is Kind.FILE and _may_be(entry, old):
                digest = hashlib.sha256()
                with contextlib.suppress(PermissionError), opened(entry.name, _FILE, parent) as descriptor:
                    yield from self._contents(descriptor, index).hash_into(digest)
                self.digests[index] = digest.digest()
            elif old and not _is_link(entry, old, parent):
                self.check_replaceable(index)

        def leave(folder: int, index: int) -> None:
            self._devices[index] = device = os.fstat(folder).st_dev
            if device not in self._free_bytes:
                disk = os.fstatvfs(folder)  # some network file systems say that they have no blocks
                self._free_bytes[device] = disk.f_bavail * disk.f_frsize if disk.f_blocks else float("inf")

        return self._walk("read", enter, visit, leave)

    def check_replaceable(self, index: int) -> None:
        if not self._overwrite:
            raise in_the_way(path_of(self._entries, index))

    def check_room(self, needed: Collection[int]) -> int:
        """Raise unless the files that go to other file systems fit there. Returns what the directory's own needs."""
        sizes_bytes, devices = Counter[int](), [self._devices[_TOP]]
        for index, entry in enumerate(self._entries):
            devices[entry.depth + 1 :] = [device := self._devices.get(index, devices[entry.depth])]
            sizes_bytes[device] += entry.data_bytes * (index in needed)
            if device != devices[0] and sizes_bytes[device] > self._free_bytes[device]:
                raise FileError(f"cannot write {printable(path_of(self._entries, index))}: the disk is full")
        return sizes_bytes[devices[0]]

    def unpack(self, payload: Contents, packing: Packing, needed: Collection[int]) -> Steps:
        """Whoever calls this holds the lock on `payload`, and calls `clear_up` unless it runs to its end."""
        with contextlib.closing(self._staging), explained(f"write in {self._directory.name}"):
            yield from self.clear_up()
            yield from self._stage(payload, packing, needed)
            if len(needed) > _SYNCED_SINGLY:
                self._staging.sync_file_systems()
            yield from self._place(needed)
            if len(self._entries) > _SYNCED_SINGLY:
                self._staging.sync_file_systems()
        if self._escaping:
            name = printable(path_of(self._entries, self._escaping[0]))
            raise FileError(
                f"left out the link {name}, which would lead outside its directory through one there"
            )

    def clear_up(self) -> Steps:
        """Remove the staging folders that a failure or a crash has left."""

        def enter(parent: int, index: int) -> int | None:
            with contextlib.suppress(OSError):
                return os.open(self._entries[index].name, FOLDER, dir_fd=parent)
            return None

        def visit(*_: int) -> Steps:
            yield from ()

        return self._walk("write", enter, visit, lambda folder, _: self._staging.remove(folder))

    def _stage(self, payload: Contents, packing: Packing, needed: Collection[int]) -> Steps:
        def visit(parent: int, index: int) -> Steps:
            entry = self._entries[index]
            if entry.kind is Kind.LINK:
                self._stage_link(parent, index)
            elif index in needed:
                old = self._existing(parent, index)
                if old and self._overwrite:
                    self._staging.check_removable(parent, entry.name)
                elif old:
                    self._check_may_be(index, old)
                with (
                    self._staging.inside(parent) as staged,
                    opened(b"%d" % index, os.O_RDWR | os.O_CREAT | os.O_EXCL, staged) as file,
                ):
                    yield from _copy(payload, packing.extent(index)[0], self._contents(file, index), entry)
                    mode = mode_in_place_of(file, entry.mode, old, entry.name, parent)
                    set_metadata(file, mode, entry.mtime_ns)
                    if len(needed) <= _SYNCED_SINGLY:
                        os.fsync(file)

        return self._walk("write", self._make_folder, visit)

    def _place(self, needed: Collection[int]) -> Steps:
        def enter(parent: int, index: int) -> int:
            name = self._entries[index].name
            if index in self._staged:
                with self._staging.inside(parent) as staged:
                    os.unlink(name, dir_fd=parent)
                    os.rename(b"%d" % index, name, src_dir_fd=staged, dst_dir_fd=parent)
            return os.open(name, FOLDER, dir_fd=parent)

        def visit(parent: int, index: int) -> Steps:
            entry = self._entries[index]
            if index in needed:
                with self._staging.inside(parent) as staged:
                    yield from self._name_file(staged, parent, index)
            elif index in self._staged:
                self._name_link(parent, index)
            elif entry.kind is Kind.FILE:
                with opened(entry.name, _FILE, parent) as descriptor:
                    update_metadata(descriptor, entry.mode, entry.mtime_ns)

        def leave(folder: int, index: int) -> None:
            self._staging.remove(folder)
            if index != _TOP:
                update_metadata(folder, self._entries[index].mode, self._entries[index].mtime_ns)
            if len(self._entries) <= _SYNCED_SINGLY:
                _sync_folder(folder)

        return self._walk("write", enter, visit, leave)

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
            stack.append((os.open(self._directory, os.O_RDONLY | os.O_DIRECTORY), _TOP))
            for index, entry in enumerate(self._entries):
                if entry.depth >= len(stack):
                    continue
                rise_to(entry.depth)
                del self._within[entry.depth :]
                if entry.kind is not Kind.FOLDER:
                    yield from visit(stack[-1][0], index)
                elif (descriptor := enter(stack[-1][0], index)) is not None:
                    stack.append((descriptor, index))
                    self._within.append(entry.name)
                yield
            rise_to(_TOP)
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
        """One that takes the place of a file or a link is made in the staging folder."""
        entry, old = self._entries[index], self._existing(parent, index)
        if old is None or stat.S_ISDIR(old.st_mode):
            return self._open_folder(parent, entry.name, entry, is_new=old is None)
        self.check_replaceable(index)
        self._staging.check_removable(parent, entry.name)
        self._staged.add(index)
        with self._staging.inside(parent) as staged:
            return self._open_folder(staged, b"%d" % index, entry, is_new=True)

    def _open_folder(self, parent: int, name: bytes, entry: Entry, *, is_new: bool) -> int:
        if is_new:
            with contextlib.suppress(FileExistsError):  # another transfer has it too
                os.mkdir(name, entry.mode | stat.S_IRWXU, dir_fd=parent)
            self._staging.note_written(parent)
        descriptor = os.open(name, FOLDER, dir_fd=parent)
        # It has its final mode from the start, since a run after a crash could not widen it. We must write in it.
        now = stat.S_IMODE(os.fstat(descriptor).st_mode)
        if (mode := (entry.mode | now & stat.S_ISGID if is_new else now) | stat.S_IRWXU) != now:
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

    def _check_may_be(self, index: int, old: os.stat_result) -> None:
        if not _may_be(self._entries[index], old):
            raise in_the_way(path_of(self._entries, index))

    def _check_same(self, staged: int, parent: int, index: int, old: os.stat_result) -> Steps:
        """Another sender of the same folder may have been quicker."""
        self._check_may_be(index, old)
        ours, theirs = hashlib.sha256(), hashlib.sha256()
        for name, folder, digest in (
            (b"%d" % index, staged, ours),
            (self._entries[index].name, parent, theirs),
        ):
            with opened(name, _FILE, folder) as descriptor:
                yield from self._contents(descriptor, index).hash_into(digest)
        if ours.digest() != theirs.digest():
            raise in_the_way(path_of(self._entries, index))

    def _stage_link(self, parent: int, index: int) -> None:
        entry, old = self._entries[index], self._existing(parent, index)
        if old and _is_link(entry, old, parent):
            return
        if old:
            self.check_replaceable(index)
            self._staging.check_removable(parent, entry.name)
        with self._staging.inside(parent) as staged:
            os.symlink(entry.target, name := b"%d" % index, dir_fd=staged)
            with contextlib.suppress(OSError, OverflowError):
                os.utime(name, ns=(entry.mtime_ns, entry.mtime_ns), dir_fd=staged, follow_symlinks=False)
        self._staged.add(index)

    def _name_link(self, parent: int, index: int) -> None:
        """Unless a link that was there before would take this one outside."""
        entry, top = self._entries[index], self._directory.resolve()
        leads_to = os.path.realpath(os.path.join(os.fsencode(top), *self._within, entry.target))
        if not Path(os.fsdecode(leads_to)).is_relative_to(top):
            return self._escaping.append(index)
        with self._staging.inside(parent) as staged:
            os.rename(b"%d" % index, entry.name, src_dir_fd=staged, dst_dir_fd=parent)


def _may_be(entry: Entry, old: os.stat_result) -> bool:
    return stat.S_ISREG(old.st_mode) and old.st_size == entry.size_bytes


def _is_link(entry: Entry, old: os.stat_result, parent: int) -> bool:
    return stat.S_ISLNK(old.st_mode) and os.readlink(entry.name, dir_fd=parent) == entry.target


def _copy(payload: Contents, start: int, file: FileContents, entry: Entry) -> Steps:
    sparse = entry.data_bytes < entry.size_bytes
    for offset in range(0, entry.size_bytes, BLOCK_BYTES):
        data = payload.read_blocking(start + offset, min(BLOCK_BYTES, entry.size_bytes - offset))
        file.write_blocking(offset, data, sparse=sparse)
        yield
    if sparse:
        file.set_length(entry.size_bytes)


def _sync_folder(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # not every file system can
            raise

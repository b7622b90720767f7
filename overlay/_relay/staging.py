"""Where a folder's new files wait until all of them are whole. Every call here blocks.

A file can be renamed only within one mount, and it takes its group, access list, label and quota from the folder in
which it is created. So each folder that gets a file has a hidden staging folder of its own, which only we can read
and which passes all of that on.

Invariant: whoever stages holds the lock on the transfer's partial file, from which the staging folders have their
name. So one that is there already was left by a crash.
"""

import contextlib
import ctypes
import errno
import os
import shutil
from collections.abc import Iterator

FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW


@contextlib.contextmanager
def opened(name: bytes, flags: int, folder: int | None) -> Iterator[int]:
    descriptor = os.open(name, flags, 0o600, dir_fd=folder)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


class Staging:
    """Each method takes the descriptor of the folder in which the files will live."""

    def __init__(self, name: bytes) -> None:
        self._name = name
        #: A descriptor on each file system that has been written to, by its device.
        self._file_systems: dict[int, int] = {}

    @contextlib.contextmanager
    def inside(self, folder: int) -> Iterator[int]:
        try:
            descriptor = os.open(self._name, FOLDER, dir_fd=folder)
        except FileNotFoundError:
            os.mkdir(self._name, 0o700, dir_fd=folder)
            descriptor = os.open(self._name, FOLDER, dir_fd=folder)
            self.note_written(folder)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def note_written(self, folder: int) -> None:
        if (device := os.fstat(folder).st_dev) not in self._file_systems:
            self._file_systems[device] = os.open(".", FOLDER, dir_fd=folder)

    def remove(self, folder: int) -> None:
        shutil.rmtree(self._name, ignore_errors=True, dir_fd=folder)

    def check_removable(self, folder: int, name: bytes) -> None:
        """Raise what replacing this file or link would raise, and leave it as it is."""
        # Linux looks at permissions, the sticky bit and `chattr` flags before it finds that this is no folder.
        with contextlib.suppress(NotADirectoryError, FileNotFoundError):
            os.rmdir(name, dir_fd=folder)
        with self.inside(folder) as staged:
            try:
                os.link(name, b"old", src_dir_fd=folder, dst_dir_fd=staged, follow_symlinks=False)
            except OSError as error:
                if error.errno == errno.EXDEV:
                    raise OSError(errno.EBUSY, "it is a mount point, which cannot be replaced") from None
            else:
                os.unlink(b"old", dir_fd=staged)

    def sync_file_systems(self) -> None:
        syncfs = getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)
        if syncfs is None:
            return os.sync()
        for descriptor in self._file_systems.values():
            if syncfs(descriptor):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def close(self) -> None:
        while self._file_systems:
            os.close(self._file_systems.popitem()[1])

"""What Unix has and Windows lacks, each with a fallback. Importing, the simulator and `get` need nothing else."""

import os
import socket
import sys
import threading
from collections.abc import Callable

try:
    import fcntl
except ImportError:
    fcntl = None  # type: ignore[assignment]

#: Flags for `os.open`, each 0 where it does not exist. Without this one, Windows would translate line ends.
BINARY: int = getattr(os, "O_BINARY", 0)
#: Refuses to open a symbolic link.
NO_FOLLOW: int = getattr(os, "O_NOFOLLOW", 0)
#: Keeps the opening of a named pipe from waiting for its other end.
NO_WAIT: int = getattr(os, "O_NONBLOCK", 0)
#: Whether a file may be renamed or removed while it is open.
OPEN_FILES_MOVE = sys.platform != "win32"

#: The unit of `st_blocks`, whatever the file system's own.
_BLOCK_BYTES = 512
_seeking = threading.Lock()


def read_at(descriptor: int, size: int, offset: int) -> bytes:
    if hasattr(os, "pread"):
        return os.pread(descriptor, size, offset)
    with _seeking:
        os.lseek(descriptor, offset, os.SEEK_SET)
        return os.read(descriptor, size)


def write_at(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    """Write all of `data`, however many calls that takes."""
    rest = memoryview(data)
    while rest:
        if hasattr(os, "pwrite"):
            written = os.pwrite(descriptor, rest, offset)
        else:
            with _seeking:
                os.lseek(descriptor, offset, os.SEEK_SET)
                written = os.write(descriptor, rest)
        rest, offset = rest[written:], offset + written


def receive_now(descriptor: int, buffer: memoryview) -> int:
    """Read from a non-blocking socket without yielding to other tasks, which trio has no call for."""
    if hasattr(os, "readv"):
        return os.readv(descriptor, [buffer])
    borrowed = socket.socket(fileno=descriptor)
    try:
        borrowed.setblocking(False)
        return borrowed.recv_into(buffer)
    finally:
        borrowed.detach()


def try_lock(descriptor: int) -> bool:
    """False if somebody else holds the file. Where there are no locks, as on some network file systems, true."""
    try:
        if fcntl:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        pass
    return True


def data_bytes(status: os.stat_result) -> int:
    """A file's size without its holes."""
    return min(status.st_size, _BLOCK_BYTES * getattr(status, "st_blocks", status.st_size))


def after_fork(function: Callable[[], None]) -> None:
    """Have it called in each forked child."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)

"""Permissions and times of what is received."""

import contextlib
import os
import stat

_USUAL_UMASK = 0o022
_OWNER_ONLY = 0o700


def default_mode() -> int:
    """For a file whose sender gave none. `os.umask` cannot be read without being changed for every thread."""
    umask = _USUAL_UMASK
    with contextlib.suppress(OSError, StopIteration), open("/proc/self/status", "rb") as status:
        umask = next(int(line.split()[1], 8) for line in status if line.startswith(b"Umask:"))
    return 0o666 & ~umask


def no_more_readable(mode: int, before: int) -> int:
    """`mode`, without anything that would let somebody read or change what they could not `before`."""
    if stat.S_ISDIR(before):
        return mode & (before | _OWNER_ONLY) | before & (stat.S_ISGID | stat.S_ISVTX)
    may_run = (before & (stat.S_IRGRP | stat.S_IROTH)) >> 2  # whoever may read it could run a copy
    return mode & (before | stat.S_IWUSR | stat.S_IXUSR | may_run)


def set_metadata(descriptor: int, mode: int, mtime_ns: int | None) -> None:
    with contextlib.suppress(OSError):  # FAT has no modes, and only its owner may change a file's
        os.fchmod(descriptor, mode)
    if mtime_ns is not None:
        with contextlib.suppress(OSError, OverflowError):
            os.utime(descriptor, ns=(mtime_ns, mtime_ns))


def update_metadata(descriptor: int, mode: int, mtime_ns: int | None) -> None:
    """Of a folder, or of a file that has the right contents already."""
    old = os.fstat(descriptor)
    mode = no_more_readable(mode, old.st_mode)
    shared = stat.S_ISREG(old.st_mode) and old.st_nlink > 1  # its other name may be outside the directory
    if not shared and (mode, mtime_ns) != (stat.S_IMODE(old.st_mode), old.st_mtime_ns):
        set_metadata(descriptor, mode, mtime_ns)


def mode_in_place_of(descriptor: int, mode: int, old: os.stat_result | None, old_path: bytes) -> int:
    """The mode for a new file that replaces `old`. It also gets the old one's group, if that is allowed."""
    if old is None or not stat.S_ISREG(old.st_mode):
        return mode
    mode = no_more_readable(mode, old.st_mode)
    # With another group, or without the old access list, the same bits would admit other people.
    with contextlib.suppress(OSError, AttributeError):
        os.getxattr(old_path, "system.posix_acl_access", follow_symlinks=False)
        return mode & _OWNER_ONLY
    try:
        if os.fstat(descriptor).st_gid != old.st_gid:
            os.fchown(descriptor, -1, old.st_gid)
    except OSError:
        both = mode >> 3 & mode & stat.S_IRWXO
        return mode & _OWNER_ONLY | both << 3 | both
    return mode

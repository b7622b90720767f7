"""Giving received files their permissions and times.

The sender's permission bits say nothing about who has accounts at the receiver. So a file that replaces another
keeps the old one's group and access list where it may, and is never more readable than the old one was.
"""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator
from pathlib import Path

#: The permission bits of a file's owner.
_OWNER_ONLY = 0o700
_ACCESS_LIST = "system.posix_acl_access"


def default_mode(scratch: Path) -> int:
    """What a new file gets there, by the umask or the folder's default access list. `scratch` is a free name."""
    scratch.unlink(missing_ok=True)
    scratch.touch(0o666, exist_ok=False)
    try:
        return stat.S_IMODE(scratch.stat().st_mode)
    finally:
        scratch.unlink()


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


def mode_in_place_of(
    descriptor: int, mode: int, old: os.stat_result | None, old_name: bytes, folder: int | None = None
) -> int:
    """The mode for a new file that replaces `old`. It also gets the old one's group and access list, if it may.

    With another group or another list, the same bits would admit other people.
    """
    if old is None or not stat.S_ISREG(old.st_mode):
        return mode
    mode = no_more_readable(mode, old.st_mode)
    try:
        access_list = _access_list(old_name, folder)
        same_group = _give_group(descriptor, old.st_gid)
        if access_list and not same_group:
            return mode & _OWNER_ONLY
        _give_access_list(descriptor, access_list)
    except OSError:
        return mode & _OWNER_ONLY
    both = mode >> 3 & mode & stat.S_IRWXO
    return mode if same_group else mode & _OWNER_ONLY | both << 3 | both


def _give_group(descriptor: int, group: int) -> bool:
    with contextlib.suppress(OSError):
        os.fchown(descriptor, -1, group)
    return os.fstat(descriptor).st_gid == group


def _access_list(name: bytes, folder: int | None) -> bytes | None:
    descriptor = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
    try:
        with _unless_there_is_no_list():
            return os.getxattr(descriptor, _ACCESS_LIST)
        return None
    finally:
        os.close(descriptor)


def _give_access_list(descriptor: int, access_list: bytes | None) -> None:
    if access_list:
        os.setxattr(descriptor, _ACCESS_LIST, access_list)
    else:
        with _unless_there_is_no_list():
            os.removexattr(descriptor, _ACCESS_LIST)


@contextlib.contextmanager
def _unless_there_is_no_list() -> Iterator[None]:
    try:
        yield
    except AttributeError:  # only Linux keeps them as extended attributes
        pass
    except OSError as error:
        if error.errno not in (errno.ENODATA, errno.ENOTSUP):
            raise

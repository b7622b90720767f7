"""Where a download is saved, and whether it is there already.

Invariant: a name that a server, a Metalink or a URL chose is only ever a plain file in the folder that the user
chose. Only a name that the user gave may lead elsewhere, by its folders or as a symbolic link.
"""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

import trio

from _tightlink.errors import FileError, UsageError
from _tightlink.files import StrPath
from _tightlink.text import printable
from overlay._download.errors import MirrorFault
from overlay._download.mirror import Mirror
from overlay._download.sources import Checksum, MirrorList, name_in_url, safe_name
from overlay._download.web.fields import suggested_name
from overlay._partial import explained, open_regular

#: This much is hashed between two chances to cancel, which takes some 30 ms.
_HASH_BYTES = 1 << 24


def chosen_name(output: StrPath | None) -> str | None:
    """None if `output` is only a folder."""
    is_folder = output is None or os.fspath(output).endswith(os.sep) or os.path.isdir(output)
    return None if output is None or is_folder else os.path.basename(output)


def target_of(output: StrPath | None, wanted: MirrorList) -> Path:
    path = os.curdir if output is None else os.fspath(output)
    if not path or "\0" in path:
        raise UsageError("the output needs a name")
    if chosen_name(path):
        return Path(path)
    if (name := safe_name(wanted.name or "") or name_in_url(wanted.urls[0])) is None:
        raise UsageError("the mirrors give no usable file name; name the output file")
    return Path(path, name)


def file_to_replace(target: Path, *, named_by_user: bool) -> Path:
    """A link stays a link, and the file behind it is replaced, as by a shell's `>`."""
    if not os.path.islink(target):
        return target
    if not named_by_user:
        raise FileError(f"{printable(target)} is a symbolic link; name it as the output to write through it")
    try:
        os.stat(target)  # the kernel refuses a link that a stranger planted in a shared folder, and a loop
    except FileNotFoundError:
        pass
    except OSError as error:
        raise FileError(f"cannot write {printable(target)}: {error.strerror}") from None
    return Path(os.path.realpath(target))


async def name_from_server(mirrors: Sequence[Mirror]) -> str | None:
    """What the first mirror to answer calls the file. Its answer stays open, as the start of the download."""
    for mirror in mirrors:
        while not (mirror.failure or mirror.in_doubt):
            try:
                await mirror.open()
            except MirrorFault as fault:
                mirror.note(fault)
                continue
            names = (suggested_name(step.header("content-disposition")) for step in reversed(mirror.trail))
            return next(filter(None, map(safe_name, names)), None)
    return None


async def passes_already(target: Path, checksum: Checksum | None) -> bool:
    """Whether a file is there that has this checksum."""
    if checksum is None or not os.path.isfile(target):  # noqa: ASYNC240
        return False
    digest = hashlib.new(checksum.algorithm, usedforsecurity=False)

    def hash_more() -> bool:
        digest.update(block := file.read(_HASH_BYTES))
        return len(block) == _HASH_BYTES

    with explained(f"read {target}"), os.fdopen(open_regular(target, os.O_RDONLY), "rb") as file:
        while await trio.to_thread.run_sync(hash_more):
            pass
    return digest.hexdigest() == checksum.hexdigest

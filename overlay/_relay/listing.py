"""The names that may be sent, and the listing that describes a folder. No I/O here.

A name that lies directly in the receiver's directory has at most 255 bytes, and no slash, backslash or control
character. It is not empty, "." or "..", and does not start with ".tightlink" in any case. If it is not UTF-8, it may
have a backslash, and an offer carries it as `raw_name`. The offer's `name` then has U+001A for each byte that is not
UTF-8, so that releases that lack `raw_name` refuse it.

A listing has no paths. It is a depth-first walk in which each entry has a depth and one plain name, and siblings
come in rising order. So no entry can name a place outside the top, lie beneath a file or a link, or come twice. On
the wire it is one zlib stream of entries. Each has these big-endian fields, then its name, and then a link's target:

    Bytes  Field
    1      Kind: 0 for a file, 1 for a folder, 2 for a symbolic link
    1      Depth, from 0 to 64
    2      Permission bits
    8      Time of modification in nanoseconds, signed
    8, 8   Size, and size without holes
    1, 2   Lengths of the name and of the target

A target is relative, has ".." only at its start, and has no more of them than the link's depth. A listing has at
most 250,000 entries, and 32 MiB before compression.
"""

import enum
import os
import re
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from _tightlink.text import printable
from overlay._partial import NAME_BYTES, RESERVED_PREFIX
from overlay._wire.frames import Message, ProtocolError

#: Files, folders and links in one transfer. Each costs a peer about 300 bytes of memory.
MAX_ENTRIES = 250_000
#: Folders within folders. A receiver holds one descriptor for each level.
MAX_DEPTH = 64
#: Before compression. It allows the most entries with names of 100 bytes.
MAX_LISTING_BYTES = 32 << 20
#: Setuid, setgid and the sticky bit are never sent or set.
PERMISSION_BITS = 0o777
#: Linux's PATH_MAX, less its NUL.
_TARGET_BYTES = 4095
#: The fixed fields of an entry, as the module's docstring gives them.
_HEAD = struct.Struct(">BBHqQQBH")
#: The largest size that an off_t holds.
_LARGEST_BYTES = 2**63 - 1
_NOT_UTF_8 = re.compile("[\udc80-\udcff]")  # what "surrogateescape" makes of such bytes


class Kind(enum.IntEnum):
    FILE = 0
    FOLDER = 1
    LINK = 2


class Entry(NamedTuple):
    kind: Kind
    #: 0 for what lies directly in the receiver's directory.
    depth: int
    name: bytes
    mode: int
    mtime_ns: int
    size_bytes: int = 0
    #: Less than the size if the file has holes.
    data_bytes: int = 0
    #: Where a link points.
    target: bytes = b""


def name_problem(raw: bytes) -> str | None:
    """Why this name cannot be directly inside a receiver's directory, if it cannot. Any encoding will do."""
    name = raw.decode(errors="surrogateescape")
    # In Shift JIS, Big5 and GBK, the byte of a backslash is also the second half of a letter.
    if name in ("", ".", "..") or "/" in name or ("\\" in name and not _NOT_UTF_8.search(name)):
        return "is not a plain file name"
    if any(c < " " or "\x7f" <= c <= "\x9f" for c in name):
        return "has control characters"
    if len(raw) > NAME_BYTES:
        return f"is longer than {NAME_BYTES} bytes"
    if name.casefold().startswith(RESERVED_PREFIX):
        return f"starts with {RESERVED_PREFIX}, which is kept for partial files"
    return None


def name_fields(name: str) -> dict[str, object]:
    """A file's name in an offer. Releases that know only UTF-8 get a control character, and so refuse it."""
    text = (raw := os.fsencode(name)).decode(errors="surrogateescape")
    return {"name": _NOT_UTF_8.sub("\x1a", text), "raw_name": raw if _NOT_UTF_8.search(text) else None}


def offered_name(offer: Message) -> str:
    return os.fsdecode(offer.blob("raw_name") if "raw_name" in offer else offer.text("name").encode())


def mtime_ns(status: os.stat_result) -> int:
    """A time outside the years 1677 to 2262, which is all that a message holds, becomes the nearest within."""
    return min(max(status.st_mtime_ns, -(2**63)), 2**63 - 1)


def link_stays_inside(target: bytes, depth: int) -> bool:
    """Whether a link at this depth points into the receiver's directory, whatever other such links it meets.

    ".." may only come first. After a name it would go up from wherever that name leads, which may be the top.
    """
    parts = [part for part in target.split(b"/") if part not in (b"", b".")]
    ups = parts.count(b"..")
    plain = 0 < len(target) <= _TARGET_BYTES and b"\0" not in target and not target.startswith(b"/")
    return plain and ups <= depth and b".." not in parts[ups:]


def path_of(entries: Sequence[Entry], index: int) -> str:
    """An entry's whole path. Finding it takes a search, so use it only for error messages."""
    names, depth = [], entries[index].depth
    while depth >= 0:
        if entries[index].depth == depth:
            names.append(entries[index].name)
            depth -= 1
        index -= 1
    return os.fsdecode(b"/".join(reversed(names)))


def encoded_bytes(entry: Entry) -> int:
    return _HEAD.size + len(entry.name) + len(entry.target)


def encode_listing(entries: Iterable[Entry]) -> bytes:
    raw = bytearray()
    for kind, depth, name, mode, time_ns, size_bytes, data_bytes, target in entries:
        raw += _HEAD.pack(kind, depth, mode, time_ns, size_bytes, data_bytes, len(name), len(target))
        raw += name + target
    return zlib.compress(raw, 1)


def parse_listing(data: bytes) -> Iterator[Entry]:
    """Raises `ProtocolError`, and nothing else, at the first thing that a receiver must not act on."""
    inflater = zlib.decompressobj()
    try:
        raw = inflater.decompress(data, MAX_LISTING_BYTES + 1)
    except zlib.error:
        raise _bad("is damaged") from None
    if len(raw) > MAX_LISTING_BYTES:
        raise _bad(f"is over {MAX_LISTING_BYTES:,} bytes")
    if not inflater.eof or inflater.unused_data:
        raise _bad("is damaged")
    return parse_entries(raw)


def parse_entries(raw: bytes) -> Iterator[Entry]:
    last_names = [b""]  # in each folder that is still open
    at = count = 0
    while at < len(raw):
        if (count := count + 1) > MAX_ENTRIES:
            raise _bad(f"has more than {MAX_ENTRIES:,} entries")
        entry, at = _read_entry(raw, at)
        if entry.depth >= len(last_names) or entry.name <= last_names[entry.depth]:
            raise _bad(f"has {_shown(entry)} twice, out of order, or in no folder")
        last_names[entry.depth :] = [entry.name, b""] if entry.kind is Kind.FOLDER else [entry.name]
        if problem := _entry_problem(entry):
            raise _bad(f"has {_shown(entry)}, which {problem}")
        yield entry


def _read_entry(raw: bytes, at: int) -> tuple[Entry, int]:
    try:
        kind, depth, mode, time_ns, size, data, name_bytes, target_bytes = _HEAD.unpack_from(raw, at)
        kind = Kind(kind)
    except (struct.error, ValueError):
        raise _bad("is damaged") from None
    start = at + _HEAD.size
    middle, end = start + name_bytes, start + name_bytes + target_bytes
    if end > len(raw):
        raise _bad("is damaged")
    return Entry(
        kind, depth, raw[start:middle], mode & PERMISSION_BITS, time_ns, size, data, raw[middle:end]
    ), end


def _entry_problem(entry: Entry) -> str | None:
    if entry.name in (b".", b"..") or b"/" in entry.name or b"\0" in entry.name:
        return "is not a plain file name"
    if entry.depth > MAX_DEPTH:
        return f"is more than {MAX_DEPTH} folders deep"
    if not entry.data_bytes <= entry.size_bytes <= (_LARGEST_BYTES if entry.kind is Kind.FILE else 0):
        return "has an impossible size"
    if not link_stays_inside(entry.target, entry.depth) if entry.kind is Kind.LINK else entry.target:
        return "is a link that may lead outside the directory"
    return None if entry.depth else name_problem(entry.name)


def _shown(entry: Entry) -> str:
    return printable(repr(entry.name.decode(errors="replace")))


def _bad(what: str) -> ProtocolError:
    return ProtocolError(f"was sent a listing that {what}")

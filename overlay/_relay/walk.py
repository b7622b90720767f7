"""Reading the folders and files that a sender was given: their listing, and their contents put end to end.

Nothing is copied, so a file is read again whenever one of its pieces is sent. If its size or time is no longer what
the listing says, the read fails, so that no receiver keeps a mixture. Special files, and links that could lead
outside the receiver's directory, are left out with a warning.
"""

import bisect
import contextlib
import hashlib
import itertools
import os
import stat
from array import array
from collections.abc import Iterator, Mapping, Sequence

from _tightlink.errors import FileError
from _tightlink.system import data_bytes
from _tightlink.text import printable
from overlay._partial import explained, open_regular
from overlay._relay import listing
from overlay._relay.blocking import Steps
from overlay._relay.contents import Contents, FileContents
from overlay._relay.listing import PERMISSION_BITS, Entry, Kind

#: Things left out are named up to this many, and then counted, so that the warnings fit a screen.
_NAMED = 10


def changed_error(name: str) -> FileError:
    return FileError(f"{printable(name)} changed while it was read; send it when it is finished")


class Walk:
    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self._paths: list[bytes] = []
        self._listing_bytes = 0
        self._left_out: list[str] = []
        self._digests: dict[int, bytes] = {}

    @property
    def warnings(self) -> list[str]:
        more = len(self._left_out) - _NAMED
        return self._left_out[:_NAMED] + [f"and {more:,} more were left out"] * (more > 0)

    def scan(self, tops: Mapping[bytes, bytes]) -> Steps:
        """`tops` has the path for each name. Those paths may be links; links beneath them are not followed."""
        stack = [(0, name, os.path.realpath(tops[name])) for name in sorted(tops, reverse=True)]
        while stack:
            depth, name, path = stack.pop()
            with explained(f"read {os.fsdecode(path)}"):
                entry = self._entry(depth, name, path)
                if entry and entry.kind is Kind.FOLDER:
                    with os.scandir(path) as found:
                        inside = [item.name for item in itertools.islice(found, listing.MAX_ENTRIES + 1)]
                    stack += [(depth + 1, n, path + b"/" + n) for n in sorted(inside, reverse=True)]
            if entry:
                self._add(entry, path, len(stack))
            yield

    def _entry(self, depth: int, name: bytes, path: bytes) -> Entry | None:
        status = os.lstat(path)
        common = (depth, name, status.st_mode & PERMISSION_BITS, listing.mtime_ns(status))
        if stat.S_ISREG(status.st_mode):
            return Entry(Kind.FILE, *common, status.st_size, data_bytes(status))
        if stat.S_ISDIR(status.st_mode):
            return Entry(Kind.FOLDER, *common)
        why = "it is not a file, a folder or a link"
        if stat.S_ISLNK(status.st_mode):
            if listing.link_stays_inside(target := os.readlink(path), depth):
                return Entry(Kind.LINK, *common, target=target)
            why = "it is a link that may lead outside the receiver's directory"
        self._left_out.append(f"{printable(os.fsdecode(path))} was left out: {why}")
        return None

    def _add(self, entry: Entry, path: bytes, waiting: int) -> None:
        self.entries.append(entry)
        self._paths.append(path)
        self._listing_bytes += listing.encoded_bytes(entry)
        if entry.depth > listing.MAX_DEPTH:
            limit = f"{printable(os.fsdecode(path))} is more than {listing.MAX_DEPTH} folders deep"
        elif len(self.entries) + waiting > listing.MAX_ENTRIES:
            limit = f"there are more than {listing.MAX_ENTRIES:,} files and folders"
        elif self._listing_bytes > listing.MAX_LISTING_BYTES:
            limit = f"the names take more than {listing.MAX_LISTING_BYTES:,} bytes"
        else:
            return
        raise FileError(f"too much for one transfer: {limit}; send it in parts, or as an archive")

    @contextlib.contextmanager
    def opened(self, index: int) -> Iterator[FileContents]:
        """Raises at the end if the file is no longer what the listing says."""
        entry, name = self.entries[index], os.fsdecode(self._paths[index])
        with explained(f"read {name}"):
            descriptor = open_regular(name, os.O_RDONLY | os.O_NOFOLLOW)
        try:
            yield FileContents(descriptor, entry.size_bytes, name)
            status = os.fstat(descriptor)
            if (status.st_size, listing.mtime_ns(status)) != (entry.size_bytes, entry.mtime_ns):
                raise changed_error(name)
        finally:
            os.close(descriptor)

    def compare(self, theirs: Mapping[int, bytes], same: list[int]) -> Steps:
        """Add to `same` the files that have these digests."""
        for index, their_digest in theirs.items():
            if index not in self._digests:
                digest = hashlib.sha256()
                with self.opened(index) as contents:
                    yield from contents.hash_into(digest)
                self._digests[index] = digest.digest()
            if self._digests[index] == their_digest:
                same.append(index)


class Packing:
    """Where each of some files of a listing lies, when they are put end to end."""

    def __init__(self, entries: Sequence[Entry], packed: Sequence[int]) -> None:
        self.indices = array("L", packed)
        sizes = (entries[index].size_bytes for index in packed)
        self.offsets = array("Q", itertools.accumulate(sizes, initial=0))
        self.size_bytes = self.offsets[-1]

    def extent(self, index: int) -> tuple[int, int]:
        place = bisect.bisect_left(self.indices, index)
        return self.offsets[place], self.offsets[place + 1]

    def pieces_of(self, files: Iterator[int], piece_bytes: int) -> Iterator[int]:
        """The pieces that hold some of these files, which are in rising order."""
        following = 0
        for start, end in map(self.extent, files):
            if start < end:
                yield from range(max(following, start // piece_bytes), following := -(-end // piece_bytes))


class PackedFiles(Contents):
    def __init__(self, walk: Walk, packing: Packing) -> None:
        self.size_bytes = packing.size_bytes
        self._walk = walk
        self._packing = packing

    def read_blocking(self, offset: int, size: int) -> bytes:
        parts, end, offsets = [], min(offset + size, self.size_bytes), self._packing.offsets
        while offset < end:
            place = bisect.bisect_right(offsets, offset) - 1  # the last to start there, so never an empty one
            with self._walk.opened(self._packing.indices[place]) as contents:
                parts.append(contents.read_blocking(offset - offsets[place], end - offset))
            offset += len(parts[-1])
        return b"".join(parts)

"""Checking that an answer to a range request is the range asked for, and of the same file as the last answer.

A server may send a shorter or a wider range, and then the useful part is kept. One that ignores, compresses or
mislabels ranges raises `NoRanges`, after which it is used only as the last resort, for the whole file.
"""

import re

from overlay._download.errors import Changed, MirrorFault, NoRanges, PassingFault
from overlay._download.mirror import Mirror
from overlay._download.web.client import Client
from overlay._download.web.connection import Response

#: An answer may start this much too early, since caches round a range down to their slice, commonly 1 MiB.
_MAX_EARLY_BYTES = 4 << 20
#: Those early bytes are thrown away through a buffer of this size, so that they need little memory.
_SKIP_BYTES = 1 << 16
_CONTENT_RANGE = re.compile(r"bytes[ =]\s*([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18})", re.IGNORECASE)
_ENCODINGS = ("gzip", "x-gzip", "deflate", "br", "zstd", "compress", "x-compress", "bzip2", "x-bzip2", "xz")
#: This many requests find a given one of four back ends 97 times in 100.
_BACK_END_TRIES = 12
#: This much is compared between back ends, from the file's end, where archives keep their checksums.
_BACK_END_BYTES = 16384


def encoding_of(response: Response) -> str:
    """Servers also put character sets and the like there, which mean nothing."""
    names = (name.strip() for name in response.header("content-encoding").lower().split(","))
    return ", ".join(name.removeprefix("x-") for name in names if name in _ENCODINGS)


def validator_of(response: Response) -> str:
    return f"{response.header('etag')} {response.header('last-modified')}".strip()


def range_of(response: Response) -> tuple[int, int, int] | None:
    """The start, the end and the file's size."""
    match = _CONTENT_RANGE.fullmatch(response.header("content-range"))
    return (int(match[1]), int(match[2]) + 1, int(match[3])) if match else None


class Part:
    """A checked answer. It reads from `start`, and may end before or after what was asked for."""

    def __init__(self, response: Response, start: int, *, ranged: bool = True) -> None:
        if response.status == 416:
            raise MirrorFault("its copy of the file changed size")
        if encoding_of(response):
            raise NoRanges("compresses ranges")
        if response.status == 200 and (ranged or response.length is None):
            raise NoRanges("ignores Range")
        named = range_of(response) if ranged else (0, response.length or 0, response.length or 0)
        if named is None:
            raise NoRanges("does not say which range it sends")
        self._position, self.end, self.size_bytes = named
        if not start - _MAX_EARLY_BYTES <= self._position <= start < self.end <= self.size_bytes:
            raise NoRanges("answers with a different range")
        if response.length not in (None, self.end - self._position):
            raise NoRanges("sends more or less than the range that it names")
        self.response, self._start = response, start

    async def read_into(self, buffer: memoryview) -> int:
        """At least one byte, or 0 at the end."""
        while self._position < self._start:
            await self._read_into(memoryview(bytearray(min(self._start - self._position, _SKIP_BYTES))))
        return await self._read_into(buffer)

    async def _read_into(self, buffer: memoryview) -> int:
        size = await self.response.read_into(buffer)
        self._position += size
        if self._position > self.end:
            raise NoRanges("sends more than the range that it names")
        if not size and self._position < self.end:
            if self.response.chunked:  # its end was marked, so this is all that it meant to send
                raise NoRanges("sends less than the range that it names")
            raise PassingFault("closed the connection early")
        return size

    async def read_overlap(self, size: int) -> bytes:
        """The first `size` bytes, which were asked for only to be compared."""
        buffer, filled = memoryview(bytearray(size)), 0
        if self._start + size >= self.end:
            raise NoRanges("answers with a different range")
        while filled < size:
            filled += await self.read_into(buffer[filled:])
        return bytes(buffer)

    async def read(self, size: int) -> bytes:
        buffer, filled = memoryview(bytearray(size + 1)), 0  # one more, to see the body's end
        while filled <= size and (count := await self.read_into(buffer[filled:])):
            filled += count
        return bytes(buffer[: min(filled, size)])


async def get_part(mirror: Mirror, client: Client, start: int, end: int, size_bytes: int) -> Part:
    """A range of the file that the mirror held when it first answered."""
    while True:
        part = Part(await mirror.get(client, (start, end)), start)
        if part.size_bytes != size_bytes:
            raise MirrorFault("its copy of the file changed size")
        validator = validator_of(part.response)
        if mirror.session.verifiable or validator in mirror.validators:
            return part
        async with mirror.validating:
            if mirror.changed or not await is_another_back_end(mirror, client, validator, size_bytes):
                raise Changed


async def is_another_back_end(mirror: Mirror, client: Client, validator: str, size_bytes: int) -> bool:
    """Whether `validator` belongs to the same file as the mirror's first. If so it joins `validators`.

    A site's back ends often make their own ETags. They show by taking turns, while a file that has changed
    does not change back. Since they also take turns half-way through an update, their bytes must agree too.
    """
    first, start = mirror.validators[0], max(0, size_bytes - _BACK_END_BYTES)
    tails: dict[str, tuple[int, bytes]] = {}
    for _ in range(_BACK_END_TRIES):
        if validator in mirror.validators or len(set(tails.values())) > 1:
            break
        client.close()  # a balancer keeps a connection on one back end
        part = Part(await mirror.get(client, (start, size_bytes)), start)
        tails[validator_of(part.response)] = (part.size_bytes, await part.read(size_bytes - start))
        if first in tails and len(set(tails.values())) == 1:
            mirror.validators += [seen for seen in tails if seen not in mirror.validators]
    client.close()
    return validator in mirror.validators

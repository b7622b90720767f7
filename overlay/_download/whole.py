"""Fetching the whole file in one answer from one mirror, which cannot be resumed.

This is the last resort when no mirror's ranges are of use, and the usual way for a small file of many. If the
answer has a `Content-Encoding`, a checksum or a size decides which form is the file. With neither it is unpacked,
with a warning, unless the server calls it an archive. An answer of no stated length may have been cut short unseen,
so that gives a warning too, unless the size or a checksum is known.
"""

import contextlib
import hashlib
import math
import tempfile
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterator
from typing import IO
from urllib.parse import urlsplit

import trio

from _tightlink.tasks import open_nursery
from overlay._download.encodings import can_unpack, is_stored_packed, unpack
from overlay._download.errors import MirrorFault, PassingFault, TooSlow
from overlay._download.mirror import HEAD_BYTES, Mirror, Sample
from overlay._download.ranges import encoding_of, range_of
from overlay._download.resuming import PartialDownload
from overlay._download.sampling import Sampler
from overlay._download.sources import shown
from overlay._download.transfer import Writer, read_size
from overlay._download.versions import difference
from overlay._download.web.connection import Response
from overlay._partial import explained
from overlay._rate_limit import RateLimit

#: An encoded answer is read back in blocks of this size, which make visits to a thread few and need little memory.
_BLOCK_BYTES = 1 << 20
#: A mirror that sends less than this, which a telephone modem would beat, makes way for the next.
_DRIP_BYTES_PER_S = 4000


class WholeTransfer:
    """`passes` checks what is in the partial file against the checksum, if there is one."""

    def __init__(
        self,
        partial: PartialDownload,
        version: Sample,
        sampler: Sampler,
        limit: RateLimit,
        passes: Callable[[], Awaitable[bool]],
    ) -> None:
        self._partial, self._version, self._sampler = partial, version, sampler
        self._limit, self._passes = limit, passes

    async def fetch(self, mirror: Mirror, *, impatient: bool = False) -> list[str]:
        """Replace the file with the mirror's answer, which must fit the version. Returns warnings.

        If it is `impatient`, because another mirror waits its turn, it raises TooSlow for one that only drips.
        """
        opened = mirror.opening and mirror.opening.response
        if opened and not is_whole(opened):
            mirror.drop_opening()
            opened = None
        async with unless_it_drips(mirror, impatient and self._limit.rate_bps == math.inf):
            with mirror.client(opening=True) as client:
                return await self.store(mirror, opened or await mirror.get(client, None))

    async def store(self, mirror: Mirror, response: Response) -> list[str]:
        """The same, for an answer that is at hand."""
        if not is_whole(response):
            raise MirrorFault(f"answers HTTP {response.status} when asked for the whole file")
        self._sampler.adopt_digest([mirror])
        if encoding := encoding_of(response):
            return await self._fetch_encoded(mirror, response, encoding)
        self._check_start(mirror, response, response.length, await response.peek(HEAD_BYTES))
        size = await self._write(mirror, response)
        if (named := range_of(response)) and size != named[2]:
            raise PassingFault(f"sent {size:,} bytes, not {named[2]:,}")  # the next request is for no range
        self._check_size(size, ended=True)
        if not await self._passes():
            raise MirrorFault("its copy fails the checksum")
        marked = response.chunked or response.length is not None or self._version.size_bytes is not None
        sure = marked or self._sampler.wanted.verifiable
        return [] if sure else [f"{shown(mirror.url)} gave no length, so the file may be cut short"]

    async def _write(self, mirror: Mirror, response: Response) -> int:
        await self._partial.start_afresh(None)
        if response.length and not response.finished:  # one that has arrived already may as well be tried
            self._partial.check_room(response.length)
        writer, size = Writer(self._partial, mirror.url), 0
        while count := await response.read_into(writer.space[: read_size(self._limit)]):
            await writer.add(size, count, [(size, size + count)])
            self._check_size(size := size + count, ended=False)
            await self._limit.take(count)
        await writer.flush()
        return size

    def _check_start(self, mirror: Mirror, response: Response, size: int | None, head: bytes) -> None:
        self._sampler.check_kind(mirror, response, head)
        if reason := difference(Sample(size, head, None), self._version):
            raise MirrorFault(mirror.changed or reason)

    def _check_size(self, size: int, *, ended: bool) -> None:
        wanted = self._version.size_bytes
        if wanted is not None and size > wanted:
            raise MirrorFault(f"sends more than the file's {wanted:,} bytes")
        if wanted is not None and size < wanted and ended:
            raise MirrorFault(f"sent {size:,} bytes, not {wanted:,}")

    async def _fetch_encoded(self, mirror: Mirror, response: Response, encoding: str) -> list[str]:
        """Only a checksum or a size can tell for sure which form is the file, so both are kept in reach."""
        start = await response.peek(HEAD_BYTES)
        packed = is_stored_packed(response, urlsplit(mirror.url).path, encoding, start)
        decidable = self._sampler.wanted.verifiable or self._version.size_bytes is not None
        if not (packed or decidable or can_unpack(encoding)):
            raise MirrorFault(f"sends the file as {encoding}, though asked not to")
        with (
            explained(f"write {self._partial.target}"),
            tempfile.TemporaryFile(dir=self._partial.target.parent) as spool,
        ):
            await self._spool(response, spool)
            faults = []
            for as_sent in (packed, not packed) if decidable else (packed,):
                spool.seek(0)
                blocks: Iterator[bytes] = iter(lambda: spool.read(_BLOCK_BYTES), b"")
                try:
                    await self._store(mirror, response, blocks if as_sent else unpack(blocks, encoding))
                except MirrorFault as fault:
                    faults.append(fault)
                    continue
                return (
                    [] if as_sent else [f"{shown(mirror.url)} sent the file as {encoding}; it was unpacked"]
                )
        raise faults[0]

    async def _spool(self, response: Response, spool: IO[bytes]) -> None:
        stated = response.digest  # of the bytes as sent (RFC 9530, section 3)
        digest = hashlib.new(stated[0], usedforsecurity=False) if stated else None
        while block := await response.read(read_size(self._limit)):
            await trio.to_thread.run_sync(spool.write, block)
            if digest:
                digest.update(block)
            await self._limit.take(len(block))
        if stated and digest and digest.hexdigest() != stated[1]:
            raise MirrorFault("its copy fails the checksum that it gives")

    async def _store(self, mirror: Mirror, response: Response, blocks: Iterator[bytes]) -> None:
        head, size = b"", 0
        async with contextlib.aclosing(_in_thread(blocks)) as source:
            async for block in source:
                if len(head := head + block) >= HEAD_BYTES:
                    break
            self._check_start(mirror, response, None, head)
            await self._partial.start_afresh(None)
            await self._partial.add(0, head, mirror.url)
            size = len(head)
            async for block in source:
                await self._partial.add(size, block, mirror.url)
                self._check_size(size := size + len(block), ended=False)
        self._check_size(size, ended=True)
        if not await self._passes():
            raise MirrorFault("its copy fails the checksum")


def is_whole(response: Response) -> bool:
    named = range_of(response)
    if named is None:
        return response.status == 200
    return response.status != 416 and named[:2] == (0, named[2]) and response.length in (None, named[2])


@contextlib.asynccontextmanager
async def unless_it_drips(mirror: Mirror, impatient: bool) -> AsyncIterator[None]:
    """If `impatient`, end the block with TooSlow when the mirror sends just enough not to time out."""
    if not impatient:
        yield
        return
    with trio.CancelScope() as scope:
        async with open_nursery() as nursery:
            nursery.start_soon(_watch_for_drip, mirror, scope)
            yield
            nursery.cancel_scope.cancel()
    if scope.cancelled_caught:
        raise TooSlow(f"sent next to nothing for {mirror.session.timeout_s:g} s")


async def _watch_for_drip(mirror: Mirror, scope: trio.CancelScope) -> None:
    """Only the time spent waiting for the network counts, so that a slow disk is not held against a mirror."""
    timeout_s = mirror.session.timeout_s
    while True:
        waited_s, received_bytes = mirror.waited_s, mirror.received_bytes
        await trio.sleep(timeout_s)
        waited_s = mirror.waited_s - waited_s
        if waited_s > timeout_s / 2 and mirror.received_bytes - received_bytes < _DRIP_BYTES_PER_S * waited_s:
            scope.cancel()


async def _in_thread(blocks: Iterator[bytes]) -> AsyncGenerator[bytes, None]:
    while (block := await trio.to_thread.run_sync(next, blocks, None)) is not None:
        yield block

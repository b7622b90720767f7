"""Moving bytes from mirrors into the partial file: in ranges from many, or whole from one."""

import contextlib
import zlib
from collections.abc import AsyncGenerator, Sequence

import trio

from _tightlink.tasks import open_nursery
from _tightlink.text import printable
from overlay._download.errors import MirrorFault, NoRanges, PassingFault
from overlay._download.mirror import Mirror, Sample, encoding_of, length_of
from overlay._download.resuming import PartialDownload
from overlay._download.schedule import Lease, Schedule
from overlay._download.steering import Steering
from overlay._download.versions import HEAD_BYTES, Sampler, difference
from overlay._download.workers import Workers

_BATCH_BYTES = 1 << 20  # a write goes through a thread, which costs about as much as 100 KB of reading
_BATCH_S = 0.5
_IDLE_S = 0.02
_GZIP = b"\x1f\x8b\x08"


class _Writer:
    """Gathers consecutive chunks into large writes."""

    def __init__(self, partial: PartialDownload, mirror: Mirror, offset: int) -> None:
        self._partial, self._url, self.offset = partial, mirror.url, offset
        self._chunks: list[bytes] = []
        self._size = 0
        self._since_s = trio.current_time()

    async def add(self, chunk: bytes) -> None:
        self._chunks.append(chunk)
        self._size += len(chunk)
        if self._size >= _BATCH_BYTES or trio.current_time() - self._since_s >= _BATCH_S:
            await self.flush()

    async def flush(self) -> None:
        chunks, size, offset = self._chunks, self._size, self.offset
        self._chunks, self._size, self._since_s = [], 0, trio.current_time()
        self.offset += size
        if size:
            with trio.CancelScope(shield=True):  # the schedule already counts these bytes as fetched
                await self._partial.add(offset, b"".join(chunks), self._url)


def serves(mirror: Mirror, version: Sample) -> bool:
    """Whether the mirror may yet send ranges of this version."""
    return not mirror.failure and mirror.ranges and mirror.sample in (None, version)


async def fill(
    partial: PartialDownload, version: Sample, mirrors: Sequence[Mirror], sampler: Sampler, steering: Steering
) -> bool:
    """Fetch every byte that the file lacks. False if the mirrors run out first."""
    assert version.size_bytes is not None
    size = version.size_bytes
    missing = partial.done.gaps(size)
    if not missing:
        return True
    had = partial.done.size
    schedule = Schedule(missing)

    async def fetch(mirror: Mirror, lease: Lease, writer: _Writer, scope: trio.CancelScope) -> None:
        asked_end = lease.end
        async with mirror.get_range(lease.start, asked_end) as part:
            mirror.check_unchanged(part, size)
            async for chunk in part.chunks:
                wanted = chunk[: lease.end - lease.position]
                lease.advance(len(wanted), trio.current_time())
                await writer.add(wanted)
                if lease.position == lease.end:
                    if lease.end < asked_end:
                        return
                    # Reading the body's end keeps the connection open, but a server may never send it.
                    scope.deadline = trio.current_time() + _BATCH_S

    async def work(mirror: Mirror) -> None:
        if await sampler.sample(mirror) != version or not mirror.ranges:
            return
        lease = schedule.claim(mirror.url, mirror.latency_s, trio.current_time())
        if lease is None:
            await trio.sleep(_IDLE_S)
            return
        writer = _Writer(partial, mirror, lease.start)
        try:
            with trio.CancelScope() as scope:
                lease.revoke = scope.cancel
                await fetch(mirror, lease, writer, scope)
        except NoRanges:  # a body that outruns its range was not that range
            await writer.flush()
            fetched_until, lease.position = lease.position, lease.start
            with trio.CancelScope(shield=True):
                await partial.forget([(lease.start, fetched_until)])
            raise
        finally:
            schedule.release(lease, trio.current_time())
            if schedule.finished:
                nursery.cancel_scope.cancel()
            await writer.flush()

    async with open_nursery() as nursery:
        workers = Workers(nursery, mirrors, lambda mirror: serves(mirror, version), work)
        await steering.run(workers, lambda: (partial.done.size - had) / (size - had))
        nursery.cancel_scope.cancel()
    return partial.done.size == size


async def fetch_whole(partial: PartialDownload, mirror: Mirror, version: Sample, sampler: Sampler) -> bool:
    """Replace the file with the mirror's whole answer, which must fit what is known of `version`.

    False if nothing but the connection's closing marked the end, so that the file may be cut short.
    """
    size = version.size_bytes
    async with mirror.get() as response:
        if response.status_code != 200:
            raise MirrorFault(f"answers HTTP {response.status_code} when asked for the whole file")
        encoding = encoding_of(response)
        if encoding not in ("", "gzip", "x-gzip"):
            raise MirrorFault(f"sends the file as {printable(encoding, 30)}, though asked not to")
        raw = mirror.body(response)
        body = _gunzip(raw, partial.target.name) if encoding else raw
        async with contextlib.aclosing(raw), contextlib.aclosing(body):
            head = b""
            async for chunk in body:
                head += chunk
                if len(head) >= HEAD_BYTES:
                    break
            sampler.refuse_web_page(mirror, response, head)
            if reason := difference(Sample(None if encoding else length_of(response), head, None), version):
                raise MirrorFault(reason)
            await partial.start_afresh(None)
            writer = _Writer(partial, mirror, 0)
            await writer.add(head)
            async for chunk in body:
                await writer.add(chunk)
                if size is not None and writer.offset > size:
                    raise MirrorFault(f"sends more than the file's {size:,} bytes")
            await writer.flush()
    if size not in (None, writer.offset):
        raise MirrorFault(f"sent {writer.offset:,} bytes, not {size:,}")
    framed = "Content-Length" in response.headers or "Transfer-Encoding" in response.headers
    return framed or bool(encoding) or size is not None


async def _gunzip(raw: AsyncGenerator[bytes, None], name: str) -> AsyncGenerator[bytes, None]:
    """Undo Content-Encoding, unless it only describes a file that is itself gzip, as Apache's may."""
    data = b""
    async for chunk in raw:
        data += chunk
        if len(data) >= 4096:
            break
    try:
        start = zlib.decompressobj(wbits=31).decompress(data, len(_GZIP))
        if name.lower().endswith((".gz", ".tgz")) and start != _GZIP:
            yield data
            async for chunk in raw:
                yield chunk
            return
        inflater = zlib.decompressobj(wbits=31)
        while data or (data := await anext(raw, b"")):
            if inflater.eof:  # gzip allows several members
                inflater = zlib.decompressobj(wbits=31)
            yield inflater.decompress(data, _BATCH_BYTES)
            data = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
        yield inflater.flush()
    except zlib.error:
        raise MirrorFault("sends damaged gzip") from None
    if not inflater.eof:
        raise PassingFault("closed the connection early")

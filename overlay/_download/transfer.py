"""Moving ranges from mirrors into the partial file.

Each connection has a task that takes a lease from the `Schedule`, requests that range, and reads the answer into a
`Writer`. The `Pilot` decides which mirrors have such tasks, and `Workers` how many.

Invariants:
- Bytes that the schedule has accepted are written, or given back to it, before their task ends.
- With no checksum, each request starts a little early, and nothing is accepted that breaks the rule in `joining`.
"""

import mmap
from collections.abc import Sequence

import trio

from _tightlink.tasks import open_nursery
from overlay._download.errors import NoRanges
from overlay._download.joining import OVERLAP_BYTES, Disagreement, Reader, Seams
from overlay._download.mirror import Mirror, Sample
from overlay._download.piloting import Pilot
from overlay._download.ranges import Part, get_part
from overlay._download.resuming import PartialDownload
from overlay._download.sampling import Sampler
from overlay._download.schedule import Lease, Pipeline, Schedule
from overlay._download.web.client import Client
from overlay._download.workers import Workers
from overlay._rate_limit import RateLimit
from overlay._spans import Spans

#: Writes are this large, since one may go through a thread, which costs about as much as 100 KB of reading.
_BATCH_BYTES = 1 << 20
#: A slow connection writes at least this often, so that its bytes show in the progress and in the next record.
_BATCH_S = 0.25
#: An idle connection asks for work this often, which is soon next to a round trip and still cheap.
_CLAIM_S = 0.02
#: Under a rate limit one read takes this much of the allowance, so that connections share it evenly.
_LIMITED_READ_S = 0.02
#: However low the limit is, a read takes most of a packet, or reading would cost more than it moves.
_LEAST_READ_BYTES = 1024
#: The wait for the end of a chunked body. Reading it keeps the connection, but a server may never send it.
_BODY_END_S = 0.5


def read_size(limit: RateLimit) -> int:
    return int(max(_LEAST_READ_BYTES, min(_BATCH_BYTES, limit.rate_bps / 8 * _LIMITED_READ_S)))


class Writer:
    """A buffer that a connection reads into, and that is written in large batches."""

    def __init__(self, partial: PartialDownload, url: str) -> None:
        self._partial, self._url = partial, url
        self._buffer = memoryview(mmap.mmap(-1, _BATCH_BYTES))  # a slow connection touches few of its pages
        self._used = 0
        #: What is to be written: the start and end in the file, and the place in the buffer.
        self._runs: list[tuple[int, int, int]] = []
        self._since_s = trio.current_time()

    @property
    def space(self) -> memoryview:
        return self._buffer[self._used :]

    async def add(self, offset: int, size: int, wanted: Sequence[tuple[int, int]]) -> None:
        """`size` bytes from `offset` in the file are now at the start of `space`. Keep the `wanted` ones."""
        for start, end in wanted:
            place = self._used + start - offset
            if (
                self._runs
                and self._runs[-1][1] == start
                and self._runs[-1][2] - self._runs[-1][0] == place - start
            ):
                start, _, place = self._runs.pop()
            self._runs.append((start, end, place))
        self._used += size
        if self._used > _BATCH_BYTES * 7 // 8 or trio.current_time() - self._since_s >= _BATCH_S:
            await self.flush()

    async def flush(self) -> None:
        runs, self._runs, self._used, self._since_s = self._runs, [], 0, trio.current_time()
        with trio.CancelScope(shield=True):
            for start, end, place in runs:
                await self._partial.add(start, self._buffer[place : place + end - start], self._url)


def serves(mirror: Mirror, version: Sample) -> bool:
    """Whether the mirror may yet send ranges of this version."""
    return not mirror.failure and mirror.ranges and mirror.sample in (None, version)


class Transfer:
    """Fetches what one version of the file lacks. `seams` has the ends of what the file holds already."""

    def __init__(
        self,
        partial: PartialDownload,
        version: Sample,
        sampler: Sampler,
        pilot: Pilot,
        limit: RateLimit,
        seams: Seams,
    ) -> None:
        assert version.size_bytes is not None
        self._partial, self._version, self._size = partial, version, version.size_bytes
        self._sampler, self._pilot, self._limit = sampler, pilot, limit
        self._seams = seams
        self._overlap_bytes = 0
        self._disputed: set[str] = set()
        self._schedule = Schedule(Spans())
        self._scope = trio.CancelScope()
        self._ends_ranges: set[Mirror] = set()  # seen to end a range of no stated length in the right place

    async def fill(self, mirrors: Sequence[Mirror]) -> bool:
        """False if the mirrors run out first."""
        while missing := self._partial.done.gaps(self._size):
            if not any(serves(mirror, self._version) for mirror in mirrors):
                return False
            self._schedule = Schedule(missing)
            self._overlap_bytes = 0 if self._sampler.wanted.verifiable else OVERLAP_BYTES
            try:
                await self._run(mirrors, missing)
            finally:
                if self._disputed:
                    with trio.CancelScope(shield=True):
                        await self._drop_disputed()
        return True

    async def _run(self, mirrors: Sequence[Mirror], missing: Spans) -> None:
        async def work(mirror: Mirror) -> None:
            try:
                await self._work(mirror)
            except Disagreement as fault:
                for each in mirrors:
                    if each.url in fault.urls:
                        each.note(fault)

        async with open_nursery() as nursery:
            self._scope = nursery.cancel_scope
            workers = Workers(
                nursery, mirrors, lambda m: serves(m, self._version), work, lambda: missing.size
            )
            await self._pilot.run(workers)
            nursery.cancel_scope.cancel()

    def _join(self, reader: Reader, data: memoryview) -> None:
        """Apply the rule to what the schedule is about to accept. All connections stop if it is broken."""
        try:
            if self._overlap_bytes:
                kept = self._schedule.missing.within(reader.position, reader.position + len(data))
                self._seams.join(reader, data, kept)
        except Disagreement as fault:
            self._disputed.update(fault.urls)
            self._scope.cancel()
            raise

    def _span(self, lease: Lease) -> tuple[int, int]:
        return max(0, lease.start - self._overlap_bytes), lease.asked_end

    async def _drop_disputed(self) -> None:
        """Forget all that came from mirrors whose bytes disagreed, except the start, on which all had agreed."""
        urls, self._disputed, start = self._disputed, set(), len(self._version.head)
        self._seams.withdraw(urls=urls)
        await self._partial.forget(
            span for url in urls for span in self._partial.supplied[url].within(start, self._size)
        )

    async def _work(self, mirror: Mirror) -> None:
        """One connection's work, until it meets a fault."""
        if await self._sampler.sample(mirror) != self._version or not mirror.ranges:
            return
        schedule, writer = self._schedule, Writer(self._partial, mirror.url)
        pipeline = Pipeline(mirror.latency_s)
        if self._partial.done.touches(len(self._version.head), self._size):
            mirror.drop_opening()
        opened = mirror.opening and mirror.opening.response
        try:
            with mirror.client(opening=True) as client:
                if opened:
                    part = Part(opened, 0, ranged=opened.status != 200)
                    schedule.add(pipeline, 0, part.end, trio.current_time())
                    await self._read(mirror, client, pipeline, part, writer)
                while schedule.missing and serves(mirror, self._version):
                    pipeline.latency_s, pipeline.few_requests = mirror.latency_s, mirror.limits_requests
                    pipeline.sends_ahead = mirror.pipelines and not mirror.limits_requests
                    if pipeline.leases or self._claim(pipeline, client):
                        lease = pipeline.leases[0]
                        part = await get_part(mirror, client, *self._span(lease), self._size)
                        await self._read(mirror, client, pipeline, part, writer)
                    else:
                        await writer.flush()
                        client.rest()
                        await trio.sleep(_CLAIM_S)
        finally:
            self._release_all(pipeline)
            await writer.flush()
        if not schedule.missing:
            self._scope.cancel()
            await trio.lowlevel.checkpoint()

    def _claim(self, pipeline: Pipeline, client: Client) -> bool:
        now = trio.current_time()
        may = client.response or self._schedule.is_worth_connecting(pipeline, now)
        return bool(may and self._schedule.claim(pipeline, now))

    async def _read(
        self, mirror: Mirror, client: Client, pipeline: Pipeline, part: Part, writer: Writer
    ) -> None:
        """Read the answer to the first lease for as long as it is of use, and ask for more in good time."""
        schedule, lease, accepted = self._schedule, pipeline.leases[0], Spans()
        # A body of no stated length may turn out to be the whole file under a range's label.
        doubtful = (
            part.response.length is None and self._span(lease)[0] > 0 and mirror not in self._ends_ranges
        )
        pipeline.sends_ahead &= client.can_send_ahead
        claim_at, most_bytes, end = 0.0, read_size(self._limit), min(part.end, lease.asked_end)
        reader = Reader(mirror.url, lease.start)
        try:
            reader.before = await part.read_overlap(lease.start - self._span(lease)[0])
            while lease.position < end and schedule.missing:
                now = trio.current_time()
                if not schedule.is_worth_reading(pipeline, now):
                    break
                if pipeline.sends_ahead and now >= claim_at and schedule.wants_more(pipeline, now):
                    claim_at = await self._ask_ahead(client, pipeline, now)
                offset = lease.position
                size = await part.read_into(writer.space[: min(most_bytes, end - offset)])
                self._join(reader, writer.space[:size])
                for span in (fresh := schedule.accept(pipeline, size, trio.current_time())):
                    accepted.add(*span)
                await writer.add(offset, size, fresh)
                await self._limit.take(size)
            if lease.position == end and not part.response.finished:
                with trio.move_on_after(_BODY_END_S):
                    await part.read(0 if part.end == end else min(part.end - end, _BATCH_BYTES))
                self._ends_ranges.add(mirror)
                doubtful = False
        except NoRanges:
            doubtful = True
            raise
        finally:
            if doubtful:
                await self._give_back(accepted, writer, reader)
            else:
                mirror.gain(accepted.size)
        schedule.release(pipeline, trio.current_time())
        if not part.response.finished:  # the answers to later requests are stuck behind the rest of this one
            client.close()
            self._release_all(pipeline)

    async def _ask_ahead(self, client: Client, pipeline: Pipeline, now_s: float) -> float:
        """Claim the next range and request it while this one is arriving. Returns when to try for another."""
        lease = self._schedule.claim(pipeline, now_s)
        await client.send_ahead([self._span(each) for each in pipeline.leases][1:])
        return now_s if lease else now_s + _CLAIM_S

    def _release_all(self, pipeline: Pipeline) -> None:
        while pipeline.leases:
            self._schedule.release(pipeline, trio.current_time())

    async def _give_back(self, spans: Spans, writer: Writer, reader: Reader) -> None:
        with trio.CancelScope(shield=True):
            await writer.flush()
            await self._partial.forget(spans)
        self._seams.withdraw([reader])
        for span in spans:
            self._schedule.missing.add(*span)

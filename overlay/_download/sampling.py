"""Sampling each mirror's copy, for as long as it takes to know which version most of them hold.

A sample is the file's size, its first 16 KiB, and 4 KiB at one third, two thirds and the end. Waiting for every
mirror would let the slowest hold up the download, so the vote closes a short while after the first answer. That
while is longer the more doubt there is.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from urllib.parse import urlsplit

import trio

from _tightlink.tasks import open_nursery
from overlay._download.describing import is_metalink, names_a_metalink
from overlay._download.errors import MirrorFault, NoRanges, PassingFault
from overlay._download.mirror import HEAD_BYTES, Mirror, Sample
from overlay._download.pages import is_unwanted_page
from overlay._download.ranges import Part, encoding_of, get_part, validator_of
from overlay._download.sources import MirrorList
from overlay._download.versions import group_by_version, is_vouched_for, weight
from overlay._download.web.connection import Response

#: The size of each later sample. All three fit in TCP's first flight, and so cost one round trip.
_OTHER_BYTES = 4096
#: Where those samples end, as shares of the size. Archives keep their checksums and their index at the end.
_OTHER_PLACES = (1 / 3, 2 / 3, 1.0)

#: While no mirror answers, more are asked, up to this many at once. It bounds the sockets that a dead list takes.
_MAX_ASKED = 64
#: More are asked at this interval, which is RFC 8305's delay before trying one more address.
_WIDEN_S = 0.25
#: Once an answer is confirmed, the other mirrors have this long to object. A small download waits for it.
_GRACE_S = 0.25
#: They have longer when nothing confirms it: enough for a distant mirror's handshakes and samples.
_LONE_GRACE_S = 1.0
#: They have longest in a tie, or when the only answer might be an error page, since a late vote then decides.
_DOUBT_GRACE_S = 5.0
#: These times are checked this often, which is a fifth of the shortest.
_TICK_S = 0.05


class Sampler:
    """Takes the samples for one file. `name` is what the output is called."""

    def __init__(self, wanted: MirrorList, name: str) -> None:
        self.wanted = wanted
        #: With one mirror and nothing to resume there is nothing to compare, and the start is sample enough.
        self.start_only = False
        self._name = name
        self._starts: dict[Mirror, Sample] = {}  # kept across faults: a server may allow few requests
        self._pieces: dict[tuple[Mirror, int], bytes] = {}

    def adopt_digest(self, mirrors: Sequence[Mirror]) -> None:
        """Check the file against what these mirrors' servers say, if nothing better is known."""
        digests = [mirror.digest for mirror in mirrors if mirror.digest]
        if digests and not self.wanted.verifiable:
            self.wanted = replace(self.wanted, checksum=max(digests, key=digests.count))

    async def sample(self, mirror: Mirror) -> Sample:
        """Uses GET alone, since some servers refuse HEAD and signed addresses are good for one method."""
        async with mirror.sampling:
            if mirror.sample is None:
                try:
                    sample = await self._take(mirror)
                except NoRanges as fault:
                    mirror.note(fault)
                    sample = self._starts.get(mirror, Sample(None, b"", None))
                self._check(sample)
                mirror.sample = sample
            return mirror.sample

    async def _take(self, mirror: Mirror) -> Sample:
        if mirror not in self._starts:
            self._starts[mirror] = await self._take_start(mirror)
            mirror.gain()
        start = self._starts[mirror]
        size = start.size_bytes
        if size is not None and size <= HEAD_BYTES and not mirror.ranges:
            return replace(start, others=b"")
        if size is None or not mirror.ranges:
            return start
        ends = [max(HEAD_BYTES, size if place == 1 else int(size * place)) for place in _OTHER_PLACES]
        others = [] if self.start_only or size <= HEAD_BYTES else ends
        spans = [
            (len(start.head), min(size, HEAD_BYTES)),
            *((max(HEAD_BYTES, e - _OTHER_BYTES), e) for e in others),
        ]
        if others and mirror.most_connections == 1:
            mirror.drop_opening()
        try:
            rest, *pieces = await self.read(mirror, spans, size)
        except MirrorFault as fault:
            if mirror.opening and fault.status is not None and not isinstance(fault, PassingFault):
                raise NoRanges(f"answers a second request with {fault}") from None
            if not isinstance(fault, NoRanges):
                mirror.drop_opening()  # it may be the one connection that the server allows
            raise
        if others:
            mirror.drop_opening()
        return Sample(size, start.head + rest, b"".join(pieces))

    async def _take_start(self, mirror: Mirror) -> Sample:
        # A link with a ticket in it may work only once, so its first request is for everything.
        if mirror.opening or self.start_only or urlsplit(mirror.url).query:
            response = await mirror.open()
            return await self._read_start(mirror, response)
        with mirror.client() as client:
            response = await mirror.get(client, (0, HEAD_BYTES))
            if response.status == 200 and response.length is not None and response.length <= HEAD_BYTES + 1:
                # This may be a small file, or only the range, unlabelled. A request for no range will tell.
                await response.read(HEAD_BYTES + 1)
                mirror.note(NoRanges("ignores Range"))
                response = await mirror.get(client, None)
            return await self._read_start(mirror, response)

    async def _read_start(self, mirror: Mirror, response: Response) -> Sample:
        mirror.validators = [validator_of(response)]
        if response.status == 416:  # no first byte
            if response.header("content-range").endswith("/0"):
                return Sample(0, b"", b"")
            raise NoRanges("refuses ranges")
        if response.status == 200 and (encoding_of(response) or response.header("content-range")):
            raise NoRanges("ignores Range")
        if response.status == 200:
            size = response.length
            # Some servers answer a request for everything with 200, and have ranges all the same.
            offered = mirror.opening and size and "bytes" in response.header("accept-ranges")
            if mirror.ranges and not offered:
                mirror.note(NoRanges("ignores Range"))
            head = await response.peek(HEAD_BYTES)
        else:
            part = Part(response, 0)
            size = part.size_bytes
            head = await (response.peek(HEAD_BYTES) if mirror.opening else part.read(HEAD_BYTES))
            head = head[: part.end]
        self.check_kind(mirror, response, head)
        return Sample(size, head, None)

    async def read(self, mirror: Mirror, spans: Sequence[tuple[int, int]], size: int) -> list[bytes]:
        """A few small parts, in one round trip if the server allows."""

        def lacking() -> list[tuple[int, int, int]]:
            have = [(start, start + len(self._pieces.get((mirror, start), b"")), end) for start, end in spans]
            return [(start, position, end) for start, position, end in have if position < end]

        with mirror.client() as client:
            while wanted := list(dict.fromkeys(lacking())):
                if not mirror.limits_requests:
                    await client.send_ahead([(position, end) for _, position, end in wanted])
                start, position, end = wanted[0]
                data = await (await get_part(mirror, client, position, end, size)).read(end - position)
                self._pieces[mirror, start] = self._pieces.get((mirror, start), b"") + data
                mirror.gain()
        return [self._pieces.get((mirror, start), b"")[: max(0, end - start)] for start, end in spans]

    def check_kind(self, mirror: Mirror, response: Response, head: bytes) -> None:
        """Refuse what is plainly something about the file, and not the file."""
        if self.wanted.verifiable:
            return
        names = (self._name, urlsplit(mirror.url).path)
        if is_unwanted_page(head, response.media_type, response.header("content-disposition"), names):
            raise MirrorFault("sent a web page (if that is the file, save it as .html or give its checksum)")
        if is_metalink(response, head) and not names_a_metalink(self._name):
            raise MirrorFault("sent a Metalink (give it with --metalink, or save it as .meta4)")

    def _check(self, sample: Sample) -> None:
        size, checksum, pieces = self.wanted.size_bytes, self.wanted.checksum, self.wanted.pieces
        if sample.size_bytes is None:
            return
        sizes = {size, *(other for other, _ in (checksum.alternates if checksum else ()))}
        if None not in sizes and sample.size_bytes not in sizes:
            raise MirrorFault(f"its copy has {sample.size_bytes:,} bytes, not {size:,}")
        if pieces and -(-sample.size_bytes // pieces.length_bytes) != len(pieces.hexdigests):
            raise MirrorFault(f"its copy of {sample.size_bytes:,} bytes does not fit the piece hashes")
        if checksum and sample.complete and not checksum.accepts(_digest(checksum.algorithm, sample)):
            raise MirrorFault(f"its copy fails the {checksum.algorithm} checksum")

    def groups(self, mirrors: Sequence[Mirror]) -> list[list[Mirror]]:
        """The mirrors by version, the one to fetch first."""
        groups = filter(is_vouched_for, group_by_version(mirrors))
        return sorted(groups, key=lambda group: self._is_outdated(group[0].sample))

    def _is_outdated(self, sample: Sample | None) -> bool:
        checksum = self.wanted.checksum
        if not (sample and checksum and checksum.alternates):
            return False
        if sample.complete:
            return _digest(checksum.algorithm, sample) != checksum.hexdigest
        return self.wanted.size_bytes not in (None, sample.size_bytes)

    async def poll(
        self,
        mirrors: Sequence[Mirror],
        width: int,
        on_sample: Callable[[], None],
        lingering: trio.Nursery | None,
    ) -> None:
        """Sample the first `width` mirrors that work, for no longer than it takes to know the majority.

        Those that are still answering then are cut off, unless they may finish in the `lingering` nursery.
        """
        waiting = [mirror for mirror in mirrors if mirror.sample is None and not mirror.failure]
        asking: set[Mirror] = set()
        news, over = trio.Event(), False

        async def ask(mirror: Mirror) -> None:
            while mirror.sample is None and not (mirror.failure or over):
                try:
                    await self.sample(mirror)
                    if not over:
                        on_sample()
                except MirrorFault as fault:
                    mirror.note(fault)
                    asking.discard(mirror)  # it keeps trying, but the next one need not wait for it
                    news.set()
            asking.discard(mirror)
            news.set()

        started, first_answer = trio.current_time(), None
        async with open_nursery() as nursery:
            while True:
                now, groups = trio.current_time(), self.groups(mirrors)
                votes = sum(map(len, groups))
                room = width if groups else min(_MAX_ASKED, width * (1 + int((now - started) / _WIDEN_S)))
                while waiting and len(asking) + votes < room:
                    asking.add(waiting[0])
                    (lingering or nursery).start_soon(ask, waiting.pop(0))
                if not any(mirror.sample is None and not mirror.failure for mirror in mirrors):
                    break
                if self._has_answer(mirrors):
                    first_answer = first_answer or now
                    if now - first_answer >= self._grace_s(groups, len(asking)):
                        break
                with trio.move_on_after(_TICK_S):
                    await news.wait()
                news = trio.Event()
            over = True
            nursery.cancel_scope.cancel()

    def _has_answer(self, mirrors: Sequence[Mirror]) -> bool:
        """Whether there is an answer that could stand if the rest stay silent.

        Two URLs on one server are seldom mirrors, so with no checksum neither speaks for the other.
        """
        awaited = {
            m.host for m in mirrors if not (m.sample or m.failure or m.in_doubt or self.wanted.verifiable)
        }
        return any(m.sample and not m.in_doubt and m.host not in awaited for m in mirrors)

    def _grace_s(self, groups: list[list[Mirror]], undecided: int) -> float:
        if not groups or (len(groups) > 1 and weight(groups[0]) == weight(groups[1])):
            return _GRACE_S if self.wanted.verifiable and groups else _DOUBT_GRACE_S
        leaders = groups[0]
        if self._is_outdated(leaders[0].sample):
            return _GRACE_S
        if self.wanted.checksum and leaders[0].sample and leaders[0].sample.complete:
            return 0.0
        if not (any(mirror.ranges for mirror in leaders) or len(leaders) > 1):
            return _DOUBT_GRACE_S
        if len(leaders) > undecided + max(map(len, groups[1:]), default=0):
            return 0.0
        if len(groups) > 1:
            return _LONE_GRACE_S
        return _GRACE_S if len(leaders) > 1 or self.wanted.verifiable else _LONE_GRACE_S


def _digest(algorithm: str, sample: Sample) -> str:
    return hashlib.new(algorithm, sample.head, usedforsecurity=False).hexdigest()

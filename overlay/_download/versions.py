"""Sample each mirror's copy, and settle which version of the file is the one to fetch."""

import contextlib
import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from urllib.parse import urlsplit

import httpx2
import trio

from _tightlink.tasks import open_nursery
from overlay._download.errors import DownloadError, MirrorFault, NoRanges
from overlay._download.mirror import Mirror, Sample, encoding_of, length_of, validator_of
from overlay._download.sources import MirrorList, shown

HEAD_BYTES = 16384  # about TCP's first flight, and enough for a small file to need nothing more
_OTHER_BYTES = 4096
_OTHER_PLACES = (1 / 3, 2 / 3, 1.0)  # archives keep their checksums and their index at the end

_MAX_ASKED = 64
_WIDEN_S = 0.25  # RFC 8305's delay before trying one more address
_GRACE_S = 0.25  # how long the rest have to object, once an answer is confirmed
_LONE_GRACE_S = 1.0  # and when nothing confirms it
_DOUBT_GRACE_S = 5.0  # and when the mirrors disagree, or the only answer might be an error page

_WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype html|html|head|body|title|h1|!--)", re.IGNORECASE)
_WEB_PAGE_NAME = re.compile(r"(\.[sx]?html?|/)$", re.IGNORECASE)


class Sampler:
    def __init__(self, wanted: MirrorList, name: str) -> None:
        self._wanted = wanted
        self._name = name

    async def sample(self, mirror: Mirror) -> Sample:
        """Uses GET alone, since some servers refuse HEAD and signed addresses are good for one method."""
        if mirror.sample is None:
            try:
                sample = await self._take(mirror)
            except NoRanges as fault:
                mirror.note(fault)
                sample = Sample(None, b"", None)
            self._check(sample)
            mirror.sample = sample
        return mirror.sample

    async def _take(self, mirror: Mirror) -> Sample:
        async with mirror.get((0, HEAD_BYTES)) as response:
            mirror.validator = validator_of(response.headers)
            if response.status_code == 416:  # no first byte
                if response.headers.get("Content-Range", "").endswith("/0"):
                    return Sample(0, b"", b"")
                raise NoRanges("refuses ranges")
            if response.status_code == 200:
                return await self._take_start(mirror, response)
            async with mirror.part_of(response, 0, HEAD_BYTES) as part:
                size, head = part.size_bytes, b"".join([chunk async for chunk in part.chunks])
        head += await _read(mirror, len(head), min(size, HEAD_BYTES), size)
        self.refuse_web_page(mirror, response, head)
        others = b""
        for place in _OTHER_PLACES if size > HEAD_BYTES else ():
            end = max(HEAD_BYTES, size if place == 1 else int(size * place))
            others += await _read(mirror, max(HEAD_BYTES, end - _OTHER_BYTES), end, size)
        return Sample(size, head, others)

    async def _take_start(self, mirror: Mirror, response: httpx2.Response) -> Sample:
        if encoding_of(response) or "Content-Range" in response.headers:
            raise NoRanges("ignores Range")
        mirror.note(NoRanges("ignores Range"))
        size, head = length_of(response), b""
        async with contextlib.aclosing(mirror.body(response)) as body:
            async for chunk in body:
                head += chunk
                if len(head) > HEAD_BYTES:
                    break
        self.refuse_web_page(mirror, response, head)
        return Sample(size, head[:HEAD_BYTES], b"" if size is not None and size <= HEAD_BYTES else None)

    def refuse_web_page(self, mirror: Mirror, response: httpx2.Response, head: bytes) -> None:
        expected = _WEB_PAGE_NAME.search(self._name) or _WEB_PAGE_NAME.search(urlsplit(mirror.url).path)
        labelled = "html" in response.headers.get("Content-Type", "").lower()
        # A page that is honestly served as a file comes in ranges, under another type.
        suspect = _WEB_PAGE.match(head) and (labelled or response.status_code == 200)
        if suspect and not expected and not self._wanted.verifiable:
            raise MirrorFault("sent a web page (if that is the file, save it as .html or give its checksum)")

    def _check(self, sample: Sample) -> None:
        size, checksum, pieces = self._wanted.size_bytes, self._wanted.checksum, self._wanted.pieces
        if sample.size_bytes is None:
            return
        if size is not None and sample.size_bytes != size:
            raise MirrorFault(f"its copy has {sample.size_bytes:,} bytes, not {size:,}")
        if pieces and -(-sample.size_bytes // pieces.length_bytes) != len(pieces.hexdigests):
            raise MirrorFault(f"its copy of {sample.size_bytes:,} bytes does not fit the piece hashes")
        if checksum and sample.complete:
            digest = hashlib.new(checksum.algorithm, sample.head, usedforsecurity=False).hexdigest()
            if digest != checksum.hexdigest:
                raise MirrorFault(f"its copy fails the {checksum.algorithm} checksum")

    async def canvass(self, mirrors: Sequence[Mirror], width: int) -> None:
        """Sample the first `width` mirrors that work, for no longer than it takes to know the majority."""
        waiting = [mirror for mirror in mirrors if mirror.sample is None and not mirror.failure]
        asking: set[Mirror] = set()
        news = trio.Event()

        async def ask(mirror: Mirror) -> None:
            while mirror.sample is None and not mirror.failure:
                try:
                    await self.sample(mirror)
                except MirrorFault as fault:
                    mirror.note(fault)
                    asking.discard(mirror)  # it keeps trying, but the next one need not wait for it
                    news.set()
            asking.discard(mirror)
            news.set()

        started, first_answer = trio.current_time(), None
        async with open_nursery() as nursery:
            while True:
                now, groups = trio.current_time(), group_by_version(mirrors)
                votes = sum(map(len, groups))
                room = width if groups else min(_MAX_ASKED, width * (1 + int((now - started) / _WIDEN_S)))
                while waiting and len(asking) + votes < room:
                    asking.add(waiting[0])
                    nursery.start_soon(ask, waiting.pop(0))
                if not any(mirror.sample is None and not mirror.failure for mirror in mirrors):
                    break
                if any(mirror.sample for mirror in mirrors):
                    first_answer = first_answer or now
                    if now - first_answer >= self._grace_s(groups, len(asking)):
                        break
                with trio.move_on_after(0.05):
                    await news.wait()
                news = trio.Event()
            nursery.cancel_scope.cancel()

    def _grace_s(self, groups: list[list[Mirror]], undecided: int) -> float:
        if not groups or (len(groups) > 1 and _weight(groups[0]) == _weight(groups[1])):
            return _GRACE_S if self._wanted.verifiable and groups else _DOUBT_GRACE_S
        leaders = groups[0]
        if self._wanted.checksum and leaders[0].sample and leaders[0].sample.complete:
            return 0.0
        if not (any(mirror.ranges for mirror in leaders) or len(leaders) > 1):
            return _DOUBT_GRACE_S
        if len(leaders) > undecided + max(map(len, groups[1:]), default=0):
            return 0.0
        if len(groups) > 1:
            return _LONE_GRACE_S
        return _GRACE_S if len(leaders) > 1 or self._wanted.verifiable else _LONE_GRACE_S


async def _read(mirror: Mirror, start: int, end: int, size: int) -> bytes:
    data = b""
    while start + len(data) < end:
        async with mirror.get_range(start + len(data), end) as part:
            mirror.check_unchanged(part, size)
            data += b"".join([chunk async for chunk in part.chunks])
    return data


def _weight(group: list[Mirror]) -> tuple[int, int]:
    """Mirrors that honour Range count first: error pages seldom do."""
    return sum(mirror.ranges for mirror in group), len(group)


def group_by_version(mirrors: Sequence[Mirror]) -> list[list[Mirror]]:
    """The working mirrors that gave a full sample, with the best supported version first."""
    groups: dict[Sample, list[Mirror]] = {}
    for mirror in mirrors:
        sample = mirror.sample
        if sample and not mirror.failure and sample.others is not None and (mirror.ranges or sample.complete):
            groups.setdefault(sample, []).append(mirror)
    return sorted(groups.values(), key=_weight, reverse=True)


def refuse_tie(groups: list[list[Mirror]]) -> None:
    if len(groups) > 1 and _weight(groups[0]) == _weight(groups[1]):
        raise DownloadError(
            f"{shown(groups[0][0].url)} and {shown(groups[1][0].url)} hold different files, and neither has "
            "a majority; give the checksum, or leave one out"
        )


def is_contested(leaders: list[Mirror], mirrors: Sequence[Mirror]) -> bool:
    """Whether `vote_on_starts` has to decide.

    Of mirrors that ignore Range, only one with a short answer gives a full sample, and that may be an error.
    """
    version = leaders[0].sample
    assert version
    rivals = [mirror.sample for mirror in mirrors if mirror.sample and not (mirror.ranges or mirror.failure)]
    return not any(mirror.ranges for mirror in leaders) and any(
        rival.others is None and difference(rival, version) for rival in rivals
    )


def vote_on_starts(mirrors: Sequence[Mirror]) -> list[Mirror]:
    """Of mirrors that send only whole files, those that agree with the majority; then those that gave no clue."""
    samples = [mirror.sample or Sample(None, b"", None) for mirror in mirrors]
    sizes = Counter((s.head, s.size_bytes) for s in samples if s.head and s.size_bytes is not None)
    usual_size = dict(key for key, _ in reversed(sizes.most_common()))  # for those that give no length
    groups: dict[tuple[bytes, int | None], list[Mirror]] = {}
    for mirror, sample in zip(mirrors, samples, strict=True):
        size = usual_size.get(sample.head) if sample.size_bytes is None else sample.size_bytes
        groups.setdefault((sample.head, size), []).append(mirror)
    unknown = groups.pop((b"", None), [])
    ranked = sorted(groups.values(), key=_weight, reverse=True)
    refuse_tie(ranked)
    return [*(ranked[0] if ranked else []), *unknown]


def difference(sample: Sample, version: Sample) -> str | None:
    """Why `sample` cannot be of `version`, as far as both go."""
    if None not in (sample.size_bytes, version.size_bytes) and sample.size_bytes != version.size_bytes:
        return f"holds another version, of {sample.size_bytes:,} bytes and not {version.size_bytes:,}"
    common = min(len(sample.head), len(version.head))
    others_differ = None not in (sample.others, version.others) and sample.others != version.others
    if sample.head[:common] != version.head[:common] or others_differ:
        return "holds another version of the file"
    return None

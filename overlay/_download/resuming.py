"""Resuming a download: which version its partial file holds, and whether a new run may add to it.

The file on the mirrors may have changed since the last run. So the record keeps the size, a hash of the samples and
each mirror's validator, and `continues` compares them with what the mirrors say now. Within a run it is also noted
which mirror supplied which bytes, so that those of a bad one can be dropped. docs/download.md gives the format.
"""

import contextlib
import hashlib
import os
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import trio

from _tightlink.errors import FileError
from overlay._download.errors import MirrorFault
from overlay._download.joining import OVERLAP_BYTES, Seams, may_be_same_resource
from overlay._download.mirror import HEAD_BYTES, Mirror, Sample
from overlay._download.ranges import is_another_back_end
from overlay._download.sampling import Sampler
from overlay._download.web.fields import date_s
from overlay._partial import PartialFile
from overlay._spans import Spans

_FORMAT = "tightlink-download"


class PartialDownload(PartialFile):
    def __init__(self, target: Path, overwrite: bool, remote_time: bool = False) -> None:
        super().__init__(target, overwrite=overwrite, hidden=False)
        self.supplied: defaultdict[str | None, Spans] = defaultdict(Spans)  # by URL; None is an earlier run
        self.forgotten_bytes = 0  # written, and then disbelieved
        self._remote_time = remote_time

    def open(self) -> None:
        self.check_target()
        super().open()
        shape = {"format": str, "samples_sha256": str, "validators": dict}
        if self.record and not all(isinstance(self.record.get(key), kind) for key, kind in shape.items()):
            self.record, self.done, self.damaged = None, Spans(), True
        self.supplied[None] = Spans(self.done)

    async def start_afresh(self, version: Sample | None) -> None:
        """With no `version`, what is written cannot be resumed."""
        self.record = None
        self.supplied.clear()
        if not self.is_blank:
            await self.truncate(0)
        if version:
            assert version.size_bytes is not None
            self.check_room(version.size_bytes)
            await self.truncate(version.size_bytes)
            samples = _sha256(version.head + (version.others or b""))
            self.record = {
                "format": _FORMAT,
                "size_bytes": version.size_bytes,
                "samples_sha256": samples,
                "validators": {},
            }

    def note_validators(self, mirrors: Iterable[Mirror]) -> None:
        assert self.record
        self.record["validators"].update({_key(m): m.validators[0] for m in mirrors if any(m.validators[:1])})

    def note_date(self, mirrors: Iterable[Mirror]) -> None:
        """If it is wanted, date the finished file as the mirror does that supplied most of it."""
        if self._remote_time:
            ranked = sorted(mirrors, key=lambda m: -self.supplied[m.url].size)
            dates = (date_s(m.trail[-1].header("last-modified")) for m in ranked if m.trail and not m.failure)
            if (modified_s := next((date for date in dates if date is not None), None)) is not None:
                with self._writing():
                    os.utime(self.data_path, (time.time(), modified_s))

    async def add(self, offset: int, data: bytes | memoryview, url: str) -> None:
        await self.write(offset, data)
        self.supplied[url].add(offset, offset + len(data))

    async def forget(self, spans: Iterable[tuple[int, int]]) -> None:
        for start, end in list(spans):
            self.forgotten_bytes += end - start
            for held in (self.done, *self.supplied.values()):
                held.remove(start, end)
        await self.save()

    async def aclose(self) -> None:
        # A failure here (a full disk) leaves the last record, which is still true, and hides no other error.
        keep = bool(self.record and self.done)
        with trio.CancelScope(shield=True), contextlib.suppress(FileError):
            if keep and not self.published:
                await self.save()
        self.close(keep=keep)


async def continues(
    partial: PartialDownload, version: Sample, holders: Sequence[Mirror], sampler: Sampler, seams: Seams
) -> bool | None:
    """Whether what an earlier run left may be joined to this version, by the rule in `joining`.

    If so its ends are anchored in `seams`. None means that the mirrors failed before it was known.
    """
    record, size = partial.record, version.size_bytes or 0
    samples = (_sha256(version.head + (version.others or b"")), _sha256(version.head))
    if not record or record["size_bytes"] != size or record["samples_sha256"] not in samples:
        return False
    if sampler.wanted.verifiable or version.complete:
        return True
    recorded, overlaps = record["validators"], None
    fresh_links = [mirror for mirror in holders if _key(mirror) not in recorded]
    gone = [value for key, value in recorded.items() if key not in map(_key, holders)]
    if not may_be_same_resource(gone, (each for mirror in fresh_links for each in mirror.validators)):
        return False
    for mirror in holders:
        while mirror.ranges and not mirror.failure:
            try:
                if not await _has_validator(mirror, recorded.get(_key(mirror)), size):
                    return False
                overlaps = overlaps or await _overlaps(partial, mirror, sampler, seams, size)
                if not overlaps:
                    return False
                break
            except MirrorFault as fault:
                mirror.note(fault)
    return overlaps


async def _has_validator(mirror: Mirror, recorded: str | None, size: int) -> bool:
    if recorded is None or recorded in mirror.validators:
        return True
    with mirror.client() as client:
        return await is_another_back_end(mirror, client, recorded, size)


async def _overlaps(
    partial: PartialDownload, mirror: Mirror, sampler: Sampler, seams: Seams, size: int
) -> bool:
    """Whether the mirror has the same bytes at both ends of every stretch that is held."""
    if not partial.done.touches(HEAD_BYTES, size):  # the samples cover the start
        return True
    places = [place for span in partial.done for place in span if place]
    spans = [(max(0, place - OVERLAP_BYTES), min(size, place + OVERLAP_BYTES)) for place in places]
    mirror.drop_opening()  # it may hold the one connection that the server allows
    for place, (first, last), theirs in zip(
        places, spans, await sampler.read(mirror, spans, size), strict=True
    ):
        for start, end in partial.done.within(first, last):
            if theirs[start - first : end - first] != await trio.to_thread.run_sync(
                partial.read, start, end - start
            ):
                return False
        seams.anchor(place, theirs[: place - first])
    return True


def _key(mirror: Mirror) -> str:
    """A hash, since the URL's query may hold a secret."""
    return _sha256(mirror.url.encode(errors="surrogateescape"))[:16]


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()

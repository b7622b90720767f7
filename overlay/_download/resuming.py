"""What a download adds to a partial file: which version it holds, and which mirror supplied what."""

import contextlib
import hashlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import trio

from _tightlink.errors import FileError
from overlay._download.errors import MirrorFault
from overlay._download.mirror import Mirror, Sample
from overlay._download.ranges import is_another_back_end
from overlay._download.sampling import OTHER_BYTES, Sampler
from overlay._partial import PartialFile
from overlay._spans import Spans

_FORMAT = "tightlink-download"


class PartialDownload(PartialFile):
    def __init__(self, target: Path, overwrite: bool) -> None:
        super().__init__(target, overwrite=overwrite, hidden=False)
        self.supplied: defaultdict[str | None, Spans] = defaultdict(Spans)  # by URL; None is an earlier run
        self.forgotten_bytes = 0  # written, and then disbelieved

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
    partial: PartialDownload, version: Sample, holders: Sequence[Mirror], sampler: Sampler
) -> bool | None:
    """Whether what an earlier run left is of this version. None if the mirrors failed before that was known."""
    record, size = partial.record, version.size_bytes or 0
    all_samples, start_only = _sha256(version.head + (version.others or b"")), _sha256(version.head)
    if (
        not record
        or record["size_bytes"] != size
        or record["samples_sha256"] not in (all_samples, start_only)
    ):
        return False
    if sampler.wanted.verifiable or version.complete:
        return True

    async def is_unchanged(mirror: Mirror) -> bool:
        recorded = record["validators"].get(_key(mirror))
        if recorded is not None and recorded not in mirror.validators:
            with mirror.client() as client:
                if not await is_another_back_end(mirror, client, recorded, size):
                    return False
        if record["samples_sha256"] == all_samples or verdict:
            return True
        # A run from one mirror took no samples, so the end of its longest stretch stands in for them.
        start, end = max(partial.done, key=lambda span: span[1] - span[0], default=(0, 0))
        start = max(start, end - OTHER_BYTES)
        ours = await trio.to_thread.run_sync(partial.read, start, end - start)
        return [ours] == await sampler.read(mirror, [(start, end)], size)

    verdict: bool | None = None
    for mirror in holders:
        while mirror.ranges and not mirror.failure:
            try:
                if not (verdict := await is_unchanged(mirror)):
                    return False
                break
            except MirrorFault as fault:
                mirror.note(fault)
    return verdict


def _key(mirror: Mirror) -> str:
    """A hash, since the URL's query may hold a secret."""
    return _sha256(mirror.url.encode(errors="surrogateescape"))[:16]


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()

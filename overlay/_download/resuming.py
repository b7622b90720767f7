"""What a download adds to a partial file: which version it holds, and which mirror supplied what."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

import trio

from _tightlink.errors import FileError
from overlay._partial import PartialFile
from overlay._spans import Spans

_FORMAT = "tightlink-download"


@dataclass(frozen=True)
class Identity:
    size_bytes: int
    samples_sha256: str
    validators: dict[str, str]  # by a hash of the mirror's URL, whose query may hold a secret

    def continues(self, earlier: "Identity", *, verifiable: bool) -> bool:
        unchanged = all(earlier.validators.get(key, value) == value for key, value in self.validators.items())
        alike = (self.size_bytes, self.samples_sha256) == (earlier.size_bytes, earlier.samples_sha256)
        return alike and (verifiable or unchanged)


class PartialDownload(PartialFile):
    def __init__(self, target: Path, overwrite: bool) -> None:
        super().__init__(target, overwrite=overwrite, hidden=False)
        self.supplied: defaultdict[str | None, Spans] = defaultdict(Spans)  # by URL; None is an earlier run
        self.forgotten_bytes = 0  # written, and then disbelieved

    @property
    def identity(self) -> Identity | None:
        record = self.record
        return (
            Identity(record["size_bytes"], record["samples_sha256"], record["validators"]) if record else None
        )

    def open(self) -> None:
        self.check_target()
        super().open()
        shape = {"format": str, "samples_sha256": str, "validators": dict}
        if self.record and not all(isinstance(self.record.get(key), kind) for key, kind in shape.items()):
            self.record, self.done, self.damaged = None, Spans(), True
        self.supplied[None] = Spans(self.done)

    async def start_afresh(self, identity: Identity | None) -> None:
        self.record = None
        self.supplied.clear()
        await self.truncate(0)
        if identity:
            self.check_room(identity.size_bytes)
            await self.truncate(identity.size_bytes)
            self.record = {"format": _FORMAT, **asdict(identity)}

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

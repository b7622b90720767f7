"""Checking the file against its hashes, and planning what to fetch again when it fails.

A piece that fails its hash is fetched again, from another mirror if there is one. A checksum of the whole file does
not say where the fault is, so each mirror's bytes in turn are fetched from the others, and then each is tried
alone.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import trio

from overlay._download.mirror import Mirror
from overlay._download.resuming import PartialDownload
from overlay._download.sources import MirrorList
from overlay._spans import Spans

#: Reads of this size make system calls few, and need little memory.
_READ_BYTES = 1 << 20
#: This much is hashed between two chances to cancel, which takes some 50 ms.
_STEP_BYTES = 1 << 25
#: How often hashing catches up with the download. At most this much of the transfer is left to hash at the end.
_FOLLOW_S = 0.05


class Checker:
    """One pass over the file, from its start. It can trail the download, so that little is left at the end."""

    def __init__(self, partial: PartialDownload, wanted: MirrorList) -> None:
        self.bad_pieces = Spans()
        self._partial = partial
        self._checksum, self._pieces = wanted.checksum, wanted.pieces
        self._position = 0
        self._piece_start = 0
        self._whole = wanted.checksum and hashlib.new(wanted.checksum.algorithm, usedforsecurity=False)
        self._piece = wanted.pieces and hashlib.new(wanted.pieces.algorithm, usedforsecurity=False)

    async def follow(self) -> None:
        while True:
            await self._catch_up()
            await trio.sleep(_FOLLOW_S)

    async def passes(self) -> bool:
        """Call it when the file is whole."""
        await self._catch_up()
        if self._pieces:
            if self._position > self._piece_start:
                self._end_piece()
            if -(-self._position // self._pieces.length_bytes) != len(self._pieces.hexdigests):
                return False
        digests_agree = not (self._whole and self._checksum) or self._checksum.accepts(self.hexdigest)
        return digests_agree and not self.bad_pieces

    @property
    def hexdigest(self) -> str | None:
        return self._whole.hexdigest() if self._whole else None

    async def _catch_up(self) -> None:
        start, end = next(iter(self._partial.done), (0, 0))
        while (self._whole or self._piece) and start == 0 and self._position < end:
            await trio.to_thread.run_sync(self._hash_until, min(end, self._position + _STEP_BYTES))

    def _hash_until(self, end: int) -> None:
        while self._position < end:
            piece_end = self._piece_start + self._pieces.length_bytes if self._pieces else end
            size = min(_READ_BYTES, min(end, piece_end) - self._position)
            data = self._partial.read(self._position, size)
            self._position += size
            for digest in (self._whole, self._piece):
                if digest:
                    digest.update(data)
            if self._pieces and self._position == piece_end:
                self._end_piece()

    def _end_piece(self) -> None:
        assert self._pieces and self._piece
        index = self._piece_start // self._pieces.length_bytes
        if self._pieces.hexdigests[index : index + 1] != (self._piece.hexdigest(),):
            self.bad_pieces.add(self._piece_start, self._position)
        self._piece = hashlib.new(self._pieces.algorithm, usedforsecurity=False)
        self._piece_start = self._position


@dataclass(frozen=True)
class Repair:
    mirrors: list[Mirror]
    #: What to fetch again. None is whichever pieces are bad by then.
    spans: Spans | None = None
    #: At fault, if this repair works.
    suspects: Sequence[Mirror] = ()


def piece_repairs(partial: PartialDownload, bad: Spans, mirrors: Sequence[Mirror]) -> Iterator[Repair]:
    """Fetch from the mirrors that had no part in a bad piece, then from each mirror alone."""
    involved = [m for m in mirrors if any(partial.supplied[m.url].touches(*span) for span in bad)]
    for mirror in involved:
        mirror.trouble = "sent part of a piece that failed its hash; that piece was fetched again"
    innocent = [mirror for mirror in mirrors if mirror not in involved]
    yield Repair(innocent)
    for mirror in (*involved, *innocent):
        yield Repair([mirror])


def whole_repairs(partial: PartialDownload, mirrors: Sequence[Mirror]) -> Iterator[Repair]:
    """Leave out each supplier in turn, which finds one bad mirror; then use each alone, which finds a good one.

    Each step is planned when the last has failed, from who has supplied what by then.
    """
    yield Repair(list(mirrors), Spans(partial.supplied[None]))
    suppliers = [mirror for mirror in mirrors if partial.supplied[mirror.url]]
    for suspect in sorted(suppliers, key=lambda mirror: partial.supplied[mirror.url].size):
        others = [mirror for mirror in mirrors if mirror is not suspect]
        yield Repair(others, Spans(partial.supplied[suspect.url]), [suspect])
    for mirror in mirrors:
        assert partial.record
        yield Repair([mirror], partial.supplied[mirror.url].gaps(partial.record["size_bytes"]))

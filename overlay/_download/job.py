"""One download from start to finish: settle the version, fetch it, check it, mend it."""

import hashlib
from collections import deque
from collections.abc import Callable

import trio

from _tightlink.tasks import open_nursery
from overlay._download.checking import Checker, piece_repairs, whole_repairs
from overlay._download.errors import DownloadError, MirrorFault
from overlay._download.mirror import Mirror, Sample
from overlay._download.results import Download, MirrorState, MirrorStatus, Progress
from overlay._download.resuming import Identity, PartialDownload
from overlay._download.sources import MirrorList, shown
from overlay._download.steering import Steering
from overlay._download.transfer import fetch_whole, fill, serves
from overlay._download.versions import (
    Sampler,
    difference,
    group_by_version,
    is_contested,
    refuse_tie,
    vote_on_starts,
)

_SAVE_S = 0.5  # the most that kill -9 loses, besides what is waiting to be written
_REPORT_S = 0.2
# A mistyped checksum must not fetch a DVD once from every mirror, so mending stops at about this much.
_REPAIR_FILES, _REPAIR_BYTES = 3, 256_000_000


class Job:
    def __init__(
        self, wanted: MirrorList, mirrors: list[Mirror], partial: PartialDownload, steering: Steering
    ) -> None:
        self._wanted = wanted
        self._listed = mirrors
        self._mirrors = steering.ranked()
        self._partial = partial
        self._steering = steering
        self._sampler = Sampler(wanted, partial.target.name)
        self._version = Sample(wanted.size_bytes, b"", None)
        self._warnings = list(wanted.notes)
        self._mismatch: str | None = None
        self._started_s = trio.current_time()

    async def run(self, progress: Callable[[Progress], object] | None) -> Download:
        try:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(self._partial.open)
            if self._partial.damaged:
                self._warnings.append("the record of the partial download is damaged; starting again")
            async with open_nursery() as nursery:
                if progress:
                    nursery.start_soon(self._report, progress)
                if not await self._from_ranges() and not await self._from_one():
                    raise self._failure()
                nursery.cancel_scope.cancel()
            await trio.to_thread.run_sync(self._partial.publish)
        finally:
            await self._partial.aclose()
            for mirror in self._mirrors:
                await mirror.hang_up()
        result = self._result()
        if progress:
            progress(Progress(result.size_bytes, result.size_bytes, False, result.mirrors))
        return result

    async def _from_ranges(self) -> bool:
        rejected: list[Sample] = []
        while True:
            await self._sampler.canvass(self._mirrors, self._steering.width)
            groups = group_by_version(self._mirrors)
            if not groups:
                return False
            if not self._wanted.verifiable:
                if is_contested(groups[0], self._mirrors):
                    return False
                refuse_tie(groups)
            version = groups[0][0].sample
            assert version
            if version not in rejected:
                self._version = version
                await self._begin(groups[0])
                async with open_nursery() as nursery:
                    nursery.start_soon(self._keep_saving)
                    passed = await self._fetch_and_mend()
                    nursery.cancel_scope.cancel()
                if passed is not False:
                    return passed is True
                rejected.append(version)
                await self._partial.start_afresh(None)
                self._version = Sample(self._wanted.size_bytes, b"", None)
            for mirror in self._mirrors:
                if mirror.sample == version and (mirror.ranges or version.complete):  # the rest are untried
                    mirror.failure = mirror.failure or "its copy fails the checksum"

    async def _begin(self, holders: list[Mirror]) -> None:
        version, partial = self._version, self._partial
        assert version.size_bytes is not None and version.others is not None
        identity = Identity(version.size_bytes, _sha256(version.head + version.others), self._validators())
        if partial.identity and identity.continues(partial.identity, verifiable=self._wanted.verifiable):
            partial.identity.validators.update(identity.validators)
        else:
            if partial.done:
                self._warnings.append("the file has changed since the partial download; starting again")
            await partial.start_afresh(identity)
        if version.complete and not partial.done:
            await partial.add(0, version.head, holders[0].url)

    def _validators(self) -> dict[str, str]:
        holders = [mirror for mirror in self._mirrors if mirror.sample == self._version and mirror.validator]
        return {_sha256(mirror.url.encode())[:16]: mirror.validator for mirror in holders}

    async def _keep_saving(self) -> None:
        while True:
            await trio.sleep(_SAVE_S)
            assert self._partial.identity
            self._partial.identity.validators.update(self._validators())
            await self._partial.save()

    async def _fetch_and_mend(self) -> bool | None:
        """Whether the file passes its checks. None if the mirrors ran out before it was whole."""
        partial, version = self._partial, self._version
        checker, forgotten_bytes = Checker(partial, self._wanted), partial.forgotten_bytes
        async with open_nursery() as nursery:
            nursery.start_soon(checker.follow)
            whole = await fill(partial, version, self._mirrors, self._sampler, self._steering)
            nursery.cancel_scope.cancel()
        if not whole:
            return None
        if partial.forgotten_bytes != forgotten_bytes:  # it may have hashed bytes that are there no longer
            checker = Checker(partial, self._wanted)
        if await self._passes(checker):
            return True
        if version.complete or (self._wanted.pieces and not checker.bad_pieces):
            return False

        holders = [mirror for mirror in self._mirrors if mirror.sample in (None, version)]
        bad = checker.bad_pieces
        allowance = _REPAIR_FILES * partial.done.size + _REPAIR_BYTES
        for repair in piece_repairs(partial, bad, holders) if bad else whole_repairs(partial, holders):
            spans = bad if repair.spans is None else repair.spans
            if not spans or not any(serves(mirror, version) for mirror in repair.mirrors):
                continue
            if (allowance := allowance - spans.size) < 0:
                break
            await partial.forget(spans)
            for mirror in set(self._mirrors) - set(repair.mirrors):
                await mirror.hang_up()
            if whole := await fill(partial, version, repair.mirrors, self._sampler, self._steering):
                checker = Checker(partial, self._wanted)
                if await self._passes(checker):
                    for mirror in repair.suspects:
                        mirror.failure = "sent bytes that failed the checksum; they were fetched again"
                    return True
                bad = checker.bad_pieces
        return False if whole else None

    async def _passes(self, checker: Checker) -> bool:
        if await checker.passes():
            return True
        checksum = self._wanted.checksum
        if checksum and checker.hexdigest != checksum.hexdigest:
            self._mismatch = f"{checksum.algorithm} is {checker.hexdigest}, not {checksum.hexdigest}"
        else:
            self._mismatch = "pieces do not match their hashes"
        return False

    async def _from_one(self) -> bool:
        """The last resort: mirrors that cannot send ranges, one at a time. It cannot be resumed."""
        for mirror in self._mirrors:
            await mirror.hang_up()
        whole_only = [mirror for mirror in self._mirrors if not mirror.ranges and not mirror.failure]
        if self._version.others is None and not self._wanted.verifiable:
            whole_only = vote_on_starts(whole_only)
            if whole_only and (start := whole_only[0].sample):  # the next answer may be an error page
                size_bytes = self._version.size_bytes if start.size_bytes is None else start.size_bytes
                self._version = Sample(size_bytes, start.head, None)
        for mirror in whole_only:
            while not mirror.failure:
                mirror.active = True
                try:
                    ended_surely = await fetch_whole(self._partial, mirror, self._version, self._sampler)
                    if not await self._passes(Checker(self._partial, self._wanted)):
                        raise MirrorFault("its copy fails the checksum")
                except MirrorFault as fault:
                    mirror.note(fault)
                    continue
                finally:
                    mirror.active = False
                if not ended_surely and not self._wanted.verifiable:
                    self._warnings.append(f"{shown(mirror.url)} gave no length, so the file may be cut short")
                self._steering.kept = [mirror]
                return True
        return False

    def _problem(self, mirror: Mirror) -> tuple[str | None, bool]:
        """What is wrong with the mirror, and whether that rules it out."""
        final = mirror.failure or (mirror.sample and difference(mirror.sample, self._version))
        return final or mirror.trouble, bool(final)

    def _problems(self) -> list[str]:
        return [f"{shown(m.url)}: {problem}" for m in self._listed if (problem := self._problem(m)[0])]

    def _failure(self) -> DownloadError:
        problems = self._problems()
        detail = "; ".join(problems[:3]) + (f"; and {len(problems) - 3} more" if len(problems) > 3 else "")
        if self._partial.identity and self._partial.done:
            return DownloadError(f"no mirror is left (run it again to resume): {detail}")
        if self._mismatch:
            return DownloadError(f"the file fails its checksum ({self._mismatch}): {detail}")
        return DownloadError(f"no mirror could supply the file: {detail}")

    def _statuses(self, since_s: float, counts: list[int]) -> tuple[MirrorStatus, ...]:
        now, statuses = trio.current_time(), []
        for mirror, count in zip(self._listed, counts, strict=True):
            problem, final = self._problem(mirror)
            working: MirrorState = "active" if mirror.active else "idle"
            state: MirrorState = "failed" if final else "paused" if mirror.ready_at > now else working
            rate_bps = 8 * (mirror.received_bytes - count) / max(now - since_s, 1e-3)
            statuses.append(MirrorStatus(mirror.url, state, mirror.received_bytes, rate_bps, problem))
        return tuple(statuses)

    async def _report(self, progress: Callable[[Progress], object]) -> None:
        past: deque[tuple[float, list[int]]] = deque(maxlen=1 + round(1 / _REPORT_S))
        while True:
            past.append((trio.current_time(), [mirror.received_bytes for mirror in self._listed]))
            statuses = self._statuses(*past[0])
            progress(
                Progress(self._version.size_bytes, self._partial.done.size, self._steering.in_trial, statuses)
            )
            await trio.sleep(_REPORT_S)

    def _result(self) -> Download:
        supplied, steering = self._partial.supplied, self._steering
        ranked = sorted(self._mirrors, key=lambda mirror: -supplied[mirror.url].size)
        suppliers = [mirror for mirror in ranked if supplied[mirror.url] and not mirror.failure]
        kept = [m for m in ranked if m in steering.kept and not m.failure and (steering.k or m in suppliers)]
        for mirror in self._listed:
            problem, final = self._problem(mirror)
            if problem and final:
                steering.topology.remove_flows([(mirror.url, "self")])
                steering.topology.failures[mirror.url] = problem
        return Download(
            path=self._partial.target,
            size_bytes=self._partial.done.size,
            chosen=[mirror.url for mirror in kept or suppliers[: steering.k]],
            elapsed_s=trio.current_time() - self._started_s,
            resumed_bytes=supplied[None].size,
            verified=self._wanted.verifiable,
            mirrors=self._statuses(self._started_s, [0] * len(self._listed)),
            warnings=(*self._warnings, *self._problems()),
            topology=steering.topology,
        )


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()

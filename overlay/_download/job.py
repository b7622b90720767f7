"""One download from start to finish: settle which version to fetch, fetch it, check it and mend it.

Mirrors may hold different versions of a file, so they first vote with samples of their copies (see `sampling`). The
winner is fetched in ranges from all that hold it (see `transfer`). If it fails its checksum, the suspect parts are
fetched again (see `checking`), and then the next version is tried. The last resort is one plain request (see
`whole`).

Invariants:
- The partial file holds bytes of one version at a time.
- Fetching may start before the mirrors have voted, but only into an empty file, and nothing is published
  until they have.
"""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import trio

from _tightlink.tasks import open_nursery
from overlay._download.checking import Checker, piece_repairs, whole_repairs
from overlay._download.errors import DownloadError, MirrorFault, TooSlow
from overlay._download.joining import Seams
from overlay._download.mirror import Mirror, Sample
from overlay._download.piloting import Pilot
from overlay._download.reporting import Report
from overlay._download.results import Download, Progress
from overlay._download.resuming import PartialDownload, continues
from overlay._download.sampling import Sampler
from overlay._download.sources import MirrorList, shown
from overlay._download.transfer import Transfer, serves
from overlay._download.versions import group_by_version, needs_vote_on_starts, refuse_tie, vote_on_starts
from overlay._download.whole import WholeTransfer
from overlay._rate_limit import RateLimit
from overlay._spans import Spans

#: The time between records of the progress. Each costs a sync, and a crash loses what came after the last.
_SAVE_S = 0.5
#: A mistyped checksum must not fetch a DVD once from every mirror, so mending stops after this many times the file's
#: size, plus these bytes.
_REPAIR_FILES, _REPAIR_BYTES = 3, 256_000_000


class Job:
    def __init__(
        self,
        wanted: MirrorList,
        mirrors: list[Mirror],
        partial: PartialDownload,
        pilot: Pilot,
        limit: RateLimit,
    ) -> None:
        self._mirrors = pilot.ranked()
        self._partial = partial
        self._pilot = pilot
        self._limit = limit
        self._sampler = Sampler(wanted, partial.target.name)
        self._report = Report(mirrors, partial, pilot, list(wanted.notes))
        self._mismatch: str | None = None
        self._forget_version()
        for mirror in mirrors:
            mirror.has_stand_in = functools.partial(self._has_stand_in, mirror)

    @property
    def _wanted(self) -> MirrorList:
        return self._sampler.wanted

    @property
    def _version(self) -> Sample:
        return self._report.version

    def _forget_version(self) -> None:
        self._report.version = Sample(self._wanted._only_size_bytes, b"", None)

    def _has_stand_in(self, mirror: Mirror) -> bool:
        """Mirrors with ranges work side by side, so none waits for another. Those without wait in line."""
        return any(not (m is mirror or m.ranges or m.failure) for m in self._mirrors)

    async def run(
        self, progress: Callable[[Progress], object] | None, started_s: float, path: Path
    ) -> Download:
        """`path` is what the user calls the file, which may be a link to the partial file's target."""
        partial = self._partial
        try:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(partial.open)
            if partial.damaged:
                self._report.warnings.append("the record of the partial download is damaged; starting again")
            self._sampler.start_only = len(self._mirrors) == 1 and not partial.done
            async with open_nursery() as nursery:
                if progress:
                    nursery.start_soon(self._report.keep_calling, progress)
                if not await self._from_ranges() and not await self._from_one():
                    raise self._failure()
                nursery.cancel_scope.cancel()
            partial.note_date(self._mirrors)
            await trio.to_thread.run_sync(partial.publish)
        finally:
            await partial.aclose()
        result = self._report.result(path, started_s, self._wanted.verifiable)
        if progress:
            progress(Progress(result.size_bytes, result.size_bytes, False, result.mirrors))
        return result

    async def _from_ranges(self) -> bool:
        rejected: list[Sample] = []
        while True:
            # Cutting off a mirror that is late to vote costs its connection, which is wanted again at once,
            # unless only some of the mirrors are to be open.
            all_open = not (self._pilot.k or self._mirrors[0].session.connections_in_all)
            async with open_nursery() as lingering:
                version, passed = await self._vote_and_fetch(rejected, lingering if all_open else None)
                lingering.cancel_scope.cancel()
            if version is None or passed is not False:
                return passed is True
            if version not in rejected:
                rejected.append(version)
                await self._partial.start_afresh(None)
                self._forget_version()
            for mirror in self._mirrors:
                if mirror.sample == version and (mirror.ranges or version.complete):  # the rest are untried
                    mirror.failure = mirror.failure or "its copy fails the checksum"

    async def _vote_and_fetch(
        self, rejected: Sequence[Sample], lingering: trio.Nursery | None
    ) -> tuple[Sample | None, bool | None]:
        """The version that won, and whether it passes its checks: None if it could not be fetched.

        The vote takes as long as the slower mirrors do, so the first version seen is fetched meanwhile.
        """
        early: Sample | None = None
        scope = trio.CancelScope()
        outcomes: dict[Sample, bool | None] = dict.fromkeys(rejected, False)

        async def fetch(version: Sample) -> None:
            with scope:
                outcomes[version] = await self._fetch(version)

        def start_early() -> None:
            nonlocal early
            first = next((group[0].sample for group in self._sampler.groups(self._mirrors)), None)
            # Under a Metalink's limit on connections, fetching would add to those that are being asked.
            may = not (early or self._partial.done or self._mirrors[0].session.connections_in_all)
            if may and first and not first.complete and first not in outcomes:
                early = first
                nursery.start_soon(fetch, first)

        try:
            async with open_nursery() as nursery:
                await self._sampler.poll(self._mirrors, self._pilot.width, start_early, lingering)
                # If its mirrors have failed since and no other version is known, the last resort must fit it.
                winner = self._winner() if self._sampler.groups(self._mirrors) else early
                if early != winner:
                    scope.cancel()
        except DownloadError:  # a tie
            if early:
                await self._partial.start_afresh(None)
            raise
        if early and (early != winner or outcomes.get(early) is False):
            await self._partial.start_afresh(None)
            self._forget_version()
        if winner and winner not in outcomes:
            outcomes[winner] = await self._fetch(winner)
        return winner, outcomes[winner] if winner else None

    def _winner(self) -> Sample | None:
        groups = self._sampler.groups(self._mirrors)
        if not self._wanted.verifiable:
            if needs_vote_on_starts(groups[0], self._mirrors):
                return None
            refuse_tie(group_by_version(self._mirrors))
        return groups[0][0].sample

    def _holders(self) -> list[Mirror]:
        return [mirror for mirror in self._mirrors if mirror.sample == self._version]

    async def _fetch(self, version: Sample) -> bool | None:
        self._report.version, partial = version, self._partial
        seams = Seams()
        resumable = await continues(partial, version, self._holders(), self._sampler, seams)
        if resumable is None:
            return None
        if not resumable:
            if partial.done:
                self._report.warnings.append(
                    "the file has changed since the partial download; starting again"
                )
            await partial.start_afresh(version)
            seams = Seams()
        if not partial.done.touches(0, len(version.head)):
            await partial.add(0, version.head, self._holders()[0].url)
        seams.anchor(len(version.head), version.head)
        partial.note_validators(self._holders())
        async with open_nursery() as nursery:
            nursery.start_soon(self._keep_saving)
            passed = await self._fetch_and_mend(seams)
            nursery.cancel_scope.cancel()
        return passed

    async def _keep_saving(self) -> None:
        while True:
            await trio.sleep(_SAVE_S)
            self._partial.note_validators(self._holders())
            await self._partial.save()

    async def _fetch_and_mend(self, seams: Seams) -> bool | None:
        """Whether the file passes its checks. None if the mirrors ran out before it was whole."""
        transfer = Transfer(self._partial, self._version, self._sampler, self._pilot, self._limit, seams)
        if (checker := await self._fill_while_hashing(transfer)) is None:
            return None
        if await self._passes(checker):
            return True
        if self._version.complete or (self._wanted.pieces and not checker.bad_pieces):
            return False  # fetching it again would bring the same bytes
        self._report.refetching = True
        return await self._mend(transfer, checker.bad_pieces)

    async def _fill_while_hashing(self, transfer: Transfer) -> Checker | None:
        """Fetch what the file lacks, and return a checker for it. None if the mirrors ran out first."""
        partial = self._partial
        self._sampler.adopt_digest(self._holders())
        checker, began = Checker(partial, self._wanted), (partial.forgotten_bytes, self._wanted)
        async with open_nursery() as nursery:
            nursery.start_soon(checker.follow)
            whole = await transfer.fill(self._mirrors)
            nursery.cancel_scope.cancel()
        if not whole:
            return None
        self._sampler.adopt_digest(self._holders())
        if (partial.forgotten_bytes, self._wanted) != began:  # it may have hashed bytes that are gone
            return Checker(partial, self._wanted)
        return checker

    async def _mend(self, transfer: Transfer, bad: Spans) -> bool | None:
        """Fetch suspect parts again until the file passes. `bad` has the pieces that failed their hashes, if any."""
        partial, version, whole = self._partial, self._version, True
        holders = [mirror for mirror in self._mirrors if mirror.sample in (None, version)]
        allowance = _REPAIR_FILES * partial.done.size + _REPAIR_BYTES
        for repair in piece_repairs(partial, bad, holders) if bad else whole_repairs(partial, holders):
            spans = bad if repair.spans is None else repair.spans
            if not spans or not any(serves(mirror, version) for mirror in repair.mirrors):
                continue
            if (allowance := allowance - spans.size) < 0:
                break
            await partial.forget(spans)
            for mirror in set(self._mirrors) - set(repair.mirrors):
                mirror.hang_up()
            if whole := await transfer.fill(repair.mirrors):
                checker = Checker(partial, self._wanted)
                if await self._passes(checker):
                    for mirror in repair.suspects:
                        mirror.failure = "sent bytes that failed the checksum; they were fetched again"
                    return True
                bad = checker.bad_pieces
        return False if whole else None

    async def _passes(self, checker: Checker | None = None) -> bool:
        checker, checksum = checker or Checker(self._partial, self._wanted), self._wanted.checksum
        if await checker.passes():
            if checksum and checker.hexdigest != checksum.hexdigest:
                self._report.warnings.append(
                    "this is an earlier version of the file, which the Metalink allows"
                )
            return True
        if checksum and not checksum.accepts(checker.hexdigest):
            self._mismatch = f"{checksum.algorithm} is {checker.hexdigest}, not {checksum.hexdigest}"
        else:
            self._mismatch = "pieces do not match their hashes"
        return False

    async def _from_one(self) -> bool:
        """The last resort: one plain request to each mirror whose ranges are of no use."""
        whole_only = [mirror for mirror in self._mirrors if not mirror.ranges and not mirror.failure]
        if self._version.others is None and not self._wanted.verifiable:
            whole_only = vote_on_starts(whole_only)
            if whole_only and (start := whole_only[0].sample):  # the next answer may be an error page
                size_bytes = self._version.size_bytes if start.size_bytes is None else start.size_bytes
                self._report.version = Sample(size_bytes, start.head, None)
        transfer = WholeTransfer(self._partial, self._version, self._sampler, self._limit, self._passes)
        line = [*whole_only, *(m for m in self._mirrors if m.may_send_whole and not m.in_doubt)]
        slow: list[Mirror] = []  # they make way for the rest, and are waited for if those all fail
        for mirror in line:
            try:
                if await self._whole_from(mirror, transfer, impatient=mirror is not line[-1]):
                    return True
            except TooSlow as fault:
                mirror.trouble = str(fault)
                slow.append(mirror)
        for mirror in slow:
            if await self._whole_from(mirror, transfer, impatient=False):
                return True
        return False

    async def _whole_from(self, mirror: Mirror, transfer: WholeTransfer, *, impatient: bool) -> bool:
        refusal, mirror.failure, mirror.ranges = mirror.failure, None, False
        while not mirror.failure:
            mirror.working += 1
            try:
                self._report.warnings += await transfer.fetch(mirror, impatient=impatient)
                self._pilot.sole = mirror
                return True
            except TooSlow:
                raise
            except MirrorFault as fault:
                mirror.note(fault)
                if refusal and fault.status is not None:  # so it was not the Range that it minded
                    mirror.failure = refusal
            finally:
                mirror.working -= 1
        return False

    def _failure(self) -> DownloadError:
        detail = self._report.summary()
        if self._partial.record and self._partial.done:
            return DownloadError(f"no mirror is left (run it again to resume): {detail}")
        if self._mismatch:
            return DownloadError(f"the file fails its checksum ({self._mismatch}): {detail}")
        if doubted := [m for m in self._mirrors if m.in_doubt and m.sample and not m.failure]:
            detail += f"; {shown(doubted[0].url)} may be another file, so give the checksum or put it first"
        return DownloadError(f"no mirror could supply the file: {detail}")

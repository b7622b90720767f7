"""The progress, the warnings and the result of a download, all read from the state of its mirrors and its file."""

from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

import trio

from overlay._download.mirror import Mirror, Sample
from overlay._download.piloting import Pilot
from overlay._download.results import Download, MirrorState, MirrorStatus, Progress
from overlay._download.resuming import PartialDownload
from overlay._download.sources import shown
from overlay._download.versions import difference

if TYPE_CHECKING:
    from selection import Topology

#: `download` promises to call `progress` five times a second, which is enough for a bar to look alive.
REPORT_S = 0.2
#: A rate in the progress is taken over this many reports, which span a second.
RATE_REPORTS = 6
#: An error names this many mirrors and counts the rest, so that a long list does not fill the screen.
_PROBLEMS_SHOWN = 3


def summary_of(problems: Sequence[str]) -> str:
    more = len(problems) - _PROBLEMS_SHOWN
    return "; ".join(problems[:_PROBLEMS_SHOWN]) + (f"; and {more} more" if more > 0 else "")


class Report:
    def __init__(
        self, mirrors: Sequence[Mirror], partial: PartialDownload, pilot: Pilot, warnings: list[str]
    ) -> None:
        #: As much as is known of the version that is being fetched.
        self.version = Sample(None, b"", None)
        self.warnings = warnings
        self.refetching = False
        self._mirrors, self._partial, self._pilot = mirrors, partial, pilot

    def _problem(self, mirror: Mirror) -> tuple[str | None, bool]:
        """What is wrong with the mirror, and whether that rules it out."""
        final = mirror.failure or (mirror.sample and difference(mirror.sample, self.version))
        return final or mirror.trouble, bool(final)

    def _problems(self) -> list[str]:
        found = [f"{shown(m.url)}: {problem}" for m in self._mirrors if (problem := self._problem(m)[0])]
        return [*self._mirrors[0].session.credentials.notes, *found]

    def summary(self) -> str:
        return summary_of(self._problems())

    def _statuses(self, since_s: float, counts: list[int]) -> tuple[MirrorStatus, ...]:
        now, statuses = trio.current_time(), []
        for mirror, count in zip(self._mirrors, counts, strict=True):
            problem, final = self._problem(mirror)
            working: MirrorState = "active" if mirror.working else "idle"
            state: MirrorState = "failed" if final else "paused" if mirror.ready_at > now else working
            rate_bps = 8 * (mirror.received_bytes - count) / max(now - since_s, 1e-3)
            statuses.append(MirrorStatus(mirror.url, state, mirror.received_bytes, rate_bps, problem))
        return tuple(statuses)

    async def keep_calling(self, progress: Callable[[Progress], object]) -> None:
        past: deque[tuple[float, list[int]]] = deque(maxlen=RATE_REPORTS)
        while True:
            past.append((trio.current_time(), [mirror.received_bytes for mirror in self._mirrors]))
            statuses = self._statuses(*past[0])
            sizes = self.version.size_bytes, self._partial.done.size
            progress(Progress(*sizes, self._pilot.in_trial, statuses, refetching=self.refetching))
            await trio.sleep(REPORT_S)

    def result(self, path: Path, started_s: float, verified: bool) -> Download:
        supplied, pilot = self._partial.supplied, self._pilot
        ranked = sorted(self._mirrors, key=lambda mirror: -supplied[mirror.url].size)
        suppliers = [mirror for mirror in ranked if supplied[mirror.url] and not mirror.failure]
        kept = [m for m in ranked if m in pilot.kept and not m.failure and (pilot.k or m in suppliers)]
        problems = {mirror.url: self._problem(mirror) for mirror in self._mirrors}
        failures = {url: problem for url, (problem, final) in problems.items() if problem and final}
        return Download(
            path=path,
            size_bytes=self._partial.done.size,
            chosen=[mirror.url for mirror in kept or suppliers[: pilot.k]],
            elapsed_s=trio.current_time() - started_s,
            resumed_bytes=supplied[None].size,
            verified=verified,
            mirrors=self._statuses(started_s, [0] * len(self._mirrors)),
            warnings=(*self.warnings, *self._problems()),
            topology=cast("Topology", pilot.learnt(failures)),
        )

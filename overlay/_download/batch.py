"""Fetching many files in one run, over connections that they all share.

Most files of a long list are small, and sampling their mirrors would cost more than fetching them. So each is first
tried with one plain request (see `small`). One that turns out to be large, partly there or troubled is then fetched
as a single download is, with retries, ranges and resuming.

Invariants:
- A fixed number of tasks take the files in turn, so memory does not grow with the list.
- A file holds its place among the requests only while it uses the network, and not while it is synced.
- One large file is fetched at a time, since it uses all of its mirrors.
"""

import contextlib
import dataclasses
import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import trio

from _tightlink.errors import FileError, TightlinkError
from _tightlink.tasks import open_nursery
from _tightlink.text import printable
from overlay._download.calls import Options, fetch, mirrors_of
from overlay._download.mirror import Mirror
from overlay._download.plan import Item, Plan
from overlay._download.reporting import RATE_REPORTS, REPORT_S
from overlay._download.results import Downloads, Progress
from overlay._download.resuming import PartialDownload
from overlay._download.servers import Servers
from overlay._download.small import Outcome, SmallFile
from overlay._download.sources import shown
from overlay._download.targets import file_to_replace, name_from_server, passes_already, target_of
from overlay._download.versions import mark_doubtful
from overlay._download.web.session import Session
from overlay._partial import explained, sync_folder

#: Each request idles for a round trip. On six mirrors at three distant sites, 24 were a tenth faster than 16.
_REQUESTS = 24
#: So many more may be waiting for the disk, which serves them with one commit of its journal. Each holds a descriptor.
_SYNCING = 80
#: Every file of a long list may have a warning. Nobody reads more than this many, and memory must stay bounded.
_MOST_WARNINGS = 100


@dataclasses.dataclass(frozen=True)
class _File:
    item: Item
    target: Path
    mirrors: list[Mirror]
    #: Closing it gives up the file's place among the requests.
    place: contextlib.ExitStack


class Batch:
    def __init__(self, plan: Plan, session: Session, options: Options) -> None:
        self._plan, self._session, self._options = plan, session, options
        self._servers = Servers(options.k, options.known)
        self._at_once = max(_REQUESTS, session.connections)
        self._requests, self._large = trio.Semaphore(self._at_once), trio.Lock()
        # Syncs have threads of their own, or they would take those that opening files needs.
        self._syncing = trio.CapacityLimiter(_SYNCING)
        self._fetched: list[str] = []
        self._skipped: list[str] = []
        self._failed: dict[str, str] = {}
        self._warnings: dict[str, None] = {}
        self._size_bytes = 0
        self._folders: set[Path] = set()
        self._claimed: set[Path] = set()  # only if servers choose names, which the plan could not compare
        session.pool.most_idle = 2 * self._at_once

    async def run(self, progress: Callable[[Progress], object] | None) -> Downloads:
        started_s, items = trio.current_time(), iter(self._plan)
        if not self._plan.count:
            self._warn(["the list has no file"])
        try:
            async with open_nursery() as outer:
                if progress:
                    outer.start_soon(self._keep_calling, progress)
                async with open_nursery() as nursery:
                    for _ in range(self._at_once + _SYNCING):
                        nursery.start_soon(self._work, items)
                outer.cancel_scope.cancel()
        finally:
            self._session.pool.close()
        for folder in self._folders:
            await trio.to_thread.run_sync(sync_folder, folder)
        if progress:
            progress(self._progress(started_s, {}))
        return Downloads(
            fetched=self._fetched,
            skipped=self._skipped,
            failed=self._failed,
            size_bytes=self._size_bytes,
            elapsed_s=trio.current_time() - started_s,
            warnings=(*self._session.credentials.notes, *self._warnings),
            topology=self._servers.topology,
        )

    def _progress(self, since_s: float, counts: dict[str, int]) -> Progress:
        statuses = self._servers.statuses(since_s, counts)
        left = self._plan.count - len(self._fetched) - len(self._skipped) - len(self._failed)
        return Progress(None, sum(each.received_bytes for each in statuses), False, statuses, files_left=left)

    async def _keep_calling(self, progress: Callable[[Progress], object]) -> None:
        past: deque[tuple[float, dict[str, int]]] = deque(maxlen=RATE_REPORTS)
        while True:
            past.append((trio.current_time(), self._servers.counts()))
            progress(self._progress(*past[0]))
            await trio.sleep(REPORT_S)

    def _warn(self, warnings: Iterable[str]) -> None:
        if len(self._warnings) < _MOST_WARNINGS:
            self._warnings |= dict.fromkeys(warnings)

    async def _work(self, items: Iterator[Item]) -> None:
        for item in items:
            await trio.lowlevel.checkpoint()
            try:
                await self._get(item)
            except TightlinkError as error:
                self._failed[item.path or shown(item.wanted.urls[0])] = str(error)

    async def _get(self, item: Item) -> None:
        entry, wanted = item.entry, item.wanted
        self._warn(wanted.notes)
        if item.path and await self._is_there(item, Path(item.path)):
            return
        listed = wanted._listed if entry.typed else wanted.urls
        session = self._session.for_file(wanted._named, listed, entry.headers)
        session.verifiable = wanted.verifiable
        mirrors = mirrors_of(wanted, session)
        # Nothing compares the mirrors of a small file, so only those that plainly have the same one are asked.
        mark_doubtful(
            mirrors, dataclasses.replace(wanted, _listed=frozenset()), item.path and Path(item.path).name
        )
        await self._requests.acquire()
        with contextlib.ExitStack() as hanging_up, contextlib.ExitStack() as place:
            place.callback(self._requests.release)
            for mirror in mirrors:
                hanging_up.callback(mirror.hang_up)
            self._servers.introduce(mirrors)
            target = Path(item.path) if item.path else await self._named_by_server(item, mirrors)
            if item.path or not await self._is_there(item, target):
                await self._fetch(_File(item, target, mirrors, place))

    async def _named_by_server(self, item: Item, mirrors: list[Mirror]) -> Path:
        wanted = dataclasses.replace(item.wanted, name=await name_from_server(mirrors))
        target = target_of(os.path.join(item.folder, ""), wanted)
        if target in self._claimed:
            raise FileError(f"its server calls it {printable(target)}, which is the name of another file")
        self._claimed.add(target)
        return target

    async def _is_there(self, item: Item, target: Path) -> bool:
        """A file gets its name only when it is whole, so with no checksum the name is evidence enough."""
        checksum = item.wanted.checksum
        if checksum or self._options.overwrite:
            there = await passes_already(target, checksum)
        else:
            there = os.path.isfile(target)  # noqa: ASYNC240
        if there:
            self._skipped.append(item.path or str(target))
        return there

    async def _fetch(self, file: _File) -> None:
        path = file.target
        if self._options.overwrite:
            path = file_to_replace(path, named_by_user=file.item.entry.path is not None)
        if path.parent not in self._folders:
            with explained(f"make the folder {path.parent}"):
                path.parent.mkdir(parents=True, exist_ok=True)
            self._folders.add(path.parent)
        partial = PartialDownload(path, self._options.overwrite, self._options.remote_time)
        partial.check_target()
        small = SmallFile(file.item.wanted, partial, self._servers, self._options.limit)
        try:
            outcome = await small.fetch(file.mirrors, file.place.close)
            if outcome is Outcome.FETCHED:
                file.place.close()
                publish = functools.partial(partial.publish, sync_name=False)
                await trio.to_thread.run_sync(publish, limiter=self._syncing)
        finally:
            partial.close(keep=bool(partial.record))
        self._warn(small.warnings)
        size = partial.done.size if partial.published else await self._on_its_own(file, outcome)
        self._size_bytes += size
        self._fetched.append(file.item.path or str(file.target))

    async def _on_its_own(self, file: _File, outcome: Outcome) -> int:
        """Fetch it as a single download would. Returns its size."""
        async with contextlib.AsyncExitStack() as stack:
            if outcome is Outcome.LARGE:
                file.place.close()
                for mirror in file.mirrors if self._large.locked() else ():
                    mirror.hang_up()  # an answer that waits its turn would hold a connection that others need
                await stack.enter_async_context(self._large)
            stack.enter_context(self._servers.transfer(file.mirrors))
            session, options = file.mirrors[0].session, self._options
            if outcome is Outcome.LARGE:
                options = dataclasses.replace(options, known=self._servers.topology)
            result = await fetch(file.item.wanted, file.target, None, session, options, None, file.mirrors)
        self._warn(result.warnings)
        return result.size_bytes

"""Fetching one file of many with one plain request to one mirror.

One answer is joined to no other, so it needs no samples and no vote. A file that needs more is left to the caller.
"""

import contextlib
import enum
import math
from collections.abc import Callable, Sequence

import trio

from overlay._download.checking import Checker
from overlay._download.describing import is_metalink, names_a_metalink
from overlay._download.errors import DownloadError, MirrorFault
from overlay._download.mirror import HEAD_BYTES, Mirror, Sample
from overlay._download.reporting import summary_of
from overlay._download.resuming import PartialDownload
from overlay._download.sampling import Sampler
from overlay._download.servers import Servers
from overlay._download.sources import MirrorList, shown
from overlay._download.web.connection import Response
from overlay._download.whole import WholeTransfer, is_whole, unless_it_drips
from overlay._rate_limit import RateLimit

#: Above this a file is worth sampling, resuming and sharing out: it lasts over a second at 100 Mb/s.
_LARGE_BYTES = 16_000_000
#: A file of up to this size is read first and written afterwards, so that its mirror is timed without the disk.
_MEMORY_BYTES = 1 << 19


class Outcome(enum.Enum):
    FETCHED = enum.auto()
    #: A mirror's `opening` may hold the start of it.
    LARGE = enum.auto()
    #: It needs more than one request to a mirror: retries, resuming, a vote, or a Metalink to follow.
    TROUBLED = enum.auto()


class SmallFile:
    """The caller publishes `partial` if the file was fetched, and closes it in any case."""

    def __init__(
        self, wanted: MirrorList, partial: PartialDownload, servers: Servers, limit: RateLimit
    ) -> None:
        self.warnings: list[str] = []
        self._wanted, self._partial, self._servers, self._limit = wanted, partial, servers, limit

    async def fetch(self, mirrors: Sequence[Mirror], on_arrival: Callable[[], object]) -> Outcome:
        """Ask the mirrors in turn, and call `on_arrival` if an answer is all in memory.

        Raises DownloadError if all have failed for good."""
        untried = [mirror for mirror in mirrors if not (mirror.in_doubt or mirror.failure)]
        while untried:
            try:
                with contextlib.ExitStack() as request:
                    among = [each for each in untried if each.opening] or untried
                    untried.remove(mirror := request.enter_context(self._servers.request(among)))
                    async with unless_it_drips(mirror, bool(untried) and self._limit.rate_bps == math.inf):
                        return await self._from(mirror, request, on_arrival)
            except MirrorFault as fault:
                mirror.note(fault)
        if all(mirror.failure for mirror in mirrors):
            problems = [f"{shown(mirror.url)}: {mirror.failure}" for mirror in mirrors]
            raise DownloadError(f"no mirror could supply the file: {summary_of(problems)}")
        return Outcome.TROUBLED

    async def _from(
        self, mirror: Mirror, request: contextlib.ExitStack, on_arrival: Callable[[], object]
    ) -> Outcome:
        """Closing `request` says that the network's part is over."""
        opened = mirror.opening and mirror.opening.response
        client = request.enter_context(mirror.client(opening=True))
        response = opened or await mirror.get(client, None)
        if not is_whole(response):
            return Outcome.TROUBLED
        if (response.length or 0) > _LARGE_BYTES:
            if response.status == 206 or "bytes" in response.header("accept-ranges"):
                mirror.opening = client
            return Outcome.LARGE
        head = await response.peek(_MEMORY_BYTES if self._limit.rate_bps == math.inf else HEAD_BYTES)
        if response.finished:
            request.close()
            mirror.hang_up()
            on_arrival()
        return await self._store(mirror, response, head[:HEAD_BYTES])

    async def _store(self, mirror: Mirror, response: Response, head: bytes) -> Outcome:
        partial, sampler = self._partial, Sampler(self._wanted, self._partial.target.name)
        if is_metalink(response, head) and not names_a_metalink(partial.target.name):
            return Outcome.TROUBLED
        if partial.descriptor < 0:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(partial.open)
        if partial.record and not response.finished:
            return Outcome.TROUBLED

        async def passes() -> bool:
            return await Checker(partial, sampler.wanted).passes()

        version = Sample(self._wanted._only_size_bytes, b"", None)
        self.warnings = await WholeTransfer(partial, version, sampler, self._limit, passes).store(
            mirror, response
        )
        partial.note_date([mirror])
        return Outcome.FETCHED

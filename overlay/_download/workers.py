"""The mirrors that are working just now: one task and one connection for each."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence

import trio

from overlay._download.errors import MirrorFault
from overlay._download.mirror import Mirror


class Workers:
    """Runs `work` for each mirror in use, and again after each fault for as long as the mirror is `fit`."""

    def __init__(
        self,
        nursery: trio.Nursery,
        mirrors: Sequence[Mirror],
        fit: Callable[[Mirror], bool],
        work: Callable[[Mirror], Awaitable[None]],
    ) -> None:
        self._nursery = nursery
        self._mirrors = mirrors
        self._fit = fit
        self._work = work
        self._scopes: dict[Mirror, trio.CancelScope] = {}
        self._turns: defaultdict[Mirror, trio.Lock] = defaultdict(trio.Lock)

    def usable(self) -> list[Mirror]:
        return [mirror for mirror in self._mirrors if not mirror.failure and self._fit(mirror)]

    async def use(self, wanted: Sequence[Mirror]) -> None:
        """Closing the connection is the only prompt way to pause: one left unread fills megabytes of buffer."""
        leaving = [mirror for mirror in self._mirrors if mirror not in wanted]
        for mirror in leaving:
            if mirror in self._scopes:
                self._scopes.pop(mirror).cancel()
        for mirror in leaving:
            if mirror.connected or mirror.active:
                async with self._turns[mirror]:
                    await mirror.hang_up()
        for mirror in wanted:
            if mirror not in self._scopes:
                self._scopes[mirror] = trio.CancelScope()
                self._nursery.start_soon(self._run, mirror, self._scopes[mirror])

    async def _run(self, mirror: Mirror, scope: trio.CancelScope) -> None:
        with scope:
            async with self._turns[mirror]:
                mirror.active = True
                try:
                    while not mirror.failure and self._fit(mirror):
                        await trio.sleep_until(mirror.ready_at)
                        try:
                            await self._work(mirror)
                        except MirrorFault as fault:
                            mirror.note(fault)
                finally:
                    mirror.active = False

"""The `Pilot` stands between a download and `Steering`, and starts that only when there is something to steer.

Loading the code that chooses mirrors takes longer than fetching a small file. So a lone mirror simply runs, and is
handed over if it is still at work after a moment. Nothing here imports `selection` before that.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import trio

from overlay._download.mirror import Mirror
from overlay._download.workers import Workers
from overlay._rate_limit import IP_OVERHEAD
from probing._internal import SELF, Path

if TYPE_CHECKING:
    from overlay._download.steering import Steering
    from selection import Topology

#: A lone mirror runs this long unsteered. A rate over less time is slow start, and teaches next to nothing.
_ALONE_S = 0.1
#: Meanwhile it is checked this often, so that its failure is noticed in a fraction of that time.
_TICK_S = 0.02


class Pilot:
    def __init__(self, mirrors: Sequence[Mirror], k: int | None, known: "Topology | None") -> None:
        self._mirrors, self._k, self._known = mirrors, k, known
        self._started_s = trio.current_time()
        self._steering = self._steer() if len(mirrors) > 1 or known else None
        self.k = self._steering.k if self._steering else k
        self.width = self._steering.width if self._steering else 1
        #: The mirror that sent the file in one answer, if one did.
        self.sole: Mirror | None = None

    def _steer(self) -> "Steering":
        from overlay._download.steering import Steering

        return Steering(self._mirrors, self._k, self._known)

    @property
    def kept(self) -> Sequence[Mirror]:
        return [self.sole] if self.sole else self._steering.kept if self._steering else self._mirrors

    @property
    def in_trial(self) -> bool:
        return bool(self._steering and self._steering.in_trial)

    def ranked(self) -> list[Mirror]:
        return self._steering.ranked() if self._steering else list(self._mirrors)

    async def run(self, workers: Workers) -> None:
        """Returns only when no mirror is left."""
        if self._steering is None:
            workers.use(workers.usable())
            with trio.move_on_after(_ALONE_S):
                while workers.usable():  # noqa: ASYNC110
                    await trio.sleep(_TICK_S)
                return
            self._steering = self._steer()
        await self._steering.run(workers)

    def learnt(self, failures: Mapping[str, str]) -> Callable[[], "Topology"]:
        """What has been learnt of the mirrors. It may be called later, and outside the event loop."""
        steered, mirror = self._steering.topology if self._steering else None, self._mirrors[0]
        rate_bps = (
            8 * IP_OVERHEAD * mirror.received_bytes / max(trio.current_time() - self._started_s, _TICK_S)
        )
        path = Path(
            mirror.url,
            SELF,
            None,
            rate_bps,
            share_bps=rate_bps,
            lower_bound=True,
            method="http",
            measured_at=time.time(),
        )

        def topology() -> "Topology":
            from selection import Topology

            found = Topology([path] if rate_bps else []) if steered is None else steered
            found.remove_flows([(url, SELF) for url in failures])
            found.failures.update(failures)
            return found

        return topology

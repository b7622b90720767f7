"""The monitor as the application sees it."""

import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Protocol

import trio

from _tightlink.errors import UsageError
from _tightlink.tasks import open_nursery
from probing import Network
from probing._internal import By, check_count, check_number
from selection._monitor.allowance import Allowance
from selection._monitor.background import Background, Visit
from selection._monitor.chooser import Chooser
from selection._monitor.schedule import Schedule
from selection._monitor.state import State
from selection._servers import ServerChoice
from selection._survey import check_names, flows_of
from selection._topology import Topology

_TICK_S = 0.25


class Clock(Protocol):
    """A `Network` is one, so a simulator can run the monitor in virtual time."""

    def now(self) -> float: ...

    async def sleep(self, duration_s: float) -> None: ...


class _RealClock:
    def now(self) -> float:
        return time.monotonic()  # not trio's, which other threads cannot read

    async def sleep(self, duration_s: float) -> None:
        await trio.sleep(duration_s)


@dataclass(frozen=True)
class Change:
    """How things stand, and how the choice differs from the one that this reader was last given."""

    choice: ServerChoice
    #: Peers to start using, and to stop using. Both are empty if only rates or failures have changed.
    added: tuple[str, ...]
    dropped: tuple[str, ...]
    #: Peers that do not answer are in its `failures`.
    topology: Topology


class Monitor:
    """A choice of servers that follows the network. `Peer.monitor` opens one.

    Its properties and `report`, `add` and `remove` never wait, and may be used from any thread.
    """

    def __init__(
        self,
        visit: Visit,
        clock: Clock,
        peers: Iterable[str],
        k: int | None,
        budget_bps: float | None,
        seed: int | None,
        direction: str = "down",
        check_peers: Callable[[Iterable[str]], list[str]] = check_names,
        by: By = "throughput",
    ) -> None:
        check_count("k", k)
        if by not in ("throughput", "available"):
            raise UsageError('a monitor\'s by must be "throughput" or "available"')
        flows_of([], direction)
        if budget_bps is not None and not check_number("budget_bps", budget_bps):
            raise UsageError("budget_bps must be more than 0")
        self._clock = clock
        self._check_peers = check_peers
        self._peers = dict.fromkeys(check_peers(peers))
        self._state = State(direction, by, clock.now)
        self._chooser = Chooser(self._state, k, seed)
        self._allowance = Allowance(budget_bps, clock.now)
        self._background = Background(
            visit, self._state, Schedule(self._state, self._chooser), self._allowance, k
        )
        self._latest = Change(ServerChoice([], 0.0, {}, False, ""), (), (), Topology())
        self._published: tuple[int, list[str]] | None = None
        self._news = trio.Event()
        self._closed = False

    @property
    def choice(self) -> ServerChoice:
        """The servers to use now. It is empty while none answers."""
        return self._latest.choice

    @property
    def topology(self) -> Topology:
        """A copy of what is known now. Its rates include what the application itself is using."""
        topology = self._latest.topology.copy()
        topology.probe_bytes = self._background.probe_bytes
        return topology

    def changes(self) -> AsyncIterator[Change]:
        """The present state at once, and then each new one, until the monitor closes.

        Nothing is queued. A reader that falls behind gets the latest state, as one change.
        """
        return _Changes(self)

    def report(self, peer: str, rate_bps: float) -> None:
        """Tell it the rate at which payload is arriving from `peer`, or going "up" to it, about once a second.

        Without this, the application's own traffic looks like anybody else's, and drives the choice away.
        Peers that it does not watch are ignored.
        """
        rate_bps = check_number("rate_bps", rate_bps)
        if peer in self._peers:
            self._state.traffic.report(peer, rate_bps)

    def add(self, peer: str) -> None:
        """Watch one more peer. It is surveyed in the background."""
        self._peers.update(dict.fromkeys(self._check_peers([peer])))

    def remove(self, peer: str) -> None:
        """Stop watching a peer, if it is watched. A change follows."""
        self._peers.pop(peer, None)

    async def _begin(self, known: Topology | None) -> None:
        await self._background.begin(list(self._peers), known)
        await self._publish()

    async def _run(self, nursery: trio.Nursery) -> None:
        while True:
            await self._clock.sleep(_TICK_S)
            await self._background.step(list(self._peers), nursery)
            await self._publish()

    async def _publish(self) -> None:
        await self._chooser.update()
        state = (self._state.version, self._chooser.chosen)
        if state != self._published:
            self._published, topology = state, self._state.topology()
            topology.probe_bytes = self._background.probe_bytes
            self._allowance.fit(topology)
            self._latest = Change(await self._chooser.describe(topology), (), (), topology)
            self._news.set()
            self._news = trio.Event()


class _Changes:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._given: Change | None = None

    def __aiter__(self) -> "_Changes":
        return self

    async def __anext__(self) -> Change:
        monitor = self._monitor
        await trio.lowlevel.checkpoint()
        while monitor._latest is self._given and not monitor._closed:
            await monitor._news.wait()
        if monitor._closed:
            raise StopAsyncIteration
        before = self._given.choice.chosen if self._given else []
        self._given = latest = monitor._latest
        return replace(
            latest,
            added=tuple(peer for peer in latest.choice.chosen if peer not in before),
            dropped=tuple(peer for peer in before if peer not in latest.choice.chosen),
            topology=latest.topology.copy(),
        )


def open_monitor(
    network: Network,
    peers: Iterable[str],
    *,
    k: int | None = None,
    direction: str = "down",
    by: By = "throughput",
    budget_bps: float | None = None,
    known: Topology | None = None,
    seed: int | None = None,
) -> AbstractAsyncContextManager[Monitor]:
    """`Peer.monitor` on any network, by that network's clock: on the simulator it runs in virtual time."""
    return run_monitor(
        lambda: nullcontext(network),
        peers,
        k=k,
        direction=direction,
        by=by,
        budget_bps=budget_bps,
        known=known,
        seed=seed,
        clock=network,
    )


@asynccontextmanager
async def run_monitor(
    visit: Visit,
    peers: Iterable[str],
    *,
    k: int | None,
    direction: str,
    by: By,
    budget_bps: float | None,
    known: Topology | None,
    seed: int | None,
    clock: Clock | None = None,
    check_peers: Callable[[Iterable[str]], list[str]] = check_names,
) -> AsyncIterator[Monitor]:
    """Survey `peers`, choose among them, and keep both fresh for the length of the block."""
    monitor = Monitor(visit, clock or _RealClock(), peers, k, budget_bps, seed, direction, check_peers, by)
    try:
        await monitor._begin(known)
        async with open_nursery() as nursery:
            nursery.start_soon(monitor._run, nursery)
            yield monitor
            nursery.cancel_scope.cancel()
    finally:
        monitor._closed = True
        monitor._news.set()

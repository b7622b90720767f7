"""The monitor's background work: surveys of newcomers, errands, and knocking on dead peers."""

from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager

import trio

from overlay._monitor.allowance import Allowance
from overlay._monitor.picture import Picture
from overlay._monitor.probes import Probes
from overlay._monitor.rota import Errand, Rota
from probing._errors import HostError
from probing._seam import Network
from selection import Flow, Topology
from selection._model import SELF

#: Gives the network for one visit. Leaving it closes the connections and gives back the turns.
Visit = Callable[[], AbstractAsyncContextManager[Network]]

#: Routine errands that are due this soon come along, to share the visit's connections.
_SOON_S = 1.0
#: The wait before a failed peer is tried again doubles from the first of these to the second.
_FIRST_RETRY_S, _LAST_RETRY_S = 2.0, 15.0


class Patrol:
    def __init__(self, visit: Visit, picture: Picture, rota: Rota, allowance: Allowance) -> None:
        self._visit = visit
        self._picture = picture
        self._rota = rota
        self._allowance = allowance
        self._bucket_bytes: dict[Flow, int] = {}
        self._peers: set[str] = set()
        #: For each peer that is out: when to knock, and how long to wait after that.
        self._retries: dict[str, tuple[float, float]] = {}
        self._knocking: set[str] = set()
        self._answered: list[str] = []
        self.probe_bytes = 0

    async def begin(self, peers: Sequence[str], known: Topology | None) -> None:
        self._peers = set(peers)
        await self._survey(peers, known)

    async def step(self, peers: Collection[str], nursery: trio.Nursery) -> None:
        picture = self._picture
        for peer in sorted(self._peers.difference(peers)):
            picture.forget(peer)
            self._retries.pop(peer, None)
            self._bucket_bytes.pop((peer, SELF), None)
        self._retries |= {peer: (picture.now(), _FIRST_RETRY_S) for peer in peers if peer not in self._peers}
        self._peers = set(peers)

        answered, self._answered = [peer for peer in self._answered if peer in self._peers], []
        for peer in answered:
            picture.revive(peer)
        if newcomers := [peer for peer in answered if not picture.knows(peer)]:
            await self._survey(newcomers)
        if self._allowance.allows(routine=False):
            for peer, (due_s, _) in self._retries.items():
                out = peer in picture.failures or not picture.knows(peer)
                if out and due_s <= picture.now() and peer not in self._knocking:
                    self._knocking.add(peer)
                    nursery.start_soon(self._knock, peer)
        self._rota.take_reports()
        await self._run_errands()

    async def _knock(self, peer: str) -> None:
        """A task of its own, since a silent host takes seconds to give up on. It sends no train."""
        try:
            async with self._visit() as network:
                await network.route(peer, SELF)
        except HostError as error:
            self._fail(peer, error.reason)
        else:
            self._answered.append(peer)
        finally:
            self._knocking.discard(peer)

    async def _survey(self, peers: Sequence[str], known: Topology | None = None) -> None:
        """A peer's first survey is outside the budget, unless it fails: that one may be repeated for ever."""
        async with self._probes() as probes:
            try:
                failures = await probes.place(peers, known)
            except HostError as error:
                failures = dict.fromkeys(peers, str(error))
        lost = [peer for peer in peers if not self._picture.knows(peer)]
        for peer, reason in (dict.fromkeys(lost, "no rate could be measured") | failures).items():
            self._fail(peer, reason)
        self._allowance.fit(self._picture.topology())
        if lost and len(lost) == len(peers):
            self._allowance.charge(probes.meter.spent_bytes, routine=False)

    async def _run_errands(self) -> None:
        if self._next_errand(0.0) is None:
            return
        version = self._picture.version
        async with self._probes() as probes:
            # A visit is bounded, or errands that fall due one after another would keep it open for ever.
            for _ in range(len(self._rota.errands())):
                if (errand := self._next_errand(_SOON_S)) is None:
                    break
                before_bytes = probes.meter.spent_bytes
                await self._run(errand, probes)
                self._allowance.charge(probes.meter.spent_bytes - before_bytes, routine=errand.routine)
                if self._picture.version != version:  # news goes out first
                    break

    def _next_errand(self, soon_s: float) -> Errand | None:
        for errand in self._rota.errands():
            due = errand.due_s <= self._picture.now() + (soon_s if errand.routine else 0.0)
            if due and self._allowance.allows(routine=errand.routine):
                return errand
        return None

    async def _run(self, errand: Errand, probes: Probes) -> None:
        if errors := await probes.connect(errand.flows):
            for (peer, _), error in errors.items():
                self._fail(peer, error.reason)
            return
        peers = [peer for peer, _ in errand.flows]
        try:
            await errand.run(probes)
        except HostError as error:
            blamed = [peer for peer in peers if peer in (error.host, error.other)]
            for peer in blamed or peers:  # the fault may be this host's own
                self._fail(peer, error.reason if blamed else str(error))
        else:
            for peer in peers:
                self._retries.pop(peer, None)

    def _fail(self, peer: str, reason: str) -> None:
        if peer in self._peers:
            self._picture.fail(peer, reason)
            _, wait_s = self._retries.get(peer, (0.0, _FIRST_RETRY_S))
            self._retries[peer] = (self._picture.now() + wait_s, min(2 * wait_s, _LAST_RETRY_S))

    @asynccontextmanager
    async def _probes(self) -> AsyncIterator[Probes]:
        async with self._visit() as network:
            probes = Probes(network, self._picture, self._bucket_bytes)
            yield probes
            self.probe_bytes += probes.meter.spent_bytes

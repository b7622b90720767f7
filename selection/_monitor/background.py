"""The monitor's background work: surveys of newcomers, checks, and retries of dead peers."""

from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager

import trio

from probing import HostError, Network
from probing._internal import NEAR, Flow
from selection._contenders import best_flows
from selection._monitor.allowance import Allowance
from selection._monitor.probes import Probes
from selection._monitor.schedule import Check, Schedule
from selection._monitor.state import State
from selection._survey import peer_of
from selection._topology import Topology

#: Gives the network for one visit. Leaving it closes the connections and gives back the turns.
Visit = Callable[[], AbstractAsyncContextManager[Network]]

#: Routine checks that are due this soon come along, to share the visit's connections.
_SOON_S = 1.0
#: The wait before a failed peer is tried again doubles from the first of these to the second.
_FIRST_RETRY_S, _LAST_RETRY_S = 2.0, 15.0
#: Of more peers than this, only those that could be chosen are watched. The others are reconsidered this often.
_WATCH_ALL, _ADMIT_S = 12, 2.0


class Background:
    def __init__(
        self, visit: Visit, state: State, schedule: Schedule, allowance: Allowance, k: int | None
    ) -> None:
        self._k = k
        self._admitted_s = state.now()
        self._visit = visit
        self._state = state
        self._schedule = schedule
        self._allowance = allowance
        self._bucket_bytes: dict[Flow, int] = {}
        self._peers: set[str] = set()
        #: For each peer that is out: when to try it, and how long to wait after that.
        self._retries: dict[str, tuple[float, float]] = {}
        self._retrying: set[str] = set()
        self._answered: list[str] = []
        self.probe_bytes = 0

    async def begin(self, peers: Sequence[str], known: Topology | None) -> None:
        self._peers = set(peers)
        await self._survey(peers, known)

    async def step(self, peers: Collection[str], nursery: trio.Nursery) -> None:
        state = self._state
        for peer in sorted(self._peers.difference(peers)):
            state.forget(peer)
            self._retries.pop(peer, None)
            self._bucket_bytes.pop(state.flows([peer])[0], None)
        self._retries |= {peer: (state.now(), _FIRST_RETRY_S) for peer in peers if peer not in self._peers}
        self._peers = set(peers)

        answered, self._answered = [peer for peer in self._answered if peer in self._peers], []
        for peer in answered:
            state.revive(peer)
        if newcomers := [peer for peer in answered if not state.knows(peer)]:
            await self._survey(newcomers)
        if self._allowance.allows(routine=False):
            for peer, (due_s, _) in self._retries.items():
                out = peer in state.failures or not state.knows(peer)
                if out and due_s <= state.now() and peer not in self._retrying:
                    self._retrying.add(peer)
                    nursery.start_soon(self._retry, peer)
        if self._outsider_may_win():
            spent_bytes = self.probe_bytes
            await self._survey([])
            self._allowance.charge(self.probe_bytes - spent_bytes, routine=False)
        self._schedule.take_reports()
        await self._run_checks()

    def _outsider_may_win(self) -> bool:
        """Whether the watched peers have fallen so far that one with only a bound is worth measuring."""
        state = self._state
        if state.now() < self._admitted_s + _ADMIT_S or not self._allowance.allows(routine=False):
            return False
        self._admitted_s, topology = state.now(), state.topology()
        if not topology.unmeasured:
            return False
        known_bps, hoped_bps = (
            best_flows(topology._model, self._k, state.by, hoping=h)[1] for h in (False, True)
        )
        return known_bps < (1 - NEAR) * hoped_bps

    async def _retry(self, peer: str) -> None:
        """A task of its own, since a silent host takes seconds to give up on. It sends no train."""
        try:
            async with self._visit() as network:
                await network.route(*self._state.flows([peer])[0])
        except HostError as error:
            self._fail(peer, error.reason)
        else:
            self._answered.append(peer)
        finally:
            self._retrying.discard(peer)

    async def _survey(self, peers: Sequence[str], known: Topology | None = None) -> None:
        """A peer's first survey is outside the budget, unless it fails: that one may be repeated for ever."""
        many = len(self._peers) > _WATCH_ALL
        async with self._probes() as probes:
            try:
                failures = await probes.place(peers, known, self._k if many else None)
            except HostError as error:
                failures = dict.fromkeys(peers, str(error))
        lost = [peer for peer in peers if not self._state.knows(peer)]
        for peer, reason in (dict.fromkeys(lost, "no rate could be measured") | failures).items():
            self._fail(peer, reason)
        self._allowance.fit(self._state.topology())
        if lost and len(lost) == len(peers):
            self._allowance.charge(probes.meter.spent_bytes, routine=False)

    async def _run_checks(self) -> None:
        if self._next_check(0.0) is None:
            return
        version = self._state.version
        async with self._probes() as probes:
            # A visit is bounded, or checks that fall due one after another would keep it open for ever.
            for _ in range(len(self._schedule.checks())):
                if (check := self._next_check(_SOON_S)) is None:
                    break
                before_bytes = probes.meter.spent_bytes
                await self._run(check, probes)
                self._allowance.charge(probes.meter.spent_bytes - before_bytes, routine=check.routine)
                if self._state.version != version:  # news goes out first
                    break

    def _next_check(self, soon_s: float) -> Check | None:
        for check in self._schedule.checks():
            due = check.due_s <= self._state.now() + (soon_s if check.routine else 0.0)
            if due and self._allowance.allows(routine=check.routine):
                return check
        return None

    async def _run(self, check: Check, probes: Probes) -> None:
        if errors := await probes.connect(check.flows):
            for flow, error in errors.items():
                self._fail(peer_of(flow), error.reason)
            return
        peers = list(map(peer_of, check.flows))
        try:
            await check.run(probes)
        except HostError as error:
            blamed = [peer for peer in peers if peer in (error.host, error.other)]
            for peer in blamed or peers:  # the fault may be this host's own
                self._fail(peer, error.reason if blamed else str(error))
        else:
            for peer in peers:
                self._retries.pop(peer, None)

    def _fail(self, peer: str, reason: str) -> None:
        if peer in self._peers:
            self._state.fail(peer, reason)
            _, wait_s = self._retries.get(peer, (0.0, _FIRST_RETRY_S))
            self._retries[peer] = (self._state.now() + wait_s, min(2 * wait_s, _LAST_RETRY_S))

    @asynccontextmanager
    async def _probes(self) -> AsyncIterator[Probes]:
        async with self._visit() as network:
            probes = Probes(network, self._state, self._bucket_bytes)
            yield probes
            self.probe_bytes += probes.meter.spent_bytes

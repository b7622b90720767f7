"""The monitor's background work: which question to ask next, and when, within the allowance.

A surprise is followed up first. Next, a challenger is measured again before it may take over. Otherwise the paths
that are due get a spot check, and once a minute the chosen ones are checked for loss and policers. A path that the
application is filling is not probed, since its own traffic shows the rate.

Invariants:
- No connection is held between two visits.
- A peer's first survey is outside the allowance. Everything that can recur is within it.
"""

import math
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager

import trio

from probing import HostError, Network
from probing._internal import NEAR, By, Flow, Path
from probing._internal.core import load_bps
from selection._inquiry.loop import Question
from selection._monitor.allowance import Allowance
from selection._monitor.traffic import OwnTraffic
from selection._monitor.visit import Visit
from selection._monitor.watch import confirm, follow_up, spot_check
from selection._survey import ask
from selection._topology import Topology

#: Gives the network for one visit. Leaving it closes the connections and gives back the turns.
Visiting = Callable[[], AbstractAsyncContextManager[Network]]

#: The time between spot checks of the choice, and of any path that could get faster. A change takes about 2 s more to
#: confirm. A shorter period would react sooner, and cost as much more of the budget.
_PERIOD_S = 4.0
#: An idle path seldom gets faster, so it is checked a third as often. It is still checked, because under a fair queue
#: a flow's share can pass for the capacity.
_IDLE_PERIOD_S = 12.0
#: The time between checks for loss and policers, which change more slowly than traffic and cost far more to see.
_TRAITS_PERIOD_S = 60.0
#: The wait before a surprise is followed up. The application reports about once a second, so by then it has reported
#: a transfer that had only just begun.
_AGAIN_S = 1.0
#: The wait before a failed peer is tried again doubles from the first of these to the second. A try is only a
#: connection, so it can be frequent enough to notice a restart within seconds.
_FIRST_RETRY_S, _LAST_RETRY_S = 2.0, 15.0
#: Of more peers than this, only those that could be chosen are measured. Measuring all of them costs more at the
#: start, and pays when a replacement is needed.
_WATCH_ALL = 12


class Background:
    """Peers are known by their flows. `visit` makes the inquiry for a network."""

    def __init__(
        self,
        visiting: Visiting,
        visit: Callable[[Network], Visit],
        now: Callable[[], float],
        traffic: OwnTraffic,
        allowance: Allowance,
        k: int | None,
        by: By,
    ) -> None:
        self._visiting, self._new_visit, self._now = visiting, visit, now
        self._traffic, self._allowance, self._k = traffic, allowance, k
        self._by: By = by
        #: The peers that cannot be probed, each with the reason.
        self.failures: dict[Flow, str] = {}
        self.probe_bytes = 0
        #: Those that have been surveyed, and when each was last checked.
        self.seen_s: dict[Flow, float] = {}
        self._surprised: set[Flow] = set()
        self._surprised_s, self._traits_s, self._chosen_s = -math.inf, now(), now()
        #: For each that has failed: when to try it, and how long to wait after that.
        self._retries: dict[Flow, tuple[float, float]] = {}

    def forget(self, flow: Flow) -> None:
        for each in (self.failures, self.seen_s, self._retries):
            each.pop(flow, None)
        self._surprised.discard(flow)

    async def survey(self, flows: Sequence[Flow], on_step: Callable[[], None] = lambda: None) -> None:
        """Measure the newcomers among `flows`, and find their place among the others."""
        flows = [flow for flow in flows if flow not in self.failures]
        if all(flow in self.seen_s for flow in flows):
            return
        async with self._visit(flows, routine=None) as visit:
            visit.on_step = on_step
            k = self._k if len(flows) > _WATCH_ALL else None
            await ask(visit, visit.alive(flows), self.seen_s.keys() & flows, k, self._by, "load")
        self.seen_s |= {
            flow: self.seen_s.get(flow, self._now()) for flow in flows if flow not in self.failures
        }

    def retry(self, nursery: trio.Nursery) -> None:
        """Start to reconnect to each failed peer that is due. Each has a task, since a silent host takes seconds."""

        async def reconnect(flow: Flow, wait_s: float) -> None:
            try:
                async with self._visiting() as network:
                    await network.route(*flow)
            except HostError:
                if flow in self._retries:
                    self._retries[flow] = self._now() + wait_s, min(2 * wait_s, _LAST_RETRY_S)
            else:
                self.failures.pop(flow, None)
                self._surprised |= {flow} & self.seen_s.keys()

        for flow in self.failures:
            due_s, wait_s = self._retries[flow]
            if due_s <= self._now() and self._allowance.allows(routine=False):
                self._retries[flow] = math.inf, wait_s
                nursery.start_soon(reconnect, flow, wait_s)

    async def check(self, topology: Topology, chosen: list[Flow], challenger: list[Flow]) -> bool:
        """Ask the most urgent question that is due. Returns whether it was about the `challenger`."""
        now_s, flows = self._now(), [flow for flow in self.seen_s if flow not in self.failures]
        chosen = [flow for flow in chosen if flow in flows]
        if not self._allowance.allows(routine=False):
            return False
        if self._surprised:
            if now_s >= self._surprised_s + _AGAIN_S:
                doubted, self._surprised = self._surprised.intersection(flows), set()
                await self._follow_up(doubted, chosen, flows)
            return False
        if challenger:
            # One that cannot be probed, or has yet to be surveyed, stands on what the client got from it.
            probed = [flow for flow in challenger if flow in flows]
            async with self._visit([*chosen, *probed], routine=False) as visit:
                await visit.answer(self._challenge(visit, visit.alive(chosen), visit.alive(probed)))
            return True
        if self._allowance.allows(routine=True):
            await self._spot_check(topology, chosen, flows)
        return False

    async def _follow_up(self, doubted: Collection[Flow], chosen: list[Flow], flows: list[Flow]) -> None:
        """Where peers were left unmeasured, a fall may have made one of them worth it."""
        async with self._visit(
            flows if len(flows) <= _WATCH_ALL or self._k else list(doubted), routine=False
        ) as visit:
            await visit.answer(follow_up(visit, doubted, chosen, flows))
            if self._k and visit.view().unmeasured:
                await ask(visit, visit.alive(flows), set(), self._k, self._by, "load")
        self.seen_s |= dict.fromkeys(self.seen_s.keys() & doubted, self._now())

    def _challenge(self, visit: Visit, chosen: list[Flow], challenger: list[Flow]) -> Question:
        """Each rate that a change rests on is seen again, unless the client is using it or it is idle and fresh.

        Among busy paths the one that leads is often the one whose last check was lucky.
        """
        recent_s, topology = self._now() - _PERIOD_S / 2, visit.view()
        swapped = [
            flow
            for flow in set(chosen) ^ set(challenger)
            if self.seen_s[flow] < recent_s or not _is_idle(visit.model.paths[flow])
            if not self._is_in_use(topology, flow)
        ]
        yield from follow_up(
            visit,
            sorted({*swapped, *(challenger if challenger[1:] else ())}),
            challenger,
            [*chosen, *challenger],
        )
        if self._by == "throughput":
            yield from confirm(
                visit, [flow for flow in challenger if visit.model.paths[flow].loss is None], again=False
            )

    async def _spot_check(self, topology: Topology, chosen: list[Flow], flows: list[Flow]) -> None:
        """Make the routine checks that are due, of at most about a quarter of the paths at a time."""
        now_s = self._now()
        due_s = {flow: self.seen_s[flow] + self._period_s(topology, flow, chosen) for flow in flows}
        unused = [flow for flow in chosen if not self._is_in_use(topology, flow)]
        if self._by == "throughput" and unused and now_s > self._traits_s + _TRAITS_PERIOD_S:
            self._traits_s = now_s
            async with self._visit(unused, routine=False) as visit:
                await visit.answer(confirm(visit, unused, again=True))
            return
        together = chosen if unused and chosen[1:] and now_s >= self._chosen_s + _PERIOD_S else []
        due = sorted((flow for flow in flows if due_s[flow] <= now_s), key=due_s.__getitem__)[
            : 1 + len(flows) // 4
        ]
        if not due and not together:
            return
        self._chosen_s = now_s if together else self._chosen_s
        self.seen_s |= dict.fromkeys(due, now_s)
        async with self._visit([*due, *together], routine=True) as visit:
            await visit.answer(spot_check(visit, due, together, self._surprised))
        self._surprised_s = self._now()

    def _period_s(self, topology: Topology, flow: Flow, chosen: list[Flow]) -> float:
        """How often to check a flow: never while the client fills it, and seldom if another flow fills the same
        link.
        """
        path = topology.path(*flow)
        if path is None or path.rate_bps() is None or self._is_in_use(topology, flow):
            return math.inf
        filled = (
            link for link in topology.bottlenecks_of(flow) if load_bps(path) > (1 - NEAR) * load_bps(link)
        )
        stand_ins = [
            min(link.flows & self.seen_s.keys(), key=lambda f: (f not in chosen, f)) for link in filled
        ]
        if any(other != flow and other not in self.failures for other in stand_ins):
            return 2 * _IDLE_PERIOD_S
        return _IDLE_PERIOD_S if _is_idle(path) and (flow not in chosen or chosen[1:]) else _PERIOD_S

    def _is_in_use(self, topology: Topology, flow: Flow) -> bool:
        """Whether the client's own traffic fills this path, or the tightest link that it crosses."""
        path = topology.path(*flow)
        around = frozenset([flow]).union(*(link.flows for link in topology.bottlenecks_of(flow)[:1]))
        full = any(
            sum(map(self._traffic.rate_bps, link.flows)) > (1 - NEAR) * load_bps(link)
            for link in topology.bottlenecks_of(flow)
            if link.flows <= around
        )
        return full or (path is not None and self._traffic.rate_bps(flow) > (1 - NEAR) * load_bps(path))

    @asynccontextmanager
    async def _visit(self, flows: Sequence[Flow], *, routine: bool | None) -> AsyncIterator[Visit]:
        """Connect to these flows for one block, and note its cost and failures. With `routine` None, it is free."""
        async with self._visiting() as network:
            visit = self._new_visit(network)
            try:
                await visit.connect(flows)
                yield visit
            finally:
                self.probe_bytes += (spent_bytes := visit.driver.meter.spent_bytes)
                if routine is not None or not visit.routes:
                    self._allowance.charge(spent_bytes, routine=bool(routine))
        for flow in visit.routes:
            self._retries.pop(flow, None)
        for flow, error in visit.failures.items():
            self.failures[flow] = error.reason
            _, wait_s = self._retries.get(flow, (0.0, _FIRST_RETRY_S))
            self._retries[flow] = self._now() + wait_s, min(2 * wait_s, _LAST_RETRY_S)


def _is_idle(path: Path) -> bool:
    return load_bps(path) > (1 - NEAR) * (path.capacity_bps or 0.0)

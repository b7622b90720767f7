"""What to probe next."""

from collections.abc import Awaitable, Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial

from probing._internal import Flow
from selection._monitor.chooser import Chooser, Rival
from selection._monitor.probes import Probes
from selection._monitor.state import State
from selection._monitor.watch import Watch
from selection._survey import peer_of

#: Between looks at the choice, and at anything that could get faster. A change takes about 3 s more to confirm.
_PERIOD_S = 4.0
#: A path that seems idle seldom gets faster, but a fair queue can pass off its share as the capacity.
_IDLE_PERIOD_S, _IDLE = 8.0, 0.88
#: For what other looks cover: an idle path of the choice, and a path that a shared link holds back.
_COVERED_PERIOD_S = 30.0
#: Before a second look. By then the application has reported a transfer that had only just begun.
_AGAIN_S = 1.5
#: The application's rate stands in for a look when it is this much of what was expected.
_AS_EXPECTED = 0.88


@dataclass(frozen=True)
class Check:
    due_s: float
    routine: bool
    flows: Collection[Flow]
    run: Callable[[Probes], Awaitable[None]]


class Schedule:
    def __init__(self, state: State, chooser: Chooser) -> None:
        self._state = state
        self._chooser = chooser
        self._checked_s = state.now()
        #: How often in a row the choice has fallen short, and the state that failed to explain it.
        self._strikes = 0
        self._struck_version = -1

    def take_reports(self) -> None:
        """What the application gets needs no probe."""
        state, traffic = self._state, self._state.traffic
        for watch in state.watches():
            own_bps = traffic.least_bps(watch.flows)
            if own_bps > watch.available_bps + watch.error_bps:
                watch.restart(own_bps, watch.capacity_bps)
                state.version += 1
            if own_bps > _AS_EXPECTED * watch.available_bps:
                watch.carried()
                watch.seen_s, watch.doubted, watch.wants_gauge = state.now(), False, False

    def checks(self) -> list[Check]:
        """The urgent ones first, in the order of `State.watches`, and then the longest overdue."""
        return sorted(self._checks(), key=lambda check: check.due_s if check.routine else -1e18)

    def _checks(self) -> Iterator[Check]:
        for watch in self._state.watches():
            if watch.suspect:
                wait_s = _AGAIN_S
            elif watch.doubted or watch.wants_gauge:
                wait_s = 0.0
            elif self._state.held_back(watch):
                wait_s = _COVERED_PERIOD_S
            elif watch.available_bps > _IDLE * watch.capacity_bps:
                wait_s = _COVERED_PERIOD_S if watch.flows <= set(self._chooser.flows) else _IDLE_PERIOD_S
            else:
                wait_s = _PERIOD_S
            routine = not (watch.suspect or watch.doubted or watch.wants_gauge)
            yield Check(watch.seen_s + wait_s, routine, self._state.live(watch), partial(self._look, watch))
        if flows := [flow for flow in self._chooser.flows if peer_of(flow) not in self._state.failures]:
            yield Check(self._checked_s + _PERIOD_S, True, flows, partial(self._check_choice, flows))
        rival = self._chooser.rival
        if rival and not rival.tried and not any(w.suspect for w in self._state.watches(rival.flows)):
            yield Check(rival.since_s, False, rival.flows, partial(self._try_rival, rival))

    async def _try_rival(self, rival: Rival, probes: Probes) -> None:
        rival.tried = True
        if await probes.short_together(rival.flows):
            await probes.find_link(rival.flows)

    async def _look(self, watch: Watch, probes: Probes) -> None:
        state, old_bps, changed = self._state, watch.available_bps, False
        if not watch.wants_gauge:
            await probes.look(watch)
        if watch.alarmed or watch.wants_gauge:
            if changed := await probes.gauge(watch):
                state.moved(watch, old_bps)
            state.version += 1
        watch.seen_s = state.now()
        # A link is loaded no harder than its paths were thought to bear, so it may have risen further still.
        watch.doubted = changed and len(watch.flows) > 1 and watch.available_bps > old_bps

    async def _check_choice(self, flows: list[Flow], probes: Probes) -> None:
        state = self._state
        self._checked_s = state.now()
        expected_bps = sum(state.topology().predict(flows, "available").values())
        if state.traffic.least_bps(flows) > _AS_EXPECTED * expected_bps:
            short = []
        else:
            short = await probes.short_together(flows)
        state.doubt(short)
        unexplained = self._strikes and self._struck_version == state.version
        self._strikes = (self._strikes + 1 if unexplained else 1) if short else 0
        self._struck_version = state.version
        if self._strikes > 1 and len(flows) > 1 and not any(w.suspect for w in state.watches(short)):
            self._strikes = 0
            await probes.find_link(flows)

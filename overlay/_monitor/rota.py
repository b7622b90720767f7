"""What to probe next."""

from collections.abc import Awaitable, Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial

from overlay._monitor.chooser import Chooser, Rival
from overlay._monitor.picture import Picture
from overlay._monitor.probes import Probes
from overlay._monitor.watch import Watch
from selection import Flow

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
class Errand:
    due_s: float
    routine: bool
    flows: Collection[Flow]
    run: Callable[[Probes], Awaitable[None]]


class Rota:
    def __init__(self, picture: Picture, chooser: Chooser) -> None:
        self._picture = picture
        self._chooser = chooser
        self._checked_s = picture.now()
        #: How often in a row the choice has fallen short, and the picture that failed to explain it.
        self._strikes = 0
        self._struck_version = -1

    def take_reports(self) -> None:
        """What the application gets needs no probe."""
        picture, traffic = self._picture, self._picture.traffic
        for watch in picture.watches():
            own_bps = traffic.least_bps(watch.flows)
            if own_bps > watch.available_bps + watch.error_bps:
                watch.restart(own_bps, watch.capacity_bps)
                picture.version += 1
            if own_bps > _AS_EXPECTED * watch.available_bps:
                watch.carried()
                watch.seen_s, watch.doubted, watch.wants_gauge = picture.now(), False, False

    def errands(self) -> list[Errand]:
        """The urgent ones first, in the order of `Picture.watches`, and then the longest overdue."""
        return sorted(self._errands(), key=lambda errand: errand.due_s if errand.routine else -1e18)

    def _errands(self) -> Iterator[Errand]:
        for watch in self._picture.watches():
            if watch.suspect:
                wait_s = _AGAIN_S
            elif watch.doubted or watch.wants_gauge:
                wait_s = 0.0
            elif self._picture.held_back(watch):
                wait_s = _COVERED_PERIOD_S
            elif watch.available_bps > _IDLE * watch.capacity_bps:
                wait_s = _COVERED_PERIOD_S if watch.flows <= set(self._chooser.flows) else _IDLE_PERIOD_S
            else:
                wait_s = _PERIOD_S
            routine = not (watch.suspect or watch.doubted or watch.wants_gauge)
            yield Errand(
                watch.seen_s + wait_s, routine, self._picture.live(watch), partial(self._look, watch)
            )
        if flows := [flow for flow in self._chooser.flows if flow[0] not in self._picture.failures]:
            yield Errand(self._checked_s + _PERIOD_S, True, flows, partial(self._check_choice, flows))
        rival = self._chooser.rival
        if rival and not rival.tried and not any(w.suspect for w in self._picture.watches(rival.flows)):
            yield Errand(rival.since_s, False, rival.flows, partial(self._try_rival, rival))

    async def _try_rival(self, rival: Rival, probes: Probes) -> None:
        rival.tried = True
        if await probes.short_together(rival.flows):
            await probes.find_link(rival.flows)

    async def _look(self, watch: Watch, probes: Probes) -> None:
        picture, old_bps, changed = self._picture, watch.available_bps, False
        if not watch.wants_gauge:
            await probes.look(watch)
        if watch.alarmed or watch.wants_gauge:
            if changed := await probes.gauge(watch):
                picture.moved(watch, old_bps)
            picture.version += 1
        watch.seen_s = picture.now()
        # A link is loaded no harder than its paths were thought to bear, so it may have risen further still.
        watch.doubted = changed and len(watch.flows) > 1 and watch.available_bps > old_bps

    async def _check_choice(self, flows: list[Flow], probes: Probes) -> None:
        picture = self._picture
        self._checked_s = picture.now()
        expected_bps = sum(picture.topology().predict(flows).values())
        if picture.traffic.least_bps(flows) > _AS_EXPECTED * expected_bps:
            short = []
        else:
            short = await probes.short_together(flows)
        picture.doubt(short)
        unexplained = self._strikes and self._struck_version == picture.version
        self._strikes = (self._strikes + 1 if unexplained else 1) if short else 0
        self._struck_version = picture.version
        if self._strikes > 1 and len(flows) > 1 and not any(w.suspect for w in picture.watches(short)):
            self._strikes = 0
            await probes.find_link(flows)

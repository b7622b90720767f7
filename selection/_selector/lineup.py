"""Which sources to keep connections open to: the best k so far, and at times some on trial.

This is best-arm identification in the manner of LUCB (Kalyanakrishnan et al., 2012). The *leaders* are the best set
by what is believed. The *challengers* are the best set if every doubt turned out well, and they run until that hope is
confirmed or gone. Sources that have never been seen come first, for as long as one of them is likely to pay.

Invariants:
- No more than `width` sources are open, and a trial ends after a bounded time.
- No set is tried twice for one hope, so a steady network ends with the leaders alone.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from itertools import islice

from probing._internal import NEAR, SELF, Bottleneck, Flow, Path, straddles
from probing._internal.core import STEADY_S, suspects
from selection._selector.beliefs import Beliefs
from selection._selector.requests import REVIEW_SHARE
from selection._selector.sources import Room, Source
from selection._selector.timing import SLICE_S
from selection._servers import ServerChoice, best_servers, pick_servers
from selection._topology import Topology

#: A client with long connections is expected to go on for at least this long. A smaller value would make too few
#: early trials seem worth their cost, and a client that ends sooner has little to lose.
_LEAST_HORIZON_S = 6.0
#: A change of leaders must promise this factor, which covers the error of a rate and the cost of a new slow start.
_WORTH = 1.06
#: A trial that never reaches a steady rate ends after this time plus this many round trips. Less would cut off the
#: slow start of a far source, and more would leave a place to one that is stuck.
_PATIENCE_S, _PATIENCE_TRIPS = 2.0, 12
#: A choice is made among the leaders and about this many of the next best, which keeps it to a millisecond.
_SHORT_LIST = 16


class Lineup:
    """The sources that should be open. `steady` gives the number of slices in which a source's rate was not rising."""

    def __init__(self, beliefs: Beliefs, k: int | None, width: int, steady: Callable[[Source], int]) -> None:
        self._beliefs, self.k, self._steady = beliefs, k, steady
        self.width = width
        self.leaders: list[Source] = []
        #: Those that should be open, with when each was opened.
        self.open: dict[Source, float] = {}
        #: How long the client will go on, if it knows. For a survey, which only wants the answer, it is infinite.
        self.horizon_s: float | None = None
        #: The order in which to try those that have not been seen.
        self.order: Callable[[Source], tuple[float, float]] = lambda source: (0.0, 0.0)
        #: Those on trial, each with the count of steady slices that ends it, and a time that does.
        self._trials: dict[Source, tuple[int, float]] = {}
        self._challengers: list[Source] = []
        self._run: deque[frozenset[Source]] = deque(maxlen=64)
        self._paid_s = beliefs.now_s + _LEAST_HORIZON_S

    @property
    def in_trial(self) -> bool:
        return bool(self._trials)

    @property
    def surveying(self) -> bool:
        return self.horizon_s == math.inf

    def update(self, ready: Sequence[Source]) -> None:
        """Decide who should be open now, among those that are `ready`."""
        now_s = self._beliefs.now_s
        self._trials = {
            source: (slices, by_s)
            for source, (slices, by_s) in self._trials.items()
            if source in ready and now_s <= by_s and not (source.rate_bps and self._steady(source) >= slices)
        }
        tried = [source for source in ready if source.rate_bps]
        self.leaders = self._best(tried)
        if not (self._trials.keys() & self._challengers and all(s in ready for s in self._challengers)):
            self._challengers = []
            self._admit(sorted((s for s in ready if not s.rate_bps and not s.trials), key=self.order), tried)
            if not self._trials:
                self._challenge(tried)
            if not (self._trials or self.surveying) and self.open.keys() - self.leaders:
                self._hold_leaders()
        self.open = {source: self.open.get(source, now_s) for source in self._wanted(ready)[: self.width]}

    def _wanted(self, ready: Sequence[Source]) -> list[Source]:
        """Those on trial, then the leaders if there is room for them, then any that make the number up."""
        wanted = dict.fromkeys([*self._trials, *self._challengers])
        if not self._challengers and not (self.surveying and wanted):
            wanted |= dict.fromkeys(self.leaders)
        missing = 0 if self.surveying else max(0, (self.k or 1) - len(wanted))
        return [*wanted, *islice((source for source in ready if source not in wanted), missing)]

    def choice(self) -> ServerChoice:
        """The open sources. Those that have not been seen promise nothing."""
        seen = [source for source in self.open if source.rate_bps]
        choice = pick_servers(_topology(seen, {}), len(seen) or None)
        unseen = [source.name for source in self.open if not source.rate_bps]
        trial = ", ".join(source.name for source in self.open if source not in self.leaders)
        return replace(
            choice,
            chosen=choice.chosen + unseen,
            rates_bps={**choice.rates_bps, **dict.fromkeys(unseen, 0.0)},
            lower_bound=bool(unseen) or any(s.high_bps > (1 + 2 * NEAR) * s.rate_bps for s in seen),
            reason=" ".join([choice.reason] * bool(seen) + [f"On trial: {trial}."] * bool(trial)),
        )

    def _best(self, tried: list[Source]) -> list[Source]:
        return self._pick({s: self._worth_bps(s, s.rate_bps) for s in tried}, *presumed_links(tried))[0]

    def _worth_bps(self, source: Source, rate_bps: float) -> float:
        """Those that are in use keep their place, unless others are clearly better."""
        rate_bps = min([rate_bps, *(room.rate_bps for room in source.links)]) * (1 - source.failing)
        return rate_bps if source in (self.leaders if self.surveying else self.open) else rate_bps / _WORTH

    def _pick(self, rates_bps: Mapping[Source, float], *links: Bottleneck) -> tuple[list[Source], float]:
        ranked = sorted(
            rates_bps, key=lambda source: (-rates_bps[source], source not in self.open, source.name)
        )
        listed = {s.name: s for s in (*ranked[: _SHORT_LIST + self.width], *self.leaders) if s in rates_bps}
        names, total_bps = best_servers(_topology(listed.values(), rates_bps, *links), self.k, listed)
        return [listed[name] for name in names[: self.width]], total_bps

    def _admit(self, unseen: list[Source], tried: list[Source]) -> None:
        """Start trials of sources that have never been seen, in the places that they are worth."""
        kept = [] if self.surveying else [s for s in self.leaders if s not in self._trials]
        free = self.width - len(kept) - len(self._trials)
        if self.k is None and kept and not self.surveying:  # its connections are not free either
            free = min(free, max(2, len(kept)) - len(self._trials)) if self._may_gain(0.0, tried) else 0
        while unseen and (free > 0 or (kept and self._may_gain(kept.pop().rate_bps, tried))):
            beside = [*self._trials, *kept]
            source = min(unseen[: 6 * self.width], key=lambda s: self._crowding(s, beside))
            unseen.remove(source)
            self._start(source)
            free -= 1

    def _crowding(self, source: Source, beside: list[Source]) -> tuple[float, float]:
        """How likely it is to share a link with these. A survey starts far sources first, since they take longest."""
        if (rtt_s := source.rtt_s) is None:
            return 0.0, 0.0
        near = (
            s for s in beside if s.rtt_s is not None and self._beliefs.fit.kinship.are_near(rtt_s, s.rtt_s)
        )
        return sum(1 for _ in near), -rtt_s * self.surveying

    def _may_gain(self, bar_bps: float, tried: list[Source]) -> bool:
        """Whether a source like those seen so far is worth a trial, in the place of one that gives `bar_bps`."""
        rates_bps, line = [source.rate_bps for source in tried], self._beliefs.line
        gain_bps = sum(max(0.0, rate - bar_bps) for rate in (*rates_bps, 1.25 * max(rates_bps))) / (
            len(tried) + 1
        )
        usual_bps = sum(rates_bps) / len(rates_bps)
        if line and sum(source.rate_bps for source in self.leaders) > line.rate_bps / _WORTH:
            gain_bps *= 1 - line.reach
        cost_bits = 4 * SLICE_S * max(bar_bps - usual_bps / 2, usual_bps / 2)
        return gain_bps * self._horizon_s() > cost_bits

    def _challenge(self, tried: list[Source]) -> None:
        """Start a trial of the best set by hope, if that is clearly better than the leaders, or smaller."""
        now_s, believed_bps = self._beliefs.now_s, self._pick({s: s.rate_bps for s in self.leaders})[1]
        best = self._best_by_hope(tried, believed_bps)
        if not best and self.surveying and not self.seen_together(self.leaders, believed_bps):
            best = self.leaders
            for source in best:
                source.trials += 1
        elif not best and now_s >= self._paid_s and not self.surveying and (review := self._review(tried)):
            hopes_bps = {s: s.rate_bps for s in self.leaders} | {review: 2 * self.leaders[0].rate_bps}
            best = list(dict.fromkeys([review, *self._pick(hopes_bps)[0]]))[: self.k or self.width]
            self._paid_s = now_s + 2 * SLICE_S / len(best) / REVIEW_SHARE
        self._challengers = self._with_bystanders(best, tried) if best and self.surveying else best
        for source in self._challengers:
            self._start(source)

    def _hold_leaders(self) -> None:
        """New leaders keep their places until they have been seen together, or the choice would flap."""
        self._challengers = self.leaders
        for source in self.leaders:
            if source not in self.open:
                self._start(source)

    def _best_by_hope(self, tried: list[Source], believed_bps: float) -> list[Source]:
        """The best set by hope, if it is worth a trial. A set that has run already has its hopes halved instead."""
        for _ in range(3):
            links = [link for source in self.leaders if (link := self._suspected_link(source))]
            best, hoped_bps = self._pick({source: self._hope_bps(source) for source in tried}, *links)
            smaller = self.k is None and len(best) < len(self.leaders)
            if set(best) == set(self.leaders) or not (smaller or hoped_bps > _WORTH * believed_bps):
                break
            if (key := frozenset(best)) not in self._run:
                self._run.append(key)
                return best
            for source in best:
                source.trials += 1
        return []

    def _hope_bps(self, source: Source) -> float:
        """What a source would give if its doubt turned out well. Each further trial that did not show it halves the
        doubt.
        """
        doubt_bps = max(0.0, source.high_bps / (1 + NEAR) - source.rate_bps)
        return self._worth_bps(source, source.rate_bps + doubt_bps * 0.5 ** max(0, source.trials - 1))

    def _with_bystanders(self, best: list[Source], tried: list[Source]) -> list[Source]:
        """Contenders that are in nobody's way come along, and are measured at no cost in time."""
        chosen, bar_bps = list(best), _WORTH * self.leaders[-1].rate_bps
        taken = {room for source in best for room in (source.site, *source.links)}
        for source in sorted(tried, key=lambda source: -self._hope_bps(source)):
            doubted = self._hope_bps(source) > max(bar_bps, _WORTH * source.rate_bps)
            if doubted and len(chosen) < 2 * len(best) and taken.isdisjoint((source.site, *source.links)):
                chosen.append(source)
                taken.update((source.site, *source.links))
        return chosen[: self.width]

    def _review(self, tried: list[Source]) -> Source | None:
        """The source that is likeliest to have become better than the weakest leader, if any is likely enough."""
        now_s, bar_bps = self._beliefs.now_s, min((s.rate_bps for s in self.leaders), default=0.0)

        def gain_bps(source: Source) -> float:
            back_bps = source.peak_bps - max(bar_bps, source.rate_bps * (1 - source.failing))
            return source.chance_of_change(now_s) * max(back_bps, NEAR * bar_bps)

        best = max((source for source in tried if source not in self.leaders), key=gain_bps, default=None)
        return best if best and gain_bps(best) * self._horizon_s() > 2 * SLICE_S * bar_bps else None

    def _suspected_link(self, source: Source) -> Bottleneck | None:
        """Flows that have never been seen apart may be one link's, and then one of them would do."""
        others = suspects(self._beliefs.fit, source.flow)
        if not others or source.trials > 2:
            return None
        flows = frozenset(_as_download(flow) for flow in (source.flow, *others))
        return Bottleneck(flows, None, source.rate_bps + sum(others.values()))

    def seen_together(self, sources: list[Source], total_bps: float) -> bool:
        """Whether one round has shown that these sources give this much together."""
        rounds = (
            each.samples for source in sources for each in self._beliefs.fit.log.samples(source.flow, "tcp")
        )
        seen_bps = (
            sum(samples[s.flow].delivered_bps for s in sources if s.flow in samples) for samples in rounds
        )
        return max(seen_bps, default=0.0) >= total_bps / _WORTH or all(
            source.trials > 4 for source in sources
        )

    def _start(self, source: Source) -> None:
        """Begin a source's trial. One that is open already needs a further slice, in which the others settle."""
        source.trials = max(source.trials, 1)
        slices = self._steady(source) + 2 if source in self.open else 1
        self._trials[source] = slices, self._beliefs.now_s + _PATIENCE_S + _PATIENCE_TRIPS * source.overhead_s

    def _horizon_s(self) -> float:
        elapsed_s = self._beliefs.now_s - self._beliefs.began_s
        return min(STEADY_S, _LEAST_HORIZON_S + elapsed_s) if self.horizon_s is None else self.horizon_s


def presumed_links(sources: Collection[Source]) -> list[Bottleneck]:
    """Sources with one round trip are taken to share a link, which gives the most that they have given together."""
    at_site: dict[Room, list[Source]] = {}
    for source in sources:
        at_site.setdefault(source.site, []).append(source)
    return [
        Bottleneck(
            frozenset((s.name, SELF) for s in there), None, max(site.rate_bps, *(s.rate_bps for s in there))
        )
        for site, there in at_site.items()
        if len(there) > 1
    ]


def _as_download(flow: Flow) -> Flow:
    return (flow[flow[0] == SELF], SELF)


def _topology(sources: Collection[Source], rates_bps: Mapping[Source, float], *links: Bottleneck) -> Topology:
    """These sources as servers, at these rates or else at those believed."""
    behind: dict[Room, list[Flow]] = {}
    for source in sources:
        for room in source.links:
            behind.setdefault(room, []).append((source.name, SELF))
    known = [
        Bottleneck(frozenset(flows), None, room.rate_bps)
        for room, flows in behind.items()
        if len(flows) > 1 and room.rate_bps < math.inf
    ]
    nested: list[Bottleneck] = []  # among links that straddle, the best choice would need a search
    for link in (*known, *links):
        flows = link.flows.difference(*(x.flows for x in nested if straddles(link.flows, x.flows)))
        if len(flows) > 1 and not any(straddles(flows, x.flows) for x in nested):
            nested.append(link if flows == link.flows else replace(link, flows=flows))
    paths = (Path(source.name, SELF, None, rates_bps.get(source, source.rate_bps)) for source in sources)
    return Topology(paths, sorted(nested, key=lambda link: -(link.available_bps or 0.0)))

"""Which source should serve one more request, given those that are open.

The usual answer is the source that adds the most to the client's total, after round trips and shared links. A
request goes to another on trial only if what that may reveal is worth more than the time that it costs. Nobody says
how long the client will go on, so trials that pay back within seconds are made at once. Those that pay back only if
it goes on for as long again as it has so far share a small allowance.

Invariants:
- A choice reads only the heads of the ranking, so its time does not grow with the number of sources.
- After the first seconds, trials cost a bounded share of the client's rate.
"""

import math
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from heapq import nlargest
from itertools import islice
from typing import NamedTuple

from probing._internal import NEAR
from probing._internal.core import STEADY_S
from selection._selector.beliefs import Beliefs
from selection._selector.ranking import Ranking
from selection._selector.sources import Source

#: A trial that pays back this soon is made at once. Of 3 to 12 s, this gave the best first runs in the simulator.
_SOON_S = 3.0
#: Trials that pay back slowly may take this share of a client's time, and this many seconds of that allowance can be
#: saved up. The share is what a steady network loses, and a smaller one would notice a recovery later.
REVIEW_SHARE, _MOST_SAVED_S = 0.03, 3.0
#: The assumed chance that a second connection to a source gets a rate of its own, as under a throttle or random loss.
#: It is low because the trial otherwise only splits one connection's rate.
_SCALES = 0.05
#: The assumed chance that a source shares nothing with those of its round trip, and that one trial shows it. One
#: trial may not, so this is a little under `1 - SITE_SHARES`.
_APART = 0.1
#: A choice compares this many of the best sources beyond those in use, and the other lists here are as short. More
#: would slow every request, and fewer could miss the best source that is not behind a full link.
_SHORT_LIST = 12


class _Trial(NamedTuple):
    source: Source
    #: What it is expected to add to the client's rate afterwards.
    gain_bps: float
    takes_s: float
    #: The part of its bytes that other requests would lose.
    stolen: float = 0.0


class Requests:
    def __init__(self, beliefs: Beliefs, ranking: Ranking) -> None:
        self._beliefs, self._ranking = beliefs, ranking
        self._reviews: list[Source] = []
        #: What the last few requests were expected to add.
        self._bars_bps: deque[float] = deque(maxlen=_SHORT_LIST)
        #: The allowance is earned before it is first spent: about a second of one of four connections.
        self._paid_s = beliefs.now_s + _SOON_S + 1 / (4 * REVIEW_SHARE)

    def pick(self, among: Collection[Source] | None, size_bits: float | None) -> tuple[Source, float]:
        """The source, and the rate that the request is expected to take."""
        ranking, now_s = self._ranking, self._beliefs.now_s

        def ready(sources: Iterable[Source]) -> Iterator[Source]:
            return (s for s in sources if s.retry_s <= now_s and (among is None or s in among))

        untried = next((source for source in ready(ranking.untried) if not source.line.users), None)
        best, bar_bps = self._best(ready(ranking.gives_bps), size_bits)
        if best is None:
            waiting = among or self._beliefs.sources.values()
            return untried or min(waiting, key=lambda s: (max(s.retry_s, now_s), s.line.users)), 0.0
        size_bits = size_bits or ranking.size_bits
        reviews = [s for s in islice(ready(self._reviews), 2) if s is not best and not s.line.users]
        trials = self._trials(untried, reviews, next(ready(ranking.gives_bps)), bar_bps, size_bits)
        self._bars_bps.append(bar_bps)
        source = self._worth_a_trial(trials, best, bar_bps, size_bits) or best
        return source, source.gives_bps(size_bits)

    def rank(self, *, at_once: bool = False) -> None:
        """Make the ranking again if that is due, and with it the list of the sources most worth another trial."""
        ranking = self._ranking
        if ranking.update(at_once=at_once) and self._bars_bps:  # long connections need no such list
            bar_bps = min(islice(ranking.gives_bps.values(), max(1, ranking.open)), default=0.0)
            # Among many sources, the hope that one that was always slow has changed is not worth the work.
            few = len(ranking.gives_bps) <= 4 * _SHORT_LIST
            worth = {
                source: self._review_gain_bps(source, ranking.size_bits, bar_bps, ranking.new_bps) * gives_bps
                for source, gives_bps in ranking.gives_bps.items()
                if not source.line.users and (source.peak_bps > bar_bps or source.high_bps > bar_bps or few)
            }
            self._reviews = nlargest(_SHORT_LIST, worth, key=worth.__getitem__)

    def _best(self, ranked: Iterable[Source], size_bits: float | None) -> tuple[Source | None, float]:
        """The source that adds the most, and how much. A size other than the usual one upsets the ranking."""
        ranking, best, best_bps = self._ranking, None, -1.0
        for source in islice(ranked, _SHORT_LIST + ranking.open):
            if not size_bits and ranking.gives_bps[source] <= best_bps:
                break
            if (adds_bps := ranking.adds_bps(source, size_bits or ranking.size_bits)) > best_bps:
                best, best_bps = source, adds_bps
        return best, best_bps

    def _trials(
        self, untried: Source | None, reviews: list[Source], top: Source, bar_bps: float, size_bits: float
    ) -> Iterator[_Trial]:
        """A source that has not been seen, one that is worth trying again, or a second connection to the `top` one."""
        ranking, line = self._ranking, self._beliefs.line
        new_bps = max(ranking.new_bps, ranking.usual_bps / 2 - bar_bps)
        new_bps *= min(1.0, size_bits / ranking.size_bits)  # a short request reveals little
        if line and line.users and line.rate_bps - line.load_bps < bar_bps + new_bps:
            new_bps *= 1 - line.reach
        if untried:
            guess = ranking.guess(untried)
            yield _Trial(untried, new_bps * guess, ranking.usual_s / guess, ranking.crowded)
        for source in reviews:
            gain_bps = self._review_gain_bps(source, size_bits, bar_bps, new_bps)
            beside = source.site.users
            yield _Trial(source, gain_bps, source.cold_s(size_bits) * (1 + beside), min(beside, 1))
        if top.line.users == 1 and not top.trials and top.line.rate_bps <= top.rate_bps:
            gain_bps = _SCALES * (ranking.adds_bps(top, size_bits, top.rate_bps) - bar_bps)
            yield _Trial(top, gain_bps, 2 * top.cold_s(size_bits), 1.0)

    def _worth_a_trial(
        self, trials: Iterable[_Trial], best: Source, bar_bps: float, size_bits: float
    ) -> Source | None:
        """The source whose trial pays back soonest, if that is soon enough. Costs are seconds of the `best` one."""
        now_s, best_s = self._beliefs.now_s, size_bits / max(bar_bps, 1.0)
        # The connection that a trial leaves idle must start slowly again too.
        return_s = best.start_s(size_bits) if best.is_warm(now_s) else 0.0
        payback_s, cost_s, chosen = math.inf, 0.0, best
        for trial in trials:
            lost_s = max(0.0, trial.takes_s + return_s - best_s * (1 - trial.stolen))
            if trial.gain_bps > 0 and (after_s := lost_s * bar_bps / trial.gain_bps) < payback_s:
                payback_s, cost_s, chosen = after_s, lost_s, trial.source
        if payback_s > _SOON_S:
            if self._paid_s > now_s or payback_s > min(STEADY_S, 2 * (now_s - self._beliefs.began_s)):
                return None
            if bar_bps > (1 + NEAR) * min(self._bars_bps):  # it can wait for the weakest connection's place
                return None
            share = REVIEW_SHARE * (self._ranking.open + 1)
            self._paid_s = max(self._paid_s, now_s - _MOST_SAVED_S) + cost_s / share
        chosen.trials += bool(chosen.rate_bps)
        return chosen

    def _review_gain_bps(self, source: Source, size_bits: float, bar_bps: float, new_bps: float) -> float:
        """What it may add if its doubt turns out well, if it has recovered, or if it has changed altogether."""
        ranking, doubt_bps, back_bps = self._ranking, 0.0, 0.0
        if source.high_bps > bar_bps:
            hope_bps = ranking.adds_bps(source, size_bits, source.high_bps) - bar_bps
            apart_bps = ranking.adds_bps(source, size_bits, apart=True) - bar_bps
            doubt_bps = max(0.0, source.doubt * hope_bps, _APART * apart_bps) / (1 + source.trials) ** 2
        if source.peak_bps > bar_bps and (source.failing or 2 * source.rate_bps < source.peak_bps):
            back_bps = (
                ranking.adds_bps(source, size_bits, source.peak_bps) / max(1 - source.failing, 1e-9) - bar_bps
            )
        if source.site.users:  # a change at a site that is in use would have shown
            new_bps = 0.0
        return doubt_bps + source.chance_of_change(self._beliefs.now_s) * max(back_bps, new_bps)

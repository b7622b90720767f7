"""The rate of one limit over time, given how well the other limits answer the same claims.

Networks change, but one odd round is more often noise. So a limit holds a *level* for a while and may then jump to
another, or not bind at all, and each level and each jump has a price. A jump is cheaper after a long gap between two
rounds, and after a night it costs little more than the level itself. The Viterbi algorithm finds the cheapest sequence
among a few candidate levels. Each level then moves to a robust mean of the rounds that filled it, in which the newer
ones count for more.

A flow's own TCP limit may also *wander*, as on a satellite link. That is one level with a wide error.

Invariant: `fit_levels` depends only on its arguments, and changes none of them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from probing._core.likelihood import TCP_ERROR, Claim, Observation, misfit

#: Paths hold their rate for minutes (Zhang et al., "On the constancy of Internet path properties", 2001).
STEADY_S = 120.0
#: The steps of one survey follow each other sooner than this, and a monitor's checks do not.
_STEP_S = 1.5
#: The error of a rate that wanders. Starlink's moves by about this much from one few seconds to the next.
WANDERING = 0.3
#: The weight of a round in a level's mean, beside that of the next one, so that the mean rests on about five rounds.
#: More would follow a drift too slowly, and fewer would be noisy. A vague round displaces less.
_FADING = 0.8
#: A limit is fitted with this many of its distinct loads as candidate levels. Every fit takes time in proportion, and
#: a log of 16 rounds can seldom pay for more levels.
_CANDIDATES = 4
#: A load this many errors below a level cannot have filled it: its misfit would be above `UNEXPLAINED`.
_FAR = 6.0


class _Level(NamedTuple):
    log_bps: float
    wander: float = 0.0


_UNBOUND = _Level(math.inf)


@dataclass
class Levels:
    """One limit's fit. A refit replaces it, so that a trial can be undone by putting the old one back."""

    #: Of the present level. The rate is infinite while the limit is not known to bind.
    rate_bps: float = math.inf
    error: float = 0.0
    #: The number of the first round at the present level.
    since: int = 0
    #: The rounds at the present level in which it was full.
    filled: list[int] = field(default_factory=list)
    #: The claims that it answers, each with the cost.
    answers: dict[Claim, float] = field(default_factory=dict)
    #: The prices of its levels, and the misfit of the rounds that exceeded them.
    cost: float = 0.0
    #: What it saves, beside leaving every claim to the other limits.
    gain: float = 0.0
    #: Whether sentinels have shown its queue.
    queued: bool = False
    #: Whether it has delayed its flows alike while it was full.
    fifo: bool = False


class _Term(NamedTuple):
    seen: Observation
    #: For each claim, how much cheaper this limit would answer it than the others do, if the level fitted.
    slacks: list[float]


def fit_levels(
    observations: Sequence[Observation],
    otherwise: Callable[[Claim], float],
    price: float,
    *,
    may_wander: bool = False,
    haste: float = 0.0,
) -> Levels:
    """`otherwise` gives what a claim costs without this limit, and `price` is that of one level.

    A change of level between two rounds that are only a moment apart costs `haste` on top.
    """
    levels = Levels()
    for seen in observations:
        saved = sum(max(0.0, otherwise(claim) - cost) for claim, cost in seen.queued)
        if saved > seen.undelayed:
            levels.answers.update(seen.queued)
            levels.cost, levels.gain = levels.cost + seen.undelayed, levels.gain + saved - seen.undelayed
            levels.queued = True
    first = 1.0 if levels.queued else price  # a link that has queued certainly has a rate
    terms = [
        _Term(seen, [slack for claim, cost in seen.full if (slack := otherwise(claim) - cost) > 0])
        for seen in observations
    ]
    if not (candidates := _candidates(terms, may_wander)):
        levels.since = observations[0].number if observations else 0
        return levels
    start, jumps = 0, [0.0, *(_jump(b.at_s - a.at_s, price, haste) for a, b in pairwise(observations))]
    for level, end in _viterbi(terms, candidates, first, jumps):
        jump = jumps[start] if start else first if level is not _UNBOUND else 0.0
        levels.cost, levels.gain = levels.cost + jump, levels.gain - jump
        _add_level(levels, level, terms[start:end])
        start = end
    return levels


def answer_at_level(levels: Levels, seen: Observation) -> None:
    """Answer a new round's claims as things stand, so that no other limit is refitted as if they had no answer."""
    if (z := (seen.load - math.log(levels.rate_bps)) / seen.error) > -_FAR:
        width = max(0.0, math.log(seen.error / TCP_ERROR)) + misfit(z)
        levels.answers.update((claim, cost + width) for claim, cost in seen.full)


def _candidates(terms: Sequence[_Term], may_wander: bool) -> list[_Level]:
    claimed = [term.seen for term in reversed(terms) if term.slacks]
    loads: list[float] = []
    for seen in claimed:
        if all(abs(seen.load - load) > 1.5 * seen.error for load in loads):
            loads.append(seen.load)
    if len(loads) > _CANDIDATES:
        loads[_CANDIDATES - 1 :] = [sorted(seen.load for seen in claimed)[len(claimed) // 2], max(loads)]
    found = [_Level(load) for load in loads]
    if may_wander and len(loads) > 1:
        recent = claimed[: 2 * _CANDIDATES]
        found.append(_Level(sum(seen.load for seen in recent) / len(recent), WANDERING))
    return found


def _error(seen: Observation, level: _Level) -> float:
    """Cross traffic errs by so many bits a second. Relative to its own rate, a high reading would look too sure."""
    error = seen.error
    if error > 1.5 * TCP_ERROR and seen.load > level.log_bps:
        error *= math.exp(min(seen.load - level.log_bps, WANDERING) * (1 - (1.5 * TCP_ERROR / error) ** 2))
    return math.hypot(error, level.wander) if level.wander else error


def _gain(term: _Term, level: _Level) -> float:
    """What the limit saves in this round, if this is its level."""
    seen = term.seen
    error = _error(seen, level)
    z = (seen.load - level.log_bps) / error
    if z < -_FAR or (z < 0 and not term.slacks):
        return 0.0
    width, cost = math.log(error / TCP_ERROR) if error > TCP_ERROR else 0.0, misfit(z)
    width, gain = (width + cost, 0.0) if z < 0 else (width, -min(cost, seen.exceeded))
    for slack in term.slacks:
        if slack > width:
            gain += slack - width
    return gain


def _jump(gap_s: float, price: float, haste: float) -> float:
    return price + math.log1p(STEADY_S / max(gap_s, 1.0)) + haste * max(0.0, 1 - gap_s / _STEP_S)


def _viterbi(
    terms: Sequence[_Term], candidates: list[_Level], first: float, jumps: list[float]
) -> list[tuple[_Level, int]]:
    """The levels in order, each with the index at which it ends. Of equals, a level that binds is preferred."""
    states = [*candidates, _UNBOUND]
    scores = [-first] * len(candidates) + [0.0]
    before: list[list[tuple[_Level, int]]] = [[] for _ in states]
    for index, term in enumerate(terms):
        if index:
            best = scores.index(max(scores))
            jumped, history = scores[best] - jumps[index], None
            for state, score in enumerate(scores):
                if jumped > score:
                    history = history or [*before[best], (states[best], index)]
                    scores[state], before[state] = jumped, history
        for state, level in enumerate(candidates):
            scores[state] += _gain(term, level)
    best = scores.index(max(scores))
    return [*before[best], (states[best], len(terms))]


def _mean(level: _Level, terms: Sequence[_Term]) -> tuple[_Level, float]:
    """One step of a robust mean of the rounds that a level fits, and the weight of those."""
    total = weight = 0.0
    for term in terms:
        error = _error(term.seen, level)
        z = (term.seen.load - level.log_bps) / error
        if z > 0 or (term.slacks and _gain(term, level) > 0):
            robust = 1 / (1 + z * z / 4) / error**2
            fading = _FADING ** min(1.0, TCP_ERROR / term.seen.error)
            total, weight = fading * total + robust * term.seen.load, fading * weight + robust
    return level._replace(log_bps=total / weight) if weight else level, weight


def _add_level(levels: Levels, level: _Level, terms: Sequence[_Term]) -> None:
    """Move a candidate to the mean of the rounds that it fits, and make it the present level."""
    levels.since, levels.filled = terms[0].seen.number, []
    levels.rate_bps, levels.error = math.inf, 0.0
    if level is _UNBOUND:
        return
    moved, weight = _mean(level, terms)
    if abs(moved.log_bps - level.log_bps) > TCP_ERROR / 2:  # it may now fit rounds that it did not
        moved, weight = _mean(moved, terms)
    level = moved
    levels.rate_bps = math.exp(level.log_bps)
    levels.error = math.hypot(weight**-0.5 if weight else WANDERING, level.wander / 2)
    for term in terms:
        seen, error = term.seen, _error(term.seen, level)
        if (z := (seen.load - level.log_bps) / error) < -_FAR:
            continue
        width = max(0.0, math.log(error / TCP_ERROR)) + (misfit(z) if z < 0 else 0.0)
        levels.answers.update((claim, cost + width) for claim, cost in seen.full)
        levels.cost += min(misfit(z), seen.exceeded) if z > 0 else 0.0
        levels.gain += (gain := _gain(term, level))
        if gain > 0:
            levels.filled.append(seen.number)
            levels.fifo |= seen.fifo

"""The limits that the fit believes in, and the cost of the log under them.

A limit is a set of flows with a rate that they cannot exceed. There are three sorts: a flow's *own* limit, a *link*
on the sum of its flows, and a slow *reader*, which limits each connection to one host. UDP and TCP have separate
limits, because a network may treat them differently.

The cost of the whole is the sum of each limit's price and misfit, and of each claim's cheapest answer. So one limit can
be fitted, and one change weighed, by looking only at the rounds of its own flows.

Invariants:
- Every flow that a round is evidence of has a limit of its own for that round's protocol.
- Links of one protocol whose flows have an end in common nest.
- A trial that does not lower the cost leaves everything as it was.
"""

import math
import statistics
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple, get_args

from probing._core.levels import Levels, answer_at_level, fit_levels
from probing._core.likelihood import UDP_ERROR, Claim, Observation, claims, observe, observe_connection
from probing._core.log import Log
from probing._core.rounds import Kind, Round
from probing._records import Flow, Flows

#: The price of a level: every flow has some limit of its own, while a link's rate could be anything.
_OWN_LEVEL, _LINK_LEVEL = 1.5, 3.0
#: What a UDP limit pays for each of its flows, to change its level between two steps of one survey. Otherwise one wide
#: link, at a new level in each step, would explain the whole survey.
_HASTE = 1.5
#: A wide link is refitted to this many of its newest rounds, which is three flows' full logs, so that a refit takes no
#: longer as the link grows. What it answered before them stands.
_WINDOW = 48
#: A trial refits the limits of so many flows, the latest first. That keeps it to a few milliseconds.
_NEIGHBOURS = 32
#: Observations that are kept for the next trials: a few megabytes.
_MOST_SHARED = 4000
#: A change must lower the cost by this much, so that a tie keeps what stands and the search cannot go round in circles.
_LEAST_SAVING = 0.05
#: Connections are counted as a mean over a round. Above this, two were open together for a fair part of it.
_SEVERAL_CONNECTIONS = 1.25


class Statement(NamedTuple):
    """What is known of a link from a cartouche, or from a record that came without its rounds."""

    at_s: float
    rate_bps: float | None
    capacity_bps: float | None
    method: str


@dataclass(eq=False)
class Limit:
    flows: Flows
    kind: Kind
    #: It applies to each connection, and not to their sum: a flow's own limit, or that of a slow reader.
    each: bool = False
    stated: Statement | None = None
    levels: Levels = field(default_factory=Levels)
    #: The least that its capacity can be.
    capacity_bps: float = 0.0
    #: Its rate and its error when its flows' records were last marked as out of date.
    told: tuple[float, float] = (math.inf, 0.0)
    _seen: dict[int, list[Observation]] = field(default_factory=dict)

    @property
    def own(self) -> bool:
        return self.each and len(self.flows) == 1

    @property
    def rate_bps(self) -> float:
        return self.levels.rate_bps

    @property
    def carried_bps(self) -> float:
        """The most that it has surely carried at its present level."""
        seen = (each for found in self._seen.values() for each in found if each.number >= self.levels.since)
        return max((math.exp(each.load - each.error / 2) for each in seen), default=0.0)


class Limits:
    """The log and the limits that are fitted to it. `price` says what it costs to believe in a link."""

    def __init__(self, price: Callable[[Limit], float]) -> None:
        self.log = Log()
        self.links: list[Limit] = []
        #: The flows whose records are out of date.
        self.touched: set[Flow] = set()
        #: Counts the observations that have been fitted, as a measure of time that tests can repeat.
        self.work = 0
        #: By flow, the capacities that were read for it, each with all the flows that cross that link.
        self.capacities: dict[Flow, dict[Flows, float]] = {}
        #: By how much the last trial fell short, before the limits around it were refitted.
        self.deficit = 0.0
        self._price = price
        self._shared: dict[tuple[int, Flows, float], list[Observation]] = {}
        self._of: dict[tuple[Flow, Kind], list[Limit]] = {}
        self._claims: dict[int, dict[Flow, float]] = {}

    def record(self, round_: Round) -> int:
        number = self.log.add(round_)
        self._claims[number] = claims(round_)
        if len(self._claims) > 2 * len(self.log.rounds):
            self._claims = {kept: self._claims[kept] for kept in self.log.rounds}
        for flow in round_.subjects:
            self.touched.add(flow)
            if round_.capacity_bps:
                self.capacities.setdefault(flow, {})[round_.subjects] = self._read_capacity_bps(flow, round_)
            if round_.kind in ("tcp", "udp") and self.own(flow, round_.kind) is None:
                self._of.setdefault((flow, round_.kind), []).insert(
                    0, Limit(frozenset([flow]), round_.kind, True)
                )
        return number

    def _read_capacity_bps(self, flow: Flow, round_: Round) -> float:
        """The median of the last few readings on these flows, since cross traffic spoils one now and then."""
        same = (each for each in self.log.samples(flow, round_.kind) if each.subjects == round_.subjects)
        read_bps = list(islice(filter(None, (each.capacity_bps for each in same)), 5))
        if len(read_bps) < 3 and (known_bps := self.capacities.get(flow, {}).get(round_.subjects)):
            read_bps.append(known_bps)
        return statistics.median_high(read_bps)

    def of(self, flow: Flow, kind: Kind) -> Sequence[Limit]:
        """The limits on a flow, its own first."""
        return self._of.get((flow, kind), ())

    def own(self, flow: Flow, kind: Kind) -> Limit | None:
        found = self._of.get((flow, kind))
        return found[0] if found and found[0].own else None

    def knows(self, flow: Flow) -> bool:
        return any(self.log.of(flow, kind) for kind in get_args(Kind))

    def flows(self, kind: Kind) -> list[Flow]:
        return [flow for flow, carrier in self._of if carrier == kind and self.own(flow, kind)]

    def claims(self, number: int) -> dict[Flow, float]:
        return self._claims[number]

    def cost(self, claim: Claim, kind: Kind, without: Limit | None = None) -> float:
        """What a claim costs with its cheapest answer, if the limit `without` is left out."""
        cost = self._claims[claim[0]][claim[1]]
        for limit in self._of.get((claim[1], kind), ()):
            if limit is not without and (answer := limit.levels.answers.get(claim, cost)) < cost:
                cost = answer
        return cost

    def expect(self, limit: Limit, number: int) -> None:
        """Let a limit answer a new round at its present level."""
        if limit.rate_bps < math.inf:
            for seen in limit._seen.setdefault(number, self._observe(limit, number)):
                answer_at_level(limit.levels, seen)

    def exceeds(self, number: int, limit: Limit) -> bool:
        """Whether a round carried clearly more than a limit's present level."""
        if limit.rate_bps == math.inf:
            return False
        level, found = math.log(limit.rate_bps), limit._seen.get(number) or self._observe(limit, number)
        return any(seen.load - level > 2 * math.hypot(seen.error, limit.levels.error) for seen in found)

    def refit(self, limit: Limit) -> None:
        self._set(limit, self._levels(limit, lambda claim: self.cost(claim, limit.kind, limit)))

    def adopt(self, link: Limit) -> None:
        """Add a link without a trial. Its flows' own limits yield to it."""
        self._install(link)
        self._set(link, self._levels(link, lambda claim: self._hopeful_cost(claim, link)))

    def forget(self, flow: Flow) -> None:
        self.log.forget(flow)
        self.capacities.pop(flow, None)
        for link in [link for link in self.links if flow in link.flows]:
            self.remove(link)
            rest = Limit(link.flows - {flow}, link.kind, link.each, link.stated, link.levels)
            if len(rest.flows) > 1 and not self.find(rest.flows, rest.kind, rest.each):
                self._install(rest)
            else:
                for other in rest.flows:
                    if own := self.own(other, rest.kind):
                        self.refit(own)
        for key in [key for key in self._of if key[0] == flow]:
            del self._of[key]

    def find(self, flows: Flows, kind: Kind, each: bool = False) -> Limit | None:
        return next((x for x in self.of(min(flows), kind) if x.each == each and x.flows == flows), None)

    def remove(self, link: Limit) -> None:
        self.links.remove(link)
        self.touched |= link.flows
        for flow in link.flows:
            self._of[flow, link.kind].remove(link)

    def would_answer(self, link: Limit, number: int) -> float:
        """The most that a new link could save in one round. It costs one observation, where a trial costs dozens."""
        if link.flows.isdisjoint(self.log.rounds[number].subjects):
            return 0.0
        link.capacity_bps = self.least_capacity_bps(link.flows)
        (seen,) = link._seen[number] = self._observe(link, number)
        full, queued = (
            sum(max(0.0, self._hopeful_cost(claim, link) - cost) for claim, cost in answers)
            for answers in (seen.full, seen.queued)
        )
        return full + max(0.0, queued - seen.undelayed)

    def trial(self, old: Sequence[Limit], new: Sequence[Limit]) -> bool:
        """Replace some links by others, refit what that touches, and keep the change if it lowers the cost."""
        touched, kind = self.touched, (old or new)[0].kind
        self.touched = set()
        worth = sum(link.levels.gain - self._price(link) for link in old)
        before = {link: link.levels for link in old} | {link: Levels() for link in new}
        for link in old:
            self.remove(link)
        for link in new:
            link.levels = Levels(answers={c: x for gone in old for c, x in gone.levels.answers.items()})
            self.adopt(link)
        # With no new link, or a hopeful gain that beats the old links', it is worth the exact cost.
        self.deficit = worth - sum(link.levels.gain - self._price(link) for link in new) if new else 0.0
        kept = not new or self.deficit < 0
        if kept and not all(map(self._is_shown, new)):
            kept = False
        if kept:
            answered = {claim for link in (*old, *new) for claim in link.levels.answers}
            newest = dict.fromkeys(flow for _, flow in sorted(answered, reverse=True))
            others = dict.fromkeys(
                x for flow in sorted(islice(newest, _NEIGHBOURS)) for x in self.of(flow, kind) if x not in new
            )
            before |= {limit: limit.levels for limit in others}
            for limit in (*others, *new):
                self.refit(limit)
            kept = self._lowers_cost(before, old, new) and all(map(self._is_shown, new))
        if kept:
            self.touched |= touched
        else:
            self._swap(new, old)
            for limit, levels in before.items():
                limit.levels = levels
            self.touched = touched
        return kept

    def _lowers_cost(self, before: dict[Limit, Levels], old: Sequence[Limit], new: Sequence[Limit]) -> bool:
        after, kind = {limit: limit.levels for limit in before}, (old or new)[0].kind
        answered = {claim for levels in (*before.values(), *after.values()) for claim in levels.answers}
        answered = {claim for claim in answered if claim[0] in self.log.rounds}

        def total(levels: dict[Limit, Levels], present: Sequence[Limit], absent: Sequence[Limit]) -> float:
            for limit, each in levels.items():
                limit.levels = each
            own = (each.cost for limit, each in levels.items() if limit not in absent)
            return math.fsum([*own, *map(self._price, present), *(self.cost(c, kind) for c in answered)])

        self._swap(new, old)
        cost_before = total(before, old, new)
        self._swap(old, new)
        self.work += len(answered) // 2
        return total(after, new, old) < cost_before - _LEAST_SAVING

    def _swap(self, old: Iterable[Limit], new: Iterable[Limit]) -> None:
        for link in old:
            self.remove(link)
        for link in new:
            self._install(link)

    def _install(self, link: Limit) -> None:
        self.links.append(link)
        self.touched |= link.flows
        for flow in link.flows:
            self._of.setdefault((flow, link.kind), []).append(link)

    def _is_shown(self, link: Limit) -> bool:
        """Equal rates at different times are no link. It must have held back two connections at once, or queued."""
        if link.each or link.stated or link.levels.queued:
            return True
        rounds = (self.log.rounds.get(number) for number, _ in link.levels.answers)
        return any(_connections(each, link.flows) > _SEVERAL_CONNECTIONS for each in rounds if each)

    def _hopeful_cost(self, claim: Claim, link: Limit) -> float:
        """As `cost`, with each limit's price spread over its answers: they might all fall to the new link."""
        cost = self._claims[claim[0]][claim[1]]
        for limit in self._of.get((claim[1], link.kind), ()):
            if limit is not link and (answer := limit.levels.answers.get(claim)) is not None:
                cost = min(
                    cost, answer + (limit.levels.cost / len(limit.levels.answers) if limit.own else 0.0)
                )
        return cost

    def _set(self, limit: Limit, levels: Levels) -> None:
        rate_bps, error = limit.told
        moved = not math.isclose(levels.rate_bps, rate_bps, rel_tol=UDP_ERROR)
        if limit.own or moved or abs(levels.error - error) > UDP_ERROR:
            self.touched |= limit.flows
            limit.told = levels.rate_bps, levels.error
        limit.levels = levels

    def _levels(self, limit: Limit, otherwise: Callable[[Claim], float]) -> Levels:
        numbers = self.log.touching(limit.flows, limit.kind, _WINDOW)
        observations = [each for seen in self._observations(limit, numbers) for each in seen][-_WINDOW:]
        self.work += len(observations) + 2
        if (stated := limit.stated) and stated.rate_bps and len(numbers) < _WINDOW:
            claim = (-1, min(limit.flows))  # a stated rate counts as a round before all others, numbered -1
            said = Observation(-1, 0.0, math.log(stated.rate_bps), UDP_ERROR, [(claim, 0.0)], [], 0.0)
            observations.insert(0, said)
        levels = fit_levels(
            observations,
            lambda claim: 2 * _LINK_LEVEL if claim[0] < 0 else otherwise(claim),
            _OWN_LEVEL if limit.own else _LINK_LEVEL,
            may_wander=limit.own and limit.kind == "tcp",
            haste=_HASTE * len(limit.flows) * (limit.kind == "udp"),
        )
        levels.answers.pop((-1, min(limit.flows)), None)
        if not limit.own and len(observations) >= _WINDOW:
            first, kept, flows = observations[0].number, self.log.rounds, limit.flows
            older = limit.levels.answers.items()
            levels.answers |= {c: x for c, x in older if c[0] < first and c[0] in kept and c[1] in flows}
        return levels

    def _observations(self, limit: Limit, numbers: list[int]) -> Iterable[list[Observation]]:
        if limit.kind == "udp":
            capacity_bps = self.least_capacity_bps(limit.flows)
            if capacity_bps != limit.capacity_bps:  # the fluid model now reads every round differently
                limit.capacity_bps, limit._seen = capacity_bps, {}
        limit._seen = {number: limit._seen.get(number) or self._observe(limit, number) for number in numbers}
        return limit._seen.values()

    def _observe(self, limit: Limit, number: int) -> list[Observation]:
        round_, claimed = self.log.rounds[number], self._claims[number]
        self.work += 1
        if limit.each and limit.kind == "tcp":
            return [
                observe_connection(number, round_, claimed, f) for f in sorted(round_.subjects & limit.flows)
            ]
        # Links that are tried differ by a flow or two, and so look alike to most rounds.
        flows = limit.flows if len(limit.flows) == 1 else limit.flows.intersection(round_.samples)
        if (seen := self._shared.get(key := (number, flows, limit.capacity_bps))) is None:
            if len(self._shared) > _MOST_SHARED:
                self._shared.clear()
            self.work += len(flows) // 4
            seen = self._shared[key] = [observe(number, round_, claimed, flows, limit.capacity_bps)]
        return seen

    def least_capacity_bps(self, flows: Flows) -> float:
        """Where no capacity has been read, a burst arrives no faster than it."""
        bursts = (each.samples[flow] for flow in flows for each in islice(self.log.samples(flow, "burst"), 1))
        return self.capacity_bps(flows) or max((each.delivered_bps for each in bursts), default=0.0)

    def capacity_bps(self, flows: Flows) -> float:
        """A link is at least as wide as the narrowest link that some of its flows share."""
        read = (self.capacities.get(flow, {}).items() for flow in flows)
        return max(
            (rate_bps for each in read for crossing, rate_bps in each if crossing <= flows), default=0.0
        )


def _connections(round_: Round, flows: Collection[Flow]) -> float:
    return sum(
        each.connections for flow, each in round_.samples.items() if each.delivered_bps and flow in flows
    )

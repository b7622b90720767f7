"""The paths and links that best explain the log, kept up to date round by round.

With enough links any log could be explained, so each link has a price (`Fit._price`), and stays only if it saves more
than that. A new round first refits the limits of its own flows. If it was a surprise, the changes that `search`
proposes near those flows are tried, and each one that lowers the cost is kept. That search is local, so it can stop at
a model that is not the cheapest.

`add` only queues this work, and `refit` does as much of it as the caller can wait for.

Invariants:
- The model is whole between any two steps, so there is always an answer.
- Only the limits of a round's own flows are refitted, and links are sought only near a round that was a surprise.
- The same rounds give the same fit, whatever the order of their flows.
"""

import math
import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

from probing._core.kinship import Kinship
from probing._core.likelihood import UNEXPLAINED, misfit
from probing._core.limits import Limit, Limits, Statement
from probing._core.model import Model
from probing._core.rounds import UNDATED, Kind, Round, Sample
from probing._core.search import Proposal, nested, proposals
from probing._records import NEAR, Bottleneck, End, Flow, Flows, Path, common_end, straddles, usable_bps

#: The `method` of the statement behind a link that TCP has on loan from UDP.
TWIN = "twin"

#: The price of a link, of each flow in it, and of each of those that is no kin of the others. Like all costs, they are
#: negative natural logarithms of chances. They are judgements: lower prices let noise pass for links, and higher ones
#: need more rounds to find a real link. Two kin cost 1.7, well under one unexplained claim.
_LINK, _MEMBER, _STRANGER = 1.0, 0.35, 1.0
#: Once a link is taken to span this many round trips, it is a trunk, and more are no surprise.
_SPAN = 3
#: The price of a host's own line, which every host has and which often binds, and that of a reader that is slower than
#: every path, which is rarer.
_LINE, _READER = 0.5, 4.0
#: A link that a cartouche or an earlier survey has shown stands until a few rounds contradict it.
_STATED = -UNEXPLAINED
#: A claim is a surprise if it costs more than a reading that is two errors away.
_SURPRISE = misfit(2.0)
#: Searches beyond this many are forgotten, the oldest first. Later rounds will raise the same surprises.
_MOST_WAITING = 256
#: The search after one round ends with this much work, which takes about a tenth of a second.
_MOST_WORK = 12_000
#: A link that saves this much is not worth a trial without it, since no other limit could stand in.
_INDISPENSABLE = 10 * UNEXPLAINED


class Fit:
    """A log and its explanation. It starts from what `known` holds, which it does not change."""

    def __init__(self, known: Model | None = None) -> None:
        self.limits = Limits(self._price)
        self.log = self.limits.log
        self.kinship = Kinship()
        #: The records that it started from, and the traits that drivers have read since.
        self.known: dict[Flow, Path] = {}
        self.known_links: dict[Flows, Bottleneck] = {}
        #: The time of the newest round that it started from.
        self.recalled_s = 0.0
        self._lines: dict[tuple[End, Kind], set[Flow]] = {}
        #: What later rounds must make up before a proposal that failed is worth another trial.
        self._deficits: dict[tuple[frozenset[Flows], Flows], float] = {}
        self._refits: dict[Limit, None] = {}
        self._searches: deque[Iterator[None]] = deque(maxlen=_MOST_WAITING)
        if known:
            self._recall(known)

    def add(self, round_: Round) -> None:
        """Log a round, and queue the work of fitting it."""
        if not round_.subjects:
            return
        number, limits = self._record(round_), self.limits
        if round_.link and len(round_.link.flows) > 1:
            self._state(replace(round_.link, measured_at=round_.at_s))
        if round_.kind == "tcp":
            self._lend_links(round_)
        around = dict.fromkeys(x for flow in sorted(round_.subjects) for x in limits.of(flow, round_.kind))
        for limit in around:
            limits.expect(limit, number)
        self._refits = {limit: None for limit in around if limit.own} | self._refits | around
        if around:
            self._searches.append(self._search(number, {limit: limit.rate_bps for limit in around}))

    def refit(self, work: float = math.inf) -> None:
        """Do what is queued, or about this much of it. A unit of work is about ten microseconds."""
        limits, until = self.limits, self.limits.work + work
        while limits.work < until and (self._refits or self._searches):
            if self._refits:
                self._refits.pop(limit := next(iter(self._refits)))
                if limit in limits.of(min(limit.flows), limit.kind):
                    limits.refit(limit)
            elif next(self._searches[0], StopIteration):
                self._searches.popleft()

    @property
    def busy(self) -> bool:
        return bool(self._refits or self._searches)

    def forget(self, flow: Flow) -> None:
        self.limits.forget(flow)
        self.known.pop(flow, None)
        self.kinship.rtt_s.pop(flow, None)
        for link in [link for link in self.known_links.values() if flow in link.flows]:
            del self.known_links[link.flows]
            if len(rest := link.flows - {flow}) > 1:
                self.known_links.setdefault(rest, replace(link, flows=rest))
        for line in self._lines.values():
            line.discard(flow)
        self._searches.clear()

    def unexplained(self, number: int) -> list[Flow]:
        """The loaded flows that fell short in this round for no reason that the model knows."""
        round_, claims = self.log.rounds[number], self.limits.claims(number)
        return [
            flow
            for flow, cost in claims.items()
            if flow in round_.subjects and self.limits.cost((number, flow), round_.kind) >= cost
        ]

    def surprised(self, number: int) -> bool:
        """Whether a round began a new level, exceeded one, or fell short with no good reason."""
        round_, limits = self.log.rounds[number], self.limits
        around = {limit for flow in round_.subjects for limit in limits.of(flow, round_.kind)}
        costs = (
            limits.cost((number, f), round_.kind) for f in round_.subjects.intersection(limits.claims(number))
        )
        new = any(limit.levels.since == number or limits.exceeds(number, limit) for limit in around)
        return new or any(cost > UNEXPLAINED * 2 / 3 for cost in costs)

    def line(self, end: End, kind: Kind) -> Flows:
        """The flows with this end that have ever been short."""
        return frozenset(self._lines.get((end, kind), ()))

    def _record(self, round_: Round) -> int:
        number = self.limits.record(round_)
        for flow, sample in round_.samples.items():
            if sample.rtt_s is not None:
                self.kinship.rtt_s[flow] = sample.rtt_s
            if sample.traits:
                dated = {"measured_at": round_.at_s} if "measured_at" in sample.traits else {}
                self.known[flow] = replace(self.known.get(flow) or Path(*flow), **{**sample.traits, **dated})
        for flow in round_.subjects.intersection(self.limits.claims(number)):
            for end in enumerate(flow):
                self._lines.setdefault((end, round_.kind), set()).add(flow)
        return number

    def _price(self, link: Limit) -> float:
        """What it costs to believe that these flows share a link, apart from the price of its levels.

        A link is free if the other protocol has shown it, or if it holds only one flow's connections. One that was
        stated is better than free. A host's own line costs only for the flows by which it differs from all of that
        host's that have fallen short. Any other link pays for each member, and more for strangers.
        """
        if link.each:
            return _READER
        if link.stated:
            return _STATED + _MEMBER * min(len(link.flows), 8) / 2
        if len(link.flows) == 1 or self.limits.find(link.flows, "udp" if link.kind == "tcp" else "tcp"):
            return 0.0
        members = self._branches(link) if link.kind == "udp" else link.flows
        strangers = min(self.kinship.strangers(members), _SPAN if link.kind == "udp" else math.inf)
        price = _LINK + _MEMBER * len(members) + _STRANGER * strangers
        if end := common_end(link.flows):
            line = self._lines.get((end, link.kind), set())
            price = min(price, _LINE + _LINK * len(line ^ link.flows))
        return price

    def _branches(self, link: Limit) -> Flows:
        """One flow for each branch that meets at a link. To name a link that has queued is to name all of its flows."""
        left, found = set(link.flows), []
        for flow in sorted(link.flows):
            if flow in left:
                inner = (
                    x.flows for x in self.limits.of(flow, "udp") if x.levels.queued and x.flows < link.flows
                )
                left -= max(inner, key=len, default=frozenset())
                found.append(flow)
        return frozenset(found)

    def _search(self, number: int, rates_bps: dict[Limit, float]) -> Iterator[None]:
        """Yields after each trial. `rates_bps` are the levels of the round's limits before it."""
        limits, tried, work = self.limits, set[Proposal](), 0
        if (round_ := self.log.rounds.get(number)) is None:
            return
        doubted = {
            x for x, rate_bps in rates_bps.items() if not math.isclose(x.rate_bps, rate_bps, rel_tol=NEAR)
        }
        doubted |= {limit for limit in rates_bps if limits.exceeds(number, limit)}
        for flow in sorted(round_.samples, key=lambda flow: flow not in round_.subjects):
            while number in self.log.rounds and self._is_surprise(number, flow, doubted):
                line, improved = max((self.line(end, round_.kind) for end in enumerate(flow)), key=len), False
                for proposal in proposals(limits, self.kinship, line, number, flow):
                    if proposal not in tried and self._is_new(*proposal, round_.kind):
                        tried.add(proposal)
                        work -= limits.work
                        improved |= self._try(*proposal, number, doubted)
                        work += limits.work
                        yield
                    if number not in self.log.rounds or work > _MOST_WORK:
                        return
                if not improved:
                    break
                self._prune(flow, round_.kind)

    def _is_new(self, old: tuple[Limit, ...], flows: Flows, each: bool, kind: Kind) -> bool:
        if not all(link in self.limits.of(min(link.flows), kind) for link in old):
            return False
        if len(flows) < 1 + (each or kind == "udp"):
            return bool(old) and not flows
        return not self.limits.find(flows, kind, each)

    def _try(
        self, old: tuple[Limit, ...], flows: Flows, each: bool, number: int, doubted: set[Limit]
    ) -> bool:
        """Put one proposal on trial, and return whether it was kept.

        A UDP round says enough by itself to rule out most proposals before that. A TCP round does not.
        """
        limits, kind = self.limits, self.log.rounds[number].kind
        if not flows:
            if old[0] not in doubted and old[0].levels.gain > _INDISPENSABLE:
                return False
            return (kind == "tcp" or old[0] in doubted) and limits.trial(old, [])
        new = Limit(flows, kind, each, _inherited(old, flows))
        shrinks = bool(old) and old[0] in doubted and flows < old[0].flows
        key = (frozenset(link.flows for link in old), flows)
        if kind == "udp" and not shrinks:
            if (hope := limits.would_answer(new, number)) < _SURPRISE:
                return False
            if (deficit := self._deficits.pop(key, 0.0) - hope) > 0:
                self._deficits[key] = deficit
                return False
        deficits = []
        for change in nested(limits, list(old), new):
            if limits.trial(*change):
                self._deficits = {k: x for k, x in self._deficits.items() if flows.isdisjoint(k[1])}
                return True
            deficits.append(limits.deficit)
        if kind == "udp" and len(self._deficits) < _MOST_WAITING * 16:
            self._deficits[key] = min(deficits)
        return False

    def _prune(self, flow: Flow, kind: Kind) -> None:
        """Drop the links of this flow that a new one has left with nothing to explain."""
        for link in [x for x in self.limits.of(flow, kind) if not x.own and x.levels.gain < self._price(x)]:
            self.limits.trial([link], [])

    def _is_surprise(self, number: int, flow: Flow, doubted: set[Limit]) -> bool:
        """Whether a flow's claim has no good answer, or its round moved or exceeded one of its limits."""
        limits, round_ = self.limits, self.log.rounds[number]
        if flow in limits.claims(number) and limits.cost((number, flow), round_.kind) > _SURPRISE:
            return True
        return flow in round_.subjects and not doubted.isdisjoint(limits.of(flow, round_.kind))

    def _lend_links(self, round_: Round) -> None:
        """Until TCP shows otherwise, it meets the links that UDP has found, and at the same rates."""
        limits = self.limits
        for link in dict.fromkeys(x for flow in sorted(round_.subjects) for x in limits.of(flow, "udp")):
            if not link.each and link.rate_bps < math.inf and not limits.find(link.flows, "tcp"):
                for twin in [x for x in limits.links if x.stated and x.stated.method == TWIN]:
                    if twin.flows & link.flows and not limits.find(twin.flows, "udp"):
                        limits.remove(twin)
                limits.adopt(Limit(link.flows, "tcp", stated=Statement(0.0, link.rate_bps, None, TWIN)))

    def _state(self, record: Bottleneck) -> None:
        """A link that was seen directly replaces those that it straddles.

        What loads had made of the inside of a policer, or of a link full of TCP, was only that link giving way.
        """
        limits, flows = self.limits, record.flows
        elastic = bool(record.policed) or record.available_bps == 0
        for link in [link for link in limits.links if link.kind == "udp" and link.flows & flows]:
            if link.flows == flows or straddles(link.flows, flows) or (elastic and link.flows < flows):
                limits.remove(link)
        self.known_links[flows] = record
        stated = Statement(record.measured_at or 0.0, None, record.capacity_bps, record.method)
        limits.adopt(Limit(flows, "udp", stated=stated))

    def _recall(self, known: Model) -> None:
        """Take up the saved rounds. A record that came without any counts as one round, of long ago."""
        self.known, self.known_links = dict(known.paths), dict(known.links)
        self.kinship.rtt_s = {
            flow: path.rtt_s for flow, path in known.paths.items() if path.rtt_s is not None
        }
        logged = {flow for each in known.rounds for flow in each.subjects}
        recalled = [
            each for flow, path in known.paths.items() if flow not in logged for each in _as_rounds(path)
        ]
        ahead_s = max((each.at_s - time.time() for each in known.rounds), default=0.0)
        for each in (*recalled, *known.rounds):
            self._record(replace(each, at_s=max(0.0, each.at_s - ahead_s)) if ahead_s > 0 else each)
        self.recalled_s = self.log.latest_s
        for flow, path in known.paths.items():
            if path.capacity_bps and not path.policed:
                self.limits.capacities.setdefault(flow, {}).setdefault(frozenset([flow]), path.capacity_bps)
        # Flows that only ran alone go first, or a link would answer their rounds, and take on their rate.
        joint = {flow for each in known.rounds if len(each.subjects) > 1 for flow in each.subjects}
        for own in self._all_limits(known.paths.keys() - joint):
            self.limits.refit(own)
        for record in sorted(known.links.values(), key=lambda link: (len(link.flows), min(link.flows))):
            self._recall_link(record)
        self._refits = dict.fromkeys(self._all_limits(known.flows))
        self.refit()
        self.limits.touched.clear()

    def _recall_link(self, record: Bottleneck) -> None:
        if record.capacity_bps and not record.lower_bound:
            self.limits.capacities.setdefault(min(record.flows), {})[record.flows] = record.capacity_bps
        kinds: list[Kind] = ["udp", "tcp"]
        for kind in kinds:
            link = Limit(record.flows, kind)
            self.limits.adopt(link)
            if self._was_filled_jointly(link):
                continue
            if kind == ("udp" if record.capacity_bps or record.share_bps is None else "tcp"):
                link.stated = _statement(record)
                self.limits.refit(link)
            elif not (link.levels.filled or link.levels.queued):
                self.limits.remove(link)

    def _was_filled_jointly(self, link: Limit) -> bool:
        """Whether the log shows a link's rate. A flow that ran alone may have met only its own limit."""
        rounds = (self.log.rounds[number] for number in link.levels.filled)
        return any(len(each.subjects & link.flows) >= min(2, len(link.flows)) for each in rounds)

    def _all_limits(self, flows: Iterable[Flow]) -> list[Limit]:
        owns = (self.limits.own(flow, kind) for flow in sorted(flows) for kind in ("udp", "tcp"))
        return [*filter(None, owns), *self.limits.links]


def _statement(record: Bottleneck) -> Statement:
    """What a saved link says. As for a path, its capacity stands in where no load has measured it."""
    if record.lower_bound:
        rate_bps = usable_bps(record) if record.capacity_bps else None
    else:
        rate_bps = record.rate_bps("available")
    return Statement(record.measured_at or 0.0, rate_bps, record.capacity_bps, record.method)


def _inherited(old: tuple[Limit, ...], flows: Flows) -> Statement | None:
    """What was said of a link still holds when a flow is found behind it. A cartouche would have seen that flow."""
    heir = old and old[0].stated and old[0].stated.method != "cartouche" and len(flows - old[0].flows) == 1
    return old[0].stated if heir and old[0].flows < flows else None


def _as_rounds(path: Path) -> Iterator[Round]:
    """The rounds that would have given this record. They are undated, so that a change of level since is cheap."""

    def alone(kind: Kind, rate_bps: float, offered_bps: float = math.inf) -> Round:
        return Round(
            kind, UNDATED, 1.0, {path.flow: Sample(rate_bps, offered_bps, path.lower_bound)}, path.method
        )

    rate_bps = path.rate_bps("available")
    if rate_bps is None:
        if path.available_high_bps:
            yield alone("burst", path.available_high_bps)
    elif path.capacity_bps is None and (path.share_bps is not None or path.available_bps is None):
        yield alone("tcp", rate_bps)
    else:
        # An offer a little above the knee, of which the fluid model gives back this available bandwidth.
        capacity_bps, offered_bps = max(path.capacity_bps or 0.0, rate_bps), 1.25 * max(rate_bps, 1.0)
        yield alone("udp", capacity_bps * offered_bps / (offered_bps + capacity_bps - rate_bps), offered_bps)

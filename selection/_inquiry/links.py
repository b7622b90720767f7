"""The loads that find the links among flows with one end in common, and then tell each link's rate and members.

A link that no path fills alone shows only when enough of its flows run together. So the branches that meet at each
link, and at the host itself, are loaded in groups that the link can carry, until every two have been in one group.
A group that falls short has met a link that the fit does not know yet. `Cover` plans those groups.

`measure_links` then takes each link that has been found. An overload with sentinels shows its members, and loads near
the knee refine its rate if it is busy. Its capacity comes from the gaps between packets at a common receiver or, from
one sender, from a cartouche. If neither reads it, the link has `lower_bound` set.
"""

import math
from collections.abc import Collection, Iterator, Sequence

from probing._internal import NEAR, Bottleneck, Flow, Flows
from probing._internal.core import WHOLE, Branch, Round, load_bps, room_bps
from probing._internal.driver import MOST_SENTINELS, Load, Plan, SharedCapacity
from selection._inquiry.loop import Inquiry, Question
from selection._inquiry.paths import DRAIN, NEAR_KNEE, OVERLOAD, alone_again, takes_udp

#: Packets on a shared link in one load. With 40% cross traffic its rates are then good to about 4%.
LINK_PACKETS = 200
#: Enough overload for a clear queue: a third of the load's length, 10 ms or more.
_OVERLOAD = 1.35
#: A shorter queue drops part of a cartouche, which then reads far too high.
_CARTOUCHE_QUEUE_BYTES = 24_000
#: An overload is gross above this shortfall, which is that of a flow that was offered twice what it got.
_GROSS = 0.5
#: Groups in one exchange. After them the fit has its say, since one new link may explain several.
_AT_ONCE = 6


def measure_links(
    inquiry: Inquiry, sentinels: Sequence[Flow], among: Collection[Flow] | None = None, *, rough: bool = False
) -> Question:
    """Overload each new link, while the `sentinels` listen, and again near the knee unless `rough` will do.

    With `among`, only the links that several of these flows share, or that some sentinels have not heard.
    """
    for _ in range(1 if rough else 4):
        links = [
            link for link in inquiry.model.links.values() if among is None or _matters(link, among, sentinels)
        ]
        plans = [plan for link in links for plan in _next_for_link(inquiry, link, sentinels, rough)]
        yield plans + [
            load for flow in inquiry.alive(among or inquiry.routes) if (load := alone_again(inquiry, flow))
        ]


def _matters(link: Bottleneck, among: Collection[Flow], sentinels: Sequence[Flow]) -> bool:
    shared = len(link.flows.intersection(among))
    return shared > 1 or (shared > 0 and len(sentinels) > MOST_SENTINELS)


def _next_for_link(
    inquiry: Inquiry, link: Bottleneck, sentinels: Sequence[Flow], rough: bool
) -> Iterator[Plan]:
    """What one link needs next: first an overload, and then whatever that has left in doubt."""
    model, flows = inquiry.model, frozenset(loadable(inquiry, link.flows))
    limit = inquiry.fit.limits.find(link.flows, "udp")
    if limit is None or link.policed or link.available_bps == 0 or len(flows) < 2:
        return
    rate_bps, rounds = load_bps(link), inquiry.fit.log.rounds
    filled = [rounds[number] for number in limit.levels.filled if number in rounds]
    together = [each for each in filled if len(each.subjects & flows) > 1 and each.subjects <= flows]
    heard = {flow for each in filled if each.subjects <= flows for flow in each.samples}
    unheard = [flow for flow in inquiry.alive(sentinels) if flow not in heard]
    # Twin links that were overloaded alike pass for one, until their flows are loaded unequally.
    lone = len({each.subjects for each in together}) < 2 and not limit.levels.queued
    if rough and limit.levels.queued and not unheard:
        return
    if (unheard or not together or lone) and inquiry.first_time("overload", link.flows):
        demand_bps, least_bps = model.demand_bps(flows), model.branches(flows)[-1].rate_bps
        rates_bps = _spread(
            inquiry, flows, min(_OVERLOAD * rate_bps, max(1.15 * rate_bps, demand_bps - least_bps))
        )
        listening = [*sorted(flows)[:2], *unheard] if len(sentinels) > MOST_SENTINELS else sentinels
        yield Load(rates_bps, listening, LINK_PACKETS, DRAIN)
        return
    if not filled or rough:
        return
    got_bps = sum(each.delivered_bps for flow, each in filled[-1].samples.items() if flow in flows)
    busy = link.lower_bound or got_bps < (1 - WHOLE) * (link.capacity_bps or 0.0)
    if (
        busy
        and limit.levels.error > WHOLE * 0.75
        and len(filled) < 5
        and inquiry.first_time("knee", link.flows, len(filled))
    ):
        yield Load(_spread(inquiry, flows, NEAR_KNEE * got_bps), (), LINK_PACKETS, OVERLOAD)
    one_sender = len({source for source, _ in flows}) == 1
    queue_bits = got_bps * max(each.rise_s or 0.0 for round_ in filled for each in round_.samples.values())
    holds = limit.levels.fifo and queue_bits > 8 * _CARTOUCHE_QUEUE_BYTES
    if link.lower_bound and one_sender and holds and inquiry.first_time("cartouche", link.flows):
        first, second = (model.fastest_first(branch.flows)[0] for branch in model.branches(flows)[:2])
        yield SharedCapacity((first, second))
    if not limit.levels.fifo and not limit.stated:
        yield from _tests_of_members(inquiry, link, flows)


def _tests_of_members(inquiry: Inquiry, link: Bottleneck, flows: Flows) -> Iterator[Load]:
    """A fair queue delays no sentinel. There a member shows by taking its rate from the others that fill the link."""
    model, rate_bps = inquiry.model, load_bps(link)
    for branch in model.branches(flows):
        others_bps = model.fill(flows - branch.flows, OVERLOAD * rate_bps, within=flows)
        if sum(others_bps.values()) > 0.7 * rate_bps and inquiry.first_time(
            "member", branch.flows, min(others_bps)
        ):
            own_bps = model.fill(branch.flows, min(room_bps(model.record(branch.flows)), 0.6 * rate_bps))
            yield Load(others_bps | own_bps, (), LINK_PACKETS, DRAIN)


def _spread(inquiry: Inquiry, flows: Flows, total_bps: float) -> dict[Flow, float]:
    """Rates of about this much in all, of which no one branch has enough to fill the link alone."""
    branches = inquiry.model.branches(flows)
    rates_bps = inquiry.model.fill(branches[0].flows, min(0.6 * total_bps, 0.95 * branches[0].rate_bps))
    return rates_bps | inquiry.model.fill(
        flows - branches[0].flows, total_bps - sum(rates_bps.values()), within=flows
    )


def loadable(inquiry: Inquiry, flows: Collection[Flow]) -> list[Flow]:
    paths = inquiry.model.paths
    return [
        f for f in inquiry.alive(sorted(flows)) if takes_udp(inquiry, f) and paths[f].rate_bps() is not None
    ]


class Cover:
    """Which pairs of flows have run together with nothing unknown in their way. `placed` flows all have."""

    def __init__(self, inquiry: Inquiry, flows: Sequence[Flow], placed: Collection[Flow]) -> None:
        self._inquiry, self._flows = inquiry, flows
        self._met: dict[Flow, set[Flow]] = {flow: set(placed if flow in placed else ()) for flow in flows}
        self._tries: dict[frozenset[Flow], int] = {}

    def question(self, most_loads: float, *, inside: bool = True) -> Question:
        """Without `inside`, the links that are known are taken to have no others behind them."""
        inquiry, sent = self._inquiry, 0
        while loads := self._next_loads(inside):
            if (sent := sent + len(loads)) > most_loads:
                inquiry.driver.exhausted = True
            first = max(inquiry.fit.log.rounds, default=-1) + 1
            yield loads
            rounds = [each for number, each in inquiry.fit.log.rounds.items() if number >= first]
            yield self._nearer_knee(rounds)
            self._note(rounds, loads)
            yield from measure_links(inquiry, self._flows)

    def _next_loads(self, inside: bool) -> list[Load]:
        """The outermost first, since a link that is missing there would spoil the loads within."""
        model, flows = self._inquiry.model, frozenset(loadable(self._inquiry, self._flows))
        nodes = [(flows, math.inf)] * (not any(flows <= members for members in model.links))
        for link in sorted(model.links.values(), key=lambda link: -len(link.flows)) if inside else ():
            nodes.append((link.flows & flows, room_bps(link)))
        loads: list[Load] = []
        for members, spare_bps in nodes:
            loads += (
                self._groups(model.branches(members), spare_bps, _AT_ONCE - len(loads)) if members else []
            )
            if loads and spare_bps == math.inf:
                break
        return loads

    def _groups(self, branches: list[Branch], spare_bps: float, most: int) -> list[Load]:
        model, loads = self._inquiry.model, list[Load]()
        # A link among the branches would be slower than the one around them, and no slower than any one branch.
        branches = [branch for branch in branches if branch.rate_bps < (1 - NEAR) * spare_bps]
        rates_bps = {
            b: min((room_bps(model.record(b.flows)) + b.rate_bps) / 2, model.demand_bps(b.flows))
            for b in branches
        }
        met = {branch: set().union(*(self._met[flow] for flow in branch.flows)) for branch in branches}
        unmet = {b: {o for o in branches if o is not b and met[b].isdisjoint(o.flows)} for b in branches}
        while len(loads) < most and (first := next((b for b in branches if unmet[b]), None)):
            group = [first, next(branch for branch in branches if branch in unmet[first])]
            left_bps = spare_bps - sum(rates_bps[branch] for branch in group)
            for branch in branches:
                if (
                    branch not in group
                    and rates_bps[branch] <= left_bps
                    and not unmet[branch].isdisjoint(group)
                ):
                    group.append(branch)
                    left_bps -= rates_bps[branch]
            if spare_bps == math.inf:
                group = branches
            for branch in group:
                unmet[branch].difference_update(group)
            scale = min(1.0, spare_bps / sum(rates_bps[branch] for branch in group))
            rates = {f: r for b in group for f, r in model.fill(b.flows, scale * rates_bps[b]).items()}
            loads.append(Load(rates, (), LINK_PACKETS * 0.75, 1 + NEAR))
        return loads

    def _nearer_knee(self, rounds: list[Round]) -> list[Load]:
        """A gross overload fills many nested queues at once. A little more than came through fills the outer ones.

        Links that were overloaded unequally are so again, or their queues would pass for one.
        """
        return [
            Load(
                {
                    f: (1 + _GROSS * s.shortfall) * s.delivered_bps
                    for f, s in each.samples.items()
                    if s.shortfall > NEAR
                },
                self._flows if len(self._flows) <= 2 * MOST_SENTINELS else (),
                LINK_PACKETS,
                DRAIN,
            )
            for each in rounds
            if len(each.subjects) > 2 and max(s.shortfall for s in each.samples.values()) > _GROSS
        ]

    def _note(self, rounds: list[Round], loads: list[Load]) -> None:
        """A group has met if it came through, or if a few tries have shown the fit no link.

        Flows of one branch have not met by it: they were loaded only as far as their own link allows.
        """
        passed = {
            r.subjects for r in rounds if all(s.shortfall < 2 * WHOLE + s.error for s in r.samples.values())
        }
        for flows in dict.fromkeys(frozenset(load.rates_bps) for load in loads):
            self._tries[flows] = self._tries.get(flows, 0) + 1
            if flows in passed or self._tries[flows] > 2:
                inner = [members for members in self._inquiry.model.links if not flows <= members]
                for flow in flows:
                    self._met[flow] |= flows.difference(*(members for members in inner if flow in members))

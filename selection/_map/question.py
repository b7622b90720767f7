"""The question of a whole map: where are the links, and do they predict the pairs that were never loaded?

1. Find links. Each host and each group of hosts has a way out and a way in. Each of those cuts is loaded with growing
   rates, within the room of the known links, until the load falls short or nothing more can be offered. A load that
   falls short has met a new link, and a shared link shows a new group. So the loads grow with the hosts and the
   links, and not with the pairs.
2. Find who crosses each new link, as `reach` describes.
3. Retrace backbones. A link that does not just part one site from the rest gets a sentinel for each pair of sites.
4. Check. Samples of the other pairs are loaded, alone and together. One that is slower shows a link that was missed,
   and one that is faster is taken off its link. Checks that fail for no reason found are counted, for a warning.
5. Try TCP. By throughput, one connection runs through each link between sites. If it twice differs clearly from UDP,
   its rate stands for the pairs behind that link.

A map that starts from an earlier one loads each old link again in place of step 1, and seeks afresh only those that
have changed.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from probing import Route
from probing._internal import NEAR, Flow, Flows
from probing._internal.core import Round
from probing._internal.driver import USUAL_PACKETS, Bursts, Load, Transfer
from selection._inquiry.paths import DRAIN, FASTEST_UDP_BPS, OVERLOAD, UNKNOWN_BPS
from selection._map.chart import ROOM, Chart, Cut, Link, same_rate
from selection._map.rates import Task, fell_short, fit_rates, refine_rate, total
from selection._map.reach import Reach, retrace

#: A load that came through is followed by one this much larger. A smaller factor would take more steps to fill a cut,
#: and a larger one would flood the link that it meets.
_GROWTH = 1.7
#: A cut is given up after this many loads that found no link: enough to grow from 20 Mb/s to the fastest load.
_TRIES = 6
#: A link is overloaded by this factor to build the queue that sentinels listen for. The queue is a little longer than
#: a survey's, since the sentinels' senders are many.
_QUEUEING = 1.25
#: A joint check has this many flows. More would be too much for one host to send on a testbed, or to tell apart.
_TOGETHER = 10
#: Checks that mend the map are followed by new ones, up to this many times in all. On a network that keeps changing
#: they would otherwise never end.
_REVIEWS = 3
#: TCP that twice differs from UDP by this factor is held back or let through by something else. The margin is twice
#: the accuracy that a map aims for, so that the error of the two rates does not pass for it.
_TCP_DIFFERS = 1.3


def _is_vague(link: Link) -> bool:
    """It may be much faster than this map found it. Stalls come in spells, so another moment may tell."""
    return bool(link.witnesses) and (link.rates.available_high_bps or 0.0) > (1 + 2 * NEAR) * link.rate_bps


class Mapper:
    def __init__(self, chart: Chart, routes: Mapping[Flow, Route]) -> None:
        self.chart, self._routes = chart, routes
        self._bursts_bps: dict[Flow, float] = {}
        self._explored: set[Cut] = set()
        self._exploring = 0
        #: The checks that were made, those that led to a change of the map, and those that failed and did not.
        self.checked = self.mended = self.unexplained = 0

    @property
    def complete(self) -> bool:
        """Whether every cut has been explored. Until then a pair may have a link that nothing has shown."""
        return not self._exploring and self._explored.issuperset(self.chart.cuts())

    def stages(self, stale: Sequence[Link], *, tcp: bool) -> Iterator[Iterator[Task[object]]]:
        """The tasks of a stage may run together. Each is made when there is room for it, from what is known by then."""
        if self.chart.links:
            self._explored.update(self.chart.cuts())
            if not stale:
                return
            yield map(self._renew, sorted(stale, key=lambda link: link.rates.measured_at or 0.0))
        count = len(self.chart.hosts)
        for _ in range(_REVIEWS):
            while not self.complete:
                yield self._cuts()
            yield map(self._retrace, [link for link in self.chart.links.values() if self._is_meshed(link)])
            yield map(self._renew, [link for link in self.chart.links.values() if _is_vague(link)])
            before = self.mended
            yield self._checks(count)
            if self.mended == before:
                break
        while not self.complete:
            yield self._cuts()
        if tcp:
            yield map(self._by_tcp, [link for link in self.chart.links.values() if self._is_wide_area(link)])

    # Finding links

    def _cuts(self) -> Iterator[Task[object]]:
        while cut := next((cut for cut in self.chart.cuts() if cut not in self._explored), None):
            self._explored.add(cut)
            yield self._explore(self.chart.flows(cut))

    def _explore(self, flows: Flows, carried_bps: float = 0.0) -> Task[None]:
        """Load these flows until they meet a link of their own, or all have met others."""
        chart, tries = self.chart, 0
        self._exploring += 1
        while flows not in chart.links and tries < _TRIES:
            rates_bps = chart.fill(flows, min(_GROWTH * carried_bps or math.inf, FASTEST_UDP_BPS))
            if sum(rates_bps.values()) <= (1 + NEAR) * carried_bps:
                break
            if not carried_bps:
                rates_bps = dict([next(iter(rates_bps.items()))])
            rates_bps = yield from self._bounded(rates_bps)
            (found,) = yield [
                Load(rates_bps, packets=USUAL_PACKETS / 2, overload=DRAIN, lane=self._lane(rates_bps))
            ]
            if not (found and (yield from self._explain(found))):
                tries += 1
            if found:
                carried_bps = max(carried_bps, total(found, flows).delivered_bps)
        self._exploring -= 1

    def _bounded(self, rates_bps: Mapping[Flow, float]) -> Task[dict[Flow, float]]:
        """A burst first, so that a slow line is not flooded. Its bound holds for the first load that follows."""
        unproven = [
            flow
            for flow, rate_bps in rates_bps.items()
            if flow not in self._bursts_bps
            and (
                not self.chart.crossed(flow)
                or rate_bps > _GROWTH * min(map(self.chart.proven_bps, enumerate(flow)))
            )
        ]
        for flow, burst in zip(unproven, (yield [Bursts([flow]) for flow in unproven]), strict=True):
            self._bursts_bps[flow] = burst.samples[flow].delivered_bps if burst else UNKNOWN_BPS
        return {
            flow: min(rate_bps, OVERLOAD * self._bursts_bps[flow]) if flow in unproven else rate_bps
            for flow, rate_bps in rates_bps.items()
        }

    def _explain(self, round_: Round) -> Task[bool]:
        """Find the link at which the flow that fell furthest short was held, and say whether there was one."""
        short = {flow: round_.samples[flow] for flow in sorted(round_.subjects)}
        pivot = max(short, key=lambda flow: short[flow].shortfall - short[flow].error)
        if not fell_short(short[pivot]) or not short[pivot].delivered_bps:
            return False
        # A FIFO queue takes the same part of every flow.
        short = {flow: each for flow, each in short.items() if each.shortfall > short[pivot].shortfall / 3}
        rate_bps = sum(each.delivered_bps for each in short.values())
        if self.chart.explaining(short, rate_bps):
            return False
        rates_bps = {
            flow: self._overload_bps(flow, each.delivered_bps, each.offered_bps)
            for flow, each in short.items()
        }
        rates_bps = yield from self._narrowed(rates_bps, pivot)
        rate_bps = sum(short[flow].delivered_bps for flow in rates_bps)
        reach = Reach(self.chart, rates_bps, pivot)
        if not (flows := (yield from reach.find(rate_bps))):
            return False
        rates_bps = {flow: rate for flow, rate in rates_bps.items() if flow in flows}
        link = Link(
            flows, fit_rates(reach.rounds, flows), frozenset(rates_bps), rounds=reach.rounds, presumed=True
        )
        return (yield from refine_rate(link, rates_bps, None, self._lane(rates_bps))) and self._adopt(link)

    def _narrowed(self, rates_bps: dict[Flow, float], pivot: Flow) -> Task[dict[Flow, float]]:
        """Flows may have fallen short at several links. Those from the pivot's site, or to it, may fill just one."""
        chart = self.chart
        for side, end in enumerate(pivot):
            kin = chart.kin.get(end, frozenset([end]))
            part = {
                f: rate for f, rate in rates_bps.items() if f[side] in kin and chart.are_near(end, f[side])
            }
            if 0 < len(part) < len(rates_bps):
                (found,) = yield [Load(part, overload=DRAIN)]
                if found and pivot in found.samples and fell_short(found.samples[pivot]):
                    return part
        return rates_bps

    def _overload_bps(self, flow: Flow, delivered_bps: float, offered_bps: float) -> float:
        """Enough for a queue, but none at a link that is known."""
        known = self.chart.tightest(flow)
        return min(_QUEUEING * delivered_bps, max(offered_bps, known.rate_bps) if known else math.inf)

    def _adopt(self, link: Link) -> bool:
        chart = self.chart
        if not set(chart.hosts).issuperset(link.sides[0] | link.sides[1]):  # one has died meanwhile
            return False
        known = chart.explaining(link.witnesses, link.rate_bps)
        if known and (link.flows <= known.flows or not link.shared):
            return False
        for twin in chart.twins(link):
            chart.remove(twin)
            if twin.shared:
                link = replace(link, flows=link.flows | twin.flows)
            else:
                self._explored -= {(hosts, side) for side, hosts in enumerate(twin.sides)}
        chart.put(link)
        return True

    def _lane(self, flows: Mapping[Flow, float]) -> object:
        """Loads that stay within different groups cross no link in common."""
        hosts = {host for flow in flows for host in flow}
        return next((group for group in self.chart.groups if hosts <= group), None)

    # Checking them

    def _is_meshed(self, link: Link) -> bool:
        """Only a link that parts one site from all other hosts surely carries every flow between its two sides."""
        if not (link.shared and link.presumed):
            return False
        return sum(map(len, link.sides)) < len(self.chart.hosts) or set(link.sides).isdisjoint(
            self.chart.sites()
        )

    def _retrace(self, link: Link) -> Task[None]:
        chart = self.chart
        rates_bps = chart.overload(link, _QUEUEING)
        if sum(rates_bps.values()) > (1 + NEAR) * link.rate_bps:
            flows = yield from retrace(chart, link, rates_bps)
            if chart.links.get(link.flows) is link and flows:
                chart.remove(link)
                self._adopt(replace(link, flows=flows, presumed=False))

    def _checks(self, count: int) -> Iterator[Task[object]]:
        """Flows that run together start or end near one host, since that is where they may share a link."""
        chart = self.chart
        for number in range(2 + count // _TOGETHER):
            if chart.hosts:
                near = chart.nearest(chart.rng.choice(chart.hosts), chart.hosts)[:_TOGETHER]
                yield self._check_together([f for host in near for f in self._sample(host, number % 2, 3)])
        for host in chart.rng.sample(chart.hosts, min(len(chart.hosts), 4 + count // 3)):
            for flow in self._sample(host, 0, 1):
                yield self._check_alone(flow)

    def _sample(self, host: str, side: int, choices: int) -> list[Flow]:
        """One flow with this end, if it has any: the fastest of some `choices`, and one never loaded alone."""
        chart = self.chart
        fan = sorted(chart.flows((frozenset([host]), side)) - chart.blocked) if host in chart.kin else []
        fan = [flow for flow in fan if flow not in chart.alone] or fan
        chosen = sorted(chart.rng.sample(fan, min(choices, len(fan))), key=self.expected_bps)
        return [flow for flow in chosen[-1:] if self.expected_bps(flow)]

    def expected_bps(self, flow: Flow) -> float:
        link = self.chart.tightest(flow)
        return link.rate_bps if link else min(map(self.chart.proven_bps, enumerate(flow)))

    def _check_together(self, flows: list[Flow]) -> Task[None]:
        """Links that no one flow can fill show only here."""
        rates_bps: dict[Flow, float] = {}
        for flow, rate_bps in self.chart.predict(
            flows, {flow: self.expected_bps(flow) for flow in flows}
        ).items():
            if sum(rates_bps.values()) + rate_bps < FASTEST_UDP_BPS:
                rates_bps[flow] = ROOM * rate_bps
        if len(rates_bps) > 1:
            (found,) = yield [Load(rates_bps, overload=DRAIN)]
            if found and (yield from self._explain(found)):
                self.mended += 1

    def _check_alone(self, flow: Flow) -> Task[None]:
        """A pair that is slower has a link that was missed. One that is faster was put behind a link wrongly."""
        for last in (False, True):
            link, expected_bps = self.chart.tightest(flow), self.expected_bps(flow)
            offered_bps = min(_QUEUEING * expected_bps, FASTEST_UDP_BPS)
            (found,) = yield [Load({flow: offered_bps}, overload=DRAIN, lane=self._lane({flow: 0}))]
            if found is None or flow not in found.samples:
                return
            self.checked += not last
            rate_bps = (
                fit_rates([found], frozenset([flow]), link.rates.capacity_bps if link else None).rate_bps()
                or 0.0
            )
            if same_rate(rate_bps, expected_bps) or (rate_bps > expected_bps and not link):
                return
        if link:
            yield from self._renew(link)  # its rate may be what is wrong
            link, expected_bps = self.chart.tightest(flow), self.expected_bps(flow)
            if same_rate(rate_bps, expected_bps):
                return
        if link and rate_bps > expected_bps:
            self._excuse(link, flow)
            yield from self._explore(frozenset([flow]), rate_bps)
            self.mended += 1
        elif found and (yield from self._explain(found)):
            self.mended += 1
        else:
            self.unexplained += 1

    def _excuse(self, link: Link, flow: Flow) -> None:
        """Take a flow off a link, with those between the kin of its ends. If they filled it, it is sought afresh."""
        chart = self.chart
        senders, receivers = (chart.kin.get(host, frozenset()) for host in flow)
        flows = frozenset(f for f in link.flows if f[0] not in senders or f[1] not in receivers)
        chart.remove(link)
        if link.shared and flows and link.witnesses <= flows:
            chart.put(replace(link, flows=flows))
        else:
            self._explored = {cut for cut in self._explored if cut[0] != link.sides[cut[1]]}
            self._explored -= {(frozenset([host]), side) for side, host in enumerate(flow)}

    def _renew(self, link: Link) -> Task[None]:
        """One load shows that an idle link of an earlier map is as it was. One that is not is sought afresh."""
        chart, before = self.chart, link.rates
        rates_bps = chart.overload(link, OVERLOAD)
        if sum(rates_bps.values()) < (1 + NEAR / 2) * link.rate_bps:
            return
        (found,) = yield [Load(rates_bps, overload=DRAIN, lane=self._lane(rates_bps))]
        if found is None:
            return
        fresh = Link(link.flows, before, frozenset(rates_bps), rounds=[found], tcp_bps=link.tcp_bps)
        filled = yield from refine_rate(fresh, rates_bps, before.capacity_bps, self._lane(rates_bps))
        # A link of this very map that is faster than it seemed was first measured during a stall.
        faster = bool(link.witnesses) and link.rate_bps < fresh.rate_bps < _GROWTH * link.rate_bps
        if chart.links.get(link.flows) is not link:
            return
        if filled and (faster or same_rate(fresh.rate_bps, link.rate_bps)):
            return chart.put(fresh)
        chart.remove(link)
        yield from self._explore(link.flows)

    # TCP

    def _is_wide_area(self, link: Link) -> bool:
        """Policers, loss and other people's TCP are met between sites, and seldom within one."""
        return bool(link.witnesses) and (link.shared or not self._lane(dict.fromkeys(link.witnesses, 0.0)))

    def _by_tcp(self, link: Link) -> Task[None]:
        flow, got_bps = max(sorted(link.witnesses), key=self.expected_bps), []
        if (
            self.chart.tightest(flow) is not link
            or flow not in self._routes
            or not self._routes[flow].tcp_loads
        ):
            return
        for _ in range(2):
            (found,) = yield [Transfer({flow: link.rate_bps})]
            if found is None or flow not in found.samples:
                return
            ratio = found.samples[flow].delivered_bps / link.rate_bps
            if 1 / _TCP_DIFFERS < ratio < _TCP_DIFFERS or (ratio < 1 and found.samples[flow].held):
                return
            got_bps.append(found.samples[flow].delivered_bps)
        if not min(got_bps) < link.rate_bps < max(got_bps):
            link.tcp_bps = min(got_bps, key=lambda rate_bps: abs(rate_bps - link.rate_bps))

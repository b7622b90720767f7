"""Which flows cross the link that a load has filled.

If the flow from a to b crosses a link, so do the flows to b from all senders behind it, and those from a to all
receivers beyond it. So sentinels on those two fans give a set of senders and a set of receivers, and the link is taken
to carry every flow from the one to the other. That is exact for a link that parts the hosts in two, and nearly so on a
meshed backbone, where `retrace` mends it.

Most links are one host's own line, so a sample of each fan is asked first, and the rest only if that shows more.
A fair queue or a policer delays no sentinel. There each flow is loaded beside the first, to see whether it slows it.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping
from itertools import product
from typing import TypeGuard

from probing._internal import Flow, Flows
from probing._internal.core import Round
from probing._internal.driver import MOST_SENTINELS, USUAL_PACKETS, Load
from selection._inquiry.paths import DRAIN
from selection._map.chart import Chart, Link, same_rate
from selection._map.rates import Task, fell_short, scaled, total
from selection._sites import Hosts

#: The first sample has this many hosts that are not kin of the fan's own end. A few are enough to show that a link is
#: more than one host's line, and then the rest are asked.
_STRANGERS = 3
#: Where no sentinel is delayed, each host that is asked costs a whole load, so the first sample has only this many.
_BY_LOAD = 6
#: A sentinel crosses the link if its delay rises by more than a part of the loaded flow's own. These are the parts to
#: choose from, all near a half, and the margin within which a rise is a close call.
_SHARES, _CLOSE = (0.45, 0.4, 0.5, 0.35, 0.55, 0.3, 0.6, 0.65, 0.7), 0.15
#: A shorter queue is lost in the jitter of timestamps, and is not to be taken as the measure of a rise.
_SHORTEST_QUEUE_S = 0.002
#: A flow that takes this part of a link slows the first one clearly, and seldom fills any other link.
_ADDED_PART = 0.35
#: Cross traffic delays a slow host's sentinels by several ms, so a second vote is taken with a queue that dwarfs that.
_LONGER = 3
#: A sample, two more votes on the doubtful, the rest of the hosts, and two more votes again.
_PASSES = 6


class Reach:
    """`rates_bps` overload the link, and the `pivot` is one of their flows."""

    def __init__(self, chart: Chart, rates_bps: Mapping[Flow, float], pivot: Flow) -> None:
        self._chart, self._rates_bps, self._pivot = chart, rates_bps, pivot
        #: By side and host, its rises in delay as parts of the pivot's.
        self._rises: tuple[defaultdict[str, list[float]], ...] = (defaultdict(list), defaultdict(list))
        self._by_load = False
        #: The loads that filled the link.
        self.rounds: list[Round] = []

    def find(self, rate_bps: float) -> Task[Flows | None]:
        """None if the load does not fall short again, or if a link that was found meanwhile explains it."""
        yield from self._ask([self._sample(side, rate_bps, MOST_SENTINELS) for side in (0, 1)])
        if self.rounds and not any(self._risen(side) for side in (0, 1)):
            self._by_load, self._rises = True, (defaultdict(list), defaultdict(list))
            yield from self._ask([self._sample(side, rate_bps, _BY_LOAD) for side in (0, 1)])
        for _ in range(_PASSES - 1):
            if not self.rounds or self._chart.explaining(self._rates_bps, rate_bps):
                return None
            if any(wanted := [self._doubtful(side) for side in (0, 1)]):
                yield from self._ask(wanted, _LONGER * USUAL_PACKETS)
            elif any(wanted := [self._unasked(side) for side in (0, 1)]):
                yield from self._ask(wanted)
            else:
                break
        senders, receivers = (self._members(side) for side in (0, 1))
        if len(senders) < len(receivers):
            receivers -= senders
        senders -= receivers
        flows = frozenset(product(senders, receivers))
        return flows if self._pivot in flows else None

    def _flow(self, side: int, host: str) -> Flow:
        return (self._pivot[0], host) if side else (host, self._pivot[1])

    def _others(self, side: int) -> list[str]:
        chart = self._chart
        return [h for h in chart.hosts if h not in self._pivot and self._flow(side, h) not in chart.blocked]

    def _sample(self, side: int, rate_bps: float, count: int) -> list[str]:
        """The nearest kin, a few strangers, and hosts whose own lines have this very rate and so may be this link."""
        chart, end = self._chart, self._pivot[side]
        kin, others = chart.kin.get(end, frozenset()), chart.nearest(end, self._others(side))
        lines = {host: line.rate_bps for host in others if (line := chart.lines.get((side, host)))}
        suspects = sorted(
            (h for h in lines if same_rate(lines[h], rate_bps)), key=lambda h: abs(lines[h] - rate_bps)
        )
        close = [host for host in others if host in kin]
        strangers = list({chart.kin[host]: host for host in others if host not in kin}.values())
        strangers = chart.rng.sample(strangers, min(len(strangers), _STRANGERS))
        sample = list(
            dict.fromkeys(
                [*strangers, *others[:_STRANGERS], *close[: count // 2], *suspects[: count // 4], *close]
            )
        )
        return sample[:count]

    def _ask(self, hosts: list[list[str]], packets: float = USUAL_PACKETS) -> Task[None]:
        fans = [
            [self._flow(side, h) for h in dict.fromkeys(hosts[side]) if h not in self._pivot]
            for side in (0, 1)
        ]
        if self._by_load:
            return (yield from self._ask_by_load([*fans[0], *fans[1]]))
        batches = self._batches([*fans[0], *fans[1]])
        rounds = yield [Load(self._rates_bps, batch, packets, DRAIN) for batch in batches]
        for batch, round_ in zip(batches, rounds, strict=True):
            if _filled(round_, self._pivot):
                self.rounds.append(round_)
            for flow, rise in _rises(round_, self._pivot, batch).items():
                self._vote(flow, rise)

    def _batches(self, flows: list[Flow]) -> list[list[Flow]]:
        """On a link below 3 Mb/s a load has fewer packets, and sentinels would be a load themselves."""
        size = max(_BY_LOAD, min(MOST_SENTINELS, int(MOST_SENTINELS * sum(self._rates_bps.values()) / 3e6)))
        count = max(1, math.ceil(len(flows) / size))
        return [flows[start::count] for start in range(count)]

    def _ask_by_load(self, flows: list[Flow]) -> Task[None]:
        rate_bps = statistics.median(total(each, each.subjects).delivered_bps for each in self.rounds)
        filling = scaled(self._rates_bps, rate_bps)
        flows = [flow for flow in flows if flow not in filling]
        rounds = yield [Load(filling | {flow: _ADDED_PART * rate_bps}, overload=DRAIN) for flow in flows]
        for flow, round_ in zip(flows, rounds, strict=True):
            if round_ and flow in round_.samples:
                lost_bps = rate_bps - total(round_, frozenset(filling)).delivered_bps
                self._vote(
                    flow,
                    float(lost_bps > max(round_.samples[flow].delivered_bps, _ADDED_PART * rate_bps) / 2),
                )

    def _vote(self, flow: Flow, rise: float) -> None:
        side = int(flow[0] == self._pivot[0])
        self._rises[side][flow[side]].append(rise)

    def _least(self, side: int) -> float:
        """The least rise of a flow that crosses the link.

        Links of like rates in a row all queue. A sender meets the queues from some point on and a receiver those up to
        some point, so thresholds that add up to the whole delay single out one link. They go where no rise is near.
        """
        later = [statistics.median(rises) for rises in self._rises[0].values()]
        later += [1 - statistics.median(rises) for rises in self._rises[1].values()]
        share = min(_SHARES, key=lambda share: sum(max(0.0, _CLOSE - abs(rise - share)) for rise in later))
        return 1 - share if side else share

    def _risen(self, side: int) -> set[str]:
        least = self._least(side)
        return {host for host, rises in self._rises[side].items() if statistics.median(rises) > least}

    def _is_wide(self, side: int) -> bool:
        """Whether everybody who was asked is on this side, unless on the other."""
        risen, opposite = self._risen(side), self._risen(1 - side)
        return len(risen) > len(opposite) and risen >= self._rises[side].keys() - opposite

    def _doubtful(self, side: int) -> list[str]:
        """One vote is not enough to differ from most hosts or from a neighbour, nor to settle a close call."""
        votes, risen, least = self._rises[side], self._risen(side), self._least(side)
        most, opposite = 2 * len(risen) > len(votes), self._risen(1 - side)
        few = {host for host in votes if (host in risen) != most and (host in risen or host not in opposite)}
        pairs = [
            (host, other) for host in few for other in votes.keys() - few if self._chart.are_near(host, other)
        ]
        # Where round trips tell no hosts apart, everybody is a neighbour and that means nothing.
        odd = few.union(*pairs) if 2 * len(set().union(*pairs)) < len(votes) else few
        return [
            host
            for host, rises in votes.items()
            if (len(rises) == 1 and (host in odd or abs(rises[0] - least) < _CLOSE))
            or (len(rises) == 2 and min(rises) <= least < max(rises))
        ]

    def _unasked(self, side: int) -> list[str]:
        if self._is_wide(side) or (not self._risen(side) and (self._by_load or self._is_wide(1 - side))):
            return []
        wanted: list[str] = []
        others, risen = set(self._others(side)), self._risen(side)
        for kin in dict.fromkeys(self._chart.kin.values()):
            asked = kin.intersection(self._rises[side])
            rest = sorted(kin & others - asked)
            if not self._is_site(kin, side) or 0 < len(asked & risen) < len(asked):
                wanted += rest
            elif not asked:
                wanted += rest[:1]
        return wanted

    def _is_site(self, kin: Hosts, side: int) -> bool:
        """Whether one host can speak for these. The link may lie among the kin or the neighbours of its own end."""
        chart, end = self._chart, self._pivot[side]
        return any(kin <= group for group in chart.groups) and not any(
            chart.are_near(end, host) for host in kin
        )

    def _members(self, side: int) -> set[str]:
        risen, wide = self._risen(side), self._is_wide(side)
        members = {self._pivot[side], *risen}
        for host in self._chart.hosts:
            if host not in self._pivot and host not in self._rises[side]:
                kin = self._chart.kin[host]
                if wide or (self._is_site(kin, side) and not risen.isdisjoint(kin)):
                    members.add(host)
        return members


def retrace(chart: Chart, link: Link, rates_bps: Mapping[Flow, float]) -> Task[Flows]:
    """The flows of a link on a meshed backbone, where not every sender behind it reaches every receiver through it.

    One sentinel speaks for each pair of sites, and it takes a second one to change what is believed of them.
    """
    pivot, sites = max(rates_bps, key=rates_bps.__getitem__), chart.sites()
    rows = [site for site in sites if site.isdisjoint(link.sides[1])]
    columns = [site for site in sites if site.isdisjoint(link.sides[0])]
    blocks = {(min(row), min(column)): (row, column) for row in rows for column in columns if row != column}
    differing = [flow for flow in blocks if flow not in rates_bps and flow not in chart.blocked]
    for packets in (USUAL_PACKETS, _LONGER * USUAL_PACKETS):
        size = MOST_SENTINELS * 3 // 4
        batches = [differing[start : start + size] for start in range(0, len(differing), size)]
        # A sender is timed to meet the queue if it also has a sentinel to the load's receiver.
        timed = [[*batch, *((a, pivot[1]) for a, _ in batch if a != pivot[1])] for batch in batches]
        rounds = yield [Load(rates_bps, list(dict.fromkeys(batch)), packets, DRAIN) for batch in timed]
        rises = [_rises(each, pivot, batch) for each, batch in zip(rounds, batches, strict=True)]
        differing = [
            f for each in rises for f, rise in each.items() if (rise > _SHARES[0]) != (f in link.flows)
        ]
    flows = set(link.flows)
    for flow in differing:
        block = set(product(*blocks[flow]))
        flows = flows - block if flow in link.flows else flows | block
    return frozenset(flows)


def _rises(round_: Round | None, pivot: Flow, sentinels: list[Flow]) -> dict[Flow, float]:
    """As parts of the pivot's. There are none if the load did not fill the link."""
    if not _filled(round_, pivot):
        return {}
    queue_s = max(round_.samples[pivot].rise_s or 0.0, _SHORTEST_QUEUE_S)
    samples = ((flow, round_.samples[flow].rise_s) for flow in sentinels if flow in round_.samples)
    return {flow: rise_s / queue_s for flow, rise_s in samples if rise_s is not None}


def _filled(round_: Round | None, pivot: Flow) -> TypeGuard[Round]:
    return round_ is not None and pivot in round_.samples and fell_short(total(round_, round_.subjects))

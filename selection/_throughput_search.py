"""Find what TCP will get, spending the bytes on the paths that decide the choice.

Until it is looked at, a path counts at its available bandwidth, which is all but the most that TCP can get. So
only those that would be chosen need a look, and a choice whose paths have all had theirs is final.
"""

import math
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from statistics import fmean

import trio

from probing import Budget, Network, Route
from probing._internal import (
    NEAR,
    Bottleneck,
    BudgetError,
    Flow,
    FullLink,
    LoadPlan,
    LongLoad,
    LossCount,
    Meter,
    Path,
    Policer,
    group_full_links,
    packets_wanted,
    send_long_loads,
    send_trickles,
    tell_policers_apart,
    usable_bps,
    with_full_link,
    with_loss,
    with_policer,
    with_route,
    with_short_queue,
    with_throughput,
    won_share_bps,
)
from selection._topology import Topology

#: Paths in one round. A receiver reads some 80,000 packets a second from that many trickles.
MOST_FLOWS = 12
#: The first trickle on a path, and a second where the first leaves the choice in doubt.
_FIRST_S, _FIRST_PACKETS = 0.6, 4000
_SECOND_S, _SECOND_PACKETS = 1.0, 8000
#: With this many losses counted, a throughput is good to about 20%.
_ENOUGH_LOSSES = 16
#: A loss that might halve the throughput is worth that second trickle.
_IN_DOUBT = 0.5
#: Empties a bucket of 2 MB, on a line four times as fast as the policer, and leaves 200 KB to read its rate.
_LOAD_BYTES = 3_200_000
_LONGEST_LOAD_S, _JOINING_S = 0.7, 0.15
#: Less than this empties no bucket that the survey has not.
_LEAST_LOAD_BYTES = 150_000
#: Of the bytes that are left, a load takes at most this, unless no other path could take its place.
_LOAD_SHARE = 0.55
#: A policer is seldom below this part of its line's rate, so it cannot matter to a connection that gets less.
_POLICED_PART = 0.15
#: Open-loop traffic seldom leaves a link less than this part of its capacity.
_NEARLY_FULL = 0.25
#: However little is available, a load has this part of the capacity, and this rate.
_LEAST_FILL, _LEAST_BPS = 0.05, 1e5
_MOST_LISTENERS = 8
#: A long load that falls this far short has met something that the survey missed.
_SHORTFALL = 0.08

#: The flows that would be used, going by a topology.
Choose = Callable[[Topology], Collection[Flow]]


class ThroughputSearch:
    """Adds throughput, loss and policing to the paths of `flows` in `topology`, and the links that they reveal.

    - A path with a `loss` has had its trickle, and one with `policed` its long load. Neither is repeated.
    - After each round, every path's throughput agrees with its other fields.
    - `run` may be called again: after a `HostError`, once that host is out of the topology, or with more paths.
    """

    def __init__(
        self,
        network: Network,
        topology: Topology,
        flows: Iterable[Flow],
        choose: Choose,
        *,
        everything: bool = False,
    ) -> None:
        """With `everything`, what is left of the budget goes to the paths that were not chosen."""
        self.meter = Meter(network, Budget(math.inf, 2**62))
        self._topology = topology
        self._flows = list(flows)
        self._choose = choose
        self._everything = everything
        self._routes: dict[Flow, Route] = {}
        self._losses: dict[Flow, LossCount] = {}
        self._trickles: dict[Flow, int] = {}
        self._loaded: set[Flow] = set()
        self._full: dict[Flow, FullLink] = {}
        #: Sets that are known to carry their rates together. A survey leaves its choice so.
        self._together: list[frozenset[Flow]] = []
        self._owed = True

    def renew(self) -> None:
        """After more paths were surveyed: the next choice is owed its trickle and its load too."""
        self._owed = True

    async def run(self, max_bytes: float, max_time_s: float) -> None:
        """No round starts after `max_time_s`, except that the first choice always has its trickle and its load."""
        meter = self.meter
        meter.budget = Budget(math.inf, meter.spent_bytes + max(int(min(max_bytes, 2**60)), 1))
        until_s = meter.elapsed_s + max_time_s
        try:
            while paths := self._paths():
                chosen = await trio.to_thread.run_sync(self._choose, self._topology)
                chosen = [flow for flow in chosen if flow in paths]
                self._together = self._together or [frozenset(paths if self._everything else chosen)]
                left_s = until_s - meter.elapsed_s - 2 * meter.overhead_s
                if left_s < _LONGEST_LOAD_S / 2 and not self._owed:
                    return
                unseen = [f for f in dict.fromkeys([*chosen, *paths]) if paths[f].loss is None]
                unseen = [flow for flow in unseen if flow not in self._trickles]
                untried = [flow for flow in paths if paths[flow].policed is None and flow not in self._loaded]
                urgent = [flow for flow in chosen if flow in untried and _policer_matters(paths[flow])]
                if unseen and (self._everything or unseen[0] in chosen):
                    await self._trickle(unseen, _FIRST_S, _FIRST_PACKETS)
                elif urgent and self._can_load(urgent):
                    await self._load(chosen, urgent, last=len(untried) == len(urgent))
                elif not any(flows.issuperset(chosen) for flows in self._together) and self._can_load(chosen):
                    await self._load(chosen, [], last=False)
                elif left_s > _SECOND_S and (doubtful := [f for f in chosen if self._in_doubt(paths[f])]):
                    await self._trickle(doubtful, _SECOND_S, _SECOND_PACKETS)
                elif (odd := _seeming_policed(untried, chosen, paths)) and self._can_load(odd[:1]):
                    await self._load(odd[:1], odd[:1], last=False, flat_out=True)
                elif self._everything and untried and self._can_load(untried):
                    group = self._apart(untried)
                    await self._load(group, group, last=len(untried) == len(group))
                else:
                    return
        except BudgetError:
            return

    def _paths(self) -> dict[Flow, Path]:
        """Those with a rate, the fastest first."""
        paths = [path for flow in self._flows if (path := self._topology.path(*flow)) and usable_bps(path)]
        return {path.flow: path for path in sorted(paths, key=lambda p: -(p.rate_bps("throughput") or 0.0))}

    def _update(self, flow: Flow, change: Callable[[Path], Path]) -> None:
        if path := self._topology.path(*flow):
            self._topology.add_path(change(path))

    async def _connect(self, flows: Iterable[Flow]) -> None:
        for flow in flows:
            self._routes[flow] = route = await self.meter.route(*flow)
            if path := self._topology.path(*flow):
                self._topology.add_path(with_route(path, route))

    # Loss, and other people's TCP

    def _in_doubt(self, path: Path) -> bool:
        if self._trickles.get(path.flow) != 1:
            return False
        if path.flow in self._full:
            return True  # the first trickle saw too little of the queue's cycle
        wide = (path.throughput_low_bps or 0.0) < _IN_DOUBT * (path.throughput_high_bps or math.inf)
        return wide and self._losses.get(path.flow, LossCount()).lost < _ENOUGH_LOSSES

    async def _trickle(self, flows: list[Flow], duration_s: float, most: int) -> None:
        flows = flows[:MOST_FLOWS]
        await self._connect(flows)
        paths, room_bps = self._paths(), self._topology.predict(flows, "available")
        most = min(most, self.meter.left_bytes // 3 // len(flows) // 64)
        if most < 30:
            raise BudgetError("no trickle fits")
        counts = {flow: packets_wanted(paths[flow], room_bps[flow], duration_s, most) for flow in flows}
        self._trickles |= {flow: self._trickles.get(flow, 0) + 1 for flow in flows}
        found = await send_trickles(self.meter, [paths[flow] for flow in flows], counts, duration_s)
        for flow, trickle in found.items():
            self._add_loss(flow, trickle.loss)
        full = {flow: trickle.full for flow, trickle in found.items() if trickle.full}
        for members, link in group_full_links(full).items():
            self._add_full_link(members, link)

    def _add_loss(self, flow: Flow, count: LossCount) -> None:
        if count.packets:
            self._losses[flow] = loss = self._losses.get(flow, LossCount()) + count
            self._update(flow, lambda path: with_loss(path, loss))

    def _add_full_link(self, flows: frozenset[Flow], link: FullLink) -> None:
        topology, paths = self._topology, self._paths()
        for flow in flows & self._full.keys():  # a second look, which may have left out some of its flows
            earlier = self._full[flow]
            flows |= {other for other in paths if self._full.get(other) is earlier}
            # The climb is steep after a back-off and level before the next, so each look sees only one phase.
            growths = [growth for growth in (link.growth, earlier.growth) if growth]
            link = FullLink(link.capacity_bps or earlier.capacity_bps, fmean(growths) if growths else None)
        capacity_bps = link.capacity_bps or max(paths[flow].rate_bps("capacity") or 0.0 for flow in flows)
        self._full |= dict.fromkeys(flows, link)
        self._loaded |= flows  # its queue overflows anyway, and would hide a policer
        for flow in flows:
            topology.add_path(with_full_link(paths[flow], capacity_bps, link.growth))
        for inner in [each for each in topology.bottlenecks if each.flows < flows]:
            # What seemed to be free there was only what the other flows had given up.
            topology.add_bottleneck(replace(inner, available_bps=inner.capacity_bps, share_bps=None))
        if len(flows) > 1:
            rivals = [
                capacity_bps
                / won_share_bps(capacity_bps, link.growth, path.rtt_s or 0.0, path.congestion_control)
                - 1
                for path in map(paths.__getitem__, flows)
            ]
            won_bps = capacity_bps / (1 + len(rivals) / sum(1 / count for count in rivals))
            self._add_link(Bottleneck(flows, capacity_bps, 0.0, share_bps=won_bps, throughput_bps=won_bps))

    def _add_link(self, link: Bottleneck) -> None:
        """It replaces what the survey made of the same link, with some of the flows wrong."""
        for other in self._topology.bottlenecks:
            nested = other.flows <= link.flows or other.flows >= link.flows
            if not (nested or other.flows.isdisjoint(link.flows)):
                self._topology.remove_bottleneck(other)
        self._topology.add_bottleneck(replace(link, method="long load", measured_at=time.time()))

    # Policers

    def _can_load(self, flows: Collection[Flow]) -> bool:
        return self.meter.left_bytes * _LOAD_SHARE > _LEAST_LOAD_BYTES * min(len(flows), MOST_FLOWS)

    def _apart(self, flows: list[Flow]) -> list[Flow]:
        """As many as can be loaded together without slowing each other to half their rates."""
        alone_bps = {flow: self._topology.predict([flow], "available")[flow] for flow in flows[:MOST_FLOWS]}
        group: list[Flow] = []
        for flow in alone_bps:
            rates_bps = self._topology.predict([*group, flow], "available")
            if all(rate_bps > alone_bps[each] / 2 for each, rate_bps in rates_bps.items()) or not group:
                group.append(flow)
        return group

    async def _load(
        self, flows: list[Flow], untried: list[Flow], *, last: bool, flat_out: bool = False
    ) -> None:
        """Long loads on the `untried` of these flows. The others join in at the end, as they would in use.

        `flat_out` is at their capacity, which can show a policer and nothing else.
        """
        topology, meter = self._topology, self.meter
        self._together.append(frozenset(flows))
        self._owed = False
        flows = [flow for flow in dict.fromkeys([*untried, *flows]) if flow not in self._full][:MOST_FLOWS]
        if not untried and len(flows) < 2:
            return
        await self._connect(flows)
        paths, self._loaded = self._paths(), self._loaded | set(flows).intersection(untried)
        rates_bps, capacities_bps = (topology.predict(flows, by) for by in ("available", "capacity"))
        spare_bytes = meter.left_bytes * (0.95 if last else _LOAD_SHARE)
        plans = {}
        for place, flow in enumerate(
            sorted(flows, key=lambda flow: (flow in untried, rates_bps[flow]))
        ):  # the slow leave bytes over
            rate_bps = max(
                rates_bps[flow], (1.0 if flat_out else _LEAST_FILL) * capacities_bps[flow], _LEAST_BPS
            )
            wanted_bytes = _LOAD_BYTES if flow in untried else rate_bps * _JOINING_S / 8
            size_bytes = min(wanted_bytes, spare_bytes / (len(flows) - place))
            spare_bytes -= min(size_bytes, 1.2 * rate_bps * _LONGEST_LOAD_S / 8)
            random_loss = paths[flow].loss_high or paths[flow].loss or 0.0
            plans[flow] = LoadPlan(
                rate_bps, capacities_bps[flow] * (flow in untried), size_bytes, random_loss
            )
        carried = await send_long_loads(meter, plans, self._routes, _LONGEST_LOAD_S)

        listeners = [
            flow for flow in paths if flow not in plans and flow in self._routes and flow not in self._full
        ]
        listeners = [flow for flow in listeners if not paths[flow].policed][:_MOST_LISTENERS]
        policers = await tell_policers_apart(meter, carried, listeners, self._routes)
        if not flat_out:
            self._add_loads(
                {f: each for f, each in carried.items() if not any(f in p.flows for p in policers)}
            )
        for flow, each in carried.items():
            if flow in untried:
                topology.add_path(replace(self._paths()[flow], policed=False, tried_bytes=each.sent_bytes))
        for policer in policers:
            self._add_policer(policer)

    def _add_loads(self, carried: Mapping[Flow, LongLoad]) -> None:
        """Those that met no policer."""
        topology, paths = self._topology, self._paths()
        short: dict[Flow, float] = {}
        for flow, each in carried.items():
            if each.overload and not each.overload.policed:
                topology.add_path(with_short_queue(paths[flow], [each.delivery]))
            delivered_bps = each.delivered_bps / (1 - min(paths[flow].loss or 0.0, 0.5))
            if delivered_bps < (1 - _SHORTFALL) * each.offered_bps:
                short[flow] = delivered_bps
            self._add_loss(flow, each.loss)
        # Those that came through are evidence too: no link that they cross is to blame.
        offered_bps = {flow: each.offered_bps for flow, each in carried.items()}
        unexplained = topology.observe(offered_bps | short, offered_bps, method="survey") if short else []
        if len(unexplained) > 1:
            total_bps = sum(short[flow] for flow in unexplained)
            self._add_link(Bottleneck(frozenset(unexplained), None, total_bps, sure=False))
        elif unexplained:
            rate_bps = short[unexplained[0]]
            self._update(
                unexplained[0], lambda path: replace(path, available_bps=rate_bps, available_low_bps=None)
            )
        for flow in short:
            self._update(flow, with_throughput)

    def _add_policer(self, policer: Policer) -> None:
        topology, paths, overload = self._topology, self._paths(), policer.overload
        self._loaded |= policer.flows
        for flow in policer.flows:
            # A path that is slower than the policer only shares it. A survey's rate is a poor guide to that.
            if (
                len(policer.flows) == 1
                or (paths[flow].capacity_bps or math.inf) > (1 - NEAR) * overload.rate_bps
            ):
                topology.add_path(with_policer(paths[flow], overload))
        for link in topology.bottlenecks:
            if (
                link.flows <= policer.flows
                and (link.rate_bps("capacity") or 0.0) > (1 - NEAR) * overload.rate_bps
            ):
                topology.remove_bottleneck(link)  # the policer itself, seen while it had tokens
        if len(policer.flows) > 1:
            rate_bps, bucket_bytes = overload.rate_bps, round(overload.bucket_bytes)
            self._add_link(
                Bottleneck(
                    policer.flows,
                    rate_bps,
                    rate_bps,
                    sure=policer.sure,
                    policed=True,
                    bucket_bytes=bucket_bytes,
                )
            )


def _seeming_policed(flows: list[Flow], chosen: list[Flow], paths: Mapping[Flow, Path]) -> list[Flow]:
    """A bucket that runs dry during a survey passes for a line that is nearly full, and its rate is misread."""
    least_bps = min((paths[flow].rate_bps("throughput") or 0.0 for flow in chosen), default=0.0)
    capacities_bps = {flow: paths[flow].capacity_bps or 0.0 for flow in flows}
    return [
        flow
        for flow, capacity_bps in capacities_bps.items()
        if capacity_bps > least_bps and (usable_bps(paths[flow]) or 0.0) < _NEARLY_FULL * capacity_bps
    ]


def _policer_matters(path: Path) -> bool:
    return (path.rate_bps("throughput") or 0.0) > _POLICED_PART * (usable_bps(path) or 0.0)

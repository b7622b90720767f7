"""A long load: enough bytes, at the rate that a path seemed to have, to empty a policer's bucket.

Its body stays just within that rate and builds no queue. Its short tail goes far above it. That shows a policer
whose rate the earlier probes had already found, and a queue too short for TCP.

Where several flows met a policer, one more round stops them one by one. Those that gain shared its policer.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import trio

from probing._budget import Meter
from probing._delivery import Delivery, UnusableRound, read_delivery
from probing._network import MAX_ROUND_PACKETS, Arrivals, Floats, Route, Train
from probing._records import Flow
from probing._throughput.loss import LossCount, count_loss, unqueued
from probing._throughput.policer import Overload, find_overload

#: The body's part of the expected rate, which leaves room for that rate's error.
_FILL = 0.95
#: The queue that the tail builds where there is no policer. Less than TCP's own slow start does.
_TAIL_S = 0.018
#: A rest before it, in which a bucket that the body has just drained gathers tokens enough to show.
_REST_S = 0.02
#: A shorter tail would lose too few packets to show a policer, and a longer one only adds bytes on a fast path.
_LEAST_TAIL_PACKETS, _MOST_TAIL_PACKETS = 50, 400
#: To see who shares a policer, flows send this many times what they got, so that each has room to gain.
_OVERLOAD = 2.5
#: A phase of that test lasts this long, or for this many packets of the slowest flow, so that one packet is 2%.
_PHASE_S, _PHASE_PACKETS = 0.06, 50
#: The test overloads the path throughout, so a phase, and the emptying of the buckets before it, are cut off here.
_LONGEST_PHASE_S, _LONGEST_DRAIN_S = 0.2, 0.8
#: When a flow stops, those that shared its policer gain at least this factor. One of five would give 1.25.
#: Less will do for a flow whose losses halve.
_GAIN, _LEAST_GAIN = 1.2, 1.08
#: A sentinel sends this many full packets. Behind the policer it loses over half, and elsewhere next to none.
_SENTINEL_PACKETS, _SENTINEL_LOSS = 12, 0.3


@dataclass(frozen=True)
class LoadPlan:
    #: The flow's part of what is available, and of the capacity, when all the flows of the round run.
    rate_bps: float
    capacity_bps: float
    size_bytes: float
    #: The most that the path may lose at random.
    random_loss: float


@dataclass(frozen=True)
class LongLoad:
    """What became of one flow's load."""

    sent_bytes: int
    #: Late in the body.
    offered_bps: float
    delivered_bps: float
    overload: Overload | None
    #: In the body, for as long as it met no queue.
    loss: LossCount
    delivery: Delivery


@dataclass(frozen=True)
class Policer:
    flows: frozenset[Flow]
    overload: Overload
    sure: bool = True


async def send_long_loads(
    meter: Meter, plans: Mapping[Flow, LoadPlan], routes: Mapping[Flow, Route], longest_s: float
) -> dict[Flow, LongLoad]:
    """One round. The loads end together, so that they meet at any policer that they share."""
    offsets: dict[Flow, Floats] = {}
    bodies: dict[Flow, int] = {}
    for flow, plan in plans.items():
        bits = 8 * routes[flow].mtu_bytes
        body_bps = min(_FILL * plan.rate_bps, meter.budget.rate_bps)
        tail_bps = min(plan.rate_bps + plan.capacity_bps, meter.budget.rate_bps)
        packets = min(8 * plan.size_bytes / bits, MAX_ROUND_PACKETS / len(plans))
        tail = int(min(max(_TAIL_S * tail_bps / bits, _LEAST_TAIL_PACKETS), _MOST_TAIL_PACKETS, packets / 3))
        tail = min(tail, int(longest_s / 4 * tail_bps / bits)) if plan.capacity_bps else 0
        bodies[flow] = body = max(4, int(min(packets - tail, longest_s * body_bps / bits)))
        gaps_s = np.repeat([bits / body_bps, bits / tail_bps], [body, tail])
        offsets[flow] = _scatter(gaps_s, len(offsets)) if len(plans) > 1 else np.cumsum(gaps_s)
        offsets[flow] -= offsets[flow][body - 1]
        offsets[flow][body:] += _REST_S
    began_s = meter.now()
    results = await meter.probe(_trains(offsets, routes))
    round_s = meter.now() - began_s
    carried = {}
    for flow, arrivals in zip(plans, results, strict=True):
        await trio.lowlevel.checkpoint()
        try:
            carried[flow] = _read(read_delivery(arrivals, round_s), bodies[flow], plans[flow].random_loss)
        except UnusableRound:
            continue
    return carried


def _scatter(gaps_s: Floats, seed: int) -> Floats:
    """Of several even flows, a policer would serve whichever happens to be in phase with its tokens."""
    return np.sort(np.cumsum(gaps_s) - gaps_s * np.random.default_rng(seed).uniform(0, 0.9, len(gaps_s)))


def _trains(offsets_s: Mapping[Flow, Floats], routes: Mapping[Flow, Route]) -> list[Train]:
    """Flows to one receiver meet on their way in, so the farther senders start sooner."""
    converging = len({target for _, target in offsets_s}) == 1
    due_s = {flow: each - converging * routes[flow].rtt_s / 2 for flow, each in offsets_s.items()}
    first_s = min(each[0] for each in due_s.values())
    return [
        Train(*flow, each - first_s, np.full(len(each), routes[flow].mtu_bytes), catch_up=len(due_s) > 1)
        for flow, each in due_s.items()
    ]


def _read(delivery: Delivery, body: int, random_loss: float) -> LongLoad:
    arrivals, bits = delivery.arrivals, 8 * float(delivery.size_bytes[0])
    overload = find_overload(delivery, random_loss)
    late = np.flatnonzero((delivery.index >= body // 2) & (delivery.index < body))
    offered_bps = bits * (body - 1 - body // 2) / max(float(np.ptp(arrivals.sent_s[body // 2 : body])), 1e-9)
    delivered_bps = (
        bits * (len(late) - 1) / max(float(np.ptp(delivery.arrived_s[late])), 1e-9) if len(late) else 0
    )
    lost = np.isnan(arrivals.arrived_s[:body])
    calm = unqueued(delivery)[:body]
    loss = LossCount() if overload or arrivals.host_drops else count_loss(lost, calm)
    if loss.low > random_loss:  # far more than the trickle lost, so it was the load's doing
        loss = LossCount()
    return LongLoad(
        arrivals.train.total_bytes, offered_bps, min(delivered_bps, offered_bps), overload, loss, delivery
    )


class _SharingTest:
    """The round that shows who shares a policer. Its times count from the moment when the buckets are empty again.

    The sentinels, if any, send first. Then in phase 0 all the policed flows run, and in each later phase one more has
    stopped, the fastest first.
    """

    def __init__(
        self,
        meter: Meter,
        hit: Mapping[Flow, Overload],
        carried: Mapping[Flow, LongLoad],
        sentinels: Collection[Flow],
        routes: Mapping[Flow, Route],
    ) -> None:
        self._hit, self._routes = hit, routes
        common_s = min(each.span_s for each in hit.values())
        self.got_bps = {
            flow: _last_bps(carried[flow].delivery, common_s) or hit[flow].rate_bps for flow in hit
        }
        self._order = sorted(hit, key=lambda flow: -self.got_bps[flow])
        self._packet_s = 8 * routes[self._order[-1]].mtu_bytes / self.got_bps[self._order[-1]]
        self._phase_s = min(max(_PHASE_S, _PHASE_PACKETS * self._packet_s), _LONGEST_PHASE_S)
        self._rates_bps = {
            flow: min(_overloading_bps(got_bps, carried[flow].offered_bps), meter.budget.rate_bps)
            for flow, got_bps in self.got_bps.items()
        }
        self._first = 1 if sentinels else 0  # the sentinels have a phase of their own, since they take tokens
        self.offsets_s = self._schedule(sentinels, 1.5 * meter.overhead_s + _PHASE_S)

    def _schedule(self, sentinels: Collection[Flow], idle_s: float) -> dict[Flow, Floats]:
        """When each flow's packets leave, given that the buckets have been refilling for `idle_s`."""
        phase_s, offsets_s = self._phase_s, {}
        draining_s = (
            min(8 * self._hit[flow].bucket_bytes, idle_s * got_bps)
            / max(self._rates_bps[flow] - got_bps, 1.0)
            for flow, got_bps in self.got_bps.items()
        )
        start_s = min(max(draining_s), _LONGEST_DRAIN_S) + phase_s / 4
        for place, flow in enumerate(self._order):
            gap_s = 8 * self._routes[flow].mtu_bytes / self._rates_bps[flow]
            count = math.ceil((start_s + (self._first + place + 1) * phase_s) / gap_s)
            offsets_s[flow] = _scatter(np.full(count, gap_s), place) - start_s
        for place, flow in enumerate(sentinels):
            offsets_s[flow] = _scatter(np.full(_SENTINEL_PACKETS, 0.9 * phase_s / _SENTINEL_PACKETS), place)
        return offsets_s

    def policers(self, results: Mapping[Flow, Arrivals]) -> list[Policer]:
        policers = []
        for flows in self._groups(results):
            known = _together([self._hit[flow] for flow in flows], sum(self.got_bps[flow] for flow in flows))
            again_bps = sum(self._passed_bps(results, flow, 0) for flow in flows)
            if known.sure:
                policers.append(Policer(flows, known))
            # If it let far more through this time, the losses had some other cause.
            elif 2 * again_bps <= known.rate_bps + sum(self._rates_bps[flow] for flow in flows):
                policers.append(Policer(flows, _reread(known, again_bps, self._phase_s, self._packet_s)))
        return policers

    def _groups(self, results: Mapping[Flow, Arrivals]) -> list[frozenset[Flow]]:
        """Each flow joins the group of any whose stopping let it gain."""
        groups = {flow: {flow} for flow in self._order}
        for phase, stopped in enumerate(self._order[:-1], 1):
            for flow in self._order[phase:]:
                before_bps = self._passed_bps(results, flow, phase - 1)
                losses_halved_bps = max((before_bps + self._rates_bps[flow]) / 2, _LEAST_GAIN * before_bps)
                if self._passed_bps(results, flow, phase) > min(_GAIN * before_bps, losses_halved_bps):
                    groups.update(dict.fromkeys(joined := groups[flow] | groups[stopped], joined))
        return list(dict.fromkeys(map(frozenset, groups.values())))

    def _passed_bps(self, results: Mapping[Flow, Arrivals], flow: Flow, phase: int) -> float:
        during = np.floor(self.offsets_s[flow] / self._phase_s) == self._first + phase
        arrived = during & ~np.isnan(results[flow].arrived_s)
        return 8 * self._routes[flow].mtu_bytes * int(arrived.sum()) / self._phase_s


def _overloading_bps(got_bps: float, offered_bps: float) -> float:
    """A body that met the policer is known to fit the rest of its path, where a queue would blur the phases."""
    return min(_OVERLOAD * got_bps, offered_bps if offered_bps > _GAIN * got_bps else math.inf)


async def tell_policers_apart(
    meter: Meter, carried: Mapping[Flow, LongLoad], sentinels: Collection[Flow], routes: Mapping[Flow, Route]
) -> list[Policer]:
    """Which of the flows that met a policer met the same one, and which `sentinels` are behind it too.

    One more round, straight after the load, while the buckets are still low. It empties them again, lets the
    sentinels try to get through, and then stops the flows one by one to see who gains.
    """
    hit = {flow: each.overload for flow, each in carried.items() if each.overload and each.overload.policed}
    if not hit or (len(hit) == 1 and not sentinels and all(each.sure for each in hit.values())):
        return [Policer(frozenset([flow]), each) for flow, each in hit.items()]
    test = _SharingTest(meter, hit, carried, sentinels, routes)
    trains = _trains(test.offsets_s, routes)
    if not meter.fits(trains) or sum(map(len, trains)) > MAX_ROUND_PACKETS:
        return _guess(hit, test.got_bps)
    results = dict(zip(test.offsets_s, await meter.probe(trains), strict=True))
    policers = test.policers(results)
    if len(policers) == 1:
        behind = [flow for flow in sentinels if _share_lost(results[flow]) > _SENTINEL_LOSS]
        return [replace(policers[0], flows=policers[0].flows.union(behind))]
    return policers


def _share_lost(arrivals: Arrivals) -> float:
    return 0.0 if arrivals.host_drops else float(np.isnan(arrivals.arrived_s).mean())


def _last_bps(delivery: Delivery, span_s: float) -> float:
    """The rate at which a train arrived in the last `span_s` of its time."""
    first = int(np.searchsorted(delivery.arrived_s, delivery.arrived_s[-1] - span_s))
    took_s = float(delivery.arrived_s[-1] - delivery.arrived_s[first])
    return 8 * float(delivery.size_bytes[first + 1 :].sum()) / took_s if took_s else 0.0


def _together(overloads: Sequence[Overload], rate_bps: float) -> Overload:
    if len(overloads) == 1:
        return overloads[0]
    return replace(
        min(overloads, key=lambda each: each.span_s),
        rate_bps=rate_bps,
        margin_bps=rate_bps * max(each.margin_bps / each.rate_bps for each in overloads),
        bucket_bytes=sum(each.bucket_bytes for each in overloads),
    )


def _reread(known: Overload, again_bps: float, phase_s: float, packet_s: float) -> Overload:
    """Both readings, each by its length."""
    span_s = known.span_s + phase_s
    rate_bps = (known.rate_bps * known.span_s + again_bps * phase_s) / span_s
    margin_bps = max(known.margin_bps * known.span_s, 2 * packet_s * rate_bps) / span_s
    return replace(known, rate_bps=rate_bps, margin_bps=margin_bps + abs(again_bps - rate_bps), span_s=span_s)


def _guess(hit: Mapping[Flow, Overload], got_bps: Mapping[Flow, float]) -> list[Policer]:
    """With no budget for a test: flows that began to lose at the same moment probably met the same bucket."""
    groups: list[list[Flow]] = []
    for flow in sorted(hit, key=lambda flow: hit[flow].span_s):
        if groups and hit[flow].span_s - hit[groups[-1][0]].span_s < _PHASE_S / 4:
            groups[-1].append(flow)
        else:
            groups.append([flow])
    return [
        Policer(
            frozenset(flows),
            _together([hit[flow] for flow in flows], sum(got_bps[flow] for flow in flows)),
            sure=len(flows) == 1,
        )
        for flows in groups
    ]

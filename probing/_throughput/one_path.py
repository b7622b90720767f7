"""Throughput, loss and policing for `measure_path`, mostly from the rounds that it has sent anyway.

The estimator of available bandwidth runs behind a `_Recorder`, which keeps its trains and holds back some of the
budget once the path looks long or lossy. What is left pays for a trickle, and for long loads if a policer may be
there. All of it stays within the caller's one budget.
"""

import contextlib
import dataclasses
import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace

import numpy as np
import trio

from _tightlink.text import format_rate
from probing._budget import Budget, BudgetError, Meter
from probing._delivery import Delivery, UnusableRound, read_delivery
from probing._estimate import PathEstimate
from probing._network import MIN_PACKET_BYTES, Arrivals, Bools, Network, Route, Train
from probing._records import Flow, Path, usable_bps
from probing._throughput.competing import LEAST_WATCH_S, FullLink
from probing._throughput.long_load import LoadPlan, send_long_loads
from probing._throughput.loss import LossCount, count_loss, unqueued
from probing._throughput.policer import (
    SMALL_PACKET_BYTES,
    Overload,
    find_overload,
    with_policer,
    with_short_queue,
)
from probing._throughput.trickle import packets_wanted, send_trickles, with_full_link, with_loss, with_route

#: Over a round trip this long, TCP is held back by a loss too rare for the method's own packets to show.
_LONG_RTT_S = 0.01
#: There, or once a packet has been lost, a trickle gets this part of the bytes and this time beside its round trips.
_KEPT_BYTES, _KEPT_S, _MOST_KEPT_TIME = 0.05, 0.3, 0.25
#: Losses that look like a policer's keep back this much more of the bytes, and half as much of the time.
_KEPT_FOR_POLICER = 0.5
#: A train is choked when less than this part of its end arrives.
_CHOKED = 0.25
#: A load of under 20 full packets loses too few to read, and one of over a second hurts the path's other users.
_LEAST_LOAD_BYTES, _LONGEST_LOAD_S = 30_000, 1.0
#: A shorter trickle is not worth its round trip. The longest is well past `LEAST_WATCH_S`, so it can show a climb.
_SHORTEST_TRICKLE_S, _LONGEST_TRICKLE_S = 0.1, 0.8
#: These are 384 kB, in which a loss of 0.1% shows six times.
_MOST_TRICKLE_PACKETS = 6000
#: A policer's rate is read at this multiple of it, for this long.
_OVERLOAD, _READING_S = 2.0, 0.15
#: Where next to nothing of a burst arrived, the search starts at this rate and goes up or down by this factor.
_FIRST_BPS, _STEP, _TRIES = 20e6, 5.0, 3
#: A round that loses more than this, beyond the random loss, met some limit.
_HEAVY_LOSS = 0.25
SHARED_FIELDS = {field.name for field in dataclasses.fields(Path)} & {
    field.name for field in dataclasses.fields(PathEstimate)
}

Method = Callable[[Network, str, str, Meter], Awaitable[PathEstimate]]


class _Recorder:
    """The method's `Network`. It keeps each train's fate, and holds back some of the budget for what follows."""

    def __init__(self, whole: Meter, route: Route) -> None:
        self._whole = whole
        self.meter = Meter(self, replace(whole.budget, time_s=max(whole.left_s, 1e-9)))
        self.known_route = route
        self.arrivals: list[Arrivals] = []
        self.deliveries: list[Delivery] = []
        self.lossy = False
        self.tried_bytes = 0
        #: The rate that got through, if a paced train ended with nearly all its packets lost.
        self.choked_bps: float | None = None
        if route.rtt_s > _LONG_RTT_S:
            self._keep_back()

    def now(self) -> float:
        return self._whole.now()

    async def sleep(self, duration_s: float) -> None:
        await self._whole.sleep(duration_s)

    async def route(self, source: str, target: str) -> Route:
        return await self._whole.route(source, target)

    async def probe(self, trains: Sequence[Train]) -> list[Arrivals]:
        began_s = self.now()
        results = await self._whole.probe(trains)
        for arrivals in results:
            self.arrivals.append(arrivals)
            self.tried_bytes = max(self.tried_bytes, arrivals.train.total_bytes)
            with contextlib.suppress(UnusableRound):
                self.deliveries.append(read_delivery(arrivals, self.now() - began_s))
            if np.isnan(arrivals.arrived_s).sum() > arrivals.host_drops:
                self.lossy = True
                latest = self.deliveries and find_overload(self.deliveries[-1], 0.0)
                self._keep_back(_KEPT_FOR_POLICER if latest and latest.policed else 0.0)
                self._check_choked(arrivals)
        return results

    def _keep_back(self, part: float = 0.0) -> None:
        whole, own = self._whole.budget, self.meter.budget
        kept_s = (
            min(_KEPT_S + 2.5 * self.known_route.rtt_s, _MOST_KEPT_TIME * whole.time_s)
            + part * whole.time_s / 2
        )
        size_bytes = math.ceil((1 - _KEPT_BYTES - part) * whole.size_bytes)
        self.meter.budget = Budget(
            min(own.time_s, whole.time_s - kept_s), min(own.size_bytes, size_bytes), own.rate_bps
        )

    def _check_choked(self, arrivals: Arrivals) -> None:
        """No queue does that to a train at about the path's rate. More such trains would only waste the budget."""
        large = np.flatnonzero(arrivals.train.size_bytes > SMALL_PACKET_BYTES)
        last = large[3 * len(large) // 4 :]
        span_s = float(np.ptp(arrivals.train.offset_s[last])) if len(last) >= 10 else 0.0
        arrived = last[~np.isnan(arrivals.arrived_s[last])]
        if span_s and len(arrived) < _CHOKED * len(last) and not arrivals.host_drops:
            self.choked_bps = 8 * float(arrivals.train.size_bytes[arrived].sum()) / span_s
            self.meter.budget = replace(self.meter.budget, size_bytes=self.meter.spent_bytes)


async def with_tcp(method: Method, network: Network, source: str, target: str, meter: Meter) -> PathEstimate:
    """Run a method that finds the available bandwidth, and add what TCP will make of it."""
    route = await meter.route(source, target)
    recorder = _Recorder(meter, route)
    estimate = await method(recorder.meter, source, target, recorder.meter)
    await trio.lowlevel.checkpoint()
    fields = {name: getattr(estimate, name) for name in SHARED_FIELDS}
    path = with_route(Path(source, target, **fields), route)
    loss, full = await _loss_and_full_link(meter, path, recorder)
    warnings = estimate.warnings
    tight_bps = estimate.tight_capacity_bps
    if full and (capacity_bps := full.capacity_bps or tight_bps or path.capacity_bps):
        path, tight_bps = with_full_link(path, capacity_bps, full.growth), capacity_bps
        warnings = (
            f"the link is kept full by other TCP flows; a new one would get about {format_rate(path.share_bps)}",
        )
    elif (overload := await _find_overload(meter, path, recorder, loss)) and overload.policed:
        path, tight_bps = with_policer(path, overload), overload.rate_bps
        warnings = (
            f"the path is policed to {format_rate(tight_bps)}, after a burst of {_size(overload.bucket_bytes)}",
        )
    elif path.available_bps:
        path = replace(path, policed=False)
        if overload or any(each.path_loss > _HEAVY_LOSS + loss.high for each in recorder.deliveries):
            path = with_short_queue(path, recorder.deliveries)
    if loss.packets:
        path = with_loss(path, loss)
    path = replace(path, tried_bytes=recorder.tried_bytes)
    fields = {name: getattr(path, name) for name in SHARED_FIELDS}
    return replace(estimate, **fields, tight_capacity_bps=tight_bps, warnings=warnings)


def _size(size_bytes: float) -> str:
    return f"about {float(f'{size_bytes / 1e3:.2g}'):,.0f} KB"


async def _loss_and_full_link(
    meter: Meter, path: Path, recorder: _Recorder
) -> tuple[LossCount, FullLink | None]:
    seen = [each for each in recorder.deliveries if not each.arrivals.host_drops]
    clean = sum((count_loss(np.isnan(each.arrivals.arrived_s)) for each in seen), LossCount())
    room_bps = usable_bps(path) or _FIRST_BPS
    # Its timestamps take a round trip or two more to come back than a short train's.
    spare_s = 0.9 * meter.left_s - meter.overhead_s - (path.rtt_s or 0.0)
    duration_s = min(
        spare_s if path.share_bps is not None else max(spare_s / 3, min(spare_s, _KEPT_S)), _LONGEST_TRICKLE_S
    )
    most = min(_MOST_TRICKLE_PACKETS, meter.left_bytes // MIN_PACKET_BYTES)
    count = packets_wanted(path, min(room_bps, meter.budget.rate_bps), duration_s, most)
    # With no loss so far, a trickle is for ruling out one that is rarer, or for counting the flows on a full link.
    wanted = recorder.lossy or path.share_bps is not None or (path.rtt_s or 0.0) > _LONG_RTT_S
    if wanted and seen and duration_s > _SHORTEST_TRICKLE_S and count >= 30:
        with contextlib.suppress(BudgetError):
            for trickle in (await send_trickles(meter, [path], {path.flow: count}, duration_s)).values():
                # A short one cannot tell a flat queue from one that climbs.
                full = (
                    trickle.full
                    if duration_s > LEAST_WATCH_S or (trickle.full and trickle.full.growth)
                    else None
                )
                return trickle.loss + (LossCount() if recorder.lossy else clean), full
    if not recorder.lossy:
        return clean, None
    # Markers pass a policer, and what met no queue was not dropped by one.
    counts = (
        count_loss(np.isnan(each.arrivals.arrived_s), unqueued(each) & _passes_a_policer(each))
        for each in seen
    )
    return sum(counts, LossCount()), None


def _passes_a_policer(delivery: Delivery) -> Bools:
    small = delivery.arrivals.train.size_bytes <= SMALL_PACKET_BYTES
    return small | (find_overload(delivery, 0.0) is None and delivery.path_loss < _HEAVY_LOSS)


async def _find_overload(meter: Meter, path: Path, recorder: _Recorder, loss: LossCount) -> Overload | None:
    """The best evidence in the rounds so far, and where the budget allows, an even load to make sure."""
    overloads = [each for delivery in recorder.deliveries if (each := find_overload(delivery, loss.high))]
    best = _likeliest_policer(overloads)
    first = (
        (_OVERLOAD * best.rate_bps, best.bucket_bytes) if best else _blind_load(meter, path, recorder, loss)
    )
    if first is None:
        return next(reversed(overloads), None)
    return await _load_until_sure(meter, path.flow, recorder, loss, best, *first)


def _likeliest_policer(overloads: Sequence[Overload]) -> Overload | None:
    """The most exact reading of a policer, with the deepest bucket that any showed."""
    found = [each for each in overloads if each.policed]
    if not found:
        return None
    best = min(found, key=lambda each: each.margin_bps / each.rate_bps)
    # The method's trains pause and change their pace, which blurs a rate.
    return replace(
        best, bucket_bytes=max(each.bucket_bytes for each in found), margin_bps=2 * best.margin_bps
    )


def _blind_load(meter: Meter, path: Path, recorder: _Recorder, loss: LossCount) -> tuple[float, float] | None:
    """With no policer seen yet, the rate of a load and the bucket that it should empty. None if it is not worth one."""
    shares = [float(np.isnan(each.arrived_s).mean()) for each in recorder.arrivals]
    lost = max((share for share in shares if share < 1), default=0.0)  # a policer lets something through
    # The method has no interval to give, or one from 0, for a path that dropped its probes unqueued.
    baffled = not path.available_low_bps and path.share_bps is None and lost > _HEAVY_LOSS + loss.share
    if baffled or recorder.choked_bps is not None:
        bucket_bytes = max((float(each.size_bytes.sum()) for each in recorder.deliveries), default=0.0)
        return max(_STEP * (recorder.choked_bps or 0.0), _FIRST_BPS), bucket_bytes
    rate_bps = path.available_bps
    if rate_bps and lost < _HEAVY_LOSS and _most_bytes(meter, rate_bps) > 2 * recorder.tried_bytes:
        return rate_bps, math.inf  # the method left enough for a longer load
    return None


async def _load_until_sure(
    meter: Meter,
    flow: Flow,
    recorder: _Recorder,
    loss: LossCount,
    best: Overload | None,
    rate_bps: float,
    bucket_bytes: float,
) -> Overload | None:
    """Send long loads, each at a rate and of a size that the last one suggests, to improve on `best`."""
    for _ in range(_TRIES):
        reading_bytes = max(rate_bps * _READING_S / 8, 2 * _LEAST_LOAD_BYTES)
        size_bytes = min(_OVERLOAD * bucket_bytes + reading_bytes, _most_bytes(meter, rate_bps))
        if size_bytes < _LEAST_LOAD_BYTES + (_OVERLOAD * bucket_bytes if best else 0.0):
            break
        plans, routes = (
            {flow: LoadPlan(rate_bps, rate_bps, size_bytes, loss.high)},
            {flow: recorder.known_route},
        )
        try:
            carried = (await send_long_loads(meter, plans, routes, _most_s(meter))).get(flow)
        except BudgetError:
            break
        recorder.tried_bytes = max(recorder.tried_bytes, carried.sent_bytes if carried else 0)
        overload = carried.overload if carried else None
        if overload and overload.sure:
            deepest_bytes = max(overload.bucket_bytes, best.bucket_bytes if best else 0.0)
            return replace(overload, bucket_bytes=deepest_bytes) if overload.policed else overload
        if overload and overload.policed:
            best, rate_bps, bucket_bytes = overload, _OVERLOAD * overload.rate_bps, overload.bucket_bytes
        elif best and (best.sure or recorder.choked_bps is not None):
            bucket_bytes *= 2  # the earlier rounds found the bucket part empty
        elif best or bucket_bytes == math.inf:
            return overload  # a queue, or losses that did not come again
        else:
            rate_bps *= _STEP if carried and carried.delivery.path_loss < 0.5 else 1 / _STEP
    return best


def _most_s(meter: Meter) -> float:
    """For the body of a load. Its tail, and a queue that it builds, take time too."""
    return min(0.6 * (meter.left_s - 1.25 * meter.overhead_s), _LONGEST_LOAD_S)


def _most_bytes(meter: Meter, rate_bps: float) -> float:
    return min(meter.left_bytes, rate_bps * _most_s(meter) / 8)

"""What TCP gets from a set of flows, once probes have found the room that they have.

Between two peers that can run TCP loads, TCP itself is asked. A short transfer hides what random loss will do, so a
trickle counts it: first on long paths, and afterwards where the transfer lost packets with no queue. With an older
peer a trickle and a long UDP load find the loss and the policers, and a model of TCP gives the rate.

Invariant: an inquiry asks for each probe once, so calling `confirming` until it gives no plans comes to an end.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from probing._internal import NEAR, Flow, Path, with_throughput
from probing._internal.core import burst_bps, load_bps
from probing._internal.driver import BESIDE_COMPETING_TCP, LongLoad, Plan, Transfer, Trickle
from selection._inquiry.loop import Inquiry
from selection._inquiry.paths import BOUNDLESS_BPS, FASTEST_UDP_BPS, solo_samples, takes_udp

#: Paths in one trickle. A receiver reads some 80,000 packets a second from that many.
MOST_FLOWS = 12
#: Long enough to see a queue climb, and then long enough to count a loss to about 20%.
_TRICKLE_S, _SECOND_TRICKLE_S = 0.6, 1.0
#: Empties a bucket of 2 MB, on a line four times as fast as the policer, and leaves 200 KB to read its rate.
LONG_LOAD_BYTES = 3_000_000
#: With a shorter round trip, a transfer of a third of a second feels the loss itself.
_LONG_PATH_S = 0.015
#: Open-loop traffic seldom leaves a link less than this part of its capacity.
_BUSY = 0.5


def confirming(inquiry: Inquiry, rates_bps: Mapping[Flow, float], others: Sequence[Flow] = ()) -> list[Plan]:
    """The next step towards what TCP gets from flows that are expected to get these rates together.

    The `others` may be chosen instead, and are probed too where that takes no more time.
    """
    paths = [inquiry.model.paths[flow] for flow in rates_bps]
    if any(_wants_trickle(inquiry, path) for path in paths):
        rest = (inquiry.model.paths[flow] for flow in inquiry.alive(others) if flow not in rates_bps)
        unseen = [p for p in (*paths, *rest) if p.loss is None or p.flow in rates_bps]
        return _trickle(inquiry, [p for p in unseen if _takes_trickle(inquiry, p, 1)], _TRICKLE_S, 1)
    able = {flow: rate_bps for flow, rate_bps in rates_bps.items() if inquiry.routes[flow].tcp_loads}
    if able and inquiry.first_time("transfer", frozenset(able)):
        aims_bps = {flow: rate if rate < math.inf else Transfer.DEFAULT_BPS for flow, rate in able.items()}
        competing = any(path.available_bps == 0 for path in paths)
        return [Transfer(aims_bps, BESIDE_COMPETING_TCP if competing else 1.0)]
    if untried := [path for path in paths if _wants_long_load(inquiry, path)]:
        return [_long_load(inquiry, untried, others)]
    vague = [
        p for p in paths if p.loss and (p.throughput_low_bps or 0.0) < (p.throughput_high_bps or math.inf) / 2
    ]
    return _trickle(
        inquiry, [path for path in vague if _takes_trickle(inquiry, path, 2)], _SECOND_TRICKLE_S, 2
    )


def _long_load(inquiry: Inquiry, paths: list[Path], others: Sequence[Flow]) -> LongLoad:
    """A search for policers on these paths, with some of the `others` as sentinels."""
    inquiry.asked.update(("long load", path.flow) for path in paths)
    loads_bps = inquiry.predict([path.flow for path in paths], "available")
    loads_bps |= {p.flow: inquiry.bound_bps(p.flow) for p in paths if _dropped_unqueued(inquiry, p.flow)}
    rest = (inquiry.model.paths[flow] for flow in inquiry.alive(others) if flow not in loads_bps)
    sentinels = [path for path in rest if path.rate_bps() and not path.policed and path.available_bps][:8]
    rates_bps = {flow: min(rate_bps, FASTEST_UDP_BPS) for flow, rate_bps in loads_bps.items()}
    return LongLoad(paths, rates_bps, LONG_LOAD_BYTES, sentinels)


def first_trickle(inquiry: Inquiry, flows: Sequence[Flow]) -> list[Plan]:
    """Count the loss on the paths with the best bursts, before any is loaded.

    On a long path a short transfer ends before random loss has worn it down, so TCP cannot be left to find that.
    """
    paths, routes = inquiry.model.paths, inquiry.routes
    bounds_bps = {
        flow: bound_bps
        for flow in flows
        if paths[flow].loss is None
        and takes_udp(inquiry, flow)
        and (bound_bps := inquiry.bound_bps(flow)) < math.inf
    }
    best = sorted(bounds_bps, key=lambda flow: -bounds_bps[flow])[:MOST_FLOWS]
    if not any(routes[flow].tcp_loads and routes[flow].rtt_s > _LONG_PATH_S for flow in best):
        return []
    inquiry.asked.update(("trickle", flow, 1) for flow in best)
    bounded = [_with_room(paths[flow], bounds_bps[flow]) for flow in best]
    return [Trickle(bounded, {flow: _BUSY * bounds_bps[flow] for flow in best}, _TRICKLE_S)]


def lossy_bps(path: Path, room_bps: float) -> float:
    """The most that TCP is likely to make of this much room, at the loss that the path has shown."""
    if not path.loss:
        return room_bps
    modelled = with_throughput(_with_room(path, room_bps))
    return math.sqrt((modelled.throughput_bps or room_bps) * (modelled.throughput_high_bps or room_bps))


def _with_room(path: Path, room_bps: float) -> Path:
    return replace(path, capacity_bps=room_bps, available_bps=room_bps, available_high_bps=room_bps)


def hope_bps(inquiry: Inquiry, flow: Flow) -> float:
    """The most that TCP could get on a path that UDP has measured and TCP has not."""
    path, route = inquiry.model.paths[flow], inquiry.routes[flow]
    rate_bps = path.rate_bps("throughput") or 0.0
    if route.tcp_loads and (path.lower_bound or _dropped_unqueued(inquiry, flow)):
        return max(lossy_bps(path, min(burst_bps(inquiry.fit, flow), BOUNDLESS_BPS)), rate_bps)
    if path.loss is None and (_is_busy(path) or _dropped_unqueued(inquiry, flow)):
        return max([rate_bps, *(each.delivered_bps for each in solo_samples(inquiry, flow))])
    return rate_bps


def _is_busy(path: Path) -> bool:
    return load_bps(path) < _BUSY * (path.capacity_bps or 0.0)


def _dropped_unqueued(inquiry: Inquiry, flow: Flow) -> bool:
    """Whether a load lost much with no queue to show for it. A policer does that, and many police UDP alone."""
    seen = ((each.samples[flow], each.duration_s) for each in inquiry.fit.log.samples(flow, "udp"))
    # A queue that held what is missing would have risen by the shortfall's part of the load's length.
    return any(x.shortfall > 3 * NEAR and (x.rise_s or 0.0) < x.shortfall * load_s / 3 for x, load_s in seen)


def _takes_trickle(inquiry: Inquiry, path: Path, number: int) -> bool:
    probed = path.capacity_bps is not None and inquiry.routes[path.flow].udp
    return probed and ("trickle", path.flow, number) not in inquiry.asked


def _wants_trickle(inquiry: Inquiry, path: Path) -> bool:
    if (path.loss is not None and path.flow not in inquiry.doubted) or not _takes_trickle(inquiry, path, 1):
        return False
    if not inquiry.routes[path.flow].tcp_loads:
        return True
    if (losses := inquiry.driver.tcp_losses.get(path.flow)) is None:
        return _is_busy(path) and not _dropped_unqueued(inquiry, path.flow)
    return losses.random.lost > 0 and not losses.heavy and takes_udp(inquiry, path.flow)


def _wants_long_load(inquiry: Inquiry, path: Path) -> bool:
    """A policer is seldom below a seventh of its line's rate, so it cannot matter to a connection that gets less."""
    known = path.policed is not None and path.flow not in inquiry.doubted
    if known or ("long load", path.flow) in inquiry.asked or not path.available_bps:
        return False
    if inquiry.routes[path.flow].tcp_loads:
        return False
    return (path.rate_bps("throughput") or 0.0) > load_bps(path) / 7


def _trickle(inquiry: Inquiry, paths: list[Path], duration_s: float, number: int) -> list[Plan]:
    paths = paths[:MOST_FLOWS]
    inquiry.asked.update(("trickle", path.flow, number) for path in paths)
    return [Trickle(paths, inquiry.predict([path.flow for path in paths]), duration_s)] if paths else []

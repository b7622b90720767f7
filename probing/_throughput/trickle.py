"""A trickle: thousands of the smallest packets, too slow to load anything.

Loss of 0.1% shows once in 1.5 MB of full packets, and once in 64 KB of these.

A trickle is therefore the cheap way to count random loss. Its timing also shows competing TCP (`competing`).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import trio

from probing._budget import Meter
from probing._delivery import Delivery, UnusableRound, read_delivery
from probing._network import MAX_ROUND_PACKETS, MIN_PACKET_BYTES, Arrivals, Bools, Route, Train
from probing._records import Flow, Path, usable_bps
from probing._throughput.competing import FullLink, find_full_link, won_share_bps
from probing._throughput.loss import LossCount, count_loss
from probing._throughput.tcp import harmless_loss, with_throughput

#: A trickle takes this part of the room on a path. Framing makes small packets cost half as much again, and the room
#: is only an estimate.
_LOAD = 0.12
#: This many packets a second are enough to follow a queue, however few the count of loss needs.
_LEAST_PER_S = 400
#: Loss that matters should cost about this many packets.
_TELLING_LOSSES = 5
#: Gaps are random, so that no link's packet time fits them by chance, and at least this part of their mean.
_LEAST_GAP = 0.3
#: A loss behind a queue of this length, and near its longest, is that queue overflowing.
_QUEUE_S, _NEAR_FULL_S = 0.003, 0.002
#: Idle time that a link could have and still look full.
_MISSED_IDLE = 0.1
#: A path with less than this part of the capacity of a full link has a narrower one of its own as well.
_OWN_LINK = 0.8


@dataclass(frozen=True)
class Trickle:
    loss: LossCount
    full: FullLink | None


def packets_wanted(path: Path, room_bps: float, duration_s: float, most: int) -> int:
    """Enough to show a loss that would hold TCP below the room, if a trickle of this length can have them."""
    needed = _TELLING_LOSSES / harmless_loss(
        usable_bps(path) or 0.0, path.rtt_s or 0.0, path.congestion_control
    )
    allowed = _LOAD * room_bps * duration_s / 8 / MIN_PACKET_BYTES
    return int(min(max(needed, _LEAST_PER_S * duration_s), max(allowed, 30), most))


async def send_trickles(
    meter: Meter, paths: Sequence[Path], counts: Mapping[Flow, int], duration_s: float
) -> dict[Flow, Trickle]:
    """One round, on all the paths at once. A path on which nothing usable arrived is left out."""
    rng = np.random.default_rng(meter.rounds)
    trains = []
    for path in paths:
        count = min(counts[path.flow], MAX_ROUND_PACKETS // sum(p.source == path.source for p in paths))
        offset_s = np.cumsum(_LEAST_GAP + rng.exponential(1 - _LEAST_GAP, count))
        offset_s *= duration_s / offset_s[-1]
        trains.append(Train(*path.flow, offset_s, np.full(count, MIN_PACKET_BYTES), catch_up=True))
    began_s = meter.now()
    results = await meter.probe(trains)
    round_s = meter.now() - began_s
    # Tens of milliseconds a path, which is too long to hold the caller's event loop.
    return await trio.to_thread.run_sync(_read_trickles, paths, results, round_s)


def _read_trickles(paths: Sequence[Path], results: Sequence[Arrivals], round_s: float) -> dict[Flow, Trickle]:
    found = {}
    for path, arrivals in zip(paths, results, strict=True):
        try:
            delivery = read_delivery(arrivals, round_s)
        except UnusableRound:
            continue
        full = find_full_link(delivery, 0.9 * (path.available_bps or 0.0), path.capacity_bps or 0.0)
        lost = np.isnan(arrivals.arrived_s)
        counted = ~_behind_full_queue(delivery) if full and full.growth else np.ones(len(lost), dtype=bool)
        found[path.flow] = Trickle(_less_host_drops(lost, counted, arrivals, results), full)
    return found


def _behind_full_queue(delivery: Delivery) -> Bools:
    """Loss there tells the other flows to slow down, and the share won from them allows for it. BBR takes no notice."""
    queued_s = np.interp(np.arange(len(delivery.arrivals.train)), delivery.index, delivery.queued_s)
    longest_s = float(np.quantile(queued_s, 0.98))
    return np.asarray(queued_s > (longest_s - _NEAR_FULL_S if longest_s > _QUEUE_S else math.inf))


def _less_host_drops(lost: Bools, counted: Bools, own: Arrivals, results: Sequence[Arrivals]) -> LossCount:
    """A host that is held up drops packets in runs, of all its flows alike, and knows only how many."""
    if not own.host_drops:
        return count_loss(lost, counted)
    neighbours = [each for each in results if each.train.target == own.train.target]
    in_runs = sum(int(_in_runs(np.isnan(each.arrived_s)).sum()) for each in neighbours)
    count = count_loss(lost, counted & ~_in_runs(lost))
    return replace(count, lost=max(0, count.lost - max(0, own.host_drops - in_runs)))


def _in_runs(lost: Bools) -> Bools:
    return np.asarray(lost & (np.append(False, lost[:-1]) | np.append(lost[1:], False)))


def with_route(path: Path, route: Route) -> Path:
    """The path with what its hosts say of their TCP."""
    window_bytes = min(route.window_bytes or math.inf, path.window_bytes or math.inf)
    return replace(
        path,
        rtt_s=route.rtt_s,
        congestion_control=route.congestion_control,
        window_bytes=window_bytes if window_bytes < math.inf else None,
    )


def with_loss(path: Path, loss: LossCount) -> Path:
    return with_throughput(replace(path, loss=loss.share, loss_low=loss.low, loss_high=loss.high))


def with_full_link(path: Path, capacity_bps: float, growth: float | None) -> Path:
    """Probes find room on such a link only because the other flows give way to them."""
    won_bps = won_share_bps(capacity_bps, growth, path.rtt_s or 0.0, path.congestion_control)
    if path.capacity_bps and path.capacity_bps < _OWN_LINK * capacity_bps and not path.lower_bound:
        capacity_bps = path.capacity_bps
    return with_throughput(
        replace(
            path,
            capacity_bps=capacity_bps,
            available_bps=0.0,
            available_low_bps=0.0,
            available_high_bps=_MISSED_IDLE * capacity_bps,
            share_bps=min(won_bps, capacity_bps),
            lower_bound=False,
        )
    )

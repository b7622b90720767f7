"""Upper bounds on many paths, from one short burst on each.

A burst arrives at a rate between the available bandwidth and the capacity (Dovrolis et al.'s asymptotic dispersion
rate). So it gives an upper bound, at a tenth of the cost of a proper estimate. A shaper's token bucket lets a short
burst through at wire speed, so a burst that looks too fast is sent again, longer than any usual bucket.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import trio

from probing._capacity import LARGEST_BUCKET_BYTES, read_burst
from probing._delivery import UnusableRound, read_delivery
from probing._driver.prober import SMALL_BUCKET_BYTES, Prober
from probing._driver.slots import SUSPECT_BPS
from probing._errors import HostError
from probing._network import Arrivals, Train
from probing._records import Flow

#: Among more flows than this the first bursts overlap, and the most promising this many then get one to themselves.
#: Bursts that take turns are more exact, but their time grows with the number of flows.
_ALONE = 32
#: Enough to empty a bucket of a few packets and leave 20 gaps, and few enough for most queues.
_BURST_BYTES = 39_000
#: A long burst is twice the largest bucket, since a bucket refills while a slower link before it feeds it the burst.
_DEEP_BYTES = 2 * LARGEST_BUCKET_BYTES
#: Bursts that overlap are only a dozen packets, and add up to this part of the rate that the faster of them reach. A
#: higher part would save time, but they would queue behind each other and read low.
_SHORT_BYTES, _OVERLAP_LOAD = 18_000, 0.6
#: Until some have shown their rates, only this many are risked, at this modest rate. Later rounds of them last about
#: this long, so that a caller can stop in time.
_FIRST_BPS, _FIRST_FLOWS, _ROUND_S = 20e6, 16, 1.0
#: Gaps shorter than this may be a clump from one interrupt, or a shaper's tokens at wire speed.
_CLUMP_S = 40e-6
#: Of the last gaps, at most and at least these many, half must lie this near their median to show a rate. The most is
#: all the gaps of a short burst, and fewer than the least could agree by chance.
_MOST_GAPS, _FEWEST_GAPS, _REGULAR = 25, 8, 0.15
#: Regular gaps that beat the whole burst by this factor show a stall, which can pass for the end of a bucket.
_STALLED = 1.1


async def bound_paths(prober: Prober, flows: Sequence[Flow], seen: dict[Flow, float]) -> None:
    """Put a bound for each flow in `seen`. One that loses its whole burst gets none."""
    if len(flows) > _ALONE and len({end for flow in flows for end in enumerate(flow)}) == len(flows) + 1:
        await _bound_many(prober, flows, seen)
        best = sorted(seen, key=lambda flow: -seen[flow])[:_ALONE]
        flows = [flow for flow in flows if flow in prober.routes and (flow in best or flow not in seen)]
    await _bound_each(prober, flows, seen)


async def _bound_each(prober: Prober, flows: Iterable[Flow], seen: dict[Flow, float]) -> None:
    """Each burst has the network to itself."""

    async def send_burst(flow: Flow, size_bytes: int) -> None:
        for _ in range(2):
            began_s = prober.network.now()
            (arrivals,) = await prober.network.probe([_burst(prober, flow, size_bytes)])
            if found := _read(arrivals, prober.network.now() - began_s):
                seen[flow], prober.bucket_bytes[flow] = found
                return

    flows = sorted(flows, key=lambda flow: (prober.routes[flow].rtt_s, flow))
    deep: list[Flow] = []
    # Where there is one large bucket there are usually more, and then no short burst can be trusted.
    if not _shaped(prober):
        await prober.each(partial(send_burst, size_bytes=_BURST_BYTES), flows)
        deep = [
            f
            for f in flows
            if seen.get(f, 0) > SUSPECT_BPS or prober.bucket_bytes.get(f, 0) > SMALL_BUCKET_BYTES
        ]
        await prober.each(partial(send_burst, size_bytes=_DEEP_BYTES), deep)
    if _shaped(prober):
        await prober.each(
            partial(send_burst, size_bytes=_DEEP_BYTES), [flow for flow in flows if flow not in deep]
        )


async def _bound_many(prober: Prober, flows: Sequence[Flow], seen: dict[Flow, float]) -> None:
    """Rougher bounds for flows with one end in common, at a few ms each: slow bursts overlap the next ones.

    A slow burst takes little from a fast one, so the bounds of the fastest paths, which matter, suffer least.
    """
    waiting, seen_bps = list(flows), list[float]()
    converging = len({target for _, target in flows}) == 1
    while waiting := [flow for flow in waiting if flow in prober.routes]:
        pace_bps = (
            _OVERLAP_LOAD * min(float(np.quantile(seen_bps, 0.9)), SUSPECT_BPS) if seen_bps else _FIRST_BPS
        )
        step_s = 8 * _SHORT_BYTES / pace_bps
        batch = waiting[: max(_FIRST_FLOWS, int(_ROUND_S / step_s) if seen_bps else 0)]
        step_s = min(step_s, 4 * _ROUND_S / len(batch))
        farthest_s = max(prober.routes[flow].rtt_s for flow in batch)
        trains = [
            _burst(
                prober,
                flow,
                _SHORT_BYTES,
                place * step_s + converging * (farthest_s - prober.routes[flow].rtt_s) / 2,
            )
            for place, flow in enumerate(batch)
        ]
        began_s = prober.network.now()
        try:
            results = await prober.network.probe(trains)
        except HostError as error:
            prober.give_up(error)
            continue
        round_s, waiting = prober.network.now() - began_s, waiting[len(batch) :]
        for flow, arrivals in zip(batch, results, strict=True):
            await trio.lowlevel.checkpoint()
            if found := _read(arrivals, round_s):
                seen_bps.append(found[0])
                seen[flow] = found[0]


def _shaped(prober: Prober) -> bool:
    return max(prober.bucket_bytes.values(), default=0) > SMALL_BUCKET_BYTES


def _burst(prober: Prober, flow: Flow, size_bytes: int, start_s: float = 0.0) -> Train:
    mtu_bytes = prober.routes[flow].mtu_bytes
    return Train.paced(
        *flow, rate_bps=math.inf, count=size_bytes // mtu_bytes, size_bytes=mtu_bytes, start_s=start_s
    )


def _read(arrivals: Arrivals, round_s: float) -> tuple[float, int] | None:
    """The burst's rate and the bucket that it found. None if too little arrived."""
    try:
        delivery = read_delivery(arrivals, round_s)
    except UnusableRound:
        return None
    seen = read_burst(delivery).capacity
    gaps_s = np.diff(delivery.arrived_s)[-_MOST_GAPS:]
    gaps_s = gaps_s[gaps_s > _CLUMP_S]
    if len(gaps_s) >= _FEWEST_GAPS:
        regular_s = gaps_s[np.abs(gaps_s / np.median(gaps_s) - 1) < _REGULAR]
        if 2 * len(regular_s) >= len(gaps_s):
            regular_bps = 8 * float(delivery.size_bytes[-1] / regular_s.mean())
            if regular_bps > _STALLED * seen.burst_bps:
                return regular_bps, 0
    return seen.burst_bps, seen.bucket_bytes

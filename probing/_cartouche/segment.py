"""The capacity of links i to j of a path (sections 4.1 to 4.3).

The prefixes 1:j and 1:i-1 are measured first. If the longer is slower, its slowest link lies in the segment, and
that is the answer. Otherwise an earlier link hides the segment, and the cartouche has to be paced: a full packet
with a hop limit of i goes ahead, so that the cartouche closes up behind it at link i.

Lemma 3 says how large a cartouche can do that. None can if link i is over 6.6 times as fast as a link before it,
or is a shaper, which adds no store-and-forward delay. The capacity of 1:j is then returned as a lower bound.
"""

import math
from dataclasses import replace

import numpy as np

from _tightlink.errors import UsageError
from probing._budget import Budget, BudgetError, Meter
from probing._cartouche.modes import clean_mode, delays_s, skew
from probing._cartouche.prefix import Suffix, measure_prefix, measure_suffix
from probing._cartouche.result import SegmentEstimate
from probing._cartouche.shapes import Cartouche, Ends, largest_paced, markers_only, send
from probing._network import MIN_PACKET_BYTES, Network, Train

#: Enough for two prefixes and the paced cartouches on a busy path. A quiet path stops well short of it.
SEGMENT_BUDGET = Budget(time_s=20.0, size_bytes=10_000_000)
#: The largest hop limit that an IP header holds.
MAX_LINKS = 255

#: Two prefixes whose capacities are within this factor may owe them to the same link.
_DISTINCT = 0.92
#: A gap within half a mode's width of that of markers alone may be theirs.
_AT_FLOOR = 0.97
#: The packets that count the links go at 2.6 Mb/s, so a slower link queues only a few kilobytes.
_HOP_GAP_S = 200e-6
#: Each hop limit is tried this often, so that a lost packet is not taken for a longer path.
_HOP_COPIES = 4
#: How often each tailgating pair and each paced cartouche is sent. More cost time, but on a busy path only a few find
#: every queue empty.
_TAILGATERS, _PACED_PROBES = 150, 300
#: A probe's period over the time for which it keeps the slowest link busy.
_IDLE = 4
#: Room for error in the capacity of the segment's first link.
_PACING_MARGIN = 1.15
#: The first paced cartouche is sized for at least this speed-up. Lemma 3 then allows about one pacer's worth of
#: bytes, which cross traffic often misses.
_SHORT_SPEED_UP = 2.0
#: This many of the least delays must agree, or else no probe found all the queues empty.
_LEAST_DELAYS = 3


async def measure_segment(
    network: Network, source: str, target: str, first: int, last: int, *, budget: Budget = SEGMENT_BUDGET
) -> SegmentEstimate:
    """The capacity of the slowest of links `first` to `last`, counted from 1 at `source`.

    Where the paper's conditions fail, the result is a lower bound or None, and `warnings` says why.
    """
    if not 1 <= first <= last <= MAX_LINKS:
        raise UsageError(f"links {first}:{last} are not a range I:J with 1 <= I <= J <= {MAX_LINKS}")
    meter = Meter(network, budget)
    mtu_bytes = (await meter.route(source, target)).mtu_bytes
    try:
        found = await _measure(meter, Ends(source, target, last), first, mtu_bytes)
    except BudgetError as error:
        found = SegmentEstimate(warnings=(str(error),))
    warnings = tuple(meter.stalls.warnings(found.warnings))
    return replace(found, warnings=warnings, probe_bytes=meter.spent_bytes, elapsed_s=meter.elapsed_s)


async def _measure(meter: Meter, ends: Ends, first: int, mtu_bytes: int) -> SegmentEstimate:
    length = await _path_length(meter, ends)
    notes: tuple[str, ...] = ()
    if length < ends.egress:
        notes = (f"the path has only {length} link{'s' * (length > 1)}, as far as hop limits show",)
        if length < first:
            return SegmentEstimate(warnings=notes)
        ends = replace(ends, egress=int(length))
    suffix = await measure_suffix(meter, ends, mtu_bytes)
    found = await measure_prefix(meter, ends, suffix, meter.left_bytes / (2 if first == 1 else 3))
    if first > 1 and found.capacity_bps is not None:
        try:
            found = await _leave_out_head(meter, ends, first, suffix, found)
        except BudgetError as error:
            found = found.as_bound(str(error))
    return replace(found, warnings=(*notes, *found.warnings))


async def _path_length(meter: Meter, ends: Ends) -> float:
    """The number of links, or infinity if there are at least as many as we need."""
    limits = np.tile(np.arange(1, ends.egress + 1), _HOP_COPIES)
    offset_s = np.arange(len(limits), dtype=np.float64) * _HOP_GAP_S
    (result,) = await meter.probe(
        [Train(ends.source, ends.target, offset_s, np.full_like(limits, MIN_PACKET_BYTES), limits)]
    )
    arrived = limits[np.isfinite(result.arrived_s)]
    return int(arrived.min()) if len(arrived) else math.inf


async def _leave_out_head(
    meter: Meter, ends: Ends, first: int, suffix: Suffix, whole: SegmentEstimate
) -> SegmentEstimate:
    """From the capacity of links 1 to j to that of links `first` to j."""
    assert whole.capacity_bps is not None
    if whole.lower_bound:
        return whole
    head = await measure_prefix(meter, replace(ends, egress=first - 1), suffix, meter.left_bytes / 2)
    if head.capacity_bps is not None and whole.capacity_bps < _DISTINCT * head.capacity_bps:
        return whole  # the slowest link so far lies in the segment, so nothing needs pacing
    if suffix.tick_s:
        return whole.as_bound("the receiver stamps packets in batches, too coarsely for a paced cartouche")
    head_bps = whole.capacity_bps if head.lower_bound or head.capacity_bps is None else head.capacity_bps
    period_s = _IDLE * max(2 * 8 * suffix.mtu_bytes / head_bps, 2 * suffix.floor_s)
    link_bps = await _link_capacities(meter, ends, first, suffix.mtu_bytes, period_s)
    if link_bps is None:
        return whole.as_bound(
            f"cross traffic or rough timing hides the store-and-forward delay of link {first}"
        )
    found = whole.as_bound(
        f"no cartouche can queue at link {first} (Lemma 3): it is much faster than a link before it, "
        "or a shaper, which adds no store-and-forward delay"
    )
    # First a short cartouche that is sure to queue; if that fails, the largest that Lemma 3 allows.
    speed_up = link_bps[0] / head_bps
    for assumed in (max(_PACING_MARGIN * speed_up, _SHORT_SPEED_UP), speed_up):
        shape = largest_paced(suffix.mtu_bytes, first, assumed)
        if shape is not None and found.lower_bound:
            spacing_s = max(period_s, _IDLE * 8 * shape.total_bytes / head_bps)
            found = await _send_paced(meter, ends, shape, spacing_s, whole, link_bps[0])
    unseen = ", ".join(str(first + n) for n, bps in enumerate(link_bps) if bps == math.inf)
    if unseen and found.method == "paced":
        warning = f"link {unseen} shows no store-and-forward delay, so a slower shaper there would go unseen"
        return replace(found, warnings=(*found.warnings, warning))
    return found


async def _send_paced(
    meter: Meter, ends: Ends, shape: Cartouche, period_s: float, whole: SegmentEstimate, first_link_bps: float
) -> SegmentEstimate:
    assert whole.capacity_bps is not None
    paced, bare = await send(
        meter,
        ends,
        [shape, markers_only(shape)],
        repeats=_PACED_PROBES,
        period_s=period_s,
        max_bytes=math.inf,
    )
    mode, floor = clean_mode(paced), clean_mode(bare)
    if mode is None or floor is None or not mode.clear:
        return whole.as_bound("the paced markers' gaps have no clear mode")
    rate_bps = shape.gap_bits / mode.gap_s
    found = SegmentEstimate(
        capacity_bps=rate_bps, method="paced", dimension=shape.dimension, confidence=mode.confidence
    )
    if floor.gap_s > _AT_FLOOR * mode.gap_s:
        bound = found if rate_bps > whole.capacity_bps else whole
        return bound.as_bound("a slow link further on spaces the markers (Corollary 1)")
    # A paced cartouche that worked reads no more than any of its links, and no less than the longer prefix.
    if not _DISTINCT * whole.capacity_bps < rate_bps < first_link_bps / _DISTINCT**2:
        return whole.as_bound(f"the cartouche did not stay behind its pacer up to link {shape.pacer_hops}")
    return found


async def _link_capacities(
    meter: Meter, ends: Ends, first: int, mtu_bytes: int, period_s: float
) -> list[float] | None:
    """Roughly, the capacity of each link from `first` on; infinity where a link adds no delay.

    Lemma 3 needs the first one, for which the paper turns to pathchar, and so to ICMP and root. Tailgating
    needs neither: a marker behind a pacer that crosses h links is late by the pacer's time on those links.
    Two sizes of pacer cancel the marker's own time.
    """
    sizes = (mtu_bytes, mtu_bytes // 2)
    pairs = [
        Cartouche(1, 0, chained=0, pacer_bytes=size, pacer_hops=hops)
        for hops in range(first - 1, ends.egress + 1)
        for size in sizes
    ]
    results = await send(
        meter, ends, pairs, repeats=_TAILGATERS, period_s=period_s, max_bytes=meter.left_bytes / 2
    )
    clock_skew = float(np.median([skew(markers) for markers in results]))
    least_s = np.sort([delays_s(markers, clock_skew)[:, 0] for markers in results])[:, :_LEAST_DELAYS]
    if least_s.shape[1] < _LEAST_DELAYS or not np.isfinite(least_s).all():
        return None
    link_s = np.diff(least_s[0::2, 0] - least_s[1::2, 0])
    extra_bits = 8 * (sizes[0] - sizes[1])
    # Less than this is no delay to speak of: a marker would not stay behind the pacer on such a link.
    visible_s = period_s / _IDLE / 2 * MIN_PACKET_BYTES / mtu_bytes / 2
    if np.ptp(least_s[:4], axis=1).max() > max(link_s[0] / 8, visible_s):
        return None
    return [extra_bits / time_s if time_s > visible_s else math.inf for time_s in link_s.tolist()]

"""The capacity of the links from a sender up to the point where the magnifiers leave the path.

The magnifiers leave by a hop limit, or by going to another peer. A cartouche of dimension r spaces its markers by
r pairs of packets, and later links keep that gap if they are no more than about 24 r times slower (Corollary 1).

So markers are first sent alone, to show the smallest gap that the whole path allows and whether the receiver
stamps packets in batches. The dimension then grows until the gap is clear of both. Wherever something other than
the prefix may have set the gap, the result is a lower bound, with the reason.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from _tightlink.errors import UsageError
from probing._budget import Budget, BudgetError, Meter
from probing._cartouche.lead_in import HELD, Ramp, find_ramp
from probing._cartouche.modes import clean_mode
from probing._cartouche.result import SegmentEstimate
from probing._cartouche.shapes import Cartouche, Ends, Markers, markers_only, send
from probing._network import MIN_PACKET_BYTES, Network, Train

#: Enough for one long burst and the first lots of cartouches, and little beside a survey's own cost.
SHARED_BUDGET = Budget(time_s=2.0, size_bytes=1_000_000)

#: These markers are 5 kB, more than a shaper's smallest workable bucket.
_FLOOR_MARKERS = 80
#: A gap is this many times Corollary 1's limit, since markers near that limit are easily pushed together.
_ABOVE_FLOOR = 1.5
#: An error of 10 µs in a timer or a timestamp is then 5% of a gap.
_MIN_GAP_S = 200e-6
#: Under interrupt moderation a gap spans this many periods, for an error of 7% at most.
_TICKS_PER_GAP = 15
#: With fewer periods than this the error may exceed 10%, and the result is a bound.
_FEWEST_TICKS_PER_GAP = 10
#: A gap within this factor of the one wanted is not worth another round.
_NEAR_ENOUGH = 1.2
#: Even markers that show interrupt moderation: far closer than its period, and over twenty of the longest.
_TICK_PROBE_GAP_S, _TICK_PROBE_S, _TICK_PROBE_PACKETS = 50e-6, 0.02, 20
#: One cartouche is then 100 kB. A larger one would seldom fit a queue, or pass with no cross packet in it.
_MAX_DIMENSION = 64
#: A probe's period over its length, which leaves room for 50% cross traffic and for buckets to refill.
_IDLE = 4
#: A mode with this share of the probes needs no more of them, whatever the other gaps say.
_SURE = 0.9
#: Ever more probes, each lot with the confidence that is enough for it. A quiet path needs only the first.
_LOTS = ((12, _SURE), (60, 0.8), (250, 0.0))
#: One round for each lot, and a few in which to correct the lead-in and the dimension.
_MAX_ROUNDS = 8
#: A mean gap this many times the mode casts doubt on it. Cross traffic slows a burst to half on one FIFO link, and to
#: less over several.
_MAX_MODE_OVER_MEAN = 3.0
#: A bound more than this factor above the long burst's rate was read from a bucket.
_MAX_BOUND_OVER_BURST = 1.5
#: The packets of one interrupt are stamped closer together than this.
_BATCH_GAP_S = 5e-6


@dataclass(frozen=True)
class Suffix:
    """What the whole path and the receiver do to markers alone."""

    mtu_bytes: int
    #: The gap of markers sent back to back. No cartouche can show a smaller one (Corollary 1).
    floor_s: float
    #: The period of the receiver's interrupt moderation, or 0.
    tick_s: float


async def shared_capacity(
    network: Network, source: str, a: str, b: str, *, budget: Budget = SHARED_BUDGET
) -> SegmentEstimate:
    """The capacity of the links that the paths from `source` to `a` and to `b` share (section 5).

    Markers go to `a` and magnifiers to `b`, so let `a` have the faster path. A fair queue lets markers
    overtake, so the cartouche cannot see one: only loading both paths can rule it out.
    """
    if a == b:
        raise UsageError(f"a shared link needs two different targets, not {a} twice")
    meter = Meter(network, budget)
    ends = Ends(source, a, other=b)
    mtu_bytes = min((await meter.route(source, a)).mtu_bytes, (await meter.route(source, b)).mtu_bytes)
    try:
        found = await measure_prefix(
            meter, ends, await measure_suffix(meter, ends, mtu_bytes), meter.left_bytes
        )
    except BudgetError as error:
        found = SegmentEstimate(warnings=(str(error),))
    if found.lower_bound:
        found = replace(found, warnings=(*found.warnings, "a slower link with a fair queue would not show"))
    return replace(found, method="shared", probe_bytes=meter.spent_bytes, elapsed_s=meter.elapsed_s)


async def measure_suffix(meter: Meter, ends: Ends, mtu_bytes: int) -> Suffix:
    shape = markers_only(Cartouche(1, 0, chained=_FLOOR_MARKERS))
    (burst,) = await send(meter, ends, [shape], repeats=1, period_s=1e-3, max_bytes=math.inf)
    arrived_s = np.sort(burst.arrived_s[np.isfinite(burst.arrived_s)])
    # The median passes over cross packets; where batches make it tiny, the tick sets the gap instead.
    floor_s = float(np.median(np.diff(arrived_s))) if len(arrived_s) > 1 else 0.0
    gap_s = max(_TICK_PROBE_GAP_S, 2 * floor_s)
    count = max(int(_TICK_PROBE_S / gap_s), _TICK_PROBE_PACKETS)
    train = Train(
        ends.source, ends.target, np.arange(count, dtype=np.float64) * gap_s, np.full(count, MIN_PACKET_BYTES)
    )
    (even,) = await meter.probe([train])
    gaps_s = np.diff(even.arrived_s)
    gaps_s = gaps_s[(np.diff(even.sent_s) > gap_s / 2) & (gaps_s >= 0)]
    batched = gaps_s < _BATCH_GAP_S
    moderated = len(gaps_s) > 0 and 0.5 < batched.mean() < 1
    return Suffix(mtu_bytes, floor_s, float(np.median(gaps_s[~batched])) if moderated else 0.0)


async def measure_prefix(meter: Meter, ends: Ends, suffix: Suffix, max_bytes: float) -> SegmentEstimate:
    """Find the lead-in with a long burst, then time cartouches until their mode is clear."""
    stop_bytes = meter.spent_bytes + min(max_bytes, meter.left_bytes)
    pair = Cartouche(1, suffix.mtu_bytes)
    ramp = await find_ramp(meter, ends, pair, suffix.floor_s, stop_bytes - meter.spent_bytes)
    if ramp is None:
        return SegmentEstimate(warnings=("too few markers arrived",))
    best = SegmentEstimate(warnings=("the budget ran out before the cartouches were timed",))
    least_gap_s = max(_ABOVE_FLOOR * suffix.floor_s, _TICKS_PER_GAP * suffix.tick_s, _MIN_GAP_S)
    pair_s, lead_pairs, lot = ramp.pair_s, ramp.lead_pairs, 0
    for _ in range(_MAX_ROUNDS):
        repeats, enough = _LOTS[lot]
        widest = max(1, min(_MAX_DIMENSION, (ramp.end_pairs - lead_pairs) // 2))
        dimension = min(math.ceil(least_gap_s / pair_s), widest)
        lead = math.ceil(lead_pairs / dimension)
        # A long lead-in is paid for once and then used for several cartouches.
        timed = max(1, min(lead // 2, ramp.end_pairs // dimension - lead))
        shape = replace(pair, dimension=dimension, chained=lead + timed)
        try:
            markers = await _send_lot(meter, ends, shape, repeats, pair_s, suffix, stop_bytes)
        except BudgetError:
            break
        found = _read(markers, shape, lead, suffix)
        if best.confidence and len(markers.sent_s) <= _LOTS[lot - 1][0] < repeats:
            break  # the budget cut this lot short, so it knows less than the one before
        best = found
        if best.capacity_bps is None:
            break
        pair_s = pair.gap_bits / best.capacity_bps
        if _falls_later(best, pair_s, ramp, suffix):
            reason = (
                "the rate falls later in a long burst: a shaper with a large bucket, or heavy cross traffic"
            )
            best = _at_least(best, pair.gap_bits / ramp.pair_s, reason)
            if lead_pairs >= ramp.longest_lead_pairs:
                break
            pair_s, lead_pairs = ramp.pair_s, min(3 * lead_pairs + 8, ramp.longest_lead_pairs)
        elif dimension * pair_s > least_gap_s / _NEAR_ENOUGH or dimension == widest:
            if best.confidence >= enough:
                break
            lot += 1
    return best


async def _send_lot(
    meter: Meter, ends: Ends, shape: Cartouche, repeats: int, pair_s: float, suffix: Suffix, stop_bytes: float
) -> Markers:
    """Send a shape `repeats` times, each after a rest in which queues drain and buckets refill."""
    busy_s = max(pair_s * (shape.dimension * shape.chained + 1), suffix.floor_s * (shape.chained + 1))
    await meter.sleep(_IDLE * busy_s)
    left_bytes = stop_bytes - meter.spent_bytes
    (markers,) = await send(
        meter, ends, [shape], repeats=repeats, period_s=_IDLE * busy_s, max_bytes=left_bytes
    )
    return markers


def _falls_later(found: SegmentEstimate, pair_s: float, ramp: Ramp, suffix: Suffix) -> bool:
    """Whether the long burst ended slower than the cartouches read, so that they may have lived on a bucket."""
    shown_s = max(pair_s, suffix.floor_s)  # in the long burst, every pair ended in a marker
    too_good = found.lower_bound and shown_s < ramp.pair_s / _MAX_BOUND_OVER_BURST
    return too_good or not (suffix.tick_s or ramp.keeps_up(shown_s))


def _at_least(found: SegmentEstimate, rate_bps: float, reason: str) -> SegmentEstimate:
    return replace(found, capacity_bps=rate_bps).as_bound(reason)


def _read(markers: Markers, shape: Cartouche, lead: int, suffix: Suffix) -> SegmentEstimate:
    """Lemma 6, unless something other than the prefix set the gap."""
    markers = Markers(markers.started_s, markers.sent_s[:, lead:], markers.arrived_s[:, lead:])
    gaps_s, sent_gaps_s = np.diff(markers.arrived_s), np.diff(markers.sent_s)
    arrived = gaps_s > 0
    if not arrived.any():
        return SegmentEstimate(warnings=("too few markers arrived",))
    found = SegmentEstimate(dimension=shape.dimension, lead_in_bytes=lead * shape.gap_bits // 8)

    def at_least(gap_s: float, reason: str) -> SegmentEstimate:
        return _at_least(found, shape.gap_bits / gap_s, reason)

    mean_s = float(gaps_s[arrived].mean())
    mode = clean_mode(markers)
    if mode is None or mode.gap_s < HELD * np.median(sent_gaps_s) or mean_s < HELD * sent_gaps_s.mean():
        return at_least(
            mean_s, "the sender is too slow to fill these links, or a shaper let the whole burst pass"
        )
    if mode.gap_s < HELD * suffix.floor_s:
        return at_least(
            max(mode.gap_s, suffix.floor_s), "a slow link further on spaces the markers (Corollary 1)"
        )
    if mode.gap_s < _FEWEST_TICKS_PER_GAP * suffix.tick_s:
        return at_least(mean_s + suffix.tick_s / 2, "the receiver stamps packets in batches")
    if not mode.clear or (mode.confidence < _SURE and mean_s > _MAX_MODE_OVER_MEAN * mode.gap_s):
        return at_least(
            mean_s, "the marker gaps have no clear mode; cross traffic is heavy or timing is rough"
        )
    return replace(found, capacity_bps=shape.gap_bits / mode.gap_s, confidence=mode.confidence)

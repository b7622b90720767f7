"""Finding a link's rate in the gaps between single packets.

Two probes that leave a busy link with nothing between them are one packet's transmission apart. Probes
come in two sizes, because only such gaps are in proportion to both: a gap that holds a cross packet is not,
nor is one that interrupt moderation made.
"""

import math
from collections.abc import Sequence

import numpy as np

from probing._delivery import Delivery
from probing._network import MIN_PACKET_BYTES, Floats, Ints

#: Gaps within this factor of a rate count for it. A shaper's timers scatter them by about so much.
_WIDTH = 1.04
#: Standard deviations by which a mode must stand above its surroundings, for each size.
_SIGNIFICANT = 3.0
#: The mean size that `two_sizes` gives, as a part of the larger.
MEAN_OF_TWO_SIZES = 0.9


def two_sizes(count: int, large_bytes: int, run: int = 6) -> Ints:
    """Sizes for a train. They come in runs, since later links distort the gap between unequal packets."""
    return np.where(np.arange(count) // run % 2, large_bytes * 4 // 5, large_bytes).astype(np.int64)


def gap_rates(delivery: Delivery) -> Floats:
    """For each packet, its size over the gap before it. NaN where the path did not set that gap."""
    size_bytes, gap_s = delivery.size_bytes[1:], np.diff(delivery.arrived_s)
    usable = (size_bytes == delivery.size_bytes[:-1]) & (size_bytes > MIN_PACKET_BYTES) & (gap_s > 0)
    usable &= np.abs(gap_s - np.diff(delivery.sent_s)) > 0.02 * gap_s
    return np.append(np.nan, 8 * size_bytes / np.where(usable, gap_s, np.nan))


def _near(rate_bps: Floats, center_bps: float) -> Ints:
    return np.flatnonzero(np.abs(np.log(rate_bps / center_bps)) < math.log(_WIDTH))


def strongest_mode(rate_bps: Floats, size_bytes: Ints, burst_bps: float) -> float | None:
    """The rate that most gaps of one burst agree on, of those that the rate of the whole allows."""
    groups = _by_size(rate_bps, size_bytes)
    candidates = rate_bps[(rate_bps > burst_bps / _WIDTH) & (rate_bps < 4 * burst_bps)]
    if len(groups) < 2 or not len(candidates):
        return None
    support = np.min([_count(group, candidates, _WIDTH) / max(len(group), 5) for group in groups], axis=0)
    return _center(rate_bps, candidates[np.argmax(support)]) if support.max() >= 0.25 else None


def lowest_mode(deliveries: Sequence[Delivery], low_bps: float, high_bps: float) -> float | None:
    """The lowest rate between the two at which gaps pile up.

    Links after the narrow one make modes too, and often stronger ones, but all at higher rates.
    """
    rate_bps = np.concatenate([gap_rates(delivery) for delivery in deliveries])
    groups = _by_size(rate_bps, np.concatenate([delivery.size_bytes for delivery in deliveries]))
    if len(groups) < 2 or low_bps >= high_bps:
        return None
    candidates = np.exp(np.arange(math.log(low_bps), math.log(high_bps), 0.01))
    found = np.full(len(candidates), False)
    for width in (_WIDTH**0.5, _WIDTH**1.25):  # for hardware, and for a shaper's timers
        scores = []
        for group in groups:
            inside = _count(group, candidates, width)
            beside = np.maximum(*(_count(group, candidates * width**side, width) for side in (-2.5, 2.5)))
            scores.append((inside - beside) / np.sqrt(inside + beside + 1))
        found |= np.min(scores, axis=0) >= _SIGNIFICANT
    return _center(rate_bps, _center(rate_bps, candidates[np.argmax(found)] * 1.01)) if found.any() else None


def find_shaper(delivery: Delivery, burst_bps: float) -> tuple[float, int] | None:
    """The rate of a link slower than a burst has been seen to pass, and the first packet that it held back.

    Only a shaper whose bucket has run out can be that.
    """
    loaded = 1 + np.flatnonzero(delivery.size_bytes[1:] > MIN_PACKET_BYTES)
    if len(loaded) < 16:
        return None
    size_bytes = delivery.size_bytes[loaded]
    rate_bps = 8 * size_bytes / np.maximum(np.diff(delivery.arrived_s)[loaded - 1], 1e-9)
    last = max(12, len(loaded) // 6)
    shaped_bps = float(np.median(rate_bps[-last:]))
    paced = _near(rate_bps, shaped_bps)
    late = paced[paced >= len(loaded) - last]
    if shaped_bps > 0.85 * burst_bps or len(late) < 0.6 * last:
        return None
    # Smooth cross traffic gives even gaps too, but neither in proportion to size nor so very wide.
    counts = np.sort(np.unique(size_bytes[late], return_counts=True)[1])
    sent_bps = 8 * size_bytes[late] / np.maximum(np.diff(delivery.sent_s)[loaded[late] - 1], 1e-9)
    if not (len(counts) > 1 and counts[-2] >= 0.25 * last) and 4 * shaped_bps > min(
        burst_bps, sent_bps.max()
    ):
        return None
    if np.median(sent_bps) < 1.1 * shaped_bps and np.median(delivery.queued_s[loaded[late]]) < 0.002:
        return None  # the sender's own pace
    return shaped_bps, int(loaded[paced[np.argmax(paced[3:] - paced[:-3] <= 4)]])


def _by_size(rate_bps: Floats, size_bytes: Ints) -> list[Floats]:
    """Sorted rates for each of the two commonest sizes."""
    known = ~np.isnan(rate_bps)
    sizes, counts = np.unique(size_bytes[known], return_counts=True)
    return [np.sort(rate_bps[known & (size_bytes == size)]) for size in sizes[np.argsort(-counts)[:2]]]


def _count(sorted_bps: Floats, centers_bps: Floats, width: float) -> Ints:
    return np.searchsorted(sorted_bps, centers_bps * width) - np.searchsorted(sorted_bps, centers_bps / width)


def _center(rate_bps: Floats, around_bps: float) -> float:
    near = _near(rate_bps, around_bps)
    return float(np.median(rate_bps[near])) if len(near) else around_bps

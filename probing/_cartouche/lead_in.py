"""How much must go ahead of a cartouche to empty the token buckets on its way.

The paper's links store and forward. A shaper passes a bucketful at wire speed, so a cartouche as printed
reads the wire. In one long burst, the markers' delay shows where buckets run dry and where queues overflow.

Behind a link of rate R, a bucket of B bytes at rate C lasts for B / (1 - C/R) bytes. So a large bucket next to a
link that is barely faster can outlast the longest burst, and then reads as that link.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from probing._budget import BudgetError, Meter
from probing._cartouche.shapes import Cartouche, Ends, send
from probing._network import Floats

#: Markers this much further apart than they were sent have been held up by a link.
HELD = 1.15

#: 160 pairs are 250 kB, twice the largest bucket that we expect. But a bucket behind a link that is only a little
#: faster drains slowly, so where the budget and the queues allow, a second burst is four times as long.
_BURST_PAIRS = (160, 640)
#: The second burst is left out if it would fill the link for longer than this, which others would notice.
_MAX_BURST_S = 1.0
#: It may take only this part of the time that is left, since a rest goes before it.
_LONGER_BURST_SHARE = 0.1
#: The lead-in is this much longer than the one seen. Too short reads the wire, and too long overflows a queue.
_LEAD_MARGIN = 1.2
#: A shaper's timers scatter gaps by about this factor.
_SAME_GAP = 1.05
#: From this part of the highest delay on, a queue may be overflowing.
_FULL = 0.9
#: A step must stand this many standard deviations out. The best of several hundred splits reaches 3 by chance.
_STEP_SIGMAS = 4
#: The least share of a long burst's gaps that no cross packet got into. Poisson traffic at 90% load leaves over 30%
#: on one link.
_LEAST_CLEAN_SHARE = 0.04


@dataclass(frozen=True, eq=False)
class Ramp:
    """The stretch of a long burst in which a queue grew: after buckets emptied, and before it overflowed."""

    start_pairs: int
    end_pairs: int
    #: The marker gaps in the later half of that stretch.
    gaps_s: Floats

    @property
    def pair_s(self) -> float:
        return float(self.gaps_s.mean())

    @property
    def longest_lead_pairs(self) -> int:
        return max(self.start_pairs, (self.start_pairs + self.end_pairs) // 2)

    @property
    def lead_pairs(self) -> int:
        """More than we saw, since cross traffic may have kept the bucket part empty just then."""
        return (
            min(math.ceil(_LEAD_MARGIN * self.start_pairs) + 2, self.longest_lead_pairs)
            if self.start_pairs
            else 0
        )

    def keeps_up(self, pair_s: float) -> bool:
        """Whether pairs still came this fast late in the burst, as they must if no slower link lay hidden."""
        return bool(np.mean(self.gaps_s < _SAME_GAP * pair_s) >= _LEAST_CLEAN_SHARE)


async def find_ramp(
    meter: Meter, ends: Ends, pair: Cartouche, floor_s: float, max_bytes: float
) -> Ramp | None:
    pair_bytes = pair.gap_bits // 8
    # The time of one pair, if the prefix has the path's slowest link.
    slowest_s = max(floor_s, 1e-9) * pair_bytes / pair.marker_bytes
    pairs = max(int(min(_BURST_PAIRS[0], max_bytes / 2 / pair_bytes, meter.left_s / 3 / slowest_s)), 2)
    ramp = await _burst(meter, ends, replace(pair, chained=pairs))
    longer = _BURST_PAIRS[1]
    if (
        ramp is None
        or ramp.end_pairs < _FULL**2 * pairs
        or longer * pair_bytes > max_bytes / 3
        or longer * ramp.pair_s > min(_MAX_BURST_S, _LONGER_BURST_SHARE * meter.left_s)
    ):
        return ramp
    await meter.sleep(2 * pairs * ramp.pair_s)
    try:
        return await _burst(meter, ends, replace(pair, chained=longer)) or ramp
    except BudgetError:
        return ramp


async def _burst(meter: Meter, ends: Ends, shape: Cartouche) -> Ramp | None:
    (markers,) = await send(meter, ends, [shape], repeats=1, period_s=1e-3, max_bytes=math.inf)
    places = np.flatnonzero(np.isfinite(markers.arrived_s[0]))
    sent_s, arrived_s = markers.sent_s[0, places], np.sort(markers.arrived_s[0, places])
    if len(places) < 3 or arrived_s[-1] <= arrived_s[0]:
        return None
    gaps_s = np.diff(arrived_s) / np.diff(places)
    rise_s = arrived_s - sent_s - (arrived_s[0] - sent_s[0])
    if rise_s.max() < (HELD - 1) * (arrived_s[-1] - arrived_s[0]):  # nothing held the burst up
        return Ramp(0, int(places[-1]), gaps_s)
    # A queue that overflows drops magnifiers unseen, and the delay stops rising.
    end = int(np.argmax(rise_s >= _FULL * rise_s.max()))
    start = 0
    while step := _step_up(gaps_s[start:end]):
        start += step
    start += int(np.argmax(gaps_s[start:end] >= np.median(gaps_s[start:end]) / 2))
    return Ramp(int(places[start]), int(places[end]), gaps_s[(start + end) // 2 : end])


def _step_up(gaps_s: Floats) -> int:
    """Where the gaps step up for good, as they do when a bucket runs dry; 0 if chance could explain it."""
    count = len(gaps_s)
    split = np.arange(1, count - count // 8 - 1)  # a step needs some gaps after it to be called lasting
    if not len(split):
        return 0
    before_s = gaps_s.cumsum()[split - 1] / split
    after_s = (gaps_s.sum() - before_s * split) / (count - split)
    score = (after_s - before_s) * np.sqrt(split * (count - split) / count)
    best = int(score.argmax())
    noise_s = math.sqrt(max(gaps_s.var() - score[best] ** 2 / count, 0.0))
    significant = score[best] > _STEP_SIGMAS * noise_s and after_s[best] > _SAME_GAP * before_s[best]
    return int(split[best]) if significant else 0

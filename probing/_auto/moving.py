"""A path whose rate moves during the run, as a cellular link's does.

The fit misleads there twice. Queues last longer while the rate is low, so it weighs those times more and reads
low. And its interval takes each stretch to be independent of the last. So each cycle is taken as one sample of
the rate, which stands for the time around it, and the interval allows for how long the rate stays where it is.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from probing._auto.fit import student_95
from probing._auto.shape import Phase
from probing._delivery import Delivery
from probing._network import Floats, Ints

#: A cycle is read while its delay is above this part of its peak, clear of jitter and of the other links' queues.
_FLOOR = 0.3
#: It built a queue if that peak is this many clumps or packets above the delay before it.
_LEAST_PEAK = 3
#: A build leaves less than that once the path has about this part of its rate.
_UNQUEUED = 0.9
#: The noise of a build or a hold is judged on up to this many parts, each of at least this many steps.
_PARTS, _PART_STEPS = 8, 4
#: The median distance between two normal values, in standard deviations.
_MEDIAN_DISTANCE = 0.954
#: The rate moves if cycles differ by this part of their mean, and by this many times their noise. Two or three
#: may do that by chance, so the sum of squares needs the third figure on top. Set on the simulator, so that
#: steady traffic passes for a moving rate in about one run of a hundred.
_LEAST_SPREAD, _OVER_NOISE, _BY_CHANCE = 0.04, 2.5, 16
#: A rate that was seen to move has shown about this many independent values at least.
_FEWEST_VALUES = 2.5
#: The times for which the rate may be found to stay where it is.
_MEMORIES_S = np.geomspace(0.01, 10, 60)


@dataclass(frozen=True)
class Sample:
    time_s: float
    rate_bps: float
    #: The cycle built no queue, so the path was faster still, and the fields below say nothing.
    at_least: bool = False
    busy_s: float = 0.0
    #: How far the ends of the busy period may move `rate_bps`.
    edges_bps: float = 0.0
    #: How much the spare bandwidth changed between neighbouring parts, in b/s × √s.
    changes: tuple[float, ...] = ()


@dataclass(frozen=True)
class MovingRate:
    mean_bps: float
    #: A 90% interval for the mean in the long run.
    low_bps: float
    high_bps: float
    least_bps: float
    most_bps: float


def sample_cycles(
    delivery: Delivery, phases: Ints, began_s: float, capacity_bps: float, clump_s: float
) -> list[Sample]:
    """The rate at which each cycle of a round passed.

    Over a whole busy period the delay ends where it began, so that rate is the available bandwidth whatever
    the capacity. `capacity_bps` serves only to judge the noise.
    """
    starts = np.flatnonzero(np.diff((phases == Phase.BUILD).astype(int), prepend=0) > 0)
    edges = np.searchsorted(delivery.index, [*starts, len(phases)])
    phase, queued_s, sound = phases[delivery.index], delivery.queued_s, delivery.sound
    bits, sent_s, arrived_s = 8.0 * delivery.size_bytes, delivery.sent_s, delivery.arrived_s
    samples = []
    for start, end in itertools.pairwise(edges):
        build = start + np.flatnonzero(phase[start:end] == Phase.BUILD)
        if start == 0 or len(build) < _PART_STEPS or not sound[start:end].all():
            continue
        build_bps = float(bits[build[1:]].sum() / max(sent_s[build[-1]] - sent_s[build[0]], 1e-9))
        grain_s = max(clump_s, bits[start] / build_bps)
        top = start + int(np.argmax(queued_s[start:end]))
        if queued_s[top] - queued_s[start - 1] < _LEAST_PEAK * grain_s:
            samples.append(Sample(began_s + float(sent_s[start]), _UNQUEUED * build_bps, at_least=True))
            continue
        low = start + np.flatnonzero(queued_s[start:end] < _FLOOR * queued_s[top])
        first, last = int(low[low < top].max(initial=start - 1)) + 1, int(low[low > top].min(initial=end - 1))
        steps = first + np.flatnonzero(sound[first:last])
        busy_s = float((arrived_s[steps + 1] - arrived_s[steps]).sum())
        if len(steps) < _PART_STEPS or busy_s <= 0:
            continue
        rate_bps = float(bits[steps + 1].sum()) / busy_s
        time_s, rise_s = sent_s[steps + 1] - sent_s[steps], queued_s[steps + 1] - queued_s[steps]
        spare_bits = bits[steps + 1] - capacity_bps * rise_s
        changes = [
            change
            for each in (phase[steps + 1] == Phase.BUILD, phase[steps + 1] == Phase.HOLD)
            for change in _changes(spare_bits[each], time_s[each])
        ]
        edges_bits = math.hypot(
            bits[start], rate_bps * clump_s / 2, max(0.0, capacity_bps - rate_bps) * rise_s.sum()
        )
        middle_s = began_s + float(arrived_s[first] + arrived_s[last]) / 2
        samples.append(Sample(middle_s, rate_bps, False, busy_s, edges_bits / busy_s, tuple(changes)))
    return samples


def _changes(bits: Floats, time_s: Floats) -> list[float]:
    parts = min(_PARTS, len(bits) // _PART_STEPS)
    if parts < 2:
        return []
    starts = np.arange(parts) * len(bits) // parts
    parts_s = np.maximum(np.add.reduceat(time_s, starts), 1e-9)
    changes = np.abs(np.diff(np.add.reduceat(bits, starts) / parts_s)) * math.sqrt(parts_s.mean())
    return [float(change) for change in changes]


def find_moving_rate(samples: Sequence[Sample]) -> MovingRate | None:
    """None if the samples, which are in order of time, agree as well as their noise lets them."""
    if not _moves([sample for sample in samples if not sample.at_least]):
        return None
    time_s, rates_bps = np.array([(sample.time_s, sample.rate_bps) for sample in samples]).T
    gaps_s = np.maximum(np.diff(time_s), 1e-6)
    weights = np.append(gaps_s[0], gaps_s) + np.append(gaps_s, gaps_s[-1])
    weights /= weights.sum()
    mean_bps = float(weights @ rates_bps)
    variance = float(weights @ (rates_bps - mean_bps) ** 2)
    # Take the rate to forget its past exponentially, as fast as it must to explain the steps between neighbours.
    # A short run sees only a part of the variance of a rate with a long memory.
    apart_s = np.abs(time_s[:, None] - time_s)
    unseen = np.array([weights @ np.exp(-apart_s / memory_s) @ weights for memory_s in _MEMORIES_S])
    steps = 2 * variance / (1 - unseen) * (1 - np.exp(-gaps_s / _MEMORIES_S[:, None])).sum(axis=1)
    misfit = np.abs(steps - (np.diff(rates_bps) ** 2).sum())
    values = max(_FEWEST_VALUES, 1 / float(unseen[np.argmin(misfit)]))
    factor = 1 + student_95(values) * math.sqrt(variance / (values - 1)) / mean_bps
    least_bps, most_bps = float(rates_bps.min()), float(rates_bps.max())
    return MovingRate(mean_bps, mean_bps / factor, mean_bps * factor, least_bps, most_bps)


def _moves(samples: Sequence[Sample]) -> bool:
    changes = [change for sample in samples for change in sample.changes]
    if len(samples) < 2 or len(changes) < _PART_STEPS:
        return False
    rates_bps, busy_s, edges_bps = np.array(
        [(each.rate_bps, each.busy_s, each.edges_bps) for each in samples]
    ).T
    # The median passes over the parts between which the rate itself moved.
    precisions = 1 / ((np.median(changes) / _MEDIAN_DISTANCE) ** 2 / busy_s + edges_bps**2)
    mean_bps = np.average(rates_bps, weights=precisions)
    squares = float(precisions @ (rates_bps - mean_bps) ** 2)
    clear = squares > _OVER_NOISE**2 * (len(samples) - 1) + _BY_CHANCE
    return bool(clear and rates_bps.std(ddof=1) > _LEAST_SPREAD * mean_bps)

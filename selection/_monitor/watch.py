"""Telling a real change in one path or link from noise.

Short *looks* only raise the alarm, by Page's cumulative sum. The rate itself changes when a longer *gauge*
has measured it, so it stands still on a steady network.
"""

import math
import statistics
import time
from collections import deque
from dataclasses import replace
from typing import NamedTuple

from probing._internal import Bottleneck, Flows, Model, Path, cross_noise, duration_s, with_rate

#: In standard deviations. With these, steady Gaussian noise raises the alarm once in some 400 looks.
_DRIFT, _ALARM = 0.75, 3.5
#: No look counts for more, so the alarm takes at least two.
_LARGEST_STEP = 3.0
_SUSPECT = 1.5
#: A gauge shows a change by this many standard deviations if the looks went the same way, and else by that many.
_CHANGED, _CHANGED_UNASKED = 2.5, 4.5
#: A gauge has about twice the packets of a look, so it scatters by this part as much.
_SCATTER = 0.7
#: Timer jitter and the error in the capacity, as a part of the capacity: in a look, and in a gauge.
_LOOK_FLOOR, _GAUGE_FLOOR = 0.04, 0.025
#: Gauges that agree are averaged, up to this many.
_MOST_GAUGES = 4
#: What a survey and a gauge each put on the link.
GAUGE_PACKETS = 130


class Range(NamedTuple):
    """What a probe says of the rate that the application could have, its own traffic included."""

    low_bps: float
    high_bps: float

    def nearest(self, rate_bps: float) -> float:
        return min(max(rate_bps, self.low_bps), self.high_bps)


class Watch:
    """Invariants: only a gauge or `restart` changes the record's rate, and either resets both sums."""

    def __init__(self, model: Model, flows: Flows, now_s: float) -> None:
        self._model = model
        self.flows = flows
        self.seen_s = now_s
        #: Something else has cast doubt on it.
        self.doubted = False
        #: Its rate is too vague for a decision that hangs on it.
        self.wants_gauge = False
        self._has_moved = False
        self._rise = self._fall = 0.0
        self._gauges = 1
        # What false alarms have taught: a fair queue makes looks read low, and bursts make them scatter.
        self._misses_bps: deque[float] = deque(maxlen=16)
        self._bias_bps = self._scatter_bps = 0.0

    @property
    def record(self) -> Path | Bottleneck:
        return self._model.record(self.flows)

    @property
    def available_bps(self) -> float:
        return self.record.available_bps or 0.0

    @property
    def capacity_bps(self) -> float:
        return max(self.record.capacity_bps or 0.0, self.available_bps, 1.0)

    @property
    def error_bps(self) -> float:
        """The standard deviation of its rate."""
        noise_bps = self._noise_bps(duration_s(self.capacity_bps, GAUGE_PACKETS), _GAUGE_FLOOR)
        return max(noise_bps, _SCATTER * self._scatter_bps) / math.sqrt(self._gauges)

    @property
    def suspect(self) -> bool:
        return max(self._rise, self._fall) > _SUSPECT

    @property
    def alarmed(self) -> bool:
        return max(self._rise, self._fall) > _ALARM

    def sharpen(self) -> None:
        """Ask for one more gauge of a rate that has changed. The others are left in peace, like the choice."""
        self.wants_gauge = self._has_moved and self._gauges < _MOST_GAUGES

    def looked(self, seen: Range, look_s: float) -> None:
        expected_bps = self.available_bps + self._bias_bps
        miss_bps = self._sustained(seen).nearest(expected_bps) - expected_bps
        self._misses_bps.append(miss_bps + self._bias_bps)
        step = miss_bps / max(self._noise_bps(look_s, _LOOK_FLOOR), self._scatter_bps)
        step = min(max(step, -_LARGEST_STEP), _LARGEST_STEP)
        self._rise = max(0.0, self._rise + step - _DRIFT)
        self._fall = max(0.0, self._fall - step - _DRIFT)
        if not self.suspect:
            self._model.put(replace(self.record, measured_at=time.time()))

    def gauged(self, seen: Range, capacity_bps: float, share_bps: float | None) -> bool:
        """Returns whether the rate has really changed."""
        miss_bps = self._sustained(seen).nearest(self.available_bps) - self.available_bps
        capacity_bps = self.capacity_bps if self.record.policed else capacity_bps
        # Against the way that the looks went, a miss is more likely the gauge's own noise.
        alarmed = self.alarmed
        agreed = alarmed and (miss_bps > 0) == (self._rise > self._fall)
        self.wants_gauge = False
        changed = abs(miss_bps) > (_CHANGED if agreed else _CHANGED_UNASKED) * self.error_bps * math.sqrt(
            self._gauges
        )
        if changed:
            self.restart(self.available_bps + miss_bps, capacity_bps, share_bps)
            return True
        self._gauges = min(self._gauges + 1, _MOST_GAUGES)
        step_bps = miss_bps / self._gauges
        self._set(self.available_bps + step_bps, capacity_bps, share_bps)
        self._misses_bps = deque((miss - step_bps for miss in self._misses_bps), self._misses_bps.maxlen)
        if alarmed and len(self._misses_bps) > 1:
            self._bias_bps = statistics.fmean(self._misses_bps)
            self._scatter_bps = statistics.stdev(self._misses_bps)
        return False

    def restart(self, available_bps: float, capacity_bps: float, share_bps: float | None = None) -> None:
        self._gauges, self._has_moved = 1, True
        self._misses_bps.clear()
        self._bias_bps = self._scatter_bps = 0.0
        self._set(available_bps, capacity_bps, share_bps)

    def carried(self) -> None:
        """The application got all that was expected, so earlier looks were false alarms."""
        self._rise = self._fall = 0.0
        self._model.put(replace(self.record, measured_at=time.time()))

    def _sustained(self, seen: Range) -> Range:
        """Short probes live on a policer's bucket, so they can show that its rate has fallen and no more."""
        return (
            Range(*(min(rate_bps, self.capacity_bps) for rate_bps in seen)) if self.record.policed else seen
        )

    def _set(self, available_bps: float, capacity_bps: float, share_bps: float | None) -> None:
        self._model.put(with_rate(replace(self.record, capacity_bps=capacity_bps), available_bps, share_bps))
        self.carried()

    def _noise_bps(self, load_s: float, floor: float) -> float:
        noise = cross_noise(self.capacity_bps, self.available_bps, load_s)
        return self.capacity_bps * math.hypot(noise, floor)

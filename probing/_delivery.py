"""The packets of a train that arrived, checked and put in a form that estimators can trust.

`Arrivals` is whatever the hosts reported, which may be lost, reordered or impossible. A `Delivery` has at least
three packets, finite times that fit the length of the round, and arrival times that never decrease. A round that
cannot give one raises `UnusableRound`.
"""

from dataclasses import dataclass, replace

import numpy as np

from _tightlink.errors import TightlinkError
from probing._budget import Meter
from probing._network import MIN_PACKET_BYTES, Arrivals, Bools, Floats, Ints, Train
from probing._stalls import Stalls, find_stalls

#: Packets that arrive closer than this part of the mean gap are one clump: no queue serves them so unevenly.
_JOINED = 0.08
#: A path makes clumps if this share of the large packets arrive in one.
_CLUMPED = 0.25


class UnusableRound(TightlinkError):
    """A round came back with nothing to measure. The message says why."""


@dataclass(frozen=True, eq=False)
class Delivery:
    """One entry for each packet that arrived, in the order of sending. Each clock starts at 0."""

    arrivals: Arrivals
    index: Ints  # in the train
    sent_s: Floats
    arrived_s: Floats  # never decreases
    size_bytes: Ints
    stalls: Stalls  # of the whole train

    @property
    def sound(self) -> Bools:
        """For each step from one packet to the next, whether both were timed truly."""
        timed = ~self.stalls.mistimed[self.index]
        return timed[:-1] & timed[1:]

    @property
    def clump_s(self) -> float:
        """How far apart the clumps are, on a path that hands packets over in clumps. Otherwise 0."""
        gap_s = np.diff(self.arrived_s)
        large = self.size_bytes[1:] > MIN_PACKET_BYTES
        joined = gap_s < self._joined_s()
        if not large.any() or joined[large].mean() < _CLUMPED or joined[large].all():
            return 0.0
        return float(np.median(gap_s[large & ~joined]))

    def without_clumps(self) -> "Delivery":
        """Cable slots, Wi-Fi frames and interrupts hold packets back, so only a clump's last has its true time."""
        if not self.clump_s:
            return self
        last = np.append(np.diff(self.arrived_s) >= self._joined_s(), True)
        delay_s = self.arrived_s - self.sent_s
        delay_s = np.minimum(delay_s, np.interp(self.sent_s, self.sent_s[last], delay_s[last]))
        return replace(self, arrived_s=np.maximum.accumulate(self.sent_s + delay_s))

    def _joined_s(self) -> float:
        return _JOINED * float(self.arrived_s[-1]) / len(self.arrived_s)

    def without_stalls(self) -> "Delivery":
        """For reading the rate of an even train: each gap that a stall touched is as the last good one was."""
        good = np.flatnonzero(self.sound & ~self.stalls.off_pace[self.index[1:]])
        if len(good) in (0, len(self.index) - 1):
            return self
        nearest = good[np.maximum(np.searchsorted(good, np.arange(len(self.index) - 1), "right") - 1, 0)]
        sent_s, arrived_s = (
            np.append(0.0, np.cumsum(np.diff(times_s)[nearest])) for times_s in (self.sent_s, self.arrived_s)
        )
        return replace(self, sent_s=sent_s, arrived_s=arrived_s) if arrived_s[-1] > 0 else self

    @property
    def queued_s(self) -> Floats:
        """How much longer each packet took than the quickest."""
        delay_s = self.arrived_s - self.sent_s
        return delay_s - float(delay_s.min())

    @property
    def path_loss(self) -> float:
        """The share of the packets that were lost, not counting those that the receiving host dropped."""
        sent = len(self.arrivals.train)
        return max(0, sent - len(self.index) - self.arrivals.host_drops) / sent


async def deliver(meter: Meter, train: Train) -> Delivery:
    """Send one train as a round of its own."""
    started_s = meter.now()
    (arrivals,) = await meter.probe([train])
    return read_delivery(arrivals, meter.now() - started_s)


def read_delivery(arrivals: Arrivals, round_s: float) -> Delivery:
    """Raises `UnusableRound` unless the times could be those of a round that took `round_s`."""
    index = np.flatnonzero(~np.isnan(arrivals.arrived_s))
    if len(index) < 3:
        raise UnusableRound("almost no probe arrived")
    (stalls,) = find_stalls([arrivals])
    with np.errstate(all="ignore"):
        sent_s = arrivals.sent_s[index] - arrivals.sent_s[index[0]]
        arrived_s = stalls.arrived_s[index] - stalls.arrived_s[index].min()
        # The slack is for the clocks of three hosts. Every comparison with NaN fails, as it should.
        longest_s = 1.1 * round_s + 0.02
        possible = (
            sent_s[-1] <= longest_s and (np.diff(sent_s) >= 0).all() and 0 < arrived_s.max() <= longest_s
        )
    # A packet that was overtaken had left the queue before those that overtook it.
    in_order_s = np.minimum.accumulate(arrived_s[::-1])[::-1]
    if not possible or np.mean(in_order_s < arrived_s - 0.001) > 0.5:
        raise UnusableRound("the hosts reported impossible timestamps")
    return Delivery(arrivals, index, sent_s, in_order_s, arrivals.train.size_bytes[index], stalls)


def steady_rate(arrived_s: Floats, bits: Floats) -> float:
    """The median rate over quarters of a train, which a stall on the way does not move.

    Of packets that arrive in a clump, only the last has about its true time.
    """
    gap_s = np.diff(arrived_s)
    ends = np.flatnonzero(np.append(gap_s > gap_s.mean() / 2, gap_s[-1] > gap_s.mean() / 2))
    if len(ends) < 3:
        return float(bits[-1] - bits[0]) / max(float(arrived_s[-1] - arrived_s[0]), 1e-6)
    lag = max(len(ends) // 4, min(len(ends) - 1, 8))
    first, last = ends[:-lag], ends[lag:]
    return float(np.median((bits[last] - bits[first]) / (arrived_s[last] - arrived_s[first])))

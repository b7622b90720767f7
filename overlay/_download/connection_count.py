"""How many connections each mirror gets: more while they add rate, and fewer when they do not. There is no I/O here.

A full link shows without a test: its queue lengthens the round trip, packets arrive with no pauses, and the rate
is level. Anything else may be a limit on each connection (a throttle, a window, random loss) or a share of a link
that others use, and is tested by adding connections and comparing the total, since one mirror's gain may be
another's loss.

Invariants:
- At most one change is on test, and the next waits for its verdict.
- Rates are judged only once they have stopped rising, over bins of at least a round trip.
- Every mirror has at least one connection, and no more than its `most`.
"""

from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import pairwise

#: Over all mirrors, unless more mirrors are in use or the user allows one server more. It is what `aria2c -x8` has.
MOST_IN_ALL = 8

#: Rates are counted in bins of one round trip, but of at least three of the readings that `workers` takes.
_LEAST_BIN_S = 0.06
#: A test takes seven bins or more, so longer ones would leave a distant mirror waiting for many seconds.
_LONGEST_BIN_S = 0.5
#: A rate is the mean of this many bins, which are the fewest that show two steps of a rise.
_BINS = 3
#: After a change this many bins are skipped, for a handshake, a request and the start of slow start.
_SETUP_BINS = 4
#: Fewer bins cannot tell whether a queue is our own or that of other traffic.
_LEVEL_BINS = 6
#: The bins that are kept, twice `_LEVEL_BINS`. A rate that is still rising after so many is judged as it is.
_HISTORY_BINS = 12
#: A rate is rising if it grows by this factor in a bin. Slow start gives 1.5 to 2, and congestion avoidance a few
#: percent.
_RISING = 1.3
#: A rate is level within this share. A full link's varies by about 1% from bin to bin, and a share of one by over
#: 10%.
_LEVEL = 0.03
#: A round trip shows a queue once it has grown by this time plus this share, since the kernel times it in
#: milliseconds and paths jitter.
_QUEUE_S, _QUEUE_SHARE = 0.003, 0.1
#: A silence counts as a pause if it is longer than a timer tick, a Wi-Fi frame or a cable slot.
_PAUSE_S = 0.012
#: A mirror that pauses in more of its bins than this is taken to send in bursts. A stray pause must not count.
_PAUSED_SHARE = 0.3
#: A reader that waits for the network for less than this share of the time is itself the limit.
_BUSY_SHARE = 0.5
#: Added connections are kept if the total rises by this factor, which is above the noise of a measurement.
_GAIN = 1.08
#: With less of the download left than this, a new connection would not get up to speed.
_LEAST_LEFT_BINS = 6
#: The wait after a test that failed. It doubles each time, since every test costs handshakes.
_RETEST_S = 4.0
#: Where no link seems full, fewer connections are seldom as good, so they are tried only after this long.
_UNSURE_SHED_S = 10.0


@dataclass(frozen=True)
class Reading:
    """One mirror, over all its connections. The counts only rise."""

    arrived_bytes: int
    out_of_order_packets: int
    waited_s: float
    round_trip_s: float
    queue_s: float
    silent_s: float
    most: int


@dataclass
class _Bin:
    rates: dict[str, float]  # bytes a second
    queued: set[str]
    paused: set[str]
    lossy: set[str]
    host_is_limit: bool


class ConnectionCount:
    def __init__(self, most_in_all: int) -> None:
        self.counts: dict[str, int] = {}
        #: Whether a first decision has been made, and tested.
        self.settled = False
        self._most_in_all = most_in_all
        self._polls: list[tuple[float, Mapping[str, Reading]]] = []
        self._bins: deque[_Bin] = deque(maxlen=_HISTORY_BINS)
        self._test: tuple[dict[str, int], float] | None = None  # the counts and the total before it
        self._skip_bins = 0
        self._changed_s = 0.0
        self._add_at_s = self._shed_at_s = 0.0
        self._add_wait_s = self._shed_wait_s = _RETEST_S

    def use(self, names: Collection[str], now_s: float) -> None:
        """Start again with these mirrors. One that was in use before has its count again."""
        self.counts = dict.fromkeys(names, 1) | (self._test[0] if self._test else self.counts)
        self._test = None
        self._restart(now_s, 0)

    def _restart(self, now_s: float, skip_bins: int) -> None:
        self._polls, self._skip_bins, self._changed_s = [], skip_bins, now_s
        self._bins.clear()

    def update(self, now_s: float, readings: Mapping[str, Reading], left_bytes: int) -> None:
        """Call it several times in each round trip, with the mirrors in use."""
        for name, reading in readings.items():
            self.counts[name] = min(self.counts[name], reading.most)
        self._polls.append((now_s, readings))
        bin_s = self._bin_s(readings)
        if now_s - self._polls[0][0] < bin_s:
            return
        newest, self._polls = self._close_bin(), self._polls[-1:]
        if self._skip_bins:
            self._skip_bins -= 1
        elif self._bins or any(newest.rates.values()):
            self._bins.append(newest)
        if len(self._bins) < _BINS or self._is_rising():
            return
        total = sum(sum(each.rates.values()) for each in list(self._bins)[-_BINS:]) / _BINS
        if self._test:
            self._judge(now_s, total, *self._test)
        elif left_bytes > total * _LEAST_LEFT_BINS * bin_s:
            self._propose(now_s, readings, total)

    def _bin_s(self, readings: Mapping[str, Reading]) -> float:
        """The round trip of the typical byte."""
        weighted_s = sum(each.round_trip_s * (each.arrived_bytes + 1) for each in readings.values())
        trip_s = weighted_s / sum(each.arrived_bytes + 1 for each in readings.values())
        return min(max(trip_s, _LEAST_BIN_S), _LONGEST_BIN_S)

    def _close_bin(self) -> _Bin:
        (start_s, first), (end_s, last) = self._polls[0], self._polls[-1]
        polls = [readings for _, readings in self._polls[1:]]
        rates = {
            name: (last[name].arrived_bytes - first[name].arrived_bytes) / (end_s - start_s) for name in last
        }
        waited_s = sum(last[name].waited_s - first[name].waited_s for name in last)

        def has_queue(reading: Reading) -> bool:
            return reading.queue_s > _QUEUE_S + _QUEUE_SHARE * reading.round_trip_s

        return _Bin(
            rates,
            queued={name for name in last if any(has_queue(each[name]) for each in polls)},
            paused={name for name in last if any(each[name].silent_s > _PAUSE_S for each in polls)},
            lossy={
                name for name in last if last[name].out_of_order_packets > first[name].out_of_order_packets
            },
            host_is_limit=any(rates.values()) and waited_s < _BUSY_SHARE * (end_s - start_s) * len(last),
        )

    def _is_rising(self) -> bool:
        if len(self._bins) == _HISTORY_BINS or any(each.lossy >= each.rates.keys() for each in self._bins):
            return False  # a loss ends slow start
        totals = [sum(each.rates.values()) for each in list(self._bins)[-_BINS:]]
        return any(later > _RISING * earlier for earlier, later in pairwise(totals))

    def _is_level(self, names: Collection[str]) -> bool:
        totals = sorted(sum(each.rates[name] for name in names) for each in self._bins)
        middle = (totals[len(totals) // 2] + totals[(len(totals) - 1) // 2]) / 2
        return 2 * sum(abs(total - middle) < _LEVEL * middle for total in totals) > len(totals)

    def _share(self, name: str, sign: str) -> float:
        return sum(name in getattr(each, sign) for each in self._bins) / len(self._bins)

    def _meets_queue(self, name: str) -> bool:
        """After a pause the kernel's round trip includes the pause, so that says nothing of queues."""
        pausing = self._share(name, "paused") > _PAUSED_SHARE
        return self._share(name, "queued") > 0 and not pausing

    def _propose(self, now_s: float, readings: Mapping[str, Reading], total: float) -> None:
        names = list(readings)
        if any(each.host_is_limit for each in list(self._bins)[-_BINS:]):
            self.settled = True
            return
        queued = [name for name in names if self._meets_queue(name)]
        # One queue that all pass through keeps the total level, while each one's part of it swings and pauses.
        all_full = (
            self._is_level(names) and all(self._share(name, "queued") for name in names) and len(names) > 1
        )
        full = set(names) if all_full else {name for name in queued if self._is_level([name])}
        sending = [name for name in names if any(each.rates[name] for each in self._bins)]
        free = [name for name in sending if name not in queued and name not in full]
        if len(self._bins) >= _LEVEL_BINS:
            free += [name for name in queued if name not in full]
        wanted = dict(self.counts)
        if now_s >= self._add_at_s:
            wanted = self._with_more(free, readings)
        if wanted == self.counts:
            self.settled |= len(self._bins) >= _LEVEL_BINS
            if now_s >= self._shed_at_s and len(self._bins) >= _LEVEL_BINS:
                for name in names if now_s - self._changed_s > _UNSURE_SHED_S else full:
                    wanted[name] = max(1, wanted[name] * 2 // 3)
        if wanted != self.counts:
            self._test, self.counts = (self.counts, total), wanted
            self._restart(now_s, _SETUP_BINS)

    def _with_more(self, names: list[str], readings: Mapping[str, Reading]) -> dict[str, int]:
        """All at once: doubling step by step would take seconds on a long path. The best connections go first."""
        wanted = dict(self.counts)
        each_rate = {name: sum(each.rates[name] for each in self._bins) / wanted[name] for name in names}
        for _ in range(self._most_in_all - sum(wanted[name] for name in readings)):
            if room := [name for name in names if wanted[name] < readings[name].most]:
                wanted[max(room, key=lambda name: each_rate[name] / wanted[name])] += 1
        return wanted

    def _judge(self, now_s: float, total: float, before: dict[str, int], total_before: float) -> None:
        added = [name for name in self._bins[-1].rates if self.counts[name] > before[name]]
        if added:
            # Under random loss one connection's first peak can match what eight sustain, so the test is blind.
            blind = not self._is_level(self._bins[-1].rates) and all(
                self._share(name, "lossy") and not self._share(name, "queued") for name in added
            )
            if total < _GAIN * total_before and not blind:
                if len(self._bins) < _LEVEL_BINS:
                    return
                self.counts, self._add_at_s = before, now_s + self._add_wait_s
                self._add_wait_s *= 2
            self._shed_at_s = max(self._shed_at_s, now_s + _RETEST_S / 4)
        elif total * _GAIN**0.5 < total_before:
            self.counts, self._shed_at_s = before, now_s + self._shed_wait_s
            self._shed_wait_s *= 2
        else:
            self._add_at_s = now_s + self._add_wait_s
        self._test, self.settled = None, True
        if self.counts is before:
            self._restart(now_s, _SETUP_BINS)

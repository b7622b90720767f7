"""Noticing that a host stalled: a hypervisor or a busy neighbour took its core, or its process was suspended.

| Who stood still | How it shows | What is done |
| --- | --- | --- |
| The sender | Its own send times jump | The packets on both sides of the pause are marked |
| The receiver | A silence, then a clump that makes up for it | The clump's times are filled in from its neighbours |
| Links on its machine too | A silence that is never made up for | It is marked, with all that was sent into it |

The first two are found with peers of any release. The last is also what a radio link or a burst of cross traffic
looks like, and those belong in the result. So it counts as a stall only while the receiver itself reports that it
is losing time (`_udp.wakeups`).

Every method leaves out what `find_stalls` marks, and every `Meter` keeps a `StallTally` to tell the user.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from probing._estimate import STALLED, is_stall_warning
from probing._network import MIN_PACKET_BYTES, Arrivals, Bools, Floats, Ints

#: A sender that falls this far behind at once has stalled. Pacing by sleep alone is out by less, and the pacer
#: itself gives up its schedule at 500 µs.
SENDER_STALL_S = 0.00048
#: Senders that were given a common start keep it no better than this.
_IN_STEP_S = 0.004
#: A scheduler's longest stalls. One that is longer is an event, and says nothing of what to expect.
_USUAL_STALL_S = 0.02
#: A calm virtual machine loses up to 2% of its time. From this share on a host is called unsteady.
UNSTEADY = 0.05
#: While links stand still their cross traffic does too, or piles up, and cutting the silences out does not undo
#: that. On the simulator it moves a rate by up to this part of the capacity, times the share of time lost.
LINK_STALL_DOUBT = 0.25
#: A silence is at least this long, and this many usual gaps: Poisson traffic seldom puts more between probes.
_SILENCE_S, _SILENCE_GAPS = 0.001, 4
#: So many silences, filling so much of a train, are the link's habit: a cable modem's slots, or Wi-Fi frames.
_HABIT_COUNT, _HABIT_SHARE = 5, 0.7
#: Fewer arrivals than this have no usual gap.
_FEWEST_ARRIVALS = 12
#: Packets that a stalled receiver stamps together are closer than this part of the usual gap.
_CLUMP = 0.25
#: With no report to go by, they must also be as close as only a driver makes them, and no link under 1 Gb/s.
_DRIVER_GAP_S = 10e-6
#: A share is taken of at least this long, since one blip in a burst of a millisecond is no habit.
_LEAST_WATCH_S = 0.04


@dataclass(frozen=True, eq=False)
class Stalls:
    """What stalls did to one train. The arrays have an entry for each packet."""

    #: When it arrived, or would have if the receiver had been running.
    arrived_s: Floats
    #: Its time of sending or of arrival may be wrong, so the gaps on both sides of it say nothing of the path.
    mistimed: Bools
    #: It left after a pause, or left or arrived in a clump. Sums over the train may count it, but no rate may.
    off_pace: Bools
    #: How long its sender stood still just before it left, and its receiver just before it arrived.
    sender_s: Floats
    receiver_s: Floats

    @property
    def touched(self) -> Bools:
        return self.mistimed | self.off_pace

    @property
    def lost_s(self) -> float:
        return float(self.sender_s.sum() + self.receiver_s.sum())

    def swing_s(self, duration_s: float) -> float:
        """How far behind the train is at a random moment, as a root mean square."""
        return math.sqrt(float((self.sender_s**3 + self.receiver_s**3).sum()) / 3 / duration_s)


def find_stalls(results: Sequence[Arrivals]) -> list[Stalls]:
    """For each train of one round. A host's trains are read together, since they hold each other up."""
    found = [
        Stalls(each.arrived_s.copy(), *np.zeros((2, len(each.train)), bool), *np.zeros((2, len(each.train))))
        for each in results
    ]
    with np.errstate(all="ignore"):  # the times are checked later, by those who use them
        for end, mark in (("source", _mark_sending), ("target", _mark_receiving)):
            hosts: defaultdict[str, list[int]] = defaultdict(list)
            for index, each in enumerate(results):
                if len(each.train):
                    hosts[getattr(each.train, end)].append(index)
            for members in hosts.values():
                mark([results[index] for index in members], [found[index] for index in members])
    return found


def _mark_sending(results: Sequence[Arrivals], found: Sequence[Stalls]) -> None:
    due_s = np.concatenate([each.train.offset_s for each in results])
    order = np.argsort(due_s, kind="stable")
    late_s = max(0.0, min(results, key=lambda each: each.train.offset_s[0]).late_s - _IN_STEP_S)
    planned_s = np.diff(due_s[order], prepend=due_s.min())
    sent_s = np.concatenate([each.sent_s for each in results])[order]
    behind_s = np.append(late_s, np.diff(sent_s)) - planned_s
    # A sender that is merely slow falls behind at every packet.
    stalled = behind_s > SENDER_STALL_S + max(0.0, float(np.median(behind_s)))
    if not stalled.any():
        return
    off_pace = _spread(stalled, behind_s < -planned_s / 2)
    in_hand = np.append(stalled[1:], False)
    for each, stalls, mine in zip(results, found, _places(results, order), strict=True):
        # The packet before a stall may have left only after it, which its delay then shows.
        stalls.mistimed[:] = in_hand[mine] & (_delay_rise_s(each) > SENDER_STALL_S)
        stalls.sender_s[:] = np.where(stalled, behind_s, 0.0)[mine]
        stalls.off_pace[:] = off_pace[mine]


def _mark_receiving(results: Sequence[Arrivals], found: Sequence[Stalls]) -> None:
    arrived_s = np.concatenate([each.arrived_s for each in results])
    if np.isfinite(arrived_s).sum() < _FEWEST_ARRIVALS:
        return
    order = np.argsort(arrived_s, kind="stable")  # lost packets come last, and no comparison holds for them
    arrived_s, reported = arrived_s[order], results[0].receiver_stalled >= UNSTEADY
    gap_s = np.diff(arrived_s, prepend=arrived_s[0])
    rise_s = np.concatenate([_delay_rise_s(each) for each in results])[order]
    in_hand = np.concatenate([stalls.mistimed for stalls in found])[order]
    usual_s = float(np.nanmedian(gap_s))
    silence_s = _silences_s(gap_s, np.where(in_hand, 0.0, rise_s), usual_s)
    large = np.concatenate([each.train.size_bytes for each in results])[order] > MIN_PACKET_BYTES
    clumped = (gap_s < _CLUMP * usual_s) & (reported | (large & (gap_s < _DRIVER_GAP_S)))
    # A stall that began while nothing was due leaves a clump with no silence before it.
    late = clumped & large & (-rise_s > usual_s / 2) & (reported and usual_s > _DRIVER_GAP_S)
    late[:-1] |= late[1:]
    if not (silence_s.any() or late.any()):
        return
    cut = np.zeros(len(order), dtype=bool)
    ends = np.append(np.flatnonzero(~clumped), len(order))
    stopped_s: list[float] = []
    for first in np.flatnonzero(silence_s):
        end = ends[np.searchsorted(ends, first, "right")]
        made_up_s = max(-rise_s[first + 1 : end + 1].sum(), (end - first - 1) * usual_s)
        if made_up_s > silence_s[first] / 2:
            late[first:end] |= reported or end > first + 1
        elif reported:
            cut[first:end] = True
            stopped_s += [arrived_s[first] - silence_s[first], arrived_s[first]]
    for each, stalls, mine in zip(results, found, _places(results, order), strict=True):
        delay_s = each.arrived_s - each.sent_s
        stalls.receiver_s[:] = silence_s[mine] * reported
        # Cross traffic stood still too, or came all at once, so what was sent meanwhile did not meet it as usual.
        sent_into = np.searchsorted(stopped_s, each.sent_s + np.fmin.reduce(delay_s)) % 2 == 1
        stalls.mistimed[:] |= cut[mine] | sent_into
        # Across a sender's pause the delay did not change evenly, so there the filling is only roughly right.
        near_pause = (
            _spread(stalls.off_pace, late[mine]) | _spread(stalls.off_pace[::-1], late[mine][::-1])[::-1]
        )
        stalls.off_pace[:] |= near_pause
        good = np.flatnonzero(np.isfinite(delay_s) & ~late[mine] & ~stalls.mistimed)
        if len(good) and len(filled := np.flatnonzero(late[mine])):
            likely_s = np.interp(each.sent_s[filled], each.sent_s[good], delay_s[good])
            stalls.arrived_s[filled] = each.sent_s[filled] + np.minimum(likely_s, delay_s[filled])


def _silences_s(gap_s: Floats, rise_s: Floats, usual_s: float) -> Floats:
    """For each arrival, the unusual silence before it, or 0. A pause that the sender made adds no delay."""
    silence_s = np.where(rise_s > gap_s / 4, np.minimum(gap_s, rise_s), 0.0)
    silent = silence_s > max(_SILENCE_S, _SILENCE_GAPS * usual_s)
    if silent.sum() >= _HABIT_COUNT and gap_s[silent].sum() > _HABIT_SHARE * np.nansum(gap_s):
        silent &= silence_s > 2 * np.median(gap_s[silent])
    return np.where(silent, silence_s, 0.0)


def _places(results: Sequence[Arrivals], order: Ints) -> list[Ints]:
    """For each train, where its packets stand in this order of all the trains' packets."""
    return np.split(np.argsort(order), np.cumsum([len(each.train) for each in results[:-1]], dtype=np.int64))


def _delay_rise_s(arrivals: Arrivals) -> Floats:
    """How much longer each packet took than the one that arrived before it."""
    delay_s = arrivals.arrived_s - arrivals.sent_s
    kept = np.flatnonzero(np.isfinite(delay_s))
    rise_s = np.zeros(len(delay_s))
    rise_s[kept[1:]] = np.diff(delay_s[kept])
    return rise_s


def _spread(starts: Bools, goes_on: Bools) -> Bools:
    """Each of `starts`, with the unbroken run of `goes_on` that follows it."""
    deciding = np.where(starts | ~goes_on, np.arange(len(starts)), 0)
    return starts[np.maximum.accumulate(deciding)]


class StallTally:
    """The time that each host has lost, of the time in which it was sending or receiving probes."""

    def __init__(self) -> None:
        self._lost_s: defaultdict[str, float] = defaultdict(float)
        self._watched_s: defaultdict[str, float] = defaultdict(float)
        self._cubes: defaultdict[str, float] = defaultdict(float)

    def add(self, results: Sequence[Arrivals], round_s: float) -> None:
        # The schedule of a trickle takes several round trips to deliver, so its late start is no stall.
        first = int(all((each.train.size_bytes <= MIN_PACKET_BYTES).all() for each in results))
        stalls_s: defaultdict[str, list[float]] = defaultdict(list)
        for each, stalls in zip(results, find_stalls(results), strict=True):
            stalls_s[each.train.source] += list(filter(None, stalls.sender_s[first:].tolist()))
            stalls_s[each.train.target] += stalls.receiver_s[stalls.receiver_s > 0].tolist()
        length_s = max((float(each.train.offset_s.max(initial=0.0)) for each in results), default=0.0)
        for host, own_s in stalls_s.items():
            watched_s = min(length_s + sum(own_s), round_s)
            self._watched_s[host] += watched_s
            self._lost_s[host] += min(sum(own_s), watched_s)
            self._cubes[host] += sum(min(stall_s, _USUAL_STALL_S) ** 3 for stall_s in own_s)

    def share(self, *hosts: str) -> float:
        """The most that any of these hosts lost, or with none named, that any did."""
        return self._worst(self._lost_s, hosts)

    def swing_s(self, *hosts: str) -> float:
        """What `Stalls.swing_s` can be expected to be for the worst of these hosts."""
        return math.sqrt(self._worst(self._cubes, hosts) / 3)

    def warnings(self, earlier: Sequence[str] = ()) -> list[str]:
        """The `earlier` warnings and, if any host was unsteady, one line on that in place of an older one."""
        hosts = sorted((host for host in self._watched_s if self.share(host) >= UNSTEADY), key=self.share)
        if not hosts:
            return list(earlier)
        who = hosts[-1] + f" and {len(hosts) - 1} more" * (len(hosts) > 1)
        extent = "up to " * (len(hosts) > 1) + f"{self.share():.0%}"
        line = f"{who}{STALLED}{extent} of the time; this is allowed for, but the rates are less sure"
        return [*(warning for warning in earlier if not is_stall_warning(warning)), line]

    def _worst(self, sums: Mapping[str, float], hosts: Sequence[str]) -> float:
        each = (
            sums.get(host, 0.0) / max(self._watched_s.get(host, 0.0), _LEAST_WATCH_S)
            for host in hosts or sums
        )
        return max(each, default=0.0)

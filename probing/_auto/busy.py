"""Finding the stretches of a round in which the tight link's queue never emptied.

The fit holds only inside these busy periods, so this module decides which steps, from one probe to the next, it
may use. Whether a step counts depends only on how it starts, since choosing by how it ends would bias the fit.

Steps are left out where a host stalled, where the receiving host dropped packets, and where the queue was near
overflow. Overflow is told from random loss by the delay at which the losses strike.
"""

from dataclasses import dataclass

import numpy as np

from probing._auto.shape import Phase
from probing._delivery import Delivery, steady_rate
from probing._network import MIN_PACKET_BYTES, Bools, Floats, Ints

#: A busy period ends when the delay falls to this share of the round's peak. Lower down, the other links'
#: queues could hide that the tight one is empty.
_FLOOR = 0.1
#: The same where packets arrive in clumps. Jitter holds a dense train back by several times its mean, queue or none.
_CLUMPED_FLOOR = 0.35
#: Above this share of a full queue, cross traffic may be dropped, and would pass for spare bandwidth.
_CEILING = 0.85
#: A round's peak is this quantile of its delays, which a few late packets do not move.
_PEAK = 0.9
#: Fewer packets or steps than this show no trend.
_FEWEST = 4
#: A build that pauses for this many gaps, beyond what is queued, may have let the link go idle.
_PAUSE_GAPS = 4
#: A queue stands clear at this many times the lead's jitter, this many gaps of the build, and this long, which
#: is what a host's own timestamps vary by.
_OVER_JITTER, _OVER_GAP, _LEAST_QUEUE_S = 3, 1.5, 100e-6
#: Overflow needs this many losses, at delays whose mean rank is this many standard deviations above chance.
_FEWEST_LOST, _DEVIATIONS = 3, 2
#: The standard deviation of a rank from 0 to 1 that is drawn by chance.
_RANK_DEVIATION = 12**-0.5


@dataclass(frozen=True, eq=False)
class Steps:
    """From one probe to the next, inside busy periods."""

    time_s: Floats
    bits: Floats
    lost_bits: Floats  # by chance, before or after the tight link
    overflow_s: Floats  # the part of the step in which the queue was full
    rise_s: Floats  # of the delay
    phase: Ints
    opens: Bools  # the first step of its period


@dataclass(frozen=True, eq=False)
class Round:
    #: None if the probes built no queue.
    steps: Steps | None
    #: The highest rate that got through for the length of a build.
    passed_bps: float
    #: The delay of a full queue, if it overflowed.
    ceiling_s: float | None
    #: The bytes that passed before any had to wait.
    free_bytes: int
    #: How long before the round's end the queue was last seen.
    idle_s: float


def read_round(
    delivery: Delivery, phases: Ints, skip: int, known_ceiling_s: float | None, clumped: bool
) -> Round:
    """The first `skip` packets to arrive are left out of the busy periods."""
    phase, queued_s, sent_s = phases[delivery.index], delivery.queued_s, delivery.sent_s
    loaded = (phase == Phase.BUILD) | (phase == Phase.HOLD)
    timed = ~delivery.stalls.mistimed[delivery.index]
    passed_bps = _passed_bps(delivery.without_stalls(), phase)
    if (loaded & timed).sum() < _FEWEST:
        return Round(None, passed_bps, None, 0, 0.0)
    peak_s = float(np.quantile(queued_s[loaded & timed], _PEAK))
    ceiling_s = _ceiling_s(delivery) or known_ceiling_s
    if not _built_a_queue(delivery, phase, peak_s):
        return Round(None, passed_bps, ceiling_s, int(delivery.size_bytes.sum()), float(sent_s[-1]))

    time_s = np.diff(sent_s)
    used, rise_s = _busy_steps(
        queued_s, time_s, phase, (_CLUMPED_FLOOR if clumped else _FLOOR) * peak_s, clumped
    )
    used[:skip] = False
    first_busy = int(np.argmax(used))
    used &= delivery.sound
    if ceiling_s:
        used &= queued_s[:-1] < _CEILING * ceiling_s
    if delivery.arrivals.host_drops:
        used &= np.diff(delivery.index) == 1  # these packets did cross the tight link
    if used.sum() < _FEWEST:
        return Round(None, passed_bps, ceiling_s, 0, 0.0)
    opens = used & ~np.append(False, used[:-1])
    bits = 8 * delivery.size_bytes[1:].astype(np.float64)
    lost_bits = 8.0 * np.diff(np.cumsum(delivery.arrivals.train.size_bytes)[delivery.index]) - bits
    overflow_s = np.zeros(len(time_s))
    if ceiling_s:
        overflow_s, lost_bits = time_s * (1 - 1 / np.diff(delivery.index)), np.zeros(len(time_s))
    steps = Steps(
        time_s[used],
        bits[used],
        lost_bits[used],
        overflow_s[used],
        rise_s[used],
        phase[1:][used],
        opens[used],
    )
    free_bytes = int(delivery.size_bytes[: first_busy + 1][loaded[: first_busy + 1]].sum())
    return Round(steps, passed_bps, ceiling_s, free_bytes, float(sent_s[-1] - sent_s[1:][used][-1]))


def _busy_steps(
    queued_s: Floats, time_s: Floats, phase: Ints, floor_s: float, clumped: bool
) -> tuple[Bools, Floats]:
    """Which steps lie inside busy periods, and by how much the delay rose in each."""
    rise_s = np.diff(queued_s)
    # Whether a step counts must not depend on how it ends, or the choice itself would bias the fit.
    # A queue cannot drain faster than time passes, which rules out the steps in which the sender stalled.
    used = (queued_s[:-1] > floor_s) & (queued_s[:-1] > time_s)
    if clumped:  # then a build's first delays are not the queue's
        return used, rise_s
    builds = np.flatnonzero(np.diff((phase == Phase.BUILD).astype(int), prepend=0, append=0)).reshape(-1, 2)
    for start, end in builds:
        above = np.flatnonzero(queued_s[start:end] > floor_s)
        if start == 0 or not len(above) or used[start - 1]:
            continue
        # A build outruns the path by so much that its queue is busy from the marker before it, or from where
        # the bucket ran out. The delay of its first packet is that of a large packet that did not wait.
        crossing = start + above[0]
        gap_s = float(np.median(time_s[start - 1 : end - 1]))
        free = np.flatnonzero(queued_s[start:crossing] <= queued_s[start] + gap_s / 2)
        origin = start + free[-1] if len(free) and free[-1] >= 2 else start - 1
        if origin >= start:
            rise_s[origin] += max(0.0, queued_s[start] - queued_s[start - 1])
        elif time_s[origin] > gap_s:
            origin = start
        used[origin:crossing] = time_s[origin:crossing] < _PAUSE_GAPS * gap_s + queued_s[origin:crossing]
    return used, rise_s


def _built_a_queue(delivery: Delivery, phase: Ints, peak_s: float) -> bool:
    """Whether the delay under load stands clear of what the path and the hosts do by themselves."""
    queued_s = delivery.queued_s
    build = np.flatnonzero(phase == Phase.BUILD)
    lead_s = queued_s[phase == Phase.LEAD]
    if len(build) < 2 or not len(lead_s):
        return False
    # A full packet takes longer than a marker even on an empty path.
    unloaded_s = max(float(np.median(lead_s)), float(queued_s[build[:3]].min()))
    jitter_s = float(np.median(np.abs(np.diff(lead_s)))) if len(lead_s) > 1 else 0.0
    gap_s = float(np.median(np.diff(delivery.sent_s[build])))
    return peak_s - unloaded_s > max(_OVER_JITTER * jitter_s, _OVER_GAP * gap_s, _LEAST_QUEUE_S)


def _ceiling_s(delivery: Delivery) -> float | None:
    """Random loss strikes at any delay. Loss that prefers the high ones is a full queue."""
    lost = np.diff(delivery.index) - 1
    large = delivery.size_bytes[1:] > MIN_PACKET_BYTES  # a full queue may still have room for a marker
    queued_s, lost = delivery.queued_s[1:][large], lost[large]
    if delivery.arrivals.host_drops or lost.sum() < _FEWEST_LOST:
        return None
    rank = np.argsort(np.argsort(queued_s)) / len(queued_s)
    if (lost @ rank / lost.sum() - 0.5) * np.sqrt(lost.sum()) < _DEVIATIONS * _RANK_DEVIATION:
        return None
    return float(np.quantile(queued_s[lost > 0], 0.25))


def _passed_bps(delivery: Delivery, phase: Ints) -> float:
    """Over the second half of the first build, when a shaper's bucket is most likely to be empty."""
    build = np.flatnonzero(phase == Phase.BUILD)
    build = build[: 1 + np.argmax(np.append(np.diff(build) > 1, True))]
    build = build[len(build) // 2 :]
    if len(build) < 2:
        return 0.0
    bits = 8 * np.cumsum(delivery.size_bytes[build], dtype=np.float64)
    return min(steady_rate(times_s[build], bits) for times_s in (delivery.sent_s, delivery.arrived_s))

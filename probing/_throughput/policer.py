"""Telling a policer from a full queue and from random loss, by one train that lost packets.

A policer drops what exceeds its rate once its bucket is spent, and queues nothing. So, much as Flach et al.
(2016) find one in a TCP trace:

- the bucket is empty at each loss, and what arrives between losses gives the rate;
- before the losses began, packets arrived faster than that, which no queue allows;
- the delay has not grown on the way to them, as it has when a queue overflows.

Random loss is the same share at every rate, so it has to be known from slower packets and is ruled out first.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from probing._delivery import Delivery
from probing._network import Bools, Floats, Ints
from probing._records import Path
from probing._throughput.tcp import PACKET_BYTES, bucket_window_bytes, queue_window_bytes, with_throughput

#: Markers slip through on the few tokens that are always left, so only larger packets are read.
SMALL_PACKET_BYTES = 200
#: Losses that come from overload are at least this share, and this many times the random loss.
_LEAST_LOSS, _TIMES_RANDOM = 0.04, 2.5
#: They are also this many standard deviations above it, since any of thousands of places may be tried.
_DEVIATIONS = 8
#: Separate runs of loss. An outage makes one.
_LEAST_RUNS = 5
#: A queue lets one packet arrive ahead of its rate, and the smallest usable bucket three.
_LEAST_BUCKET_PACKETS = 2.4
#: The most queue that may come with a policer, from jitter or from the line that leads to it: as a part of
#: the bucket, and as a time.
_QUEUE_PART, _MOST_QUEUE_S = 0.2, 0.012
#: A pause this much longer than the usual gap may have filled the bucket, and wasted tokens.
_PAUSE = 6.0
#: What jitter and coarse timers may add to the time in which a rate was read.
_TIMING_S = 0.001
#: Policers differ by this much in the headers that they count.
_HEADERS = 0.015
#: A path with this part of its capacity to spare has next to no other traffic in its queue.
_IDLE = 0.85


@dataclass(frozen=True)
class Overload:
    """The part of a train in which the path dropped what it could not carry."""

    #: What it carried then, give or take `margin_bps`, and for how long.
    rate_bps: float
    margin_bps: float
    span_s: float
    #: What had arrived ahead of that rate.
    bucket_bytes: float
    policed: bool

    @property
    def sure(self) -> bool:
        return self.margin_bps < 0.05 * self.rate_bps


def find_overload(delivery: Delivery, random_loss: float) -> Overload | None:
    """None if the train lost too little, or no more than a path with up to `random_loss` would."""
    train = delivery.arrivals.train
    large = np.flatnonzero(train.size_bytes > SMALL_PACKET_BYTES)
    lost = np.isnan(delivery.arrivals.arrived_s[large])
    onset = _onset(lost, random_loss)
    if not onset or delivery.arrivals.host_drops > 0.2 * lost.sum():
        return None
    # Places in `delivery` of the packets that came right after a loss, and of those before the first.
    after_loss = onset + 1 + np.flatnonzero(lost[onset:-1] & ~lost[onset + 1 :])
    marks = np.searchsorted(delivery.index, large[after_loss])
    before = np.searchsorted(delivery.index, large[:onset][~lost[:onset]])
    if len(marks) < _LEAST_RUNS or not len(before):
        return None
    total_bytes, arrived_s = np.cumsum(delivery.size_bytes, dtype=np.float64), delivery.arrived_s
    steady = _without_pause(delivery.arrivals.sent_s[large], after_loss)
    *spans_s, passed_bytes = (
        float(np.diff(each[marks])[steady].sum()) for each in (delivery.sent_s, arrived_s, total_bytes)
    )
    # The policer's own time is the longer: a queue before it is filling, and one after it draining.
    span_s = max(spans_s)
    if steady.sum() < _LEAST_RUNS - 1 or span_s <= 0:
        return None
    rate_bps, packet_bytes = 8 * passed_bytes / span_s, float(train.size_bytes[large].max())
    pieces = math.sqrt(1 + np.count_nonzero(steady[1:] & ~steady[:-1]))
    error = pieces * (packet_bytes / passed_bytes + _TIMING_S / span_s)

    # The most that any stretch brought ahead of that rate, even if the rate is a little more than it seemed.
    ahead_bytes = total_bytes - rate_bps / 8 * arrived_s
    surely_bytes = ahead_bytes - error * rate_bps / 8 * arrived_s
    empty = int(np.argmax(surely_bytes - np.minimum.accumulate(surely_bytes)))
    full = int(np.argmin(surely_bytes[: empty + 1]))
    bucket_bytes, queued_s = float(ahead_bytes[empty] - ahead_bytes[full]) + packet_bytes, delivery.queued_s
    gained_s = float(np.quantile(queued_s[marks], 0.2) - np.median(queued_s[before[:8]]))
    most_s = 8 * packet_bytes / rate_bps + min(_QUEUE_PART * 8 * bucket_bytes / rate_bps, _MOST_QUEUE_S)
    policed = bucket_bytes > _LEAST_BUCKET_PACKETS * packet_bytes and gained_s < most_s
    return Overload(rate_bps, (_HEADERS + error) * rate_bps, span_s, bucket_bytes, policed)


def _onset(lost: Bools, random_loss: float) -> int | None:
    """The first loss from which on they are dense. A random one some way before that is passed over."""
    places = np.flatnonzero(lost)
    if len(places) <= _LEAST_RUNS:
        return None
    least_share = max(_LEAST_LOSS, _TIMES_RANDOM * random_loss)
    counts, by_chance = np.arange(len(places), 0, -1), random_loss * (len(lost) - places)
    from_here = (counts > by_chance + _DEVIATIONS * np.sqrt(by_chance)) * counts / (len(lost) - places)
    nearby = 3 / (places[3:] - places[:-3])
    dense = np.flatnonzero(
        (from_here[:-3] > least_share) & (nearby > np.maximum(from_here[:-3] / 3, least_share))
    )
    dense = dense[places[dense] > 0]
    return int(places[dense[0]]) if len(dense) else None


def _without_pause(sent_s: Floats, marks: Ints) -> Bools:
    """For each stretch from one of these packets to the next, whether the sender kept going."""
    gaps_s = np.diff(sent_s)
    pause_s = max(_PAUSE * float(gaps_s[marks[0] :].mean()) if marks[0] < len(gaps_s) else 0.0, 2 * _TIMING_S)
    pauses = np.append(0, np.cumsum(gaps_s > pause_s))
    return np.asarray(pauses[marks[1:]] == pauses[marks[:-1] - 1])


def with_policer(path: Path, overload: Overload) -> Path:
    """The path behind a policer, whose sustained rate is its capacity."""
    rate_bps, window_bytes = overload.rate_bps, path.window_bytes or math.inf
    window_bytes = min(window_bytes, bucket_window_bytes(overload.bucket_bytes, path.congestion_control))
    return with_throughput(
        replace(
            path,
            capacity_bps=rate_bps,
            available_bps=rate_bps,
            available_low_bps=max(0.0, rate_bps - overload.margin_bps),
            available_high_bps=rate_bps + overload.margin_bps,
            share_bps=None,
            lower_bound=False,
            policed=True,
            bucket_bytes=round(overload.bucket_bytes),
            window_bytes=round(window_bytes) if window_bytes < math.inf else None,
        )
    )


def with_short_queue(path: Path, deliveries: Collection[Delivery]) -> Path:
    """The path whose queue these trains overflowed. If other traffic fills part of it, its length is not known."""
    queue_bytes = max(float(each.queued_s.max()) for each in deliveries) * (path.capacity_bps or 0.0) / 8
    idle = (path.available_bps or 0.0) > _IDLE * (path.capacity_bps or math.inf)
    window_bytes = queue_window_bytes(queue_bytes, path.congestion_control)
    if not idle or queue_bytes < 2 * PACKET_BYTES or window_bytes >= (path.window_bytes or math.inf):
        return path
    return with_throughput(replace(path, window_bytes=round(window_bytes)))

"""The capacity of a path's narrow link, from bursts of packets.

A packet pair reads the speed of the wire on any shaped link, so bursts grow until they have emptied the
shaper's bucket, and only what follows the knee counts. The rate of that part is a lower bound, since cross
traffic gets in between the probes (Dovrolis et al.'s asymptotic dispersion rate). The capacity is the rate
of the gaps that nothing got into (`_gaps`).

A burst that a host's stall spoilt is sent again, twice at most. After that, the gaps that stalls made are closed up.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from probing._budget import Meter
from probing._delivery import Delivery, UnusableRound, deliver, steady_rate
from probing._gaps import gap_rates, strongest_mode, two_sizes
from probing._network import MAX_ROUND_PACKETS, Floats, Network, Train
from probing._stalls import UNSTEADY

#: Until a path has shown its rate, the time budget is planned for one as slow as this.
SLOWEST_BPS = 1e6
#: The largest shaper's bucket that the bursts try to empty. A larger one would make every fast path cost more.
LARGEST_BUCKET_BYTES = 131_072
#: A burst that empties such a bucket, and has 40 full packets left to time.
_DEEP_BYTES = LARGEST_BUCKET_BYTES + 60_000
#: The first burst fits a queue of 20 packets, given that some leave while the rest arrive.
_FIRST_PACKETS = 24
#: A reading is good with this many gaps over this long: eight periods of common interrupt moderation.
_ENOUGH_GAPS, _ENOUGH_S = 40, 0.004
#: On a slow link a burst stops at this length, with fewer gaps.
_LONGEST_S = 0.06
#: A long burst has this many runs of one size, each long enough to have a rate of its own.
_RUNS = 8
#: A burst that stalls spoilt is sent again, this often in all, while the budget holds so many more like it.
_MOST_REPEATS, _SPARE_BURSTS = 2, 6
#: A stall of the receiver is left out, unless it took more than this part of a burst.
_MOST_LEFT_OUT = 0.5
#: One unusable burst may be chance, but so many are the path's doing.
_MOST_FAILURES = 2
#: Bursts stop after this many rounds even if their readings keep changing, to leave the budget to what follows.
_MOST_ROUNDS = 12


@dataclass(frozen=True)
class Capacity:
    """`rate_bps` is None where nothing could be told, and `failure` then says why."""

    rate_bps: float | None
    #: The bursts arrived as fast as they were sent.
    lower_bound: bool = False
    #: What a shaper let through ahead of its rate. 0 where none was seen.
    bucket_bytes: int = 0
    #: How fast it did so.
    ahead_bps: float = math.inf
    #: The rate at which a whole burst arrived. Cross traffic puts it below the capacity.
    burst_bps: float = 0.0
    #: Single gaps agreed on the rate, for two packet sizes.
    sharp: bool = False
    #: The link slowed the sender to its own rate, so that no queue could form.
    held: bool = False
    #: How many bytes of a burst the path held before it dropped the rest. None if it held them all.
    queue_bytes: int | None = None
    failure: str | None = None


@dataclass(frozen=True)
class _Reading:
    capacity: Capacity
    gaps: int
    span_s: float


async def measure_capacity(
    network: Network, source: str, target: str, meter: Meter, *, share: float = 1 / 3
) -> Capacity:
    """Spend about `share` of the meter's bytes at most, and more only while no burst has filled the path."""
    mtu_bytes = (await meter.route(source, target)).mtu_bytes
    allowed_bytes = meter.spent_bytes + share * meter.left_bytes
    until_s = meter.elapsed_s + meter.left_s / 3
    spare_s = meter.left_s - meter.overhead_s
    size_bytes = min(_FIRST_PACKETS * mtu_bytes, meter.left_bytes / 3, spare_s / 3 * SLOWEST_BPS / 8)
    best = Capacity(None, failure="the budget is too small for any probe")
    passed_bytes = failures = repeats = 0
    started_s = meter.now()
    while failures < _MOST_FAILURES:
        train = _burst(source, target, size_bytes, mtu_bytes, meter.budget.rate_bps)
        if not meter.fits([train]) or size_bytes < train.total_bytes / 2:
            break
        waited_s = meter.now() - started_s
        try:
            delivery = await deliver(meter, train)
        except UnusableRound as error:
            failures += 1
            best = best if best.rate_bps else Capacity(None, failure=str(error))
            continue
        if (
            repeats < _MOST_REPEATS
            and _spoilt(delivery)
            and meter.left_bytes > _SPARE_BURSTS * train.total_bytes
        ):
            repeats += 1
            allowed_bytes += train.total_bytes
            passed_bytes += train.total_bytes
            best = best if best.rate_bps else read_burst(delivery).capacity
            continue
        reading = read_burst(delivery)
        best = _merge(best, reading.capacity, passed_bytes - waited_s * reading.capacity.burst_bps / 8)
        passed_bytes += train.total_bytes
        if best.lower_bound:
            size_bytes, done = _size_to_fill(meter, best, train.total_bytes, passed_bytes, mtu_bytes)
        else:
            size_bytes = _next_size(
                reading, best, train.total_bytes, allowed_bytes - meter.spent_bytes, mtu_bytes
            )
            size_bytes = min(size_bytes, _bytes_in_time(meter, best))
            done = size_bytes < 1.5 * reading.gaps * mtu_bytes + 2 * mtu_bytes
            done |= reading.gaps >= 6 and meter.elapsed_s + meter.overhead_s > until_s
        if done or best.held or meter.rounds >= _MOST_ROUNDS or delivery.arrivals.host_drops:
            break
    return best


def _bytes_in_time(meter: Meter, best: Capacity) -> float:
    """The burst that would pass in a third of the time that is left."""
    return (meter.left_s - meter.overhead_s) / 3 * best.burst_bps / 8


def _size_to_fill(
    meter: Meter, best: Capacity, sent_bytes: int, passed_bytes: int, mtu_bytes: int
) -> tuple[float, bool]:
    """The burst to follow one that did not fill the path, and whether to give up instead."""
    spare_s = meter.left_s - meter.overhead_s
    # The bucket may run out at any byte, and what follows then leaves at an unknown rate.
    unknown_bytes = spare_s * SLOWEST_BPS / 8 * 0.7 if passed_bytes < _DEEP_BYTES else math.inf
    size_bytes = min(4 * sent_bytes, unknown_bytes, meter.left_bytes / 2, 8 * _DEEP_BYTES)
    size_bytes = min(size_bytes, _bytes_in_time(meter, best))
    cannot_grow = passed_bytes >= _DEEP_BYTES and size_bytes <= sent_bytes
    return size_bytes, sent_bytes >= 2 * _DEEP_BYTES or size_bytes < 4 * mtu_bytes or cannot_grow


def _spoilt(delivery: Delivery) -> bool:
    """A sender's pause cuts a burst in two, and may let a bucket refill in between."""
    stalls = delivery.stalls
    paused = stalls.sender_s[1:].sum() > UNSTEADY * delivery.arrived_s[-1]
    return bool(paused or stalls.receiver_s.sum() > _MOST_LEFT_OUT * delivery.arrived_s[-1])


def _next_size(last: _Reading, best: Capacity, sent_bytes: int, spare_bytes: float, mtu_bytes: int) -> float:
    """The burst that would improve on one that filled the path, or 0."""
    if best.queue_bytes and last.gaps >= 8:
        return 0
    rate = best.burst_bps / 8
    wanted_bytes = max(_ENOUGH_GAPS * mtu_bytes, _ENOUGH_S * rate) + best.bucket_bytes
    if sent_bytes < _DEEP_BYTES <= min(spare_bytes / 2, _LONGEST_S * rate):
        wanted_bytes = max(wanted_bytes, _DEEP_BYTES + mtu_bytes)  # a slower shaper may hide behind this link
    wanted_bytes = min(wanted_bytes, _LONGEST_S * rate + min(best.bucket_bytes, _LONGEST_S * rate))
    if last.gaps < 6:
        return max(min(wanted_bytes, spare_bytes), min(wanted_bytes, sent_bytes + 12 * mtu_bytes))
    wanted_bytes = min(wanted_bytes, spare_bytes)
    return wanted_bytes if wanted_bytes > 1.3 * sent_bytes or last.gaps < 12 else 0


def _burst(source: str, target: str, total_bytes: float, mtu_bytes: int, rate_bps: float) -> Train:
    large = int(min(mtu_bytes, max(total_bytes / 10, 400)))
    count = int(np.clip(total_bytes / (0.9 * large), 6, MAX_ROUND_PACKETS))
    size_bytes = two_sizes(count, large, run=max(6, count // _RUNS + 1 if count > 300 else 0))
    offset_s = (np.cumsum(size_bytes) - size_bytes) * (8 / rate_bps)
    return Train(source, target, offset_s, size_bytes)


def _merge(best: Capacity, new: Capacity, unpaid_bytes: float) -> Capacity:
    """A later burst is longer, so it knows better, but it found the bucket short of `unpaid_bytes`."""
    if best.rate_bps is None:
        return new
    if new.lower_bound:
        return new
    if best.sharp and not new.sharp and 0.6 * best.burst_bps < new.burst_bps < best.rate_bps:
        return best
    bucket_bytes = max(best.bucket_bytes, new.bucket_bytes + max(0, int(unpaid_bytes)))
    return replace(new, bucket_bytes=bucket_bytes, ahead_bps=min(new.ahead_bps, best.ahead_bps))


def read_burst(delivery: Delivery) -> _Reading:
    delivery = delivery.without_stalls()
    arrived_s, size_bytes = delivery.arrived_s, delivery.size_bytes
    bits = 8 * np.cumsum(size_bytes, dtype=np.float64)
    knee = _knee(arrived_s, bits)
    gaps, span_s = len(bits) - 1 - knee, float(arrived_s[-1] - arrived_s[knee])
    burst_bps = steady_rate(arrived_s[knee:], bits[knee:])
    sending_s = float(delivery.sent_s[-1] - delivery.sent_s[knee])
    overflowed = delivery.path_loss > 0.15
    # The path set the pace only if it took clearly longer than the sender, by more than a clump of packets.
    clump_s = (
        float(np.diff(arrived_s[knee:]).max())
        if np.median(np.diff(arrived_s[knee:])) < span_s / gaps / 4
        else 0
    )
    if span_s - clump_s < 1.04 * sending_s + 20e-6 and not overflowed:
        if held_bps := _held_rate(delivery):
            return _Reading(Capacity(held_bps, burst_bps=held_bps, held=True), gaps, span_s)
        half = len(bits) // 2  # by when a small bucket is empty
        rate_bps = min(steady_rate(times_s[half:], bits[half:]) for times_s in (arrived_s, delivery.sent_s))
        return _Reading(Capacity(rate_bps, lower_bound=True, burst_bps=rate_bps), 0, 0.0)
    mode_bps = strongest_mode(gap_rates(delivery)[knee + 1 :], size_bytes[knee + 1 :], burst_bps)
    early = knee * 3 // 4
    capacity = Capacity(
        mode_bps or burst_bps,
        bucket_bytes=max(0, int(bits[knee] - burst_bps * arrived_s[knee]) // 8) if knee else 0,
        ahead_bps=float(bits[early] - bits[0]) / max(arrived_s[early], 1e-6) if early >= 8 else math.inf,
        burst_bps=burst_bps,
        sharp=mode_bps is not None,
        queue_bytes=int(delivery.queued_s.max() * burst_bps / 8) if overflowed else None,
    )
    return _Reading(capacity, gaps, span_s)


def _held_rate(delivery: Delivery) -> float | None:
    """The rate of a link that holds the sender back, as a shaper does whose timers use the sender's core.

    A host's own limit is in packets a second. A link's is in bits, so it is the same for every size.
    """
    size_bytes, arrived_s = delivery.size_bytes, delivery.arrived_s
    edges = np.flatnonzero(np.diff(size_bytes))
    if len(edges) != _RUNS - 1 or len(size_bytes) < 300:
        return None
    edges = np.append(edges[2:], len(size_bytes) - 1)  # the first runs may have had tokens
    rates_bps = 8 * np.diff(np.cumsum(size_bytes)[edges]) / np.maximum(np.diff(arrived_s[edges]), 1e-9)
    rate_bps = float(np.median(rates_bps))
    could_go_faster = np.quantile(np.diff(delivery.sent_s), 0.3) * rate_bps < 0.8 * 8 * size_bytes.min()
    return rate_bps if could_go_faster and (np.abs(rates_bps / rate_bps - 1) < 0.025).sum() >= 4 else None


def _knee(arrived_s: Floats, bits: Floats) -> int:
    """The packet after which the burst arrives at its final rate."""
    knee = 0
    while len(bits) - knee > 3:
        time_s, sum_bits = arrived_s[knee:] - arrived_s[knee], bits[knee:] - bits[knee]
        bend = int(np.argmax(sum_bits * time_s[-1] - time_s * sum_bits[-1]))
        after_s = np.diff(time_s[bend:])
        # One long gap is a stall or the wait for an interrupt. A shaper stretches them all.
        if bend == 0 or len(after_s) < 2 or after_s.max() > 0.7 * after_s.sum():
            break
        slow_s = after_s.sum() - after_s.max() + float(np.median(after_s))
        if sum_bits[bend] * slow_s < 1.5 * (sum_bits[-1] - sum_bits[bend]) * time_s[bend]:
            break
        knee += bend
    # The first packet to wait found some tokens left.
    return knee + 1 if knee and len(bits) - knee > 3 else knee
